"""Model predictive control on linear models."""

from loopwright.blocks.mpc.linear.infinite_horizon import InfiniteHorizonMPC
from loopwright.blocks.mpc.linear.linear_mpc import LinearMPC

__all__ = ["InfiniteHorizonMPC", "LinearMPC"]
