"""The parts that a model's signals play for a controller."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from loopwright.blocks.dynamics import Variables
from loopwright.blocks.mpc.tuning import per_signal
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError, count, suggest


class Selection(NamedTuple):
    """Some of a model's signals: their names, their places in the model, and their operating point.

    channels: the names, if the model gave them; empty if they are only numbered.
    """

    signals: Variables
    places: list[int]
    point: Floats
    channels: tuple[str, ...]

    @staticmethod
    def of(letter: str, names: Sequence[str], point: Floats, size: int) -> Selection:
        signals = Variables.of([(letter, size, names)])
        return Selection(signals, list(range(size)), np.resize(point, size), tuple(names))

    @property
    def size(self) -> int:
        return len(self.places)

    def only(self, parameter: str, names: Sequence[str]) -> Selection:
        known = self.signals.names
        for name in names:
            if name not in known:
                raise ValueError(f"{parameter} cannot hold {name!r}. {suggest(name, known)}")
            if names.count(name) > 1:
                raise ValueError(f"{parameter} holds {name!r} twice")
        places, chosen = [known.index(name) for name in names], tuple(names)
        return Selection(Variables(chosen, {}), places, self.point[places], chosen if self.channels else ())

    def order(self, channels: Sequence[str]) -> list[int]:
        """Where each signal is on a wire: by name if the wire has these very names, and else in order."""
        if self.channels and sorted(channels) == sorted(self.channels):
            return [channels.index(name) for name in self.channels]
        return list(range(self.size))


class Roles(NamedTuple):
    """The states, manipulated inputs, measured disturbances, outputs and controlled outputs of a model."""

    x: Selection
    u: Selection
    d: Selection
    y: Selection
    controlled: Selection

    def initial_input(self, given: Any) -> Floats:
        u = per_signal("u_initial", given, self.u.signals, self.u.point)
        if not np.isfinite(u).all():
            raise ValueError("u_initial must be finite")
        return u

    def measured(self, width: int, channels: Sequence[str]) -> list[int]:
        """Which of the model's outputs a wire of measurements carries."""
        names = self.y.channels
        if channels and len(set(channels) & set(names)) == width:
            return [names.index(name) for name in channels]
        for selection in (self.y, self.controlled):
            if selection.size == width:
                return selection.places
        wanted = f"all {self.y.size} of the model's outputs, the {self.controlled.size} controlled ones"
        raise ValueError(f"y must carry {wanted}, or some with the model's names for them, but has {width}")


def carried_by(port: str, roles: Roles) -> Selection:
    """The signals on a controller's port, such as the inputs for "du_max"."""
    kind = port.partition("_")[0]
    return getattr(roles, {"r": "controlled", "du": "u"}.get(kind, kind))


def previewed_steps(port: str, width: int, signals: Selection) -> int:
    """How many samples of the signals a wire of this width holds."""
    if width % signals.size:
        names = ", ".join(signals.signals.names)
        raise DiagramError(f"{port} takes {count(signals.size)} ({names}), or that many for each step of a preview")
    return width // signals.size
