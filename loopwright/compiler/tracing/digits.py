"""Rounding to decimal digits, which Python and NumPy do differently. Both functions work on tracers."""

from typing import Any

import numpy as np


def numpy_round(value: Any, digits: int) -> Any:
    """Rounds the scaled value, so 0.35 goes up to 0.4."""
    scale = 10.0 ** abs(digits)
    return np.rint(value * scale) / scale if digits >= 0 else np.rint(value / scale) * scale


def python_round(value: Any, digits: int) -> Any:
    """Rounds the exact value, so 0.35, which is a little less than 35/100, goes down to 0.3."""
    scale = 10.0 ** abs(digits)
    scaled = value * scale if digits >= 0 else value / scale
    lost = _product_error(value, scale) if digits >= 0 else value - scaled * scale
    is_false_tie = (scaled - np.floor(scaled) == 0.5) & (lost != 0)
    whole = np.rint(scaled + is_false_tie * np.copysign(0.5, lost))
    return whole / scale if digits >= 0 else whole * scale


def _product_error(a: Any, b: float) -> Any:
    """The exact product less the rounded one (Dekker, 1971)."""
    (a1, a2), (b1, b2) = _halves(a), _halves(b)
    return a1 * b1 - a * b + a1 * b2 + a2 * b1 + a2 * b2


def _halves(value: Any) -> tuple[Any, Any]:
    spread = value * (2.0**27 + 1)
    high = spread - (spread - value)
    return high, value - high
