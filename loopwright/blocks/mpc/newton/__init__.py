"""Newton-type one-step control with constraints, and the nonlinear internal-model structure."""

from loopwright.blocks.mpc.newton.controller import NewtonController
from loopwright.blocks.mpc.newton.internal_model import InternalModel

__all__ = ["InternalModel", "NewtonController"]
