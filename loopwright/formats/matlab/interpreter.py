"""Running MATLAB expressions and statements."""

from __future__ import annotations

import collections
import contextlib
import functools
import re
import warnings
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from typing import Any

import numpy as np

from loopwright.compiler.expressions.allowance import spend
from loopwright.formats.matlab import indexing, operators, terms, tree
from loopwright.formats.matlab.control import CONTROL_FUNCTIONS, model_field
from loopwright.formats.matlab.functions import DEFINITIONS, FUNCTIONS, INTEGER_RANGES, sizes
from loopwright.formats.matlab.syntax import parse_statements
from loopwright.formats.matlab.values import (
    MAX_NESTING,
    MatlabError,
    Missing,
    Unknown,
    array,
    describe,
    is_model,
    is_symbolic,
    numbers,
    tidy,
    whole,
)

STEP = 100  # the cost of visiting a node of the tree, in operations on numbers

# Commands that change no variable.
HARMLESS = re.compile(
    "disp|display|fprintf|sprintf|warning|assert|coder|format|clc|close|clf|figure|plot|subplot|semilog[xy]|loglog"
    "|stairs|hold|grid|axis|[xy]lim|[xy]label|title|legend|bode|step|impulse|nyquist|margin|rlocus|pzmap|drawnow"
    "|tic|toc|pause|addpath|rmpath|save|open_system|load_system|echo"
)
_JUMPS = ("return", "break", "continue")


@functools.cache
def _defined() -> dict[str, tree.Definition]:
    return {d.name: d for d in parse_statements(DEFINITIONS) if isinstance(d, tree.Definition)}


def is_function(name: str) -> bool:
    return name in FUNCTIONS or name in CONTROL_FUNCTIONS or name in _defined() or name in ("end", "exist", "Simulink")


@contextlib.contextmanager
def guarded() -> Iterator[None]:
    """Arithmetic is silent, as in MATLAB, and whatever NumPy or python-control refuses is a `MatlabError`."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MatlabError:
        raise
    except RecursionError:
        raise MatlabError("it is nested too deeply") from None
    except ValueError as error:
        raise MatlabError(str(error)) from None
    except (TypeError, LookupError, AttributeError, ArithmeticError, NotImplementedError):
        raise MatlabError("its operands are of kinds or sizes that do not fit") from None


class Interpreter:
    """Call its methods under `guarded` and an allowance.

    variables: changed by the statements. functions: those that the text itself defines.
    """

    def __init__(
        self,
        variables: MutableMapping[str, Any],
        functions: Mapping[str, tree.Definition] | None = None,
        depth: int = 0,
    ) -> None:
        self.variables = variables
        self._functions = functions or {}
        self._depth = depth
        self._ends: list[int] = []
        self._loops = 0

    def value(self, node: tree.Expression) -> Any:
        spend(0, STEP)
        match node:
            case tree.Literal(constant):
                return tidy(constant)
            case tree.Reference():
                return self._results(node, 1)[0]
            case tree.Unary(symbol, operand):
                return operators.UNARY[symbol](self.value(operand))
            case tree.Chain(first, links):
                return functools.reduce(self._link, links, self.value(first))
            case tree.Range(parts) if parts:
                return operators.span(*map(self.value, parts))
            case tree.Brackets(rows, is_cell=True):
                return [self.value(entry) for row in rows for entry in row]
            case tree.Brackets(rows):
                return operators.join([operators.join([*map(self._entry, row)], 1) for row in rows], 0)
        raise MatlabError("a lone colon can only be an index")

    def lacking(self, node: tree.Expression, first: Missing) -> Missing:
        """All the variables that an expression lacks, of which `value` reports only the first."""
        reasons = dict(first.reasons)
        for part in tree.walk(node):
            try:
                if isinstance(part, tree.Reference):
                    self.value(part)
            except Missing as missing:
                reasons |= missing.reasons
            except MatlabError:
                continue
        return Missing(reasons)

    def _entry(self, node: tree.Expression) -> Any:
        """The same as `value`, but at the cost of one number for the entries of a long table."""
        match node:
            case tree.Literal(float() as number):
                return np.array([[number]])
            case tree.Unary("-", tree.Literal(float() as number)):
                return np.array([[-number]])
        return self.value(node)

    def _link(self, left: Any, link: tuple[str, tree.Expression | None]) -> Any:
        symbol, operand = link
        spend(0, STEP)
        if operand is None:
            return operators.transpose(left, conjugate=symbol == "'")
        if symbol in ("&&", "||") and not is_symbolic(left):
            decided = bool(self._truth(left).item()) == (symbol == "||")
            return self._truth(left if decided else self.value(operand))
        return operators.binary(symbol, left, self.value(operand))

    def _truth(self, value: Any) -> np.ndarray:
        if is_symbolic(value) and value.size == 1 and terms.is_truth(value.item()):
            return value
        return tidy(FUNCTIONS["all"](value, "all") if array(value).size else False)

    def _results(self, node: tree.Reference, wanted: int) -> Sequence[Any]:
        name, steps = node.name, node.steps
        if name in self.variables:
            results = [self.variables[name]]
        elif name == "end" and self._ends:
            results = [tidy(self._ends[-1])]
        else:
            if name == "Simulink" and steps[:1] == (tree.Step(".", field="Parameter"),):
                name, steps = "Simulink.Parameter", steps[1:]
            called = bool(steps) and steps[0].kind == "("
            results = self._call(name, steps[0].arguments if called else (), wanted)
            steps = steps[called:]
        for step in steps:
            results = [self._follow(self._known(results[0], name), step, name)]
            name += f".{step.field}" * bool(step.field)
        if len(results) < wanted:
            raise MatlabError(f"{name} does not give {wanted} results here")
        return [self._known(result, name) for result in results]

    @staticmethod
    def _known(value: Any, name: str) -> Any:
        if isinstance(value, Unknown):
            raise Missing(value.cause.reasons if value.cause else {name: value.reason})
        return value

    def _follow(self, value: Any, step: tree.Step, name: str) -> Any:
        if step.kind == "." and isinstance(value, Mapping):
            return value.get(step.field, Unknown(""))
        if step.kind == "." and is_model(value):
            return model_field(value, step.field)
        if step.field == "Value" and isinstance(value, np.ndarray):  # a Simulink.Parameter is kept as its value
            return value
        if step.kind == "(" and isinstance(value, np.ndarray):
            return indexing.read(value, self._indices(value.shape, step))
        if step.kind != "." and isinstance(value, list):
            places = np.arange(len(value))[None]
            return value[whole(indexing.read(places, self._indices(places.shape, step)))]
        raise MatlabError(f"{name} is {describe(value)}, so {step.kind}{step.field} cannot follow it")

    def _indices(self, shape: tuple[int, ...], step: tree.Step) -> list[Any]:
        indices = []
        for argument, end in zip(step.arguments, indexing.extents(shape, len(step.arguments))):
            self._ends.append(end)
            try:
                indices.append(indexing.ALL if argument == tree.Range() else self.value(argument))
            finally:
                self._ends.pop()
        return indices

    def _call(self, name: str, nodes: Sequence[tree.Expression], wanted: int) -> list[Any]:
        if name == "Simulink.Parameter":
            return [self.value(nodes[0]) if nodes else np.zeros((0, 0))]
        if name not in self._functions and not is_function(name):
            raise Missing({name: "it is no variable, and no supported function" if nodes else ""})
        arguments = [self.value(node) for node in nodes]
        if definition := self._functions.get(name) or _defined().get(name):
            return self.invoke(definition, arguments, wanted)
        if name == "exist":
            return [tidy(arguments[0] in self.variables)]
        if name in INTEGER_RANGES and is_symbolic(*arguments):
            raise MatlabError(f"arithmetic in {name} is not supported")
        try:
            if name == "size" and wanted > len(arguments) == 1:
                result = sizes(arguments[0], wanted)
            else:
                result = (FUNCTIONS.get(name) or CONTROL_FUNCTIONS[name])(*arguments)
        except MatlabError as error:
            raise MatlabError(f"{name}: {error}") from None
        except (TypeError, LookupError, AttributeError):
            raise MatlabError(f"{name} is not supported with these arguments") from None
        return [tidy(part) for part in (result if isinstance(result, tuple) else (result,))]

    def invoke(self, definition: tree.Definition, arguments: Sequence[Any], wanted: int) -> list[Any]:
        if self._depth >= MAX_NESTING // 2:
            raise MatlabError("its functions call each other too deeply")
        if len(arguments) != len(definition.inputs):
            raise MatlabError(f"{definition.name} takes {len(definition.inputs)} arguments here")
        inner = Interpreter(dict(zip(definition.inputs, arguments)), self._functions, self._depth + 1)
        inner.run(definition.body)
        unset = Unknown(f"{definition.name} does not assign it")
        return [self._known(inner.variables.get(name, unset), name) for name in definition.outputs[:wanted]]

    def run(self, statements: Sequence[tree.Statement]) -> str | None:
        """Returns the word that cut them short, if one did: "return", "break" or "continue"."""
        for position, statement in enumerate(statements):
            spend(0, STEP)
            jump = None
            match statement:
                case tree.Assignment():
                    self.assign(statement)
                case tree.If(text, branches):
                    # A jump under a signal's condition ends one branch only, so each branch takes in what follows.
                    if any(isinstance(n, tree.Command) and n.name in _JUMPS for n in self._walk(branches)):
                        return self._branch(text, branches, statements[position + 1 :])
                    self._branch(text, branches, ())
                case tree.Loop():
                    jump = self._loop(statement)
                case tree.Command(_, name) if name in _JUMPS:
                    jump = name
                case tree.Command(_, name) if not HARMLESS.fullmatch(name):
                    self.command(statement)
                case tree.Unreadable(text, _, reason):
                    raise MatlabError(f"in {text!r}, {reason}")
            if jump:
                return jump
        return None

    @staticmethod
    def _walk(node: Any) -> Iterator[Any]:
        for part in tree.walk(node):
            spend(0, STEP // 10)
            yield part

    def command(self, command: tree.Command) -> None:
        if command.name == "persistent":
            raise MatlabError("persistent variables are not supported; keep the state in a Unit Delay")
        raise MatlabError(f"{command.text!r} is not an assignment")

    def assign(self, statement: tree.Assignment) -> None:
        targets, node = statement.targets, statement.value
        if len(targets) != 1 and not isinstance(node, tree.Reference):
            raise MatlabError(f"in {statement.text!r}, only a function can give several results")
        values = self._results(node, len(targets)) if isinstance(node, tree.Reference) else [self.value(node)]
        for target, value in zip(targets, values):
            old = self.variables.get(target.name)
            self.variables[target.name] = self._changed(old, target.steps, terms.named(value, target.name), target.name)

    def _changed(self, old: Any, steps: Sequence[tree.Step], new: Any, name: str) -> Any:
        if not steps:
            return new
        step, rest = steps[0], steps[1:]
        self._known(old, name)
        if step.kind == "." and isinstance(old, np.ndarray) and (old.size or step.field in _PARAMETER_PROPERTIES):
            return self._changed(old, rest, new, name) if step.field == "Value" else old
        if step.kind == ".":
            record = dict(old) if isinstance(old, Mapping) else {}
            spend(len(record))
            return record | {step.field: self._changed(record.get(step.field), rest, new, name)}
        if step.kind == "(" and not rest and (old is None or isinstance(old, np.ndarray)):
            entries = np.zeros((0, 0)) if old is None else old
            return indexing.written(entries, self._indices(entries.shape, step), new)
        raise MatlabError(f"this kind of assignment to {name} is not supported")

    def _branch(self, text: str, branches: Sequence[Any], rest: Sequence[tree.Statement]) -> str | None:
        for position, (test, body) in enumerate(branches):
            condition = tidy(True) if test is None else self._truth(self.value(test))
            if is_symbolic(condition):
                return self._both(text, terms.named(condition, "condition"), body, branches[position + 1 :], rest)
            if condition.item():
                return self.run((*body, *rest))
        return self.run(rest)

    def _both(self, text: str, condition: Any, body: Any, others: Any, rest: Sequence[tree.Statement]) -> str | None:
        """Runs a branch and its alternative, and leaves each variable as the choice between its two values."""
        before = self.variables
        yes: dict[str, Any] = {}
        no: dict[str, Any] = {}
        try:
            self.variables = collections.ChainMap(yes, before)
            jumps = {self.run((*body, *rest))}
            self.variables = collections.ChainMap(no, before)
            jumps.add(self._branch(text, others, rest))
        finally:
            self.variables = before
        if len(jumps) > 1 and self._loops:
            raise MatlabError(f"in {text!r}, a jump out of a loop cannot depend on a signal")
        for name in yes | no:
            a, b = (side.get(name, before.get(name)) for side in (yes, no))
            before[name] = terms.named(_chosen(condition, a, b, text), name)
        return "return" if len(jumps) > 1 else jumps.pop()

    def _loop(self, loop: tree.Loop) -> str | None:
        columns = iter(array(self.value(loop.value)).T) if loop.target else None
        self._loops += 1
        try:
            while True:
                spend(0, STEP)
                if loop.target and columns:
                    if (column := next(columns, None)) is None:
                        return None
                    self.variables[loop.target.name] = tidy(column[:, None])
                elif not numbers(self._truth(self.value(loop.value))).item():
                    return None
                if (jump := self.run(loop.body)) in ("break", "return"):
                    return None if jump == "break" else jump
        finally:
            self._loops -= 1


_PARAMETER_PROPERTIES = ("Value", "DataType", "Min", "Max", "Unit", "DocUnits", "Description", "CoderInfo", "RTWInfo")


def _chosen(condition: Any, a: Any, b: Any, text: str) -> Any:
    spend(0, STEP)
    if isinstance(a, dict) and isinstance(b, dict):
        return {field: _chosen(condition, a.get(field), b.get(field), text) for field in a | b}
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape:
        return operators.choose(condition, a, b)
    return Unknown(f"the branches of {text!r} do not all give it a value of one size")
