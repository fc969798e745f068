"""The statements of `@native` functions as LLVM IR. `values` has their expressions."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Callable, Sequence
from typing import Any, get_args, get_origin

from llvmlite import ir

from loopwright.solvers.scheduler.values import LONG, Expressions, Kind, Place, Value, common, type_of


class Widened(Exception):
    """A variable has been given a wider kind than it had, so its function must be translated again."""


class Translator:
    """Puts functions into a module, each with all that it calls."""

    def __init__(self, entry_points: Sequence[Callable[..., Any]]) -> None:
        self.module = ir.Module()
        self._functions: dict[Callable[..., Any], ir.Function] = {}
        self._sources: list[Callable[..., Any]] = []
        for entry in entry_points:
            self.function(entry, f"loopwright_{entry.__name__}").linkage = ""
        for source in self._sources:  # which grows as calls are met
            self._define(source)

    def function(self, source: Callable[..., Any], name: str = "") -> ir.Function:
        if source not in self._functions:
            *taken, given = signature(source)
            kind = ir.FunctionType(type_of(given), [type_of(argument) for argument in taken])
            function = ir.Function(self.module, kind, name or f"{source.__module__}.{source.__name__}")
            function.linkage, self._functions[source] = "internal", function
            function.attributes.add("nounwind")
            self._sources.append(source)
        return self._functions[source]

    def _define(self, source: Callable[..., Any]) -> None:
        function, kinds = self._functions[source], dict[str, Kind]()
        tree = ast.parse(inspect.getsource(source)).body[0]
        assert isinstance(tree, ast.FunctionDef)
        while not function.blocks:
            try:
                _Body(self, source, function, kinds).translate(tree)
            except Widened:
                function.blocks.clear()


def signature(source: Callable[..., Any]) -> list[Kind]:
    """The kinds of the arguments, and last that of the result."""
    kinds = inspect.get_annotations(source, eval_str=True).values()
    return [get_args(kind) if get_origin(kind) is tuple else kind for kind in kinds]


class _Body(Expressions):
    """One function. A variable has one kind throughout: the widest of bool, int and float that it is given."""

    def __init__(
        self, translator: Translator, source: Callable[..., Any], function: ir.Function, kinds: dict[str, Kind]
    ) -> None:
        super().__init__(ir.IRBuilder(function.append_basic_block()), source.__globals__)
        self._translator, self._source, self._kinds = translator, source, kinds
        self._loops: list[tuple[ir.Block, ir.Block]] = []  # where `continue` and `break` lead

    def translate(self, tree: ast.FunctionDef) -> None:
        for argument, kind, value in zip(tree.args.args, signature(self._source), self.builder.function.args):
            self._assign(ast.Name(argument.arg), Value(value, kind))
        self._run(tree.body)
        if not self.builder.block.is_terminated:
            self.builder.ret_void() if signature(self._source)[-1] is None else self.builder.unreachable()

    def call(self, callee: Callable[..., Any], arguments: list[Value]) -> Value:
        *taken, given = signature(callee)
        values = [self.converted(value, kind) for value, kind in zip(arguments, taken, strict=True)]
        return Value(self.builder.call(self._translator.function(callee), values), given)

    def _run(self, statements: list[ast.stmt], then: ir.Block | None = None) -> None:
        for statement in statements:
            try:
                self._statement(statement)
            except TypeError as fault:
                raise SyntaxError(f"{self._source.__name__}: {fault}, in {ast.unparse(statement)}") from None
        if then and not self.builder.block.is_terminated:
            self.builder.branch(then)

    def _statement(self, statement: ast.stmt) -> None:
        builder = self.builder
        match statement:
            case ast.Expr(ast.Constant()) | ast.Pass():
                pass
            case ast.Expr(value):
                self.value(value)
            case ast.Assign(targets, value):
                result = self.value(value)
                for target in targets:
                    self._assign(target, result)
            case ast.AugAssign(target, operator, value):
                self._assign(target, self.value(ast.BinOp(target, operator, value)))
            case ast.Return(None):
                builder.ret_void()
            case ast.Return(value) if value:
                builder.ret(self.converted(self.value(value), signature(self._source)[-1]))
            case ast.If(test, body, otherwise):
                yes, no, end = self.blocks(3)
                builder.cbranch(self.truth(test), yes, no)
                for block, statements in ((yes, body), (no, otherwise)):
                    builder.position_at_end(block)
                    self._run(statements, end)
                builder.position_at_end(end)
            case ast.While(test, body, []):
                self._loop(lambda: self.truth(test), body)
            case ast.For(target, ast.Call(ast.Name("range"), limits), body, []):
                self._count(target, [self.converted(self.value(limit), int) for limit in limits], body)
            case ast.For(target, ast.Tuple(items), body, []):
                (end,) = self.blocks(1)
                for item in [self.value(item) for item in items]:
                    self._assign(target, item)
                    self._round(body, self.builder.append_basic_block(), end)
                builder.branch(end)
                builder.position_at_end(end)
            case ast.Continue() | ast.Break():
                builder.branch(self._loops[-1][isinstance(statement, ast.Break)])
            case _:
                raise TypeError("native code has no such statement")

    def _round(self, body: list[ast.stmt], after: ir.Block, end: ir.Block) -> None:
        self._loops.append((after, end))
        self._run(body, after)
        self._loops.pop()
        self.builder.position_at_end(after)

    def _loop(self, goes_on: Callable[[], Any], body: list[ast.stmt], begin: Callable[[], None] | None = None) -> None:
        head, inside, after, end = self.blocks(4)
        self.builder.branch(head)
        self.builder.position_at_end(head)
        self.builder.cbranch(goes_on(), inside, end)
        self.builder.position_at_end(inside)
        if begin:
            begin()
        self._round(body, after, end)
        self.builder.branch(head)
        self.builder.position_at_end(end)

    def _count(self, target: ast.expr, limits: list[Any], body: list[ast.stmt]) -> None:
        start, stop, step = [LONG(0), *limits, LONG(1)] if len(limits) == 1 else [*limits, LONG(1)][:3]
        builder, counter = self.builder, self._slot(int)
        builder.store(start, counter)

        def goes_on() -> Any:
            ends = [builder.icmp_signed(order, builder.load(counter), stop) for order in "<>"]
            return builder.select(builder.icmp_signed(">", step, LONG(0)), *ends)

        def begin() -> None:
            self._assign(target, Value(now := builder.load(counter), int))
            builder.store(builder.add(now, step, flags=["nsw"]), counter)

        self._loop(goes_on, body, begin)

    def _slot(self, kind: Kind) -> Any:
        first = ir.IRBuilder()
        first.position_at_start(self.builder.function.entry_basic_block)
        slot = first.alloca(type_of(kind))
        self.builder.position_at_end(self.builder.block)
        return slot

    def _assign(self, target: ast.expr, value: Value) -> None:
        if isinstance(target, ast.Tuple):
            for part, item in zip(target.elts, self.unpacked(value), strict=True):
                self._assign(part, item)
            return
        if isinstance(target, ast.Name):
            known = self._kinds.setdefault(target.id, value.kind)
            self._kinds[target.id] = common(known, value.kind)
            if self._kinds[target.id] != known:
                raise Widened
            if target.id not in self.variables:
                self.variables[target.id] = Place(self._slot(known), known, None)
        self.store(self.place(target), value)
