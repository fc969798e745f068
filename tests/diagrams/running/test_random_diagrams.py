"""Random diagrams: native against Python, linear against the exact response, nested against flat."""

import control
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import loopwright as lw
from loopwright import blocks as b

SEEDS = st.integers(0, 2**32)
TIMES = np.linspace(0, 2, 9)


def network(seed, nonlinear):
    """Blocks by name, and wires. Each unit is a lag fed by a source or by others, in any order."""
    random = np.random.default_rng(seed)
    n = random.integers(2, 6)
    extras = [
        lambda: b.Saturation(-0.3, 0.4),
        lambda: b.Function(lambda u: np.tanh(u) if u > 0 else u * u),
        lambda: b.ZeroOrderHold(sample_time=random.choice([0.1, 0.15]), offset=random.choice([0, 0.05])),
        lambda: b.UnitDelay(0.2, sample_time=0.25),
        lambda: b.TransportDelay(random.choice([0.2, 0.33])),
    ]
    blocks, wires = {"r": b.Step(0.5, 0, 1)}, []
    a, forcing = np.zeros((n, n)), np.zeros(n)
    for i in range(n):
        gain, pole, other, is_forced = random.uniform(-2, 2), random.uniform(0.5, 3), *random.integers([n, 2])
        blocks |= {f"k{i}": b.Gain(gain), f"p{i}": b.Gain(pole), f"s{i}": b.Sum("++-"), f"x{i}": b.Integrator()}
        blocks[f"f{i}"] = extras[random.integers(len(extras))]() if nonlinear else b.Gain(1)
        blocks[f"g{i}"] = b.Gain(float(is_forced or i == 0))
        pairs = f"x{other} k{i},k{i} f{i},f{i} s{i}.in1,r g{i},g{i} s{i}.in2,x{i} p{i},p{i} s{i}.in3,s{i} x{i}"
        wires += [pair.split() for pair in pairs.split(",")]
        a[i, other] += gain
        a[i, i] -= pole
        forcing[i] = is_forced or i == 0
    return {str(name): blocks[name] for name in random.permutation(list(blocks))}, wires, a, forcing


def build(blocks, wires, inside=()):
    """The blocks named in `inside` go into a subsystem of a subsystem, with a port for each wire that crosses."""
    outer, middle, inner = lw.Diagram(), lw.Diagram(), lw.Diagram()
    outer.add("m", middle)
    middle.add("i", inner)
    for name, block in blocks.items():
        (inner if name in inside else outer).add(name, block)
    for number, (source, target) in enumerate(wires):
        leaves, enters, port = source in inside, target.partition(".")[0] in inside, f"w{number}"
        if leaves == enters:
            (inner if enters else outer).connect(source, target)
            continue
        for level in (inner, middle):
            level.add(port, b.Inport() if enters else b.Outport())
        if enters:
            legs = {outer: (source, f"m.{port}"), middle: (port, f"i.{port}"), inner: (port, target)}
        else:
            legs = {inner: (source, port), middle: (f"i.{port}", port), outer: (f"m.{port}", target)}
        for level, ends in legs.items():
            level.connect(*ends)
    return outer


@given(SEEDS, st.sampled_from(["auto", "rk23", "stiff", "rk4"]))
def test_linear_diagrams_give_the_exact_response(seed, solver):
    blocks, wires, a, forcing = network(seed, nonlinear=False)
    d, states = build(blocks, wires), [f"x{i}" for i in range(len(a))]
    system = control.ss(a, forcing, np.eye(len(a)), 0)
    result = d.simulate(times=TIMES + 0.5, solver=solver)
    assert_allclose([result[x] for x in states], control.step_response(system, TIMES).outputs[:, 0], atol=2e-7)
    assert_allclose(d.linearize("r", states)(1j), system(1j), atol=1e-12)


@settings(max_examples=15)
@given(SEEDS, st.sampled_from([{"rtol": 1e-6}, {"solver": "heun", "step": 0.02}, {"solver": "stiff", "rtol": 1e-5}]))
def test_the_backends_agree(seed, how):
    blocks, wires, *_ = network(seed, nonlinear=True)
    d = build(blocks, wires)
    native, python = (d.simulate(times=TIMES, backend=backend, **how) for backend in ("native", "python"))
    assert not native.python_blocks
    for name in blocks:
        assert_allclose(native[name], python[name], atol=1e-9)


@given(SEEDS, SEEDS)
def test_nesting_changes_nothing(seed, choice):
    blocks, wires, *_ = network(seed, nonlinear=True)
    inside = {name for name, draw in zip(blocks, np.random.default_rng(choice).random(99)) if draw < 0.5}
    flat, nested = (build(blocks, wires, names).simulate(times=TIMES) for names in ((), inside))
    for name in blocks:
        assert_allclose(nested[f"m/i/{name}" if name in inside else name], flat[name], atol=1e-12)
