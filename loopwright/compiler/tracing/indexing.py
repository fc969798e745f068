"""A signal as an index into a list or an array, as a key of a dict, or in a mask."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from loopwright.compiler.tracing.numpy_rules import either, is_number
from loopwright.compiler.tracing.primitives import lookup
from loopwright.compiler.tracing.tracer import (
    EITHER,
    NUMPY,
    SCALAR_RULES,
    TracedArray,
    Tracer,
    Untraceable,
    elementwise,
    is_boolean,
    is_mask,
    kind_of,
    of_kind,
    plain,
    recorder_of,
    traced,
)


class Masked(NDArrayOperatorsMixin):
    """`values[mask]`, whose length depends on signals. It serves for elementwise work, a sum, and `y[mask] = ...`."""

    def __init__(self, values: Any, mask: TracedArray) -> None:
        self.values, self.mask = values, mask

    def under(self, mask: TracedArray) -> Any:
        """The whole array, if that is the same mask."""
        ours, theirs = ([getattr(entry, "node", (entry,)) for entry in m.flat] for m in (self.mask, mask))
        return self.values if ours == theirs and mask.shape == self.mask.shape else self._refuse()

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise Untraceable("it uses an array whose length depends on a signal")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in SCALAR_RULES or any(part is not self for part in out):
            self._refuse()
        return Masked(ufunc(*(_spread(value, self.mask) for value in inputs)), self.mask)

    def sum(self, axis: None = None, out: None = None) -> Any:
        return np.sum(np.where(self.mask, self.values, 0.0))

    __array__ = __len__ = __iter__ = __bool__ = __getitem__ = _refuse


def _spread(value: Any, mask: TracedArray) -> Any:
    if isinstance(value, Masked):
        return value.under(mask)
    if np.ndim(value):
        raise Untraceable("it combines an array with one whose length depends on a signal")
    return value


def has_signal(key: Any) -> bool:
    """Whether it is a signal, an array with one, or a tuple with either that holds no mask."""
    if type(key) is tuple:
        return any(map(has_signal, key)) and not any(map(is_mask, key))
    return type(key) is Tracer or (isinstance(key, TracedArray) and recorder_of(key) is not None)


def _place(index: Any, length: int) -> Any:
    """Counted from the start. Python raises for one that is outside, and so does the trace."""
    if type(index) is not Tracer:
        return range(length)[int(index)]
    if not length:
        raise IndexError("there is nothing to index")
    index.recorder.fail(np.logical_not(np.logical_and(np.less_equal(-length, index), np.less(index, length))))
    return np.where(np.less(index, 0), np.add(index, length), index)


def _chosen(items: Sequence[Any], place: Any) -> Any:
    if type(place) is not Tracer:
        return items[place]
    if all(map(is_number, items)):
        if recorder_of(items) or any(map(is_boolean, items)):
            result = items[-1]
            for k in reversed(range(len(items) - 1)):
                result = either(np.equal(place, k), items[k], result)
            return result
        kinds = set(map(kind_of, items))
        return of_kind(
            lookup(np.array(items, dtype=float), place), EITHER if NUMPY in kinds and len(kinds) > 1 else max(kinds)
        )
    if all(type(item) is tuple and len(item) == len(items[0]) for item in items):
        return tuple(_chosen(column, place) for column in zip(*items))
    return next((item for k, item in enumerate(items[:-1]) if np.equal(place, k)), items[-1])


def _flat_places(shape: tuple[int, ...], key: Any) -> Any:
    """For each entry of `array[key]`, its place in the flattened array."""
    parts = key if type(key) is tuple else (key,)
    if any(part is None or part is ... or is_boolean(part) for part in parts):
        raise Untraceable("it indexes an array with a signal and with `...`, `None` or a truth value")
    arrays = [part for part in parts if not isinstance(part, slice) and np.ndim(part)]
    if arrays and (len(arrays) < len(parts) or len(parts) < len(shape)):
        raise Untraceable("it indexes part of an array with an array of signals")
    fixed = tuple(part if isinstance(part, slice) else 0 for part in parts)
    places = np.arange(np.prod(shape), dtype=float).reshape(shape)[fixed]
    for axis, part in enumerate(parts):
        if not isinstance(part, slice):
            place = elementwise(lambda index, length=shape[axis]: _place(index, length), part)
            stride = int(np.prod(shape[axis + 1 :]))
            place = place if stride == 1 else place * stride
            places = place if np.ndim(places) == 0 and not recorder_of(places) and places == 0 else place + places
    return places


def read(container: Any, key: Any) -> Any:
    """`container[key]`. A row of an array comes as a copy, which cannot be written to."""
    if is_mask(key):
        return Masked(container.copy(), key.copy()) if np.shape(container) == key.shape else container[key]
    if isinstance(container, np.ndarray):
        places = _flat_places(container.shape, key)
        if recorder_of(container) or container.dtype == bool:
            result = elementwise(lambda place: _chosen(container.ravel().tolist(), place), places)
        else:
            result = lookup(np.asarray(container, dtype=float).ravel(), places)
        if isinstance(result, np.ndarray) and not isinstance(key, np.ndarray):
            result.flags.writeable = False
        return of_kind(result, NUMPY)
    if type(key) is Tracer and isinstance(container, list | tuple | range):
        return _chosen(container, _place(key, len(container)))
    if type(key) is Tracer and type(container) is dict and container and all(map(is_number, container)):
        place: Any = len(container)
        for k, candidate in enumerate(container):
            place = np.where(np.equal(key, candidate), k, place)
        return _chosen(list(container.values()), _place(place, len(container)))
    return container[key]


def write(container: Any, key: Any, value: Any) -> None:
    """`container[key] = value`"""
    if is_mask(key) and isinstance(value, Masked) and isinstance(container, TracedArray):
        container[...] = np.where(key, value.under(key), container)
    elif isinstance(container, np.ndarray) and container.dtype == object and not is_mask(key):
        flat = container.view(np.ndarray).flat
        for place, item in np.broadcast(plain(_flat_places(container.shape, key)), plain(value)):
            flat[:] = plain(np.where(np.equal(place, np.arange(container.size)), item, traced(flat.copy())))
    elif type(key) is Tracer and type(container) is list and all(map(is_number, [value, *container])):
        place = _place(key, len(container))
        container[:] = [either(np.equal(place, k), value, old) for k, old in enumerate(container)]
    else:
        operator.setitem(container, key, value)
