"""Weights and bounds, given as one number, as a list in order, or by signal name.

In a dict such as {"T1": 10, "*": 1}, "*" stands for the signals that are not named.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import BeforeValidator, PlainSerializer, PlainValidator, WithJsonSchema

from loopwright.blocks.dynamics import Variables
from loopwright.blocks.parameters import Several, to_json
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError, count, suggest

OTHERS = "*"
MOST_ENTRIES = 200_000_000  # of a controller's matrices, which take 8 bytes each

# One name may stand without its tuple.
Names = Annotated[Several[str] | str, BeforeValidator(lambda value: (value,) if isinstance(value, str) else value)]


def _numbers(value: Any, dimensions: int) -> Floats:
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
        if array.ndim > dimensions or not array.size:
            raise TypeError
    except (TypeError, ValueError, OverflowError):
        matrix = "a matrix, " if dimensions == 2 else ""
        raise ValueError(f"must be a number, a list of numbers, {matrix}or a dict of numbers by signal name") from None
    if np.isnan(array).any():
        raise ValueError("must not hold NaN or None; for no limit, use inf or -inf")
    array.flags.writeable = False
    return array


def _by_name(dimensions: int) -> tuple[PlainValidator, PlainSerializer, WithJsonSchema]:
    def validate(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {str(name): _numbers(entry, 1).tolist() for name, entry in value.items()}
        return _numbers(value, dimensions)

    def dump(value: Any) -> Any:
        return {name: to_json(entry) for name, entry in value.items()} if isinstance(value, dict) else to_json(value)

    number = {"anyOf": [{"type": "number"}, {"enum": ["inf", "-inf"]}]}
    row = {"anyOf": [number, {"type": "array", "items": number}]}
    forms = [number, {"type": "array", "items": row if dimensions == 2 else number}]
    schema = {"anyOf": [*forms, {"type": "object", "additionalProperties": row}]}
    return PlainValidator(validate), PlainSerializer(dump, when_used="json"), WithJsonSchema(schema)


_VECTOR, _MATRIX = _by_name(1), _by_name(2)
PerSignal = Annotated[Any, _VECTOR[0], _VECTOR[1], _VECTOR[2]]  # a number for each signal; it may be infinite
Weight = Annotated[Any, _MATRIX[0], _MATRIX[1], _MATRIX[2]]  # the diagonal, as a PerSignal, or a whole matrix


def per_signal(parameter: str, value: Any, signals: Variables, default: Any) -> Floats:
    """A `PerSignal` as a vector. `default` serves for None, and for the signals that a dict leaves out."""
    if not isinstance(value, dict):
        value = default if value is None else value
        if np.shape(value) not in ((), (len(signals),)):
            names = ", ".join(signals.names[:12]) + ", ..." * (len(signals) > 12)
            raise ValueError(f"{parameter} has {count(np.size(value))} for {count(len(signals), 'signal')} ({names})")
        return np.zeros(len(signals)) + value
    vector = per_signal(parameter, value.get(OTHERS), signals, default)
    # A whole port comes first, so that one of its channels can differ.
    for name in sorted(value.keys() - {OTHERS}, key=lambda name: (name in signals.names, name)):
        try:
            places = signals.find(name)
        except DiagramError:
            raise ValueError(f"{parameter} cannot apply to {name!r}. {suggest(name, signals.names)}") from None
        if np.size(value[name]) not in (1, len(places)):
            raise ValueError(f"{parameter} must give {name!r} {count(len(places))}, not {value[name]}")
        vector[places] = value[name]
    return vector


def weight_matrix(parameter: str, value: Any, signals: Variables, default: Any) -> Floats:
    """A `Weight` as a symmetric, positive semidefinite matrix."""
    if np.ndim(value) == 2 and value.shape != (len(signals), len(signals)):
        raise ValueError(f"{parameter} is {len(value)} by {value.shape[1]}, for {count(len(signals), 'signal')}")
    matrix = value if np.ndim(value) == 2 else np.diag(per_signal(parameter, value, signals, default))
    if not np.isfinite(matrix).all():
        raise ValueError(f"{parameter} must be finite")
    matrix = (matrix + matrix.T) / 2
    if (np.diag(matrix) < 0).any() or np.linalg.eigvalsh(_unit_diagonal(matrix)[0]).min(initial=0) < -1e-8:
        raise ValueError(f"{parameter} must not be negative; a matrix must be positive semidefinite")
    return matrix


def _unit_diagonal(matrix: Floats) -> tuple[Floats, Floats]:
    size = np.sqrt(np.diag(matrix).clip(0))
    size[size == 0] = 1
    return matrix / np.outer(size, size), size


def root(weight: Floats) -> Floats:
    """A matrix W with W'W = weight, so that v' weight v = |W v|^2. It has no needless rows."""
    scaled, size = _unit_diagonal(weight)
    values, vectors = np.linalg.eigh(scaled)
    kept = values > 1e-15 * values.max(initial=0)
    return (vectors[:, kept] * np.sqrt(values[kept])).T * size


def moves_of(horizon: int, control_horizon: int | None, blocking: int | Several[int]) -> Any:
    """For each sample, the number of the move that it holds."""
    if horizon > MOST_ENTRIES // 100:
        raise ValueError("the horizon is too long")
    if isinstance(blocking, int):
        lengths = [blocking] * min(control_horizon or -(-horizon // blocking), horizon + 1)
    else:
        lengths = list(blocking)
        if not lengths or control_horizon not in (None, len(lengths)):
            raise ValueError("blocking must have a length for each move; with a list, leave control_horizon out")
    if sum(lengths[:-1]) >= horizon:
        raise ValueError(f"the moves of control_horizon and blocking do not fit in a horizon of {horizon}")
    return np.searchsorted(np.cumsum(lengths[:-1]), np.arange(horizon), side="right")


class Bounds(NamedTuple):
    """lower <= v <= upper for each signal. soft: the weight of a violation; inf for a hard bound."""

    lower: Floats
    upper: Floats
    soft: Floats

    @staticmethod
    def of(
        kind: str, signals: Variables, lower: Any = None, upper: Any = None, soft: Any = None, suffix: str = "soft"
    ) -> Bounds:
        """From the parameters `<kind>_min`, `<kind>_max` and `<kind>_<suffix>`. The default du_min is -du_max."""
        softener = f"{kind}_{suffix}"
        upper = per_signal(f"{kind}_max", upper, signals, np.inf)
        lower = per_signal(f"{kind}_min", lower, signals, -upper if kind == "du" else -np.inf)
        soft = per_signal(softener, soft, signals, np.inf)
        for name, low, high, weight in zip(signals.names, lower, upper, soft):
            if low > high or low == np.inf or high == -np.inf:
                raise ValueError(f"no value of {name} lies between {kind}_min = {low:g} and {kind}_max = {high:g}")
            if kind == "du" and not low <= 0 <= high:
                raise ValueError(f"the bounds on moves of {name}, {low:g} and {high:g}, must let it stay where it is")
            if weight <= 0:
                raise ValueError(f"{softener} must be positive, or inf for a hard bound, but is {weight:g} for {name}")
        return Bounds(lower, upper, soft)

    @property
    def hard(self) -> tuple[Floats, Floats]:
        """The lower and upper bounds, without the soft ones."""
        soft = np.isfinite(self.soft)
        return np.where(soft, -np.inf, self.lower), np.where(soft, np.inf, self.upper)
