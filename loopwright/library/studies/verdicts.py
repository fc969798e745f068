"""Judging a study's published claims by the scenarios that have run."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from loopwright.library.studies.definition import Claim, Outcome, Study

WORDS = ("reproduced", "partly", "not reproduced", "holds so far", "fails so far", "not judged")
MOST_NAMED = 3  # scenarios that share one line of evidence; more are counted


@dataclass(frozen=True)
class Verdict:
    """What the runs say of a claim.

    checks: whether each part of the claim holds, in each case that has run.
    evidence: the figures behind the checks.
    missing: the scenarios that the claim also speaks of, but which have not run.
    """

    claim: Claim
    checks: Sequence[bool]
    evidence: Sequence[str]
    missing: Sequence[str]

    @property
    def is_concerned(self) -> bool:
        """Whether the claim speaks of any scenario that has run."""
        return any(name not in self.missing for case in self.claim.cases for name in case.split())

    @property
    def word(self) -> str:
        """One of `WORDS`. A scenario that has not run could still turn a yes or a no into "partly"."""
        if not self.checks:
            return "not judged"
        if all(self.checks):
            return "holds so far" if self.missing else "reproduced"
        if any(self.checks):
            return "partly"
        return "fails so far" if self.missing else "not reproduced"


def judge(study: Study, outcomes: Iterable[Outcome]) -> list[Verdict]:
    """A verdict on each of the study's claims, from those of its cases whose scenarios have all run."""
    by_name = {outcome.scenario.name: outcome for outcome in outcomes}
    return [_verdict(claim, by_name) for claim in study.claims]


def _verdict(claim: Claim, outcomes: dict[str, Outcome]) -> Verdict:
    checks: list[bool] = []
    found_in: dict[str, list[str]] = {}
    missing: list[str] = []
    for names in map(str.split, claim.cases):
        if absent := [name for name in names if name not in outcomes]:
            missing += absent
            continue
        finding = claim.examine(*(outcomes[name] for name in names))
        checks += map(bool, finding.checks)
        found_in.setdefault(finding.evidence, []).append(_label(names))
    evidence = [f"{listed(names)}: {text}" if len(claim.cases) > 1 else text for text, names in found_in.items()]
    return Verdict(claim, checks, evidence, list(dict.fromkeys(missing)))


def _label(names: list[str]) -> str:
    """What the compared scenarios' names have in common, as `--scenario` takes it, or else the first."""
    family = names[0].rpartition("-")[0]
    return family if len(names) > 1 and all(name.startswith(f"{family}-") for name in names) else names[0]


def listed(names: Sequence[str]) -> str:
    """Scenarios by name or, if they are many, by count."""
    if len(names) > MOST_NAMED:
        return f"{len(names)} scenarios"
    return f"scenario{'s' * (len(names) > 1)} {', '.join(names)}"
