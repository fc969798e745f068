"""Code whose surroundings have not changed is not traced again, on every version of Python."""

import dataclasses
import typing

import pytest

from loopwright import blocks as b
from loopwright.compiler.tracing.effects import Surroundings


@dataclasses.dataclass
class Plain:
    k: float = 2.0


@dataclasses.dataclass(frozen=True)
class Frozen:
    k: float = 2.0


@dataclasses.dataclass
class Derived(Plain):
    offset: float = 0.0


@dataclasses.dataclass
class WithFactory(Plain):
    history: list = dataclasses.field(default_factory=list)


class Annotated:
    k: float = 2.0


@pytest.mark.parametrize("kind", [Plain, Frozen, Derived, WithFactory, Annotated])
def test_a_record_that_code_reads_is_known_to_be_unchanged_until_it_changes(wired, kind):
    plant = kind()

    def gain(u):
        return plant.k * u

    surroundings = Surroundings(gain)
    d = wired({"t": b.Clock(), "f": b.Function(gain)}, "t f")
    assert d.simulate(times=[1.0])["f"] == 2
    assert surroundings.is_unchanged()
    vars(plant)["k"] = 3.0
    assert not surroundings.is_unchanged()
    assert d.simulate(times=[1.0])["f"] == 3


def test_a_named_tuple_is_known_to_be_unchanged_until_what_it_leads_to_changes():
    scale = [1.0]

    class Tuning(typing.NamedTuple):
        k: float

        def gain(self):
            return self.k * scale[0]

    tuning = Tuning(2.0)
    surroundings = Surroundings(lambda u: tuning.gain() * tuning.k * u)
    assert surroundings.is_unchanged()
    scale[0] = 2.0
    assert not surroundings.is_unchanged()
