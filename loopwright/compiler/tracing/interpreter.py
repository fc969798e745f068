"""Running users' functions step by step, so that both sides of an `if` on a signal run once, and then go on as one.

At such an `if` the thread of a function splits. The thread that is furthest behind always runs first, so threads
meet where the code does, and there each variable that differs becomes a selection. Threads that cannot be merged, such
as one with a longer list, go on apart. If they are still apart at the end, `Recorder.decide` picks one, and the
function is traced again for the other.
"""

from __future__ import annotations

import inspect
import types
from collections.abc import Generator, Iterator, Sequence
from typing import Any

from loopwright.compiler.tracing.actions import Actions, Raised, Yields
from loopwright.compiler.tracing.bytecode import END, NULL, Program, decode
from loopwright.compiler.tracing.cases import Case, united
from loopwright.compiler.tracing.heap import Journal
from loopwright.compiler.tracing.merging import Merger, Partly, Thread, Unmergeable
from loopwright.compiler.tracing.places import Place, blame
from loopwright.compiler.tracing.tracer import LOOPS, Tracer, Untraceable

MOST_FAILED_MERGES = 5000
MOST_NESTED = 5000  # `if`s. Each round of a loop with a `break` is one more
MOST_ROUNDS = 100  # of a `while` that a signal ends
_PLAIN_SIGNATURE = inspect.CO_VARARGS | inspect.CO_VARKEYWORDS


class Interpreter(Actions):
    def enter(self, function: types.FunctionType, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        code = function.__code__
        if (program := decode(code)) is None:
            return self.call_natively(function, args, kwargs)
        values = _bound(function, args, kwargs) | dict(zip(code.co_freevars, function.__closure__ or ()))
        frame = Frame(self, function, program, [values.get(name, NULL) for name in program.variables])
        if code.co_flags & inspect.CO_GENERATOR:
            return Yields(self.recorder, frame.run())
        try:
            next(frame.run())
        except StopIteration as end:
            return end.value


def _bound(function: types.FunctionType, args: Sequence[Any], kwargs: dict[str, Any]) -> dict[str, Any]:
    code = function.__code__
    if len(args) == code.co_argcount and not (kwargs or code.co_kwonlyargcount or code.co_flags & _PLAIN_SIGNATURE):
        return dict(zip(code.co_varnames, args))
    bare = types.FunctionType(code, {}, None, function.__defaults__, function.__closure__)
    bare.__kwdefaults__ = function.__kwdefaults__
    arguments = inspect.signature(bare).bind(*args, **kwargs)
    arguments.apply_defaults()
    return dict(arguments.arguments)


class Frame:
    """One call of a function, with all its threads."""

    def __init__(self, actions: Actions, function: types.FunctionType, program: Program, variables: list[Any]) -> None:
        self._actions, self._recorder, self._heap = actions, actions.recorder, actions.heap
        self._function, self._program, self._given = function, program, variables
        self._journal = Journal()
        self._waiting: dict[float, list[Thread]] = {}  # by their steps; half a step later if they are to jump back
        self._rounds: dict[
            int, list[int]
        ] = {}  # for each `while`, the depth of the case at the rounds that deepened it
        self._whole = self._recorder.case
        self._step = 0

    def run(self) -> Generator[tuple[Any, Any], None, Any]:
        """Yields what the function yields, each after the condition that it does, and returns what it returns."""
        self._whole = self._caller = self._recorder.case
        self._waiting[0] = [Thread(self._whole, 0, [], self._given.copy(), {})]
        self._heap.journals.append(self._journal)
        try:
            while self._waiting:
                rank = min(self._waiting)
                threads = self._waiting.pop(rank)
                if rank == END:
                    return self._result(threads)
                if rank % 1:
                    for thread in threads:
                        self._waiting.setdefault(thread.step, []).append(thread)
                    continue
                threads = self._merged(threads, self._program.live[int(rank)])
                for thread in threads:
                    yield from self._advance(thread, is_alone=len(threads) == 1)
            raise Raised
        except (Untraceable, Exception) as error:
            blame(error, self._place)
            raise
        finally:
            if self._journal in self._heap.journals:  # or else it is a generator that was left unfinished
                self._heap.journals.remove(self._journal)
                self._recorder.case = self._caller

    @property
    def _place(self) -> Place:
        return self._function.__code__.co_filename, self._program.lines[self._step]

    def _merged(self, threads: list[Thread], live: int) -> list[Thread]:
        apart: list[Thread] = []
        for thread in sorted(threads, key=lambda thread: -thread.case.depth):  # the innermost `if` ends first
            for k, other in enumerate(apart):
                try:
                    apart[k] = Merger(self._recorder, self._heap, self._given, other, thread).merged(live, self._whole)
                    break
                except Unmergeable as error:
                    self._actions.needs_signals_in(*error.args)
                    self._recorder.failed_merges += 1
            else:
                apart.append(thread)
        if self._recorder.failed_merges > MOST_FAILED_MERGES:
            raise Untraceable("its branches leave lists of different lengths, dicts with different keys, or the like")
        return apart

    def _result(self, threads: list[Thread]) -> Any:
        *others, last = self._merged(threads, 0)
        chosen = next((thread for thread in others if self._recorder.decide(thread.case.within(self._whole))), last)
        self._journal.show(chosen.versions)
        return chosen.stack[-1]

    def _wait(self, thread: Thread, step: int, rank: float) -> None:
        waiting = Thread(thread.case, step, thread.stack.copy(), thread.variables.copy(), self._journal.save())
        self._waiting.setdefault(rank, []).append(waiting)
        self._journal.is_open = True

    def _rank(self, thread: Thread, target: int) -> float:
        """When a thread may go on from the target of its jump: in a loop, once all have finished the round."""
        if target > self._step:
            return target
        if self._program.steps[target + 1][0] != "next":
            depths = self._rounds.setdefault(target, [0])
            depths[:] = [*(depth for depth in depths if depth < thread.case.depth), thread.case.depth]
            if len(depths) > MOST_ROUNDS:
                raise Untraceable(LOOPS)
        return self._program.loop_ends[target] + 0.5

    def _advance(self, thread: Thread, is_alone: bool) -> Iterator[tuple[Any, Any]]:
        """Runs a thread until it has to wait for another, or ends."""
        self._journal.show(thread.versions)
        if is_alone and not self._waiting:
            self._journal.close()
        if thread.case.sibling and thread.case.sibling.raises:
            thread.case = united([thread.case], self._whole)
        self._recorder.case = thread.case
        try:
            yield from self._steps(thread, is_alone)
        except Raised:
            self._recorder.case = thread.case
            self._recorder.fail()
            thread.case.give_up()

    def _steps(self, thread: Thread, is_alone: bool) -> Iterator[tuple[Any, Any]]:
        actions, steps, stack, variables = self._actions, self._program.steps, thread.stack, thread.variables
        following = thread.step
        while True:
            self._step = step = following
            kind, detail = steps[step]
            following += 1
            if kind == "load":
                value = variables[detail]
                stack.append(actions.bound(value) if value is NULL or type(value) is Partly else value)
            elif kind == "push":
                stack.append(detail)
            elif kind in ("do", "pure", "call"):
                actions.site = self._function.__code__, step
                self._compute(kind, detail, stack, variables)
            elif kind == "store":
                variables[detail] = stack.pop()
            elif kind == "label":
                if step != thread.step and (not is_alone or min(self._waiting, default=END) <= step):
                    return self._wait(thread, step, step)
            elif kind == "jump" or (kind in ("branch", "next") and self._jumps(thread, kind, detail)):
                following, rank = detail[0], self._rank(thread, detail[0])
                if self._waiting or not is_alone:
                    return self._wait(thread, following, rank)
            elif kind == "return":
                thread.stack, thread.variables = stack[-1:], []
                return self._wait(thread, step, END)
            elif kind == "yield":
                yield from self._yield(thread)
            elif kind == "raise":
                raise Raised
            else:
                self._move(kind, detail, stack, variables)

    def _jumps(self, thread: Thread, kind: str, detail: tuple[int, bool]) -> bool:
        """Whether the thread does. At a signal, it leaves a copy of itself to wait at the target."""
        if kind == "next":
            return not self._actions.next(thread.stack)
        truth = self._actions.truth(thread.stack.pop())
        if type(truth) is not Tracer:
            return truth == detail[1]
        if thread.case.depth > MOST_NESTED:
            raise Untraceable(LOOPS)
        sides: Sequence[Case] = self._recorder.split(truth.node, (self._function.__code__, self._step))
        thread.case = sides[not detail[1]]
        self._wait(thread, detail[0], self._rank(thread, detail[0]))
        thread.case = self._recorder.case = sides[detail[1]]
        return False

    def _compute(self, kind: str, detail: Any, stack: list[Any], variables: list[Any]) -> None:
        actions, start = self._actions, len(stack) - (detail if kind == "call" else detail[1])
        values = stack[start:]
        del stack[start:]
        decided = len(self._recorder.decisions)
        try:
            if kind == "pure":
                result = detail[0](*values)
            elif kind == "do":
                result = getattr(actions, detail[0])(*values)
            else:
                function, *args, keywords = (value for value in values if value is not NULL)
                if function is super and not args:
                    args = self._class_and_self(variables)
                split = len(args) - len(keywords)
                result = actions.call(function, args[:split], dict(zip(keywords, args[split:])))
        except Untraceable as refusal:
            result = actions.instead(refusal, stack)
        if len(self._recorder.decisions) > decided:
            self._recorder.place = self._place
        if kind != "do" or detail[2]:
            stack.append(result)

    def _class_and_self(self, variables: list[Any]) -> list[Any]:
        cells = variables[self._program.variables.index("__class__")], variables[0]
        return [cell.cell_contents if isinstance(cell, types.CellType) else cell for cell in cells]

    def _yield(self, thread: Thread) -> Iterator[tuple[Any, Any]]:
        if self._journal.containers:
            raise Untraceable("it changes a list or an object in a generator that branches")
        condition = thread.case is self._whole or Tracer(self._recorder, thread.case.within(self._whole))
        self._heap.journals.pop()
        self._recorder.case = self._caller
        yield condition, thread.stack.pop()
        self._heap.journals.append(self._journal)
        self._caller, self._recorder.case = self._recorder.case, thread.case
        thread.stack.append(None)

    def _move(self, kind: str, detail: Any, stack: list[Any], variables: list[Any]) -> None:
        scope = self._function.__globals__
        match kind:
            case "pop":
                stack.pop()
            case "copy":
                stack.append(stack[-detail])
            case "swap":
                stack[-1], stack[-detail] = stack[-detail], stack[-1]
            case "spread":
                stack += reversed(stack.pop())
            case "peek" | "take":
                stack.append(variables[detail])
                variables[detail] = NULL if kind == "take" else variables[detail]
            case "global":
                if (value := scope.get(detail, scope["__builtins__"].get(detail, NULL))) is NULL:
                    raise NameError(f"name {detail!r} is not defined")
                stack.append(value)
            case "import":
                names, level = stack.pop(), stack.pop()
                stack.append(scope["__builtins__"]["__import__"](detail, scope, None, names, level))
            case "function":
                stack.append(_function(stack.pop(), {part: stack.pop() for part in reversed(detail)}, scope))


def _function(made: Any, parts: dict[str, Any], scope: dict[str, Any]) -> types.FunctionType:
    """From code, or from a function that is still being put together."""
    code = getattr(made, "__code__", made)
    part = {
        name: parts.get(name, getattr(made, name, None)) for name in ("__defaults__", "__kwdefaults__", "__closure__")
    }
    closure = part["__closure__"] or tuple(types.CellType() for _ in code.co_freevars)
    function = types.FunctionType(code, scope, None, part["__defaults__"], closure)
    function.__kwdefaults__ = part["__kwdefaults__"]
    return function
