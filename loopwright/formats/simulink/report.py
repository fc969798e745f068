"""What an import has to say: everything that stops it at once, or else where it differs from Simulink."""

from __future__ import annotations

from collections.abc import Iterable

from loopwright.errors import DiagramError, warn


def listing(names: Iterable[str], most: int = 8) -> str:
    shown = list(dict.fromkeys(names))
    return ", ".join(shown[:most]) + f" and {len(shown) - most} more" * (len(shown) > most)


class Report:
    def __init__(self, file_name: str) -> None:
        self._file_name = file_name
        self._faults: dict[str, str] = {}
        self._missing: dict[str, tuple[str, list[str]]] = {}
        self._notes: dict[str, list[str]] = {}

    def refuse(self, place: str, cause: str) -> None:
        self._faults.setdefault(place, cause.rstrip("."))

    def lack(self, place: str, reasons: dict[str, str]) -> None:
        for name, reason in reasons.items():
            self._missing.setdefault(name, (reason, []))[1].append(place)

    def note(self, place: str, sentence: str) -> None:
        self._notes.setdefault(sentence, []).append(place)

    def _warnings(self) -> list[str]:
        return [f"{listing(places)}: {sentence}" for sentence, places in self._notes.items()]

    def check(self) -> None:
        """Raises `DiagramError` if anything was refused or is missing."""
        lines = []
        if self._faults:
            lines.append("These are not supported. Change the model, or give a block for each in `replacements`:")
            lines += [f"  {place}: {cause}." for place, cause in self._faults.items()]
        if self._missing:
            lines.append("These variables have no value. Give them in `variables`, or with --set or --variables:")
            for name, (reason, places) in sorted(self._missing.items()):
                lines.append(f"  {name}, used by {listing(places, 3)}{f' ({reason})' * bool(reason)}")
            lines += [
                f"Note that in {warning}"
                for warning in self._warnings()
                if "skipped" in warning or "not read" in warning
            ]
        if lines:
            raise DiagramError("\n".join([f"Cannot import {self._file_name}.", *lines]))

    def warn(self) -> None:
        for warning in self._warnings():
            warn(f"{self._file_name}: {warning}")
