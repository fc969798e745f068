"""The study, against results that were computed independently of this package."""

import csv
import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b
from loopwright.blocks.linear.models import as_model
from loopwright.blocks.mpc.linear.modes import IncrementalModel
from loopwright.blocks.mpc.linear.plant import Plant, roles_of
from loopwright.library import infinite_horizon as study
from loopwright.library import studies

pytestmark = pytest.mark.filterwarnings("ignore:mpc.*unstable even with a perfect model")  # as model B is

TOLERANCE = np.array([0.002, 0.0005, 0.02])
EXPECTED = {
    "A": {
        "move": (-0.065, -0.065, 2.217),
        "cost": 136483,
        "y": [
            (0.8985, 0.6905, 351.141),
            (0.9192, 0.7746, 348.390),
            (0.9297, 0.7092, 350.335),
            (0.9187, 0.7205, 345.174),
        ],
        "highest": 352.66,
        "errors": [(0.045, 0.0095, 0.305), (0.036, 0.0068, 0.185)],
        "settling": [9.0, 2.9, 7.0, 8.4],
        "radii": [0.927, 0.945],
    },
    "B": {
        "move": (-0.065, -0.065, 3.699),
        "cost": 249641,
        "y": [
            (0.9196, 0.6604, 352.526),
            (0.9667, 0.7353, 348.918),
            (0.8932, 0.7291, 349.708),
            (0.9405, 0.7075, 345.859),
        ],
        "highest": 353.87,
        "errors": [(0.060, 0.0078, 0.291), (0.067, 0.0018, 0.050)],
        "settling": [10.1, 5.6, 7.8, "never"],
        "radii": [0.942, 1.023],
    },
}


@functools.cache
def result(model):
    return study.closed_loop(model).simulate()


@functools.cache
def at_rest(setpoint):
    d = lw.Diagram()
    d.connect(d.add("u", b.Inport(study.NOMINAL_INPUTS)), d.add("reactor", study.plant(setpoint)).u)
    return d.linearize(outputs="reactor", at=d.trim({"reactor": setpoint}, free="u"))


def test_the_plant_alone():
    first, second = at_rest(study.NOMINAL_STATE), at_rest(study.SECOND_SETPOINT)
    assert_allclose([first.u0, second.u0], [(0.90903, 0.90903, 250.076), (0.62912, 0.62912, 266.334)], rtol=1e-5)
    assert second.poles().real.max() == pytest.approx(0.677, abs=1e-3)
    rates = study.balances(0, study.INITIAL_STATE, study.NOMINAL_INPUTS)
    assert rates == pytest.approx([0, -0.184, 6.11], rel=3e-3)


def test_model_a():
    jacobian = study.jacobian_model()
    assert_allclose(np.sort(jacobian.poles().real), [-1.32842, 0, 1.16142], atol=1e-5)
    linear = as_model(jacobian)
    model = IncrementalModel.of(Plant.of(linear, roles_of(linear), 0.1), 0.1)
    assert sum(model.sizes.values()) == 8
    close = functools.partial(assert_allclose, rtol=1e-4, atol=1e-5)
    close(model.D0, [[0, 0, 0], [0.85812, -0.33205, 0.00992], [-17.6255, -3.20452, -0.67853]])
    close(model.Di, np.outer([1.44097, -0.75805, 30.0155], [1, -1, 0]))
    for (F, G, P), pole, shape, gain in (
        (model.stable, 0.875604, (0, -0.043456, 0.999055), (17.7880, -9.25546, 0.09322)),
        (model.unstable, 1.123155, (0, -0.009248, 0.999957), (-2.99941, 15.4608, 0.64266)),
    ):
        sign = np.sign(P[2, 0])
        close([F.item(), *sign * P[:, 0], *sign * (F @ G)[0]], [pole, *shape, *gain])
    F, _, P = model.stable
    close(F**2 * (P.T**2 @ [1e2, 5e6, 1e4]) / (1 - F**2), 63824.3)


@pytest.mark.parametrize("model", EXPECTED)
def test_closed_loop(model):
    run, expected = result(model), EXPECTED[model]
    y, rows = run["reactor"], study.summarize(run)
    assert not run["mpc.status"].any()
    assert_allclose(run["mpc.u"][0] - study.NOMINAL_INPUTS, expected["move"], atol=1e-3)
    assert run["mpc.cost"][0] == pytest.approx(expected["cost"], rel=1e-5)
    assert (abs(y[[10, 20, 50, 520]] - expected["y"]) < TOLERANCE).all()
    assert y[:, 2].max() == pytest.approx(expected["highest"], abs=0.02)
    assert (abs(np.array([list(row.values())[2:] for row in rows[1:3]]) - expected["errors"]) < TOLERANCE).all()
    assert [row["settling (min)"] for row in rows] == pytest.approx(expected["settling"], abs=0.5)
    swing = {"A": pytest.approx([0, 0, 0], abs=1e-3), "B": pytest.approx([0.130, 0.0028, 0.086], rel=0.1)}
    assert np.ptp(y[700:], axis=0) == swing[model]


@pytest.mark.parametrize("model", EXPECTED)
def test_the_cost_and_the_unstable_slack_reach_zero_but_not_monotonically(model):
    cost, slack = result(model)["mpc.cost"][:250], abs(result(model)["mpc.unstable_slack"][:250]).max(axis=1)
    assert max(cost[-1], slack[-1]) < 1e-6
    assert np.diff(cost).max() > 1 and np.diff(slack).max() > 1e-3


def spectral_radius(mpc, plant):
    """Of the sampled loop round a linear plant, where no bound is active."""
    d = lw.Diagram()
    d.add("mpc", mpc.replace(u_min=None, u_max=None, du_max=None, u_initial=0, model=mpc.model.replace(u0=0, y0=0)))
    d.add("plant", b.DiscreteStateSpace(*as_model(plant).discretized(0.1).matrices, sample_time=0.1))
    d.connect("mpc.u", "plant", "mpc.y")
    return abs(d.linearize("mpc.u", "plant").poles()).max()


@pytest.mark.parametrize("model", EXPECTED)
def test_spectral_radii(model):
    plants = study.jacobian_model(), at_rest(study.SECOND_SETPOINT)
    radii = [spectral_radius(study.controller(model), plant) for plant in plants]
    assert radii == pytest.approx(EXPECTED[model]["radii"], abs=0.002)


def test_the_printed_transfer_matrix_gives_an_unstable_loop():
    printed = study.controller("B").replace(model=study.transfer_model(g31=-0.6))
    assert spectral_radius(printed, study.jacobian_model()) == pytest.approx(1.106, abs=0.002)


def test_quadprog_gives_the_same_run():
    d = study.closed_loop("A")
    d.set("mpc", solver="quadprog")
    assert_allclose(d.simulate(10)["reactor"], result("A")["reactor"][:101], atol=1e-6)


def test_the_files_of_a_scenario(tmp_path):
    (outcome,) = studies.run(study.STUDY, study.STUDY.select(["B"]), tmp_path)
    with (tmp_path / "scenario-B.csv").open() as file:
        heading, *rows = csv.reader(file)
    assert heading[:7] == ["t", "h", "c", "T", "Fin", "Fout", "Tc"] and len(rows) == 801
    assert_allclose(lw.load(tmp_path / "scenario-B.json").simulate()["reactor"], outcome.result["reactor"], atol=1e-7)


def test_the_verdicts(verdicts, documented):
    yes, partly, no = "reproduced", "partly", "not reproduced"
    expected = [yes, yes, yes, no, partly]
    assert verdicts(study.STUDY, result) == documented(study.STUDY) == expected
