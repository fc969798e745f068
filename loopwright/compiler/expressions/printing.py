"""Writing a trace as equations that do the same operations in the same order."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from loopwright.compiler.expressions.parsing import is_name
from loopwright.compiler.expressions.vocabulary import CONSTANTS, FUNCTIONS
from loopwright.compiler.tracing.graph import TABLE_READS, Instruction, Trace
from loopwright.compiler.tracing.tracer import Untraceable

LONGEST_TERM = 90  # characters; a longer one gets a line of its own

# How tightly each form binds.
CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(10)
_INFIX = {
    "or": (" or ", OR),
    "and": (" and ", AND),
    "lt": (" < ", COMPARISON),
    "le": (" <= ", COMPARISON),
    "eq": (" == ", COMPARISON),
    "ne": (" != ", COMPARISON),
    "add": (" + ", SUM),
    "sub": (" - ", SUM),
    "mul": ("*", PRODUCT),
    "div": ("/", PRODUCT),
    "pow": ("^", POWER),
}
_MIRRORED = {" < ": " > ", " <= ": " >= "}
_RENAMED = {"fabs": "abs", "rint": "round"}


class Term(NamedTuple):
    text: str
    binding: int = ATOM
    is_number: bool = False

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def number(value: float) -> str:
    """The shortest text that reads back exactly."""
    return repr(float(value)).removesuffix(".0")


def _infix(operation: str, a: Term, b: Term) -> Term:
    symbol, binding = _INFIX[operation]
    if a.is_number and symbol in _MIRRORED:
        a, b, symbol = b, a, _MIRRORED[symbol]
    left = ATOM if binding == POWER else binding + (binding == COMPARISON)
    return Term(f"{a.within(left)}{symbol}{b.within(binding + 1)}", binding)


def _term(operation: str, operands: Sequence[Term]) -> Term:
    match operation, operands:
        case "neg", [a]:
            return Term(f"-{a.within(POWER)}", SIGN)
        case "not", [a]:
            return Term(f"not {a.within(NOT)}", NOT)
        case ("mul", [Term("1"), a]) | ("mul", [a, Term("1")]):
            return a
        case "select", [condition, a, b]:
            return Term(f"{a.within(OR)} if {condition.within(OR)} else {b.text}", CHOICE)
        case _, [a, b] if operation in _INFIX:
            return _infix(operation, a, b)
    name = _RENAMED.get(operation, operation)
    if name not in FUNCTIONS:
        raise Untraceable(f"equations have no form for its operation {operation!r}")
    return Term(f"{name}({', '.join(operand.text for operand in operands)})")


def write(
    trace: Trace, inputs: Sequence[str], labels: Mapping[int, str], taken: Collection[str]
) -> tuple[list[str], list[str]]:
    """The lines that assign intermediate variables, and then an expression for each output.

    inputs: how to write each input of the trace.
    labels: names for some of its instructions.
    taken: names that no variable may get.
    """
    steps: list[Instruction] = [
        ("square", operands[:1], None) if operation == "mul" and operands[0] == operands[1] else step
        for step in trace.instructions
        for operation, operands, _ in [step]
    ]
    uses = Counter([*trace.outputs, *(operand for _, operands, _ in steps for operand in operands)])
    used, serial = {*taken, *CONSTANTS}, itertools.count(1)
    lines: list[str] = []
    terms: list[Term] = []
    tables: dict[tuple[int, int], Term] = {}

    def assign(text: str, label: str | None, stem: str = "v") -> Term:
        name = label if label and is_name(label) else f"{stem}{next(serial)}"
        while name in used:
            name = f"{label or stem}_{next(serial)}"
        used.add(name)
        lines.append(f"{name} = {text}")
        return Term(name)

    for node, (operation, operands, detail) in enumerate(steps):
        arguments = [terms[operand] for operand in operands]
        if operation == "input":
            terms.append(Term(inputs[detail]))
        elif operation in ("constant", "literal"):
            text = number(float(trace.constants[detail]) if operation == "constant" else detail)
            terms.append(Term(text, SIGN if text.startswith("-") else ATOM, is_number=True))
        else:
            if operation in TABLE_READS:
                if detail not in tables:
                    entries = trace.constants[detail[0] : detail[0] + detail[1]]
                    tables[detail] = assign(f"[{', '.join(map(number, entries))}]", None, "table")
                arguments.insert(0, tables[detail])
            term = _term("pow", [*arguments, Term("2")]) if operation == "square" else _term(operation, arguments)
            is_shared = uses[node] > 1 and len(term.text) > 12
            is_long = len(term.text) > LONGEST_TERM and node not in trace.outputs
            terms.append(assign(term.text, labels.get(node)) if node in labels or is_shared or is_long else term)
    return lines, [terms[output].text for output in trace.outputs]
