"""The instruction `note`, with which compiled code keeps some of the points at which it ran."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from loopwright.compiler.tracing.graph import Instruction

RETRY = 1  # as in `linking`: a shorter step may succeed


class Log(NamedTuple):
    """A part of a run's constants that the code writes to: count | due | share | visits of each mark | rows.

    The operands of its `note` are a guard, the marks, and the arguments, of which the first is time. Where the guard
    holds, the arguments become a row if a mark that holds has visits left, or if the time is due. The next is due after
    `share` of the run's length. The logs of a run have one `header`: whether any has rows | that length.

    A last mark that is a `select` is negative where the code raises. The program then ends as if a call had failed.
    """

    header: int
    start: int
    n_marks: int
    width: int
    capacity: int

    @property
    def due(self) -> int:
        return self.start + 1

    @property
    def share(self) -> int:
        return self.start + 2

    @property
    def visits(self) -> slice:
        return slice(self.start + 3, self.start + 3 + self.n_marks)

    @property
    def rows(self) -> slice:
        return slice(self.visits.stop, self.visits.stop + self.width * self.capacity)


def lower_note(node: int, instructions: Sequence[Instruction], value: Callable[[int], str]) -> str:
    """As LLVM IR. `value` gives the name of a node, after writing whatever loads it."""
    _, (guard, *operands), log = instructions[node]
    marks, arguments = [value(mark) for mark in operands[: log.n_marks]], operands[log.n_marks :]
    v, label, t = f"%v{node}", f"note{node}", value(arguments[0])

    def load(name: str, position: int) -> str:
        own = f"{v}.{name}"
        return f"{own}.p = getelementptr double, ptr %const, i64 {position}\n{own} = load double, ptr {own}.p"

    lines = [f"{v}.runs = fcmp une double {value(guard)}, 0.0"]
    if marks and instructions[operands[log.n_marks - 1]][0] == "select":
        lines.append(f"""{v}.raises = fcmp olt double {marks[-1]}, 0.0
{v}.fails = and i1 {v}.raises, {v}.runs
br i1 {v}.fails, label %{label}.fail, label %{label}.start
{label}.fail:
ret i64 {RETRY}
{label}.start:""")
    lines += [load("due", log.due), f"{v}.timed = fcmp oge double {t}, {v}.due"]
    total, wanted = "", f"{v}.timed"
    for k, mark in enumerate(marks):
        lines += [load(f"left{k}", log.visits.start + k), f"{v}.new{k} = fmul double {mark}, {v}.left{k}"]
        lines += [f"{v}.sum{k} = fadd double {total}, {v}.new{k}"] if k else []
        total = f"{v}.sum{k}" if k else f"{v}.new0"
    if marks:
        lines.append(f"{v}.novel = fcmp ogt double {total}, 0.0\n{v}.wanted = or i1 {v}.timed, {v}.novel")
        wanted = f"{v}.wanted"
    lines.append(f"""br i1 {wanted}, label %{label}.test, label %{label}.end
{label}.test:
{load("count", log.start)}
{v}.room = fcmp olt double {v}.count, {float(log.capacity)}
{v}.go = and i1 {v}.room, {v}.runs
br i1 {v}.go, label %{label}, label %{label}.end
{label}:
{v}.more = fadd double {v}.count, 1.0
store double {v}.more, ptr {v}.count.p
{v}.any = getelementptr double, ptr %const, i64 {log.header}
store double 1.0, ptr {v}.any
{load("length", log.header + 1)}
{load("share", log.share)}
{v}.wait = fmul double {v}.share, {v}.length
{v}.then = fadd double {t}, {v}.wait
{v}.next = select i1 {v}.timed, double {v}.then, double {v}.due
store double {v}.next, ptr {v}.due.p
{v}.index = fptosi double {v}.count to i64
{v}.skip = mul i64 {v}.index, {log.width}
{v}.row = getelementptr double, ptr %const, i64 {v}.skip""")
    for k, mark in enumerate(marks):
        lines.append(f"""{load(f"had{k}", log.visits.start + k)}
{v}.less{k} = fsub double {v}.had{k}, {mark}
{v}.some{k} = fcmp ogt double {v}.had{k}, 0.0
{v}.rest{k} = select i1 {v}.some{k}, double {v}.less{k}, double 0.0
store double {v}.rest{k}, ptr {v}.had{k}.p""")
    k = 0
    while k < len(arguments):
        (operation, _, position), size = instructions[arguments[k]], 1
        lines.append(f"{v}.to{k} = getelementptr double, ptr {v}.row, i64 {log.rows.start + k}")
        if operation == "input":  # neighbours in the memory are copied in one piece
            while k + size < len(arguments) and instructions[arguments[k + size]] == ("input", (), position + size):
                size += 1
            lines.append(f"{v}.from{k} = getelementptr double, ptr %in, i64 {position}")
            lines.append(f"call ptr @memcpy(ptr {v}.to{k}, ptr {v}.from{k}, i64 {8 * size})")
        else:
            lines.append(f"store double {value(arguments[k])}, ptr {v}.to{k}")
        k += size
    return "\n".join([*lines, f"br label %{label}.end\n{label}.end:"])
