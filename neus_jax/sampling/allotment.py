"""Giving walkers to the strata whose transitions the rates depend on most."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from neus_jax.sampling.stationary import LEAK

EVEN_SHARE = 0.25
"""Walkers spread evenly whatever the estimate says: they map the rest, and find channels not seen yet."""
MOST = 16.0
"""No stratum gets more than this many times its even number."""
TEMPER = 0.7
"""A power below 1 costs little where the estimate is right, and saves much where it is too low."""
SKIP = 0.5
"""The assumed chance to pass over a stratum within one frame, relative to going through it in two segments."""
_LEAKED = LEAK**0.75
"""A smaller flux comes from the leak that stands in for missing links, and not from data."""


def need_for_walkers(counts: np.ndarray, frames: np.ndarray, z: np.ndarray) -> np.ndarray:
    """What the spare walkers of the 2K strata are in proportion to: z_i σ_i / √t_i, hedged.

    Unhedged, that minimises var(ln k_AB) + var(ln k_BA) for its cost, with t_i the mean length of a segment. But
    much of the variance comes from a few walkers that fly over a stratum uphill, keeping the weight of the one that
    they left, and most such jumps have not been seen yet. So a stratum inherits the variance of lighter neighbours.
    """
    totals = np.maximum(counts.sum(axis=1), np.finfo(float).tiny)
    matrix, variance = counts / totals[:, None], sensitivity(counts, frames, z) ** 2
    i, j = np.nonzero((matrix > 0) & (z[:, None] > z) & (variance > 0))
    share = np.minimum(z[i] * matrix[i, j] / z[j], 1)  # of j's inflow: no ratio of weights is squared
    variance += SKIP * np.bincount(i, share**2 / matrix[i, j] * variance[j], len(z))
    return (variance / np.maximum(frames.sum(axis=1) / totals, 1)) ** (TEMPER / 2)


def sensitivity(counts: np.ndarray, frames: np.ndarray, z: np.ndarray) -> np.ndarray:
    """z_i σ_i, where σ_i is the spread, over a segment's outcomes, of its effect on the logarithm of the rate.

    All zero until both rates are known.
    """
    half, totals = len(z) // 2, counts.sum(axis=1)
    matrix = counts / np.where(totals > 0, totals, 1)[:, None]
    length = frames / np.where(counts > 0, counts, 1)
    spread = np.zeros(len(z))
    for side in (np.arange(len(z)) < half, np.arange(len(z)) >= half):
        own = np.flatnonzero(side & (z > 0) & (totals > 0))
        if (z[own] @ matrix[own][:, ~side]).sum() <= _LEAKED * z[own].sum():
            return np.zeros(len(z))
        spread[own] = _one_side(matrix[own], length[own], z[own], own, ~side)
    return spread


def _one_side(
    matrix: np.ndarray, length: np.ndarray, z: np.ndarray, own: np.ndarray, other: np.ndarray
) -> np.ndarray:
    """z_i σ_i for the strata `own` of one side, whose rows are given.

    Cut the process into cycles that start in the heaviest stratum and end on returning there or on crossing.
    The rate is crossings over time, so a stratum is worth (its chance to cross)/crossings − (its time left)/time.
    """
    z = z / z.max()
    crossing, duration = matrix[:, other].sum(axis=1), (matrix * length).sum(axis=1)
    onward = matrix[:, own].copy()
    onward[:, z.argmax()] = 0
    # The diagonal's small excess keeps the system regular when some strata have no way back yet.
    factors = lu_factor((1 + 1e-12) * np.eye(len(own)) - onward, check_finite=False)
    chance, time_left = lu_solve(factors, np.column_stack([crossing, duration]), check_finite=False).T
    crossings, time = z @ crossing, z @ duration
    worth = other / crossings
    worth[own] = chance / crossings - time_left / time
    worth[own[z.argmax()]] = 0
    effect = z[:, None] * (worth - length / time)
    effect -= (matrix * effect).sum(axis=1, keepdims=True)
    return np.sqrt((matrix * np.where(matrix > 0, effect, 0) ** 2).sum(axis=1))


def allot(need: np.ndarray, awake: np.ndarray, walkers: int) -> np.ndarray:
    """Whole numbers of walkers for [replicas, 2K] strata: at least 1 if awake, and at most `walkers` on average."""
    need = need * awake
    total = need.sum(axis=1, keepdims=True)
    floor = max(round(EVEN_SHARE * walkers), 1)
    spare = (walkers - floor) * awake.sum(axis=1, keepdims=True)
    extra = np.minimum(np.floor(spare * need / np.where(total > 0, total, 1)), MOST * walkers - floor)
    return (awake * np.where(total > 0, floor + extra, walkers)).astype(np.int64)
