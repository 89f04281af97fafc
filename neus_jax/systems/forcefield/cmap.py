"""CMAP corrections: a periodic bicubic spline of energy over two dihedrals."""

import math

import numpy as np


def patches(grid: np.ndarray) -> np.ndarray:
    """Polynomial coefficients [cell of φ, cell of ψ, power of s, power of t] of one map.

    `grid` is flattened as in OpenMM, φ fastest, with both angles from 0. In a cell, s and t run from 0 to 1.
    """
    size = math.isqrt(len(grid))
    spline = _periodic_spline(size)
    return np.einsum("ipa,jqb,ba->ijpq", spline, spline, grid.reshape(size, size), optimize=True)


def _periodic_spline(size: int) -> np.ndarray:
    """The linear map from values at the knots to each cell's cubic: [cell, power, knot]."""
    value = np.eye(size)
    next_value, last_value = np.roll(value, -1, axis=0), np.roll(value, 1, axis=0)
    slope = np.linalg.solve(last_value + 4 * value + next_value, 3 * (next_value - last_value))
    next_slope, rise = np.roll(slope, -1, axis=0), next_value - value
    return np.stack([value, slope, 3 * rise - 2 * slope - next_slope, slope + next_slope - 2 * rise], axis=1)
