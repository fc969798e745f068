"""`loopwright study`: reproduce a published study."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from loopwright.cli.console import say, say_table
from loopwright.diagrams.running.progress import Bar


def study(
    name: Annotated[str | None, typer.Argument(help="The study; leave it out to list them all.")] = None,
    scenario: Annotated[list[str] | None, typer.Option(help="Run only this scenario. May be repeated.")] = None,
    rtol: Annotated[float | None, typer.Option(help="The solver's relative tolerance.")] = None,
    out: Annotated[Path | None, typer.Option(help="The folder for the files; by default results/NAME.")] = None,
    balances: Annotated[
        str | None, typer.Option(help="For two-reactor: 'published' (the default) or 'conservative'.")
    ] = None,
) -> None:
    """Reproduce a published study: a table, and a figure, CSV file and diagram for each scenario."""
    from loopwright.library import studies

    if name is None:
        print_table(
            [{"study": s.name, "subject": s.title, "source": s.source} for s in map(studies.find, studies.NAMES)]
        )
        return
    chosen = studies.find(name)
    scenarios = chosen.select(scenario or (), **({} if balances is None else {"balances": balances}))
    folder = out or Path("results") / name
    rows: list[Mapping[str, Any]] = []
    with Bar(name, 0, len(scenarios), patience=0) as bar:
        bar(0)
        for done, outcome in enumerate(studies.run(chosen, scenarios, folder, rtol), 1):
            rows += outcome.rows
            bar(done)
    say(f"{chosen.title} ({chosen.source})")
    print_table(rows)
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


def _cell(value: Any) -> str:
    if isinstance(value, str):
        return value
    return "-" if math.isnan(value) else f"{value + 0:.5g}"
