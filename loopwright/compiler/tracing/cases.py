"""The conditions under which a part of users' code runs. An `if` splits a case in two, and its end unites them."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

from loopwright.compiler.tracing.graph import Graph


class Case:
    """Holds where its parent does and the node `condition` is true. The case without a parent always holds.

    sibling: the other half of the parent, if it was split off by an `if`.
    parts: the cases that it unites, if it was not.
    raises: whether the code raises throughout it, so that any value will do there.
    """

    def __init__(self, graph: Graph, parent: Case | None = None, condition: int = 0) -> None:
        self.graph, self.parent, self.condition = graph, parent or self, condition
        self.depth: int = parent.depth + 1 if parent else 0
        self.truth: int = graph.add("and", (parent.truth, condition)) if parent and parent.depth else condition
        self.sibling: Case | None = None
        self.parts: Sequence[Case] = ()
        self.is_negated = self.raises = False

    def split(self, condition: int) -> tuple[Case, Case]:
        """The cases in which a truth value holds, and does not."""
        yes, no = Case(self.graph, self, condition), Case(self.graph, self, self.graph.add("not", (condition,)))
        yes.sibling, no.sibling, no.is_negated = no, yes, True
        return yes, no

    def give_up(self) -> None:
        self.raises = True
        for part in self.parts:
            part.give_up()
        if self.sibling and self.sibling.raises and not self.parent.raises:
            self.parent.give_up()

    def below(self, ancestor: Case) -> list[Case]:
        """Itself and its ancestors, up to but without that one."""
        chain, case = [], self
        while case is not ancestor:
            chain.append(case)
            case = case.parent
        return chain

    def within(self, ancestor: Case) -> int:
        """A node that tells whether it holds, given that another case does."""
        conditions = [case.condition for case in reversed(self.below(ancestor))]
        return functools.reduce(lambda a, b: self.graph.add("and", (a, b)), conditions)


def _ancestor(a: Case, b: Case) -> Case:
    while a is not b:
        a, b = (a.parent, b) if a.depth >= b.depth else (a, b.parent)
    return a


def telling_apart(a: Case, b: Case) -> tuple[int, bool]:
    """A node that is true in one of two exclusive cases and false in the other, and whether that one is `a`."""
    top = _ancestor(a, b)
    first, second = a.below(top)[-1], b.below(top)[-1]
    if first.sibling is second:
        return (second.condition, False) if first.is_negated else (first.condition, True)
    return (a.within(top), True) if a.depth <= b.depth else (b.within(top), False)


def united(cases: Iterable[Case], whole: Case) -> Case:
    """The case in which any of these parts of `whole` holds. It may take in parts that raise."""
    parts: dict[Case, None] = {}
    pending = list(cases)
    while pending:
        case = pending.pop()
        if case is whole:
            return whole
        if case.sibling is None:
            pending += case.parts
        elif case.sibling in parts or case.sibling.raises:
            parts.pop(case.sibling, None)
            pending.append(case.parent)
        else:
            parts[case] = None
    if len(parts) == 1:
        return next(iter(parts))
    top, graph = functools.reduce(_ancestor, parts), whole.graph
    conditions = [part.within(top) for part in parts]
    union = Case(graph, top, functools.reduce(lambda a, b: graph.add("or", (a, b)), conditions))
    union.parts = list(parts)
    return union
