"""The Müller–Brown flux of Brownian dynamics with mobility 1, from the committor equation on a grid."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, diags_array
from scipy.sparse.linalg import spsolve

A, B, RADIUS = (-0.558, 1.441), (0.623, 0.028), 0.1
SPACING = 0.01
_CORNER, _NODES = np.array([-1.8, -0.6], np.float32), (310, 290)
_CEILING = 30.0
"""The energy above which the grid has no nodes: 7 kT over the highest saddle at kT = 10."""


class Exact(NamedTuple):
    flux: float
    p_last_a: float


def energy(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Written apart from the simulated potential, and in double precision."""
    return (
        -200 * np.exp(-((x - 1) ** 2) - 10 * y**2)
        - 100 * np.exp(-(x**2) - 10 * (y - 0.5) ** 2)
        - 170 * np.exp(-6.5 * (x + 0.5) ** 2 + 11 * (x + 0.5) * (y - 1.5) - 6.5 * (y - 1.5) ** 2)
        + 15 * np.exp(0.7 * (x + 1) ** 2 + 0.6 * (x + 1) * (y - 1) + 0.7 * (y - 1) ** 2)
    )


def solve(kT: float) -> Exact:
    """Finite volumes for ∇·(ρ∇q) = 0; the flux is kT ∫ ρ |∇q|²."""
    x, y = _CORNER[:, None, None] + SPACING * np.indices(_NODES)
    kept = energy(x, y) < _CEILING
    node = np.cumsum(kept).reshape(kept.shape) - 1
    across, along = kept[:-1] & kept[1:], kept[:, :-1] & kept[:, 1:]
    first = np.concatenate([node[:-1][across], node[:, :-1][along]])
    second = np.concatenate([node[1:][across], node[:, 1:][along]])
    x, y = x[kept], y[kept]
    density = np.exp(-energy(x, y) / kT)
    faces = np.exp(-energy((x[first] + x[second]) / 2, (y[first] + y[second]) / 2) / kT)
    links = coo_array((faces, (first, second)), shape=(len(x), len(x))).tocsr()
    links += links.T
    in_a, in_b = (np.hypot(x - x0, y - y0) <= RADIUS for x0, y0 in (A, B))
    free = ~(in_a | in_b) & (links.sum(axis=1) > 0)
    jumps = diags_array(1 / links[free].sum(axis=1)) @ links[free]
    q = in_b.astype(float)
    q[free] = spsolve((diags_array(np.ones(free.sum())) - jumps[:, free]).tocsc(), jumps @ q)
    flux = kT * faces @ (q[first] - q[second]) ** 2 / SPACING**2 / density.sum()
    return Exact(float(flux), float(density @ (1 - q) / density.sum()))
