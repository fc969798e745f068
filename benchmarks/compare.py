"""Runs each workload on each contender, checks that the answers agree, and prints the ratios.

compare.py [WORKLOAD ...] [CONTENDER ...]      such as: compare.py 1 3 scipy c
"""

import importlib
import json
import subprocess
import sys
import time

from workloads import WORKLOADS, reactor_model

CONTENDERS = ("loopwright", "c", "scipy", "odeint", "pathsim", "bdsim", "jaxonomy")
REPEAT_FOR = 5.0  # seconds
ONCE_FROM = 30.0  # a contender that compiles nothing and takes this long is not run again


def measure(contender, number):
    """First: build and run once. Again: the quickest of the later runs, each with a changed parameter."""
    workload, module = WORKLOADS[number], importlib.import_module(f"contenders.with_{contender}")
    if not hasattr(module, workload.name):
        return None
    getattr(module, "warm_up", lambda: None)()
    arguments = [reactor_model()] if workload.name == "two_reactor" else []
    began = time.perf_counter()
    run = getattr(module, workload.name)(*arguments)
    answers = [float(run(workload.parameters[0]))]
    first, times = time.perf_counter() - began, []
    while sum(times) < REPEAT_FOR and (first < ONCE_FROM or contender == "jaxonomy"):
        began = time.perf_counter()
        answers.append(float(run(workload.parameters[len(answers) % 2])))
        times.append(time.perf_counter() - began)
    return {"first": first, "again": min(times, default=first), "answers": answers[:2]}


def in_own_process(contender, number):
    done = subprocess.run([sys.executable, __file__, "--measure", contender, number], capture_output=True, text=True)
    if done.returncode:
        print(f"  {contender:11}failed: {done.stderr.strip().splitlines()[-1]}")
        return "failed"
    return json.loads(done.stdout.splitlines()[-1])


def main(arguments):
    is_sound = True
    for number in [a for a in arguments if a in WORKLOADS] or WORKLOADS:
        print(f"\n{number}. {WORKLOADS[number].title}")
        print(f"  {'':11}{'first (s)':>10}{'ratio':>9}{'again (s)':>12}{'ratio':>9}{'difference':>12}", flush=True)
        for contender in ["loopwright", *([a for a in arguments if a in CONTENDERS] or CONTENDERS[1:])]:
            got = in_own_process(contender, number)
            is_sound &= got != "failed"
            if contender == "loopwright" and not isinstance(got, dict):
                break
            if not isinstance(got, dict):
                continue
            if contender == "loopwright":
                ours = got
            difference = max(abs(theirs / own - 1) for theirs, own in zip(got["answers"], ours["answers"]))
            agrees = difference <= WORKLOADS[number].tolerance
            is_sound &= agrees
            cells = ""
            for run, width in (("first", 10), ("again", 12)):
                ratio = got[run] / ours[run]
                cells += f"{got[run]:{width}.3g}{ratio:9.{2 if ratio < 10 else 0}f}"
            print(f"  {contender:11}{cells}{difference:12.0e}  {'' if agrees else 'THE ANSWERS DISAGREE'}", flush=True)
    return 0 if is_sound else 1


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        sys.exit(main(sys.argv[1:]))
