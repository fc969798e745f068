"""The Kalman filter with which `LinearMPC` works from measured outputs alone.

What the model does not explain is put down to disturbances that wander at random: one added to each measured output,
and a load added to each input. They are taken to persist, which leaves no offset. The noises follow from two times,
so that the filter needs no numbers in plant units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from loopwright.blocks.mpc.linear.plant import Plant, nonzero
from loopwright.compiler.tracing.graph import Floats
from loopwright.errors import DiagramError
from loopwright.solvers.riccati import spectral_radius, steady_filter

FILTER_STEPS = 0.8  # the default filter_time: far more robust than DMC to errors in dead time, with little more lag
LASTING = 20  # a mode that takes more horizons than this to fade must not be waited for
LONGEST = 2000  # steps of a response that are looked at


class Observer(NamedTuple):
    """Its state is (x, the disturbances of all outputs, the loads at the inputs and the measured disturbances).

    A, B: the next state is A state + B (u, d).
    C, D: likewise the measured outputs.
    gain: the state is corrected by this times what is unexpected in those.
    spread: the covariance of what is unexpected.
    rest: the state of a plant that has long been at rest, from (what is added to the next x, measured y - D (u, d)).
    """

    A: Floats
    B: Floats
    C: Floats
    D: Floats
    gain: Floats
    spread: Floats
    rest: Floats

    @staticmethod
    def of(
        plant: Plant,
        measured: list[int],
        units: tuple[Floats, Floats],
        horizon: int,
        filter_steps: Floats,
        load_steps: Floats,
    ) -> Observer:
        """The times are in steps, for each output and for each of (u, d). NaN stands for the default."""
        from scipy.linalg import block_diag

        n, p, m = len(plant.A), len(plant.C), plant.B.shape[1] + plant.Bd.shape[1]
        B, D = np.hstack([plant.B, plant.Bd]), np.hstack([plant.D, plant.Dd])[measured]
        whole_A = block_diag(plant.A, np.eye(p + m))
        whole_A[:n, n + p :] = B
        whole_C = np.hstack([plant.C[measured], np.eye(p)[measured], D])
        noises = _Noises.of(plant, measured, units[1], horizon, filter_steps[measured], load_steps)

        # The filter is worked out in units of each state's wandering, without the disturbances that stay at zero.
        wander = np.zeros(n + p + m)
        wander[n + np.array(measured)], wander[n + p :] = noises.outputs * noises.y_unit, noises.loads
        used, unit = np.append(np.ones(n, bool), wander[n:] > 0), np.append(units[0], wander[n:])
        unit, whole_A[~used] = unit[used], 0.0
        A, C = whole_A[np.ix_(used, used)] * unit / unit[:, None], whole_C[:, used] * unit / noises.y_unit[:, None]
        process = np.eye(len(A))[n:]
        if spectral_radius(plant.A) > 1:  # the filter must never be certain of a mode that grows
            process = np.vstack([process, 1e-6 * np.eye(len(A))[:n]])
        found = steady_filter(A, C, process, noises.sensors)
        if found is None or spectral_radius(A - A @ found[0] @ C) > 1 + 1e-6:
            raise DiagramError("a mode that is not stable does not show in y. Measure more outputs, or wire x")
        settled = _into_integrators(A, C, n, int(np.count_nonzero(noises.outputs)))
        spread = np.eye(n + p + m)[:, used] @ np.diag(unit) @ settled
        rest = np.linalg.pinv(np.vstack([(np.eye(len(A)) - A)[:n], C]), 1e-12) / np.append(units[0], noises.y_unit)
        surprises = found[1] * np.outer(noises.y_unit, noises.y_unit)
        whole_B = np.vstack([B, np.zeros((p + m, m))])
        return Observer(whole_A, whole_B, whole_C, D, spread @ found[0] / noises.y_unit, surprises, spread @ rest)


class _Noises(NamedTuple):
    """Standard deviations for one step: of the sensors and the outputs' disturbances in y_unit, and of the loads."""

    y_unit: Floats
    sensors: Floats
    outputs: Floats
    loads: Floats

    @staticmethod
    def of(
        plant: Plant, measured: list[int], u_unit: Floats, horizon: int, filter_steps: Floats, load_steps: Floats
    ) -> _Noises:
        with np.errstate(divide="ignore"):
            believed = -np.expm1(-1 / np.where(np.isnan(filter_steps), FILTER_STEPS, filter_steps))  # of a surprise
        sensors = np.sqrt(np.maximum(1 - believed, 1e-6))
        needs_loads = spectral_radius(plant.A) > np.exp(-1 / (LASTING * max(horizon, 10))) or not believed.all()
        load_steps = np.where(
            np.isnan(load_steps),
            max(horizon, plant.only(measured).patient_steps()) if needs_loads else np.inf,
            load_steps,
        )
        has_load = np.isfinite(load_steps)
        if not (has_load.any() or believed.all()):
            raise DiagramError("filter_time and load_time cannot both be infinite, or the measurements would not count")

        # The energy of each step response over a load's time, from when it begins.
        windows = np.ceil(np.where(has_load, load_steps, horizon).clip(1, LONGEST))
        seen = plant.only(measured)
        responses = seen.step_responses(len(plant.A) + int(windows.max()) + 2)
        energy = (responses**2 * (np.arange(len(responses))[:, None, None] <= seen.dead_steps() + windows)).sum(axis=0)
        y_unit = nonzero(np.sqrt((energy / windows)[:, : len(u_unit)] @ u_unit**2))
        # A load wanders just fast enough to stand out, within its time, from the sensors' noise and the other drift.
        rivals = (sensors[:, None] ** 2 / windows + believed[:, None] ** 2 * windows) * y_unit[:, None] ** 2
        clarity = (energy / rivals).sum(axis=0)
        return _Noises(y_unit, sensors, believed, (has_load & (clarity > 0)) / np.sqrt(nonzero(clarity)))


def _into_integrators(A: Floats, C: Floats, n: int, outputs: int) -> Floats:
    """The outputs cannot tell a change in an integrator from a disturbance. This map gives it all to the integrator."""
    from scipy.linalg import null_space

    levels = null_space(np.eye(n) - A[:n, :n], 1e-12) if (np.eye(n) - A[:n, :n]).any() else np.eye(n)
    same = np.zeros((len(A), levels.shape[1]))  # changes that leave the outputs as they are, where there are such
    same[:n] = levels
    same[n : n + outputs] = -np.linalg.lstsq(C[:, n : n + outputs], C[:, :n] @ levels)[0]
    same = same[:, abs(C @ same).max(axis=0) <= 1e-9 * abs(C[:, :n] @ levels).max(axis=0)]
    return np.eye(len(A)) - same @ np.linalg.pinv(same[n : n + outputs], 1e-9) @ np.eye(len(A))[n : n + outputs]
