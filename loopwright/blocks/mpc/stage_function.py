"""A user's function of a controller's signals at one step, such as a cost or a constraint."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from loopwright.blocks.mpc.roles import Roles, Selection
from loopwright.blocks.usercode import Role, user_function
from loopwright.blocks.usercode.transcription import transcribe
from loopwright.blocks.values import vector
from loopwright.errors import suggest

ARGUMENTS = ("t", "x", "u", "y", "r", "d")


def _by_argument(roles: Roles) -> dict[str, Selection]:
    """What each argument of a user's function holds, besides the time."""
    return dict(zip(ARGUMENTS[1:], (roles.x, roles.u, roles.y, roles.controlled, roles.d)))


def names_taken(code: Any) -> list[str]:
    """The names that a user's function takes, besides `ARGUMENTS`."""
    return [port.name for port in user_function(code, Role(provided=ARGUMENTS)).ports]


class StageFunction:
    """A user's function of `ARGUMENTS`, and of any single state, input, output or disturbance by its name."""

    def __init__(self, parameter: str, code: Any, roles: Roles) -> None:
        channels = {name: part.signals.names for name, part in _by_argument(roles).items() if name != "r"}
        channels["y"] = tuple("" if name in channels["x"] else name for name in channels["y"])
        role = Role(provided=ARGUMENTS, channels=channels)
        self._code, self._role = code, role
        self._function, self._entries = user_function(code, role), role.entries
        for port in self._function.ports:
            if not port.optional and port.name not in self._entries:
                advice = suggest(port.name, [*ARGUMENTS, *self._entries])
                raise ValueError(
                    f"{parameter} takes {port.name!r}, which is none of the model's signals. {advice} "
                    "If it comes by wire, name it in `disturbances`"
                )
        self.examples = {"t": np.float64(0)} | {name: part.point for name, part in _by_argument(roles).items()}
        self.size = self._measure(parameter)

    def _measure(self, parameter: str) -> int:
        """How many values it gives. The nominal point may lie outside its domain."""
        for shift in (0.0, 1.0, 0.1, 100.0):
            try:
                with np.errstate(all="ignore"):
                    return len(self({name: value + shift for name, value in self.examples.items()}))
            except (ArithmeticError, ValueError) as error:
                failure: Exception = error
            except Exception as error:
                failure = error
                break
        raise ValueError(f"{parameter} fails at the model's initial state: {type(failure).__name__}: {failure}")

    def _with_names(self, values: Mapping[str, Any]) -> dict[str, Any]:
        taken = {port.name: self._entries[port.name] for port in self._function.ports if port.name in self._entries}
        return {**values, **{name: values[whole][k : k + 1] for name, (whole, k) in taken.items()}}

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return vector(self._function(self._with_names(values)))

    def as_text(self) -> str:
        if isinstance(self._code, str):
            return self._code
        empty = [name for name, value in self.examples.items() if not value.size]
        return transcribe(self, self._role, self.examples, fixed=empty, taken=())
