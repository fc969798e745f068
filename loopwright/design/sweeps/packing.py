"""Turning a sweep's job, with the user's functions and classes, into bytes for the workers."""

from __future__ import annotations

import io
import sys
import types
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        # cloudpickle reads a function's annotations. From Python 3.14 that evaluates them, which fails for a name
        # that is imported under TYPE_CHECKING. As text they can be read.
        if sys.version_info >= (3, 14) and isinstance(thing, types.FunctionType):
            import annotationlib

            try:
                annotationlib.get_annotations(thing)
            except NameError:
                thing.__annotations__ = annotationlib.get_annotations(thing, format=annotationlib.Format.STRING)
        return super().reducer_override(thing)


def pack(job: Any) -> bytes:
    file = io.BytesIO()
    _Pickler(file).dump(job)
    return file.getvalue()
