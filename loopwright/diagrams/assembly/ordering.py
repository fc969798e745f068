"""The order in which signals are computed, from the feedthrough of each port."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import networkx as nx

from loopwright.blocks.algebraic import HIGHER_INDEX
from loopwright.diagrams.assembly.nodes import Line, Node


@dataclass(frozen=True, eq=False)
class AlgebraicLoop:
    """Signals that depend on each other. Given the `tears`, the `lines` can be computed in turn."""

    lines: list[Line]
    tears: list[Line]
    cycle: list[Line]

    @property
    def is_implicit(self) -> bool:
        return any(line.is_implicit for line in self.tears)

    def describe(self) -> str:
        return " -> ".join(line.name for line in (*self.cycle, self.cycle[0]))

    @property
    def advice(self) -> str:
        """For when it has no solution."""
        if self.is_implicit:
            return f"Check that the constraints can be met, and give a first guess nearer to the root. {HIGHER_INDEX}"
        return (
            "Check its signs and gains, give it a first guess with an AlgebraicConstraint, or give it some dynamics, "
            "such as a lag or a UnitDelay."
        )


def evaluation_order(nodes: Sequence[Node]) -> list[Line | AlgebraicLoop]:
    lines = [line for node in nodes for line in node.lines]
    number = {line: index for index, line in enumerate(lines)}
    graph = nx.DiGraph()
    graph.add_nodes_from(range(len(lines)))
    graph.add_edges_from((number[source], index) for index, line in enumerate(lines) for source in causes(line))
    try:
        return [lines[index] for index in nx.topological_sort(graph)]
    except nx.NetworkXUnfeasible:
        groups = nx.condensation(graph)
    order: list[Line | AlgebraicLoop] = []
    for group in nx.topological_sort(groups):
        members = sorted(groups.nodes[group]["members"])
        if len(members) == 1 and not graph.has_edge(members[0], members[0]):
            order.append(lines[members[0]])
        else:
            order.append(_tear(nx.DiGraph(graph.subgraph(members)), lines))
    return order


def causes(line: Line) -> list[Line]:
    """The signals that must be known before this one."""
    node = line.node
    direct = [source for index in sorted(line.needs) if (source := node.sources[index])]
    return direct + [gate.lines[0] for gate in node.gates]


def _tear(graph: nx.DiGraph, lines: list[Line]) -> AlgebraicLoop:
    """Cuts at the implicit signals, then each cycle at its busiest one, so that Newton's method has few unknowns."""
    tears = [index for index in sorted(graph) if lines[index].is_implicit]
    cycles = []
    if tears:
        graph.remove_edges_from([(index, index) for index in tears])
        cycles.append([start for start, _ in nx.find_cycle(graph, tears[0])] if len(graph) > 1 else tears[:1])
        graph.remove_edges_from(list(graph.out_edges(tears)))
    while not nx.is_directed_acyclic_graph(graph):
        cycles.append([start for start, _ in nx.find_cycle(graph, sorted(graph))])
        tears.append(max(cycles[-1], key=lambda index: graph.in_degree(index) * graph.out_degree(index)))
        graph.remove_edges_from(list(graph.out_edges(tears[-1])))
    parts = (nx.lexicographical_topological_sort(graph), tears, cycles[0])
    return AlgebraicLoop(*([lines[index] for index in part] for part in parts))


def in_sequence(order: Sequence[Line | AlgebraicLoop]) -> list[Line]:
    return [line for step in order for line in (step.lines if isinstance(step, AlgebraicLoop) else [step])]
