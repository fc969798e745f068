"""Writing traces as LLVM IR.

Each becomes `int name(double *inputs, double *constants, void **links, double *outputs)`, which returns 0 or
the status of the first call that failed. `links` has four words for each call, in order: the function, its
data, its argument buffer and its result buffer. No fast-math flag is set, so the numbers are IEEE's.
"""

from __future__ import annotations

import struct
from collections import defaultdict
from collections.abc import Mapping

from loopwright.compiler.tracing.graph import Trace, prune
from loopwright.compiler.tracing.notes import lower_note
from loopwright.compiler.tracing.operations import C_FUNCTIONS, GOLDEN_GAMMA, MIXING_ROUNDS
from loopwright.compiler.tracing.rolling import LANES, Loop, find_copies, find_loops

_BINARY = ("atan2", "hypot", "pow", "fmod", "copysign")
_INTRINSICS = ("sqrt", "fabs", "floor", "ceil", "trunc", "rint", "copysign")


def _symbol(name: str) -> str:
    return f"@llvm.{name}.f64" if name in _INTRINSICS else f"@{name}"


def _truth(test: str) -> str:
    return f"{{v}}.t = {test}\n{{v}} = select i1 {{v}}.t, double 1.0, double 0.0"


def _extreme(predicate: str) -> str:
    return (
        f"{{v}}.c = fcmp {predicate} double {{0}}, {{1}}\n{{v}}.n = fcmp uno double {{0}}, 0.0\n"
        "{v}.t = or i1 {v}.c, {v}.n\n{v} = select i1 {v}.t, double {0}, double {1}"
    )


_BOTH = "{v}.a = fcmp une double {0}, 0.0\n{v}.b = fcmp une double {1}, 0.0\n"
_TEMPLATES = {
    **{
        name: f"{{v}} = call double {_symbol(name)}(double {{0}}{', double {1}' * (name in _BINARY)})"
        for name in C_FUNCTIONS
    },
    **{name: f"{{v}} = f{name} double {{0}}, {{1}}" for name in ("add", "sub", "mul", "div")},
    **{name: _truth(f"fcmp o{name} double {{0}}, {{1}}") for name in ("lt", "le", "eq")},
    **{name: _BOTH + _truth(f"{name} i1 {{v}}.a, {{v}}.b") for name in ("and", "or")},
    "ne": _truth("fcmp une double {0}, {1}"),
    "not": _truth("fcmp oeq double {0}, 0.0"),
    "neg": "{v} = fneg double {0}",
    "min": _extreme("ole"),
    "max": _extreme("oge"),
    "select": "{v}.t = fcmp une double {0}, 0.0\n{v} = select i1 {v}.t, double {1}, double {2}",
    "sign": (
        "{v}.t = fcmp one double {0}, 0.0\n{v}.s = call double @llvm.copysign.f64(double 1.0, double {0})\n"
        "{v} = select i1 {v}.t, double {v}.s, double {0}"
    ),
    "uniform": "{v} = call double @uniform(double {0}, double {1})",
}

_MIX = "".join(
    f"%s{i} = lshr i64 %b{i}, {shift}\n%x{i} = xor i64 %b{i}, %s{i}\n%b{i + 1} = mul i64 %x{i}, {factor}\n"
    for i, (shift, factor) in enumerate(MIXING_ROUNDS)
)
_HELPERS = {
    "call": "declare ptr @memcpy(ptr, ptr, i64) nounwind",
    "uniform": f"""
define private i64 @mix(i64 %seed, double %key) nounwind {{
%whole = fptosi double %key to i64
%count = add i64 %whole, 1
%leap = mul i64 %count, {GOLDEN_GAMMA}
%b0 = add i64 %seed, %leap
{_MIX}ret i64 %b{len(MIXING_ROUNDS)}
}}
define private double @uniform(double %stream, double %index) nounwind {{
%seed = call i64 @mix(i64 0, double %stream)
%bits = call i64 @mix(i64 %seed, double %index)
%top = lshr i64 %bits, 12
%whole = sitofp i64 %top to double
%middle = fadd double %whole, 0.5
%draw = fdiv double %middle, {float(2**52)}
ret double %draw
}}""",
    "lookup": """
define private double @lookup(ptr %table, i64 %length, double %index) nounwind {
%end = sub i64 %length, 1
%last = sitofp i64 %end to double
%positive = fcmp ogt double %index, 0.0
%raised = select i1 %positive, double %index, double 0.0
%inside = fcmp olt double %raised, %last
%clipped = select i1 %inside, double %raised, double %last
%whole = fptosi double %clipped to i64
%entry = getelementptr double, ptr %table, i64 %whole
%value = load double, ptr %entry
ret double %value
}""",
    "search": """
define private double @search(ptr %table, i64 %length, double %key) nounwind {
start:
br label %test
test:
%low = phi i64 [0, %start], [%new_low, %halve]
%high = phi i64 [%length, %start], [%new_high, %halve]
%open = icmp slt i64 %low, %high
br i1 %open, label %halve, label %done
halve:
%sum = add i64 %low, %high
%middle = lshr i64 %sum, 1
%entry = getelementptr double, ptr %table, i64 %middle
%value = load double, ptr %entry
%below = fcmp olt double %key, %value
%above = add i64 %middle, 1
%new_low = select i1 %below, i64 %low, i64 %above
%new_high = select i1 %below, i64 %middle, i64 %high
br label %test
done:
%count = sitofp i64 %low to double
ret double %count
}""",
    **{
        name: f"declare double {_symbol(name)}(double{', double' * (name in _BINARY)}) nounwind readnone"
        for name in C_FUNCTIONS
    },
}


def lower(traces: Mapping[str, Trace]) -> str:
    """One module with a function for each trace."""
    used = {instruction[0] for trace in traces.values() for instruction in trace.instructions}
    if "sign" in used:
        used.add("copysign")
    if "note" in used:
        used.add("call")
    helpers = [text for name, text in _HELPERS.items() if name in used]
    return "\n".join([*helpers, *(_function(name, trace) for name, trace in traces.items())])


def _store(value: str, buffer: str, index: int, label: str) -> str:
    return f"{label} = getelementptr double, ptr {buffer}, i64 {index}\nstore double {value}, ptr {label}"


def _function(name: str, trace: Trace) -> str:
    lines = [f"define i64 @{name}(ptr noalias %in, ptr noalias %const, ptr %links, ptr noalias %out) nounwind {{"]
    copies = find_copies(trace)
    rolled = {position for copy in copies for position in copy.outputs}
    loops = find_loops(trace, rolled)
    rolled.update(position for loop in loops for position in loop.outputs)
    positions = [position for position in range(len(trace.outputs)) if position not in rolled]
    lines += [_vector_loop(f"loop{number}", loop) for number, loop in enumerate(loops)]
    # What is left keeps every call, so the links keep their order.
    needed = [trace.outputs[k] for k in positions] + [node for copy in copies for node in (copy.guard, copy.result)]
    instructions, nodes = trace.instructions, trace.outputs
    if rolled:
        notes = [node for node, instruction in enumerate(instructions) if instruction[0] == "note"]
        instructions, nodes = prune(instructions, needed + notes)
    names: dict[int, str] = {}
    destinations = defaultdict(list)
    for position, node in zip(positions, nodes):
        destinations[node].append(position)

    def value(node: int) -> str:
        """Loads are put off until their first use, which keeps few values alive at a time."""
        if node not in names:
            operation, operands, detail = instructions[node]
            if operation == "literal":
                return _literal(detail)
            buffer = f"%v{operands[0]}.results" if operands else "%in" if operation == "input" else "%const"
            v = names[node] = f"%v{node}"
            lines.append(f"{v}.p = getelementptr double, ptr {buffer}, i64 {detail}\n{v} = load double, ptr {v}.p")
        return names[node]

    calls = 0
    for node, (operation, operands, detail) in enumerate(instructions):
        v = f"%v{node}"
        if operation in _TEMPLATES:
            lines.append(_TEMPLATES[operation].format(*[value(operand) for operand in operands], v=v))
            names[node] = v
        elif operation in ("lookup", "search"):
            key = value(operands[0])
            lines.append(f"{v}.p = getelementptr double, ptr %const, i64 {detail[0]}")
            lines.append(f"{v} = call double @{operation}(ptr {v}.p, i64 {detail[1]}, double {key})")
            names[node] = v
        elif operation == "note":
            lines.append(lower_note(node, instructions, value))
        elif operation == "call":
            for word, part in enumerate(("function", "data", "arguments", "results")):
                lines.append(f"{v}.{word} = getelementptr ptr, ptr %links, i64 {4 * calls + word}")
                lines.append(f"{v}.{part} = load ptr, ptr {v}.{word}")
            for index, argument in enumerate(operands[1:]):
                lines.append(_store(value(argument), f"{v}.arguments", index, f"{v}.a{index}"))
            lines.append(_guarded_call(node, value(operands[0])))
            calls += 1
        for position in destinations.get(node, ()):
            lines.append(_store(value(node), "%out", position, f"%o{position}"))
    for copy, guard, result in zip(copies, nodes[len(positions) :: 2], nodes[len(positions) + 1 :: 2]):
        (_, (call,), first), v, condition = instructions[result], f"%copy{copy.outputs.start}", value(guard)
        lines.append(f"""{v}.due = fcmp une double {condition}, 0.0
{v}.new = getelementptr double, ptr %v{call}.results, i64 {first}
{v}.old = getelementptr double, ptr %in, i64 {copy.otherwise}
{v}.from = select i1 {v}.due, ptr {v}.new, ptr {v}.old
{v}.to = getelementptr double, ptr %out, i64 {copy.outputs.start}
call ptr @memcpy(ptr {v}.to, ptr {v}.from, i64 {8 * len(copy.outputs)})""")
    lines.append("ret i64 0\n}")
    return "\n".join(lines)


def _literal(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex()}"


def _vector_loop(name: str, loop: Loop) -> str:
    """The last round is moved back to end with the loop, and so does a few outputs over again."""
    vector, i, last = f"<{LANES} x double>", f"%{name}.i", loop.size - LANES
    lines = [
        f"br label %{name}.start\n{name}.start:\nbr label %{name}\n{name}:",
        f"{i} = phi i64 [0, %{name}.start], [{i}.next, %{name}]",
    ]

    def addresses(v: str, buffer: str, position: int, stride: int) -> list[str]:
        """Of the vector if its lanes are neighbours, or else of each lane."""
        lines.append(f"{v}.k = mul i64 {i}, {stride}\n{v}.p = getelementptr double, ptr {buffer}, i64 {v}.k")
        lanes = range(1 if stride == 1 else LANES)
        lines.extend(f"{v}.p{k} = getelementptr double, ptr {v}.p, i64 {position + k * stride}" for k in lanes)
        return [f"{v}.p{k}" for k in lanes]

    values: list[str] = []
    for number, (operation, operands, detail) in enumerate(loop.formula):
        v = f"%{name}.v{number}"
        if operation == "literal":
            v = f"<{', '.join([f'double {_literal(detail)}'] * LANES)}>"
        elif operands:
            lines.append(f"{v} = f{operation} {vector} {', '.join(values[operand] for operand in operands)}")
        elif len(sources := addresses(v, "%in" if operation == "input" else "%const", *detail)) == 1:
            lines.append(f"{v} = load {vector}, ptr {sources[0]}, align 8")
        else:
            stages = ["poison", *(f"{v}.g{k}" for k in range(1, LANES)), v]
            for k, source in enumerate(sources):
                lines.append(f"{v}.e{k} = load double, ptr {source}")
                lines.append(f"{stages[k + 1]} = insertelement {vector} {stages[k]}, double {v}.e{k}, i64 {k}")
        values.append(v)
    targets = addresses(f"%{name}.out", "%out", loop.first, loop.step)
    if len(targets) == 1:
        lines.append(f"store {vector} {values[-1]}, ptr {targets[0]}, align 8")
    for k, target in enumerate(targets if len(targets) > 1 else ()):
        lines.append(
            f"{target}.e = extractelement {vector} {values[-1]}, i64 {k}\nstore double {target}.e, ptr {target}"
        )
    lines.append(f"""{i}.ahead = add i64 {i}, {LANES}
{i}.fits = icmp slt i64 {i}.ahead, {last}
{i}.next = select i1 {i}.fits, i64 {i}.ahead, i64 {last}
{i}.more = icmp slt i64 {i}, {last}
br i1 {i}.more, label %{name}, label %{name}.end
{name}.end:""")
    return "\n".join(lines)


def _guarded_call(node: int, guard: str) -> str:
    v = f"%v{node}"
    return f"""{v}.due = fcmp une double {guard}, 0.0
br i1 {v}.due, label %call{node}, label %after{node}
call{node}:
{v}.status = call i64 {v}.function(ptr {v}.data, ptr {v}.arguments, ptr {v}.results)
{v}.failed = icmp ne i64 {v}.status, 0
br i1 {v}.failed, label %fail{node}, label %after{node}
fail{node}:
ret i64 {v}.status
after{node}:"""
