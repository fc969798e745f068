"""Right-hand sides that other people wrote, as they wrote them, beside odeint; and the cost of many `if`s.

The models come from pc-gym, bsm2-python, commonroad-vehicle-models and simglucose. Only their equations and parameters
are needed, so install them without their dependencies. Absent ones are skipped, and arguments pick models by name.

    pip install numba omegaconf pandas
    pip install --no-deps pcgym==0.1.8 bsm2-python==0.0.16 commonroad-vehicle-models==3.0.2 simglucose==0.2.11
"""

import importlib.util
import sys
import time
import types
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

import loopwright as lw
from loopwright import blocks as b

RTOL, ATOL, POINTS = 1e-6, 1e-8, 101


def load(name):
    """A module, without its package's `__init__`, which would import a whole framework."""
    package = name.partition(".")[0]
    if package not in sys.modules:
        if (spec := importlib.util.find_spec(package)) is None:
            raise ModuleNotFoundError(f"{package} is not installed")
        sys.modules[package] = importlib.util.module_from_spec(spec)
    return importlib.import_module(name)


def wastewater():
    """The equations are compiled by numba, so odeint has native code to call too."""
    asm, adm, settler, clarifier, storage = (
        load(f"bsm2_python.bsm2.{name}_bsm2") for name in ("asm1", "adm1", "settler1d", "primclar", "storage")
    )
    a, d, s, c = (load(f"bsm2_python.bsm2.init.{name}init_bsm2") for name in ("asm1", "adm1", "settler1d", "primclar"))
    feed, sludge = 1.1 * a.YINIT2, d.DIGESTERINIT.copy()
    sludge[[0, 1, 2, 13, 14, 15]] = 0.01, 0.001, 0.001, 5, 20, 5
    yield "ASM1 reactor", lambda t, y: asm.asm1equations(t, y, feed, a.PAR1, 120.0, a.VOL3, True, False), a.YINIT3, 1
    yield (
        "ADM1 digester",
        lambda t, y: adm.adm1equations(t, y, sludge, d.DIGESTERPAR, 308.15, d.DIM_D),
        d.DIGESTERINIT,
        20,
    )
    settings = (1.1 * a.YINIT5, s.SETTLERPAR, s.DIM, s.LAYER, a.QR, a.QW, True, 0)
    yield "ten-layer settler", lambda t, y: settler.settlerequations(t, y, *settings), s.settlerinit, 1
    yield "primary clarifier", lambda t, y: clarifier.primclarequations(t, y, feed, c.PAR_P, c.VOL_P, True), c.YINIT1, 1
    start, flows = np.append(a.YINIT1, 80.0), np.append(feed, 0.999 * feed[14])
    yield "storage tank", lambda t, y: storage.storageequations(t, y, flows, True, False), start, 0.1


def vehicles():
    p = load("vehiclemodels.parameters_vehicle2").parameters_vehicle2()
    start = [0, 0, 0, 15, 0, 0, 0]
    for name, kind in (("single-track", "st"), ("drifting", "std"), ("multi-body", "mb")):
        model = getattr(load(f"vehiclemodels.vehicle_dynamics_{kind}"), f"vehicle_dynamics_{kind}")
        initial = getattr(load(f"vehiclemodels.init_{kind}"), f"init_{kind}")
        x0 = initial(start) if kind == "st" else initial(start, p)
        yield f"{name} vehicle", _driven(model, p), x0, 5


def _driven(model, p):
    return lambda t, x: model(x, [0.05 * np.cos(2 * t), 1.0 if t < 2 else -2.0], p)


def glucose():
    import pandas as pd

    if importlib.util.find_spec("pkg_resources") is None:  # it serves only to find a file
        sys.modules["pkg_resources"] = types.SimpleNamespace(resource_filename=lambda package, name: name)
    patient = load("simglucose.patient.t1dpatient")
    p = pd.read_csv(Path(patient.__file__).parents[1] / "params" / "vpatient_params.csv").iloc[0]
    basal = p.u2ss * p.BW / 6000

    def rhs(t, x):
        action = patient.Action(CHO=5.0 if t < 10 else 0.0, insulin=basal + (0.5 if t < 5 else 0.0))
        return patient.T1DPatient.model(t, x, action, p, 0.0, 50.0)

    yield "glucose", rhs, p.iloc[2:15].to_numpy(float), 300


def processes():
    if importlib.util.find_spec("jax") is None:  # the models have a form for NumPy too
        sys.modules["jax"] = sys.modules["jax.numpy"] = types.SimpleNamespace(numpy=None)
    models = load("pcgym.model_classes")
    for name, x0, u, stop in [
        ("multistage_extraction_reactive", [1.0, 0, 1, 0] * 5, [5, 10], 20),
        ("heat_exchanger", [300.0] * 24, [1, 1, 350, 290], 20),
        ("distillation_column", np.linspace(0.9, 0.1, 9), [2, 200], 100),
        ("RSR", [10, 0.8, 0.1, 0.1] * 3, [1, 2, 2, 1, 1], 20),
    ]:
        model = getattr(models, name)()
        model.int_method = "casadi"
        yield name.replace("_", " "), _fed(model, np.array(u, dtype=float)), x0, stop


def _fed(model, u):
    return lambda t, x: model(x, u)


def timed(work, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.process_time()
        result = work()
        times.append(time.process_time() - began)
    return min(times), result


def row(name, rhs, x0, stop):
    x0, t = np.array(x0, dtype=float), np.linspace(0, stop, POINTS)

    def peer(rtol=RTOL, atol=ATOL):
        return odeint(rhs, x0, t, tfirst=True, rtol=rtol, atol=atol, mxstep=100_000)

    exact = peer(1e-11, 1e-13)
    d = lw.Diagram()
    d.add("x", b.ODE(rhs, x0))
    first, _ = timed(lambda: d.simulate(times=t, rtol=RTOL, atol=ATOL))
    again, result = timed(lambda: d.simulate(times=t, rtol=RTOL, atol=ATOL), 5)
    theirs, values = timed(peer, 5)
    errors = [np.max(abs(x - exact) / (abs(exact).max(axis=0) + ATOL / RTOL)) for x in (result["x"], values)]
    times = f"{first * 1e3:.0f} | {again * 1e3:.2f} | {theirs * 1e3:.2f} | {theirs / again:.1f}"
    note = result.python_blocks.get("x", "yes")
    print(f"| {name} | {len(x0)} | {note} | {times} | {errors[0]:.0e} | {errors[1]:.0e} |", flush=True)


def many_ifs(n):
    """A row of tanks, each of which overflows at a level of its own."""

    def rhs(t, h):
        rates, inflow = np.zeros(n), 1.0
        for k in range(n):
            outflow = 0.5 * h[k]
            if h[k] > 1 + k:
                outflow += h[k] - 1 - k
            rates[k], inflow = inflow - outflow, outflow
        return rates

    return f"{n} ifs", rhs, np.full(n, 0.5), 20


if __name__ == "__main__":
    lw.testing.drive(b.ODE(lambda t, x: -1e6 * x, 1.0), t=[1.0])  # what is loaded once is not counted
    print("| Model | States | Compiled | First run, ms | Again | odeint | Ratio | Error | Error of odeint |")
    print("|---" * 9 + "|")
    for group in (wastewater, vehicles, glucose, processes, lambda: map(many_ifs, (100, 200, 400, 800))):
        try:
            for model in group():
                if any(word in model[0] for word in sys.argv[1:] or [""]):
                    row(*model)
        except ModuleNotFoundError as error:
            print(f"Skipped {group.__name__}: {error}.")
