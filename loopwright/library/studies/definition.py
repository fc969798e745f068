"""What a study is made of. The module of each defines one as `STUDY`."""

from __future__ import annotations

import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from loopwright import Diagram, DiagramError, Result
from loopwright.errors import suggest

NAMES = ("two-reactor", "van-de-vusse", "exothermic-cstr", "newton-control", "infinite-horizon")

Row = Mapping[str, float | str]


@dataclass(frozen=True)
class Panel:
    """One plot of a scenario's figure. Signals are named by their CSV headings, or as in the result.

    label: for the vertical axis, with the unit.
    curves: the signals to draw, by their labels in the legend.
    setpoint: a signal to draw dashed.
    estimates: signals to draw dotted, one for each curve.
    measured: a noisy signal to draw faintly.
    bounds: levels to draw as limits, where the curves come anywhere near them.
    title: above the plot.
    sample_time: marks the curves at its ticks, which is where a controller keeps its bounds.
    """

    label: str
    curves: Mapping[str, str]
    setpoint: str | None = None
    estimates: Sequence[str] = ()
    measured: str | None = None
    bounds: Sequence[float] = ()
    title: str = ""
    sample_time: float | None = None


@dataclass(frozen=True)
class Scenario:
    """One run of a study.

    name: as in `--scenario` and the names of the files. "tracking" also selects "tracking-si" and "tracking-mi".
    build: makes the diagram, with its stop time and other settings.
    columns: the signal under each heading of the CSV file.
    panels: the figure, row by row.
    summarize: gives the scenario's rows of the summary table.
    window: gives the span of time that the figure shows; by default all of it.
    """

    name: str
    title: str
    build: Callable[[], Diagram]
    columns: Mapping[str, str]
    panels: Sequence[Sequence[Panel]]
    summarize: Callable[[Result], Sequence[Row]]
    window: Callable[[Result], tuple[float, float]] | None = None

    def diagram(self, rtol: float | None = None) -> Diagram:
        """The diagram, with this tolerance in place of its own."""
        diagram = self.build()
        if rtol is not None:
            diagram.configure(rtol=rtol, atol=min(diagram.settings.atol, rtol / 100))
        return diagram


@dataclass(frozen=True)
class Outcome:
    """A scenario that has run, its rows of the summary table, and the tolerance if that was not the scenario's own."""

    scenario: Scenario
    result: Result
    rows: Sequence[Row]
    rtol: float | None = None

    def signal(self, heading: str) -> np.ndarray:
        """A column of the scenario's CSV file."""
        return self.result[self.scenario.columns[heading]]

    def figure(self, heading: str, row: int = 0) -> float:
        """An entry of the summary. The settling time of something that never settles is infinite."""
        value = self.rows[row][heading]
        is_never = "settl" in heading and (value == "never" or np.isnan(value))
        return np.inf if is_never else float(value)

    def rerun(self, block: str, **changes: Any) -> Result:
        """The same scenario, with other parameters for one block."""
        diagram = self.scenario.diagram(self.rtol)
        diagram.set(block, **changes)
        return diagram.simulate()


class Finding(NamedTuple):
    """evidence: the figures that were found, in words. checks: whether each part of the claim holds."""

    evidence: str
    checks: Sequence[Any]


@dataclass(frozen=True)
class Claim:
    """Something that the publication says of its results.

    text: the claim, with the threshold that stands for any vague word in brackets.
    cases: where to look. Each is a scenario's name, or several that are compared, with spaces between them.
    examine: takes the outcomes of one case, in that order.
    """

    text: str
    cases: Sequence[str]
    examine: Callable[..., Finding]


@dataclass(frozen=True)
class Study:
    """scenarios: lists them, quickly, for the study's options. time_label: for the horizontal axes."""

    name: str
    title: str
    source: str
    time_label: str
    scenarios: Callable[..., Sequence[Scenario]]
    claims: Sequence[Claim] = ()

    def select(self, names: Sequence[str] = (), **options: Any) -> list[Scenario]:
        """The scenarios with these names; all of them if none is given."""
        for option in options.keys() - inspect.signature(self.scenarios).parameters.keys():
            raise DiagramError(f"The study {self.name} has no option {option!r}.")
        every = list(self.scenarios(**options))
        chosen = []
        for name in names:
            exact = [s for s in every if s.name.lower() == name.lower()]
            found = exact or [s for s in every if f"-{name.lower()}-" in f"-{s.name.lower()}-"]
            if not found:
                raise DiagramError(f"{self.name} has no scenario {name!r}. It has {', '.join(s.name for s in every)}.")
            chosen += [scenario for scenario in found if scenario not in chosen]
        return chosen or every


def find(name: str) -> Study:
    """The study of that name."""
    if name not in NAMES:
        raise DiagramError(f"There is no study {name!r}. {suggest(name, NAMES)}")
    return importlib.import_module(f"loopwright.library.{name.replace('-', '_')}").STUDY
