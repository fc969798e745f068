"""The exothermic reactor against the paper, and against an independent implementation (CasADi and IPOPT)."""

import functools

import numpy as np
import pytest

import loopwright as lw
from loopwright.library import exothermic_cstr as study

EXTINCTION, IGNITION = (0.88949, 0.56084, -0.51662), (0.17301, 5.30933, 0.95396)
# By trial and row of its summary: the values for PI-inventory control, nonlinear MPC and constructive MPC.
EXPECTED = {
    ("tracking", 0): {
        "T settles": (0.96, 0.20, 1.25),
        "min T error": (-0.020, -0.005, -0.011),
        "max c error": (0.0003, 0.016, 0.002),
        "max qc": (12.6, 1.04, 2.31),
    },
    ("tracking", 1): {
        "c settles": (1.18, 0.90, 0.75),
        "min T error": (-0.020, 0, -0.041),
        "min qc": (-0.92, 0.31, -0.06),
        "end qc": (0.5939,) * 3,
        "end q": (0.9966,) * 3,
    },
    ("constrained", 0): {
        "T settles": (1.57, 0.20, 2.35),
        "min T error": (-0.003, -0.008, -0.010),
        "max c error": (0.0003, 0.032, 0.0025),
        "max qc": (2, 1.51, 2),
        "end qc": (1.1390,) * 3,
        "end q": (0.8538,) * 3,
    },
    ("model-error", 0): {"end c error": (-0.0001, 0.0168, 0.0107), "end T error": (0, -0.246, 0)},
}
every_controller = pytest.mark.parametrize(("column", "controller"), list(enumerate(study.CONTROLLERS)))


@functools.cache
def run(name):
    (scenario,) = study.STUDY.select([name])
    result = scenario.build().simulate()
    return result, scenario.summarize(result)


def near(heading, value):
    if heading.endswith("error"):
        return pytest.approx(value, abs=0.003, rel=0.15)
    return pytest.approx(value, abs=0.002 if heading.startswith("end") else 0.2)


@pytest.mark.parametrize(
    ("state", "poles"),
    [
        ((0.58181, 2.60001, 0.11490), (-9.767, -0.912, 0.593)),
        (EXTINCTION, (-9.783, -0.947, -0.544)),
        (IGNITION, (-9.738, -1.449 - 0.856j, -1.449 + 0.856j)),
    ],
)
def test_the_three_steady_states(state, poles):
    d = study.open_loop()
    point = d.trim(guess={"reactor": np.round(state, 1)})
    model = d.linearize("flows", "reactor", at=point)
    assert model.x0 == pytest.approx(state, abs=1e-4)
    assert np.sort_complex(model.poles()) == pytest.approx(poles, abs=1e-3)


def test_more_reactant_ignites_it_and_less_puts_it_out():
    result, _ = run("open-loop")
    assert result["reactor"][result.t == 5][0] == pytest.approx((0.5075, 3.1283, 0.2672), abs=1e-3)
    assert result["reactor"][-1] == pytest.approx(IGNITION, abs=1e-4)
    assert study.open_loop(-0.01).simulate()["reactor"][-1] == pytest.approx(EXTINCTION, abs=1e-4)


@every_controller
@pytest.mark.parametrize(("trial", "row"), EXPECTED)
def test_the_closed_loop(trial, row, column, controller):
    result, rows = run(f"{trial}-{controller}")
    for heading, values in EXPECTED[trial, row].items():
        assert rows[row][heading] == near(heading, values[column]), heading
    assert controller == "piic" or not result["controller.status"].any()


@every_controller
def test_the_extremes_that_the_summary_leaves_out(column, controller):
    result, _ = run(f"tracking-{controller}")
    assert (result["reactor.T"] - 2.5)[result.t >= 16].max() == near("error", (0.001, 0, 0.008)[column])
    result, _ = run(f"constrained-{controller}")
    qc, q = result["flows"][result.t >= 2].T
    assert q.max() == near("max q", (1.00, 2.14, 1.00)[column])
    assert qc.min() >= 0 and qc.max() <= 2


def test_nonlinear_mpc_settles_the_concentration_last():
    assert run("constrained-nmpc")[1][0]["c settles"] == near("c settles", 2.25)


def test_a_constant_observer_gain_gives_the_published_ranking():
    result = study.nonlinear_mpc(study.TRIALS["model-error"], coordinates="states").simulate()
    assert result["reactor"][-1, :2] - (0.5818, 2.6) == near("error", np.array([0.0066, -0.036]))


@pytest.mark.parametrize("controller", study.CONTROLLERS)
def test_a_saved_scenario_runs_alike(controller, tmp_path):
    study.STUDY.select([f"constrained-{controller}"])[0].build().save(tmp_path / "loop.json")
    loaded = lw.load(tmp_path / "loop.json").simulate(2.5)["reactor"]
    assert loaded == pytest.approx(run(f"constrained-{controller}")[0]["reactor"][: len(loaded)], abs=1e-6)


def test_the_verdicts(verdicts, documented):
    yes, partly, no = "reproduced", "partly", "not reproduced"
    expected = [no, yes, partly, yes, yes, partly, no, yes, yes, partly]
    assert verdicts(study.STUDY, lambda name: run(name)[0]) == documented(study.STUDY) == expected
