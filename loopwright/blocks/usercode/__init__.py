"""Users' functions as parameters of blocks: Python callables, or equations as text.

A block declares a parameter of the type `UserCode`, and calls it through `user_function`. To be saved as
equations, the block defines `as_equations(widths)`: given the width of each wired input by name, it returns
new values for its parameters, with `UserFunction.as_text` in place of each Python function.
"""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import PlainValidator, WithJsonSchema

from loopwright.blocks.usercode.interface import Role, UserFunction
from loopwright.blocks.usercode.python import PythonFunction
from loopwright.blocks.usercode.text import TextFunction
from loopwright.compiler.expressions.evaluation import parse

__all__ = ["Role", "UserCode", "UserFunction", "user_function"]


def _code(value: Any) -> Any:
    if isinstance(value, list | tuple) and all(isinstance(line, str) for line in value):
        value = "\n".join(value)
    if isinstance(value, str):
        return parse(value).text
    if callable(value):
        return value
    raise ValueError("must be a function, or equations as text")


_TEXT = {"type": "string"}
_IMPORT = {"type": "object", "properties": {"import": _TEXT}, "required": ["import"], "additionalProperties": False}
_SCHEMA = WithJsonSchema({"anyOf": [_TEXT, {"type": "array", "items": _TEXT}, _IMPORT]})

# A callable, a text, or a list of the lines of one.
UserCode = Annotated[Any, PlainValidator(_code), _SCHEMA]


def user_function(code: Any, role: Role) -> UserFunction:
    """A `UserCode` made callable. Raises ValueError if it does not fit the role."""
    return TextFunction(code, role) if isinstance(code, str) else PythonFunction(code, role)
