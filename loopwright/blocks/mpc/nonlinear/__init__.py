"""Model predictive control on nonlinear models."""

from loopwright.blocks.mpc.nonlinear.block import NonlinearMPC

__all__ = ["NonlinearMPC"]
