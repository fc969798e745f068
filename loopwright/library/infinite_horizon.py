"""An open-loop unstable reactor with a free level, under infinite-horizon MPC.

A. S. Yamashita, B. F. Santoro, M. A. F. Martins and D. Odloak, "Application of an Infinite Horizon MPC to a
Nonlinear Open-Loop Unstable Reactor System". Time is in minutes. `docs/studies/infinite-horizon.md` gives the
corrections to the printed equations.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.studies import Claim, Finding, Outcome, Panel, Scenario, Study

STATES = {"h": "m", "c": "kmol/m3", "T": "K"}
INPUTS = {"Fin": "m3/min", "Fout": "m3/min", "Tc": "K"}
# The paper's first setpoint and initial input. It is steady to about two digits; `trim` finds the exact point.
NOMINAL_STATE = (0.91, 0.72, 350.03)
NOMINAL_INPUTS = (0.91, 0.91, 250.0)
INITIAL_STATE = (0.91, 0.82, 349.54)
SECOND_SETPOINT = (0.91, 0.72, 345.03)

EVENTS = {"start": (0, 25), "Tc pulse": (25, 40), "Fout pulse": (40, 50), "setpoint step": (50, 80)}
SETTLING_BAND = (0.005, 0.001, 0.05)


def balances(t: Any, x: Any, u: Any, cin: Any = 1.0, Tin: Any = 350.0, k0: Any = 6e10, U: Any = 315.6) -> Any:
    h, c, T = x
    Fin, Fout, Tc = u
    r = 0.47  # m
    rho_Cp = 700 * 220  # J/(m3 K)
    dH = -2e7  # J/kmol
    S = np.pi * r**2
    rate = k0 * np.exp(-8890 / T) * c
    jacket = 60 * 2 * U / (r * rho_Cp)  # U is per second
    dh = (Fin - Fout) / S
    dc = (cin - c) * Fin / (S * h) - rate
    dT = (Tin - T) * Fin / (S * h) - dH * rate / rho_Cp + jacket * (Tc - T)
    return [dh, dc, dT]


def plant(x0: Any = NOMINAL_STATE, **params: float) -> b.ODE:
    """The reactor, with the input `u` (`INPUTS`, nominal unless wired). Its output is the state (`STATES`).

    Each parameter is a port that may be left unwired, and can be given another value here:

    cin, Tin: the feed's concentration in kmol/m3, and its temperature in K.
    k0: the rate constant's factor, in 1/min.
    U: the jacket's heat transfer coefficient, in W/(m2 K).
    """
    names = {"states": tuple(STATES), "units": tuple(STATES.values()), "inputs": {"u": tuple(INPUTS)}}
    return b.ODE(balances, x0, params={"u": NOMINAL_INPUTS, **params}, **names)  # type: ignore[arg-type]


def jacobian_model() -> Any:
    """Model A: the plant linearized at its nominal point."""
    d = lw.Diagram("reactor")
    d.add("u", b.Inport(NOMINAL_INPUTS, channels=tuple(INPUTS)))
    d.add("reactor", plant())
    d.add("y", b.Outport())
    d.connect("u", "reactor.u")
    d.connect("reactor", "y")
    return d.linearize()


def transfer_model(g31: float = -0.06) -> Any:
    """Model B: the paper's transfer matrix. g31: the first coefficient from Fin to T, which is printed as -0.6."""
    import control

    n, sn = [1, 0.17, -1.55], [1, 0.17, -1.55, 0]
    numerators = [
        [[1.44], [-1.44], [0]],
        [[0.44, -1.45, 1.17], [0.64, -1.17], [-0.02]],
        [[g31, 32.13, -46.19], [-0.08, 46.19], [0.52, 1.05]],
    ]
    denominators = [[[1, 0], [1, 0], [1]], [sn, sn, n], [sn, sn, n]]
    return control.tf(numerators, denominators, inputs=list(INPUTS), outputs=list(STATES))


def controller(model: str = "A") -> b.InfiniteHorizonMPC:
    """The controller with the published tuning, on model "A" or "B"."""
    if model not in ("A", "B"):
        raise lw.DiagramError(f"The controller's model is 'A' or 'B', not {model!r}.")
    return b.InfiniteHorizonMPC(
        jacobian_model() if model == "A" else transfer_model(),
        control_horizon=7,
        modes="minimal" if model == "A" else "per_output",
        y_weight=[1e2, 5e6, 1e4],
        du_weight=[1e-2, 1e-2, 1e3],
        offset_weight=[1e6, 1e8, 1e4],
        slope_weight=[10, 10, 1],
        unstable_weight=1e4,
        u_min=[0.01, 0.01, 200],
        u_max=[2, 2, 415],
        du_max=[0.065, 0.065, 15],
        process_noise=1e3,
        measurement_noise=[1e-4, 1e-4, 1e-9],
        u_initial=NOMINAL_INPUTS,
        sample_time=0.1,
    )


def closed_loop(model: str = "A") -> lw.Diagram:
    """A perturbed start, unmeasured pulses of one sample on Tc and on Fout, and a step of the T setpoint."""
    d = lw.Diagram(f"infinite-horizon MPC on model {model}", stop=80.0, record_step=0.1)
    d.add("setpoint", b.Step(50.0, NOMINAL_STATE, SECOND_SETPOINT))
    d.add("mpc", controller(model))
    d.add("pulses", b.Steps([25, 25.1, 40, 40.1], [[0, 0, 5], [0, 0, 0], [0, 0.25, 0], [0, 0, 0]]))
    d.add("actuators", b.Sum("++"))
    d.add("reactor", plant(INITIAL_STATE))
    d.connect("setpoint", "mpc.r")
    d.connect("mpc.u", "actuators.in1")
    d.connect("pulses", "actuators.in2")
    d.connect("actuators", "reactor.u")
    d.connect("reactor", "mpc.y")
    return d


def summarize(result: lw.Result) -> list[dict[str, float | str]]:
    """For each event, the largest errors, and the time until all stay within `SETTLING_BAND` of the setpoint."""
    rows: list[dict[str, float | str]] = []
    for event, (start, stop) in EVENTS.items():
        span = (result.t >= start) & (result.t < stop)
        t, errors = result.t[span], abs(result["reactor"] - result["setpoint"])[span]
        last = np.flatnonzero((errors > SETTLING_BAND).any(axis=1)).max(initial=-1)
        # An oscillation passes through the band, so the last minutes must all lie within it.
        settling = round(t[last + 1] - start, 6) if t[max(last, 0)] < stop - 2 else "never"
        largest = {f"largest {name} error ({unit})": e for (name, unit), e in zip(STATES.items(), errors.max(axis=0))}
        rows.append({"event": event, "settling (min)": settling, **largest})
    return rows


def _label(name: str, unit: str) -> str:
    subscript = rf"_\mathrm{{{name[1:]}}}" if name[1:] else ""
    return f"${name[0]}{subscript}$ ({unit.replace('m3', 'm³')})"


def _scenarios() -> list[Scenario]:
    columns = {name: f"reactor[{name}]" for name in STATES} | {name: f"mpc.u[{name}]" for name in INPUTS}
    columns |= {f"{name}_sp": f"setpoint[{k}]" for k, name in enumerate(STATES)} | {"cost": "mpc.cost"}
    columns |= {f"sun_{name}": f"mpc.unstable_slack[{name}]" for name in STATES}
    panels = [
        [
            Panel(_label(y, STATES[y]), {y: y}, setpoint=f"{y}_sp"),
            Panel(_label(u, INPUTS[u]), {u: u}),
        ]
        for y, u in zip(STATES, INPUTS)
    ]
    titles = {
        "A": "Unstable reactor, controller model A: the plant's Jacobian",
        "B": "Unstable reactor, controller model B: the published transfer matrix, corrected",
    }
    return [
        Scenario(name, title, functools.partial(closed_loop, name), columns, panels, summarize)
        for name, title in titles.items()
    ]


def _after(run: Outcome, event: str, heading: str = "settling (min)") -> float:
    return run.figure(heading, list(EVENTS).index(event))


def _stabilized(run: Outcome) -> Finding:
    settling = _after(run, "start")
    return Finding(f"it settles in {settling:g} min", [settling <= 20])


def _cost_and_slack(run: Outcome) -> Finding:
    before_pulse = run.result.t < EVENTS["start"][1]
    cost = run.signal("cost")[before_pulse]
    slack = abs(run.result["mpc.unstable_slack"][before_pulse]).max(axis=1)
    rises = [np.count_nonzero(np.diff(values) > 1e-3) for values in (cost, slack)]
    return Finding(
        f"they end at {cost[-1]:.0e} and {slack[-1]:.0e}, after rising at {rises[0]} and {rises[1]} samples",
        [max(cost[-1], slack[-1]) < 1e-6 and all(rises)],
    )


def _pulses(run: Outcome) -> Finding:
    headings = [f"largest {name} error ({unit})" for name, unit in STATES.items()]
    h, c, T = (_after(run, "Tc pulse", heading) / _after(run, "Fout pulse", heading) for heading in headings)
    return Finding(
        f"the pulse on Tc moves h {h:.2f}, c {c:.2f} and T {T:.2f} times as far as that on Fout",
        [1 / 1.5 <= h <= 1.5, c > 1, T > 1],
    )


def _recovery(run: Outcome) -> Finding:
    flow, coolant = _after(run, "Fout pulse"), _after(run, "Tc pulse")
    return Finding(
        f"it takes {flow:g} min after the flow pulse and {coolant:g} min after that on Tc",
        [abs(flow / 5 - 1) <= 0.3, abs(coolant / 10 - 1) <= 0.3],
    )


def _oscillation(run: Outcome) -> Finding:
    swing = np.ptp(run.result["reactor"][run.result.t >= run.result.t[-1] - 10], axis=0)
    return Finding(f"the level swings by {swing[0]:.3f} m in the last 10 min", [(swing > SETTLING_BAND).any()])


CLAIMS = [
    Claim(text, ["A", "B"], examine)
    for text, examine in {
        "The reactor is stabilized within 20 min": _stabilized,
        "The cost and the unstable slack go to zero (below 1e-6), though not monotonically": _cost_and_slack,
        "The two pulses upset the level alike (within a factor of 1.5), and that on Tc upsets c and T more": _pulses,
        "Recovery takes about 5 min after the flow pulse and 10 min after that on Tc (within 30%)": _recovery,
        "The outputs keep oscillating after the setpoint change": _oscillation,
    }.items()
]

STUDY = Study(
    "infinite-horizon",
    "An unstable reactor under infinite-horizon MPC",
    "Yamashita, Santoro, Martins and Odloak",
    "time (min)",
    _scenarios,
    CLAIMS,
)
