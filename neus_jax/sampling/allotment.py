"""Giving walkers to the strata whose transitions the rates depend on most."""

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from neus_jax.sampling.stationary import LEAK

EVEN_SHARE = 0.25
"""Walkers spread evenly whatever the estimate says: they map the rest, and find channels not seen yet."""
MOST = 16.0
"""No stratum gets more than this many times its even number."""
TEMPER = 0.6
"""A power below 1 costs little where the estimate is right, and saves much where it is too low."""
TWIN = 3.0
"""The sensitivity of a stratum that all paths cross, and from which one segment in ten makes progress."""
_LEAKED = LEAK**0.75
"""A smaller flux comes from the leak that stands in for missing links, and not from data."""


def need_for_walkers(counts: np.ndarray, frames: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The sensitivity of the rates to each stratum, hedged against being estimated from few events.

    A channel is found from its downhill side first, so a stratum also needs walkers if reactive paths pass through
    its twin, the same region with the other last basin. Any allotment gives the same expected rates.
    """
    effect, traffic = sensitivity(counts, frames, z)
    return np.maximum(effect, TWIN * np.roll(traffic, len(z) // 2)) ** TEMPER


def sensitivity(counts: np.ndarray, frames: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Two rows over the 2K strata, all zero until both rates are known.

    The first is the share of walkers that minimises var(ln k_AB) + var(ln k_BA) for its cost: z_i σ_i / √t_i, with
    t_i the mean length of a segment and σ_i the spread, over its outcomes, of its effect on the rate. The second is
    the share of reactive paths that visit the stratum.
    """
    half, totals = len(z) // 2, counts.sum(axis=1)
    matrix = counts / np.where(totals > 0, totals, 1)[:, None]
    length = frames / np.where(counts > 0, counts, 1)
    spread, traffic = np.zeros((2, len(z)))
    for side in (np.arange(len(z)) < half, np.arange(len(z)) >= half):
        own = np.flatnonzero(side & (z > 0) & (totals > 0))
        if (z[own] @ matrix[own][:, ~side]).sum() <= _LEAKED * z[own].sum():
            return np.zeros((2, len(z)))
        spread[own], traffic[own] = _one_side(matrix[own], length[own], z[own], own, ~side)
    duration = np.maximum((matrix * length).sum(axis=1), 1)
    return np.stack([spread / np.sqrt(duration), traffic.clip(0, 1)])


def _one_side(
    matrix: np.ndarray, length: np.ndarray, z: np.ndarray, own: np.ndarray, other: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """z_i σ_i and the reactive traffic for the strata `own` of one side, whose rows are given.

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
    return np.sqrt((matrix * np.where(matrix > 0, effect, 0) ** 2).sum(axis=1)), z * chance / crossings


def allot(need: np.ndarray, awake: np.ndarray, walkers: int) -> np.ndarray:
    """Whole numbers of walkers for [replicas, 2K] strata: at least 1 if awake, and at most `walkers` on average."""
    need = need * awake
    total = need.sum(axis=1, keepdims=True)
    floor = max(round(EVEN_SHARE * walkers), 1)
    spare = (walkers - floor) * awake.sum(axis=1, keepdims=True)
    extra = np.minimum(np.floor(spare * need / np.where(total > 0, total, 1)), MOST * walkers - floor)
    return (awake * np.where(total > 0, floor + extra, walkers)).astype(np.int64)
