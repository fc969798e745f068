"""Reading dates and times of day."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.data.cells import Column
from loopwright.errors import DiagramError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*"
_PART = rf"(\d{{1,4}}|{_MONTH})(?:st|nd|rd|th)?"
_DATE = rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?{_PART}([-/.]|[.,]? ){_PART}(?:[-/.]|[.,]? )(\d{{1,4}})"
_CLOCK = r"(\d{1,6}):(\d\d)(?::(\d\d))?([.,]\d+)?\s?([ap]m)?\s?(z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
DATE = re.compile(_DATE, re.IGNORECASE)
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_STAMP = re.compile(rf"{_DATE}(?:(?:T|,?\s+){_CLOCK})?", re.IGNORECASE)
_COMPACT = re.compile(r"\d{8}T\d{6}([.,]\d+)?(Z|[-+]\d{4})?")

# Where the year, the month and the day stand.
_ORDERS = {"%Y-%m-%d": (0, 1, 2), "%d/%m/%Y": (2, 1, 0), "%m/%d/%Y": (2, 0, 1)}
_EPOCH = datetime(2000, 1, 1)


def is_stamp(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in (_STAMP, CLOCK, _COMPACT))


def seconds(column: Column, time_format: str | None) -> Floats:
    """The seconds since the earliest of the column's timestamps."""
    if time_format:
        return _read(column, lambda cell: datetime.strptime(cell, time_format), f"does not fit {time_format!r}")
    first = column.cells[0]
    if _COMPACT.fullmatch(first):
        return _read(column, datetime.fromisoformat)
    if CLOCK.fullmatch(first):
        if not any(m[3] or m[4] or m[5] for cell in column.cells if (m := CLOCK.fullmatch(cell))):
            advice = "Give time_format='%H:%M' or '%M:%S'"
            raise column.fault(0, f"could be hours and minutes, or minutes and seconds. {advice}")
        return _read(column, _time_of_day)
    return _dated(column)


def _dated(column: Column) -> Floats:
    """Tries each order of year, month and day that the first date allows."""
    first = _STAMP.fullmatch(column.cells[0])
    if first is None:
        raise column.fault(0, "is not a time")
    if first[1].isdecimal() and len(first[1]) == 4:
        orders = ["%Y-%m-%d"]
    elif first[2] == "." or first[3].isalpha():
        orders = ["%d/%m/%Y"]
    else:
        orders = [order for order in _ORDERS if len(first[4]) < 4 or order != "%Y-%m-%d"]
    readings, faults = {}, []
    for order in orders:
        try:
            readings[order] = _read(column, _reader(_ORDERS[order]))
        except DiagramError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    in_order = {o: t for o, t in readings.items() if np.all(np.diff(t) >= 0) or np.all(np.diff(t) <= 0)} or readings
    for (one, a), (other, b) in itertools.combinations(in_order.items(), 2):
        if not np.array_equal(a, b):
            advice = "Give the whole pattern, as in time_format='%d/%m/%Y %H:%M'"
            raise column.fault(int(np.argmax(a != b)), f"could be {one} or {other}. {advice}")
    return next(iter(in_order.values()))


def _read(column: Column, reader: Callable[[str], datetime], cause: str = "is not a valid time") -> Floats:
    moments: list[datetime] = []
    for row, cell in enumerate(column.cells):
        with contextlib.suppress(ValueError, OverflowError, re.error):
            moments.append(reader(cell))
        if len(moments) == row:
            raise column.fault(row, cause)
        if (moments[row].tzinfo is None) != (moments[0].tzinfo is None):
            raise column.fault(row, f"and {column.cells[0]!r} must both have a time zone, or neither")
    earliest = min(moments)
    return np.array([(moment - earliest).total_seconds() for moment in moments])


def _reader(order: tuple[int, int, int]) -> Callable[[str], datetime]:
    def read(cell: str) -> datetime:
        match = _STAMP.fullmatch(cell)
        if match is None:
            raise ValueError
        year, month, day = (match.group(1, 3, 4)[position] for position in order)
        number = _MONTHS.index(month[:3].lower()) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 1900 if int(year) > 68 else 2000  # as POSIX reads two digits
        midnight = datetime(century + int(year), number, int(day))
        return _at(midnight, *match.groups()[4:]) if match[5] else midnight

    return read


def _time_of_day(cell: str) -> datetime:
    match = CLOCK.fullmatch(cell)
    if match is None:
        raise ValueError
    return _at(_EPOCH, *match.groups())


def _at(midnight: datetime, *clock: str) -> datetime:
    hours, minutes, whole, fraction, half, zone = clock
    if fraction and not whole:  # 01:30.5 is minutes and seconds
        hours, minutes, whole = str(int(hours) // 60), str(int(hours) % 60), minutes
    if int(minutes) > 59 or int(whole or 0) > 60 or (half and int(hours) > 12):
        raise ValueError
    hour = int(hours) % 12 + 12 * (half.lower() == "pm") if half else int(hours)
    second = float(f"{whole or 0}{(fraction or '').replace(',', '.')}")
    if zone:
        midnight = midnight.replace(
            tzinfo=datetime.fromisoformat(f"2000-01-01T00:00{'Z' if zone.isalpha() else zone}").tzinfo
        )
    return midnight + timedelta(hours=hour, minutes=int(minutes), seconds=second)
