"""Records whose parameters are declared once, and from that validated, shown and saved."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any, Self, dataclass_transform

import numpy as np
import pydantic
from pydantic_core import ArgsKwargs

from loopwright.errors import DiagramError, suggest


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
class Declared:
    """A frozen, validated record whose parameters are its annotated attributes.

    Checks that involve several parameters go in `__post_init__`, which raises ValueError.
    """

    __pydantic_config__ = pydantic.ConfigDict(extra="forbid", validate_default=True, arbitrary_types_allowed=True)

    def __init_subclass__(cls) -> None:
        kind: Any = dataclasses.dataclass(cls, frozen=True, eq=False, repr=False)

        @functools.wraps(cls.__init__)
        def __init__(self: Declared, /, *args: Any, **kwargs: Any) -> None:
            try:
                adapter(kind).validator.validate_python(ArgsKwargs(args, kwargs), self_instance=self)
            except pydantic.ValidationError as error:
                fields = dataclasses.fields(self)  # type: ignore[arg-type]
                faults = explain(error, [f.name for f in fields], [f.name for f in fields if not f.kw_only])
                raise DiagramError(f"{cls.__name__}: {'; '.join(faults)}") from None

        cls.__init__ = __init__  # type: ignore[method-assign, assignment]

    @property
    def parameters(self) -> dict[str, Any]:
        """Every parameter by name, positional ones first."""
        return {name: getattr(self, name) for name in _parameter_names(type(self))}  # type: ignore[arg-type]

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return type(self)(**(self.parameters | changes))

    def __getstate__(self) -> dict[str, Any]:
        return self.parameters  # cached properties may hold native code, which does not pickle

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        defaults = {
            f.name: f.default if f.default_factory is dataclasses.MISSING else f.default_factory() for f in fields
        }
        shown = {name: _show(value) for name, value in self.parameters.items()}
        changed = [f"{name}={text}" for name, text in shown.items() if text != _show(defaults[name])]
        return f"{type(self).__name__}({', '.join(changed)})"


@functools.cache
def adapter(kind: Any) -> pydantic.TypeAdapter[Any]:
    """Validation, JSON and schema for a `Declared` class. It is built on first use, which keeps imports quick."""
    return pydantic.TypeAdapter(kind)


@functools.lru_cache(maxsize=1024)
def _parameter_names(kind: Any) -> list[str]:
    return [field.name for field in sorted(dataclasses.fields(kind), key=lambda field: bool(field.kw_only))]


def _show(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return repr(value.tolist()) if value.size <= 16 else f"<array {'x'.join(map(str, value.shape))}>"
    return repr(value)


def explain(error: pydantic.ValidationError, names: list[str], positional: list[str]) -> list[str]:
    """Pydantic's findings in plain words, one for each parameter at fault."""
    faults: dict[str, str] = {}
    for finding in error.errors():
        place = finding["loc"][0] if finding["loc"] else ""
        name = positional[place] if isinstance(place, int) and place < len(positional) else str(place)
        message = finding["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if finding["type"] in ("unexpected_keyword_argument", "extra_forbidden") and len(finding["loc"]) == 1:
            fault = f"there is no parameter {name!r}. {suggest(name, names)}"
        elif finding["type"] == "unexpected_positional_argument":
            fault = f"too many positional arguments; they are ({', '.join(positional)})"
        elif finding["type"] == "missing" and len(finding["loc"]) == 1:
            fault = f"{name} is required"
        else:
            fault = f"{name} {message}" if message.startswith("must") else f"{name}: {message}"
        faults.setdefault(name, fault.removeprefix(": ").strip())
    return list(faults.values())
