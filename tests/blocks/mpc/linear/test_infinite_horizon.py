import pickle

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.blocks.linear.models import as_model
from loopwright.blocks.mpc.linear.modes import IncrementalModel
from loopwright.blocks.mpc.linear.plant import Plant, roles_of
from loopwright.testing import check, drive, evaluate

s, z = control.tf("s"), control.tf([1, 0], 1, 0.5)
PLANTS = {
    "stable": 2 / (3 * s + 1),
    "complex": (1 - s) / (s**2 + 0.4 * s + 1),
    "repeated": 1 / (s + 1) ** 3,
    "integrator": 1 / s,
    "integrating": 1 / (s * (s + 1)),
    "unstable": 1 / ((s - 0.3) * (s + 1)),
    "unstable complex": (s + 1) / (s**2 - 0.2 * s + 1),
    "unstable repeated": (s + 1) / (s - 0.2) ** 2,
    "dead time": 0.5 / (z**4 * (z - 0.8)),
    "matrix": control.combine_tf([[1 / s, 2 / (s - 0.2)], [1 / (s**2 + s + 1), 1 / ((s - 0.2) * (s + 2))]]),
}


def incremental(system, layout="minimal"):
    model = as_model(system)
    return IncrementalModel.of(Plant.of(model, roles_of(model), 0.5), 0.5, layout)


@pytest.mark.parametrize(
    ("system", "layout"),
    [(system, "minimal") for system in (*PLANTS.values(), (s + 2) / (s + 1))] + [(PLANTS["matrix"], "per_output")],
)
def test_the_model_has_the_step_response_of_the_plant(system, layout):
    A, B, C = incremental(system, layout).matrices
    steps = np.array([C @ np.linalg.matrix_power(A, n) @ B for n in range(20)])
    for i, j in np.ndindex(steps.shape[1:]):
        assert_allclose(
            steps[:, i, j], control.step_response(system[i, j], 0.5 * np.arange(21)).outputs[1:], atol=1e-10
        )


def test_a_pole_shared_by_several_entries_has_no_more_states_than_it_needs():
    assert incremental(PLANTS["matrix"]).sizes == {"xs": 2, "xd": 3, "xun": 1, "xi": 1}
    assert incremental(PLANTS["matrix"], "per_output").sizes == {"xs": 2, "xd": 6, "xun": 2, "xi": 1}


def test_a_complex_pair_has_the_residue_as_its_gain():
    # 1/(s (s^2 + 2s + 2)) has the residue (-1 + i)/4 at -1 + i.
    F, G, P = incremental(1 / (s**2 + 2 * s + 2), "per_output").stable
    assert_allclose(F, np.exp(-0.5) * np.array([[np.cos(0.5), -np.sin(0.5)], [np.sin(0.5), np.cos(0.5)]]))
    assert_allclose([G[:, 0], P[0]], [[-0.25, 0.25], [2, 0]], atol=1e-14)


@pytest.mark.parametrize("name", PLANTS)
def test_with_default_tuning_it_tracks_despite_a_load_and_a_wrong_gain(loop, name):
    system = PLANTS[name]
    mpc = b.InfiniteHorizonMPC(system, du_max=0.5, sample_time=0.5)
    result = loop(mpc, b.LTI(1.05 * system), "y", load=0.1, r=[0.5] * system.noutputs).simulate(200)
    assert_allclose(result["plant"][-1], 0.5, atol=1e-6)
    assert abs(np.diff(result["mpc.u"], axis=0)).max() <= 0.5 + 1e-15 and not result["mpc.status"].any()


@pytest.mark.parametrize("system", [1 / (s * (s + 1)), (1 - 2 * s) / (s * (s + 1)), (s + 0.5) / (s * (s - 0.2))])
def test_the_default_slack_weights_suit_a_horizon_far_shorter_than_the_lags(loop, system):
    mpc = b.InfiniteHorizonMPC(system, du_max=0.1, sample_time=0.05)
    assert loop(mpc, b.LTI(system), "y", r=1).simulate(150)["plant"][-1] == pytest.approx(1, abs=1e-3)


def test_the_cost_is_the_sum_over_all_time():
    mpc = b.InfiniteHorizonMPC(PLANTS["complex"], 1, y_weight=3, du_weight=2, offset_weight=40, sample_time=0.5)
    tail = 3 * float(np.sum((control.step_response(PLANTS["complex"], 0.5 * np.arange(400)).outputs[1:] - 1) ** 2))
    move = 40 / (tail + 2 + 40)  # minimises (tail + 2) du^2 + 40 (du - 1)^2
    out = evaluate(mpc, y=0, r=1)
    assert (out["u"], out["offset_slack"], out["cost"]) == pytest.approx((move, move - 1, 40 * (1 - move)))


def test_a_setpoint_out_of_reach_goes_into_the_slack(loop):
    mpc = b.InfiniteHorizonMPC(PLANTS["stable"], u_max=1, sample_time=0.5)
    result = loop(mpc, b.LTI(PLANTS["stable"]), "y", r=5).simulate(30)
    assert (result["mpc.u"][-1], result["mpc.offset_slack"][-1]) == pytest.approx((1, -3))


def test_missing_measurements_are_bridged_and_a_missing_setpoint_is_reported():
    mpc = b.InfiniteHorizonMPC(PLANTS["stable"], sample_time=0.5)
    u = drive(mpc, y=[0, np.nan, np.nan], r=1)["u"]
    exact = control.forced_response(control.c2d(PLANTS["stable"], 0.5), U=u).outputs
    assert_allclose(drive(mpc, y=exact, r=1)["u"], u)
    with pytest.warns(lw.LoopwrightWarning, match="NaN"):
        out = drive(mpc, y=exact[:2], r=[1, np.nan])
    assert_allclose([out["status"], out["u"]], [[0, 4], [u[0], u[0]]])


def test_an_input_beyond_its_bounds_is_reported_and_brought_back():
    mpc = b.InfiniteHorizonMPC(PLANTS["stable"], u_max=1, du_max=0.1, u_initial=2, sample_time=0.5)
    with pytest.warns(lw.LoopwrightWarning, match="infeasible"):
        out = drive(mpc, y=[0, 0])
    assert list(out["status"]) == [2, 0] and out["u"][0] == 1


def test_a_run_goes_on_from_another(loop):
    d = loop(b.InfiniteHorizonMPC(PLANTS["unstable"], sample_time=0.5), b.LTI(PLANTS["unstable"]), "y", load=0.1, r=1)
    assert_allclose(d.simulate(6, start=2, initial=d.simulate(2))["mpc.u"], d.simulate(6)["mpc.u"][4:], atol=1e-6)


def test_nothing_runs_in_python():
    mpc = pickle.loads(pickle.dumps(b.InfiniteHorizonMPC(PLANTS["matrix"], du_max=1, sample_time=0.5)))
    assert not check(mpc, r=[1, 2], u_applied=[0, 1])


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (1 / s**2, {}, "integrators in a chain"),
        (1 / (s**3 * (s + 1)), {}, "integrators in a chain"),
        (1 / (s**2 + 1), {}, "undamped oscillation"),
        (PLANTS["repeated"], {"modes": "per_output"}, "distinct poles"),
        (PLANTS["unstable"], {"process_noise": 0}, "filter cannot be stable"),
        (PLANTS["unstable"], {"control_horizon": 500}, "too long"),
        (PLANTS["unstable"], {"unstable_weight": [1, 2]}, "2 values for 1 signal"),
    ],
)
def test_what_it_cannot_control_is_refused(system, options, message):
    with pytest.raises(lw.DiagramError, match=message):
        b.InfiniteHorizonMPC(system, sample_time=0.5, **options)


def column(delays, gains=1.0, **options):
    lags = np.dstack([[[16.7, 21], [10.9, 14.4]], np.ones((2, 2))])
    return b.TransferMatrix(gains * np.array([[12.8, -18.9], [6.6, -19.4]]), lags, delays, **options)


@pytest.mark.parametrize("way", ["block", "discrete transfer matrix"])
def test_long_dead_times(loop, way):
    delays, poles = np.array([[22, 27], [2, 4]]), np.exp(-1 / np.array([[16.7, 21], [10.9, 14.4]]))
    num = (np.array([[12.8, -18.9], [6.6, -19.4]]) * (1 - poles))[..., None]
    den = [[[1, -poles[i, j], *[0] * delays[i, j]] for j in range(2)] for i in range(2)]
    model = column(delays) if way == "block" else control.tf(num.tolist(), den, 1.0)
    mpc = b.InfiniteHorizonMPC(model, du_weight=10, sample_time=1)
    result = loop(mpc, column(delays + 0.5, 1.1), "y", load=0.01, r=[1, 0]).simulate(900)
    assert_allclose(result["plant"][-1], [1, 0], atol=1e-5)


@pytest.mark.parametrize("den", [[5, 0], [10, -1]])
def test_dead_times_on_plants_that_are_not_stable(loop, den):
    mpc = b.InfiniteHorizonMPC(b.TransferMatrix([[1]], [[den]], 2.5), du_weight=1, sample_time=1)
    result = loop(mpc, b.TransferMatrix([[1.1]], [[den]], 3), "y", load=0.1, r=1).simulate(500)
    assert result["plant"][-1] == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("delays", [0, [[1, 3], [7, 3]]])
def test_the_units_of_the_outputs_do_not_matter(loop, delays):
    def inputs(units):
        mpc = b.InfiniteHorizonMPC(column(delays, units[:, None]), y_weight=units**-2, du_weight=1, sample_time=1)
        return loop(mpc, column(delays, units[:, None]), "y", r=units * [1, 0.5]).simulate(30)["mpc.u"]

    assert_allclose(inputs(np.array([1e6, 1e-6])), inputs(np.ones(2)), atol=1e-6)


@pytest.mark.parametrize("by_wire", [False, True])
@pytest.mark.parametrize(("low", "high", "rest"), [(0.5, 2, 0.5), (-3, -1, -1), (-np.inf, 9, None)])
def test_an_output_with_a_zone_goes_no_further_than_its_edge(loop, by_wire, low, high, rest):
    zone = {"y_min": [-np.inf, low], "y_max": [np.inf, high]}
    mpc = b.InfiniteHorizonMPC(column(2), du_weight=1, sample_time=1, **({} if by_wire else zone))
    result = loop(mpc, column(2), "y", r=[0, 77], **(zone if by_wire else {})).simulate(400)
    assert_allclose(result["plant"][-1], [0, rest or 0], atol=1e-2)
    assert low - 1e-6 <= result["plant"][-1, 1] <= high + 1e-6


def test_a_measured_disturbance_is_met_before_it_shows(wired):
    plant = b.TransferMatrix([[2, 1]], [[[5, 1], [5, 1]]], [[1, 1]], inputs=("valve", "feed"), u0=[0, 3])
    mpc = b.InfiniteHorizonMPC(plant, disturbances="feed", du_weight=1e-9, sample_time=1)
    blocks = {"mpc": mpc, "feed": b.Step(4, 3, 5), "both": b.Mux(2), "plant": plant}
    result = wired(blocks, "mpc.u both.in1 plant mpc.y", "feed both.in2", "feed mpc.d").simulate(30)
    assert abs(result["plant"]).max() < 1e-6 and result["mpc.u"][-1] == pytest.approx(-1)
