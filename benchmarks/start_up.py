"""The one-off compile, and how long `loopwright run` takes on a small file beside `import pathsim`."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RUN = [sys.executable, "-m", "loopwright", "run", Path(__file__).parents[1] / "examples" / "pi_loop.json"]


def seconds(command, environment, at_once=1):
    began = time.perf_counter()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    processes = [subprocess.Popen(command, env=environment, **quiet) for _ in range(at_once)]
    assert [process.wait() for process in processes] == [0] * at_once, command
    return time.perf_counter() - began


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as alone, tempfile.TemporaryDirectory() as shared:
        environment = os.environ | {"LOOPWRIGHT_CACHE": alone}
        first = seconds(RUN, environment)
        print(f"\nThe first run after installing: {first:.1f} s")
        print(f"Two first runs at once: {seconds(RUN, os.environ | {'LOOPWRIGHT_CACHE': shared}, 2):.1f} s")
        ours, theirs = (
            min(seconds(command, environment) for _ in range(7))
            for command in (RUN, [sys.executable, "-c", "import pathsim"])
        )
    print(f"loopwright run: {ours:.2f} s; import pathsim: {theirs:.2f} s; ratio {ours / theirs:.2f}")
