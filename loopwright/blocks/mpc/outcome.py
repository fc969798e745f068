"""What every optimizing controller reports, and what it does when its problem has no solution."""

from __future__ import annotations

import enum
from typing import Any, Literal

import numpy as np

from loopwright.blocks.contract import Alert, Signal

# hold: keep the last input. plan: go on with the last good plan, then hold. nominal: go to the nominal input.
# error: end the run.
Fallback = Literal["hold", "plan", "nominal", "error"]

_ACTIONS = {"hold": "holds its last input", "plan": "follows its last plan", "nominal": "goes to its nominal input"}
_ACTIONS["relax"] = _ACTIONS["hold"]  # when the trouble is not with the bounds


class Status(enum.IntEnum):
    """The values of a `status` output. From INFEASIBLE on there is no solution, and the fallback applies."""

    OPTIMAL = 0
    SUBOPTIMAL = 1  # the solver stopped early, at a point that is fit to use
    INFEASIBLE = 2
    FAILED = 3
    INVALID = 4  # an input was NaN or infinite
    UNBOUNDED = 5
    NONCONVEX = 6


# The `status` output for each status of a quadratic program.
STATUSES = {status.name.lower(): np.broadcast_to(float(status), 1) for status in Status}


def finite_or(value: Signal, otherwise: Signal) -> Signal:
    return np.where(abs(value) < np.inf, value, otherwise)


def status_alerts(status: Signal, fallback: str, may_relax: bool = False) -> tuple[Alert, ...]:
    """A controller's alerts, given its `status` output. may_relax: whether it offers that fallback."""
    kind: Any = "error" if fallback == "error" else "warning"
    action = "" if fallback == "error" else f", so the controller {_ACTIONS[fallback]}"
    failed = np.logical_or(status == float(Status.FAILED), status > float(Status.INVALID))
    advice = "Widen or soften the bounds, " + ("or choose fallback='relax'" if may_relax else "or lengthen the horizon")
    relaxing = "its bounds cannot all be met, so those on outputs and states give way as little as they can"
    infeasible = relaxing if fallback == "relax" else f"its problem is infeasible{action}. {advice}"
    return (
        Alert(kind, status == float(Status.INFEASIBLE), infeasible),
        Alert(kind, failed, f"its solver found no solution{action}. Check the weights and bounds, and their scale"),
        Alert(kind, status == float(Status.INVALID), f"an input is NaN or infinite{action}"),
    )


def counted_gaps(counts: Signal, y: Signal) -> Signal:
    """The ticks for which each measurement has been missing. Before the first, the count goes down from -1."""
    return np.where(np.isfinite(y), 0.0, np.where(counts < 0, counts - 1, counts + 1))


def gap_alert(counts: Signal, longest: int, span: str) -> Alert:
    is_blind = np.any(abs(counts) > longest) if len(counts) else False
    return Alert("warning", is_blind, f"a measurement has been NaN for longer than {span}, so the model stands in")


def instability_alert(is_unstable: Any) -> Alert:
    message = (
        "away from its bounds, its loop is unstable even with a perfect model. Lengthen the horizons, or weigh the "
        "outputs that show the unstable modes; `review()` tells more"
    )
    return Alert("warning", is_unstable, message)


def fallback_input(
    wanted: Signal, previous: Signal, u_min: Signal, u_max: Signal, du_min: Signal, du_max: Signal
) -> Signal:
    """The input nearest to `wanted` within the hard bounds. If they conflict, those on moves give way."""
    return np.clip(np.clip(wanted, previous + du_min, previous + du_max), u_min, u_max)
