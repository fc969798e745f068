import numpy as np
import pytest

from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.derivatives import jacobian
from loopwright.compiler.tracing.graph import Graph
from loopwright.compiler.tracing.linking import CallFailed, PythonCallee, native_function
from loopwright.solvers.flow import flow


def decay(span, points=1):
    return flow(capture(lambda v: -v[2:] * v[1:2], 3), span, points)


def test_it_gives_the_solution_at_equally_spaced_times():
    got = native_function(decay(2.0, 4))(np.array([3.0, 0.7]))
    assert got == pytest.approx(3 * np.exp(-0.7 * np.array([0.5, 1, 1.5, 2])), rel=1e-8)


def test_a_stiff_equation_is_solved_and_no_call_affects_the_next():
    solve = native_function(flow(capture(lambda v: -v[2:] * (v[1:2] - np.cos(v[0])), 3), 1.0))
    mild, stiff = solve(np.array([0.0, 1.0])), solve(np.array([0.0, 1e9]))
    assert mild == pytest.approx((np.cos(1) + np.sin(1) - np.exp(-1)) / 2, rel=1e-8)
    assert stiff == pytest.approx(np.cos(1), rel=1e-8)
    assert solve(np.array([0.0, 1e9])) == stiff
    assert solve(np.array([0.0, 1.0])) == mild


def test_a_solution_that_escapes_gives_nan_and_the_next_call_is_clean():
    solve = native_function(flow(capture(lambda v: v[1:] ** 2, 2), 1.0))
    assert np.isnan(solve(np.array([2.0]))).all()
    assert np.isnan(solve(np.array([np.nan]))).all()
    assert solve(np.array([0.5])) == pytest.approx(1.0, rel=1e-8)


def test_it_has_slopes():
    matrix = jacobian(decay(2.0), [0, 1])
    got = matrix.dense(native_function(matrix.trace)(np.array([3.0, 0.7])))
    assert got[0] == pytest.approx([np.exp(-1.4), -6 * np.exp(-1.4)], rel=1e-5)


def test_a_fault_in_python_code_is_not_taken_for_a_failed_integration():
    graph, callee = Graph(), PythonCallee(lambda linker: lambda v: {}["missing"], 2, 1)
    solve = native_function(flow(graph.trace(graph.call(callee, graph.inputs(0, 2)), 2), 1.0))
    with pytest.raises(CallFailed) as raised:
        solve(np.ones(1))
    assert isinstance(raised.value.__cause__, KeyError)
