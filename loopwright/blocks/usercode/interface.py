"""What a block tells a user's function, and what it can ask of one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from loopwright.blocks.contract import Port
from loopwright.compiler.expressions.parsing import is_name


@dataclass(frozen=True, eq=False)
class Role:
    """What a function is given, and what it must return.

    leading: the names for a Python function's first parameters, whatever it calls them.
    provided: further values that the block supplies to a function that names them.
    vectors: the values that stay vectors even with one entry. Other signals of one value are plain numbers.
    channels: names by which equations may refer to the entries of a value.
    declared: names that are ports in equations, even if a channel or a constant is called the same.
    outputs: the names of the results. With several, the function returns a tuple.
    state: the value of which the function gives the rate or the successor, which equations write with primes.
    partial: whether equations may leave out entries of the state, which then stay as they are.
    """

    leading: tuple[str, ...] = ()
    provided: tuple[str, ...] = ("t",)
    vectors: Collection[str] = ()
    channels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    declared: Collection[str] = ()
    outputs: tuple[str, ...] = ("out",)
    state: str | None = None
    partial: bool = False

    @property
    def entries(self) -> dict[str, tuple[str, int]]:
        """The value and the position that each channel stands for, unless its name means something else too.

        A channel may be called as its own vector is, like a position x in the state x, and then hides the vector.
        """
        uses = Counter(name for names in self.channels.values() for name in names)
        own = {*self.leading, *self.provided, *self.declared}
        return {
            name: (value, position)
            for value, names in self.channels.items()
            for position, name in enumerate(names)
            if is_name(name) and uses[name] == 1 and (name == value or name not in own)
        }


class UserFunction(Protocol):
    """A function whose arguments are filled by name.

    ports: the names that it takes beyond those of its role.
    defaults: its own values for those ports that are optional.
    """

    ports: list[Port]
    defaults: dict[str, Any]

    @property
    def reads_time(self) -> bool: ...

    def __call__(self, values: Mapping[str, Any]) -> Any:
        """Calls it with those of the values that it names: 1-D arrays, or numbers such as `t`."""

    def as_text(self, examples: Mapping[str, Any], fixed: Collection[str] = ()) -> str:
        """The same function as equations, for values of the examples' shapes; or raises `Untraceable`.

        fixed: the values to write as numbers instead of by name.
        """
