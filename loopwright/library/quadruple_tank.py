"""Four tanks and two pumps. Two valves decide whether the plant has a zero in the right half-plane.

K. H. Johansson, "The quadruple-tank process: a multivariable laboratory process with an adjustable zero", IEEE
Transactions on Control Systems Technology 8 (2000), 456-465. Time is in seconds, levels are in cm, and the pumps'
inputs in volts.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from loopwright import blocks as b

LEVELS = ("h1", "h2", "h3", "h4")
PUMPS = ("v1", "v2")
AREAS = np.array([28.0, 32.0, 28.0, 32.0])  # cm^2
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm^2
GRAVITY = 981.0  # cm/s^2


class Setting(NamedTuple):
    """shares: of each pump's flow that goes to its lower tank. pumps: their flows in cm^3/s for each volt."""

    shares: tuple[float, float]
    pumps: tuple[float, float]
    voltages: tuple[float, float]


MINIMUM_PHASE = Setting((0.70, 0.60), (3.33, 3.35), (3.00, 3.00))
NON_MINIMUM_PHASE = Setting((0.43, 0.34), (3.14, 3.29), (3.15, 3.15))


def plant(setting: Setting = MINIMUM_PHASE) -> b.ODE:
    """The tanks, at rest for the setting's voltages. Tank 3 drains into tank 1, and tank 4 into tank 2."""
    (first, second), pumps = setting.shares, np.array(setting.pumps)
    feeds = np.array([[first, 0], [0, second], [0, 1 - second], [1 - first, 0]]) * pumps
    drains = np.eye(4) - np.eye(4, k=2)

    def rates(t: float, h: Any, v: Any) -> Any:
        return (feeds @ v - drains @ (OUTLETS * np.sqrt(2 * GRAVITY * np.maximum(h, 0)))) / AREAS

    resting = (np.linalg.solve(drains, feeds @ setting.voltages) / OUTLETS) ** 2 / (2 * GRAVITY)
    return b.ODE(rates, resting, states=LEVELS, inputs={"v": PUMPS})
