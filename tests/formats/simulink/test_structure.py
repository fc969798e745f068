"""Lines, subsystems, buses, sample times, solver settings and replacements."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b

T = np.arange(4.0)
CLOCK, IN, OUT = {"type": "Clock"}, {"type": "Inport"}, {"type": "Outport"}


def block(kind, **parameters):
    return {"type": kind, **parameters}


def subsystem(blocks, *lines, **parameters):
    return block("SubSystem", blocks=blocks, lines=lines, **parameters)


def around(inner, **parameters):
    return subsystem({"in": IN, "inner": inner, "out": OUT}, "in inner out", **parameters)


def at(diagram, name="y", times=T):
    return diagram.simulate(times[-1], times=times)[name]


def test_a_loop_with_a_masked_subsystem_in_every_layout(imported, layout):
    plant = around(block("TransferFcn", Denominator="[tau 0]"), mask={"T": "2*K"}, init="tau = T/4;")
    blocks = {
        "r": block("Step", Time=0, Position="[10, 20, 40, 50]"),
        "e": block("Sum", Inputs="|+-"),
        "plant": plant,
        "y": OUT,
    }
    diagram = imported(blocks, "r e plant y", "plant e:2", layout=layout, PreLoadFcn="K = 2;", StopTime="1 + K",
                       warns="K: A later change .* the solver settings")  # fmt: skip
    assert_allclose(at(diagram), 1 - np.exp(-T), atol=1e-7)
    assert (diagram.settings.stop, diagram.positions["r"]) == (3, (25, 35))
    assert diagram["plant"].expressions == {"T": "2*K", "tau": "T/4", "inner.den": "[tau, 0]"}
    diagram.define(K=4)
    assert_allclose(at(diagram), 1 - np.exp(-T / 2), atol=1e-7)


def test_defaults_in_the_file_come_first(imported, layout):
    diagram = imported(
        {"a": block("Constant"), "b": block("Constant", Value=2)}, layout=layout, defaults={"Constant": {"Value": "7"}}
    )
    assert (diagram["a"].value, diagram["b"].value) == (7, 2)


def test_names_are_made_fit_and_stay_apart(imported, layout):
    names = ["1/s", "1_s", "Transfer\nFcn", "x[1].y", 'say "<&>"\\']
    diagram = imported(dict.fromkeys(names, CLOCK), layout=layout)
    assert list(diagram.blocks) == ["1_s 2", "1_s", "Transfer Fcn", "x(1)_y", 'say "<&>"\\']


def test_ports_go_by_their_numbers(imported):
    inner = {"b": IN | {"Port": 2}, "a": IN, "second": OUT | {"Port": 2}, "first": OUT, "twin": block("InportShadow")}
    blocks = {"t": CLOCK, "c": block("Constant"), "sub": subsystem(inner, "twin first", "b second"), "y": OUT}
    diagram = imported(blocks, "t sub:2", "c sub:1", "sub:2 y")
    assert [port.name for port in diagram["sub"].input_ports] == ["a", "b"]
    assert_allclose([at(diagram), at(diagram, "sub.first")], [T, T**0])


def test_sinks_are_recorded_under_their_names(imported):
    blocks = {
        "t": CLOCK,
        "c": block("Constant", label="level"),
        "Scope": block("Scope"),
        "Both": block("Scope", NumInputPorts=2),
        "Idle": block("Scope"),
        "Display": block("Display"),
        "Log": block("ToWorkspace", VariableName="logged", SampleTime=2),
    }
    result = imported(blocks, "t Scope", "t Both:1", "c Both:2", "t Display", "t Log").simulate(times=T)
    assert_allclose([result[name] for name in ("Scope", "Display", "Both.in1", "Both.level")], [T, T, T, T**0])
    assert result["Both"].shape == (4, 2)
    assert result["Log"].tolist() == result["logged"].tolist() == [0, 0, 2, 2]


def test_unconnected_inputs_read_zero_with_a_warning(imported):
    plant = block("StateSpace", A=-1, B="[1 1]", D="[0 0]", X0=1)
    blocks = {"t": CLOCK, "sum": block("Sum"), "plant": plant, "sub": around(block("Bias", Bias=2)), "y": OUT}
    diagram = imported(blocks, "t sum y", warns=r"(sum \(input 2\), plant \(input 1\)|sub/in): .*reads zero")
    assert_allclose([at(diagram, name) for name in ("y", "plant", "sub")], [T, np.exp(-T), 2 * T**0], atol=1e-7)


def test_an_inport_is_as_wide_as_its_reader_needs(imported):
    diagram = imported({"u": IN, "split": block("Demux", Outputs=2), "y": OUT}, "u split", "split:2 y")
    assert diagram.simulate(0, inputs={"u": [3, 4]})["y"] == 4


def test_external_input(imported):
    blocks = {"a": IN, "b": IN | {"Port": 2}, "y": OUT}
    variables = {"t": [[0], [4]], "u": [[0, 0], [4, 8]]}
    assert_allclose(at(imported(blocks, "b y", LoadExternalInput="on", variables=variables)), 2 * T)


def test_commented_blocks(imported):
    blocks = {
        "t": CLOCK,
        "through": block("Gain", Gain="missing", Commented="through"),
        "out": block("S-Function", Commented="on"),
        "sum": block("Sum"),
        "y": OUT,
    }
    diagram = imported(blocks, "t through sum y", "t out sum:2", warns="reads zero")
    assert_allclose(at(diagram), T)


@pytest.mark.parametrize("visibility", ["global", "scoped"])
def test_goto_reaches_into_other_subsystems(imported, visibility):
    sender = subsystem({"t": CLOCK, "goto": block("Goto", TagVisibility=visibility)}, "t goto")
    receiver = subsystem({"from": block("From"), "out": OUT}, "from out")
    local = subsystem(
        {"c": block("Constant"), "goto": block("Goto"), "from": block("From"), "out": OUT}, "c goto", "from out"
    )
    blocks = {"a": subsystem({"deep": sender}), "b": receiver, "c": local, "from": block("From"), "y": OUT}
    diagram = imported(blocks | {"tag": block("GotoTagVisibility")}, "from y")
    assert_allclose([at(diagram, name) for name in ("y", "b", "c")], [T, T, T**0])


def test_a_from_without_its_goto_reads_zero(imported):
    blocks = {"sub": subsystem({"t": CLOCK, "goto": block("Goto")}, "t goto"), "from": block("From"), "y": OUT}
    assert not at(imported(blocks, "from y", warns="No Goto|reads zero")).any()


def test_nested_buses_through_a_subsystem(imported):
    select = block("BusSelector", OutputSignals="inner.time,signal1")
    blocks = {
        "t": CLOCK | {"label": "time"},
        "pair": block("Constant", Value="[5 6]", label="pair"),
        "c": block("Constant", Value=7),
        "inner": block("BusCreator", Inputs=2, label="inner"),
        "outer": block("BusCreator", Inputs=2),
        "sub": subsystem({"in": IN, "select": select, "a": OUT, "b": OUT | {"Port": 2}}, "in select a", "select:2 b"),
        "one": block("BusSelector", OutputSignals="inner.pair"),
    }
    lines = "pair inner outer:2", "t inner:2", "c outer sub", "outer one"
    diagram = imported(blocks, *lines)
    assert_allclose([at(diagram, "sub.a"), at(diagram, "sub.b")], [T, 7 * T**0])
    assert at(diagram, "one")[0].tolist() == [5, 6]
    with pytest.raises(lw.DiagramError, match=r"one: its bus has no signal 'pairs'. Did you mean 'pair'"):
        imported(blocks | {"one": block("BusSelector", OutputSignals="inner.pairs")}, *lines)


@pytest.mark.parametrize("sample_time", [-1, 1])
def test_a_bus_closes_no_algebraic_loop(imported, sample_time):
    blocks = {
        "t": CLOCK | {"label": "time"},
        "bus": block("BusCreator", Inputs=2),
        "select": block("BusSelector", OutputSignals="time"),
        "gain": block("Gain", Gain=2, SampleTime=sample_time),
        "limit": block("Relay", OnSwitchValue=3, OffSwitchValue=3, label="on"),
        "y": block("BusSelector", OutputSignals="on"),
    }
    assert at(imported(blocks, "t bus select gain limit bus:2", "bus y")).tolist() == [0, 0, 1, 1]


@pytest.mark.parametrize(
    ("states", "output", "expected"),
    [("held", "held", [9, 0.5, 1, 1.5]), ("reset", "reset", [9, 0.5, 9, 0.5])],
)
def test_enabled_subsystem(imported, states, output, expected):
    inner = {
        "one": block("Constant"),
        "x": block("Integrator"),
        "out": OUT | {"InitialOutput": 9, "OutputWhenDisabled": output},
        "on": block("EnablePort", StatesWhenEnabling=states),
    }
    pulse = block("DiscretePulseGenerator", PulseType="Time based", Period=2, PulseWidth=50, PhaseDelay=0.5)
    diagram = imported({"pulse": pulse, "y": subsystem(inner, "one x out")}, "pulse y:enable")
    assert_allclose(at(diagram), expected, atol=1e-9)


@pytest.mark.parametrize(("mode", "initial"), [("Classic", 0), ("Simplified", 5)])
def test_initial_output_from_a_constant(imported, mode, initial):
    inner = subsystem({"on": block("EnablePort"), "c": block("Constant", Value=5), "out": OUT}, "c out")
    diagram = imported({"step": block("Step"), "y": inner}, "step y:enable", UnderspecifiedInitializationDetection=mode)
    assert at(diagram).tolist() == [initial, 5, 5, 5]


def test_an_enabled_counter_runs_at_the_rate_of_its_enable_signal(imported):
    inner = subsystem(
        {"on": block("EnablePort"), "z": DELAY, "add": block("Bias", Bias=1), "out": OUT}, "z add z", "add out"
    )
    diagram = imported({"t": block("DigitalClock"), "y": inner}, "t y:enable", Solver="ode1", FixedStep=0.1)
    assert at(diagram).tolist() == [0, 1, 2, 3]


def test_nan_in_a_branch_that_is_not_taken(imported):
    blocks = {"t": CLOCK, "ratio": block("Product", Inputs="*/"), "y": block("Switch", Criteria="u2 > Threshold")}
    assert at(imported(blocks, "t ratio y", "t ratio:2", "t y:2", "t y:3")).tolist() == [0, 1, 1, 1]


def test_triggered_counter(imported):
    inner = {
        "edge": block("TriggerPort"),
        "z": block("UnitDelay", SampleTime=-1),
        "add": block("Bias", Bias=1),
        "out": OUT,
    }
    blocks = {"wave": block("Sin", Frequency="2*pi", Phase="pi/2"), "y": subsystem(inner, "z add z", "add out")}
    assert at(imported(blocks, "wave y:trigger")).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "chooser",
    [
        block("If", IfExpression="u1 < 1", ElseIfExpressions="u1 < 3 & u1 > 0"),
        block("SwitchCase", CaseConditions="{0, [1 2]}"),
    ],
)
def test_action_subsystems_and_merge(imported, chooser):
    blocks = {"t": block("DigitalClock"), "choose": chooser, "y": block("Merge", Inputs=3)}
    lines = ["t choose"]
    for k in (1, 2, 3):
        blocks[f"case{k}"] = subsystem(
            {"on": block("ActionPort"), "c": block("Constant", Value=10 * k), "out": OUT}, "c out"
        )
        lines += [f"choose:{k} case{k}:ifaction", f"case{k} y:{k}"]
    assert at(imported(blocks, *lines)).tolist() == [10, 20, 20, 30]


def test_a_library_beside_the_model(imported, written):
    written({"scale": around(block("Gain", Gain="k"), mask={"k": "1"})}, name="parts", layout="mdl")
    diagram = imported({"t": CLOCK, "a": block("parts/scale", k=2), "y": block("parts/scale", k=5)}, "t a y")
    assert_allclose(at(diagram), 10 * T)


def test_a_library_that_holds_itself(imported, written):
    written({"loop": around(block("parts/loop"))}, name="parts")
    with pytest.raises(lw.DiagramError, match="40 levels"):
        imported({"a": block("parts/loop")})


DELAY = block("UnitDelay", SampleTime=-1)
HOLD = block("ZeroOrderHold", SampleTime=0.5)


@pytest.mark.parametrize(
    ("blocks", "lines", "options", "period"),
    [
        ({"a": block("DigitalClock", SampleTime=0.5), "b": block("Gain")}, ["a b z"], {}, 0.5),
        ({"a": block("DigitalClock", SampleTime=0.2), "b": block("DigitalClock", SampleTime=0.5), "c": block("Sum")},
         ["a c z", "b c:2"], {}, 0.1),
        ({"a": block("Constant"), "b": block("Gain"), "c": HOLD}, ["a z b c"], {}, 0.5),
        ({"a": block("Step"), "c": HOLD}, ["a z c"], {}, 0.5),
        ({"a": CLOCK, "c": HOLD}, ["a z c"], {"Solver": "ode4", "FixedStep": 0.25}, 0.25),
        ({"a": CLOCK}, ["a z"], {"Solver": "ode4", "StopTime": 5}, 0.1),
        ({"a": CLOCK, "b": HOLD, "c": block("Mux", Inputs=2), "d": block("Demux", Outputs=2)},
         ["a c d", "a b c:2", "d:2 z"], {"Solver": "ode4", "FixedStep": 0.25}, 0.5),
        ({"a": block("Bias")}, ["a z a"], {"warns": "every 0.2"}, 0.2),
    ],
)  # fmt: skip
def test_inherited_sample_time(imported, blocks, lines, options, period):
    assert imported(blocks | {"z": DELAY}, *lines, **options)["z"].sample_time == period


def test_an_atomic_subsystem_imposes_its_sample_time(imported):
    blocks = {"t": CLOCK, "y": around(DELAY, TreatAsAtomicUnit="on", SystemSampleTime=1)}
    assert at(imported(blocks, "t y")).tolist() == [0, 0, 1, 2]


def test_an_inherited_sample_time_follows_its_variable(imported):
    diagram = imported({"a": block("DigitalClock", SampleTime="Ts"), "z": DELAY}, "a z", variables={"Ts": 1})
    diagram.define(Ts=0.5)
    assert at(diagram, "z").tolist() == [0, 0.5, 1.5, 2.5]


def test_nothing_to_inherit(imported):
    blocks = {"c": block("Constant"), "x": block("Integrator")}
    assert isinstance(imported(blocks | {"z": DELAY}, "c x z", warns="one step of the solver")["z"], b.Memory)
    with pytest.raises(lw.DiagramError, match="z: it has no sample time"):
        imported(blocks | {"z": block("DiscreteTransferFcn")}, "c x z")


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({}, {"solver": "auto", "stop": 10, "rtol": 1e-8}),
        ({"Solver": "ode23", "RelTol": "1e-5", "AbsTol": "1e-7", "MaxStep": 0.1, "StartTime": 1},
         {"solver": "rk23", "rtol": 1e-5, "atol": 1e-7, "max_step": 0.1, "start": 1}),
        ({"Solver": "ode2", "FixedStep": "1/8"}, {"solver": "heun", "step": 0.125, "locate_events": False}),
        ({"Solver": "FixedStepAuto"}, {"solver": "rk3", "step": 0.5}),
        ({"Solver": "ode15s", "warns": "'stiff' takes the place of ode15s"}, {"solver": "stiff"}),
        ({"StopTime": "inf", "warns": "without end"}, {"stop": None}),
    ],
)  # fmt: skip
def test_solver_settings(imported, options, expected):
    settings = imported({"t": CLOCK, "hold": HOLD}, "t hold", **options).settings.parameters
    assert {name: settings[name] for name in expected} == expected


def test_a_ball_rebounds_with_its_speed_at_impact(imported):
    limits = {"LimitX": "on", "LowerLimitX": 0, "ReinitDXDTwhenXreachesSaturation": "on"}
    blocks = {
        "g": block("Constant", Value=-2),
        "ball": block("SecondOrderIntegrator", ICX=1, ICSourceDXDT="external", **limits),
        "before": block("Memory"),
        "loss": block("Gain", Gain=-0.5),
        "first": block("InitialCondition", Value=0),
    }
    assert at(imported(blocks, "g ball", "ball:2 before loss first ball:2"), "ball.x", [1.5]) == pytest.approx(0.25)


UNSUPPORTED = {
    "t": CLOCK,
    "sfun": block("S-Function", FunctionName="plant"),
    "sub": around(block("ForIterator")),
    "pick": block("Selector", Indices=2),
    "y": block("Gain", Gain="a*b.c"),
}


def test_one_error_lists_all_that_is_unsupported_or_missing(imported):
    with pytest.raises(lw.DiagramError) as caught:
        imported(UNSUPPORTED, "t sfun pick sub y", StopTime="horizon")
    listed = [line.split()[0].rstrip(":,") for line in str(caught.value).splitlines() if line.startswith("  ")]
    assert listed == ["sfun", "sub/inner", "a", "b", "horizon"]


@pytest.mark.parametrize("key", ["sfun", "model/sfun", "S-Function", "plant"])
def test_replacements(imported, wired, key):
    inner = wired({"in": b.Inport(), "k": b.Gain(10), "out": b.Outport()}, "in k out")
    replacements = {key: b.Function("[t, 2*u]"), "sub/inner": inner}
    diagram = imported(UNSUPPORTED, "t sfun pick sub y", variables={"a": 1, "b": {"c": 1}}, replacements=replacements)
    assert_allclose(at(diagram), 20 * T)


def test_a_replacement_must_fit(imported):
    with pytest.raises(lw.DiagramError, match=r"no block 'sfunn' to replace\. Did you mean 'sfun'"):
        imported(UNSUPPORTED, replacements={"sfunn": b.Gain()})
    with pytest.raises(lw.DiagramError, match="must be a block or a diagram"):
        imported(UNSUPPORTED, replacements={"sfun": 3})
    with pytest.raises(lw.DiagramError, match="sfun: a line meets its input 1"):
        imported({"t": CLOCK, "sfun": block("S-Function")}, "t sfun", replacements={"sfun": b.Clock()})
