"""A time limit on native code that has none: it runs in a process of its own, which can be ended at any moment."""

from __future__ import annotations

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

CAN_FORK = sys.platform == "linux"  # macOS has fork, but its BLAS does not survive it
LONGEST_WAIT = 1e6  # seconds; the system's timers overflow not far beyond

_WORKER = """
import os, pickle, sys
reply = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = pickle.load(sys.stdin.buffer)
from loopwright.solvers.qp.deadline import _outcome
with reply:
    reply.write(_outcome(pickle.load(sys.stdin.buffer)))
"""


def check(deadline: float) -> None:
    """Raises TimeoutError once `time.monotonic` has passed the deadline."""
    if time.monotonic() >= deadline:
        raise TimeoutError


def finished_by(deadline: float, job: Callable[[], T]) -> T:
    """What the job returns or raises. TimeoutError at the deadline; ChildProcessError if its process dies."""
    check(deadline)
    reply = (_in_fork if CAN_FORK else _in_new_interpreter)(deadline, job)
    try:
        value, error = pickle.loads(reply)
    except (EOFError, pickle.UnpicklingError):
        raise ChildProcessError("the solver's process ended without an answer, perhaps for lack of memory") from None
    if error:
        raise error
    return value


def _outcome(job: Callable[[], Any]) -> bytes:
    try:
        return pickle.dumps((job(), None))
    except Exception as error:
        return pickle.dumps((None, error))


def _left(deadline: float) -> float:
    return min(deadline - time.monotonic(), LONGEST_WAIT)


def _in_fork(deadline: float, job: Callable[[], Any]) -> bytes:
    from multiprocessing import Pipe

    receiver, sender = Pipe(duplex=False)
    with receiver, sender:
        with warnings.catch_warnings():
            # Python warns that a child may wait for ever on another thread's lock. This one is ended in any case.
            warnings.simplefilter("ignore", DeprecationWarning)
            child = os.fork()
        if not child:
            try:
                receiver.close()
                sender.send_bytes(_outcome(job))
            finally:
                os._exit(0)
        try:
            sender.close()
            if not receiver.poll(_left(deadline)):
                raise TimeoutError
            return receiver.recv_bytes()
        except EOFError:
            return b""
        finally:
            with contextlib.suppress(ProcessLookupError, ChildProcessError):  # a host may reap its children itself
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def _in_new_interpreter(deadline: float, job: Callable[[], Any]) -> bytes:
    command, request = [sys.executable, "-P", "-c", _WORKER], pickle.dumps(sys.path) + pickle.dumps(job)
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as worker:
        # On Windows, the timeout of `communicate` does not cover writing the request.
        timer = threading.Timer(_left(deadline), worker.kill)
        timer.start()
        try:
            reply = worker.communicate(request)[0]
        finally:
            timer.cancel()
            worker.kill()
    if worker.returncode:
        check(deadline)
    return reply
