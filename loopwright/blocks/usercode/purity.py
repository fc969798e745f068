"""Whether a function is plain mathematics, so that calling it with tracers can do no harm."""

from __future__ import annotations

import dis
import inspect
import math
import numbers
from typing import Any

import numpy as np

_HARMLESS = (math, np, abs, min, max, float, int, round, len, range, sum, divmod)
_ON_ARRAYS = ("array", "where", "clip", "interp", "zeros", "sum")
_WRITING = ("STORE_GLOBAL", "STORE_DEREF", "IMPORT_NAME")


def is_plain_mathematics(function: Any) -> bool:
    if not inspect.isfunction(function) or any(map(inspect.iscode, function.__code__.co_consts)):
        return False
    try:
        named = inspect.getclosurevars(function)
    except ValueError:  # a variable that it names has no value yet
        return False
    steps = list(dis.get_instructions(function))
    attributes = [step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    values = [*named.nonlocals.values(), *named.globals.values(), *named.builtins.values()]
    values += [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    return (
        all(isinstance(value, numbers.Real | np.ufunc) or any(value is h for h in _HARMLESS) for value in values)
        and all(hasattr(math, a) or a in _ON_ARRAYS or isinstance(vars(np).get(a), np.ufunc) for a in attributes)
        and not any(step.opname in _WRITING for step in steps)
    )
