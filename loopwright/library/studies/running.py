"""Running scenarios, and writing their files."""

from __future__ import annotations

import csv
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from loopwright.library.studies.definition import Outcome, Row, Scenario, Study


def run(
    study: Study, scenarios: Sequence[Scenario], folder: str | os.PathLike[str], rtol: float | None = None
) -> Iterator[Outcome]:
    """Runs the scenarios in turn. Each leaves scenario-NAME.csv, .png and .json in the folder, and all summary.csv."""
    from loopwright.library.studies.figures import figure

    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    table: list[Row] = []
    for scenario in scenarios:
        diagram = scenario.diagram(rtol)
        result = diagram.simulate()
        stem = f"scenario-{scenario.name}"
        result.to_csv(folder / f"{stem}.csv", scenario.columns)
        figure(study, scenario, result).savefig(folder / f"{stem}.png", dpi=150, pil_kwargs={"compress_level": 3})
        diagram.save(folder / f"{stem}.json")
        rows = [{"scenario": scenario.name, **row} for row in scenario.summarize(result)]
        table += rows
        encoding = "utf-8" if str(table).isascii() else "utf-8-sig"  # Excel needs the byte-order mark
        with open(folder / "summary.csv", "w", newline="", encoding=encoding) as file:
            writer = csv.DictWriter(file, list({key: None for row in table for key in row}), lineterminator="\n")
            writer.writeheader()
            writer.writerows(table)
        yield Outcome(scenario, result, rows, rtol)
