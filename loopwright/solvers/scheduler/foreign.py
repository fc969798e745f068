"""SciPy's LSODA, Radau and BDF as steppers of the scheduler: slow, but an independent second opinion."""

from __future__ import annotations

import ctypes
import warnings
from typing import Any

import numpy as np

from loopwright.compiler.tracing.graph import Floats
from loopwright.compiler.tracing.linking import FATAL, Linker, address_of
from loopwright.solvers.scheduler import kernel
from loopwright.solvers.scheduler.state import Run

METHODS = {"lsoda": "LSODA", "radau": "Radau", "bdf": "BDF"}
DEGREE = 7
SETTLING_STEPS = 50  # that a method needs to find its order after a start
_THETA = (1 - np.cos(np.pi * np.arange(1, DEGREE + 1) / DEGREE)) / 2
_POWERS = _THETA[:, None] ** np.arange(1, DEGREE + 1)


class ScipyStepper:
    """Called for each step, it fills in the step's length, its end and its dense output, unless SciPy gives up."""

    def __init__(self, name: str, run: Run, linker: Linker) -> None:
        self._name, self._run, self._linker = name, run, linker
        self._solver: Any = None
        self._reached, self._end = np.nan, np.zeros(0)
        self._atol, self._started = np.zeros(0), 0

    def _evaluate(self, entry: str, t: float, x: Floats) -> Floats:
        point, out = np.append(t, x), np.empty(len(x))
        status = kernel.function(entry)(ctypes.addressof(self._run), address_of(point), address_of(out))
        if status == FATAL and self._linker.failure:
            raise self._linker.failure[1]
        return np.full(len(x), np.nan) if status else out

    def _jacobian(self, t: float, x: Floats) -> Any:
        from scipy.sparse import csc_array

        self._evaluate("jacobian", t, x)
        linear = self._run.part("linear")
        entries, rows, columns = (linear.arrays[k][: linear.n_state_entries] for k in ("entries", "rows", "columns"))
        matrix = csc_array((entries.copy(), (rows.astype(np.int32), columns.astype(np.int32))), (len(x), len(x)))
        return matrix if linear.sparse and self._name != "lsoda" else matrix.toarray()

    def _restart(self) -> None:
        import scipy.integrate

        run, stepper = self._run, self._run.stepper
        self._solver = getattr(scipy.integrate, METHODS[self._name])(
            lambda t, x: self._evaluate("derivative", t, x),
            run.t,
            run.arrays["x"].copy(),
            run.calendar.t_bound,
            jac=self._jacobian,
            rtol=max(stepper.rtol, 3e-14),
            atol=self._atol,
            max_step=stepper.h_max,
        )

    def __call__(self) -> None:
        run, stepper = self._run, self._run.part("stepper")
        can_continue = stepper.can_continue and abs(run.t - self._reached) <= 4 * np.spacing(abs(run.t))
        can_continue = can_continue and np.array_equal(run.arrays["x"], self._end)
        # LSODA takes its tolerances at the start only, so it starts again when a state's size has changed much.
        allowed = run.part("scales").arrays["allowed"]
        atol = np.maximum(allowed - stepper.rtol * abs(run.arrays["x"]), run.part("scales").arrays["floor"])
        if can_continue and run.steps >= self._started + SETTLING_STEPS:
            can_continue = np.all((self._atol < 10 * allowed) & (atol < 1e3 * self._atol))
        if not (can_continue and self._solver.t_bound == run.calendar.t_bound):
            self._atol, self._started = atol, run.steps
            self._restart()
        while self._solver.t <= run.t + 4 * np.spacing(abs(run.t)) and self._solver.status == "running":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._solver.step()
            stuck = self._solver.t == self._solver.t_old or not np.isfinite(self._solver.y).all()
            if self._solver.status == "failed" or stuck:
                self._reached = np.nan
                return
        # Where SciPy went further than was asked, the rest of its step serves the next call.
        if self._solver.t < run.t + stepper.h * (1 - 1e-12):
            stepper.h = self._solver.t - run.t
        samples = self._solver.dense_output()(run.t + stepper.h * _THETA).T
        stepper.arrays["x_new"][:] = self._end = samples[-1]
        stepper.arrays["dense"][:] = np.linalg.solve(_POWERS, samples - run.arrays["x"]).ravel()
        self._reached, stepper.has_dense = run.t + stepper.h, 1
