"""The van de Vusse study against the paper, and against an independent implementation (CasADi and IPOPT)."""

import functools

import numpy as np
import pytest

import loopwright as lw
from loopwright.library import van_de_vusse as study

# For each stretch: its start, the settling time, and the error, F and QK at its end.
EXPECTED = {
    "tracking-si": [(0, 40, 0.0003, 14.53), (400, 40, 0, 30.38), (1700, 40, 0.0017, 16.13)],
    "tracking-mi": [(0, 40, 0, 14.01, -1306), (400, 100, 0, 28.67, -5691), (1700, 80, 0.0001, 19.07, -112)],
    "disturbance-si": [(0, 0, 0.0004, 23.61), (1500, 60, -0.0091, 9.83)],
    "disturbance-mi": [(0, 0, 0, 13.94, -5188), (1500, 0, -0.0016, 12.51, -23)],
    "robustness-si": [
        (0, 0, 0.0038, 12.49),
        (400, 40, 0.0059, 26.65),
        (1100, 0, 0.0063, 19.21),
        (1800, 0, -0.0079, 23.52),
        (2300, 40, 0.0008, 14.08),
        (3000, 0, -0.0030, 28.77),
    ],
    "robustness-mi": [
        (0, 0, 0.0021, 14.45, -56),
        (400, 100, 0.0058, 29.43, -4170),
        (1100, 0, 0.0053, 26.15, -1461),
        (1800, 0, -0.0057, 27.35, -3471),
        (2300, 80, -0.0029, 16.39, -12),
        (3000, 0, -0.0028, 18.67, -7666),
    ],
}
TOLERANCES = (0, 20, 0.002, 0.3, 150)


@functools.cache
def result_of(name):
    return study.STUDY.select([name])[0].build().simulate()


def run(name):
    (scenario,) = study.STUDY.select([name])
    result = result_of(name)
    return {"t": result.t} | {key: result[signal] for key, signal in scenario.columns.items()}, scenario.summarize(
        result
    )


def alone(**params):
    d = lw.Diagram()
    d.add("reactor", study.plant(**params))
    return d


@pytest.mark.parametrize(
    ("params", "stop", "state"),
    [
        ({}, 9000, (2.14021, 1.09030, 114.19108, 112.90659)),
        (study.CASE_1, 9000, (2.36799, 1.08893, 110.69738, 109.41289)),
        (study.CASE_2, 9000, (1.88033, 1.06896, 118.38011, 117.09562)),
        ({"F": 25, "QK": -4000}, 100, (2.69288, 0.94594, 111.74279, 108.27929)),
    ],
)
def test_the_plant(params, stop, state):
    assert alone(**params).simulate(stop)["reactor"][-1] == pytest.approx(state, abs=1e-4)


def test_the_published_steady_state_and_its_poles():
    d = alone()
    settled = d.simulate(9000)
    assert (abs(settled["reactor"][-1] - [2.14, 1.09, 114.2, 112.9]) <= [0.005, 0.005, 0.05, 0.05]).all()
    d.connect(d.add("F", lw.blocks.Inport(14.19)), "reactor.F")
    poles = np.sort(d.linearize("F", "reactor", at=d.trim()).poles().real)
    assert 3600 * poles == pytest.approx([-117.81, -37.44, -20.52, -13.66], abs=0.01)


@pytest.mark.parametrize("name", EXPECTED)
def test_the_closed_loop(name):
    signals, rows = run(name)
    assert len(rows) == len(EXPECTED[name])
    for row, expected in zip(rows, EXPECTED[name]):
        for (heading, got), value, tolerance in zip(row.items(), expected, TOLERANCES):
            assert got == pytest.approx(value, abs=tolerance), (heading, row)
    assert not signals["status"].any()
    for key, (lower, upper) in study.INPUT_BOUNDS.items():
        assert lower <= signals[key].min() and signals[key].max() <= upper


@pytest.mark.parametrize(("name", "overshoot"), [("tracking-si", 0.012), ("tracking-mi", 0.0)])
def test_there_is_little_overshoot(name, overshoot):
    s, _ = run(name)
    beyond = ((s["cB"] - s["sp"]) * np.where(s["t"] < 1700, -1, 1))[s["t"] >= 400]
    assert beyond.max() == pytest.approx(overshoot, abs=0.001)


def test_the_local_minimum_makes_the_error_dip():
    s, _ = run("disturbance-si")
    assert (s["cB"] - s["sp"]).min() == pytest.approx(-0.026, abs=0.002)


def test_under_mismatch_it_stays_in_the_band_and_the_estimate_is_biased():
    for name in ("robustness-si", "robustness-mi"):
        s, rows = run(name)
        is_moving = ((s["t"] >= 400) & (s["t"] < 500)) | ((s["t"] >= 2300) & (s["t"] < 2400))
        assert abs(s["cB"] - s["sp"])[~is_moving].max() < 0.02
        assert all(1.65 <= abs(row["end T0 error (K)"]) <= 3.85 for row in rows)


@pytest.mark.parametrize("name", ["tracking-si", "tracking-mi"])
def test_the_estimator_recovers_in_200_seconds(name):
    s, _ = run(name)
    for key, limit in {"cA": 0.001, "TK": 0.01, "T0": 0.06}.items():
        assert abs(s[f"{key}_hat"] - s[key])[s["t"] == 200] < limit


def test_a_saved_scenario_runs_alike(tmp_path):
    study.closed_loop(study.TRIALS["robustness"], "mi").save(tmp_path / "loop.json")
    loaded = lw.load(tmp_path / "loop.json").simulate(600)
    assert loaded["reactor.cB"] == pytest.approx(run("robustness-mi")[0]["cB"][:31], abs=1e-6)


def test_the_default_solver_leaves_the_peak_yield_on_the_better_side():
    """A low flow also lowers cB, but far more slowly than a high one."""
    mpc = study.controller().replace(solver="auto", shooting="multiple", integrator="auto")
    d = lw.Diagram()
    d.add("mpc", mpc.replace(disturbances=()))
    d.connect(d.add("plant", study.plant()), "mpc.x")
    d.connect(d.add("r", lw.blocks.Step(400, 1.09, 0.8)), "mpc.r")
    d.connect("mpc.u", d.add("split", lw.blocks.Demux(2)))
    d.connect("split.out1", "plant.F")
    d.connect("split.out2", "plant.QK")
    result = d.simulate(520)
    assert result["plant.cB"][-1] == pytest.approx(0.8, abs=study.BAND)
    assert result["split.out1"][-1] > 25


def test_the_verdicts(verdicts, documented):
    yes, partly = "reproduced", "partly"
    expected = [partly, yes, partly, yes, yes, yes]
    assert verdicts(study.STUDY, result_of) == documented(study.STUDY) == expected
