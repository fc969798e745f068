"""Reviewing the design of a linear or an infinite-horizon MPC."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from loopwright.blocks.linear.plants import LinearPlant, as_plant
from loopwright.blocks.mpc.linear.adapting import Designer
from loopwright.blocks.mpc.linear.margins import Law, Loop
from loopwright.blocks.mpc.linear.plant import Plant
from loopwright.blocks.mpc.linear.review import Review
from loopwright.blocks.mpc.linear.slacks import Design
from loopwright.blocks.mpc.linear.steady import Steady, condition
from loopwright.blocks.mpc.linear.tuning import Mixed
from loopwright.blocks.mpc.roles import Roles
from loopwright.blocks.mpc.tuning import Bounds, per_signal
from loopwright.errors import DiagramError, count

FRAGILE = 1.3  # plant gains are seldom known better than to this factor
ILL_CONDITIONED = 30
MOST_INPUTS = 8  # that are each tried alone


@dataclass(frozen=True, eq=False)
class Subject:
    """A controller as a review sees it.

    held: the outputs that have setpoints, and where each is among the setpoints of `law`.
    horizon: in samples; inf with a cost for all later time.
    can_get_stuck: whether a hard bound on an output or state leads to a fallback that does not relax it.
    """

    law: Law
    model: Plant
    roles: Roles
    dt: float
    held: dict[int, int]
    bounds: Mapping[str, Bounds]
    horizon: float = math.inf
    mixed: Mixed | None = None
    can_get_stuck: bool = False
    sees_state: bool = False


def review_linear(
    designer: Designer, dt: Any, disturbances: Sequence[str], plant: Any, r: Any, feedback: str
) -> Review:
    if feedback not in ("x", "y"):
        raise DiagramError(f"review: feedback must be 'y' or 'x', not {feedback!r}.")
    tuning, roles = designer.tuning, designer.tuning.roles
    widths = {feedback: getattr(roles, feedback).size, "r": roles.controlled.size}
    controller = designer.unbounded(_period(dt), {port: (width, ()) for port, width in widths.items()})
    places = controller.feedback.places
    parts = [part for part in ("last u", "last x", "memory") if part in places]
    columns = np.concatenate([np.arange(places[part].start, places[part].stop) for part in (*parts, *widths)])
    following = controller.law(np.eye(len(controller.feedback.origin))[:, columns])
    law = Law(np.vstack([following[part] for part in parts]), following["last u"])
    held = {place: k for k, place in enumerate(roles.controlled.places) if tuning.weights["y"][:, k].any()}
    is_endless = tuning.terminal != "stage" and "terminal" not in tuning.weights
    has_hard_bounds = any(np.isfinite(tuning.bounds[kind].hard).any() for kind in "yx")
    subject = Subject(
        law,
        controller.formulation.plant,
        roles,
        dt,
        held,
        tuning.bounds,
        math.inf if is_endless else tuning.horizon,
        tuning.mixed,
        has_hard_bounds and designer.options.fallback != "relax",
        feedback == "x",
    )
    return _review(subject, _plant(plant, disturbances, subject), r)


def review_infinite(
    design_for: Callable[[float], Design],
    model: LinearPlant,
    roles: Roles,
    bounds: Mapping[str, Bounds],
    dt: Any,
    disturbances: Sequence[str],
    plant: Any,
    r: Any,
) -> Review:
    design = design_for(_period(dt))
    (n, m), p = design.B.shape, roles.y.size
    last, x, y, setpoints = np.vsplit(np.eye(m + n + 2 * p), np.cumsum([m, n, p]))
    x, none = x + design.L @ (y - design.C @ x), np.zeros((roles.d.size + 1, m + n + 2 * p))
    du = design.problem.unconstrained(np.vstack([x, none[1:], setpoints, 0 * y, 0 * y, last, none[:1]]))[:m]
    law = Law(np.vstack([last + du, design.A @ x + design.B @ du]), last + du)
    held = {k: k for k in range(p) if np.isinf([bounds["y"].lower[k], bounds["y"].upper[k]]).all()}
    subject = Subject(law, Plant.of(model.aligned(dt), roles, dt), roles, dt, held, bounds)
    return _review(subject, _plant(plant, disturbances, subject), r)


def _period(dt: Any) -> float:
    if not isinstance(dt, float):
        raise DiagramError("review: the controller needs a number as its sample_time.")
    return dt


def _plant(given: Any, disturbances: Sequence[str], subject: Subject) -> Plant | None:
    """Its signals go by name if it has the model's names, and else in order. It may lack the measured disturbances."""
    if given is None:
        return None
    roles = subject.roles
    try:
        plant = LinearPlant(as_plant(given), disturbances)
        model = plant.aligned(subject.dt)
    except ValueError as error:
        raise DiagramError(f"review: plant{' ' if str(error).startswith('must') else ': '}{error}") from None
    A, B, C, D = model.matrices

    def find(names: Sequence[str], own: Sequence[str], usual: list[int]) -> list[int]:
        return [own.index(name) for name in names] if names and set(names) <= set(own) else usual

    inputs = find(
        roles.u.channels, model.inputs, list(range(B.shape[1])) if B.shape[1] == roles.u.size else roles.u.places
    )
    outputs = find(roles.y.channels, model.outputs, list(range(len(C))))
    by_name = bool(roles.u.channels) and set(roles.u.channels) <= set(model.inputs)
    if len(outputs) != roles.y.size or not (by_name or B.shape[1] in (roles.u.size, roles.u.size + roles.d.size)):
        raise DiagramError(
            f"review: the plant has {count(B.shape[1], 'input')} and {count(len(C), 'output')}, but the controller's "
            f"model has {roles.u.size} and {roles.y.size}."
        )
    if subject.sees_state and len(plant.outline.A) != roles.x.size:
        raise DiagramError(
            f"review: with feedback='x', the plant must have the model's {count(roles.x.size, 'state')}."
        )
    return Plant(A, B[:, inputs], B[:, :0], C[outputs], D[np.ix_(outputs, inputs)], D[outputs, :0])


def _review(subject: Subject, plant: Plant | None, r: Any) -> Review:
    roles, dt, held = subject.roles, subject.dt, list(subject.held)

    def closed(plant: Plant) -> Loop:
        C = np.eye(roles.x.size, len(plant.A))
        return Loop(subject.law, plant._replace(C=C, D=0 * C @ plant.B) if subject.sees_state else plant)

    real, nowhere, inputs = plant or subject.model, (math.nan, math.nan), roles.u.signals.names
    loop, nominally_stable = closed(real), closed(subject.model).is_stable()
    stable = nominally_stable if plant is None else loop.is_stable()
    gain_range = loop.gain_range(np.ones(len(inputs), dtype=bool)) if stable else nowhere
    alone = {
        name: loop.gain_range(np.array(inputs) == name) for name in inputs if stable and 1 < len(inputs) <= MOST_INPUTS
    }
    shorter, longer, is_least = loop.dead_time_range() if stable else (*nowhere, True)
    x, u = loop.resting()
    errors = {roles.y.signals.names[i]: 1 - (real.C @ x + real.D @ u)[i, k] for i, k in subject.held.items()}
    offsets = {name: round(float(error), 6) + 0.0 if stable else math.nan for name, error in errors.items()}
    steady = Steady(subject.model, roles, dt)
    actual = steady if plant is None else Steady(plant, roles, dt)
    gains, (dead_time, settling_time) = steady.gains(held), steady.times()
    review = Review(
        nominally_stable,
        stable,
        gain_range,
        alone or (dict.fromkeys(inputs, gain_range) if len(inputs) == 1 else {}),
        (shorter * dt + 0.0, longer * dt),
        offsets,
        gains,
        steady.rank(held),
        condition(gains),
        {name: actual.reach("y", k, subject.bounds["u"]) for k, name in enumerate(roles.y.signals.names)},
        settling_time,
        subject.horizon * dt,
        (),
    )
    if plant is not None:  # its states are not the model's
        on_states = subject.mixed is not None and subject.mixed.slopes[:, : roles.x.size].any()
        bounds = {kind: part for kind, part in subject.bounds.items() if kind != "x"}
        subject = dataclasses.replace(subject, bounds=bounds, mixed=None if on_states else subject.mixed)
    findings = [
        *_on_stability(review, is_least),
        *_on_the_design(review, dead_time),
        *_on_bounds(review, subject, actual, r),
    ]
    return dataclasses.replace(review, findings=findings)


def _on_stability(review: Review, is_least: bool) -> Iterator[str]:
    calmer = "Raise du_weight, or make the filter slower."
    if not review.nominally_stable:
        yield "The loop is unstable even with a perfect model. Lengthen the horizons, or weigh every unstable output."
    elif not review.stable:
        yield f"The loop is unstable with this plant. Improve the model. {calmer}"
    if not review.stable:
        return
    for what, (low, high) in {
        "all gains": review.gain_range,
        **{f"the gains of {name}": ends for name, ends in review.input_gain_ranges.items()},
    }.items():
        if high < FRAGILE or low > 1 / FRAGILE:
            yield f"It turns unstable if {what} are {high if high < FRAGILE else low:.3g} times as large. {calmer}"
            break
    shorter, longer = review.dead_time_range
    if not longer or not (shorter or is_least):
        yield f"It turns unstable if the dead times are one sample {'shorter' if longer else 'longer'}. {calmer}"
    for name, offset in review.offsets.items():
        if abs(offset) > 1e-3:
            yield f"{name} misses a step in its setpoint by {abs(offset):.1%}."


def _on_the_design(review: Review, dead_time: float) -> Iterator[str]:
    if review.rank < len(review.gains):
        yield f"At rest, the inputs can hold only {review.rank} of the {len(review.gains)} outputs that have setpoints."
    elif review.gains.size and review.condition > ILL_CONDITIONED:
        yield (
            f"The outputs move almost together: the condition number is {review.condition:.3g}. Setting them apart "
            f"takes large inputs, and errors of some {2 / review.condition:.1%} in single gains can upset the loop."
        )
    if review.horizon_time <= dead_time:
        yield f"The horizon of {review.horizon_time:g} ends within a dead time of {dead_time:g}. Lengthen it."
    elif review.horizon_time < 0.5 * review.settling_time < math.inf:
        yield (
            f"The horizon of {review.horizon_time:g} is short beside the settling time of {review.settling_time:.4g}. "
            "Lengthen it, or choose terminal='riccati'."
        )


def _on_bounds(review: Review, subject: Subject, steady: Steady, r: Any) -> Iterator[str]:
    roles, bounds = subject.roles, subject.bounds
    if not steady.allows({"u": bounds["u"].hard}, None):
        yield "No input within its bounds lets the plant rest."
        return
    limits = {kind: (bounds[kind].lower, bounds[kind].upper) for kind in ("u", "y", "x") if kind in bounds}
    missed = False
    for kind in sorted(limits.keys() - {"u"}):
        for k, (name, lower, upper) in enumerate(zip(getattr(roles, kind).signals.names, *limits[kind])):
            if np.isfinite([lower, upper]).any():
                low, high = review.reach[name] if kind == "y" else steady.reach(kind, k, bounds["u"])
                if lower > high + 1e-9 * abs(high) or upper < low - 1e-9 * abs(low):
                    missed = True
                    yield f"The bounds on {name} cannot be met: it can rest from {low:.4g} to {high:.4g} only."
    if not (missed or steady.allows(limits, subject.mixed)):
        missed = True
        yield "Each bound on its own can be met at rest, but not all of them together."
    if r is not None and not missed:
        try:
            wanted = per_signal(
                "r", dict(r) if isinstance(r, Mapping) else r, roles.controlled.signals, roles.controlled.point
            )
        except ValueError as error:
            raise DiagramError(f"review: {error}.") from None
        lower, upper = (side.copy() for side in limits["y"])
        for i, k in subject.held.items():
            lower[i], upper[i] = max(lower[i], wanted[k]), min(upper[i], wanted[k])
        if not steady.allows(limits | {"y": (lower, upper)}, subject.mixed):
            yield "The setpoints cannot all be reached within the bounds."
    if subject.can_get_stuck:
        yield (
            "A load can push an output or a state past its hard bound, and the controller then gives up. "
            "Soften those bounds, or choose fallback='relax'."
        )
