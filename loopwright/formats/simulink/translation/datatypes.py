"""Simulink's data types. Every Loopwright signal is a double."""

from __future__ import annotations

import re

from loopwright import blocks as b
from loopwright.formats.matlab.functions import INTEGER_RANGES
from loopwright.formats.simulink.translation.original import Original
from loopwright.formats.simulink.translation.parts import Part, Unsupported
from loopwright.formats.simulink.translation.registry import kind_of, translates

# The blocks whose values fit any integer type, or whose translators make them fit.
_MAY_BE_INTEGER = re.compile(
    r"Constant|DataTypeConversion|Logic|RelationalOperator|Compare To \w+|Detect .*|Interval Test.*|Inport|Outport"
    r"|SignalSpecification|Repeating Sequence Stair|Switch|MultiPortSwitch"
)
_ROUNDINGS = {
    "Zero": "trunc(u)",
    "Floor": "floor(u)",
    "Ceiling": "ceil(u)",
    "Nearest": "floor(u + 0.5)",
    "Round": "sign(u)*floor(abs(u) + 0.5)",
    "Convergent": "round(u)",
    "Simplest": "trunc(u)",
}


def type_of(block: Original) -> str:
    """ "double", "single", "boolean" or an integer type. An inherited type counts as double."""
    name = block.text("OutDataTypeStr") or block.text("OutDataTypeMode") or block.text("DataType", "double")
    if name == "Specify via dialog":  # as early releases have it
        name = block.text("OutDataType", name)
    name = re.sub(r"^(?:float|fixdt)\('(double|single|u?int\d+)'\)$", r"\1", name)
    if name in ("single", "boolean", *INTEGER_RANGES):
        return name
    if re.match(r"double|auto|Inherit|Same as|Logical|Boolean|Bus:|fixdt\('boolean", name):
        return "double"
    raise Unsupported(f"the data type {name} is not supported")


def check_type(block: Original) -> None:
    name = type_of(block)
    if name == "single":
        block.note("Single precision is computed in double.")
    elif name != "double" and not _MAY_BE_INTEGER.fullmatch(kind_of(block.saved)):
        raise Unsupported(f"arithmetic in {name} is not supported")


def cast_of(block: Original) -> str:
    """The MATLAB function that makes a parameter fit the type of the output."""
    name = type_of(block)
    if name in INTEGER_RANGES:
        block.note("The values are whole, but the blocks that follow compute in double, and do not round or overflow.")
    return name


@translates("DataTypeConversion")
def conversion(block: Original) -> Part:
    name = cast_of(block)
    if name == "boolean":
        return block.make(b.Compare, operator="!=", constant=0.0)
    if name not in INTEGER_RANGES:
        return block.make(b.Gain)
    (lowest, highest), rounded = INTEGER_RANGES[name], block.option("RndMeth", _ROUNDINGS)
    if block.flag("SaturateOnIntegerOverflow", True):
        return block.equations(f"clip({rounded}, {lowest}, {highest})", ["u"])
    span = highest - lowest + 1
    return block.equations(f"n = {rounded}\nn - {span}*floor((n + {-lowest})/{span})", ["u"])
