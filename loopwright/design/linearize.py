"""Linear models of a diagram, from the exact Jacobian of its traces."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

import control
import numpy as np
import scipy.linalg

from loopwright.blocks.contract import Timing
from loopwright.blocks.linearizer import TimeBasedLinearizer
from loopwright.blocks.subsystems import Inport, Outport
from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import CallFailed
from loopwright.design.opened import Opened
from loopwright.design.trim import unrest
from loopwright.diagrams.assembly.layout import Layout
from loopwright.diagrams.assembly.nodes import Line, Node
from loopwright.diagrams.assembly.rates import is_triggered, timing_of
from loopwright.diagrams.names import value_names
from loopwright.diagrams.running.instant import Instant
from loopwright.errors import DiagramError
from loopwright.solvers.scheduler.system import Clock, common_divisor

Channel = tuple[Line, int]
MOST_TICKS = 10_000


def snapshot(instant: Instant, block: TimeBasedLinearizer) -> tuple[Any, str | None]:
    """The model at the run's present instant, and a complaint if the diagram has not settled."""
    model = linearize(instant, block.inputs, block.outputs)
    distance, state = unrest(Opened(instant))
    if distance <= block.tolerance:
        return model, None
    complaint = f"the diagram had not settled: {state} was still {distance:.2g} of its size from an equilibrium."
    model.notes.append(complaint[0].upper() + complaint[1:])
    return model, f"{complaint} Take the snapshot later, or use trim()."


def linearize(
    instant: Instant,
    inputs: Sequence[Any] | None,
    outputs: Sequence[Any] | None,
    open_loop: Sequence[Any] = (),
    pade_order: int | None = None,
) -> Any:
    layout = instant.equations.layout
    ins, outs = _channels(layout, inputs, Inport), _channels(layout, outputs, Outport)
    cut = [layout.find(name)[0] for name in open_loop]
    opened = Opened(instant, [line for line, _ in ins], cut)
    try:
        return _Linearizer(opened, ins, outs, cut, pade_order).model(instant.name)
    except CallFailed as failure:
        raise opened.refusal() from failure.__cause__


def _channels(layout: Layout, names: Sequence[Any] | None, default: type) -> list[Channel]:
    if names is None:
        names = [node.path for node in layout.nodes if isinstance(node.block, default) and "/" not in node.path]
    return [(line, channel) for line, channels in map(layout.find, names) for channel in channels]


def _reach(start: Iterable[Node], neighbours: Callable[[Node], Iterable[Node]]) -> set[Node]:
    found, pending = set(), list(start)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += neighbours(node)
    return found


class _Linearizer:
    """Its variables are x | sampled states and held signals | Pade states | inputs, as deviations."""

    def __init__(
        self, opened: Opened, ins: list[Channel], outs: list[Channel], cut: list[Line], pade_order: int | None
    ) -> None:
        self.opened, self.layout, self.ins, self.outs = opened, opened.layout, ins, outs
        layout, evaluation = opened.layout, opened.evaluation
        # A sampled block counts if it has dynamics or lies downstream of some, and the outputs depend on it.
        upstream = _reach(
            [line.node for line, _ in outs] or layout.nodes,
            lambda node: [source.node for source in node.sources if source and source not in cut],
        )
        moving = [node for node in layout.nodes if node.sizes.x or (node.sizes.z and any(node.sources))]
        downstream = _reach(
            [*moving, *(reader for line, _ in ins for reader, _ in line.readers)],
            lambda node: [reader for line in node.lines if line not in cut for reader, _ in line.readers],
        )
        self.involved = [node for node in layout.nodes if node in upstream and node in downstream]
        self.sampled = [node for node in self.involved if node.clock]
        held = [line for node in self.sampled for line in node.lines]

        self.states = opened.indices([layout.sections["x"], *(layout.span(node, "z") for node in self.sampled)])
        self.n_own = len(self.states)
        self.states += opened.indices(map(layout.held_span, held))
        self.names = layout.every_state_name("x") + [n for node in self.sampled for n in layout.state_names(node, "z")]
        self.names += [f"{name} held" for line in held for name in value_names(line.name, line.width, line.channels)]
        self.pade = _pade(layout.delayed, opened, pade_order)
        self.names += self.pade[4]

        self.measured = [(evaluation.given if line in cut else evaluation.values)[line][k] for line, k in outs]
        rows = evaluation.gather("derivative") + [z for node in self.sampled for z in evaluation.next_z(node)]
        rows += [value for line in held for value in evaluation.given[line]]
        rows += [value for node in layout.delayed for value in opened.evaluation.delay_input(node)] + self.measured
        columns = self.states + opened.indices(opened.places[node] for node in layout.delayed)
        columns += [opened.places[line].start + channel for line, channel in ins]
        if len(set(columns)) < len(columns):
            raise DiagramError("An input of the linearization is named twice.")
        self.jacobian = opened.jacobian(rows, columns)

    def _slopes(self, ticking: Iterable[Clock]) -> tuple[Floats, Floats]:
        """With these clocks ticking: the rates or next values of the states, and the outputs, by the variables."""
        point, ticking = self.opened.point.copy(), set(ticking)
        point[self.layout.sections["ticks"]] = [clock in ticking for clock in self.layout.clocks]
        matrix = self.jacobian(point)
        if not np.isfinite(matrix).all():
            row = int(np.flatnonzero(~np.isfinite(matrix).all(axis=1))[0])
            name = self.names[row] if row < len(self.states) else "an output"
            raise DiagramError(f"The diagram cannot be linearized here: a slope of {name} is not finite.")
        (a, b, c, d, _), n, m = self.pade, len(self.states), len(self.ins)
        w, p = c.shape
        # Close the delay lines: delayed = c pade + d (their inputs), which may themselves depend on delayed.
        own, by_delayed = (
            np.hstack([matrix[:, :n], np.zeros((len(matrix), p)), matrix[:, n + w :]]),
            matrix[:, n : n + w],
        )
        pade = np.eye(n + p + m)[n : n + p]
        delayed = np.linalg.solve(np.eye(w) - d @ by_delayed[n : n + w], c @ pade + d @ own[n : n + w])
        closed = own + by_delayed @ delayed
        return np.vstack([closed[:n], a @ pade + b @ closed[n : n + w]]), closed[n + w :]

    def _lifted(self) -> tuple[Floats, Floats, float]:
        """The exact map over one period common to all the clocks, for inputs that are held over it."""
        clocks = {node.clock for node in self.sampled if node.clock}
        unit = common_divisor(part for clock in clocks for part in clock)
        period = unit * math.lcm(*(int(clock.period / unit) for clock in clocks))
        if sum(period / clock.period for clock in clocks) > MOST_TICKS:
            raise DiagramError("The diagram cannot be linearized: its sample times have no short common period.")
        ticks: dict[Fraction, set[Clock]] = {}
        for clock in clocks:
            for k in range(int(period / clock.period)):
                ticks.setdefault(clock.offset % clock.period + k * clock.period, set()).add(clock)
        times = sorted(ticks)

        size = len(self.names) + len(self.ins)
        jumps = np.zeros(size, dtype=bool)
        jumps[self.layout.totals.x : len(self.states)] = True
        flow = np.zeros((size, size))
        flow[: len(self.names)] = self._slopes([])[0]
        flow[jumps] = 0.0
        total = np.eye(size)
        for time, following in zip(times, [*times[1:], times[0] + period]):
            jump = np.eye(size)
            jump[jumps] = self._slopes(ticks[time])[0][jumps[: len(self.names)]]
            total = scipy.linalg.expm(flow * float(following - time)) @ jump @ total
        return total[: len(self.names)], self._slopes(ticks[times[0]])[1], float(period)

    def model(self, name: str) -> Any:
        opened, n = self.opened, len(self.names)
        dynamics, outputs, dt = self._lifted() if self.sampled else (*self._slopes([]), 0.0)
        # A held signal that is overwritten before anything reads it is no state.
        used = abs(np.vstack([dynamics, outputs])).sum(axis=0) > 0
        kept = [i for i in range(n) if used[i] or not self.n_own <= i < len(self.states)]
        b, d, inputs = dynamics[kept, n:], outputs[:, n:], _labels(self.ins)
        if not inputs and 1 in (len(b), len(d)):  # python-control misreads a matrix of one row and no columns
            b, d, inputs = np.zeros((len(b), 1)), np.zeros((len(d), 1)), ["unused"]
        model = control.ss(
            dynamics[np.ix_(kept, kept)],
            b,
            outputs[:, kept],
            d,
            dt,
            name=name.replace(".", "_"),
            states=_short([self.names[i] for i in kept]),
            inputs=inputs,
            outputs=_labels(self.outs),
        )
        roots = [node.lines[0] for node in self.layout.nodes if node.driven and isinstance(node.block, Inport)]
        model.operating_point = point = opened.operating_point(opened.point, roots)
        model.x0 = np.append(opened.point[self.states], np.zeros(n - len(self.states)))[kept]
        model.u0 = np.array([np.atleast_1d(point[line.name])[channel] for line, channel in self.ins])
        model.y0 = opened.function(self.measured)(opened.point)
        model.notes = self._notes()
        return model

    def _notes(self) -> list[str]:
        opened, point = self.opened, self.opened.point.copy()
        point[self.layout.sections["ticks"]] = 1.0
        alerts = [(node, alert) for node in self.layout.nodes for alert in node.alerts if alert.kind == "note"]
        raised = opened.function(opened.evaluation.alerts(notes=True))(point).tolist() if alerts else []
        notes = [f"{node.path}: {alert.message}" for (node, alert), holds in zip(alerts, raised) if holds]
        for node in self.involved:
            if timing_of(node) is Timing.EVERY_STEP or is_triggered(node):
                notes.append(f"{node.path}: it has no sample time of its own, so its output is taken as constant.")
            elif node.sizes.delayed:
                notes.append(f"{node.path}: its delay is replaced by a Pade approximation.")
        return notes


def _pade(nodes: Sequence[Node], opened: Opened, order: int | None) -> tuple[Floats, Floats, Floats, Floats, list[str]]:
    """A, B, C, D and the state names of the approximations of all delay lines, side by side."""
    parts, names = [], []
    for node in nodes:
        line = node.block.delay_line
        assert line is not None
        (delay,) = line.times
        if line.time_port and (source := node.source_of(line.time_port)):
            delay = float(np.clip(opened.function(opened.evaluation.values[source])(opened.point)[0], 0, delay))
        n = 0 if delay == 0 else line.pade_order if order is None else order
        # Worked out for a unit delay and then scaled in time, which keeps the matrices well conditioned.
        unit = control.tf2ss(*control.pade(1.0, n)) if n else control.ss([], [], [], [[1.0]])
        parts += [(unit.A / (delay or 1), unit.B / (delay or 1), unit.C, unit.D)] * node.sizes.delayed
        names += [f"{node.path}[pade {k}]" for k in range(n * node.sizes.delayed)]
    a, b, c, d = (scipy.linalg.block_diag(np.zeros((0, 0)), *[part[k] for part in parts]) for k in range(4))
    return a, b, c, d, names


def _labels(channels: Sequence[Channel]) -> list[str]:
    return _short(
        [
            f"{line.name}[{line.channels[k]}]" if line.channels else value_names(line.name, line.width, ())[k]
            for line, k in channels
        ]
    )


def _short(names: Sequence[str]) -> list[str]:
    """A channel's own name where no other has it. python-control allows no dot in a name, and none twice."""
    own = [name.partition("[")[2].removesuffix("]") for name in names]
    uses = Counter([*own, *names])
    chosen = [short if short.isidentifier() and uses[short] == 1 else name for short, name in zip(own, names)]
    repeats: Counter[str] = Counter()
    labels = []
    for label in (name.replace(".", "_") for name in chosen):
        labels.append(f"{label}_{repeats[label]}" if repeats[label] else label)
        repeats[label] += 1
    return labels
