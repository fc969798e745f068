"""The two-reactor study against independently computed trajectories, and the thesis's own figures."""

import csv
import functools
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from typer.testing import CliRunner

import loopwright as lw
from loopwright.cli import app
from loopwright.library import two_reactor
from loopwright.library.two_reactor_plant import INPUTS, PUBLISHED_STEADY_STATE, STATES

REFERENCE = {}
for row in list(csv.reader(Path(__file__).with_name("two_reactor_reference.csv").read_text().splitlines()))[1:]:
    REFERENCE.setdefault((row[0], row[1]), []).append(list(map(float, row[2:])))

STEADY = [29.812, 0.541484, 0.393313, 314.59483, 30.012, 0.502492, 0.421614, 314.679063]
STEADY += [3.2672, 0.237653, 0.570388, 314.684394]
POLES = [-208.4306, -152.9054, -65.8861, -16.6667, -11.4901, -10.9803, -10.9164, -5.5556, -5.5556, -0.8, -0.8, -0.3328]


@functools.cache
def run(balances, scenario):
    return two_reactor.closed_loop(scenario, balances).simulate(rtol=1e-9, record_step=0.25)


def summary(balances, scenario):
    (chosen,) = two_reactor.STUDY.select([scenario], balances=balances)
    (row,) = chosen.summarize(run(balances, scenario))
    return row["settling (s)"], row["overshoot (m)"], row["offset (m)"]


@pytest.mark.parametrize("balances", ["published", "conservative"])
def test_the_steady_state(balances):
    assert two_reactor.plant(balances).trim()["x"] == approx(STEADY, abs=1e-6)
    model = two_reactor.linear_model(balances)
    assert model.x0 == approx(STEADY, abs=1e-6)
    assert (model.dt, model.state_labels, model.input_labels) == (0.25, list(STATES), list(INPUTS))
    assert model.x0 == approx(PUBLISHED_STEADY_STATE, rel=2e-3)


def test_the_poles():
    plant = two_reactor.plant()
    assert sorted(plant.linearize(at=plant.trim()).poles().real) == approx(POLES, abs=1e-4)


def test_the_printed_parameters_miss_the_published_steady_state():
    printed = two_reactor.plant(parameters=two_reactor.Parameters(EA=-100, EB=-150)).trim()
    assert (printed["x.xA1"], printed["x.xB1"]) == approx((0.970, 0.029), abs=5e-4)
    assert two_reactor.plant(parameters=two_reactor.Parameters(TR=318.56)).trim()["x.T1"] == approx(318.0, abs=0.05)


@pytest.mark.parametrize(("balances", "scenario"), REFERENCE)
def test_trajectories(balances, scenario):
    expected, result = np.array(REFERENCE[balances, scenario]), run(balances, scenario)
    rows = np.searchsorted(result.t, expected[:, 0])
    assert_allclose(result["plant"][rows], expected[:, 1:13], rtol=0, atol=1e-4)
    assert_allclose(result["mpc.u"][rows], expected[:, 13:], rtol=0, atol=1e-2)
    assert not result["mpc.status"].any()
    assert not result.python_blocks


def test_the_claims_with_the_published_balances():
    assert summary("published", "1") == (approx(66, abs=0.5), 0, approx(-0.05, abs=0.005))
    assert [summary("published", name)[0] for name in ("3", "10")] == approx([25, 5], abs=0.5)
    assert summary("published", "8") == (approx(13, abs=0.5), approx(0.1, abs=0.05), 0)
    assert [summary("published", name)[2] for name in ("5", "12")] == approx([8.1, 0], abs=0.05)
    assert run("published", "6")["mpc.u.Ff1"].max() == approx(15, abs=1e-9)
    assert abs(np.diff(run("published", "13")["mpc.u.Ff1"])).max() == approx(1, abs=1e-9)
    assert run("published", "7")["plant.T1"].max() == approx(318.2, abs=0.05)
    assert run("published", "14")["plant.H2"].max() == approx(30.11, abs=0.005)


def test_the_claims_with_the_conservative_balances():
    assert summary("conservative", "1") == (0.25, approx(0, abs=0.1), approx(-0.017, abs=5e-4))
    assert [summary("conservative", name)[0] for name in ("4", "8")] == [0.75, 1.25]
    assert [summary("conservative", name)[2] for name in ("5", "12")] == approx([1.2, 0], abs=0.05)


@pytest.mark.parametrize("balances", ["published", "conservative"])
def test_the_loop_with_noise_and_a_kalman_filter(balances):
    result = run(balances, "15")
    late = result.t >= 180
    outputs = np.column_stack([result[f"plant.{name}"] for name in two_reactor.MEASURED])
    assert abs((outputs - result["setpoint"])[late].mean(axis=0)).max() < 0.02
    fractions = [name.startswith("x") for name in STATES]
    assert abs(result["filter.x"] - result["plant"])[late][:, fractions].max() < 0.005
    assert (result["measured"] - outputs).std(axis=0) == approx([0.01, 0.05] * 3, rel=0.1)


def test_the_command_leaves_files_that_run_again(tmp_path):
    arguments = ["--scenario", "6", "--balances", "conservative", "--rtol", "1e-9", "--out", str(tmp_path)]
    done = CliRunner().invoke(app, ["study", "two-reactor", *arguments])
    assert done.exit_code == 0, done.output
    assert "settling" in done.output
    assert (tmp_path / "scenario-6.png").read_bytes().startswith(b"\x89PNG")
    table = np.genfromtxt(tmp_path / "scenario-6.csv", delimiter=",", names=True)
    assert table.dtype.names[:19] == ("t", *STATES, *INPUTS)
    assert table["H1"][-1] == approx(REFERENCE["conservative", "6"][-1][1], abs=1e-4)
    assert_allclose(lw.load(tmp_path / "scenario-6.json").simulate()["plant.H1"], table["H1"], rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["two-reactors"], "Did you mean 'two-reactor'"),
        (["two-reactor", "--scenario", "16"], "has no scenario '16'"),
        (["two-reactor", "--balances", "other"], "'published' or 'conservative'"),
        (["van-de-vusse", "--balances", "published"], "has no option 'balances'"),
    ],
)
def test_bad_arguments(arguments, message):
    done = CliRunner().invoke(app, ["study", *arguments])
    assert (done.exit_code, message in done.output) == (2, True)


def test_the_studies_are_listed():
    listing = CliRunner().invoke(app, ["study"]).output
    for name in ("two-reactor", "van-de-vusse", "exothermic-cstr", "newton-control", "infinite-horizon"):
        assert name in listing


def test_the_verdicts(verdicts, documented):
    yes, no = "reproduced", "not reproduced"
    expected = [no, yes, yes, yes, yes, no, yes, yes, no]
    assert verdicts(two_reactor.STUDY, functools.partial(run, "published")) == documented(two_reactor.STUDY) == expected
    conservative = verdicts(two_reactor.STUDY, functools.partial(run, "conservative"), balances="conservative")
    assert conservative == [yes, yes, yes, yes, "partly", "partly", yes, yes, no]
