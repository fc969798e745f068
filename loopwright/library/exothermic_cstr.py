"""An exothermic reactor at its unstable steady state, under PI-inventory control, nonlinear MPC and constructive MPC.

J. Figueroa, S. Biagiola and J. Álvarez, "Constructive MPC of a Class of Exothermic CSTRs", IFAC, 2007.
Everything is dimensionless. `docs/studies/exothermic-cstr.md` gives the corrections to the printed equations.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.studies import Claim, Finding, Outcome, Panel, Scenario, Study
from loopwright.library.tracking import segments, settling_time

STATES = ("c", "T", "Tj")
INPUTS = ("qc", "q")
NOMINAL_STATE = (0.5818, 2.6, 0.1149)
NOMINAL_INPUTS = (0.6687, 1.0)
PARAMETERS = {
    "phi": 0.072,
    "beta": 8.0,
    "gamma": 20.0,
    "delta": 0.3,
    "delta1": 10.0,
    "delta2": 1.0,
    "ce": 1.0,
    "Te": 0.0,
    "Tje": -1.0,
}
BALANCES = """
rate = phi*exp(T/(1 + T/gamma))*c
c' = -rate + q*(ce - c)
T' = beta*rate + q*(Te - T) - delta*(T - Tj)
Tj' = delta1*qc*(Tje - Tj) + delta*delta1*delta2*(T - Tj)
"""


def plant(x0: Sequence[float] = NOMINAL_STATE, **params: float) -> b.ODE:
    """The reactor. Its output is the concentration c, the temperature T and the jacket's temperature Tj.

    The port `u` takes the flows of coolant qc and of feed q, and is nominal unless wired. Each of `PARAMETERS`
    is a port too, and can be given another value here.
    """
    values = {"u": NOMINAL_INPUTS, **PARAMETERS, **params}
    return b.ODE(BALANCES, x0, states=STATES, inputs={"u": INPUTS}, params=values)


START = (0.58, 2.6, 0.12)
PI_SAMPLE_TIME, MPC_SAMPLE_TIME = 0.005, 0.05
BANDS = {"c": 0.002, "T": 0.005}  # within which an output has settled
# The temperatures are modelled as T' = aT Tj + bT and Tj' = aj qc + bj, where the loads bT and bj lump all the rest.
SLOPES = {"aT": PARAMETERS["delta"], "aj": PARAMETERS["delta1"] * (PARAMETERS["Tje"] - NOMINAL_STATE[2])}
_LOADS = """
bT = xT + w*T
bj = xj + w*Tj
rate = (bT + aT*T - q_last*(Te - T))/beta
"""
_LOAD_UPDATE = """
xT' = xT - dt*w*(bT + aT*Tj)
xj' = xj - dt*w*(bj + aj*qc)
ch' = ch + dt*(-rate + q*(ce - ch) + w*(rate/(phi*exp(T/(1 + T/gamma))) - ch))
q_last' = q
"""
_PI_INVENTORY = """
Tj_wanted = -(bT + kT*(T - Tsp))/aT
Tj_slope = -kT*(aT*Tj + bT)/aT
qc = (Tj_slope - bj - kj*(Tj - Tj_wanted))/aj
q = (rate - kc*(c - csp))/(ce - c)
[qc, q]
"""
_CONSTRUCTIVE_MODEL = """
c' = -rate + q*(ce - c)
T' = aT*Tj + bT
Tj' = aj*qc + bj
"""
LOADS = ("rate", "bT", "bj")


def load_estimator(beta: float, sample_time: float) -> b.SampledFunction:
    """From the temperatures `y` and the inputs `u`, it gives the `state` (c, T, Tj) and the `loads` (rate, bT, bj)."""
    w, (c, _, Tj), (qc, q) = 5.0, NOMINAL_STATE, NOMINAL_INPUTS
    known = {name: PARAMETERS[name] for name in ("phi", "gamma", "ce", "Te")}
    return b.SampledFunction(
        _LOADS + _LOAD_UPDATE,
        [-SLOPES["aT"] * Tj - w * START[1], -SLOPES["aj"] * qc - w * START[2], c, q],
        fn=_LOADS + "state = [ch, T, Tj]\nloads = [rate, bT, bj]",
        outputs=("state", "loads"),
        inputs={"y": ("T", "Tj"), "u": INPUTS},
        params={"w": w, "beta": beta, **SLOPES, **known},
        sample_time=sample_time,
    )


def _mpc(model: b.ODE, qc_bounds: Sequence[float], **settings: Any) -> b.NonlinearMPC:
    return b.NonlinearMPC(
        model,
        horizon=20,
        control_horizon=5,
        manipulated=INPUTS,
        controlled=("c", "T"),
        y_weight={"c": 50, "T": 1000},
        du_weight={"qc": 1, "q": 3},
        u_min={"qc": qc_bounds[0]},
        u_max={"qc": qc_bounds[1]},
        u_initial=NOMINAL_INPUTS,
        solver="sqp",
        shooting="single",
        sample_time=MPC_SAMPLE_TIME,
        **settings,
    )


@dataclass(frozen=True)
class Trial:
    """What happens in a run.

    setpoints: (c, T) from each of the times on.
    beta: the heat of reaction that the controller and the estimator believe in.
    """

    stop: float
    setpoints: Mapping[float, tuple[float, float]]
    qc_bounds: tuple[float, float] = (-np.inf, np.inf)
    beta: float = PARAMETERS["beta"]


TRIALS = {
    "tracking": Trial(30, {0: (0.5818, 2.6), 2: (0.5818, 2.5), 16: (0.6, 2.5)}),
    "constrained": Trial(20, {0: (0.5818, 2.6), 2: (0.5818, 2.4)}, qc_bounds=(0, 2)),
    "model-error": Trial(30, {0: (0.5818, 2.6)}, beta=8.4),
}


def _frame(trial: Trial, estimator: b.Block, sample_time: float) -> lw.Diagram:
    """All but the controller, which goes between `setpoints` and `estimator`, and `flows`."""
    d = lw.Diagram("exothermic reactor", stop=trial.stop, record_step=sample_time)
    d.add("setpoints", b.Steps(list(trial.setpoints), list(trial.setpoints.values())))
    d.add("flows", b.Saturation([trial.qc_bounds[0], -np.inf], [trial.qc_bounds[1], np.inf]))
    d.add("reactor", plant(START))
    d.add("sensors", b.Selector(("T", "Tj")))
    d.add("estimator", estimator)
    d.connect("flows", "reactor.u", "sensors", "estimator.y")
    d.connect("flows", "estimator.u")
    return d


def pi_inventory(trial: Trial) -> lw.Diagram:
    """A cascade from T over Tj to the coolant, and a loop from the estimated c to the feed."""
    d = _frame(trial, load_estimator(trial.beta, PI_SAMPLE_TIME), PI_SAMPLE_TIME)
    law = b.Function(
        _PI_INVENTORY,
        inputs={"r": ("csp", "Tsp"), "x": STATES, "d": LOADS},
        params={"kT": 20.0, "kj": 20.0, "kc": 2.0, "ce": PARAMETERS["ce"], **SLOPES},
        channels=INPUTS,
        sample_time=PI_SAMPLE_TIME,
    )
    return _closed(d, law, "out", x="state", d="loads")


def nonlinear_mpc(trial: Trial, coordinates: Any = "observability") -> lw.Diagram:
    """MPC on the full model, from a nonlinear observer. With coordinates="states" the observer's gain is constant."""
    model = plant(beta=trial.beta)
    observer = b.LuenbergerObserver(
        model,
        [[1.15, 0], [1.32, 0.25], [0, 0.75]],
        coordinates=coordinates,
        measured=("T", "Tj"),
        inputs=INPUTS,
        sample_time=MPC_SAMPLE_TIME,
    )
    return _closed(_frame(trial, observer, MPC_SAMPLE_TIME), _mpc(model, trial.qc_bounds, integrator="rk4"), "u", x="x")


def constructive_mpc(trial: Trial) -> lw.Diagram:
    """The same cost on a model that knows no kinetics: it holds the estimated loads over the horizon."""
    model = b.ODE(_CONSTRUCTIVE_MODEL, NOMINAL_STATE, params={"ce": PARAMETERS["ce"], **SLOPES})
    mpc = _mpc(model, trial.qc_bounds, disturbances=LOADS, integrator="euler")
    return _closed(
        _frame(trial, load_estimator(trial.beta, MPC_SAMPLE_TIME), MPC_SAMPLE_TIME), mpc, "u", x="state", d="loads"
    )


def _closed(frame: lw.Diagram, controller: b.Block, output: str, **estimates: str) -> lw.Diagram:
    """estimates: for each input of the controller, the estimator's output that feeds it."""
    frame.add("controller", controller)
    frame.connect("setpoints", "controller.r")
    for port, estimate in estimates.items():
        frame.connect(f"estimator.{estimate}", f"controller.{port}")
    frame.connect(f"controller.{output}", "flows")
    return frame


def open_loop(excess: float = 0.01) -> lw.Diagram:
    """The reactor left to itself, with c above its unstable steady state by this share."""
    c, T, Tj = NOMINAL_STATE
    d = lw.Diagram("exothermic reactor", stop=60, record_step=MPC_SAMPLE_TIME)
    d.add("flows", b.Constant(NOMINAL_INPUTS))
    d.add("reactor", plant((c * (1 + excess), T, Tj)))
    d.connect("flows", "reactor.u")
    return d


CONTROLLERS: dict[str, tuple[str, Any, str]] = {
    "piic": ("PI-inventory control", pi_inventory, "estimator.state[0]"),
    "nmpc": ("nonlinear MPC", nonlinear_mpc, "estimator.x[0]"),
    "cmpc": ("constructive MPC", constructive_mpc, "estimator.state[0]"),
}
PLANT_COLUMNS = {name: f"reactor.{name}" for name in STATES} | {"qc": "flows[0]", "q": "flows[1]"}
LOOP_COLUMNS = PLANT_COLUMNS | {"csp": "setpoints[0]", "Tsp": "setpoints[1]"}


def _open_loop_summary(result: lw.Result) -> list[dict[str, float | str]]:
    return [{f"end {name}": value for name, value in zip(STATES, result["reactor"][-1])}]


def _summary(trial: Trial, result: lw.Result) -> list[dict[str, float | str]]:
    """A row for each step of a setpoint, or one for the whole run."""
    errors = {name: result[LOOP_COLUMNS[name]] - result[LOOP_COLUMNS[f"{name}sp"]] for name in BANDS}
    rows: list[dict[str, float | str]] = []
    for start, span in segments(result.t, list(trial.setpoints)[1:] or [0]):
        (c, T), (qc, q) = (error[span] for error in errors.values()), result["flows"][span].T
        figures = {
            "from": start,
            **{f"{name} settles": settling_time(result.t[span], errors[name][span], BANDS[name]) for name in BANDS},
            "max c error": c.max(),
            "min T error": T.min(),
            "end c error": c[-1],
            "end T error": T[-1],
            "min qc": qc.min(),
            "max qc": qc.max(),
            "end qc": qc[-1],
            "end q": q[-1],
        }
        rows.append({heading: round(float(value), 4) for heading, value in figures.items()})
    return rows


def scenarios() -> list[Scenario]:
    states = [[Panel(label, {name: name})] for name, label in zip(STATES, ("$c$", "$T$", "$T_j$"))]
    title = "Exothermic reactor: open loop, with c raised by 1%"
    found = [Scenario("open-loop", title, open_loop, PLANT_COLUMNS, states, _open_loop_summary)]
    for name, trial in TRIALS.items():
        panels = (
            (Panel("$c$", {"c": "c"}, setpoint="csp", estimates=["ch"]), Panel("feed $q$", {"q": "q"})),
            (Panel("$T$", {"T": "T"}, setpoint="Tsp"), Panel("coolant $q_c$", {"qc": "qc"}, bounds=trial.qc_bounds)),
            (Panel("$T_j$", {"Tj": "Tj"}),),
        )
        found += [
            Scenario(
                f"{name}-{key}",
                f"Exothermic reactor: {name.replace('-', ' ')}, {label}",
                functools.partial(build, trial),
                LOOP_COLUMNS | {"ch": estimate},
                panels,
                functools.partial(_summary, trial),
            )
            for key, (label, build, estimate) in CONTROLLERS.items()
        ]
    return found


def _by_controller(values: Sequence[float]) -> str:
    return ", ".join(f"{value + 0:.4g} for {name}" for name, value in zip(CONTROLLERS, values))


def _settled(run: Outcome) -> float:
    return max(run.figure(f"{name} settles") for name in BANDS)


def _extinction(run: Outcome) -> Finding:
    start, end = NOMINAL_STATE[1], run.figure("end T")
    is_out = end < start - 1  # the stable steady states lie more than 2 to either side
    return Finding(f"T goes from {start:g} to {end:.4f}", [is_out])


def _stabilized(run: Outcome) -> Finding:
    is_late = run.result.t >= run.result.t[-1] - 2
    is_at_rest = all(np.ptp(run.signal(name)[is_late]) < band for name, band in BANDS.items())
    holds = is_at_rest and abs(run.figure("end T error", -1)) < 1
    return Finding(f"it {'comes' if holds else 'does not come'} to rest near the setpoint", [holds])


def _alike(piic: Outcome, nmpc: Outcome) -> Finding:
    apart = abs(piic.result["flows"][-1] - nmpc.result["flows"][-1]).max()
    peaks = piic.signal("qc").max(), nmpc.signal("qc").max()
    return Finding(
        f"the final flows differ by {apart:.4f}; the coolant peaks at {peaks[0]:.3g}, against {peaks[1]:.3g}",
        [apart < 0.01, max(peaks) < 2 * min(peaks)],
    )


def _oscillation(*runs: Outcome) -> Finding:
    step = max(TRIALS["tracking"].setpoints)
    strays = [round(abs(run.signal("T") - run.signal("Tsp"))[run.result.t >= step].max(), 3) for run in runs]
    return Finding(f"after the step in c, T strays by {_by_controller(strays)}", [strays[2] > max(strays[:2])])


def _overshoot(nmpc: Outcome) -> Finding:
    overshoot = nmpc.figure("max c error")
    return Finding(f"it overshoots by {overshoot:g}", [overshoot > BANDS["c"]])


def _faster(piic: Outcome, nmpc: Outcome) -> Finding:
    T, both = [run.figure("T settles") for run in (piic, nmpc)], [_settled(piic), _settled(nmpc)]
    return Finding(
        f"T settles in {T[0]:g}, against {T[1]:g}; both outputs in {both[0]:g}, against {both[1]:g}",
        [T[0] < T[1], both[0] < both[1]],
    )


def _best_with_bounds(*runs: Outcome) -> Finding:
    times = [_settled(run) for run in runs]
    return Finding(f"both outputs settle in {_by_controller(times)}", [times[2] < min(times[:2])])


def _offset_in_T(*runs: Outcome) -> Finding:
    offsets = [run.figure("end T error") for run in runs]
    has_offset = [abs(offset) > BANDS["T"] for offset in offsets]
    return Finding(f"the offsets are {_by_controller(offsets)}", [has_offset == [False, True, False]])


def _smallest_offset(*runs: Outcome) -> Finding:
    offsets = [run.figure("end c error") for run in runs]
    return Finding(f"the offsets are {_by_controller(offsets)}", [np.argmin(np.abs(offsets)) == 0])


def _largest_offset(*runs: Outcome) -> Finding:
    piic, nmpc, cmpc = (abs(run.figure("end c error")) for run in runs)
    constant_gain = abs(runs[1].rerun("estimator", coordinates="states")["reactor.c"][-1] - runs[1].signal("csp")[-1])
    return Finding(
        f"it is {cmpc:g}, against {nmpc:g} for nmpc, or {constant_gain:.4f} with a constant observer gain",
        [cmpc > max(piic, nmpc), cmpc > max(piic, constant_gain)],
    )


def _compared(trial: str, controllers: Iterable[str] = CONTROLLERS) -> list[str]:
    return [" ".join(f"{trial}-{controller}" for controller in controllers)]


CLAIMS = (
    Claim("1% more c puts the reaction out", ["open-loop"], _extinction),
    Claim(
        "All three controllers stabilize the reactor in every test",
        [f"{trial}-{controller}" for trial in TRIALS for controller in CONTROLLERS],
        _stabilized,
    ),
    Claim(
        "piic responds like nmpc (the same final flows, and peaks within a factor of 2)",
        _compared("tracking", ("piic", "nmpc")),
        _alike,
    ),
    Claim("cmpc oscillates more", _compared("tracking"), _oscillation),
    Claim("With bounds, nmpc overshoots in c", ["constrained-nmpc"], _overshoot),
    Claim("With bounds, piic is faster than nmpc", _compared("constrained", ("piic", "nmpc")), _faster),
    Claim("cmpc handles the bound best (it settles first)", _compared("constrained"), _best_with_bounds),
    Claim("A wrong model leaves an offset in T only with nmpc", _compared("model-error"), _offset_in_T),
    Claim("With a wrong model, piic has the smallest offset in c", _compared("model-error"), _smallest_offset),
    Claim("With a wrong model, cmpc has the largest offset in c", _compared("model-error"), _largest_offset),
)

STUDY = Study(
    "exothermic-cstr",
    "Unstable exothermic reactor: PI-inventory control, nonlinear MPC and constructive MPC",
    "Figueroa, Biagiola and Álvarez, 2007",
    "time",
    scenarios,
    CLAIMS,
)
