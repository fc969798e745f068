"""Fcn and MATLAB Function blocks. Their code is run on terms, which writes it out as equations."""

from __future__ import annotations

import dataclasses
import re
from collections import ChainMap
from collections.abc import Mapping, Sequence
from typing import Any

from loopwright import blocks as b
from loopwright.compiler.expressions.evaluation import parse
from loopwright.formats.matlab import terms, tree
from loopwright.formats.matlab.indexing import OutOfRange
from loopwright.formats.matlab.interpreter import Interpreter, guarded, is_function
from loopwright.formats.matlab.syntax import parse_statements
from loopwright.formats.matlab.values import MatlabError, Missing, array
from loopwright.formats.simulink.translation.original import Original
from loopwright.formats.simulink.translation.parts import Part, Signal, Unsupported, vector
from loopwright.formats.simulink.translation.registry import translates

MOST_ASSUMED_VALUES = 200  # of an input whose width is told only by the indices in the code

_FCN_SPELLINGS = {"[": "(", "]": ")", "!=": "~=", "!": "~", "ln": "log", "fabs": "abs", "sgn": "sign"}
_FCN_SPELLINGS |= {"sqrt": "signed_sqrt", "pow": "signed_power", "power": "signed_power"}
# In a Fcn block, a root of a negative number is minus that of its magnitude.
_FCN_ROOTS = """
function y = signed_sqrt(x)
y = sign(x)*sqrt(abs(x));
function y = signed_power(x, p)
if p > floor(p), y = sign(x)*abs(x)^p; else, y = x^p; end
"""


@translates("Fcn", Expr="sin(u[1])")
def fcn(block: Original) -> Part:
    text = re.sub(r"[\[\]]|!=?|\b\w++(?=\s*\()", lambda m: _FCN_SPELLINGS.get(m[0], m[0]), block.text("Expr"))
    text = re.sub(r"(?<![\w.])u\b(?!\s*\()", "u(1)", text)
    statements = parse_statements(f"function y = f(u)\ny = {text};{_FCN_ROOTS}")
    return _function_block(block, [_with_signed_powers(statements[0]), *statements[1:]], (), sees_workspace=True)


def _with_signed_powers(node: Any) -> Any:
    """A syntax tree in which each a^b has become signed_power(a, b), unless b is plainly whole."""
    if isinstance(node, tuple):
        return tuple(map(_with_signed_powers, node))
    if not dataclasses.is_dataclass(node):
        return node
    node = type(node)(**{name: _with_signed_powers(part) for name, part in vars(node).items()})  # type: ignore[misc]
    if isinstance(node, tree.Chain) and all(operator == "^" for operator, _ in node.links):
        node, links = node.first, node.links
        for _, exponent in links:
            if isinstance(exponent, tree.Literal) and isinstance(exponent.value, float) and exponent.value.is_integer():
                node = tree.Chain(node, (("^", exponent),))
            else:
                node = tree.Reference("signed_power", (tree.Step("(", (node, exponent)),))  # type: ignore[arg-type]
    return node


@translates("MATLABFcn", MATLABFcn="sin")
def interpreted_function(block: Original) -> Part:
    text = block.text("MATLABFcn")
    is_name = re.fullmatch(r"[A-Za-z]\w*", text) and text != "u" and text not in block.workspace.variables
    return equations_of(block, f"function y = f(u)\ny = {text}{'(u)' if is_name else ''};")


@translates("MATLAB Function")
def matlab_function(block: Original) -> Part:
    if (chart := block.saved.chart) is None:
        raise Unsupported("the file does not hold the text of its function")
    own = block.text("SystemSampleTime", "-1")
    block.parameters["SampleTime"] = chart.sample_time if own == "-1" else own
    return equations_of(block, chart.script, chart.parameters, sees_workspace=False)


def equations_of(block: Original, code: str, parameters: Sequence[str] = (), sees_workspace: bool = True) -> Part:
    """The first function of the code as a block. Its arguments are the inputs, but for the `parameters`."""
    return _function_block(block, parse_statements(code), parameters, sees_workspace)


def _function_block(
    block: Original, statements: Sequence[tree.Statement], parameters: Sequence[str], sees_workspace: bool
) -> Part:
    functions = {s.name: s for s in statements if isinstance(s, tree.Definition)}
    if not functions:
        raise Unsupported("its code defines no function")
    main = next(iter(functions.values()))
    assigned = {path[0] for path in tree.paths_assigned(main)}
    own = (*main.inputs, *assigned, *list(functions)[1:])
    outer = [path for path in tree.paths_read(main) if path[0] not in own and sees_workspace]
    outer += [(name,) for name in parameters]
    if lacking := [name for name, *_ in outer if name not in block.workspace.variables and not is_function(name)]:
        raise Missing(dict.fromkeys(lacking, ""))

    ports = [name for name in main.inputs if name not in parameters]
    signals = [block.input(k + 1) for k in range(len(ports))]
    names = {path[0] for path in outer if path[0] in block.workspace.variables}
    try:
        return _widening(block, functions, ports, signals, {name: block.workspace.symbols[name] for name in names})
    except MatlabError:
        if not names:
            raise
    # A variable that gives a size or the end of a loop must be known now.
    part = _widening(block, functions, ports, signals, {name: block.workspace.variables[name] for name in names})
    block.workspace.fix(outer, block.path)
    return part


class _TooNarrow(Exception):
    def __init__(self, position: int, width: int) -> None:
        self.position, self.width = position, width


def _widening(
    block: Original, functions: dict[str, tree.Definition], ports: list[str], signals: list[Signal], outer: Any
) -> Part:
    """An input of one value is taken to be as wide as its indices need: in a loop, nothing else may tell."""
    signals = list(signals)
    while True:
        try:
            return _written_out(block, functions, ports, signals, outer)
        except _TooNarrow as narrow:
            signals[narrow.position] = vector(narrow.width)


def _written_out(
    block: Original,
    functions: dict[str, tree.Definition],
    ports: list[str],
    signals: list[Signal],
    outer: Mapping[str, Any],
) -> Part:
    main = next(iter(functions.values()))
    workspace = block.workspace
    listing = terms.Listing({name for name in workspace.names if name in outer or name not in workspace.variables})
    inputs = [listing.reserve(name) for name in ports]
    outputs = [listing.reserve(name) for name in main.outputs]
    arguments = [
        terms.entries_of(name, (signal.width,) * (signal.width > 1)).reshape(signal.shape, order="F")
        for name, signal in zip(inputs, signals)
    ]
    interpreter = Interpreter(ChainMap(dict(zip(ports, arguments)), dict(outer)), functions)
    try:
        with guarded(), listing.in_use():
            interpreter.run(main.body)
            results = [array(interpreter.value(tree.Reference(name))) for name in main.outputs]
            texts = [terms.list_of(result.ravel(order="F").squeeze()) for result in results]
    except OutOfRange as error:
        for position, argument in enumerate(arguments):
            if argument is error.array and block.input(position + 1).width == 1 and error.index <= MOST_ASSUMED_VALUES:
                raise _TooNarrow(position, error.index) from None
        raise
    except Missing as missing:
        raise MatlabError(f"in its code, {missing}") from None
    if not outputs:
        raise Unsupported("its function has no outputs")
    text = listing.text(dict(zip(outputs, texts)))
    widths = {name: signal.width for name, signal in zip(inputs, signals)}
    part = block.make(b.Function, fn=text, inputs=widths, outputs=tuple(outputs)).taking(*inputs)
    part.reads = [name for name in parse(text).reads if name not in inputs]
    return part.giving(*(Signal(result.shape) for result in results))
