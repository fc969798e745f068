"""Reading and writing the entries of an array. Indices count from 1, and down the columns first."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from loopwright.formats.matlab import terms
from loopwright.formats.matlab.values import MatlabError, describe, is_symbolic, numbers, reserve, tidy

ALL = slice(None)  # the lone colon


class OutOfRange(MatlabError):
    def __init__(self, array: np.ndarray, index: int) -> None:
        super().__init__(f"the index {index} is past the end of {describe(array)}")
        self.array, self.index = array, index


def extents(shape: tuple[int, ...], indices: int) -> tuple[int, ...]:
    """The shape as so many indices see it: the last one runs over all the dimensions that are left."""
    shape += (1,) * (indices - len(shape))
    return (*shape[: indices - 1], math.prod(shape[indices - 1 :]))


def _positions(index: Any, size: int) -> np.ndarray:
    if index is ALL:
        return np.arange(size)
    flat = numbers(index).ravel(order="F")
    if index.dtype == bool:
        return np.flatnonzero(flat)
    if np.iscomplexobj(flat) or not np.all((flat >= 1) & (flat < 2**31) & (flat == np.floor(flat))):
        raise MatlabError("an index must be a whole number, from 1")
    return flat.astype(int) - 1


def read(value: np.ndarray, indices: Sequence[Any]) -> np.ndarray:
    if not indices:
        return value
    if len(indices) == 1 and is_symbolic(indices[0]) and indices[0].size == 1:
        return tidy(terms.pick(value.ravel(order="F"), indices[0].item()))
    sizes = extents(value.shape, len(indices))
    positions = [_positions(index, size) for index, size in zip(indices, sizes)]
    for wanted, size in zip(positions, sizes):
        if wanted.size and wanted.max() >= size:
            raise OutOfRange(value, int(wanted.max()) + 1)
    reserve(*map(len, positions))
    reserve(value.size // 100)
    picked = value.reshape(sizes, order="F")[np.ix_(*positions)]
    if len(indices) > 1:
        return tidy(picked)
    index = indices[0]
    if index is ALL or (index.dtype == bool and len(value) > 1):
        return tidy(picked[:, None])
    if index.dtype == bool or (value.size > 1 and value.size in value.shape and index.size in index.shape):
        return tidy(picked[None] if len(value) == 1 else picked[:, None])  # part of a vector lies as the vector does
    return tidy(picked.reshape(index.shape, order="F"))


def written(value: np.ndarray, indices: Sequence[Any], new: Any) -> np.ndarray:
    """A copy with some entries replaced. It grows to hold them."""
    if not isinstance(new, np.ndarray) or not indices:
        raise MatlabError(f"cannot assign {describe(new)} to entries of an array")
    sizes = extents(value.shape, len(indices))
    free = new.shape if sum(index is ALL for index in indices) > 1 else (new.size,) * len(sizes)
    positions = [_positions(index, size or other) for index, size, other in zip(indices, sizes, (*free, *sizes))]
    grown = tuple(max(size, int(wanted.max(initial=-1)) + 1) for wanted, size in zip(positions, sizes))
    if new.size not in (1, math.prod(reserve(*map(len, positions)))):
        raise MatlabError(f"cannot assign {describe(new)} to {math.prod(map(len, positions))} entries")
    if grown != sizes and len(indices) == 1 and min(value.shape) > 1:
        raise MatlabError("a matrix cannot grow by a single index")
    result = np.zeros(reserve(*grown), np.result_type(value, new))
    result[tuple(map(slice, sizes))] = value.reshape(sizes, order="F")
    result[np.ix_(*positions)] = new.item() if new.size == 1 else new.reshape([*map(len, positions)], order="F")
    if grown == sizes:
        return tidy(result.reshape(value.shape, order="F"))
    return tidy(result[:, None] if len(indices) == 1 and len(value) > 1 else result)
