import json
import math
import os
import runpy
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pytest

import loopwright as lw
from loopwright import blocks as b
from loopwright import load, register
from loopwright.declared import Declared
from loopwright.formats.json import registry
from loopwright.formats.json.schema import schema
from loopwright.library import studies

ROOT = Path(__file__).parents[3]
EXAMPLES = runpy.run_path(str(ROOT / "tests/blocks/examples.py"))["EXAMPLES"]


@pytest.fixture(scope="module")
def validator():
    jsonschema = pytest.importorskip("jsonschema")
    return jsonschema.Draft202012Validator(schema())


@pytest.fixture
def again(tmp_path):
    """Saves and loads, and checks that the file is strict JSON and that saving again gives the same bytes."""

    def round_trip(diagram, **options):
        diagram.save(tmp_path / "first.json")
        loaded = load(tmp_path / "first.json", **options)
        loaded.save(tmp_path / "second.json")
        assert (tmp_path / "first.json").read_bytes() == (tmp_path / "second.json").read_bytes()
        round_trip.document = json.loads((tmp_path / "first.json").read_text("utf-8"), parse_constant=pytest.fail)
        return loaded

    return round_trip


def assert_alike(a, b):
    if isinstance(a, Declared):
        assert type(a) is type(b)
        if not any(map(callable, a.parameters.values())):
            assert_alike(a.parameters, b.parameters)
    elif isinstance(a, lw.Diagram):
        assert (a.name, a.wires) == (b.name, b.wires)
        assert_alike([a.blocks, a.settings, a.parameters], [b.blocks, b.settings, b.parameters])
    elif isinstance(a, dict):
        assert list(a) == list(b)
        assert_alike(list(a.values()), list(b.values()))
    elif isinstance(a, list | tuple):
        for pair in zip(a, b, strict=True):
            assert_alike(*pair)
    else:
        np.testing.assert_array_equal(a, b, strict=isinstance(a, np.ndarray))


def assert_same_run(first, second):
    assert first.signals == second.signals
    np.testing.assert_array_equal(first._table, second._table)


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: type(example.block).__name__)
def test_every_block_comes_back(again, wired, example):
    diagram = wired({"block": example.block})
    assert_alike(diagram, again(diagram))


def test_every_block_fits_the_schema(again, wired, validator):
    again(wired({str(k): example.block for k, example in enumerate(EXAMPLES)}))
    assert [error.json_path for error in validator.iter_errors(again.document)] == []


@pytest.mark.parametrize(
    "block",
    [
        {"type": "Gian"},
        {"type": "Gain", "kk": 1},
        {"type": "ODE"},
        {"type": "Sum", "signs": {}},
        {"type": "Inport", "channels": [1]},
    ],
)
def test_the_schema_finds_faults(validator, block):
    assert not validator.is_valid({"format": 1, "blocks": {"b": block}})


@pytest.mark.parametrize("path", sorted((ROOT / "examples").glob("*.json")), ids=lambda path: path.stem)
def test_the_examples_give_the_same_numbers_and_fit_the_schema(again, validator, path):
    diagram = load(path)
    assert_same_run(diagram.simulate(), again(diagram).simulate())
    validator.validate(json.loads(path.read_text("utf-8")))


@pytest.mark.parametrize("name", studies.NAMES)
@pytest.mark.filterwarnings("ignore:mpc.*unstable even with a perfect model")
def test_the_last_scenario_of_each_study_gives_the_same_numbers(again, name):
    diagram = studies.find(name).select(())[-1].build()
    settings = diagram.settings
    stop = settings.start + ((settings.stop or settings.times[-1]) - settings.start) / 50
    first, second = (d.simulate(stop, times=np.linspace(settings.start, stop, 5)) for d in (diagram, again(diagram)))
    assert first.signals == second.signals
    np.testing.assert_allclose(second._table, first._table, rtol=1e-9, atol=1e-12)


def test_lambdas_load_in_another_process(tmp_path, wired):
    damping = 0.5
    blocks = {
        "u": b.Function(lambda t: [math.sin(t), 1.0 if t > 1 else 0.0]),
        "x": b.ODE(lambda t, x, u, k=4.0: [x[1], u.sum() - k * x[0] - damping * x[1]], [1, 0]),
    }
    diagram = wired(blocks, "u x", stop=3)
    diagram.save(tmp_path / "d.json")
    command = [sys.executable, "-m", "loopwright", "run", tmp_path / "d.json", "--out", tmp_path / "r.npz"]
    subprocess.run(command, check=True, capture_output=True, cwd=ROOT)
    assert_same_run(diagram.simulate(), lw.Result.from_npz(tmp_path / "r.npz"))


def test_names_layout_and_expressions_survive(again, wired):
    inner = wired({"in": b.Inport(), "a -> b": b.UnitDelay([0, 0]), " out": b.Outport()})
    inner.connect("in", "a -> b", " out")
    diagram = wired({"µ\ud800": b.Function(lambda k=1.0: k), "sub": inner, "idle": b.Saturation(-np.inf, -0.0)})
    diagram.connect("µ\ud800", "sub")
    diagram.description, diagram.positions["sub"] = "two\nlines", (1.5, 2)
    diagram.define(K=2, top=np.inf, **{"sub/period": "K/4"})
    diagram.bind("sub/a -> b", sample_time="period", **{"x0[1]": "K"})
    diagram.bind("µ\ud800", k="K")
    loaded = again(diagram)
    assert (loaded.description, loaded.positions) == ("two\nlines", {"sub": (1.5, 2)})
    loaded.define(K=4)
    assert (loaded["sub/a -> b"].sample_time, loaded["sub/a -> b"].x0.tolist()) == (1, [0, 4])
    assert loaded["µ\ud800"].params == {"k": 4}
    assert again(diagram["sub"]).parameters == {"K": 2, "period": 0.5}


def test_expressions_in_roots_axes_and_bounds_survive(again, wired):
    blocks = {
        "filter": b.ZeroPole([0], [-1 + 2j, -1 - 2j]),
        "table": b.LookupND(([1, 2], [1, 2], [1, 2]), np.ones((2, 2, 2))),
        "mpc": b.LinearMPC(b.LinearModel(-1, 1, inputs=("q",)), 3, u_max={"q": 1}, sample_time=1),
    }
    diagram = wired(blocks)
    diagram.define(a=3, axis="[0, a]")
    diagram.bind("filter", zeros=["-a"])
    diagram.bind("table", breakpoints=["axis", [1, 2], [1, "a"]])
    diagram.bind("mpc", u_max={"q": "a"}, horizon="2*a")
    loaded = again(diagram)
    loaded.define(a=4)
    assert (loaded["filter"].zeros, loaded["filter"].poles) == ((-4,), (-1 + 2j, -1 - 2j))
    assert np.array(loaded["table"].breakpoints).tolist() == [[0, 4], [1, 2], [1, 4]]
    assert (loaded["mpc"].u_max, loaded["mpc"].horizon) == ({"q": 4}, 8)


@pytest.mark.parametrize("times", [np.linspace(1, 7, 50), np.arange(50) * 0.1, np.arange(50) / 10])
def test_even_times_are_written_as_an_expression(again, times):
    np.testing.assert_array_equal(again(lw.Diagram(times=times)).settings.times, times)
    assert "linspace" in again.document["settings"]["times"]


class Holder(b.Block):
    """y = u"""

    model: b.dynamics.Model | None = None
    anything: Any = None

    def output(self, t, s, u):
        return u


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    register(Holder, "my.Holder")


def test_a_registered_block_keeps_untyped_values(again, wired, registered):
    values = {"table": np.eye(2), "top": np.inf, "text": "2*K", "inner": b.Gain(2)}
    diagram = wired({"h": Holder(anything=values)})
    assert_alike(diagram, again(diagram))
    assert again.document["blocks"]["h"]["type"] == "my.Holder"
    with pytest.raises(lw.DiagramError, match="taken"):
        register(Holder, "Gain")


def test_models_keep_their_expressions(again, wired, registered):
    plant = wired({"u": b.Inport(), "x": b.ODE(lambda t, x, u, a=1.0: u - a * x, 0), "y": b.Outport()}, "u x y")
    plant.define(a=1)
    plant.bind("x", a="a")
    diagram = wired({"one": Holder(b.ODE("x' = u - K*x", 0)), "two": Holder(plant)})
    diagram.define(K=2)
    diagram.bind("two", **{"model.a": "3*K"})
    loaded = again(diagram)
    loaded.define(K=5)
    assert (loaded["one"].model.params, loaded["two"].model["x"].params) == ({"K": 5}, {"a": 15})


@pytest.fixture
def module(tmp_path, monkeypatch):
    """A user's module, with a function that cannot be traced and a block that is not registered."""
    source = "import math, loopwright\ndef gamma(u): return math.gamma(u)\nclass Own(loopwright.blocks.Gain): pass\n"
    (tmp_path / "users_module.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("users_module")
    sys.modules.pop("users_module", None)


def test_python_code_loads_only_when_trusted(again, wired, module, tmp_path):
    diagram = wired({"c": b.Constant(5), "f": b.Function(module.gamma), "own": module.Own(2)}, "c f own")
    diagram.save(tmp_path / "d.json")
    del sys.modules["users_module"]
    sys.path.remove(str(tmp_path))
    with pytest.raises(lw.DiagramError, match=r"(?s)users_module:gamma.*trusted=True.*users_module:Own"):
        load(tmp_path / "d.json")
    assert "users_module" not in sys.modules
    assert again(load(tmp_path / "d.json", trusted=True), trusted=True).simulate(1)["own"][-1] == 48


def test_an_entry_point_names_a_block(again, wired, module, tmp_path):
    (info := tmp_path / "users-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: users\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[loopwright.blocks]\nusers.Own = users_module:Own\n")
    registry._entry_points.cache_clear()
    try:
        assert type(again(wired({"own": module.Own(2)}))["own"]) is module.Own
        assert again.document["blocks"]["own"] == {"type": "users.Own", "k": 2}
    finally:
        registry._entry_points.cache_clear()


def test_a_failed_save_names_every_block_and_leaves_the_old_file(tmp_path, wired, registered):
    (path := tmp_path / "d.json").write_text("old")
    diagram = wired({"c": b.Clock(), "f": b.Function(lambda u: math.gamma(u + 1)), "h": Holder(anything={1j})}, "c f")
    diagram.connect("c", "h")
    with pytest.raises(lw.DiagramError, match=r"(?s)f\.fn: it cannot be written as equations.*h\.anything: a set"):
        diagram.save(path)
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["d.json"])
