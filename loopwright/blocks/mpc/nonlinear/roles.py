"""The roles of a nonlinear model's signals, and the user's functions of them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.dynamics import Dynamics, Variables
from loopwright.blocks.mpc.roles import Roles, Selection
from loopwright.blocks.usercode import Role, user_function
from loopwright.blocks.usercode.transcription import transcribe
from loopwright.blocks.values import vector
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import suggest

ARGUMENTS = ("t", "x", "u", "y", "r", "d")
ONLY_IN_FUNCTIONS = -1  # the place in the model of a disturbance that the model does not have, such as a price


def roles_of(
    model: Any,
    dynamics: Dynamics,
    manipulated: Sequence[str],
    disturbances: Sequence[str],
    controlled: Sequence[str],
    foreign: Collection[str],
) -> Roles:
    """foreign: the names that the user's functions take, any of which may be a disturbance."""
    inputs, defaults = dynamics.inputs, dynamics.defaults
    known = {*inputs.names, *inputs.groups, *dynamics.states.names, *dynamics.outputs.names}
    extra = [name for name in disturbances if name in foreign and name not in known]
    offered = [*inputs.names, *(port.name for port in getattr(model, "input_ports", ()) if hasattr(port, "name"))]
    nominal = np.nan_to_num(defaults)
    d = _select("disturbances", disturbances, inputs, nominal, offered, extra)
    # A block's optional ports are its parameters, which nobody means to manipulate without saying so.
    free = [k for k in range(len(inputs)) if np.isnan(defaults[k]) or not isinstance(model, Block)]
    chosen = manipulated or [inputs.names[k] for k in free if k not in d.places]
    u = _select("manipulated", chosen, inputs, nominal, offered)
    if not u.size:
        raise ValueError(f"name the inputs to move in `manipulated`. {suggest('', dict.fromkeys(offered))}")
    for place, name in enumerate(inputs.names):
        if place in u.places and place in d.places:
            raise ValueError(f"{name} cannot be both manipulated and a disturbance")
        if np.isnan(defaults[place]) and place not in (*u.places, *d.places):
            raise ValueError(
                f"the model's input {name} has no value. Name it in `manipulated` or `disturbances`, or give "
                "the model a value for it"
            )
    if not len(dynamics.outputs):
        raise ValueError("the model has no output; give it an Outport")
    at_start = _initial_outputs(dynamics, nominal)
    x = _select("states", dynamics.states.names, dynamics.states, dynamics.x0)
    y = _select("outputs", dynamics.outputs.names, dynamics.outputs, at_start)
    return Roles(x, u, d, y, _select("controlled", controlled, dynamics.outputs, at_start) if controlled else y)


def _by_argument(roles: Roles) -> dict[str, Selection]:
    """What each argument of a user's function holds, besides the time."""
    return dict(zip(ARGUMENTS[1:], (roles.x, roles.u, roles.y, roles.controlled, roles.d)))


def _initial_outputs(dynamics: Dynamics, inputs: Floats) -> Floats:
    """Zero for any that has no value there."""
    try:
        with np.errstate(all="ignore"):
            return np.nan_to_num(dynamics.h(0.0, dynamics.x0, inputs), posinf=0.0, neginf=0.0)
    except (ArithmeticError, ValueError):
        return np.zeros(len(dynamics.outputs))


def _select(
    parameter: str,
    names: Sequence[str],
    among: Variables,
    values: Floats,
    offered: Sequence[str] = (),
    extra: Collection[str] = (),
) -> Selection:
    """A name stands for one value, or for a whole port."""
    places: list[int] = []
    labels: list[str] = []
    for name in names:
        if name not in (*extra, *among.names, *among.groups):
            raise ValueError(f"{parameter} cannot hold {name!r}. {suggest(name, offered or among.names)}")
        found = [ONLY_IN_FUNCTIONS] if name in extra else among.find(name)
        places += found
        labels += [name] if name in extra else [among.names[place] for place in found]
    for label in labels:
        if labels.count(label) > 1:
            raise ValueError(f"{parameter} holds {label!r} twice")
    groups = {
        port: range(first, first + len(span))
        for port, span in among.groups.items()
        for first in range(len(places))
        if places[first : first + len(span)] == list(span)
    }
    is_named = all(label.isidentifier() for label in labels)
    point = np.append(values, 0.0)[places]
    return Selection(Variables(tuple(labels), groups), places, point, tuple(labels) if is_named else ())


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
