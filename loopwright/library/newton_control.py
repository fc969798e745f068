"""Two stirred tanks under Newton-type control, with constraints on inputs and states.

W.-C. Li and L. T. Biegler, "Process Control Strategies for Constrained Nonlinear Systems", Carnegie Mellon report
EDRC-06-33-87, 1987. Time is in minutes. The report gives no unit for flows, levels and concentrations.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright import Diagram, LoopwrightWarning, Result, SimulationError
from loopwright import blocks as b
from loopwright.library.studies import Claim, Finding, Outcome, Panel, Scenario, Study


def mixing_balances(t: Any, x: Any, u: Any, rich: Any = 24.9, lean: Any = 0.1, k: Any = 1.0, valve: Any = 0.2) -> Any:
    (c, h), (u1, u2) = x, u
    return [((rich - c) * u1 + (lean - c) * u2) / h - k * c / (1 + c) ** 2, u1 + u2 - valve * np.sqrt(h)]


def reversible_balances(t: Any, x: Any, u: Any, k1: Any = 3e5, k2: Any = 6e7, valve: Any = 0.4) -> Any:
    (conversion, T, h), (u1, u2) = x, u
    r = k1 * np.exp(-10000 / (1.987 * T)) * (1 - conversion) - k2 * np.exp(-15000 / (1.987 * T)) * conversion
    inflow = 0.16 * u1
    return [r - inflow * conversion / h, inflow * (u2 - T) / h + 5 * r, inflow - valve * np.sqrt(h)]


def mixing_reactor(**params: Any) -> b.ODE:
    """Example 1, which has three equilibria, at its unstable one. Its output is (c, h): concentration and level.

    Each input and parameter is a port that may be left unwired, and can be given another value here:

    u: the flows (u1, u2) of the rich and the lean feed, per minute.
    rich, lean: the concentrations of those feeds.
    k: the rate constant, in 1/min.
    valve: the outflow at a level of 1.
    """
    return b.ODE(
        mixing_balances, [2.79266, 100.0], states=("c", "h"), inputs={"u": ("u1", "u2")}, params={"u": [1, 1]} | params
    )


def reversible_reactor(**params: Any) -> b.ODE:
    """Example 2, A <-> B, at its peak of conversion. Its output is (x, T, h): conversion, temperature and level.

    Each input and parameter is a port that may be left unwired, and can be given another value here:

    u: the flow u1 of the feed, per minute, and its temperature u2, in K.
    k1, k2: the factors of the forward and the backward rate constant, in 1/min.
    valve: the rate at which a level of 1 falls, in 1/min.
    """
    return b.ODE(
        reversible_balances,
        [0.50878, 438.47, 0.16],
        states=("x", "T", "h"),
        units=("", "K", ""),
        inputs={"u": ("u1", "u2")},
        params={"u": [1, 435.93]} | params,
    )


@dataclass(frozen=True)
class Example:
    """starts: the state and the input of each initial set. bands: within which each output has settled."""

    reactor: Callable[[], b.ODE]
    setpoints: Mapping[str, float]
    bands: Mapping[str, float]
    starts: Mapping[int, tuple[list[float], list[float]]]
    samples: int
    labels: Mapping[str, str]


EXAMPLES = {
    1: Example(
        mixing_reactor,
        {"c": 2.787, "h": 100.0},
        {"c": 0.02787, "h": 1.0},
        {1: ([0.1, 40], [1, 1]), 2: ([7, 40], [1, 1])},
        50,
        {"c": "concentration $c$", "h": "level $h$", "u1": "rich feed $u_1$", "u2": "lean feed $u_2$"},
    ),
    2: Example(
        reversible_reactor,
        {"x": 0.508, "h": 0.16},
        {"x": 0.002, "h": 0.002},
        {1: ([0.16, 351, 0.12], [0.866, 352]), 2: ([0.41, 503, 0.20], [1.12, 504])},
        10,
        {"x": "conversion $x$", "h": "level $h$", "T": "$T$ (K)", "u1": "feed flow $u_1$", "u2": "feed $u_2$ (K)"},
    ),
}


def closed_loop(example: int, start: int, **tuning: Any) -> Diagram:
    """An example's reactor from one of its initial sets. `tuning` goes to the `NewtonController`."""
    case = EXAMPLES[example]
    x0, u0 = case.starts[start]
    reactor = case.reactor().replace(x0=x0)
    controller = b.NewtonController(
        reactor, controlled=tuple(case.setpoints), manipulated="u", u_initial=u0, sample_time=1.0, **tuning
    )
    d = Diagram(f"Newton-type control, example {example}, set {start}", stop=case.samples, record_step=0.05)
    d.add("setpoint", b.Inport(list(case.setpoints.values()), channels=tuple(case.setpoints)))
    d.add("controller", controller)
    d.add("reactor", reactor)
    d.connect("setpoint", "controller.r")
    d.connect("reactor", "controller.x")
    d.connect("controller.u", "reactor.u")
    return d


def at_samples(result: Result, signal: str) -> np.ndarray:
    """A signal at the controller's ticks, t = 0, 1, 2, ..."""
    return result[signal][np.isclose(result.t, np.round(result.t))]


def summarize(case: Example, result: Result) -> list[dict[str, Any]]:
    """For each output: the sample from which it stays in its band, and its squared errors summed from sample 2 on."""
    rows = []
    for name, setpoint in case.setpoints.items():
        y = at_samples(result, f"reactor.{name}")
        settled = np.flatnonzero(abs(y - setpoint) > case.bands[name]).max(initial=-1) + 1
        rows.append(
            {
                "output": name,
                "settling": float(settled) if settled < len(y) else np.nan,
                "largest": y.max(),
                "ISE": np.sum((y[2:] - setpoint) ** 2),
                "final": y[-1],
            }
        )
    return rows


def _scenario(name: str, title: str, example: int, start: int, **bounds: tuple[float, float]) -> Scenario:
    """`bounds` has the lower and the upper limit of some inputs and states."""
    case, inputs = EXAMPLES[example], ("u1", "u2")
    tuning: dict[str, dict[str, float]] = {}
    for signal, limits in bounds.items():
        for side, limit in zip(("min", "max"), limits):
            tuning.setdefault(f"{'u' if signal in inputs else 'x'}_{side}", {})[signal] = limit
    states = [signal for signal in ("c", "x", "T", "h") if signal in case.labels]
    columns = {signal: f"reactor.{signal}" for signal in states} | {u: f"controller.u.{u}" for u in inputs}
    columns |= {f"{signal}_sp": f"setpoint.{signal}" for signal in case.setpoints}

    def panel(signal: str) -> Panel:
        setpoint = f"{signal}_sp" if signal in case.setpoints else None
        return Panel(case.labels[signal], {signal: signal}, setpoint, bounds=bounds.get(signal, ()))

    effort = [Panel("quadratic programs", {"count": "controller.iterations"})] * (len(states) - len(inputs))
    return Scenario(
        name,
        f"Example {example}, initial set {start}: {title}",
        functools.partial(closed_loop, example, start, **tuning),
        columns,
        [list(map(panel, states)), [*map(panel, inputs), *effort]],
        functools.partial(summarize, case),
    )


def _each_scenario(start: int) -> Iterator[Scenario]:
    for upper in (5, 10):
        title = f"both feeds between 0 and {upper}"
        yield _scenario(f"A-set{start}-U{upper}", title, 1, start, u1=(0, upper), u2=(0, upper))
    yield _scenario(f"A-set{start}-none", "no upper bound on the feeds", 1, start, u1=(0, np.inf), u2=(0, np.inf))
    for upper in (450, 490, 510, 550):
        yield _scenario(f"B-set{start}-U{upper}", f"feed between 300 and {upper} K", 2, start, u2=(300, upper))
    yield _scenario(f"B-set{start}-none", "feed above 300 K", 2, start, u2=(300, np.inf))
    yield _scenario(f"C-set{start}-curve1", "no bounds", 2, start)
    for curve, lowest in zip((2, 3), {1: (0.16, 0.40), 2: (0.41, 0.49)}[start]):
        title = f"conversion between {lowest:.2f} and 0.51, temperature between 300 and 550 K"
        yield _scenario(f"C-set{start}-curve{curve}", title, 2, start, x=(lowest, 0.51), T=(300, 550))


def scenarios() -> list[Scenario]:
    return sorted([*_each_scenario(1), *_each_scenario(2)], key=lambda scenario: scenario.name[0])


LEVEL = 1  # its row of a summary; the concentration or conversion has the first


def _figures(runs: Iterable[Outcome], heading: str, row: int = 0) -> tuple[list[float], str]:
    """An entry of each run's summary, as numbers and in words."""
    values = {run.scenario.name.rpartition("-")[2]: run.figure(heading, row) for run in runs}
    return list(values.values()), ", ".join(f"{value:.4g} ({variant})" for variant, value in values.items())


def _reached(run: Outcome) -> Finding:
    holds = all(np.isfinite(run.figure("settling", row)) for row in range(len(run.rows)))
    return Finding("both outputs settle" if holds else "an output does not settle", [holds])


def _looser_bounds(*runs: Outcome) -> Finding:
    (peaks, of_peaks), (times, of_times) = _figures(runs, "largest"), _figures(runs, "settling", LEVEL)
    return Finding(
        f"c peaks at {of_peaks}; h settles at sample {of_times}",
        [(np.diff(peaks) < 0).all(), (np.diff(times) < 0).all()],
    )


def _uncontrolled(*runs: Outcome) -> Finding:
    ends = []
    for run in runs:
        d = Diagram()
        d.add("reactor", mixing_reactor().replace(x0=run.result["reactor"][0]))
        ends.append(d.simulate(2000)["reactor.c"][-1])
    return Finding(
        f"c ends at {ends[0]:.3f} from set 1, and at {ends[1]:.3f} from set 2",
        [ends[0] < EXAMPLES[1].setpoints["c"] < ends[1]],
    )


def _best_level(*runs: Outcome) -> Finding:
    (free, bounded), words = _figures(runs, "ISE", LEVEL)
    return Finding(f"its ISE is {words}", [free < bounded])


def _best_conversion(*runs: Outcome) -> Finding:
    (claimed, *others), words = _figures(runs, "ISE")
    return Finding(f"its ISE is {words}", [claimed < min(others)])


def _tight_bounds(*runs: Outcome) -> Finding:
    (x, of_x), (h, of_h) = _figures(runs, "settling"), _figures(runs, "settling", LEVEL)
    return Finding(f"x settles at sample {of_x}, and h at {of_h}", [x[0] <= x[1], h[0] > h[1]])


def _loose_bounds(*runs: Outcome) -> Finding:
    (loose, free), words = _figures(runs, "ISE")
    fall = max(0.0, *(-np.diff(at_samples(run.result, "reactor.x")[2:]).min() for run in runs))
    return Finding(
        f"the ISE of x is {words}; from sample 2 on, x falls by at most {fall:.4f}",
        [loose < 0.99 * free, fall > EXAMPLES[2].bands["x"]],
    )


def _integral_form(run: Outcome) -> Finding:
    with warnings.catch_warnings(action="ignore", category=LoopwrightWarning):  # the evidence counts those ticks
        try:
            result = run.rerun("controller", state_constraints="integral")
        except SimulationError as error:
            return Finding(f"the run fails at t = {error.time:.3g}", [False])
    most = at_samples(result, "controller.iterations").max()
    unsolved = np.count_nonzero(at_samples(result, "controller.status"))
    return Finding(
        f"it takes up to {most:g} iterations, and finds no optimum at {unsolved} of the ticks",
        [most <= 4 and not unsolved],
    )


def _compared(letter: str, *variants: str, starts: Iterable[int] = (1, 2)) -> list[str]:
    return [" ".join(f"{letter}-set{start}-{variant}" for variant in variants) for start in starts]


CLAIMS = (
    Claim("Both examples reach their setpoints", [scenario.name for scenario in scenarios()], _reached),
    Claim(
        "Example 1: looser bounds give less overshoot and a faster level",
        _compared("A", "U5", "U10", "none"),
        _looser_bounds,
    ),
    Claim(
        "Example 1 without control: set 1 goes to the low equilibrium, and set 2 to the high",
        ["A-set1-none A-set2-none"],
        _uncontrolled,
    ),
    Claim(
        "Example 2, set 1: the level is best without a bound", _compared("B", "none", "U490", starts=[1]), _best_level
    ),
    Claim(
        "Example 2, set 1: conversion is best with U = 490",
        _compared("B", "U490", "none", "U450", "U510", "U550", starts=[1]),
        _best_conversion,
    ),
    Claim(
        "Tight state bounds leave conversion no slower, and slow the level",
        _compared("C", "curve3", "curve1"),
        _tight_bounds,
    ),
    Claim(
        "Loose state bounds improve control, and curves 1 and 2 oscillate",
        _compared("C", "curve2", "curve1"),
        _loose_bounds,
    ),
    Claim(
        "The integral form enforces the loose state bounds in 3 or 4 iterations",
        _compared("C", "curve2"),
        _integral_form,
    ),
)

STUDY = Study(
    "newton-control",
    "Two reactors under Newton-type control with constraints",
    "Li and Biegler, 1987",
    "time (min)",
    scenarios,
    CLAIMS,
)
