"""The bounds that linear and nonlinear MPC both take, as parameters and by wire."""

from __future__ import annotations

from dataclasses import KW_ONLY

from loopwright.blocks.block import Block
from loopwright.blocks.mpc.roles import Roles, carried_by
from loopwright.blocks.mpc.tuning import Bounds, PerSignal

KINDS = ("u", "du", "y", "x")


class Bounded(Block):
    """A controller with bounds on its inputs, their moves, its outputs and its states.

    u_min: lower bounds on the inputs.
    u_max: upper bounds on the inputs.
    du_min: lower bounds on the moves; by default -du_max.
    du_max: upper bounds on the moves.
    y_min: lower bounds on the model's outputs, controlled or not.
    y_max: upper bounds on the outputs.
    x_min: lower bounds on the states.
    x_max: upper bounds on the states.
    u_soft: softens the bounds on inputs, with this weight on each squared violation; inf keeps a bound hard.
    du_soft: the same for the moves.
    y_soft: the same for the outputs.
    x_soft: the same for the states.
    """

    _: KW_ONLY
    u_min: PerSignal | None = None
    u_max: PerSignal | None = None
    du_min: PerSignal | None = None
    du_max: PerSignal | None = None
    y_min: PerSignal | None = None
    y_max: PerSignal | None = None
    x_min: PerSignal | None = None
    x_max: PerSignal | None = None
    u_soft: PerSignal | None = None
    du_soft: PerSignal | None = None
    y_soft: PerSignal | None = None
    x_soft: PerSignal | None = None

    def _bounds(self, roles: Roles) -> dict[str, Bounds]:
        given = {kind: [getattr(self, f"{kind}_{part}") for part in ("min", "max", "soft")] for kind in KINDS}
        return {kind: Bounds.of(kind, carried_by(kind, roles).signals, *given[kind]) for kind in KINDS}


def bound_ports(roles: Roles) -> dict[str, int]:
    """The width of each port at which a wire replaces a bound."""
    return {f"{kind}_{side}": carried_by(kind, roles).size for kind in KINDS for side in ("min", "max")}
