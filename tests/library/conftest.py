from pathlib import Path

import pytest

from loopwright.library import studies

PAGES = Path(__file__).parents[2] / "docs" / "studies"


@pytest.fixture(scope="session")
def verdicts():
    """Judges a study's claims, given a function from a scenario's name to its result."""

    def judge(study, result_of, **options):
        named = {name for claim in study.claims for case in claim.cases for name in case.split()}
        runs = [(scenario, result_of(scenario.name)) for scenario in study.select(sorted(named), **options)]
        outcomes = [studies.Outcome(scenario, result, scenario.summarize(result)) for scenario, result in runs]
        return [verdict.word for verdict in studies.judge(study, outcomes)]

    return judge


@pytest.fixture(scope="session")
def documented():
    """The verdicts on a study's page, in the order of its claims."""

    def read(study):
        page = (PAGES / f"{study.name}.md").read_text(encoding="utf-8").replace("`", "")
        return [page.partition(f"| {claim.text} | ")[2].partition(" |")[0].lower() for claim in study.claims]

    return read
