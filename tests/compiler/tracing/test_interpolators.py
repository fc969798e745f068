"""SciPy's interpolators give the same numbers traced as called."""

import types

import numpy as np
import pytest
import scipy.interpolate as si
import scipy.sparse
from numpy.testing import assert_allclose

from loopwright import blocks as b
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.effects import Surroundings
from loopwright.compiler.tracing.rebinding import rebound

X, X2 = np.array([0, 0.5, 1.5, 2, 3.5, 4, 6]), np.array([-1, 0, 1, 2.5, 3, 7])
Y, ROWS, MAP = np.cos(X * np.pi / 3), np.array([np.sin(X), X**2]), np.sin(X[:, None] + X2**2)
POINTS = np.array([*X, *(X[1:] + X[:-1]) / 2, *np.random.default_rng(0).uniform(-1, 7, 30)])
KINDS = ("linear", "nearest", "nearest-up", "previous", "next", "zero", "slinear", "quadratic", "cubic")
CURVES = [
    *(si.interp1d(X, Y, kind) for kind in KINDS),
    *(si.interp1d(X, ROWS, kind, fill_value="extrapolate") for kind in KINDS),
    si.interp1d(X[::-1], Y, bounds_error=False, fill_value=(-5, 5)),
    si.interp1d(X, ROWS.T, axis=0, bounds_error=False),
    si.interp1d([0, 6], [1, 2]),
    si.CubicSpline(X, Y),
    si.CubicSpline(X, Y, bc_type="periodic"),
    si.CubicSpline(X, ROWS, axis=1, extrapolate=False),
    si.CubicSpline(X, Y).antiderivative(),
    si.PchipInterpolator(X, Y),
    si.Akima1DInterpolator(X, Y),
    si.make_interp_spline(X, ROWS.T, k=5),
    si.make_interp_spline(X, ROWS, k=2, axis=1),
    *(si.UnivariateSpline(X, Y, s=1e-3, ext=ext) for ext in range(4)),
    si.InterpolatedUnivariateSpline(X, Y, k=1),
]


def assert_agrees(function):
    copy, points = rebound(function), np.array([POINTS, np.roll(POINTS, 3)])
    for point, got in zip(points.T, capture(lambda u: np.ravel(copy(u)), 2).interpret(points).T):
        try:
            expected = np.ravel(function(point))
        except ValueError:
            expected = np.nan
        assert_allclose(got, expected, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("curve", CURVES)
def test_curves(curve):
    assert_agrees(lambda u: curve(u[0]))
    assert_agrees(lambda u: curve(u))


@pytest.mark.parametrize("curve", [si.CubicSpline(X, Y), si.make_interp_spline(X, Y), si.UnivariateSpline(X, Y, s=0)])
def test_slopes_of_splines(curve):
    assert_agrees(lambda u: [curve(u[0], 1), curve(u[1], nu=2), curve.derivative()(u[0])])


@pytest.mark.parametrize("method", ["linear", "nearest"])
@pytest.mark.parametrize("options", [{}, {"bounds_error": False}, {"bounds_error": False, "fill_value": None}])
def test_grids(method, options):
    table = si.RegularGridInterpolator((X, X2[::-1]), MAP, method, **options)
    assert_agrees(lambda u: [table((u[0], u[1])), table([u[0], 1.0])[0], *table(np.array([u, u[::-1]]))])


def test_surfaces():
    table = si.RectBivariateSpline(X, X2, MAP, ky=2)
    assert_agrees(lambda u: [table(u[0], u[1])[0, 0], table.ev(u[1], u[0]), table(u[0], 2.0, grid=False)])


def test_an_interpolator_is_found_wherever_it_is_kept():
    plant = types.SimpleNamespace(curves={"pump": [CURVES[0]]})
    assert_agrees(lambda u, own=CURVES[8]: [plant.curves["pump"][0](u[0]), own(u[1]), si.CubicSpline(X, Y)(u[0])])


def test_a_sparse_matrix_is_found_wherever_it_is_kept(wired):
    first, second, third = (-k * scipy.sparse.eye(3, format="csr") for k in (1.0, 2.0, 3.0))
    plant, params = types.SimpleNamespace(a=first), {"a": [second]}
    d = wired({"x": b.ODE(lambda t, x, a=third: plant.a @ x + params["a"][0].dot(x) + x @ a, np.ones(3))})
    for rate in (6, 8):
        result = d.simulate(0.5)
        assert_allclose(result["x"][-1], np.exp(-rate / 2), rtol=1e-5)
        assert not result.python_blocks
        second.data *= 2


def test_the_slope_of_a_spline_that_is_held_beyond_its_ends(wired):
    spline = si.UnivariateSpline(X, Y, s=0, ext=3)

    def slope(t):
        return spline(X[-1] - 0.1 + np.exp(-((t - 51.7) ** 2)), 1)

    result = wired({"f": b.Function(slope, sample_time=0.1)}).simulate(100)
    assert_allclose(result["f"], slope(result.t))


def test_a_change_to_a_spline_takes_effect(wired):
    spline = si.CubicSpline(X, X**2)
    d = wired({"x": b.ODE(lambda t, x: spline(t), 0.0)})
    assert_allclose(d.simulate(3.0)["x"][-1], 9)
    spline.c[...] *= 2
    result = d.simulate(3.0)
    assert_allclose(result["x"][-1], 18)
    assert not result.python_blocks


def _tables():
    for layout in ("csr", "csc", "coo", "dia", "lil", "dok"):
        yield scipy.sparse.eye(3).asformat(layout), lambda table: table.setdiag([1, 2, 1])
    yield si.interp1d(X, Y), lambda table: table.y.fill(0)
    yield si.interp1d(X, Y), lambda table: setattr(table, "bounds_error", False)
    yield si.make_interp_spline(X, Y), lambda table: table.c.fill(0)
    yield si.RegularGridInterpolator((X, X2), MAP.copy()), lambda table: table.values.fill(0)
    yield np.zeros((500, 500), order="F"), lambda table: table.put(1234, 1)
    yield np.zeros((1100, 1000)), lambda table: table.put(1234, 1)


@pytest.mark.parametrize(("table", "change"), list(_tables()))
def test_a_table_is_known_to_be_unchanged_until_it_changes(table, change):
    surroundings = Surroundings(lambda: table)
    assert surroundings.is_unchanged()
    change(table)
    assert not surroundings.is_unchanged()
