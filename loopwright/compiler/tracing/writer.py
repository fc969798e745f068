"""Writing small routines of LLVM IR with Python's operators, so that they read as they would in C."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any


class Writer:
    def __init__(self) -> None:
        self.lines: list[str] = []

    @staticmethod
    def define(head: str, kinds: Sequence[str], body: Callable[..., None]) -> str:
        """A function with parameters of these types, which `body` gets after the writer."""
        writer = Writer()
        parameters = [Value(writer, kind, f"%a{k}") for k, kind in enumerate(kinds)]
        body(writer, *parameters)
        return "\n".join(
            [f"define {head}({', '.join(map(str, parameters))}) nounwind {{", *writer.lines, "ret void\n}"]
        )

    def new(self, kind: str, instruction: str) -> Value:
        name = f"%t{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return Value(self, kind, name)

    def value(self, given: Value | float) -> Value:
        return given if isinstance(given, Value) else Value(self, "i64" if type(given) is int else "double", str(given))

    def variable(self, kind: str) -> Value:
        """A pointer to one value. It must not be made in a loop."""
        return self.new("ptr", f"alloca {kind}")

    def call(self, name: str, *arguments: Value | int) -> None:
        self.lines.append(f"call void @{name}({', '.join(str(self.value(argument)) for argument in arguments)})")

    @contextlib.contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"when{len(self.lines)}"
        self.lines.append(f"br {condition}, label %{label}, label %{label}.end\n{label}:")
        yield
        self.lines.append(f"br label %{label}.end\n{label}.end:")

    @contextlib.contextmanager
    def loop(self, start: Value | int, stop: Value, step: int = 1) -> Iterator[Value]:
        """Goes on while a whole step fits. Afterwards the counter is the first value that was left out."""
        label = f"loop{len(self.lines)}"
        self.lines.append(f"""br label %{label}.start
{label}.start:
br label %{label}
{label}:
%{label}.i = phi i64 [{self.value(start).name}, %{label}.start], [%{label}.next, %{label}.again]
%{label}.next = add i64 %{label}.i, {step}
%{label}.fits = icmp sle i64 %{label}.next, {stop.name}
br i1 %{label}.fits, label %{label}.body, label %{label}.end
{label}.body:""")
        yield Value(self, "i64", f"%{label}.i")
        self.lines.append(f"br label %{label}.again\n{label}.again:\nbr label %{label}\n{label}.end:")


def _operator(on_integers: str, on_floats: str = "", gives: str = "") -> Callable[[Value, Any], Any]:
    def method(self: Value, other: Value | float) -> Value:
        other = self.writer.value(other)
        if self.kind == "ptr":
            return self.writer.new("ptr", f"getelementptr double, {self}, {other}")
        name = on_floats if "double" in self.kind else on_integers
        return self.writer.new(gives or self.kind, f"{name} {self}, {other.name}")

    return method


class Value:
    """An integer, a truth value, a float, a vector of floats, or a pointer to floats."""

    def __init__(self, writer: Writer, kind: str, name: str) -> None:
        self.writer, self.kind, self.name = writer, kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __truediv__, __and__, __or__ = _operator("sdiv", "fdiv"), _operator("and"), _operator("or")
    __eq__, __ne__ = _operator("icmp eq", "fcmp oeq", "i1"), _operator("icmp ne", "fcmp une", "i1")
    __gt__ = _operator("icmp sgt", "fcmp ogt", "i1")

    def __neg__(self) -> Value:
        return self.writer.new(self.kind, f"fneg {self}")

    def __abs__(self) -> Value:
        return self.apply("fabs")

    def apply(self, intrinsic: str) -> Value:
        return self.writer.new("double", f"call double @llvm.{intrinsic}.f64({self})")

    def choose(self, if_true: Value, if_false: Value | float) -> Value:
        return self.writer.new(if_true.kind, f"select {self}, {if_true}, {self.writer.value(if_false)}")

    def spread(self, lanes: int) -> Value:
        if lanes == 1:
            return self
        kind = f"<{lanes} x double>"
        first = self.writer.new(kind, f"insertelement {kind} poison, {self}, i64 0")
        return self.writer.new(kind, f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer")

    def get(self, kind: str) -> Value:
        return self.writer.new(kind, f"load {kind}, {self}, align 8")

    def set(self, value: Value | float) -> None:
        self.writer.lines.append(f"store {self.writer.value(value)}, {self}, align 8")

    def load(self, position: Value | int, lanes: int) -> Value:
        return (self + position).get(f"<{lanes} x double>" if lanes > 1 else "double")

    def index(self, position: Value) -> Value:
        """An entry of a table of 32-bit integers."""
        entry = self.writer.new("ptr", f"getelementptr i32, {self}, {position}")
        return self.writer.new("i64", f"zext {self.writer.new('i32', f'load i32, {entry}')} to i64")

    def __getitem__(self, position: Value | int) -> Value:
        return self.load(position, 1)

    def __setitem__(self, position: Value | int, value: Value | float) -> None:
        (self + position).set(value)
