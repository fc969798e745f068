"""Sweeps as CSV and NPZ files."""

from __future__ import annotations

import csv
import os
from typing import Any

import numpy as np

from loopwright.design.sweeps.sweep import Sweep, columns_of
from loopwright.formats.writing import replacing, spreadsheet_text


def write_csv(sweep: Sweep, path: str | os.PathLike[str]) -> None:
    columns = columns_of(sweep)
    with replacing(path) as temporary, open(temporary, "w", newline="", encoding="utf-8") as file:
        rows = [list(columns), *zip(*(column.tolist() for column in columns.values()))]
        cells = ([spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)
        csv.writer(file, lineterminator="\n").writerows(cells)


def write_npz(sweep: Sweep, path: str | os.PathLike[str]) -> None:
    columns: dict[str, Any] = {
        f"column:{name}": v.astype(str) if v.dtype == object else v for name, v in columns_of(sweep).items()
    }
    with replacing(path) as temporary, open(temporary, "wb") as file:
        arrays: dict[str, Any] = {"t": sweep.t} | {f"signal:{name}": sweep[name] for name in sweep.signals}
        np.savez(file, **arrays, **columns)
