"""A source's future, for the controllers that can use it."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from loopwright.blocks.block import Block, overrides
from loopwright.blocks.contract import Signal, State, Timing
from loopwright.blocks.dynamics import Model
from loopwright.blocks.parameters import Count
from loopwright.blocks.sources import Source
from loopwright.blocks.values import vector


class Preview(Source):
    """y = (source(t), source(t + T), ..., source(t + steps T))

    It lets a predictive controller see its setpoint or a measured disturbance coming. Give it the controller's
    sample_time, T.

    source: a source block without a state or a sample time of its own, such as a Step, Steps or Sine.
    steps: how far to look ahead; usually the controller's horizon.
    """

    source: Model
    steps: Count

    def __post_init__(self) -> None:
        source = self.source
        if not isinstance(source, Block) or source.input_ports or len(source.output_ports) != 1:
            raise ValueError("source must be a block with no inputs and one output, such as a Step")
        stateful = any(overrides(source, method) for method in ("initial_state", "crossings"))
        if stateful or source.sample_time is not None or source.timing is Timing.SAMPLED:
            raise ValueError(f"a {type(source).__name__} with a state or a sample time has no known future")
        if not isinstance(self.sample_time, float):
            raise ValueError("sample_time is required; give it that of the controller")

    @property
    def runs_user_code(self) -> bool:
        return self.source.runs_user_code

    @property
    def python_methods(self) -> Mapping[str, str]:
        return self.source.python_methods

    def output(self, t: float, s: State) -> Signal:
        times = [t + step * s.dt for step in range(self.steps + 1)]
        return np.concatenate([vector(self.source.output(time, State(last_instant=time))) for time in times])
