"""Loading the compiled scheduler, from a cache on disk if it can."""

from __future__ import annotations

import contextlib
import ctypes
import functools
import hashlib
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import llvmlite

from loopwright.compiler.tracing.jit import Module, host, load_object

_ENTRY = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
_DIGEST_SIZE = 32
_PYTHON_SIDE = ("callees", "foreign", "kernel", "scheduler", "sparsity", "system")  # nothing in these is compiled
_lock = threading.Lock()


def address(entry_point: str) -> int:
    with _lock:
        return _module().address(f"loopwright_{entry_point}")


@functools.cache
def function(entry_point: str) -> Callable[[int, int, int], int]:
    """An entry point as a Python function of three addresses. It releases the GIL."""
    return _ENTRY(address(entry_point))


def _folders() -> Iterator[Path]:
    """Where the cache may be. Never a folder that other users can write to: the file holds machine code."""
    if chosen := os.environ.get("LOOPWRIGHT_CACHE"):
        yield Path(chosen)
        return
    yield Path(__file__).parent / "__pycache__"
    with contextlib.suppress(RuntimeError):
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        yield Path(base) / "loopwright"


def _file_name() -> str:
    key = hashlib.sha256(repr((llvmlite.__version__, sys.platform, host()[1:])).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        if source.stem not in _PYTHON_SIDE:
            key.update(source.read_bytes())
    return f"scheduler-{key.hexdigest()[:24]}.bin"


def _store(folder: Path, name: str, content: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
        file.write(content)
    os.chmod(file.name, 0o644)
    os.replace(file.name, folder / name)  # atomic, so another process reads all of it or none


def _compile() -> bytes:
    """In a process of its own, where numba can be told to leave the optimizing to one pass over the whole."""
    settings = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    settings |= {"NUMBA_OPT": "0", "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[3]), *sys.path[1:]])}
    with contextlib.suppress(OSError, subprocess.CalledProcessError), tempfile.TemporaryDirectory() as folder:
        if Path(sys.executable or "").name.lower().startswith("python"):
            target = Path(folder) / "scheduler.o"
            command = [sys.executable, "-P", "-m", f"{__package__}.compiler", str(target)]
            subprocess.run(command, env=settings, check=True, capture_output=True)
            return target.read_bytes()
    from loopwright.solvers.scheduler.compiler import build

    return build()


@functools.cache
def _module() -> Module:
    name = _file_name()
    for folder in _folders():
        with contextlib.suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[_DIGEST_SIZE:]).digest() == content[:_DIGEST_SIZE]:
                return load_object(content[_DIGEST_SIZE:])
    print("loopwright: compiling the scheduler for this machine, once; it takes up to half a minute.", file=sys.stderr)
    code = _compile()
    for folder in _folders():
        with contextlib.suppress(OSError):
            _store(folder, name, hashlib.sha256(code).digest() + code)
            break
    else:
        print("loopwright: it could not be kept. Set LOOPWRIGHT_CACHE to a folder you can write to.", file=sys.stderr)
    return load_object(code)
