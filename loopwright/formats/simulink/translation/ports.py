"""The ports of subsystems, the blocks that control subsystems, and sinks."""

from __future__ import annotations

import re

import numpy as np

from loopwright import blocks as b
from loopwright.blocks.routing import numbered
from loopwright.formats.matlab.values import numbers
from loopwright.formats.simulink.translation.code import equations_of
from loopwright.formats.simulink.translation.original import Original, Pace
from loopwright.formats.simulink.translation.parts import Part, Signal, Unsupported, composed, vector
from loopwright.formats.simulink.translation.registry import translates
from loopwright.formats.simulink.translation.sources import playback, recorded
from loopwright.limits import SIGNAL_WIDTH

GATES = {"EnablePort": "enable", "TriggerPort": "trigger", "ActionPort": "ifaction"}  # with the subsystem's port


def passing(block: Original, part: Part) -> Part:
    """Marks a part as one whose output is its first input."""
    part.routes = None if block.own_ticks else [range(block.input().width)]
    return part.giving(block.input())


def _refuse_bus_element(block: Original) -> None:
    if block.flag("IsBusElementPort") or block.flag("IsComposite") or block.text("Element"):
        raise Unsupported("bus element ports are not supported; use a Bus Selector or a Bus Creator")


@translates("Inport", Port="1", PortDimensions="-1", SampleTime="-1")
def inport(block: Original) -> Part:
    _refuse_bus_element(block)
    block.require(LatchByDelayingOutsideSignal="off", OutputFunctionCall="off")
    if block.inputs:
        return passing(block, block.make(b.Inport))
    sizes = [
        int(size) if 0 < size <= SIGNAL_WIDTH else block.width for size in numbers(block.value("PortDimensions")).flat
    ]
    signal = Signal((*sizes, 1)[: max(len(sizes), 2)])
    if block.is_top_level and block.surroundings.external_input:
        return _external_input(block)
    if not block.is_top_level:
        block.note("This port has no line outside its subsystem, so it reads zero.")
    width = signal.width if signal.width > 1 else None
    return block.make(b.Inport, value=None if block.is_top_level else 0.0, width=width).giving(signal)


def _external_input(block: Original) -> Part:
    """The model's setting ExternalInput has data for each port, or one matrix with a column for each."""
    block.parameters["ExternalInput"] = f"{{{block.surroundings.external_input}}}"
    items, number = block.value("ExternalInput"), block.count("Port")
    times, values = recorded(items[min(number, len(items)) - 1])
    if len(items) == 1 and block.parameters["Siblings"] != "1":
        if values.shape[1] != int(block.parameters["Siblings"]):
            raise Unsupported("the model's ExternalInput must have one column, or one entry, for each Inport")
        values = values[:, number - 1 : number]
    return playback(block, times, values, "Extrapolation" if block.flag("Interpolate", True) else "Setting to zero")


@translates("Outport", Port="1", InitialOutput="[]", SampleTime="-1")
def outport(block: Original) -> Part:
    _refuse_bus_element(block)
    if not block.is_conditional:
        return passing(block, block.make(b.Outport))
    initial = block.vector("InitialOutput") if np.size(block.peek("InitialOutput")) else 0.0
    when_disabled = block.option("OutputWhenDisabled", {"held": "held", "reset": "reset"})
    return block.make(b.Outport, initial=initial, when_disabled=when_disabled).giving(block.input())


@translates("EnablePort", "ActionPort")
def enable(block: Original) -> Part:
    block.require(ShowOutputPort="off")
    name = "StatesWhenEnabling" if block.saved.type == "EnablePort" else "InitializeStates"
    return Part(b.Enable(block.option(name, {"held": "held", "reset": "reset"})))


@translates("TriggerPort")
def trigger(block: Original) -> Part:
    block.require(InitialTriggerSignalState="compatibility (no trigger on first evaluation)")
    edge = block.option("TriggerType", {"rising": "rising", "falling": "falling", "either": "either"})
    if edge != "rising":  # its output is -1 at a falling edge
        block.require(ShowOutputPort="off")
    return Part(b.Trigger(edge)).giving(Signal())  # type: ignore[arg-type]


def _first_true(block: Original, inputs: tuple[str, ...], tests: list[str]) -> Part:
    outputs = numbered("out", len(tests))
    branches = "\nelse".join(f"if {test}\n{name} = 1;" for name, test in zip(outputs, tests))
    body = "".join(f"{name} = 0;" for name in outputs)
    return equations_of(block, f"function [{', '.join(outputs)}] = f({', '.join(inputs)})\n{body}\n{branches}\nend")


@translates("If", NumInputs="1", IfExpression="u1 > 0", ElseIfExpressions="")
def if_block(block: Original) -> Part:
    others = [test for test in re.split(r",(?![^(]*\))", block.text("ElseIfExpressions")) if test.strip()]
    tests = [block.text("IfExpression"), *others, *["true"] * block.flag("ShowElse", True)]
    return _first_true(block, numbered("u", block.count("NumInputs")), tests)


@translates("SwitchCase", CaseConditions="{1}")
def switch_case(block: Original) -> Part:
    tests = [f"any(fix(u1) == {numbers(case).ravel().tolist()})" for case in block.value("CaseConditions")]
    has_default = block.flag("ShowDefaultCase", block.flag("CaseShowDefault", True))
    return _first_true(block, ("u1",), tests + ["true"] * has_default)


@translates("Merge", Inputs="2", InitialOutput="[]")
def merge(block: Original) -> Part:
    """After its own inputs it has been given the signal that enables the source of each."""
    block.require(AllowUnequalInputPortWidths="off")
    values, gates = (numbered(prefix, block.count("Inputs")) for prefix in ("in", "runs"))
    if len(block.inputs) != 2 * len(values):
        raise Unsupported("each of its inputs must come straight from an enabled or action subsystem")
    text = " ".join(f"{value} if any({gate} > 0) else" for value, gate in zip(values, gates))
    initial = block.vector("InitialOutput") if np.size(block.peek("InitialOutput")) else 0.0
    parts = {
        "choice": block.equations(f"{text} last", [*values, *gates, "last"], None),
        "memory": block.make(b.Memory, None, x0=initial),
    }
    wires = [f"{port} choice.{port}" for port in (*values, *gates)]
    return composed([*values, *gates], parts, *wires, "choice memory choice.last", "choice out").giving(block.input())


@translates("Scope", "Display", "ToWorkspace", "ToFile", SampleTime="-1")
def recorder(block: Original) -> Part:
    if block.saved.type == "ToFile":
        block.note("The signal is recorded under the name of the block, and no file is written.")
    is_sampled = block.saved.type != "Scope" or block.flag("SampleInput")
    return block.make(b.Scope, Pace.FOLLOWS if is_sampled else None)


@translates("XY Graph", "Record")
def xy_graph(block: Original) -> Part:
    count = block.saved_ports(0) or max(len(block.inputs), 1)
    ports = numbered("in", count)
    parts = {"join": Part(b.Mux(count)), "scope": Part(b.Scope())}
    whole = vector(sum(block.input(k + 1).width for k in range(count)))
    return composed(ports, parts, *(f"{port} join.{port}" for port in ports), "join scope out").giving(whole)


@translates("Terminator")
def terminator(block: Original) -> Part:
    return Part(b.Terminator())


@translates("Stop")
def stop(block: Original) -> Part:
    return Part(b.Stop())


@translates("Assertion")
def assertion(block: Original) -> Part:
    if not block.flag("Enabled", True):
        return Part(b.Terminator())
    return block.make(b.Assertion, action="error" if block.flag("StopWhenAssertionFail", True) else "warning")
