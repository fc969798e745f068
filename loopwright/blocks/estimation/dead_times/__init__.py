"""A nonlinear model with dead times, as a discrete one whose further states hold what is in the delay lines."""

from loopwright.blocks.estimation.dead_times.model import Delayed
from loopwright.blocks.estimation.dead_times.sampled import Sampled

__all__ = ["Delayed", "Sampled"]
