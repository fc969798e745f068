"""The block in use: exact small cases, wiring, failures and closed loops."""

import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import loopwright as lw
from loopwright import blocks as b
from loopwright.testing import check, drive, evaluate

ADDER = b.LinearModel(1, 1, dt=1)  # x+ = x + u
COPIER = b.LinearModel(0, 1, dt=1)  # x+ = u
LAG = b.LinearModel(0.5, 1, dt=1)
ONE_STEP = b.LinearMPC(ADDER, 1, u_weight=1, u_min=-1, u_max=1, y_max=1, terminal="stage")
TANKS = b.LinearModel(
    [[0.8, 0.1], [0.1, 0.7]], [[1, 0.2], [0.3, 1]], dt=1, states=("h1", "h2"), inputs=("q1", "q2"), y0=[2, 3], x0=[2, 3]
)


@pytest.mark.parametrize("solver", ["daqp", "quadprog"])
def test_an_infeasible_problem_gives_a_status_and_the_fallback_and_the_next_solve_is_clean(solver):
    with pytest.warns(lw.LoopwrightWarning, match="2 times.*infeasible, so the controller holds"):
        out = drive(ONE_STEP.replace(u_initial=0.5, solver=solver), x=[5, 5, 0.5])
    assert_array_equal(out["status"], [2, 2, 0])
    assert_allclose(out["u"], [0.5, 0.5, -0.25])
    assert_allclose(out["y_plan"], [5.5, 5.5, 0.25])
    assert_allclose(out["cost"], [5.5**2 + 0.25, 5.5**2 + 0.25, 0.125])


def test_a_soft_bound_gives_way():
    out = evaluate(ONE_STEP.replace(y_soft=1e6), x=5)
    assert (out["status"], out["u"], out["cost"]) == pytest.approx((0, -1, 16 + 1 + 9e6))
    # With w on the violation, (1 + u)^2 + u^2 + w (1 + u)^2 is least at u = -(1 + w)/(2 + w).
    assert evaluate(ONE_STEP.replace(y_max=0, y_soft=3), x=1)["u"] == pytest.approx(-4 / 5)
    assert evaluate(ONE_STEP.replace(u_soft=1), x=5)["u"] == pytest.approx(-4)
    assert evaluate(ONE_STEP.replace(du_max=0.1, du_soft=2), x=1)["u"] == pytest.approx(-0.3)


def test_bounds_on_moves(loop):
    result = loop(b.LinearMPC(COPIER, 3, du_weight=0, du_max=0.3), b.LTI(COPIER), r=1).simulate(4)
    assert_allclose(result["mpc.u"], [0.3, 0.6, 0.9, 1, 1])


@pytest.mark.parametrize(("moves", "bounds", "u"), [(1, {}, 3 / 7), (3, {}, 1), (1, {"u_min": 0.5, "u_max": 1}, 0.5)])
@pytest.mark.parametrize("terminal", ["stage", "riccati"])
def test_the_last_input_is_held_beyond_the_control_horizon(moves, bounds, u, terminal):
    mpc = b.LinearMPC(ADDER, 3, moves, du_weight=0, terminal=terminal, **bounds)
    assert evaluate(mpc, x=0, r=1)["u"] == pytest.approx(u)


@pytest.mark.parametrize(("r", "u"), [([0, 0, 1], 0.2), ([0, 0, 1, 9], 0.2), (0, 0), ([0, 1], 0.6)])
def test_setpoint_preview(r, u):
    assert evaluate(b.LinearMPC(ADDER, 2, u_weight=1, terminal="stage"), x=0, r=r)["u"] == pytest.approx(u)


@pytest.mark.parametrize("feedback", ["x", "y", "xy"])
def test_integral_action_removes_the_offset_at_any_operating_point(loop, feedback):
    def run(x0, u0):
        model = LAG.replace(x0=x0, y0=x0, u0=u0)
        mpc = b.LinearMPC(model, integral=True, u_max=u0 + 0.6)
        return loop(mpc, b.LTI(model, absolute=True), feedback, load=0.2, r=x0 + 1).simulate(60)

    plain, shifted = run(0, 0), run(300, 40)
    assert (plain["plant"][-1], plain["mpc.u"][-1], plain["mpc.u"].max()) == pytest.approx((1, 0.3, 0.6))
    assert_allclose(shifted["plant"] - 300, plain["plant"], atol=1e-11)
    assert_allclose(shifted["mpc.u"] - 40, plain["mpc.u"], atol=1e-11)


@pytest.mark.parametrize("den", [[4, 4, 1], [1, 1, 0], [1, 0.5, -0.5]], ids=["stable", "integrating", "unstable"])
def test_a_transfer_function_needs_only_its_measured_output(loop, den):
    mpc = b.LinearMPC(control.tf(1, den), integral=True, sample_time=0.25)
    result = loop(mpc, b.TransferFunction([1.1], den), "y", load=0.3, r=1).simulate(60)
    assert result["plant"][-1] == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("integral", [False, True])
def test_a_previewed_disturbance_is_met_before_it_shows(wired, integral):
    model = b.LinearModel([[0.5, 1], [0, 0]], [[1, 0], [0, 1]], [1, 0], dt=1, inputs=("load", "valve"), u0=[5, 0])
    mpc = b.LinearMPC(model, 5, disturbances=["load"], du_weight=0, integral=integral)
    step = b.Step(4, 5, 6)
    peaks = []
    for seen in (step, b.Preview(step, 5, sample_time=1)):
        blocks = {
            "mpc": mpc,
            "seen": seen,
            "load": step,
            "both": b.Mux(2),
            "plant": b.LTI(model.replace(C=None, D=None, y0=0), absolute=True),
        }
        d = wired(blocks, "seen mpc.d", "load both.in1", "mpc.u both.in2", "both plant mpc.x")
        peaks.append(abs(d.simulate(12)["plant"][:, 0]).max())
    assert peaks == pytest.approx([1, 0], abs=1e-9)


def test_weights_bounds_and_wires_go_by_name(wired):
    by_name = b.LinearMPC(TANKS, y_weight={"h2": 5}, du_weight={"q1": 2, "*": 0.3}, u_max={"q2": 0.1})
    in_order = b.LinearMPC(TANKS, y_weight=np.diag([1, 5]), du_weight=[2, 0.3], u_max=[np.inf, 0.1])
    expected = evaluate(in_order, x=[1, 2], y=[1.5, 2], r=[3, 5])["u"]
    assert expected[1] == pytest.approx(0.1)
    values = {"x": [2, 1], "y": [2, 1.5], "r": [5, 3]}
    blocks = {port: b.Inport(value, channels=("h2", "h1")) for port, value in values.items()}
    result = wired({"mpc": by_name, **blocks}, "x mpc.x", "y mpc.y", "r mpc.r").simulate(0)
    assert_allclose([result["mpc.u[q1]"][0], result["mpc.u[q2]"][0]], expected)


def test_an_output_without_a_setpoint_can_be_bounded(loop):
    mpc = b.LinearMPC(TANKS, integral=True, controlled=["h1"], y_max={"h2": 3.1})
    levels = loop(mpc, b.LTI(TANKS, absolute=True), r=4).simulate(40)["plant"]
    assert (levels[-1, 0], levels[:, 1].max()) == pytest.approx((4, 3.1))


def test_bounds_can_change_while_running():
    mpc = b.LinearMPC(COPIER.replace(u0=10), 3, du_weight=0, u_max=10.1)
    out = drive(mpc, x=0, r=1, u_max=[10.5, np.inf, 10.2, 10.2, 12], u_min=[0, 0, 10.2, -np.inf, 11.5])
    assert_allclose(out["u"], [10.5, 11, 10.2, 10.2, 11.5])
    assert_allclose(drive(mpc, x=0, r=-1, du_max=[0.1, 0, 0.2, np.inf])["u"], [9.9, 9.9, 9.7, 9])
    assert_allclose(drive(mpc, x=0, r=-1, y_min=[-0.5, -2], x_min=[-0.7, -0.7])["u"], [9.5, 9.3])


def test_a_bound_that_no_input_can_reach_in_time_is_infeasible():
    mpc = b.LinearMPC(b.LinearModel([[0, 1], [0, 0]], [[0], [1]], [1, 0], dt=1), 4, y_max=1)
    with pytest.warns(lw.LoopwrightWarning, match="infeasible"):
        out = drive(mpc, x=[[0, 2], [0, 1]], r=3)
    assert_allclose([out["status"], out["u"]], [[2, 0], [0, 1]])


@pytest.mark.filterwarnings("ignore::loopwright.LoopwrightWarning")
def test_each_fallback_keeps_to_the_bounds():
    mpc = b.LinearMPC(ADDER, 3, du_weight=0, u_min=-1, u_max=1, y_max=10)
    x = [2.5, 50, 50, 50]
    assert_allclose(drive(mpc, x=x)["u"], [-1, -1, -1, -1])
    assert_allclose(drive(mpc.replace(fallback="plan"), x=x)["u"], [-1, -1, -0.5, -0.5])
    assert_allclose(drive(mpc.replace(fallback="nominal", du_max=0.4, u_initial=1), x=[50] * 3)["u"], [0.6, 0.2, 0])
    assert_allclose(drive(mpc, x=x, u_min=[-1, -1, -0.3, -1])["u"], [-1, -1, -0.3, -0.3])
    with pytest.raises(lw.SimulationError, match="infeasible") as failure:
        drive(mpc.replace(fallback="error"), x=x)
    assert failure.value.time == 1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_lost_state_leaves_no_trace(bad):
    mpc = b.LinearMPC(LAG, integral=True)
    with pytest.warns(lw.LoopwrightWarning, match="NaN or infinite"):
        out = drive(mpc, x=[0, bad, 0], r=[0, 0, 1])
    assert_array_equal(out["status"], [0, 4, 0])
    assert all(np.isfinite(value).all() for value in out.values())
    assert out["u"][2] == pytest.approx(evaluate(mpc, x=0, r=1)["u"])


def test_a_gap_in_the_state_does_not_upset_a_loop_that_holds_a_load(wired):
    gap = b.Steps([50, 52], [0, 1], 1)
    blocks = {"mpc": b.LinearMPC(LAG, integral=True), "load": b.Bias(3), "plant": b.LTI(LAG), "gap": gap}
    blocks["sensor"] = b.Function(lambda y, gap: np.where(gap > 0, y, np.nan))
    d = wired(blocks, "mpc.u load plant sensor.y", "gap sensor.gap", "sensor mpc.x", record_step=1)
    with pytest.warns(lw.LoopwrightWarning, match="2 times"):
        assert_allclose(d.simulate(60)["mpc.u"][45:], -3)


def test_before_its_first_tick_it_gives_the_initial_input():
    mpc = b.LinearMPC(LAG.replace(u0=7), offset=0.5)
    assert_allclose(drive(mpc, x=0, t=[0, 0.25, 1])["u"], 7)


def test_it_does_not_wind_up_when_told_what_was_applied(wired):
    blocks = {"mpc": b.LinearMPC(LAG, integral=True, du_max=0.1), "valve": b.Saturation(0, 0.2), "plant": b.LTI(LAG)}
    d = wired(blocks | {"r": b.Constant(1)}, "r mpc.r", "mpc.u valve plant mpc.x", "valve mpc.u_applied")
    assert d.simulate(20)["mpc.u"].max() == pytest.approx(0.3)


def test_a_start_away_from_the_operating_point_is_bumpless():
    out = evaluate(b.LinearMPC(LAG, integral=True, u_initial=0.3), x=1, r=1)
    assert (out["u"], out["cost"]) == pytest.approx((0.3, 0))


def test_a_run_goes_on_from_another_and_repeats_on_both_backends(loop):
    d = loop(
        b.LinearMPC(TANKS, integral=True, du_max=0.1, y_max=4.01), b.LTI(TANKS, absolute=True), load=0.1, r=[4, 3.5]
    )
    whole = d.simulate(20)["mpc.u"]
    assert_array_equal(d.simulate(20)["mpc.u"], whole)
    assert_allclose(d.simulate(20, backend="python")["mpc.u"], whole, atol=1e-12)
    assert_allclose(d.simulate(20, initial=d.simulate(3))["mpc.u"][-1], whole[-1], atol=1e-6)
    assert_allclose(d.simulate(20, initial=d.simulate(3), start=3)["mpc.u"], whole[3:], atol=1e-12)


def test_the_warm_start_changes_nothing_beyond_rounding():
    mpc = b.LinearMPC(TANKS, u_weight=0.01, u_min=-0.3, u_max=0.3, y_max=3.2, y_soft=100)
    states = np.random.default_rng(0).normal(3, 2, (40, 2))
    assert_allclose(drive(mpc, x=states)["u_plan"], drive(mpc, x=states[::-1])["u_plan"][::-1], atol=1e-11)


def test_a_continuous_model_takes_an_inherited_sample_time():
    mpc = b.LinearMPC((-1, 1), du_weight=0)
    assert drive(mpc, x=[0, 0], r=1, t=[0, 0.5])["u"][0] == pytest.approx(1 / (1 - np.exp(-0.5)))


@pytest.mark.parametrize(
    ("options", "inputs"),
    [
        ({"u_max": 0.1}, {"x": [1, 2]}),
        ({"integral": True, "fallback": "plan"}, {"y": [1, 2], "r": [1, 2, 3, 4], "u_applied": [0, 0]}),
        ({"disturbances": ["q2"], "controlled": ["h1"], "integral": True}, {"x": [1, 2], "d": 1, "du_max": 0.2}),
    ],
)
def test_nothing_runs_in_python(options, inputs):
    mpc = b.LinearMPC(TANKS, 4, **options)
    assert not check(mpc, **inputs)
    for copy in (pickle.loads(pickle.dumps(mpc)), mpc.replace()):
        assert_array_equal(evaluate(copy, **inputs)["u"], evaluate(mpc, **inputs)["u"])


def test_it_is_saved_as_model_and_tuning(loop, tmp_path):
    mpc = b.LinearMPC(TANKS, y_weight=[[2, 1], [1, 2]], u_max={"q1": 0.2, "*": np.inf}, u_min=[-np.inf, 0])
    d = loop(mpc, b.LTI(TANKS, absolute=True), r=b.Preview(b.Step(3, [2, 3], [4, 4]), 10, sample_time=1))
    d.save(tmp_path / "loop.json")
    assert (tmp_path / "loop.json").stat().st_size < 3000
    assert_array_equal(lw.load(tmp_path / "loop.json").simulate(9)["mpc.u"], d.simulate(9)["mpc.u"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y_weight": {"H1": 1}}, "y_weight cannot apply to 'H1'. Did you mean 'h1'"),
        ({"u_max": [1, 2, 3]}, r"u_max has 3 values for 2 signals \(q1, q2\)"),
        ({"u_min": {"q2": 2}, "u_max": 1}, "no value of q2 lies between"),
        ({"u_max": [1, None]}, "use inf"),
        ({"du_max": -1}, "no value of q1"),
        ({"du_min": 0.1}, "must let it stay"),
        ({"y_weight": [[1, 2], [2, 1]]}, "positive semidefinite"),
        ({"du_weight": -1}, "must not be negative"),
        ({"y_soft": 0}, "y_soft must be positive"),
        ({"control_horizon": 11}, "must not exceed"),
        ({"controlled": ["h3"]}, "controlled cannot hold 'h3'"),
        ({"disturbances": ["q1", "q2"]}, "one input that is no disturbance"),
        ({"integral": True, "u_weight": 1}, "give du_weight instead"),
        ({"integral": True, "disturbances": ["q1"]}, "1 input cannot hold 2 outputs"),
        ({"dx_weight": 1}, "needs integral"),
        ({"sample_time": 2}, "cannot run every 2"),
    ],
)
def test_bad_tuning_is_refused(options, message):
    with pytest.raises(lw.DiagramError, match=message):
        b.LinearMPC(TANKS, **options)


@pytest.mark.parametrize(
    ("mpc", "inputs", "message"),
    [
        (b.LinearMPC(TANKS), {"r": [1, 2]}, "needs feedback"),
        (b.LinearMPC(TANKS), {"x": [1, 2], "r": 1}, r"r takes 2 values \(h1, h2\)"),
        (b.LinearMPC(TANKS), {"y": [1, 2, 3]}, "y must carry all 2"),
        (b.LinearMPC(TANKS, 10**6), {"x": [1, 2]}, "gigabytes|limit"),
        (b.LinearMPC(b.LinearModel(3, 1, dt=1), 40, 2), {"x": 1}, "unstable, and grows"),
        (b.LinearMPC(b.LinearModel(1.5, 0, dt=1)), {"x": 1}, "no Riccati terminal cost"),
        (b.LinearMPC(b.LinearModel(np.diag([2, 0.5]), [[1], [1]], [0, 1], dt=1)), {"y": 1}, "does not show in y"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(mpc, inputs, message):
    with pytest.raises(lw.DiagramError, match=message):
        evaluate(mpc, **inputs)
