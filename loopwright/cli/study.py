"""`loopwright study`: reproduce a published study."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from loopwright.cli.console import say, say_table
from loopwright.diagrams.running.progress import Bar

if TYPE_CHECKING:
    from loopwright.library.studies import Verdict


def study(
    name: Annotated[str | None, typer.Argument(help="The study; leave it out to list them all.")] = None,
    scenario: Annotated[list[str] | None, typer.Option(help="Run only this scenario. May be repeated.")] = None,
    rtol: Annotated[float | None, typer.Option(help="The solver's relative tolerance.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the files; by default results/NAME.")] = None,
    balances: Annotated[
        str | None, typer.Option(help="For two-reactor: 'published' (the default) or 'conservative'.")
    ] = None,
) -> None:
    """Reproduce a published study: a table, verdicts on its claims, and a figure, CSV file and diagram per scenario."""
    from loopwright.library import studies

    if name is None:
        print_table(
            [{"study": s.name, "subject": s.title, "source": s.source} for s in map(studies.find, studies.NAMES)]
        )
        return
    chosen = studies.find(name)
    scenarios = chosen.select(scenario or (), **({} if balances is None else {"balances": balances}))
    folder = out or Path("results") / name
    outcomes = []
    with Bar(name, 0, len(scenarios), patience=0) as bar:
        bar(0)
        for outcome in studies.run(chosen, scenarios, folder, rtol):
            outcomes.append(outcome)
            bar(len(outcomes))
    say(f"{chosen.title} ({chosen.source})")
    print_table([row for outcome in outcomes for row in outcome.rows])
    print_verdicts(studies.judge(chosen, outcomes))
    say(f"Figures, CSV files and diagrams are in {folder}")


def print_table(rows: Sequence[Mapping[str, Any]]) -> None:
    """Rows that have the same headings share a table."""
    groups: dict[tuple[str, ...], list[list[str]]] = {}
    for row in rows:
        groups.setdefault(tuple(row), []).append([_cell(value) for value in row.values()])
    for headings, cells in groups.items():
        say()
        say_table([headings, *cells])
    say()


def print_verdicts(verdicts: Sequence[Verdict]) -> None:
    """Each claim about the scenarios that ran, with its evidence below it, and then a count of each verdict."""
    from loopwright.library.studies.verdicts import WORDS, listed

    rows = []
    for verdict in verdicts:
        if verdict.is_concerned:
            rest = [f"not run: {listed(verdict.missing)}"] * bool(verdict.missing)
            rows += [(verdict.word, verdict.claim.text), *(("", f"  {line}") for line in [*verdict.evidence, *rest])]
    if rows:
        say("Published claims")
        say()
        say_table(rows)
        say()
    counts = Counter(verdict.word for verdict in verdicts)
    say(
        f"Verdicts on {len(verdicts)} claims: "
        + ", ".join(f"{word} ({counts[word]})" for word in WORDS if counts[word])
        + "."
    )
    if any(verdict.missing for verdict in verdicts):
        say("Leave out --scenario to judge them all in full.")


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "-" if math.isnan(value) else f"{value + 0:.5g}"
