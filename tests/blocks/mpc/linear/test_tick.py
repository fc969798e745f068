"""The tick as native code: what stays out of Python, and what the compiled diagram must still be able to do."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopwright as lw
from loopwright import blocks as b
from loopwright.blocks.mpc.linear import ticker
from loopwright.library.two_reactor import closed_loop
from loopwright.solvers.qp import parametric
from loopwright.solvers.qp.least_distance import LeastDistance
from loopwright.testing import drive, evaluate

PLANT = b.TransferMatrix([[2, 1], [-1, 1.5]], [[[8, 1], [5, 1]], [[4, 1], [6, 1]]], [[1, 2], [0, 1]])
LAG = b.LinearModel(0.5, 1, dt=1)
PORTS = ("u", "status", "cost", "u_plan", "y_plan", "estimate")
CASES = {
    "state": ({"u_max": 0.3}, "x", {}),
    "observer": ({"integral": True, "du_max": 0.1}, "y", {}),
    "preview": ({"u_min": -0.1}, "xy", {"r": b.Preview(b.Step(9, [0, 0], [1, -1]), 4, sample_time=1)}),
    "wired bounds": ({}, "y", {"u_max": b.Step(9, [0.1, 0.1], [np.inf, 0.3]), "du_max": [0.05, 0.1]}),
    "soft": ({"y_max": 0.5, "y_soft": 100}, "y", {}),
    "manual": ({"du_max": 0.1}, "y", {"manual": b.Steps([5, 9], [1, 0], 0), "manual_value": [0.2, -0.2]}),
    **{
        fallback: ({"du_max": 0.1, "fallback": fallback}, "y", {"y_max": b.Steps([8, 12], [[0, 9], [9, 9]], [9, 9])})
        for fallback in ("hold", "plan", "nominal", "relax")
    },
    "priorities": ({"u_max": 0.2, "y_min": [1, 2], "y_priority": [2, 1]}, "y", {}),
}
pytestmark = pytest.mark.filterwarnings("ignore::loopwright.LoopwrightWarning")


@pytest.fixture
def by_daqp(monkeypatch):
    """Runs a diagram with DAQP in place of the native method."""

    def set_up(problem, *others):
        parametric.set_up(problem, *others)
        problem.has_own_solver = 0

    def simulate(diagram, *times):
        with monkeypatch.context() as patch:
            patch.setattr(ticker, "set_up", set_up)
            return diagram.simulate(*times)

    return simulate


@pytest.mark.parametrize("case", CASES)
def test_it_needs_no_python_and_gives_daqps_answers(loop, by_daqp, monkeypatch, case):
    options, feedback, sources = CASES[case]
    model = lw.c2d(PLANT, 1)
    plant = b.LTI(b.LinearModel(model.A, model.B, dt=1)) if "x" in feedback else PLANT
    d = loop(b.LinearMPC(model, 8, **options), plant, feedback[0], **({"r": [1, 0.5]} | sources))
    if feedback == "xy":
        d.connect("plant", d.add("sensors", b.Gain(model.C)), "mpc.y")
    expected = by_daqp(d, 20)
    monkeypatch.delattr(LeastDistance, "solve")
    result, in_python = d.simulate(20), d.simulate(20, backend="python")
    assert not result.python_blocks
    assert result["mpc.status"].any() == ("fallback" in options or case == "priorities")
    for port in PORTS:
        assert_allclose(result[f"mpc.{port}"], expected[f"mpc.{port}"], rtol=1e-6, atol=1e-6)
        assert_allclose(result[f"mpc.{port}"], in_python[f"mpc.{port}"], rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("scenario", ["6", "7b", "13", "14b", "15"])
def test_the_two_reactor_study_gives_daqps_answers(by_daqp, monkeypatch, scenario):
    d = closed_loop(scenario)
    expected = by_daqp(d, 115)
    monkeypatch.delattr(LeastDistance, "solve")
    assert_allclose(d.simulate(115)["mpc.u"], expected["mpc.u"], rtol=1e-6, atol=1e-5)


def test_what_needs_python_says_why(loop, monkeypatch):
    def reason(mpc, **sources):
        return loop(mpc, b.LTI(LAG), **sources).simulate(1).python_blocks.get("mpc", "")

    mpc = b.LinearMPC(LAG, u_max=1)
    assert "PIQP" in reason(mpc.replace(solver="piqp"))
    assert "quadprog" in reason(mpc.replace(solver="quadprog"))
    assert "y_weight" in reason(mpc, y_weight=2)
    monkeypatch.setattr(ticker, "MOST_CONSTANTS", 10)
    assert "too large" in reason(mpc.replace(u_max=2))


def test_a_new_tuning_needs_no_new_code_and_does_not_reach_a_run_in_progress(loop):
    d = loop(b.LinearMPC(LAG, 1, du_weight=1, u_max=9, terminal="stage"), b.LTI(LAG), r=4)
    earlier = d.start(stop=1)
    for tuning, u in [({}, 2), ({"du_weight": 3}, 1), ({"u_max": 0.5}, 0.5)]:  # (u - 4)^2 + du_weight u^2
        d.set("mpc", **tuning)
        result = d.simulate(0)
        assert result["mpc.u"][0] == pytest.approx(u) and not result.stats.compiled
    assert earlier["mpc.u"] == pytest.approx(2)


def test_two_controllers_of_one_shape_keep_their_own_numbers(wired):
    blocks = {name: b.LinearMPC(LAG, 1, du_weight=w, u_max=9, terminal="stage") for name, w in (("a", 1), ("b", 3))}
    d = wired(blocks | {"x": b.Constant(0), "r": b.Inport(4)}, "x a.x", "x b.x", "r a.r", "r b.r")
    result = d.simulate(0)
    assert (result["a.u"][0], result["b.u"][0]) == pytest.approx((2, 1))
    assert_allclose(d.linearize("r", ["a.u", "b.u"]).D, [[0.5], [0.25]], rtol=1e-7)


@pytest.mark.parametrize("kind", [b.LinearMPC, b.InfiniteHorizonMPC])
def test_a_run_goes_on_from_a_pickled_result(loop, kind):
    d = loop(kind(PLANT, du_max=0.05, sample_time=1), PLANT, "y", r=[1, 0.5])
    whole, first = d.simulate(20), d.simulate(5)
    d, first = pickle.loads(pickle.dumps((d, first)))
    assert_allclose(d.simulate(20, initial=first)["mpc.u"][-1], whole["mpc.u"][-1], rtol=1e-7)


def test_zones_that_are_wired_but_open_do_not_upset_a_linearization(loop):
    mpc = b.InfiniteHorizonMPC(LAG)
    plain, zoned = (loop(mpc, b.LTI(LAG), "y", r=b.Inport(0.0), **zone) for zone in ({}, {"y_max": np.inf}))
    assert_allclose(*(d.linearize("r", "mpc.u").D for d in (plain, zoned)), rtol=1e-6)


def test_a_subclass_runs(loop):
    class Doubled(b.LinearMPC):
        def output(self, t, s, *inputs):
            u, *others = super().output(t, s, *inputs)
            return 2 * u, *others

    assert evaluate(Doubled(LAG, u_max=1), x=0, r=9)["u"] == pytest.approx(2)


def test_an_error_in_the_second_opinion_ends_the_run(monkeypatch):
    def broken(*arguments):
        raise RuntimeError("out of order")

    mpc = b.LinearMPC(LAG, u_max=1, solver="quadprog")
    monkeypatch.setattr(LeastDistance, "solve", broken)
    with pytest.raises(lw.SimulationError, match="out of order"):
        drive(mpc, x=0, r=[0, 9])


def test_bounds_give_way_even_where_they_are_missed_by_far():
    out = drive(b.LinearMPC(LAG, u_min=-1, y_max=0, fallback="relax"), x=10.0 ** np.arange(1, 7))
    assert_array_equal(out["status"], 2)
    assert_allclose(out["u"], -1, atol=1e-6)
