"""Unit-testing a single block: call it, drive it through time, or check it against the contract.

Inputs are given in the order of the block's ports, or by port name. A block with one output gives its value;
one with several gives a dict by port name.
"""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from loopwright.blocks.block import Block, as_ports
from loopwright.blocks.contract import Signal, State, Timing
from loopwright.blocks.functions import Function
from loopwright.blocks.sources import Constant, Source
from loopwright.blocks.subsystems import Gate, Inport
from loopwright.compiler.tracing.capture import capture
from loopwright.compiler.tracing.linking import native_function
from loopwright.compiler.tracing.primitives import lookup, search
from loopwright.compiler.tracing.tracer import Untraceable
from loopwright.diagrams.assembly.equations import assemble
from loopwright.diagrams.assembly.methods import Method
from loopwright.diagrams.assembly.nodes import Node
from loopwright.diagrams.diagram import Diagram
from loopwright.diagrams.settings import AnySettings
from loopwright.errors import DiagramError, count
from loopwright.solvers.scheduler.system import rational

__all__ = ["check", "drive", "evaluate"]

NAME = "block"


class _Samples(Source):
    """Holds each row of `values` from its time on."""

    times: Any
    values: Any

    @property
    def timing(self) -> Timing:
        return Timing.PIECEWISE

    @property
    def jumps(self) -> list[float]:
        return self.times.tolist()

    def output(self, t: float, s: State) -> Signal:
        return [lookup(column, search(self.times, t) - 1) for column in self.values.T]


def _ports(block: Block | Diagram, inputs: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    names = [] if isinstance(block, Inport | Gate) else [port.name for port in as_ports(block.input_ports)]
    if len(inputs) > len(names):
        raise DiagramError(f"{count(len(inputs), 'input')} given, but the block has {count(len(names), 'input port')}.")
    return {port: value for port, value in (dict(zip(names, inputs)) | dict(named)).items() if value is not None}


def _bench(block: Block | Diagram, sources: Mapping[str, Block], period: float = 1.0) -> Diagram:
    if isinstance(block, Block) and not isinstance(block.sample_time, float):
        inherits = block.sample_time == "inherit" or block.timing is Timing.SAMPLED
        block = block.replace(sample_time=period) if inherits else block
    diagram = Diagram("test bench", allow_nan=any(np.isnan(getattr(s, "values", 0)).any() for s in sources.values()))
    diagram.add(NAME, block)
    for port, source in sources.items():
        diagram.add(f"input {port}", source)
        diagram.connect(f"input {port}", f"{NAME}.{port}")
    return diagram


def _outputs(block: Block | Diagram, run: Any) -> Any:
    values = {port.name: run[f"{NAME}.{port.name}"] for port in as_ports(block.output_ports)}
    return next(iter(values.values())) if len(values) == 1 else values


def evaluate(
    block: Block | Diagram, /, *inputs: Any, t: float = 0.0, state: ArrayLike | None = None, **named: Any
) -> Any:
    """The block's output at one instant, for inputs that are numbers or vectors.

    t: the time.
    state: the block's state, if not its initial one.
    """
    sources = {port: Constant(value) for port, value in _ports(block, inputs, named).items()}
    initial = None if state is None else {NAME: state}
    run = _bench(block, sources).start(start=t, initial=initial, allow_nan=True)
    run.advance(t)
    return _outputs(block, run)


def drive(
    block: Block | Diagram,
    /,
    *inputs: Any,
    t: ArrayLike | None = None,
    settings: AnySettings | None = None,
    **named: Any,
) -> Any:
    """Runs the block alone, and gives its output at the times `t`.

    An input is a number, a function of time, a source block, or a sequence with a sample (a number or a
    vector) for each time, which is held until the next.

    t: by default one time for each sample: the block's ticks, or else 0, 1, 2, ... A sampled block that
        inherits its sample time ticks at their spacing.
    settings: for the run, such as {"solver": "rk4", "step": 0.01}.
    """
    given = _ports(block, inputs, named)
    samples = {port: np.asarray(v, dtype=float) for port, v in given.items() if not isinstance(v, Block) and np.ndim(v)}
    if t is None:
        if not samples:
            raise DiagramError("Give the times `t`, or a sequence of samples for an input.")
        own = getattr(block, "sample_time", None)
        period, offset = rational(own if isinstance(own, float) else 1.0), rational(getattr(block, "offset", 0.0))
        t = [float(offset + k * period) for k in range(max(map(len, samples.values())))]
    times = np.atleast_1d(np.asarray(t, dtype=float))
    sources: dict[str, Block] = {}
    for port, value in given.items():
        if port in samples:
            if len(value) != len(times):
                raise DiagramError(
                    f"{port} has {count(len(value), 'sample')} for {count(len(times), 'time')}. "
                    "For a vector that stays the same, give blocks.Constant([...])."
                )
            sources[port] = _Samples(times, samples[port].reshape(len(times), -1))
        elif isinstance(value, Block):
            sources[port] = value
        else:
            sources[port] = _of_time(value) if callable(value) else Constant(value)
    bench = _bench(block, sources, float(f"{times[1] - times[0]:.12g}") if len(times) > 1 else 1.0)
    return _outputs(block, bench.simulate(times=times, **{"start": min(0.0, times[0]), **(settings or {})}))


def _of_time(function: Any) -> Block:
    return Function(lambda t: function(t))


def check(block: Block, /, *inputs: Any, **named: Any) -> dict[str, str]:
    """Raises AssertionError if the block breaks the contract. Gives its methods that run in Python, and why.

    At several points around the example inputs (by default ones), each method must be pure, its compiled
    trace must give what a direct call gives, and no output may depend on an input that `feedthrough` omits.
    """
    ports = as_ports(block.input_ports)
    examples: dict[str, Any] = {port.name: np.ones(port.width or 1) for port in ports if not port.optional}
    if isinstance(block, Gate):
        inner, examples = Diagram(), {"gate": inputs[0] if inputs else 1.0}
        inner.add("gate", block)
        bench, path = _bench(inner, {"gate": Constant(examples["gate"])}), f"{NAME}/gate"
    else:
        examples |= _ports(block, inputs, named)
        bench, path = _bench(block, {port: Constant(value) for port, value in examples.items()}), NAME
    node = assemble(bench, 0.0).layout.flat.nodes[path]
    parameters = repr(node.block), copy.copy(vars(node.block))
    in_python: dict[str, str] = {}
    with np.errstate(all="ignore"):
        faults = [fault for method in node.methods.values() for fault in _faults(node, method, in_python)]
    fields = [field.name for field in dataclasses.fields(block)]  # type: ignore[arg-type]
    if repr(node.block) != parameters[0] or any(getattr(node.block, f) is not parameters[1][f] for f in fields):
        faults.append("it changes its own parameters")
    if faults:
        raise AssertionError(f"{block!r} breaks the contract: {'; '.join(dict.fromkeys(faults))}.")
    return in_python


def _same(a: Any, b: Any, rtol: float) -> bool:
    floor = 1e-3 * rtol * np.max(abs(b), initial=1.0, where=np.isfinite(b))
    return bool(np.allclose(a, b, rtol=rtol, atol=floor, equal_nan=True))


def _faults(node: Node, method: Method, in_python: dict[str, str]) -> list[str]:
    def direct(point: Any) -> Any:
        return np.array(method.function({})(point), dtype=float)

    faults, answers = [], []
    for index, point in enumerate(method.probes(12)):
        argument = point.copy()
        try:
            answers.append((point, direct(argument)))
        except Exception as error:  # beyond the first, a point may be outside the block's domain
            faults += [] if index else [f"{method.name} raises {type(error).__name__}: {error}"]
        if not np.array_equal(argument, point, equal_nan=True):
            faults.append(f"{method.name} changes the state or an input in place")
    if not all(np.array_equal(direct(point.copy()), answer, equal_nan=True) for point, answer in answers[::-1]):
        return [*faults, f"{method.name} is not pure: the same arguments gave different results"]

    try:
        if reason := node.block.python_methods.get(method.name):
            raise Untraceable(reason)
        compiled = native_function(capture(method.function(tracing=True), method.n_arguments))
        if not all(_same(compiled(point), answer, 1e-8) for point, answer in answers):
            faults.append(f"{method.name} gives other numbers when it is compiled")
    except Untraceable as refusal:
        in_python[method.name] = str(refusal)

    start = 0
    for line in node.lines if method.name == "output" else ():
        own, start = slice(start, start + line.width), start + line.width
        for index, part in enumerate(method.inputs):
            for point, answer in answers if index not in line.needs else ():
                moved = point.copy()
                moved[part] = answers[-1][0][part] + 0.5
                if not _same(direct(moved)[own], answer[own], 0):
                    faults.append(f"{line.port.name} depends on {node.inputs[index].name}, but `feedthrough` denies it")
    return faults
