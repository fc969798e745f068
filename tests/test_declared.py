"""Annotations that exist only for type checkers, and classes that are not in a module of their own."""

import sys
import types

import pytest

import loopwright as lw
from loopwright.declared import arguments_of

SCRIPT = """
from typing import TYPE_CHECKING, ClassVar

from loopwright import blocks as b
from loopwright.blocks.parameters import Vector

if TYPE_CHECKING:
    from numpy.typing import NDArray


def double(u: NDArray, k: NDArray[float] = 2) -> NDArray:
    return k * u


class Line(b.Block):
    kind: ClassVar[NDArray] = None
    gain: float = 1.0
    bias: NDArray[float] | None = None

    def output(self, t: float, s: NDArray, u: NDArray) -> NDArray:
        return self.gain * u + self.bias


class Twice(b.Block):
    gains: Vector = (1.0,)

    def output(self, t, s, u):
        return 2 * self.gains * u
"""
POSTPONED = "from __future__ import annotations"
LAZY = pytest.param("", marks=pytest.mark.skipif(sys.version_info < (3, 14), reason="lazy only from Python 3.14"))


@pytest.fixture(params=[POSTPONED, LAZY], ids=["postponed", "lazy"])
def script(request, monkeypatch):
    """What the script defines, when it runs as the main program."""
    monkeypatch.setitem(sys.modules, "__main__", module := types.ModuleType("__main__"))
    exec(request.param + SCRIPT, vars(module))
    return module


def test_the_arguments_of_a_function_are_read_without_its_annotations(script):
    arguments = arguments_of(script.double)
    assert (list(arguments), arguments["k"].default) == (["u", "k"], 2)


def test_a_parameter_of_an_unknown_type_is_taken_as_given_and_the_others_are_checked(script, wired):
    d = wired({"t": lw.blocks.Clock(), "y": script.Line(bias=1.0)}, "t y")
    d.override({"y.gain": 3})
    assert d.simulate(times=[0, 2])["y"].tolist() == [1, 7]
    with pytest.raises(lw.DiagramError, match="gain must be a valid number"):
        script.Line([1.0, 2.0])


def test_a_block_from_a_script_is_swept_in_other_processes(script, wired):
    d = wired({"t": lw.blocks.Clock(), "y": script.Twice()}, "t y")
    sweep = d.sweep({"y.gains": [[1.0], [2.0], [3.0]]}, times=[0, 1], workers=2)
    assert sweep["y"][:, -1].tolist() == [2, 4, 6]


def test_annotated_code_is_compiled_and_is_sent_to_other_processes(script, wired):
    d = wired({"t": lw.blocks.Clock(), "f": lw.blocks.Function(script.double), "y": script.Line(1, 1.0)}, "t f y")
    assert not d.simulate(1).python_blocks
    assert d.sweep({"y.gain": [1, 2]}, times=[0, 1], workers=2)["y"][:, -1].tolist() == [3, 5]
