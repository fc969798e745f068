"""Planning the factorization of I / (gamma h) - J from the pattern of J."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

DENSE_UP_TO = 24


@dataclass(frozen=True, eq=False)
class Plan:
    """The fields of `state.Linear` that depend only on the pattern."""

    sparse: bool
    size: int
    arrays: dict[str, np.ndarray]


def plan(rows: np.ndarray, columns: np.ndarray, n: int) -> Plan:
    """For a matrix of n x n with entries at (rows, columns), and a full diagonal."""
    if n > DENSE_UP_TO and len(rows) < n * n / 2:
        position = _minimum_degree(rows, columns, n)
        keys = _filled(position[rows], position[columns], n)
        if len(keys) < n * n / 2:
            arrays = {
                "places": np.searchsorted(keys, position[rows] * n + position[columns]),
                "diagonal": np.searchsorted(keys, np.arange(n) * (n + 1)),
                "order": np.argsort(position),
                "starts": np.searchsorted(keys, np.arange(n + 1) * n),
                "indices": keys % n,
            }
            return Plan(True, len(keys), arrays)
    return Plan(False, n * n, {"places": rows * n + columns, "diagonal": np.arange(n) * (n + 1)})


def _minimum_degree(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """Each state's position in an order of elimination with little fill, which SuperLU finds."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import splu

    pattern = csc_array((np.ones(len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), shape=(n, n))
    dominant = csc_array(pattern + pattern.T + 4 * n * eye_array(n))
    factors = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.perm_c.astype(np.int64)


def _filled(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """row * n + column, sorted, of each entry of the factors of the pattern made symmetric."""
    later: list[set[int]] = [set() for _ in range(n)]
    for i, j in zip(np.minimum(rows, columns).tolist(), np.maximum(rows, columns).tolist()):
        if i != j:
            later[i].add(j)
    for neighbours in later:
        if neighbours:
            parent = min(neighbours)
            later[parent] |= neighbours - {parent}
    low = np.repeat(np.arange(n), [len(neighbours) for neighbours in later])
    high = np.array([j for neighbours in later for j in neighbours], dtype=np.int64)
    return np.sort(np.concatenate([low * n + high, high * n + low, np.arange(n) * (n + 1)]))
