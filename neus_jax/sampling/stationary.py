"""Stratum weights: the solution of `zG = z`, accurate in every component however small."""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

LEAK = 1e-200
"""The chance of a jump home that stands in for returns not yet seen."""
_BLOCK = 32


def transition_matrix(counts: np.ndarray, home: np.ndarray) -> np.ndarray:
    """`G`: counts over row totals, with empty rows and a negligible leak sent to the strata in `home`."""
    totals = counts.sum(axis=1, keepdims=True)
    matrix = counts / np.where(totals > 0, totals, 1)
    matrix[:, home] += np.where(totals > 0, LEAK, 1.0) / len(home)
    return matrix


def stationary(counts: np.ndarray, home: np.ndarray) -> np.ndarray:
    """`z`, summing to 1, for a dense table of weighted transition counts that need not be connected.

    Strata that `home` does not lead to get 0. The rest form one class, because each leaks to `home`.
    """
    matrix = transition_matrix(counts, home)
    reached = breadth_first_order(csr_array(matrix), int(home[0]), return_predecessors=False)
    z = np.zeros(len(matrix))
    z[reached] = _gth(matrix[np.ix_(reached, reached)])
    return z


def _gth(matrix: np.ndarray) -> np.ndarray:
    """Grassmann–Taksar–Heyman elimination from the last state to the first, in place.

    A pivot is the sum of a row's other entries, never one minus the diagonal, so nothing is subtracted.
    States go in blocks, so that most of the work is one product of non-negative matrices.
    """
    size = len(matrix)
    for stop in range(size, 1, -_BLOCK):
        first = max(stop - _BLOCK, 1)
        # Within a block only the total rate to the states before it matters: column 0 carries that.
        inner = np.column_stack([matrix[first:stop, :first].sum(axis=1), matrix[first:stop, first:stop]])
        pivots = np.empty(stop - first)
        for k in range(stop - first - 1, -1, -1):
            pivots[k] = inner[k, : k + 1].sum()
            inner[:k, k + 1] /= pivots[k]
            inner[:k, : k + 1] += inner[:k, k + 1, None] * inner[k, : k + 1]
        block = inner[:, 1:]
        # Both triangles are negated off the diagonal, so that each solve only adds.
        rows = solve_triangular(-block, matrix[first:stop, :first], unit_diagonal=True, check_finite=False)
        lower = np.diag(pivots) - np.tril(block, -1)
        columns = solve_triangular(lower.T, matrix[:first, first:stop].T, check_finite=False).T
        matrix[first:stop, first:stop], matrix[:first, first:stop] = block, columns
        matrix[:first, :first] += columns @ rows
    z = np.ones(size)
    for k in range(1, size):
        z[k] = z[:k] @ matrix[:k, k]
        if z[k] > 1:
            z[: k + 1] /= z[k]
    return z / z.sum()
