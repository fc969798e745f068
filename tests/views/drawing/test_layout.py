import itertools
import random

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright.library.two_reactor_plant import plant
from loopwright.views.drawing import given, maze
from loopwright.views.drawing.layout import lay_out
from loopwright.views.drawing.sheet import SOUTH, sheet_of

LAG = b.TransferFunction([1], [2, 1])


class Observer(b.Block):
    input_ports = ("y", "u")


@pytest.fixture
def laid_out(geometry):
    """The boxes by name, and the number of crossings."""

    def lay(diagram):
        sheet = lay_out(diagram)
        return {box.name: box for box in sheet.boxes}, geometry(diagram, sheet)

    return lay


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(maze, "POLISHING_EFFORT", 3000)
    monkeypatch.setattr(maze, "ROUTING_EFFORT", 10_000)


def is_row(boxes, names):
    """Whether the blocks follow each other from left to right, joined by straight wires."""
    pairs = itertools.pairwise(boxes[name] for name in names.split())
    return all(
        a.x < c.x
        and not c.mirrored
        and any(t.point()[1] == p.point()[1] for t in c.inputs for p in t.peers if p.box is a)
        for a, c in pairs
    )


@pytest.mark.parametrize("seed", range(6))
def test_a_loop_reads_from_left_to_right_in_whatever_order_it_was_built(seed, wired, laid_out):
    blocks = {"r": b.Step(), "e": b.Sum("+-"), "pi": b.PID(2, 1), "load": b.Step(), "s": b.Sum(), "plant": LAG}
    blocks |= {"sensor": LAG, "noise": b.GaussianNoise(sample_time=1), "m": b.Sum()}
    blocks = dict(random.Random(seed).sample(list(blocks.items()), len(blocks)))
    d = wired(blocks, "r e.in1", "e pi s.in1", "load s.in2", "s plant sensor m.in1", "noise m.in2", "m e.in2")
    boxes, crossings = laid_out(d)
    assert is_row(boxes, "r e pi s plant") and crossings == 0
    assert boxes["sensor"].mirrored and boxes["sensor"].y > boxes["plant"].y > boxes["load"].y
    assert boxes["e"].inputs[1].side == SOUTH


def test_feedback_runs_underneath(wired, laid_out):
    d = wired({"r": b.Step(), "e": b.Sum("+-"), "pi": b.PID(2, 1), "g": LAG}, "r e.in1", "e pi g e.in2")
    boxes, _ = laid_out(d)
    [wire] = boxes["g"].outputs[0].net.branches
    assert is_row(boxes, "r e pi g") and len(wire) == 5 and min(y for _, y in wire) == boxes["g"].y


def test_the_loops_of_a_cascade_nest(wired, laid_out):
    blocks = {"r": b.Step(), "e1": b.Sum("+-"), "c1": b.PID(), "e2": b.Sum("+-"), "c2": b.PID(), "g2": LAG, "g1": LAG}
    blocks |= {"y": b.Outport(), "h1": b.Gain(1), "h2": b.Gain(1)}
    boxes, crossings = laid_out(
        wired(blocks, "r e1.in1", "e1 c1 e2.in1", "e2 c2 g2 g1 y", "g2 h2 e2.in2", "g1 h1 e1.in2")
    )
    assert is_row(boxes, "r e1 c1 e2 c2 g2 g1 y") and crossings == 0
    assert boxes["h1"].y > boxes["h2"].y > boxes["g2"].y and boxes["h1"].mirrored and boxes["h2"].mirrored


def test_an_observer_and_its_gain_lie_mirrored_under_the_plant(wired, laid_out):
    blocks = {"r": b.Step(), "u": b.Sum("+-"), "g": LAG, "y": b.Scope(), "hat": Observer(), "K": b.Gain([[1, 2]])}
    boxes, crossings = laid_out(wired(blocks, "r u.in1", "u g y", "u hat.u", "g hat.y", "hat K u.in2"))
    assert is_row(boxes, "r u g y") and crossings == 0
    assert boxes["hat"].mirrored and boxes["K"].mirrored and boxes["K"].x < boxes["hat"].x
    assert boxes["K"].y == boxes["hat"].y > boxes["g"].y


def test_the_anti_windup_sum_takes_both_sides_of_the_saturation_without_a_crossing(wired, laid_out):
    blocks = {"e": b.Inport(), "s": b.Sum(), "i": b.Integrator(), "limit": b.Saturation(-1, 1), "u": b.Outport()}
    blocks |= {"excess": b.Sum("+-"), "kb": b.Gain(5)}
    d = wired(blocks, "e s.in1", "s i limit u", "limit excess.in1", "i excess.in2", "excess kb s.in2")
    boxes, crossings = laid_out(d)
    assert is_row(boxes, "e s i limit u") and boxes["excess"].mirrored and crossings == 0


def test_the_vessels_of_the_two_reactor_plant_follow_the_flow(laid_out):
    d = plant()
    assert is_row(laid_out(d)[0], "u split reactor1 reactor2 separator join x")
    assert [laid_out(d[name])[1] for name in ("reactor1", "separator")] == [0, 0]


@pytest.mark.parametrize("seed", range(60))
def test_random_diagrams_keep_the_rules(seed, tangled, laid_out, hasty):
    laid_out(tangled(seed, size=1 + seed % 24, reach=[None, 2, 5][seed % 3]))


def test_a_thicket_of_several_hundred_blocks_keeps_the_rules(tangled, laid_out):
    laid_out(tangled(1, size=300, reach=30))


@pytest.mark.parametrize("seed", range(20))
def test_random_positions_keep_the_rules_and_their_order(seed, tangled, laid_out, hasty):
    d, rng = tangled(seed, size=2 + seed % 10), random.Random(seed)
    extent = [1, 3, 300, 1000, 10**9][seed % 5]
    d.positions = {name: (rng.randint(0, extent), rng.randint(0, extent)) for name in list(d.blocks)[seed % 2 :]}
    boxes, _ = laid_out(d)
    xs = [boxes[name].x for name in sorted(d.positions, key=d.positions.get)]
    assert xs == sorted(xs)


@pytest.mark.parametrize("seed", range(8))
def test_positions_in_columns_keep_the_rules(seed, tangled, geometry, hasty):
    d, rng = tangled(seed, size=20), random.Random(seed)
    given.follow_in_columns(sheet := sheet_of(d), {name: (rng.randrange(900), rng.randrange(900)) for name in d.blocks})
    geometry(d, sheet)


def test_roomy_positions_are_kept_exactly_and_feedback_faces_left(wired, laid_out):
    blocks = {"r": b.Step(), "e": b.Sum("+-"), "g": LAG, "h": b.Gain(2), "note": b.Constant(1)}
    d = wired(blocks, "r e.in1", "e g h e.in2")
    d.positions = {"r": (50, 200), "e": (150, 200), "g": (400, 200), "h": (300, 100), "note": (600, 350)}
    boxes, crossings = laid_out(d)
    offsets = {(10 * box.x - d.positions[name][0], 10 * box.y - d.positions[name][1]) for name, box in boxes.items()}
    assert len(offsets) == 1 and crossings == 0
    assert [name for name, box in boxes.items() if box.mirrored] == ["h"]


def test_positions_that_make_no_sense_are_ignored(wired, laid_out):
    d = wired({name: b.Gain(1) for name in "abcde"}, "a b c d e")
    d.positions = {"a": (np.nan, 0), "b": "left", "c": (0, 0), "d": (np.inf, 1), "e": None, "gone": (1, 2)}
    assert is_row(laid_out(d)[0], "a b c d e")


def test_unwired_optional_ports_are_left_out_and_lost_ports_kept(wired):
    class Controller(b.Block):
        input_ports = ("y", b.Port("r", optional=True), b.Port("limit", optional=True))
        output_ports = ("u", "status", "cost")

    d = wired({"c": Controller(), "r": b.Step(), "s": b.Sum("+++"), "out": b.Outport()}, "r c.r", "c.u s.in3", "s out")
    d.set("s", signs="++")
    ports = {box.name: [terminal.name for terminal in box.terminals] for box in sheet_of(d).boxes}
    assert ports == {"c": ["y", "r", "u"], "r": ["out"], "s": ["in1", "in2", "in3", "out"], "out": ["in"]}


@pytest.mark.filterwarnings("ignore::loopwright.errors.LoopwrightWarning")
def test_the_imported_simulink_models_keep_the_rules(outside, laid_out, hasty):
    for name in ("tutorial11_observer", "tutorial32_pendulum"):
        laid_out(lw.load(outside("simulink") / "simulink-control-tutorial" / f"{name}.slx"))
