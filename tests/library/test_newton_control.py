"""The expected values were computed by an independent implementation of the same equations."""

import functools

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.blocks.mpc.newton.prediction import Prediction
from loopwright.library import newton_control as study
from loopwright.library import studies
from loopwright.library.newton_control import at_samples


@functools.cache
def outcome(name):
    (scenario,) = study.STUDY.select([name])
    result = scenario.build().simulate()
    assert not result["controller.status"].any()
    return at_samples(result, "reactor"), at_samples(result, "controller.u"), scenario.summarize(result), result


def alone(reactor, u):
    d = lw.Diagram()
    d.add("u", b.Inport(u))
    d.add("reactor", reactor)
    d.connect("u", "reactor.u")
    return d


@pytest.mark.parametrize(("guess", "c", "stable"), [(0.5, 0.63268, True), (3, 2.79266, False), (8, 7.07466, True)])
def test_the_mixing_reactor_has_three_equilibria(guess, c, stable):
    d = alone(study.mixing_reactor().replace(x0=[guess, 100]), [1, 1])
    model = d.linearize("u", "reactor", at=d.trim())
    assert model.x0 == pytest.approx([c, 100], abs=1e-5)
    growth = model.poles().real.max()
    assert growth < 0 if stable else growth == pytest.approx(0.01286, abs=1e-5)


@pytest.mark.parametrize(("x0", "c"), [([0.1, 40], 7.0747), ([7, 40], 7.0747), ([0.1, 100], 0.63268)])
def test_uncontrolled_it_goes_low_only_from_a_full_tank(x0, c):
    assert alone(study.mixing_reactor().replace(x0=x0), [1, 1]).simulate(2000)["reactor.c"][-1] == pytest.approx(
        c, abs=1e-3
    )


@pytest.mark.parametrize(
    ("u2", "x", "T"), [(435.93, 0.50878, 438.47), (431.75, 0.508, 434.29), (440.28, 0.508, 442.82)]
)
def test_the_steady_states_of_the_reversible_reactor(u2, x, T):
    end = alone(study.reversible_reactor(), [1, u2]).simulate(30)["reactor"][-1]
    assert (abs(end - [x, T, 0.16]) < [1e-5, 0.01, 1e-6]).all()


def test_the_first_interval():
    assert outcome("A-set1-U5")[0][1] == pytest.approx([0.5261, 40.7293], abs=1e-4)
    assert (abs(outcome("B-set1-none")[0][1] - [0.1409, 352.14, 0.12]) < [1e-4, 0.01, 1e-4]).all()
    process = b.NewtonController(study.mixing_reactor(), manipulated="u")._process
    Phi, Gamma = Prediction(process, 1.0, 1, None, None).sensitivities(0.0, np.array([0.1, 40]), np.ones(2))
    assert Phi.ravel() == pytest.approx([0.6915, -0.0129, 0, 0.9844], abs=1e-4)
    assert Gamma.ravel() == pytest.approx([0.5232, -0.0119, 0.9922, 0.9922], abs=1e-4)


@pytest.mark.parametrize(("weight", "u"), [(1, [9.475, 50.545]), (10, [10, 40.883]), (100, [10, 10])])
def test_soft_input_bounds(weight, u):
    assert study.closed_loop(1, 1, u_max=10, u_penalty=weight).simulate(1)["controller.u"][-1] == pytest.approx(
        u, abs=1e-3
    )


@pytest.mark.parametrize(
    ("name", "u", "c", "settling"),
    [
        ("set1-U5", [5, 5], [2.7108, 7.1366, 7.7335], [29, 8]),
        ("set1-U10", [10, 10], [4.3460, 5.7076, 7.4875], [23, 5]),
        ("set1-none", [6.005, 55.009], [1.5709, 2.7870, 2.7870], [8, 2]),
        ("set2-U5", [5, 5], [8.1340, 9.4671, 10.2048], [38, 9]),
        ("set2-U10", [10, 10], [8.8550, 8.1410, 10.2093], [33, 5]),
        ("set2-none", [10.427, 50.587], [5.3723, 3.4726, 7.1601], [13, 2]),
    ],
)
def test_scenario_a(name, u, c, settling):
    states, inputs, rows, _ = outcome(f"A-{name}")
    assert inputs[1] == pytest.approx(u, abs=1e-3)
    assert [states[2, 0], states[10, 0], rows[0]["largest"]] == pytest.approx(c, abs=1e-3)
    assert [row["settling"] for row in rows] == settling
    assert states[-1] == pytest.approx([2.787, 100], abs=1e-3)
    assert inputs[-1] == pytest.approx([1.00029, 0.99971], abs=1e-3)


@pytest.mark.parametrize(
    ("name", "u", "x_and_h", "ise", "T"),
    [
        ("set1-U450", [0.5895, 450], [0.3771, 0.2516, 0.4011, 0.0869], 0.0952, 434.3),
        ("set1-U490", [0.7637, 490], [0.4789, 0.4173, 0.4655, 0.1076], 0.0110, 434.3),
        ("set1-U510", [0.8508, 510], [0.4848, 0.4683, 0.4924, 0.1182], 0.00237, 434.3),
        ("set1-U550", [1.0251, 550], [0.4308, 0.4825, 0.5059, 0.1395], 0.00662, 442.8),
        ("set1-none", [1.1951, 589.0], [0.3619, 0.4444, 0.4977, 0.1606], 0.0255, 442.8),
        ("set2-U450", [0.8068, 422.6], [0.4910, 0.4964, 0.5053, 0.1603], 0.00043, 442.8),
        *[
            (f"set2-{bound}", [0.8068, 422.6], [0.4910, 0.4919, 0.5045, 0.1603], 0.00056, 442.8)
            for bound in ("U490", "U510", "U550", "none")
        ],
    ],
)
def test_scenario_b(name, u, x_and_h, ise, T):
    states, inputs, rows, _ = outcome(f"B-{name}")
    assert (abs(inputs[1] - u) < [1e-3, 0.1]).all()
    assert [*states[2:5, 0], states[2, 2]] == pytest.approx(x_and_h, abs=5e-4)
    assert rows[0]["ISE"] == pytest.approx(ise, rel=0.02)
    assert states[10, 1] == pytest.approx(T, abs=0.1)


@pytest.mark.parametrize(
    ("name", "x_and_h", "settling"),
    [
        *[(f"set1-curve{k}", [0.3619, 0.4444, 0.4977, 0.1606, 0.1603], [5, 2]) for k in (1, 2)],
        ("set1-curve3", [0.4000, 0.4814, 0.5067, 0.1379, 0.1603], [4, 3]),
        *[(f"set2-curve{k}", [0.4910, 0.4919, 0.5045, 0.1603, 0.1602], [5, 2]) for k in (1, 2)],
        ("set2-curve3", [0.4910, 0.4949, 0.5039, 0.1603, 0.1550], [5, 4]),
    ],
)
def test_scenario_c(name, x_and_h, settling):
    states, _, rows, result = outcome(f"C-{name}")
    assert [*states[2:5, 0], *states[2:4, 2]] == pytest.approx(x_and_h, abs=5e-4)
    assert [row["settling"] for row in rows] == settling
    assert result["controller.iterations"].max() <= 7


def with_state_bounds(start, lowest, **options):
    return study.closed_loop(2, start, x_min={"x": lowest, "T": 300}, x_max={"x": 0.51, "T": 550}, **options)


def test_the_conversion_dips_between_the_points_and_more_points_change_the_course():
    dip = with_state_bounds(1, 0.40).simulate(times=np.linspace(2, 3, 1001))["reactor.x"].min()
    assert dip == pytest.approx(0.3984, abs=5e-4)
    assert with_state_bounds(1, 0.40, points=50).simulate(3)["reactor.x"][-1] == pytest.approx(0.4633, abs=5e-4)


def test_the_integral_form_works_from_set_2_with_loose_bounds():
    result = with_state_bounds(2, 0.41, state_constraints="integral").simulate()
    assert result["reactor"][-1, [0, 2]] == pytest.approx([0.508, 0.16], abs=5e-4)
    assert result["reactor.x"][result.t >= 1].min() > 0.41 - 5e-4
    assert result["controller.iterations"].max() > 4


def test_the_integral_form_fails_from_set_1_and_says_so():
    with pytest.warns(lw.LoopwrightWarning, match="bounds cannot all be met"):
        result = with_state_bounds(1, 0.16, state_constraints="integral").simulate()
    assert result["reactor.T"].max() == pytest.approx(600, abs=5)


def test_a_scenario_leaves_its_files_and_its_diagram_runs_again_from_them(tmp_path):
    (done,) = studies.run(study.STUDY, study.STUDY.select(["C-set1-curve3"]), tmp_path)
    assert (tmp_path / "scenario-C-set1-curve3.csv").read_text().startswith("t,x,T,h,u1,u2,x_sp,h_sp\n")
    again = lw.load(tmp_path / "scenario-C-set1-curve3.json").simulate()
    assert again["reactor"] == pytest.approx(done.result["reactor"], rel=1e-6)
    assert [len(study.STUDY.select([letter])) for letter in "ABC"] == [6, 10, 6]


def test_the_verdicts(verdicts, documented):
    yes, partly, no = "reproduced", "partly", "not reproduced"
    expected = [yes, partly, no, yes, no, yes, no, no]
    assert verdicts(study.STUDY, lambda name: outcome(name)[-1]) == documented(study.STUDY) == expected
