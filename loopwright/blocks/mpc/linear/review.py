"""What a review of a predictive controller finds."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from loopwright.compiler.tracing.graph import Floats


@dataclass(frozen=True, eq=False, repr=False)
class Review:
    """Printing it gives a summary. The figures on stability hold away from the bounds, where the loop is linear.

    nominally_stable: whether the loop is stable with a perfect model.
    stable: whether it is with the plant that was given. The next four figures, and `reach`, are for that plant too.
    gain_range: the least and the greatest factor on all the plant's gains together that leave it stable. NaN if it is
        not stable as it is.
    input_gain_ranges: the same for the gains of each input alone.
    dead_time_range: by how much all dead times together may be shorter (a negative time) and longer, in whole samples.
    offsets: the share of a step in each setpoint that stays as an error in that output.
    gains: the model's steady-state gains from the inputs to the outputs that have setpoints; for an integrating output,
        its slopes.
    rank: how many of those outputs the inputs can hold apart at rest.
    condition: the condition number of `gains`, with its rows and columns balanced, so that units do not matter.
    reach: the lowest and the highest value at which each output can rest, within the hard bounds on the inputs.
    settling_time: how long the model's stable responses take to come within 2% of their ends.
    horizon_time: how far the controller looks ahead; inf with a cost for all later time.
    findings: what needs attention, in words. It is empty for a sound design.
    """

    nominally_stable: bool
    stable: bool
    gain_range: tuple[float, float]
    input_gain_ranges: Mapping[str, tuple[float, float]]
    dead_time_range: tuple[float, float]
    offsets: Mapping[str, float]
    gains: Floats
    rank: int
    condition: float
    reach: Mapping[str, tuple[float, float]]
    settling_time: float
    horizon_time: float
    findings: Sequence[str]

    def __repr__(self) -> str:
        rows = {"Stable": f"{_yes(self.nominally_stable)} with the model, {_yes(self.stable)} with the plant"}
        if self.stable:
            rows["Gains may be"] = _factors(*self.gain_range)
            each = self.input_gain_ranges if len(self.input_gain_ranges) > 1 else {}
            rows |= {f"  of {name} alone": _factors(*ends) for name, ends in each.items()}
            shorter, longer = self.dead_time_range
            rows["Dead times may be"] = f"{abs(shorter):g} shorter to {longer:g} longer"
        if self.gains.size:
            rows["Steady state"] = f"rank {self.rank} of {len(self.gains)}, condition number {self.condition:.3g}"
        rows |= {
            f"  {name} can rest": f"from {a:.4g} to {b:.4g}" for name, (a, b) in self.reach.items() if b - a < math.inf
        }
        horizon = f"against a horizon of {self.horizon_time:.4g}"
        if self.horizon_time == math.inf:
            horizon = "with a terminal cost that covers all later time"
        rows["Settling time"] = f"{self.settling_time:.4g}, {horizon}"
        width = max(map(len, rows)) + 2
        findings = [textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ") for text in self.findings]
        return "\n".join([*(f"{name:{width}}{text}" for name, text in rows.items()), *(findings or ["No findings."])])


def _yes(value: bool) -> str:
    return "yes" if value else "no"


def _factors(low: float, high: float) -> str:
    return f"{low:.3g} to {high:.3g} times as large"
