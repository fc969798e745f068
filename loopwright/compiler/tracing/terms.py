"""Nodes of a graph with arithmetic on them, for the formulas that the engine adds to those of the blocks."""

from __future__ import annotations

import functools
from collections.abc import Iterable
from typing import Any

from loopwright.compiler.tracing.graph import Graph


class Term:
    """Numbers become literals. What is plainly zero stays so, which keeps matrices sparse."""

    __slots__ = ("graph", "node")

    def __init__(self, graph: Graph, node: int) -> None:
        self.graph, self.node = graph, node

    def like(self, value: Term | float) -> Term:
        return value if isinstance(value, Term) else Term(self.graph, self.graph.literal(value))

    def apply(self, operation: str, *others: Term | float, detail: Any = None) -> Term:
        operands = (self.node, *[self.like(other).node for other in others])
        return Term(self.graph, self.graph.add(operation, operands, detail))

    def choose(self, if_true: Term | float, if_false: Term | float) -> Term:
        return self.apply("select", if_true, if_false)

    @property
    def is_zero(self) -> bool:
        return self.graph.instructions[self.node] == ("literal", (), 0.0)

    def __add__(self, other: Term | float) -> Term:
        other = self.like(other)
        return other if self.is_zero else self if other.is_zero else self.apply("add", other)

    def __sub__(self, other: Term | float) -> Term:
        other = self.like(other)
        return self if other.is_zero else self.like(0) if other.node == self.node else self.apply("sub", other)

    def __mul__(self, other: Term | float) -> Term:
        other = self.like(other)
        return self if self.is_zero else other if other.is_zero else self.apply("mul", other)

    def __truediv__(self, other: Term | float) -> Term:
        return self if self.is_zero else self.apply("div", other)

    def __neg__(self) -> Term:
        return self.apply("neg")

    def __abs__(self) -> Term:
        return self if self.is_zero else self.apply("fabs")

    def __lt__(self, other: Term | float) -> Term:
        return self.apply("lt", other)

    def __le__(self, other: Term | float) -> Term:
        return self.apply("le", other)

    def __gt__(self, other: Term | float) -> Term:
        return self.like(other) < self

    def __ge__(self, other: Term | float) -> Term:
        return self.like(other) <= self

    def __and__(self, other: Term) -> Term:
        return self.apply("and", other)

    def equals(self, other: Term | float) -> Term:
        return self.apply("eq", other)


def terms(graph: Graph, nodes: Iterable[int]) -> list[Term]:
    return [Term(graph, node) for node in nodes]


def total(first: Term, others: Iterable[Term]) -> Term:
    return functools.reduce(Term.__add__, others, first)
