"""`c2d`: the discrete equivalent of a system, a block or a diagram."""

from __future__ import annotations

from typing import TYPE_CHECKING, overload

import numpy as np

from loopwright.blocks.linear.models import Discretization, as_model
from loopwright.blocks.linear.plants import LinearPlant, as_plant
from loopwright.errors import DiagramError

if TYPE_CHECKING:
    import control

    from loopwright.blocks.block import Block
    from loopwright.blocks.linear.models import LinearModel
    from loopwright.diagrams.diagram import Diagram
    from loopwright.diagrams.linearization import Linearization


@overload
def c2d(
    system: Block | Diagram | LinearModel | tuple[object, object, object, object],
    sample_time: float,
    method: Discretization = "zoh",
    *,
    prewarp: float | None = None,
) -> Linearization: ...
@overload
def c2d(
    system: object, sample_time: float, method: Discretization = "zoh", *, prewarp: float | None = None
) -> control.StateSpace | control.TransferFunction: ...
def c2d(
    system: object, sample_time: float, method: Discretization = "zoh", *, prewarp: float | None = None
) -> control.StateSpace | control.TransferFunction:
    """The discrete equivalent of a continuous system, as a python-control system.

    A python-control `TransferFunction` gives another; all else gives a `StateSpace`. Signal names and the
    operating point (`x0`, `u0`, `y0`, `operating_point`) are kept.

    system: a system of python-control or scipy.signal, a `LinearModel`, a tuple (A, B, C, D), a block or a diagram.
        With "zoh", the dead times of a block, of a diagram or of what `linearize` gave become states, exactly.
    sample_time: the period.
    method: "zoh" is exact for inputs held between ticks, and "foh" for inputs that are straight between them.
        "tustin" substitutes s = 2/T (z - 1)/(z + 1). Only "zoh" keeps the physical meaning of the states.
    prewarp: for "tustin", a frequency (radians per unit of time) at which the response is to be exact.
    """
    import control

    try:
        plant = LinearPlant(as_plant(system))
    except ValueError as error:
        raise DiagramError(f"c2d: system{' ' if str(error).startswith('must') else ': '}{error}") from None
    if method == "zoh" and prewarp is None:
        model = plant.sampled(sample_time)
    elif plant.has_timing and not plant.is_approximated:
        raise DiagramError(
            "c2d: only method='zoh' takes dead times and sampled blocks. For another, linearize a diagram first."
        )
    else:
        model = plant.outline.discretized(sample_time, method, prewarp)
    names = {kind: list(labels) for kind in ("inputs", "outputs", "states") if (labels := getattr(model, kind))}
    if isinstance(system, control.TransferFunction):
        num, den = (np.empty((system.noutputs, system.ninputs), dtype=object) for _ in range(2))
        for i, j in np.ndindex(num.shape):
            entry = control.tf(c2d(as_model(system[i, j]), sample_time, method, prewarp=prewarp))
            num[i, j], den[i, j] = entry.num[0][0], entry.den[0][0]
        discrete = control.tf(num.tolist(), den.tolist(), model.dt, **names)
    else:
        discrete = control.ss(*model.matrices, model.dt, **names)
        discrete.x0 = np.resize(model.x0, discrete.nstates)
    discrete.u0, discrete.y0 = (np.resize(model.u0, discrete.ninputs), np.resize(model.y0, discrete.noutputs))
    for name in ("operating_point", "notes"):
        if hasattr(system, name):
            setattr(discrete, name, getattr(system, name))
    if plant.is_approximated and method == "zoh":
        discrete.notes = [note for note in system.notes if "Pade" not in note] if hasattr(system, "notes") else []
    return discrete
