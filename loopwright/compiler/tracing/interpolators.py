"""SciPy's interpolators and splines, as tables of polynomials that can be traced."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import interpolate

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.primitives import lookup, search
from loopwright.compiler.tracing.tracer import TracedArray, Untraceable, elementwise, plain, recorder_of, traced


def _cell(edges: Floats, x: Any) -> Any:
    """How many of the edges are at most x."""
    return search(edges, x) if len(edges) else 0.0


def _row(table: Floats, index: Any) -> Any:
    """`table[index]`"""
    columns = np.reshape(table, (len(table), -1)).T
    return traced(plain([lookup(column, index) for column in columns]).reshape(table.shape[1:]))


def _horner(coefficients: Any, x: Any) -> Any:
    return functools.reduce(lambda total, coefficient: total * x + coefficient, coefficients)


def _piecewise(knots: Floats, coefficients: Floats, x: Any) -> Any:
    """coefficients: by falling power of the distance from a piece's first knot, then by piece."""
    cell = _cell(knots[1:-1], x)
    return _horner([_row(table, cell) for table in coefficients], x - lookup(knots, cell))


def _taylor(spline: Callable[[Floats, int], Any], knots: Floats, degree: int, nu: int = 0) -> Floats:
    """The coefficients of the pieces of a spline's derivative `nu`."""
    if nu > degree:
        raise Untraceable("it takes a derivative that a spline does not have")
    return np.array([spline(knots[:-1], k + nu) / math.factorial(k) for k in reversed(range(degree - nu + 1))])


def _is_outside(knots: Floats, x: Any) -> Any:
    return np.logical_or(np.less(x, knots[0]), np.greater(x, knots[-1]))


def _forbid(condition: Any) -> None:
    if recorder := recorder_of(condition):
        recorder.fail(condition)
    elif condition:
        raise ValueError("a value is outside the range of an interpolator")


def _each(rule: Callable[[Any], Any], x: Any, axis: int = 0) -> Any:
    """As in SciPy, the shape of x takes the place of `axis` in that of the values."""
    x = plain(x)
    values = np.stack([plain(rule(item)) for item in x.flat])
    values = values.reshape(x.shape + values.shape[1:])
    return traced(np.moveaxis(values, list(range(x.ndim)), list(range(axis, axis + x.ndim))))


def _polynomials(spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    """A `PPoly`, such as a `CubicSpline`, or a `BSpline`."""
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    is_power = isinstance(spline, interpolate.PPoly)
    knots = np.asarray(spline.x) if is_power else np.unique(spline.t[spline.k : len(spline.t) - spline.k])
    if knots[0] >= knots[-1]:
        raise Untraceable("its spline has falling knots")
    degree = len(spline.c) - 1 if is_power else spline.k
    coefficients = _taylor(lambda at, k: np.moveaxis(spline(at, k), spline.axis, 0), knots, degree, nu)

    def at(x: Any) -> Any:
        if extrapolate == "periodic":
            x = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
        value = _piecewise(knots, coefficients, x)
        return value if extrapolate else np.where(_is_outside(knots, x), np.nan, value)

    return _each(at, x, spline.axis)


def _univariate(spline: Any, x: Any, nu: int = 0) -> Any:
    if nu and spline.ext == 3:
        raise Untraceable("it takes the derivative of a spline that is constant beyond its ends")
    knots = np.unique(spline.get_knots())
    coefficients = _taylor(spline, knots, len(spline.get_coeffs()) - len(spline.get_knots()) + 1, nu)

    def at(x: Any) -> Any:  # beyond the ends, `ext` says to extrapolate, give zero, raise, or stay
        value = _piecewise(knots, coefficients, np.clip(x, knots[0], knots[-1]) if spline.ext == 3 else x)
        _forbid(spline.ext == 2 and _is_outside(knots, x))
        return np.where(_is_outside(knots, x), 0.0, value) if spline.ext == 1 else value

    return _each(at, x)


def _interp1d(table: Any, x: Any) -> Any:
    knots, y, kind = table.x.astype(float), np.moveaxis(table.y, table.axis, 0), table._kind
    middles = knots[1:] / 2 + knots[:-1] / 2
    steps = {"previous": knots[1:], "next": knots[:-1], "nearest": middles, "nearest-up": middles}
    if kind == "spline" and table._spline.k == 0:
        steps[kind] = knots[1:]
    elif kind == "spline":
        spline, pieces = table._spline, np.unique(table._spline.t)
        coefficients = _taylor(spline, pieces, spline.k).reshape(spline.k + 1, -1, *y.shape[1:])
    elif kind == "linear":
        pieces, widths = knots, np.diff(knots)
        coefficients = np.array([(np.diff(y, axis=0).T / np.where(widths, widths, np.inf)).T, y[:-1]])
    fills = table.fill_value if isinstance(table.fill_value, tuple) else (table.fill_value,) * 2
    if isinstance(table.fill_value, str):
        fills = {"previous": (np.nan, None), "next": (None, np.nan)}.get(kind, (None, None))

    def at(x: Any) -> Any:
        if kind in steps:
            value = _row(y, _cell(np.nextafter(steps[kind], np.inf) if kind in ("next", "nearest") else steps[kind], x))
        else:
            value = _piecewise(pieces, coefficients, x)
        if table.bounds_error:
            _forbid(_is_outside(knots, x))
            return value
        for fill, is_beyond in zip(fills, (np.less(x, knots[0]), np.greater(x, knots[-1]))):
            value = value if fill is None else np.where(is_beyond, np.squeeze(fill), value)
        return value

    return _each(at, x, table.axis)


def _grid(table: Any, xi: Any) -> Any:
    if table.method not in ("linear", "nearest") or min(map(len, table.grid)) < 2:
        raise Untraceable(f"it interpolates on a grid with the method {table.method!r}")
    axes, values = table.grid, np.asarray(table.values, dtype=float)
    n = len(axes)
    if isinstance(xi, tuple):
        points = np.stack(np.broadcast_arrays(*map(plain, xi)), axis=-1)
    else:
        points = plain(xi).reshape(-1, n) if plain(xi).ndim == 1 else plain(xi)
    flat = values.reshape(-1, *values.shape[n:])

    def at(point: Any) -> Any:
        first, corners = 0.0, []
        for k, (knots, x) in enumerate(zip(axes, point, strict=True)):
            cell, stride = _cell(knots[1:-1], x), math.prod(values.shape[k + 1 : n])
            share = (x - lookup(knots, cell)) / lookup(np.diff(knots), cell)
            first = first + stride * (cell + (share > 0.5) if table.method == "nearest" else cell)
            corners.append([(0, 1.0)] if table.method == "nearest" else [(0, 1 - share), (stride, share)])
        value = sum(
            _row(flat, first + sum(offset for offset, _ in corner)) * math.prod(weight for _, weight in corner)
            for corner in itertools.product(*corners)
        )
        is_outside = functools.reduce(np.logical_or, map(_is_outside, axes, point))
        _forbid(table.bounds_error and is_outside)
        return (
            value if table.bounds_error or table.fill_value is None else np.where(is_outside, table.fill_value, value)
        )

    results = np.stack([plain(at(point)) for point in points.reshape(-1, points.shape[-1])])
    return traced(results.reshape(points.shape[:-1] + values.shape[n:]))


def _bivariate(spline: Any, x: Any, y: Any, *, grid: bool = True) -> Any:
    (tx, ty, c), (kx, ky) = spline.tck[:3], spline.degrees
    xs, ys = np.unique(tx), np.unique(ty)
    along_x = _taylor(interpolate.BSpline(tx, c.reshape(len(tx) - kx - 1, -1), kx), xs, kx)
    both = _taylor(interpolate.BSpline(ty, np.moveaxis(along_x, 2, 0), ky), ys, ky)
    patches = both.transpose(3, 1, 2, 0).reshape(-1, kx + 1, ky + 1)

    def at(x: Any, y: Any) -> Any:
        x, y = np.clip(x, xs[0], xs[-1]), np.clip(y, ys[0], ys[-1])
        i, j = _cell(xs[1:-1], x), _cell(ys[1:-1], y)
        return _horner(_horner(_row(patches, i * (len(ys) - 1) + j), x - lookup(xs, i)), y - lookup(ys, j))

    return elementwise(at, plain(x).reshape(-1, 1), plain(y).reshape(1, -1)) if grid else elementwise(at, x, y)


_RULES: dict[Any, Callable[..., Any]] = {
    interpolate.interp1d.__call__: _interp1d,
    interpolate.PPoly.__call__: _polynomials,
    interpolate.BSpline.__call__: _polynomials,
    interpolate.UnivariateSpline.__call__: _univariate,
    interpolate.RegularGridInterpolator.__call__: _grid,
    interpolate.RectBivariateSpline.__call__: _bivariate,
}


class _Interpolator:
    def __init__(self, original: Any) -> None:
        vars(self)["_original"] = original

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if recorder_of(*args):
            return _RULES[type(self._original).__call__](self._original, *args, **kwargs)
        numbers = [np.array(arg.tolist()) if isinstance(arg, TracedArray) else arg for arg in args]
        return self._original(*numbers, **kwargs)

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        return functools.partial(self, grid=False) if name == "ev" else value

    def __setattr__(self, name: str, value: Any) -> None:
        raise Untraceable("it changes an interpolator")


def for_tracing(value: Any) -> Any:
    """What traced code gets in place of an object from `scipy.interpolate`."""
    is_known = type(value).__call__ in _RULES and not isinstance(value, interpolate.BPoly)
    return _Interpolator(value) if is_known else value
