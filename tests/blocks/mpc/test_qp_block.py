import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive, evaluate

NEAREST = b.QuadraticProgram(2 * np.eye(2), -2, [1, 1], 1, lb=0)


def test_wires_replace_parameters():
    assert_allclose(evaluate(NEAREST)["x"], [0.5, 0.5])
    out = drive(NEAREST, f=[[-2, -2], [-6, 0]], b=[4, 2])
    assert_allclose(out["x"], [[1, 1], [2, 0]])
    assert_allclose(out["objective"], [-2, -8])
    assert_allclose(evaluate(NEAREST, H=[8, 0, 0, 2], A=[0, 4])["x"], [0.25, 0.25])
    assert check(NEAREST, f=[1, -1]).keys() == {"output"}


def test_without_a_solution_it_warns_and_gives_the_fallback():
    with pytest.warns(lw.LoopwrightWarning) as caught:
        out = drive(NEAREST.replace(fallback=[-1, 3]), b=[-1, np.nan, 1])
    assert ["'infeasible'" in str(w.message) for w in caught] == [True, False]
    assert_allclose(out["status"], [2, 4, 0])
    assert_allclose(out["x"], [[0, 3], [0, 3], [0.5, 0.5]])


@pytest.mark.parametrize(
    ("options", "message"),
    [({"H": [1, 2]}, r"H must have the shape \(1, 1\)"), ({"b": 1}, "without A"), ({"lb": [1, 2, 3]}, "lb must have")],
)
def test_misfits_are_refused(options, message):
    with pytest.raises(lw.DiagramError, match=message):
        b.QuadraticProgram(**{"H": np.eye(2)} | options)


def test_a_large_problem_may_choose_its_solver():
    f = np.linspace(-2, 2, 500)
    block = b.QuadraticProgram(np.eye(500), lb=-1, ub=1, solver="auto")
    assert_allclose(evaluate(block, f=f)["x"], np.clip(-f, -1, 1), atol=1e-9)
