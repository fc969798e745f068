"""How claims are judged and printed. Each study's own tests hold its verdicts."""

import dataclasses
import functools
import math

import pytest
from typer.testing import CliRunner

from loopwright.cli import app
from loopwright.library import studies
from loopwright.library.studies import Claim, Finding, Outcome

pytestmark = pytest.mark.filterwarnings("ignore:mpc.*unstable even with a perfect model")  # as model B is

YES, PARTLY, NO = "reproduced", "partly", "not reproduced"
STUDY = studies.find("infinite-horizon")


@functools.cache
def outcomes():
    results = [(scenario, scenario.build().simulate()) for scenario in STUDY.select()]
    return [Outcome(scenario, result, scenario.summarize(result)) for scenario, result in results]


def test_what_never_settles_is_not_taken_for_quick():
    _, oscillating = outcomes()
    assert oscillating.figure("settling (min)", -1) == math.inf
    assert dataclasses.replace(oscillating, rows=[{"T settles": math.nan}]).figure("T settles") == math.inf


@pytest.mark.parametrize(
    ("holds", "ran", "word", "missing"),
    [
        ("AB", "AB", YES, []),
        ("A", "AB", PARTLY, []),
        ("", "AB", NO, []),
        ("A", "A", "holds so far", ["B"]),
        ("A", "B", "fails so far", ["A"]),
        ("AB", "", "not judged", ["A", "B"]),
    ],
)
def test_a_claim_is_judged_on_the_scenarios_that_ran(holds, ran, word, missing):
    claim = Claim("", ["A", "B"], lambda run: Finding("", [run.scenario.name in holds]))
    study = dataclasses.replace(STUDY, claims=[claim])
    (verdict,) = studies.judge(study, [run for run in outcomes() if run.scenario.name in ran])
    assert (verdict.word, verdict.missing) == (word, missing)


def test_the_command_prints_verdicts_on_the_chosen_scenarios_alone(tmp_path):
    done = CliRunner().invoke(app, ["study", "two-reactor", "--scenario", "8", "--out", str(tmp_path)])
    printed = " ".join(done.output.split())
    assert done.exit_code == 0
    assert "reproduced With integral action, H1 settles within 20 s it takes 13 s" in printed
    assert "not judged More weight on H1 settles it sooner not run: scenarios 3, 1, 10" in printed
    assert "feed disturbance" not in printed
    assert "Verdicts on 9 claims: reproduced (1), holds so far (2), not judged (6)." in printed
