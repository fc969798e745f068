"""Linear MPC of two reactors and a separator (S. R. Besharat, MSc thesis, Politecnico di Milano, 2012).

`docs/studies/two-reactor.md` gives the corrections, and says which of the thesis's claims reproduce.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.studies import Claim, Finding, Outcome, Panel, Scenario, Study
from loopwright.library.two_reactor_plant import INPUTS, NOMINAL_INPUTS, STATES, Balances, Parameters, plant

__all__ = ["STUDY", "Parameters", "closed_loop", "linear_model", "plant"]

SAMPLE_TIME, EVENT, END = 0.25, 100.0, 200.0
MEASURED = ("H1", "T1", "H2", "T2", "H3", "T3")
SETTLING_BAND = 0.1  # m


class Case(NamedTuple):
    """What a scenario changes: the controller's tuning, the setpoints at t = 100, and the feed Ff1 then."""

    title: str
    tuning: Mapping[str, Any]
    rise: Mapping[str, float] = {"H1": 5.0}
    extra_feed: float = 0.0


PLAIN = {"u_weight": 1e-4}
INTEGRAL = {"integral": True, "controlled": MEASURED, "du_weight": 1e-4, "dx_weight": 1.0}
SHORT = {"horizon": 6, "control_horizon": 1}
LOWEST = dict(zip(INPUTS, (0.0, -1000.0, 0.0, -1000.0, 0.0, -1000.0)))
HIGHEST = dict(zip(INPUTS, (30.0, 1000.0, 30.0, 1000.0, 100.0, 1000.0)))
REALISTIC = {"du_weight": {"Ff1": 1.0, "Ff2": 1.0, "FR": 1.0, "*": 1e-4}, "u_min": LOWEST, "u_max": HIGHEST}
CASES = {
    "1": Case("nominal tuning", PLAIN),
    "2": Case("weight 1.1 on Ff1", {"u_weight": {"Ff1": 1.1, "*": 1e-4}}),
    "3": Case("weight 10 on H1", PLAIN | {"y_weight": {"H1": 10.0}}),
    "4": Case("horizons 6 and 1", PLAIN | SHORT),
    "5": Case("feed disturbance", PLAIN, rise={}, extra_feed=4.0),
    "6": Case("0 ≤ Ff1 ≤ 15", PLAIN | {"u_min": {"Ff1": 0.0}, "u_max": {"Ff1": 15.0}}),
    "7": Case("T1 ≤ 325", PLAIN | {"y_max": {"T1": 325.0}}),
    "7b": Case("T1 ≤ 317", PLAIN | {"y_max": {"T1": 317.0}}),
    "8": Case("nominal tuning", INTEGRAL),
    "9": Case("weight 10 on the moves of Ff1", INTEGRAL | {"du_weight": {"Ff1": 10.0, "*": 1e-4}}),
    "10": Case("weight 10 on H1", INTEGRAL | {"y_weight": {"H1": 10.0}}),
    "11": Case("horizons 6 and 1", INTEGRAL | SHORT),
    "12": Case("feed disturbance", INTEGRAL, rise={}, extra_feed=4.0),
    "13": Case("moves of Ff1 ≤ 1", INTEGRAL | {"du_max": {"Ff1": 1.0}}),
    "14": Case("H2 ≤ 30.5", INTEGRAL | {"y_max": {"H2": 30.5}}),
    "14b": Case("H2 ≤ 30.05", INTEGRAL | {"y_max": {"H2": 30.05}}),
    "15": Case("noise, Kalman filter and limits", INTEGRAL | REALISTIC, rise={"H1": 2.0, "H2": 2.0}),
}
WITH_FILTER = "15"


@functools.cache
def _snapshot(balances: Balances) -> Any:
    d = lw.Diagram("two reactors and a separator")
    d.add("u", b.Inport(NOMINAL_INPUTS, channels=INPUTS))
    d.add("plant", plant(balances))
    d.add("x", b.Outport())
    d.add("linearizer", b.TimeBasedLinearizer(EVENT))
    d.connect("u", "plant", "x")
    return d.simulate(EVENT, rtol=1e-11, signals=()).linearizations[0]


def linear_model(balances: Balances = "published") -> Any:
    """The plant, linearized once it has settled at the nominal inputs, and discretized with a zero-order hold."""
    return lw.c2d(_snapshot(balances), SAMPLE_TIME)


def closed_loop(scenario: str = "1", balances: Balances = "published") -> lw.Diagram:
    """The MPC around the nonlinear plant, from the steady state, in one of the scenarios 1 to 15, 7b and 14b."""
    if scenario not in CASES:
        raise lw.DiagramError(f"There is no scenario {scenario!r}. There are {', '.join(CASES)}.")
    case, model = CASES[scenario], linear_model(balances)
    controlled = case.tuning.get("controlled", STATES)
    steady = model.y0[[STATES.index(name) for name in controlled]]
    raised = steady + [case.rise.get(name, 0.0) for name in controlled]

    d = lw.Diagram(f"Two reactors, scenario {scenario}", stop=END, record_step=0.05, solver="rk45")
    d.add("setpoint", b.Step(EVENT, steady, raised))
    d.add("mpc", b.LinearMPC(model, **case.tuning))
    d.add("plant", plant(balances, x0=model.x0))
    d.connect("setpoint", "mpc.r")
    recorded = ["setpoint", "plant", "mpc.u", "mpc.status"]
    if scenario == WITH_FILTER:
        _add_instruments(d, model)
        recorded += ["measured", "filter.x"]
    elif case.extra_feed:
        d.add("extra feed", b.Step(EVENT, 0.0, [case.extra_feed, 0, 0, 0, 0, 0]))
        d.add("inputs", b.Sum())
        d.connect("extra feed", "inputs.in1")
        d.connect("mpc.u", "inputs.in2", "plant", "mpc.x")
    else:
        d.connect("mpc.u", "plant", "mpc.x")
    d.configure(signals=recorded)
    return d


def _add_instruments(d: lw.Diagram, model: Any) -> None:
    """Closes the loop as a plant could: valves with limits, noisy levels and temperatures, and a Kalman filter."""
    noise = np.array([0.01, 0.05] * 3)
    d.add("limits", b.Saturation(list(LOWEST.values()), list(HIGHEST.values())))
    d.add("sensors", b.Selector(MEASURED))
    d.add("noise", b.GaussianNoise(noise, seed=1, sample_time=SAMPLE_TIME))
    d.add("measured", b.Sum(sample_time=SAMPLE_TIME))
    d.add(
        "filter",
        b.KalmanFilter(model, Q=[1e-3, 1e-6, 1e-6, 1e-2] * 3, R=noise**2, measured=MEASURED, steady_state=True),
    )
    d.connect("mpc.u", "limits", "plant", "sensors", "measured.in1")
    d.connect("noise", "measured.in2")
    d.connect("measured", "filter.y")
    d.connect("limits", "filter.u")
    d.connect("filter.x", "mpc.x")
    d.connect("measured", "mpc.y")


def _columns(name: str) -> dict[str, str]:
    controlled = CASES[name].tuning.get("controlled", STATES)
    columns = {state: f"plant[{state}]" for state in STATES} | {u: f"mpc.u[{u}]" for u in INPUTS}
    columns |= {f"{y}_setpoint": f"setpoint[{controlled.index(y)}]" for y in MEASURED}
    if name == WITH_FILTER:
        columns |= {f"{y}_measured": f"measured[{index}]" for index, y in enumerate(MEASURED)}
        columns |= {f"{state}_estimate": f"filter.x[{state}]" for state in STATES}
    return columns


def _ticks(result: lw.Result) -> Any:
    return np.isclose(result.t / SAMPLE_TIME, np.round(result.t / SAMPLE_TIME), rtol=0)


def _response(name: str, result: lw.Result) -> Any:
    """That of H1, at the controller's samples."""
    ticks = _ticks(result)
    level, setpoint = result["plant[H1]"][ticks], result[_columns(name)["H1_setpoint"]][-1]
    return lw.step_metrics(result.t[ticks], level, start=EVENT, setpoint=setpoint, band=SETTLING_BAND, sampled=True)


def _summary(name: str, result: lw.Result) -> list[dict[str, Any]]:
    response, case = _response(name, result), CASES[name]
    row = {"integral action": "yes" if case.tuning.get("integral") else "no", "change": case.title}
    figures = {
        "settling (s)": response.settling_time,
        "overshoot (m)": response.overshoot,
        "offset (m)": response.offset,
    }
    return [row | {heading: round(float(value), 3) + 0.0 for heading, value in figures.items()}]


def _window(name: str, result: lw.Result) -> tuple[float, float]:
    span = min(max(15.0, 5 * np.ceil(0.4 * _response(name, result).settling_time)), END - EVENT)
    span = min(span, 10.0) if "y_max" in CASES[name].tuning else span  # such a bound acts in the first seconds
    return EVENT - span / 10, EVENT + span


def _panels(name: str) -> list[list[Panel]]:
    tuning, filtered = CASES[name].tuning, name == WITH_FILTER

    def panel(signal: str, label: str, title: str = "") -> Panel:
        bounds = [tuning[key][signal] for key in ("u_min", "u_max", "y_max") if signal in tuning.get(key, ())]
        setpoint = f"{signal}_setpoint" if signal in MEASURED else None
        measured = f"{signal}_measured" if setpoint and filtered else None
        marks = SAMPLE_TIME if signal in tuning.get("y_max", ()) else None
        return Panel(label, {signal: signal}, setpoint, (), measured, bounds, title, marks)

    def fractions(k: int) -> Panel:
        curves = {f"$x_{{{species}{k}}}$": f"x{species}{k}" for species in "AB"}
        return Panel("mass fraction", curves, estimates=[f"{x}_estimate" for x in curves.values() if filtered])

    vessels = {1: "Reactor 1", 2: "Reactor 2", 3: "Separator"}
    return [
        [panel(f"H{k}", f"$H_{k}$ (m)", title) for k, title in vessels.items()],
        [fractions(k) for k in vessels],
        [panel(f"T{k}", f"$T_{k}$ (K)") for k in vessels],
        [panel(flow, f"$F_{{{flow[1:]}}}$ (kg/s)") for flow in ("Ff1", "Ff2", "FR")],
        [panel(f"Q{k}", f"$Q_{k}$ (kJ/s)") for k in vessels],
    ]


def _scenarios(balances: Balances = "published") -> Sequence[Scenario]:
    plant(balances)  # refuses an unknown kind before any work is done
    return [
        Scenario(
            name,
            f"Scenario {name}: MPC {'with' if case.tuning.get('integral') else 'without'} integral action, "
            f"{case.title} ({balances} balances)",
            functools.partial(closed_loop, name, balances),
            _columns(name),
            _panels(name),
            functools.partial(_summary, name),
            functools.partial(_window, name),
        )
        for name, case in CASES.items()
    ]


LEAST_OFFSET = 0.01  # m; anything smaller counts as none


def _settles(run: Outcome, *, within: float) -> Finding:
    settling = run.figure("settling (s)")
    return Finding(f"it takes {settling:g} s", [settling <= within])


def _overshoot(run: Outcome) -> Finding:
    overshoot = run.figure("overshoot (m)")
    return Finding(f"the overshoot is {overshoot:g} m", [overshoot <= 0.05 * CASES[run.scenario.name].rise["H1"]])


def _settling(changed: Outcome, nominal: Outcome, *, holds: Callable[[float, float], bool]) -> Finding:
    new, old = changed.figure("settling (s)"), nominal.figure("settling (s)")
    return Finding(f"{new:g} s, against {old:g} s in scenario {nominal.scenario.name}", [holds(new, old)])


def _offset(run: Outcome) -> Finding:
    offset, has_integral = run.figure("offset (m)"), "integral" in CASES[run.scenario.name].tuning
    return Finding(f"the offset is {offset:g} m", [(abs(offset) < LEAST_OFFSET) == has_integral])


def _input_bounds(run: Outcome) -> Finding:
    tuning, feed, rounding = CASES[run.scenario.name].tuning, run.signal("Ff1"), 1e-6
    if "du_max" in tuning:
        move = abs(np.diff(feed)).max()
        return Finding(f"the largest move of Ff1 is {move:.3f} kg/s", [move <= tuning["du_max"]["Ff1"] + rounding])
    is_within = tuning["u_min"]["Ff1"] - rounding <= feed.min() and feed.max() <= tuning["u_max"]["Ff1"] + rounding
    return Finding(f"Ff1 stays between {feed.min():.3f} and {feed.max():.3f} kg/s", [is_within])


def _output_bound(bounded: Outcome, free: Outcome) -> Finding:
    ((name, bound),) = CASES[bounded.scenario.name].tuning["y_max"].items()
    peak = bounded.signal(name)[_ticks(bounded.result)].max()
    change = abs(bounded.signal(name) - free.signal(name)).max()
    return Finding(
        f"{name} peaks at {peak:.2f} at the samples, and its bound of {bound:g} changes it by {change:.3f}",
        [change > 1e-3],
    )


CLAIMS = (
    Claim("Without integral action, H1 settles within 4 s", ["1"], functools.partial(_settles, within=4)),
    Claim("With integral action, H1 settles within 20 s", ["8"], functools.partial(_settles, within=20)),
    Claim("There is little or no overshoot (5% at most)", ["1", "8"], _overshoot),
    Claim("A setpoint step leaves an offset without integral action, and none with it", ["1", "8"], _offset),
    Claim("More weight on H1 settles it sooner", ["3 1", "10 8"], functools.partial(_settling, holds=operator.lt)),
    Claim(
        "Short horizons settle much more slowly (twice as long or more)",
        ["4 1", "11 8"],
        functools.partial(_settling, holds=lambda short, nominal: short >= 2 * nominal),
    ),
    Claim("A feed disturbance leaves an offset without integral action, and none with it", ["5", "12"], _offset),
    Claim("The bounds on the input and on its moves hold", ["6", "13"], _input_bounds),
    Claim("The bound on an output changes the response", ["7 1", "14 8"], _output_bound),
)

STUDY = Study(
    "two-reactor", "Linear MPC of two reactors and a separator", "Besharat, 2012", "time (s)", _scenarios, CLAIMS
)
