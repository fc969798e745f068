"""The van de Vusse reactor, A -> B -> C and 2A -> D, under nonlinear MPC with an extended Kalman filter.

H. Chen, A. Kremling and F. Allgöwer, "Nonlinear Predictive Control of a Benchmark CSTR", 1995.
Time is in seconds. Flows and rate constants keep the paper's units, which are per hour.
"""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.studies import Claim, Finding, Outcome, Panel, Scenario, Study
from loopwright.library.tracking import segments, settling_time

STATES = {"cA": "mol/l", "cB": "mol/l", "T": "°C", "TK": "°C"}
NOMINAL_STATE = {"cA": 2.14, "cB": 1.09, "T": 114.2, "TK": 112.9}
NOMINAL_INPUTS = {"F": 14.19, "QK": -1113.5, "T0": 104.9}
INPUT_BOUNDS = {"F": (3.0, 35.0), "QK": (-9000.0, 0.0)}

# The uncertain parameters, and the paper's two extreme cases of them.
NOMINAL_PARAMETERS = {"k10": 1.287e12, "k20": 1.287e12, "k30": 9.043e9, "H1": 4.2, "H2": -11.0, "H3": -41.85}
CASE_1 = {"k10": 1.327e12, "k20": 1.327e12, "k30": 8.773e9, "H1": 6.56, "H2": -9.08, "H3": -40.44}
CASE_2 = {"k10": 1.247e12, "k20": 1.247e12, "k30": 9.313e9, "H1": 1.84, "H2": -12.92, "H3": -43.26}


def balances(t: Any, x: Any, F: Any, QK: Any, T0: Any, k10: Any, k20: Any, k30: Any, H1: Any, H2: Any, H3: Any) -> Any:
    cA, cB, T, TK = x
    cA0 = 5.1  # mol/l in the feed
    rho_Cp = 0.9342 * 3.01  # kJ/(l K)
    kw_AR = 4032 * 0.215  # kJ/(h K)
    VR = 10.0  # l
    mK_CpK = 5 * 2.0  # kJ/K
    arrhenius = np.exp(-9758.3 / (T + 273.15))
    r1 = k10 * arrhenius * cA
    r2 = k20 * arrhenius * cB
    r3 = k30 * np.exp(-8560 / (T + 273.15)) * cA**2
    dcA = F * (cA0 - cA) - r1 - r3
    dcB = -F * cB + r1 - r2
    dT = F * (T0 - T) - (r1 * H1 + r2 * H2 + r3 * H3) / rho_Cp + kw_AR * (TK - T) / (rho_Cp * VR)
    dTK = (QK + kw_AR * (T - TK)) / mK_CpK
    return [dcA / 3600, dcB / 3600, dT / 3600, dTK / 3600]


def plant(**params: float) -> b.ODE:
    """The reactor at its nominal point. Its output is the state (cA, cB, T, TK).

    Each input and parameter is a port that may be left unwired, and can be given another value here:

    F: the dilution rate, in 1/h.
    QK: the heat flow into the jacket, in kJ/h.
    T0: the temperature of the feed, in °C.
    k10, k20, k30: the rate constants' factors, in 1/h, 1/h and l/(mol h).
    H1, H2, H3: the enthalpies of reaction, in kJ/mol.
    """
    return b.ODE(
        balances,
        list(NOMINAL_STATE.values()),
        states=tuple(STATES),
        units=tuple(STATES.values()),
        params=NOMINAL_INPUTS | NOMINAL_PARAMETERS | params,
    )


SAMPLE_TIME = 20.0
BAND = 0.02  # mol/l, the paper's tolerance on cB
HIGH = 1.09  # mol/l, the setpoint at the best yield
# The inputs that each problem moves, and its low setpoint.
PROBLEMS = {"si": (("F",), 0.95), "mi": (("F", "QK"), 0.8)}


def controller(manipulated: Sequence[str] = ("F", "QK")) -> b.NonlinearMPC:
    """It holds cB at `r`, given the state at `x` and the feed temperature at `d`."""
    lower, upper = np.transpose([INPUT_BOUNDS[name] for name in manipulated])
    return b.NonlinearMPC(
        plant(),
        horizon=200,
        blocking=(2, 2, 196),
        manipulated=tuple(manipulated),
        disturbances=("T0",),
        controlled=("cB",),
        du_weight=1e-3 / (upper - lower) ** 2,
        u_min=lower,
        u_max=upper,
        solver="sqp",
        shooting="single",
        integrator="rk4",
        sample_time=SAMPLE_TIME,
    )


def estimator(manipulated: Sequence[str] = ("F", "QK"), guess: Sequence[float] | None = None) -> b.ExtendedKalmanFilter:
    """It estimates the state and the feed temperature from cB and T. guess: (cA, cB, T, TK, T0) at the start."""
    return b.ExtendedKalmanFilter(
        plant(),
        Qc=[1e-6, 1e-6, 1e-4, 1e-4, 1e-2],
        R=[1e-5, 1e-2],
        P0=[0.1, 1e-4, 1e-2, 1, 25],
        x0=guess,
        measured=("cB", "T"),
        inputs=tuple(manipulated),
        estimated=("T0",),
        sample_time=SAMPLE_TIME,
    )


@dataclass(frozen=True)
class Trial:
    """What happens in a run. Each mapping gives a value from each of its times on.

    is_low: whether the setpoint is the low one.
    guess: the estimator's first, if it is not the nominal point.
    """

    stop: float
    is_low: Mapping[float, bool]
    feed_temperature: Mapping[float, float]
    parameters: Mapping[float, Mapping[str, float]] = field(default_factory=lambda: {0: NOMINAL_PARAMETERS})
    guess: Sequence[float] | None = None


TRIALS = {
    "tracking": Trial(3000, {0: False, 400: True, 1700: False}, {0: 104.9}, guess=(2.5, 1.09, 114.2, 114, 110)),
    "disturbance": Trial(3000, {0: False}, {0: 115, 1500: 100}),
    "robustness": Trial(
        4000, {0: False, 400: True, 2300: False}, {0: 104.9, 1100: 100, 3000: 115}, {0: CASE_1, 1800: CASE_2}
    ),
}


def closed_loop(trial: Trial, problem: str) -> lw.Diagram:
    """The reactor under the controller and the estimator of the single-input ("si") or multi-input ("mi") problem."""
    manipulated, low = PROBLEMS[problem]
    kinetics = [[case[name] for name in NOMINAL_PARAMETERS] for case in trial.parameters.values()]
    d = lw.Diagram("van de Vusse reactor", stop=trial.stop, record_step=SAMPLE_TIME)
    d.add("setpoint", b.Steps(list(trial.is_low), [low if is_low else HIGH for is_low in trial.is_low.values()]))
    d.add("feed", b.Steps(list(trial.feed_temperature), list(trial.feed_temperature.values())))
    d.add("kinetics", b.Steps(list(trial.parameters), kinetics))
    d.add("parameters", b.Demux(len(NOMINAL_PARAMETERS)))
    d.add("mpc", controller(manipulated))
    d.add("inputs", b.Demux(len(manipulated)))
    d.add("reactor", plant())
    d.add("sensors", b.Selector(("cB", "T")))
    d.add("ekf", estimator(manipulated, trial.guess))
    d.connect("setpoint", "mpc.r")
    d.connect("mpc.u", "inputs")
    d.connect("feed", "reactor.T0")
    d.connect("kinetics", "parameters")
    for source, names in (("inputs", manipulated), ("parameters", NOMINAL_PARAMETERS)):
        for number, name in enumerate(names, 1):
            d.connect(f"{source}.out{number}", f"reactor.{name}")
    if "QK" not in manipulated:
        d.connect(d.add("jacket", b.Constant(NOMINAL_INPUTS["QK"])), "reactor.QK")
    d.connect("reactor", "sensors", "ekf.y")
    d.connect("mpc.u", "ekf.u")
    d.connect("ekf.x", "mpc.x")
    d.connect("ekf.d", "mpc.d")
    return d


def _columns(problem: str) -> dict[str, str]:
    return {
        **{name: f"reactor.{name}" for name in STATES},
        "F": "inputs.out1",
        "QK": "inputs.out2" if problem == "mi" else "jacket",
        "T0": "feed",
        "sp": "setpoint",
        **{f"{name}_hat": f"ekf.x[{name}]" for name in STATES},
        "T0_hat": "ekf.d",
        "status": "mpc.status",
    }


def _summary(trial: Trial, problem: str, result: lw.Result) -> list[dict[str, float | str]]:
    """A row for each stretch between two changes."""
    signals = {name: result[signal] for name, signal in _columns(problem).items()}
    error, starts = signals["cB"] - signals["sp"], sorted({*trial.is_low, *trial.feed_temperature, *trial.parameters})
    return [
        {
            "from (s)": start,
            "settling (s)": settling_time(result.t[span], error[span], BAND),
            "end error (mol/l)": round(error[span][-1], 4),
            "end F (1/h)": round(signals["F"][span][-1], 2),
            "end QK (kJ/h)": round(signals["QK"][span][-1], 1),
            "end T0 error (K)": round((signals["T0_hat"] - signals["T0"])[span][-1], 2),
        }
        for start, span in segments(result.t, starts)
    ]


PANELS = (
    (
        Panel("$c_B$ (mol/l)", {"cB": "cB"}, setpoint="sp"),
        Panel("$c_A$ (mol/l)", {"cA": "cA"}, estimates=["cA_hat"]),
    ),
    (
        Panel("$F$ (1/h)", {"F": "F"}, bounds=INPUT_BOUNDS["F"]),
        Panel("temperature (°C)", {"$T$": "T", "$T_K$": "TK"}, estimates=["T_hat", "TK_hat"]),
    ),
    (
        Panel("$Q_K$ (kJ/h)", {"QK": "QK"}, bounds=INPUT_BOUNDS["QK"]),
        Panel("$T_0$ (°C)", {"T0": "T0"}, estimates=["T0_hat"]),
    ),
)


def scenarios() -> list[Scenario]:
    return [
        Scenario(
            f"{name}-{problem}",
            f"Van de Vusse reactor: {name}, moving {' and '.join(manipulated)}",
            functools.partial(closed_loop, trial, problem),
            _columns(problem),
            PANELS,
            functools.partial(_summary, trial, problem),
        )
        for name, trial in TRIALS.items()
        for problem, (manipulated, _) in PROBLEMS.items()
    ]


THREE_BLOCKS = 6 * SAMPLE_TIME  # the longer reading of the paper's "three steps": each move lasts two samples


def _error(run: Outcome) -> Any:
    return run.signal("cB") - run.signal("sp")


def _three_steps(run: Outcome) -> Finding:
    down, up = run.figure("settling (s)", 1), run.figure("settling (s)", 2)
    return Finding(
        f"it takes {down:g} s down and {up:g} s up", [max(down, up) <= THREE_BLOCKS, max(down, up) <= 3 * SAMPLE_TIME]
    )


def _overshoot(run: Outcome) -> Finding:
    _, down, up = (_error(run)[span] for _, span in segments(run.result.t, list(TRIALS["tracking"].is_low)))
    overshoot = max(0.0, -down.min(), up.max())
    return Finding(f"the overshoot is {overshoot:.4f} mol/l", [overshoot <= BAND])


def _offset(run: Outcome) -> Finding:
    offset = _error(run)[-1]
    miss = abs(offset + 0.008)
    return Finding(f"the error at {run.result.t[-1]:g} s is {offset:.4f} mol/l", [miss <= 0.002, miss <= 0.0005])


def _robustness(run: Outcome) -> Finding:
    t, (_, *steps) = run.result.t, TRIALS["robustness"].is_low
    is_moving = np.any([(t >= step) & (t < step + THREE_BLOCKS) for step in steps], axis=0)
    largest = abs(_error(run))[~is_moving].max()
    return Finding(f"apart from the setpoint steps, the largest error is {largest:.4f} mol/l", [largest <= BAND])


def _recovery(run: Outcome) -> Finding:
    guess = dict(zip([*STATES, "T0"], TRIALS["tracking"].guess or ()))
    row, names = np.searchsorted(run.result.t, 200), ("cA", "TK", "T0")
    errors = {name: abs(run.signal(f"{name}_hat") - run.signal(name))[row] for name in names}
    return Finding(
        "after 200 s the errors are " + ", ".join(f"{error:.4f} in {name}" for name, error in errors.items()),
        [error <= 0.05 * abs(guess[name] - run.signal(name)[0]) for name, error in errors.items()],
    )


def _bias(run: Outcome) -> Finding:
    errors = [abs(run.figure("end T0 error (K)", row)) for row in range(len(run.rows))]
    return Finding(f"T0 is off by {min(errors):.1f} to {max(errors):.1f} K", [min(errors) > 0.5])


_TRACKING, _ROBUSTNESS = (["tracking-si", "tracking-mi"], ["robustness-si", "robustness-mi"])
CLAIMS = (
    Claim("cB is within 0.02 of a new setpoint in three steps (of 40 s, and of 20 s)", _TRACKING, _three_steps),
    Claim("There is little overshoot (0.02 at most)", _TRACKING, _overshoot),
    Claim(
        "At T0 = 100, the flow alone leaves an offset of -0.008 (within 25%, and to that digit)",
        ["disturbance-si"],
        _offset,
    ),
    Claim("With wrong parameters, cB stays within 0.02 of its setpoint", _ROBUSTNESS, _robustness),
    Claim("The filter recovers quickly (to 5% of its first error in 200 s)", _TRACKING, _recovery),
    Claim("Wrong parameters bias the estimates (T0 by over 0.5 K)", _ROBUSTNESS, _bias),
)

STUDY = Study(
    "van-de-vusse",
    "Van de Vusse reactor: nonlinear MPC with an extended Kalman filter",
    "Chen, Kremling and Allgöwer, 1995",
    "time (s)",
    scenarios,
    CLAIMS,
)
