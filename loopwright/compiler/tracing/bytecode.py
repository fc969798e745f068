"""A function's bytecode as steps that are the same on every version of Python, and what is known of their flow.

The steps work on a stack and on numbered variables:

    push, pop, copy, swap     the stack alone
    load, store, take, peek   a variable. `take` unbinds it, and neither that nor `peek` needs it bound
    global, import, function  what depends on the function's globals
    do       (name, count, pushes): the interpreter's method of that name, on so many values of the stack
    pure     (function, count): the same for a function that changes nothing
    call     (count, keywords): the function, a `NULL` on either side of it or its `self`, and the arguments
    spread   pushes the items of a tuple, the first on top
    jump, branch, next        to a step: always; if the value's truth is as given; if the iterator has ended
    label    where jumps arrive
    return, yield, raise
"""

from __future__ import annotations

import dis
import functools
import math
import operator
import sys
import types
from collections.abc import Iterator
from typing import Any, NamedTuple

VERSION = sys.version_info[:2]
NEWEST = (3, 14)  # a later version may give a known instruction another meaning
NULL = object()  # an empty place on the stack, or a variable that is not bound
END = math.inf

_SEES_ITS_FRAME = {"locals", "vars", "dir", "eval", "exec"}
_IDLE = {"RESUME", "NOP", "PRECALL", "EXTENDED_ARG", "COPY_FREE_VARS", "NOT_TAKEN", "KW_NAMES"}
_SYMBOLS = ("+", "-", "*", "/", "//", "%", "**", "@", "&", "|", "^", "<<", ">>")
_NAMES = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or", "xor", "lshift", "rshift")
_BINARY = {symbol: getattr(operator, f"__{name}__") for symbol, name in zip(_SYMBOLS, _NAMES)}
_IN_PLACE = {f"{symbol}=": getattr(operator, f"__i{name}__") for symbol, name in zip(_SYMBOLS, _NAMES)}
_COMPARISONS = dict(zip(dis.cmp_op, (operator.lt, operator.le, operator.eq, operator.ne, operator.gt, operator.ge)))
_CONVERSIONS = (lambda value: value, str, repr, ascii)
_FUNCTION_PARTS = {1: "__defaults__", 2: "__kwdefaults__", 4: "__annotations__", 8: "__closure__", 16: "__annotate__"}
_GROWTH = {"LIST_APPEND": "append", "LIST_EXTEND": "extend", "SET_ADD": "add", "MAP_ADD": "__setitem__"}
_GROWTH |= dict.fromkeys(("SET_UPDATE", "DICT_UPDATE", "DICT_MERGE"), "update")

Step = tuple[str, Any]


def _do(name: str, count: int, pushes: bool = True) -> Step:
    return "do", (name, count, pushes)


def _pure(function: Any, count: int) -> Step:
    return "pure", (function, count)


def _packed(*items: Any) -> tuple[Any, ...]:
    return items


_POP, _PUSH_NULL = ("pop", None), ("push", NULL)
_FIXED: dict[str, list[Step]] = {
    **{name: [] for name in _IDLE},
    "POP_TOP": [_POP],
    "POP_ITER": [_POP],
    "END_FOR": [_POP] * (2 if VERSION == (3, 12) else 1),
    "PUSH_NULL": [_PUSH_NULL],
    "RETURN_GENERATOR": [("push", None)],
    "RETURN_VALUE": [("return", None)],
    "YIELD_VALUE": [("yield", None)],
    "RAISE_VARARGS": [("raise", None)],
    "RERAISE": [("raise", None)],
    "UNARY_NEGATIVE": [("push", operator.neg), _do("unary", 2)],
    "UNARY_POSITIVE": [_pure(operator.pos, 1)],
    "UNARY_INVERT": [_pure(operator.invert, 1)],
    "UNARY_NOT": [_do("negation", 1)],
    "TO_BOOL": [_do("truth", 1)],
    "BINARY_SUBSCR": [_do("item", 2)],
    "BINARY_SLICE": [_pure(slice, 2), _do("item", 2)],
    "STORE_SUBSCR": [_do("set_item", 3, False)],
    "STORE_SLICE": [_pure(slice, 2), _do("set_item", 3, False)],
    "DELETE_SUBSCR": [_do("delete_item", 2, False)],
    "GET_ITER": [_do("cursor", 1)],
    "LIST_TO_TUPLE": [_pure(tuple, 1)],
    "INTRINSIC_LIST_TO_TUPLE": [_pure(tuple, 1)],
    "INTRINSIC_UNARY_POSITIVE": [_pure(operator.pos, 1)],
    "FORMAT_SIMPLE": [_pure(format, 1)],
    "FORMAT_WITH_SPEC": [_pure(format, 2)],
    "BEFORE_WITH": [_do("context", 1), ("push", None)],
}


def _translate(instruction: dis.Instruction, keywords: tuple[str, ...]) -> list[Step]:
    """With variables by their names, and the targets of jumps by their offsets."""
    name, n, value = instruction.opname, instruction.arg or 0, instruction.argval
    symbol = instruction.argrepr
    name = symbol if name == "CALL_INTRINSIC_1" else name
    for variant in ("_BORROW", "_CHECK", "_FORWARD", "_BACKWARD", "_NO_INTERRUPT"):
        name = name.replace(variant, "")
    if name in _FIXED:
        return _FIXED[name]
    if name in _GROWTH:
        count = 1 + (name == "MAP_ADD")
        return [_pure(_packed, count), ("copy", n + 1), ("push", _GROWTH[name]), _do("grow", 3, False)]
    match name:
        case "LOAD_CONST" | "LOAD_SMALL_INT":
            return [("push", value)]
        case "LOAD_COMMON_CONSTANT" if n < 5:  # `all` and `any` are left out, so that they are called and not inlined
            return [("push", (AssertionError, NotImplementedError, tuple, None, None)[n])]
        case "RETURN_CONST":
            return [("push", value), ("return", None)]
        case "COPY" | "SWAP":
            return [(name.lower(), n)]
        case "LOAD_FAST" | "LOAD_CLOSURE":
            return [("load", value)]
        case "STORE_FAST":
            return [("store", value)]
        case "LOAD_FAST_LOAD_FAST" | "STORE_FAST_LOAD_FAST" | "STORE_FAST_STORE_FAST":
            return list(zip(name.lower().split("_")[::2], value))
        case "LOAD_FAST_AND_CLEAR":
            return [("take", value)]
        case "DELETE_FAST":
            return [_PUSH_NULL, ("store", value)]
        case "MAKE_CELL":
            return [("peek", value), _do("cell", 1), ("store", value)]
        case "LOAD_DEREF":
            return [("load", value), _do("cell_value", 1)]
        case "STORE_DEREF":
            return [("load", value), _do("set_cell", 2, False)]
        case "LOAD_GLOBAL" if value not in _SEES_ITS_FRAME:
            return [("global", value), *[_PUSH_NULL] * (n & 1)][:: 1 if VERSION >= (3, 13) else -1]
        case "LOAD_ATTR" | "LOAD_METHOD":
            is_method = name == "LOAD_METHOD" or (VERSION >= (3, 12) and n & 1)
            return [("push", value), _do("attribute", 2), *[_PUSH_NULL] * is_method]
        case "LOAD_SUPER_ATTR":
            inherited = _pure(lambda _, owner, self: getattr(super(owner, self), value), 3)
            return [inherited, *[_PUSH_NULL] * (n & 1)]
        case "LOAD_SPECIAL":
            return [_do("context", 1), _PUSH_NULL]
        case "STORE_ATTR":
            return [("push", value), _do("set_attribute", 3, False)]
        case "IMPORT_NAME":
            return [("import", value)]
        case "IMPORT_FROM":
            return [("copy", 1), ("push", value), _do("attribute", 2)]
        case "BINARY_OP" if symbol in _IN_PLACE:
            return [("push", _IN_PLACE[symbol]), _do("in_place", 3)]
        case "BINARY_OP":
            return [_do("item", 2)] if symbol == "[]" else [("push", _BINARY[symbol]), _do("binary", 3)]
        case "COMPARE_OP":
            return [_pure(_COMPARISONS[value], 2), *[_do("truth", 1)] * symbol.startswith("bool")]
        case "IS_OP" | "CONTAINS_OP":
            return [_do("identical" if name == "IS_OP" else "contained", 2), *[_do("negation", 1)] * n]
        case "BUILD_TUPLE" | "BUILD_LIST" | "BUILD_SET" | "BUILD_STRING":
            kind: Any = {"BUILD_TUPLE": tuple, "BUILD_LIST": list, "BUILD_SET": set}.get(name, "".join)
            return [_pure(lambda *items: kind(items), n)]
        case "BUILD_SLICE":
            return [_pure(slice, n)]
        case "BUILD_MAP":
            return [_pure(lambda *items: dict(zip(items[::2], items[1::2])), 2 * n)]
        case "BUILD_CONST_KEY_MAP":
            return [_pure(lambda *items: dict(zip(items[-1], items)), n + 1)]
        case "UNPACK_SEQUENCE" | "UNPACK_EX":
            counts = (n, None) if name == "UNPACK_SEQUENCE" else (n & 255, n >> 8)
            return [("push", counts), _do("unpacked", 2), ("spread", None)]
        case "FORMAT_VALUE":
            return [_pure(lambda item, spec="": format(_CONVERSIONS[n & 3](item), spec), 2 if n & 4 else 1)]
        case "CONVERT_VALUE":
            return [_pure(_CONVERSIONS[n], 1)]
        case "MAKE_FUNCTION":
            return [("function", [part for flag, part in _FUNCTION_PARTS.items() if n & flag])]
        case "SET_FUNCTION_ATTRIBUTE":
            return [("function", [_FUNCTION_PARTS[n]])]
        case "CALL" | "CALL_KW":
            return [*[("push", keywords)] * (name == "CALL"), ("call", n + 3)]
        case "CALL_FUNCTION_EX":
            return [_do("call_unpacking", 4 if n & 1 or VERSION >= (3, 14) else 3)]
        case "JUMP":
            return [("jump", (value,))]
        case "POP_JUMP_IF_TRUE" | "POP_JUMP_IF_FALSE":
            return [("branch", (value, name.endswith("TRUE")))]
        case "POP_JUMP_IF_NONE" | "POP_JUMP_IF_NOT_NONE":
            return [_pure(lambda item: item is None, 1), ("branch", (value, "NOT" not in name))]
        case "JUMP_IF_TRUE_OR_POP" | "JUMP_IF_FALSE_OR_POP":
            return [("copy", 1), ("branch", (value, "TRUE" in name)), _POP]
        case "FOR_ITER":
            return [("next", (value,))]
    return [("unknown", name)]


class Program(NamedTuple):
    """lines: that of each step in the user's file.
    live: for each step, a bit for each variable that may yet be read.
    loop_ends: for each step that is jumped back to, the last step of its loop.
    """

    steps: list[Step]
    lines: list[int]
    variables: list[str]
    live: list[int]
    loop_ends: dict[int, int]


def _successors(steps: list[Step], index: int) -> Iterator[int]:
    kind, detail = steps[index]
    if kind in ("jump", "branch", "next"):
        yield detail[0]
    if kind not in ("jump", "return", "raise") and index + 1 < len(steps):
        yield index + 1


@functools.lru_cache(maxsize=1024)
def _decoded(code: types.CodeType) -> Program | None:
    steps: list[Step] = []
    lines, places, keywords = [], {}, ()
    for instruction in dis.get_instructions(code):
        places[instruction.offset] = len(steps)
        own = [*[("label", None)] * instruction.is_jump_target, *_translate(instruction, keywords)]
        if instruction.opname in ("KW_NAMES", "CALL"):
            keywords = code.co_consts[instruction.arg or 0] if instruction.opname == "KW_NAMES" else ()
        steps += own
        lines += [(instruction.positions and instruction.positions.lineno) or code.co_firstlineno] * len(own)
    variables = list(dict.fromkeys([*code.co_varnames, *code.co_cellvars, *code.co_freevars]))
    numbers = {name: number for number, name in enumerate(variables)}
    for index, (kind, detail) in enumerate(steps):
        if kind in ("jump", "branch", "next"):
            steps[index] = kind, (places[detail[0]], *detail[1:])
        elif kind in ("load", "store", "take", "peek"):
            steps[index] = kind, numbers[detail]
    live = _liveness(steps)
    # What can only end in an exception is not followed, so its message may be made of anything.
    steps = [("raise", None) if mask is None else step for step, mask in zip(steps, live)]
    if any(steps[index][0] == "unknown" for index in _reached(steps)):
        return None
    return Program(steps, lines, variables, [mask or 0 for mask in live], _loop_ends(steps))


def decode(code: types.CodeType) -> Program | None:
    """None if it can only be run by Python itself."""
    return _decoded(code) if VERSION <= NEWEST else None


def _reached(steps: list[Step]) -> set[int]:
    """Those that run if nothing raises, which leaves out the handlers of exceptions."""
    reached, front = set[int](), {0}
    while front:
        reached |= front
        front = {later for index in front for later in _successors(steps, index)} - reached
    return reached


def _liveness(steps: list[Step]) -> list[int | None]:
    """As `Program.live`, but None for the steps from which no way leads to a result."""
    live: list[int | None] = [None] * len(steps)
    following = [list(_successors(steps, index)) for index in range(len(steps))]
    while True:
        before = live.copy()
        for index in reversed(range(len(steps))):
            kind, detail = steps[index]
            masks = [mask for later in following[index] if (mask := live[later]) is not None]
            if masks or kind in ("return", "yield"):
                mask = functools.reduce(operator.or_, masks, 0)
                if kind in ("load", "take", "peek"):
                    mask |= 1 << detail
                live[index] = mask & ~(1 << detail) if kind == "store" else mask
        if live == before:
            return live


def _loop_ends(steps: list[Step]) -> dict[int, int]:
    ends = {later: index for index in sorted(_reached(steps)) for later in _successors(steps, index) if later <= index}
    for start in sorted(ends, reverse=True):  # `continue` goes to the test of a `while`, and its last line to the body
        ends[start] = max(end for other, end in ends.items() if start <= other <= ends[start])
    return ends
