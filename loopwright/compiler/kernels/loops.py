"""Python functions of arrays that run as machine code. They allocate nothing and raise nothing."""

from __future__ import annotations

import ctypes
import functools
import inspect
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np

from loopwright.compiler.kernels.cache import Kernel
from loopwright.compiler.tracing.linking import address_of

# What an entry point may take, apart from int and float: writable arrays in C order, with their type and rank.
Words = Annotated[Any, np.int64, 1]
Vector = Annotated[Any, np.float64, 1]
Matrix = Annotated[Any, np.float64, 2]
Matrices = Annotated[Any, np.float64, 3]

_F = TypeVar("_F", bound=Callable[..., Any])


class Loops:
    """The functions of one kernel. The arguments are those of `Kernel`."""

    def __init__(self, name: str, title: str, wait: str, builder: str, *sources: Path) -> None:
        here = Path(__file__)
        self.kernel = Kernel(name, title, wait, builder, [*sources, here, here.with_name("building.py")])
        self.functions: list[Callable[..., Any]] = []
        self.entry_points: list[Callable[..., Any]] = []

    def inner(self, function: _F) -> _F:
        """Marks a function that only other loops call."""
        self.functions.append(function)
        return function

    def entry(self, function: _F) -> _F:
        """Marks a function that Python calls, and that returns an int. The call releases the GIL."""
        self.entry_points.append(function)
        kinds = kinds_taken(function)
        layout = struct.Struct("".join("d" if kind is float else "q" * (1 + rank) for kind, rank in kinds))
        dtypes = [np.dtype(kind) if rank else None for kind, rank in kinds]

        @functools.cache
        def compiled() -> Callable[[bytes], int]:
            address = self.kernel.address(f"loopwright_{function.__name__}")
            return ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)(address)

        @functools.wraps(function)
        def call(*arguments: Any) -> int:
            words = []
            for argument, dtype in zip(arguments, dtypes):
                if dtype is None:
                    words.append(argument)
                elif argument.dtype == dtype:
                    words += (address_of(argument), *argument.shape)
                else:
                    raise TypeError(f"{function.__name__} takes an array of {dtype}, not of {argument.dtype}")
            return compiled()(layout.pack(*words))

        return cast(_F, call)


def kinds_taken(function: Callable[..., Any]) -> list[tuple[Any, int]]:
    """The type and rank of each argument. It is passed as one word, and an array's shape follows its address."""
    annotations = inspect.get_annotations(function, eval_str=True)
    return [getattr(kind, "__metadata__", (kind, 0)) for name, kind in annotations.items() if name != "return"]


def call_address(address: int, pointers: tuple[Any, ...]) -> int:
    """Calls the C function at an address with a tuple of addresses."""
    raise NotImplementedError("only compiled loops can call this")
