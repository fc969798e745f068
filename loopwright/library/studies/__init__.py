"""Published studies: what one is made of, running it into figures, CSV files and a table, and judging its claims."""

from loopwright.library.studies.definition import NAMES, Claim, Finding, Outcome, Panel, Scenario, Study, find
from loopwright.library.studies.running import run
from loopwright.library.studies.verdicts import Verdict, judge

__all__ = ["NAMES", "Claim", "Finding", "Outcome", "Panel", "Scenario", "Study", "Verdict", "find", "judge", "run"]
