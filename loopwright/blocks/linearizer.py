"""The block that asks for linear models during a run."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import KW_ONLY

import numpy as np

from loopwright.blocks.block import Block
from loopwright.blocks.contract import Ports
from loopwright.blocks.parameters import Positive, Several, Vector


class TimeBasedLinearizer(Block):
    """Linearizes the whole diagram at given times. The models are in `result.linearizations`.

    It has no ports, and warns if the diagram had not settled.

    times: when to take the snapshots.
    inputs: the signals that become inputs; by default the top-level Inports.
    outputs: the signals that become outputs; by default the top-level Outports.
    tolerance: the diagram has settled if its states are this close, relatively, to an equilibrium.
    """

    times: Vector
    _: KW_ONLY
    inputs: Several[str] | None = None
    outputs: Several[str] | None = None
    tolerance: Positive = 1e-4

    @property
    def input_ports(self) -> Ports:
        return ()

    @property
    def output_ports(self) -> Ports:
        return ()

    @property
    def jumps(self) -> Iterable[float]:
        return np.atleast_1d(self.times).tolist()
