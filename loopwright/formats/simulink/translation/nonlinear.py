"""Discontinuities and lookup tables."""

from __future__ import annotations

from typing import Any

import numpy as np

from loopwright import blocks as b
from loopwright.formats.simulink.translation.original import Original, Pace
from loopwright.formats.simulink.translation.parts import Part, Unsupported
from loopwright.formats.simulink.translation.registry import translates


@translates("Saturate", UpperLimit="0.5", LowerLimit="-0.5")
def saturation(block: Original) -> Part:
    block.require(UpperLimitSource="Dialog", LowerLimitSource="Dialog")
    return block.make(b.Saturation, lower=block.vector("LowerLimit"), upper=block.vector("UpperLimit"))


@translates("Saturation Dynamic")
def dynamic_saturation(block: Original) -> Part:
    return block.make(b.DynamicSaturation)


@translates("DeadZone", LowerValue="-0.5", UpperValue="0.5")
def dead_zone(block: Original) -> Part:
    return block.make(b.DeadZone, lower=block.vector("LowerValue"), upper=block.vector("UpperValue"))


@translates("Dead Zone Dynamic")
def dynamic_dead_zone(block: Original) -> Part:
    return block.equations("u - clip(u, lower, upper)", ["upper", "u", "lower"])


@translates("Wrap To Zero", Threshold="255")
def wrap_to_zero(block: Original) -> Part:
    return block.equations("0 if u > threshold else u", ["u"], threshold=block.vector("Threshold"))


@translates("RateLimiter", RisingSlewLimit="1", FallingSlewLimit="-1", InitialCondition="0")
def rate_limiter(block: Original) -> Part:
    inherits = block.option("SampleTimeMode", {"continuous": False, "inherited": True})
    timing = block.timing(Pace.ADAPTS if inherits else Pace.CONTINUOUS)
    rising, falling = block.vector("RisingSlewLimit"), block.vector("FallingSlewLimit")
    initial = block.vector("InitialCondition") if timing else None  # a continuous one starts at its input
    return block.make(b.RateLimiter, None, rising=rising, falling=falling, initial=initial, **timing)


@translates("Backlash", BacklashWidth="1", InitialOutput="0")
def backlash(block: Original) -> Part:
    return block.make(b.Backlash, width=block.vector("BacklashWidth"), initial=block.vector("InitialOutput"))


@translates("Relay", OnSwitchValue="eps", OffSwitchValue="eps", OnOutputValue="1", OffOutputValue="0")
def relay(block: Original) -> Part:
    names = {"on_above": "OnSwitchValue", "off_below": "OffSwitchValue", "on": "OnOutputValue", "off": "OffOutputValue"}
    return block.make(b.Relay, **{ours: block.vector(theirs) for ours, theirs in names.items()})


@translates("Quantizer", QuantizationInterval="0.5")
def quantizer(block: Original) -> Part:
    return block.make(b.Quantizer, interval=block.vector("QuantizationInterval"), locate=False)


@translates("Coulomb & Viscous Friction", offset="[1 3 2 0]", gain="1")
def friction(block: Original) -> Part:
    return block.make(b.Friction, coulomb=block.vector("offset"), viscous=block.vector("gain"))


@translates("HitCross", HitCrossingOffset="0")
def hit_crossing(block: Original) -> Part:
    block.require(HitCrossingOutputType="Signal")
    direction = block.option("HitCrossingDirection", {name: name for name in ("either", "rising", "falling")})
    return block.make(b.HitCrossing, Pace.ADAPTS, level=block.vector("HitCrossingOffset"), direction=direction)


@translates("InitialCondition", Value="1")
def initial_condition(block: Original) -> Part:
    return block.make(b.InitialCondition, Pace.ADAPTS, value=block.vector("Value"))


def _table(block: Original, axes: list[str], table: str, interpolation: str, extrapolation: str) -> Part:
    methods: dict[str, Any] = {"interpolation": interpolation}
    methods["extrapolation"] = extrapolation if interpolation == "linear" else "clip"
    breakpoints = tuple(map(block.flat, axes))
    if len(axes) == 1:
        return block.make(b.Lookup, breakpoints=breakpoints[0], table=block.flat(table), **methods)
    values = block.matrix(table) if len(axes) == 2 else block.value(table)
    return block.make(b.LookupND, breakpoints=breakpoints, table=values, **methods)


@translates(
    "Lookup_n-D",
    NumberOfTableDimensions="2",
    Table="[4 5 6;16 19 20;10 18 23]",
    BreakpointsForDimension1="[10,22,31]",
    BreakpointsForDimension2="[10,22,31]",
)
def lookup(block: Original) -> Part:
    block.require(DataSpecification="Table and breakpoints", UseOneInputPortForAllInputData="off", TableSource="Dialog")
    linear = dict.fromkeys(("Linear point-slope", "Linear", "Linear Lagrange"), "linear")
    interpolation = block.option("InterpMethod", linear | {"Flat": "flat", "None - Flat": "flat", "Nearest": "nearest"})
    extrapolation = block.option("ExtrapMethod", {"Linear": "linear", "Clip": "clip", "None - Clip": "clip"})
    rank = block.count("NumberOfTableDimensions", 1, 8)
    axes = [f"BreakpointsForDimension{k + 1}" for k in range(rank)]
    block.require(**{f"{axis}Source": "Dialog" for axis in axes})
    if block.option("BreakpointsSpecification", {"Explicit values": False, "Even spacing": True}):
        sizes = np.shape(block.peek("Table")) if rank > 1 else [np.size(block.peek("Table"))]
        block.parameters = {axis + end: "1" for axis in axes for end in ("FirstPoint", "Spacing")} | block.parameters
        axes = [f"{axis}FirstPoint + {axis}Spacing*(0:{size - 1})" for axis, size in zip(axes, sizes)]
    elif absent := [axis for axis in axes if axis not in block.parameters]:
        raise Unsupported(f"the file does not give {absent[0]}")
    return _table(block, axes, "Table", interpolation, extrapolation)


@translates("Lookup", "Lookup2D", InputValues="[-4:5]", RowIndex="[0 1]", ColumnIndex="[0 1]")
def old_lookup(block: Original) -> Part:
    block.formerly(Table="OutputValues")
    if "Table" not in block.parameters:
        raise Unsupported("the file does not give its table")
    methods = {
        "Interpolation-Extrapolation": ("linear", "linear"),
        "Interpolation-Use End Values": ("linear", "clip"),
        "Use Input Nearest": ("nearest", "clip"),
        "Use Input Below": ("flat", "clip"),
    }
    axes = ["InputValues"] if block.saved.type == "Lookup" else ["RowIndex", "ColumnIndex"]
    return _table(block, axes, "Table", *block.option("LookUpMeth", methods))
