"""What a trace shows about its own numbers: how large their rounding errors can be, and where its poles are."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence

from loopwright.compiler.tracing.algebra import ON_MATRICES, Algebra, Factor
from loopwright.compiler.tracing.graph import Differentiable, Graph, Trace

EPS = 2.0**-52
# Beside a pole a value is as large as its own error. That must not let it pass for zero.
WORST_CONDITION = 1e8
# Their results are about as precise as their arguments, in absolute terms.
_GENTLE = ("sin", "cos", "asin", "acos", "atan", "tanh", "asinh", "acosh", "atanh", "erf", "log1p")


def magnitudes(trace: Trace, moving: Collection[int] | None = None, exact: Collection[int] = ()) -> Trace:
    """For each output, the size of the terms that it is made of: for a - b, about |a| + |b|.

    It has the output's unit, and EPS times it bounds the rounding error (a running error analysis).
    moving: the inputs whose effect is followed through calls; by default all.
    exact: inputs with an arbitrary origin, such as time. What is computed from them alone is taken at its face value.
    """
    graph, outputs = Graph.of(trace)
    sizes: dict[int, int] = {}
    errors: dict[int, list[int]] = {}  # of the entries of matrices
    moves: set[int] = set()
    timed: set[int] = set()
    varying: set[int] = set()

    def op(name: str, *operands: int) -> int:
        return graph.add(name, operands)

    def finite(size: int) -> int:
        return op("select", op("lt", size, graph.literal(float("inf"))), size, graph.literal(0))

    def condition(node: int) -> int:
        return op("min", op("div", sizes[node], op("fabs", node)), graph.literal(WORST_CONDITION))

    def through_power(base: int, exponent: int) -> int:
        off_zero = op("add", op("fabs", base), op("mul", graph.literal(EPS), sizes[base]))
        return op("mul", op("mul", exponent, sizes[base]), op("pow", off_zero, op("sub", exponent, graph.literal(1))))

    def inherited(node: int, own: int) -> list[int]:
        """The errors of the operands, as they show in the result."""
        operation, operands, detail = graph.instructions[node]
        a, b = (*operands, 0, 0)[:2]
        match operation:
            case "add" | "sub" | "hypot" | "fmod":
                return [sizes[a], sizes[b]]
            case "mul":
                return [op("mul", sizes[a], op("fabs", b)), op("mul", sizes[b], op("fabs", a))]
            case "div":
                return [op("div", sizes[a], op("fabs", b)), finite(op("mul", own, condition(b)))]
            case "sqrt":
                off_zero = op("add", own, op("sqrt", op("mul", graph.literal(EPS), sizes[a])))
                return [finite(op("div", sizes[a], off_zero))]
            case "pow":
                falling = op("mul", op("mul", own, op("fabs", b)), condition(a))
                by_base = op("select", op("lt", b, graph.literal(0)), falling, through_power(a, b))
                return [finite(by_base), finite(op("mul", op("mul", own, sizes[b]), op("fabs", op("log", a))))]
            case "exp" | "cosh":
                return [finite(op("mul", own, sizes[a]))]
            case "expm1" | "sinh" | "tan":
                return [op("mul", op("add", own, graph.literal(1)), sizes[a])]
            case "cbrt":
                return [finite(op("mul", own, condition(a)))]
            case "log" | "log2" | "log10":
                return [condition(a)]
            case "entry":
                return [finite(errors[a][detail])]
            case "result" if isinstance(callee := graph.instructions[a][2], Differentiable):
                call = graph.instructions[a][1]
                wanted = tuple(k for k, argument in enumerate(call[1:]) if argument in moves)
                slopes = callee.slopes(graph, call, wanted, detail) if wanted else {}
                return [finite(op("mul", op("fabs", slope), sizes[call[1 + k]])) for k, slope in slopes.items()]
        return [op("min", sizes[a], graph.literal(WORST_CONDITION))] if operation in _GENTLE else []

    for node in range(len(graph.instructions)):
        operation, operands, detail = graph.instructions[node]
        if not moves.isdisjoint(operands) or (operation == "input" and (moving is None or detail in moving)):
            moves.add(node)
        if not timed.isdisjoint(operands) or (operation == "input" and detail in exact):
            timed.add(node)
        if not varying.isdisjoint(operands) or (operation == "input" and detail not in exact):
            varying.add(node)
        if operation in ON_MATRICES:
            errors[node] = _through_matrices(graph, node, sizes)
        elif node in timed and node not in varying and operation != "call":
            sizes[node] = op("fabs", node)
        elif operation in ("neg", "fabs", "copysign"):
            sizes[node] = sizes[operands[0]]
        elif operation == "select":
            sizes[node] = op("select", operands[0], sizes[operands[1]], sizes[operands[2]])
        elif operation in ("min", "max"):
            sizes[node] = op("select", op("eq", node, operands[0]), sizes[operands[0]], sizes[operands[1]])
        elif operation != "call":
            own = op("fabs", node)
            sizes[node] = functools.reduce(functools.partial(op, "add"), inherited(node, own), own)
    return graph.trace([finite(sizes[output]) for output in outputs], trace.n_inputs)


def _through_matrices(graph: Graph, node: int, sizes: dict[int, int]) -> list[int]:
    """The errors of an operation's factors, as they show in each entry of its result."""
    operation, operands, detail = graph.instructions[node]
    n, plain = detail.inner, detail._replace(a=Factor(detail.a.size), b=Factor(detail.b.size))

    def absolute(nodes: Sequence[int]) -> list[int]:
        return [graph.add("fabs", (value,)) for value in nodes]

    def measured(part: Factor, nodes: Sequence[int]) -> tuple[Sequence[int], Sequence[int]]:
        """The absolute values of a factor, and their sizes."""
        if part.start is None:
            return absolute(nodes), [sizes[value] for value in nodes]
        table = graph.whole(graph.add("absolute", (), Algebra(part.size, 0, 1, part)))
        return table, table

    def product(left: Sequence[int], right: Sequence[int], form: Algebra | None = None) -> list[int]:
        dense = Algebra(len(left) // n, n, len(right) // n, Factor(len(left)), Factor(len(right))) if n else plain
        return graph.entries(graph.add("sparse" if form else "product", (*left, *right), form or dense))

    def added(left: Sequence[int], right: Sequence[int]) -> list[int]:
        return [graph.add("add", pair) for pair in zip(left, right)]

    (a, a_sizes), (b, b_sizes) = (measured(*given) for given in detail.split(operands))
    if operation in ("product", "sparse"):
        form = plain if operation == "sparse" else None
        return added(product(a_sizes, b, form), product(a, b_sizes, form))
    results = absolute(graph.entries(node))
    if operation == "cholesky":
        return [graph.add("div", (size, results[k // n * (n + 1)])) for k, size in enumerate(a_sizes)]
    unit = [graph.literal(i == j) for i in range(n) for j in range(n)]
    given = (*detail.split(operands)[0][1], *unit)
    inverse = absolute(graph.entries(graph.add("solve", given, Algebra(n, n, n, detail.a, Factor(n * n)))))
    if operation == "solve":
        return added(product(inverse, product(a_sizes, results)), product(inverse, b_sizes))
    condition = functools.reduce(lambda x, y: graph.add("add", (x, y)), product(inverse, a_sizes)[:: n + 1])
    return [graph.add("mul", (results[0], condition))]


def with_divisors(trace: Trace, moving: Collection[int]) -> Trace:
    """The trace with more outputs: values that depend on the `moving` inputs, and change sign at each of its poles."""
    graph, outputs = Graph.of(trace)
    moves: set[int] = set()
    divisors = []
    for node in range(len(graph.instructions)):
        operation, operands, detail = graph.instructions[node]
        if not moves.isdisjoint(operands) or (operation == "input" and detail in moving):
            moves.add(node)
        if operation == "div" and operands[1] in moves:
            divisors.append(operands[1])
        elif operation == "pow" and operands[0] in moves:
            divides = graph.add("lt", (operands[1], graph.literal(0)))
            divisors.append(graph.add("select", (divides, operands[0], graph.literal(1))))
        elif operation == "solve" and not moves.isdisjoint(matrix := detail.split(operands)[0][1]):
            divisors += graph.entries(graph.add("det", matrix, Algebra(1, detail.inner, 1, detail.a)))
        elif operation == "tan" and node in moves:
            divisors.append(graph.add("cos", operands))
    return graph.trace([*outputs, *dict.fromkeys(divisors)], trace.n_inputs)
