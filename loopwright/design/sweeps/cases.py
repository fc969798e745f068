"""The cases of a sweep, from a grid, a table or distributions."""

from __future__ import annotations

import itertools
import math
import re
import zlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from loopwright.compiler.expressions.evaluation import evaluate
from loopwright.errors import DiagramError, suggest

if TYPE_CHECKING:
    import pandas

Case = dict[str, Any]
Cases: TypeAlias = "Mapping[str, object] | Iterable[Mapping[str, object]] | pandas.DataFrame"
MOST_CASES = 10_000_000
# Named as the methods of NumPy's Generator, with the same arguments.
DISTRIBUTIONS = {
    "normal": "mean, std",
    "uniform": "low, high",
    "lognormal": "mu, sigma",
    "triangular": "low, mode, high",
}
_CALL = re.compile(rf"\s*({'|'.join(DISTRIBUTIONS)})\s*\((.*)\)\s*")


def is_distribution(value: Any) -> bool:
    return hasattr(value, "rvs") or (isinstance(value, str) and _CALL.fullmatch(value) is not None)


def expand(cases: Any, samples: int | None, seed: int) -> list[Case]:
    """A mapping gives every combination of its lists, each with `samples` draws from its distributions."""
    if hasattr(cases, "to_dict") and hasattr(cases, "columns"):
        cases = cases.to_dict("records")
    if isinstance(cases, Mapping):
        listed = _combinations({str(name): value for name, value in cases.items()}, samples, seed)
    elif isinstance(cases, Iterable) and not isinstance(cases, str):
        listed = list(cases)
        if samples is not None or not all(isinstance(case, Mapping) for case in listed):
            raise DiagramError("A table of cases is a list of mappings from names to values, and takes no `samples`.")
    else:
        raise DiagramError("Give the cases as a mapping, such as {'K': [1, 2, 3]}, or as a list of mappings.")
    if not listed:
        raise DiagramError("The sweep has no cases.")
    return [{str(name): value for name, value in case.items()} for case in listed]


def _combinations(given: Mapping[str, Any], samples: int | None, seed: int) -> list[Case]:
    random = [name for name, value in given.items() if is_distribution(value)]
    if bool(random) != (samples is not None) or (samples is not None and samples < 1):
        raise DiagramError("Distributions and a positive number of `samples` go together: give both, or neither.")
    grid = {name: _levels(name, value) for name, value in given.items() if name not in random}
    total = math.prod(map(len, grid.values())) * (samples or 1)
    if total > MOST_CASES:
        raise DiagramError(f"The sweep would have {total:,} cases; the limit is {MOST_CASES:,}.")
    # Every point of the grid gets the same draws, so that they compare fairly.
    draws = {name: _draw(name, given[name], samples or 1, seed) for name in random}
    return [
        {name: draws[name][k] if name in draws else point[name] for name in given}
        for point in (dict(zip(grid, levels)) for levels in itertools.product(*grid.values()))
        for k in range(samples or 1)
    ]


def _levels(name: str, value: Any) -> list[Any]:
    if isinstance(value, str) and (call := re.match(r"\s*(\w+)\s*\(", value)):
        raise DiagramError(f"{name}: there is no distribution {call[1]!r}. {suggest(call[1], DISTRIBUTIONS)}")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def _draw(name: str, distribution: Any, samples: int, seed: int) -> list[Any]:
    """Each name has a stream of its own, so its draws do not depend on what else is swept."""
    generator = np.random.default_rng([seed % 2**64, zlib.crc32(name.encode())])
    call = _CALL.fullmatch(distribution) if isinstance(distribution, str) else None
    if call is None:
        return np.asarray(distribution.rvs(size=samples, random_state=generator)).tolist()
    try:
        arguments = np.ravel(evaluate(f"[{call[2]}]", {}))
        if len(arguments) != DISTRIBUTIONS[call[1]].count(",") + 1:
            raise ValueError("that is another number of arguments")
        return getattr(generator, call[1])(*arguments, size=samples).tolist()
    except (ValueError, OverflowError) as error:
        raise DiagramError(
            f"{name}: {distribution} does not fit {call[1]}({DISTRIBUTIONS[call[1]]}): {error}"
        ) from None
