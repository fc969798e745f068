"""The expressions of `@native` functions as LLVM IR. They mean what they mean in Python, but nothing is checked."""

from __future__ import annotations

import ast
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from loopwright.solvers.scheduler import native
from loopwright.solvers.scheduler.native import Doubles, Longs

Kind = Any  # bool, int, float, Doubles, Longs, a class of `Struct`, a tuple of kinds, or None

BIT, BYTE, LONG, DOUBLE, POINTER = ir.IntType(1), ir.IntType(8), ir.IntType(64), ir.DoubleType(), ir.PointerType()
_NUMBERS = (bool, int, float)
_ENTRIES = {Doubles: float, Longs: int}
_ORDERS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
_ON_FLOATS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_ON_INTS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.LShift: "shl", ast.RShift: "ashr"}
_ON_BITS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor"}
_LIBRARY = (math.sqrt, math.exp, math.log, math.sin, math.cos, math.copysign, np.rint)


class Value(NamedTuple):
    code: Any
    kind: Kind


class Place(NamedTuple):
    """Places of different families never overlap, so a loop that fills an array need not load its address again."""

    address: Any
    kind: Kind
    family: str | None


def type_of(kind: Kind) -> Any:
    if isinstance(kind, tuple):
        return ir.LiteralStructType([type_of(part) for part in kind])
    return {bool: BIT, int: LONG, float: DOUBLE, None: ir.VoidType()}.get(kind, POINTER)


def common(*kinds: Kind) -> Kind:
    if all(kind in _NUMBERS for kind in kinds):
        return max(kinds, key=_NUMBERS.index)
    if all(isinstance(kind, tuple) for kind in kinds):
        return tuple(map(common, *kinds))
    if len(set(kinds)) > 1:
        raise TypeError(f"values of the kinds {kinds} are mixed")
    return kinds[0]


@functools.cache
def _fields(struct: type) -> dict[str, Kind]:
    return inspect.get_annotations(struct, eval_str=True)


class Expressions:
    """scope: the globals, which are constants. variables: the locals that have been assigned."""

    def __init__(self, builder: ir.IRBuilder, scope: dict[str, Any]) -> None:
        self.builder, self._scope = builder, vars(inspect.getmodule(abs)) | scope
        self.variables: dict[str, Place] = {}

    def call(self, callee: Callable[..., Any], arguments: list[Value]) -> Value:
        """Of another native function."""
        raise NotImplementedError

    def blocks(self, count: int) -> list[ir.Block]:
        return [self.builder.append_basic_block() for _ in range(count)]

    def value(self, node: ast.expr) -> Value:
        builder = self.builder
        if isinstance(number := self._constant(node), _NUMBERS):
            kind = next(kind for kind in _NUMBERS if isinstance(number, kind))
            return Value(type_of(kind)(kind(number)), kind)
        match node:
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self._load(self.place(node))
            case ast.Tuple(items):
                return self._packed([self.value(item) for item in items])
            case ast.BinOp(left, ast.Pow(), ast.Constant(2)):
                return self._arithmetic(ast.Mult, *[self.value(left)] * 2)
            case ast.BinOp(left, operator, right):
                return self._arithmetic(type(operator), self.value(left), self.value(right))
            case ast.UnaryOp(ast.Not(), operand):
                return Value(builder.not_(self.truth(operand)), bool)
            case ast.UnaryOp(ast.USub(), operand):
                return self._arithmetic(ast.Mult, Value(LONG(-1), int), self.value(operand))
            case ast.Compare(left, operators, others):
                return self._chain(self.value(left), operators, others)
            case ast.IfExp(test, chosen, otherwise):
                return self._either(self.truth(test), lambda: self.value(chosen), lambda: self.value(otherwise))
            case ast.BoolOp(operator, operands):
                return self._logic(operator, operands, self.value)
            case ast.Call(callee, arguments, []):
                return self._called(self._constant(callee), arguments)
        raise TypeError("native code has no such expression")

    def truth(self, node: ast.expr) -> Any:
        if isinstance(node, ast.BoolOp):
            return self._logic(node.op, node.values, lambda operand: Value(self.truth(operand), bool)).code
        return self.converted(self.value(node), bool)

    def place(self, node: ast.expr) -> Place:
        match node:
            case ast.Name(name) if name in self.variables:
                return self.variables[name]
            case ast.Attribute(owner, name):
                struct = self.value(owner)
                address = self.builder.gep(struct.code, [LONG(getattr(struct.kind, name).offset)], True, "", BYTE)
                return Place(address, _fields(struct.kind)[name], f"field {name}")
            case ast.Subscript(array, index):
                if isinstance(table := self._constant(array), np.ndarray):
                    return self._in_table(table, index.elts if isinstance(index, ast.Tuple) else [index])
                address, kind = self._shifted(self.value(array), self.value(index))
                return Place(address, _ENTRIES[kind], _ENTRIES[kind].__name__)
        raise TypeError(f"{ast.unparse(node)} is not known")

    def store(self, place: Place, value: Value) -> None:
        self._mark(self.builder.store(self.converted(value, place.kind), place.address), place)

    def converted(self, value: Value, kind: Kind) -> Any:
        builder, (code, own) = self.builder, value
        if own == kind:
            return code
        if isinstance(kind, tuple):
            return self._packed([Value(self.converted(v, k), k) for v, k in zip(self.unpacked(value), kind)]).code
        if kind is bool:
            return self._compared("!=", value, Value(LONG(0), int))
        if common(own, kind) is not kind:
            raise TypeError("a float needs int() to become an int")
        return builder.zext(code, LONG) if kind is int else builder.sitofp(self.converted(value, int), DOUBLE)

    def unpacked(self, value: Value) -> list[Value]:
        return [Value(self.builder.extract_value(value.code, k), kind) for k, kind in enumerate(value.kind)]

    def _packed(self, items: list[Value]) -> Value:
        kind = tuple(item.kind for item in items)
        code = type_of(kind)(ir.Undefined)
        for k, item in enumerate(items):
            code = self.builder.insert_value(code, item.code, k)
        return Value(code, kind)

    def _constant(self, node: ast.expr) -> Any:
        """None unless it is a literal, a global or an attribute of one."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name not in self.variables:
                return self._scope.get(name)
            case ast.Attribute(owner, name) if (known := self._constant(owner)) is not None:
                return getattr(known, name)
        return None

    def _load(self, place: Place) -> Value:
        if place.family and place.kind not in (*_NUMBERS, *_ENTRIES):  # a struct lies within its owner
            return Value(place.address, place.kind)
        return Value(self._mark(self.builder.load(place.address, typ=type_of(place.kind)), place), place.kind)

    def _mark(self, access: Any, place: Place) -> Any:
        if place.family:
            describe = self.builder.module.add_metadata
            family = describe([place.family, describe(["loopwright"]), LONG(0)])
            access.set_metadata("tbaa", describe([family, family, LONG(0)]))
        return access

    def _shifted(self, array: Value, count: Value) -> Value:
        entry = type_of(_ENTRIES[array.kind])
        return Value(self.builder.gep(array.code, [self.converted(count, int)], source_etype=entry), array.kind)

    def _in_table(self, table: np.ndarray, indices: list[ast.expr]) -> Place:
        module, name = self.builder.module, f"table{id(table)}"
        kind = float if table.dtype == float else int
        if name not in module.globals:
            layout = functools.reduce(ir.ArrayType, table.shape[::-1], type_of(kind))
            constant = ir.GlobalVariable(module, layout, name)
            constant.initializer, constant.global_constant, constant.linkage = layout(table.tolist()), True, "internal"
        steps = [self.converted(self.value(index), int) for index in indices]
        return Place(self.builder.gep(module.globals[name], [LONG(0), *steps]), kind, None)

    def _arithmetic(self, operator: Any, a: Value, b: Value) -> Value:
        builder, kind = self.builder, common(a.kind, b.kind)
        if operator in _ON_BITS:
            return Value(getattr(builder, _ON_BITS[operator])(self.converted(a, kind), self.converted(b, kind)), kind)
        if operator is ast.Pow:
            return self._intrinsic("pow", a, b)
        if operator in _ON_FLOATS and (kind is float or operator is ast.Div):
            return Value(getattr(builder, _ON_FLOATS[operator])(*(self.converted(v, float) for v in (a, b))), float)
        x, y = self.converted(a, int), self.converted(b, int)
        if operator in _ON_INTS:
            return Value(getattr(builder, _ON_INTS[operator])(x, y), int)
        rest = builder.srem(x, y)  # which has the sign of x, and in Python that of y
        has_other_sign = builder.and_(self.converted(Value(rest, int), bool), self._is_negative(builder.xor(rest, y)))
        rest = builder.select(has_other_sign, builder.add(rest, y), rest)
        return Value({ast.Mod: rest, ast.FloorDiv: builder.sdiv(builder.sub(x, rest), y)}[operator], int)

    def _is_negative(self, number: Any) -> Any:
        return self.builder.icmp_signed("<", number, LONG(0))

    def _compared(self, order: str, a: Value, b: Value) -> Any:
        builder, kind = self.builder, common(a.kind, b.kind, int)
        on_floats = builder.fcmp_unordered if order == "!=" else builder.fcmp_ordered
        compare = on_floats if kind is float else builder.icmp_signed
        return compare(order, self.converted(a, kind), self.converted(b, kind))

    def _chain(self, left: Value, operators: list[ast.cmpop], others: list[ast.expr]) -> Value:
        right = self.value(others[0])
        holds = Value(self._compared(_ORDERS[type(operators[0])], left, right), bool)
        if len(operators) == 1:
            return holds
        return self._either(holds.code, lambda: self._chain(right, operators[1:], others[1:]), lambda: holds)

    def _logic(self, operator: ast.boolop, operands: list[ast.expr], evaluate: Callable[[ast.expr], Value]) -> Value:
        first = evaluate(operands[0])
        if len(operands) == 1:
            return first
        ways = [lambda: first, lambda: self._logic(operator, operands[1:], evaluate)]
        return self._either(self.converted(first, bool), *(ways if isinstance(operator, ast.Or) else ways[::-1]))

    def _either(self, condition: Any, *ways: Callable[[], Value]) -> Value:
        """Evaluates the first way if the condition holds, and else the second."""
        builder, (yes, no, end), outcomes = self.builder, self.blocks(3), []
        builder.cbranch(condition, yes, no)
        for block, way in zip((yes, no), ways):
            builder.position_at_end(block)
            outcomes.append((way(), builder.block))
        kind = common(*(value.kind for value, _ in outcomes))
        builder.position_at_end(end)
        result = builder.phi(type_of(kind))
        for value, block in outcomes:
            builder.position_at_end(block)
            result.add_incoming(self.converted(value, kind), block)
            builder.branch(end)
        builder.position_at_end(end)
        return Value(result, kind)

    def _intrinsic(self, name: str, *arguments: Value) -> Value:
        kind = ir.FunctionType(DOUBLE, [DOUBLE] * len(arguments))
        function = self.builder.module.declare_intrinsic(f"llvm.{name}", [DOUBLE], kind)
        return Value(self.builder.call(function, [self.converted(value, float) for value in arguments]), float)

    def _called(self, callee: Any, nodes: list[ast.expr]) -> Value:
        if callee is len:
            return Value(LONG(len(self._constant(nodes[0]))), int)
        builder, arguments = self.builder, [self.value(node) for node in nodes]
        if callee in native.FUNCTIONS:
            return self.call(callee, arguments)
        if callee is native.shift:
            return self._shifted(*arguments)
        if callee is native.call:
            return self._run_trace(nodes[0], *arguments[1:])
        if callee in _LIBRARY:
            return self._intrinsic(callee.__name__, *arguments)
        best = arguments[0]
        if callee in _NUMBERS:
            cut = callee is int and best.kind is float
            return Value(builder.fptosi(best.code, LONG) if cut else self.converted(best, callee), callee)
        if callee is abs and best.kind is float:
            return self._intrinsic("fabs", best)
        if callee is abs:
            callee, arguments = max, [best, Value(builder.neg(self.converted(best, int)), int)]
        if callee not in (min, max):
            raise TypeError("it calls what is not native")
        for other in arguments[1:]:
            wins, kind = self._compared("<" if callee is min else ">", other, best), common(other.kind, best.kind)
            best = Value(builder.select(wins, self.converted(other, kind), self.converted(best, kind)), kind)
        return best

    def _run_trace(self, code: ast.expr, inputs: Value, outputs: Value) -> Value:
        kinds = {"address": ir.FunctionType(LONG, [POINTER] * 4).as_pointer(), "constants": POINTER, "links": POINTER}
        function, *tables = (self.builder.inttoptr(self.value(ast.Attribute(code, k)).code, kinds[k]) for k in kinds)
        return Value(self.builder.call(function, [inputs.code, *tables, outputs.code]), int)
