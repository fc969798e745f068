"""The roles of a nonlinear model's signals."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.dynamics import DelayedDynamics, Variables
from loopwright.blocks.mpc.resting import earlier_inputs
from loopwright.blocks.mpc.roles import Roles, Selection
from loopwright.blocks.promoting import ADVICE
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import suggest

ONLY_IN_FUNCTIONS = -1  # the place in the model of a disturbance that the model does not have, such as a price


def roles_of(
    model: Any,
    dynamics: DelayedDynamics,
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
    nominal = earlier_inputs(model, dynamics)
    advice = "" if isinstance(model, Block) else f" Is it a parameter of a ready-made block? {ADVICE}"
    d = _select("disturbances", disturbances, inputs, nominal, offered, extra, advice)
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


def _initial_outputs(dynamics: DelayedDynamics, inputs: Floats) -> Floats:
    """Zero for any that has no value there."""
    try:
        with np.errstate(all="ignore"):
            return np.nan_to_num(dynamics.h(0.0, dynamics.x0, inputs, dynamics.history), posinf=0.0, neginf=0.0)
    except (ArithmeticError, ValueError):
        return np.zeros(len(dynamics.outputs))


def _select(
    parameter: str,
    names: Sequence[str],
    among: Variables,
    values: Floats,
    offered: Sequence[str] = (),
    extra: Collection[str] = (),
    advice: str = "",
) -> Selection:
    """A name stands for one value, or for a whole port."""
    places: list[int] = []
    labels: list[str] = []
    for name in names:
        if name not in (*extra, *among.names, *among.groups):
            known = dict.fromkeys(offered or among.names)
            raise ValueError(f"{parameter} cannot hold {name!r}. {suggest(name, known)}{advice}")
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
