"""Moving weight between places that exchange it too slowly to settle within a run, such as traps and basins."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components

from neus_jax.numerics.chains import Transitions, solver, stationary
from neus_jax.regions.tree import evenly_filled
from neus_jax.sampling.guided.history import Moves
from neus_jax.sampling.guided.levels import Seen

_CELLS, _LEAST_MOVES = 768, 100
_MOST = 30.0
"""No weight changes by more than this factor at once, since a newly found link may be far from its true weight."""
_RISE, _KEPT_SHARE = 4.0, 0.8
"""While a rate grows by the first factor between the halves of the history, a guide with a network drains no basin
below the second share of an even weight. The rates are not known yet, and a drained well is slow to fill again."""


def balancing_factors(
    basins: int, moves: Moves, ends: Sequence[Seen], walkers: Seen, weight: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """What to multiply the weight of each move by, and that of each walker.

    The moves give `G` on cells that share them evenly, and `zG = z`. A cell's factor is `z` over the weight
    that it would come to hold by itself in about `horizon` iterations. Setting every cell to `z` would cancel the
    fluctuations that carry the flux, and bias it. These factors are near 1 for whatever settles within the horizon,
    so they fade as the run grows. Cells that are not linked both ways exchange nothing. They are cut along the
    stratified CVs and the network's estimate, which at low friction tells hot walkers from cold.
    """
    tree = evenly_filled(
        basins, ends[0].basin, ends[0].place, min(_CELLS, len(moves.weight) // _LEAST_MOVES + 1)
    )
    start, end, now = (tree.cells(each.basin, each.place) for each in (*ends, walkers))
    size = len(tree.cut)
    flows = csr_array((moves.weight, (start, end)), shape=(size, size))
    held, factors = np.bincount(now, weight, size), np.ones(size)
    _, component = connected_components(flows, connection="strong")
    for each in np.unique(component[held > 0]):
        inside = component == each
        if inside.sum() > 1:
            factors[inside] = _factors(
                flows[inside][:, inside], flows[inside] @ ~inside, held[inside], horizon
            )
    if walkers.estimate is not None and _is_rising(basins, moves):
        before, after = (np.bincount(walkers.basin, each, basins) for each in (weight, weight * factors[now]))
        least = np.minimum(before / before.sum(), _KEPT_SHARE / basins) * after.sum()
        kept = np.maximum(least / np.maximum(after, np.finfo(float).tiny), 1)
        return factors[start] * kept[ends[0].basin], factors[now] * kept[walkers.basin]
    return factors[start], factors[now]


def _is_rising(basins: int, moves: Moves) -> bool:
    """Whether the rate out of some basin still grows fast, as it does while walkers first heat up at low friction."""
    group = moves.before + basins * (np.arange(len(moves.weight)) >= len(moves.weight) // 2)
    amounts = moves.before != moves.after, moves.length
    left, time = (np.bincount(group, moves.weight * each, 2 * basins).reshape(2, -1) for each in amounts)
    return bool((left[1] * time[0] > _RISE * left[0] * time[1]).any())


def _factors(flows: csr_array, lost: np.ndarray, held: np.ndarray, horizon: int) -> np.ndarray:
    """The flow that is `lost` to other cells starts again in the busiest, or weight would pile up where it left."""
    size, busiest = len(held), flows.sum(axis=1).argmax()
    moves = (flows + csr_array((lost, (np.arange(size), np.full(size, busiest))), shape=flows.shape)).tocoo()
    counts = Transitions(moves.row, moves.col, moves.data, size)
    z = stationary(counts, np.array([busiest]))
    # Two waits of random length, each half the horizon on average.
    step = csc_array((counts.chance, (moves.col, moves.row)), shape=flows.shape)
    wait = solver(eye_array(size) * (1 + horizon / 2) - horizon / 2 * step)
    settled = wait(wait(held))
    return np.clip(z * settled.sum() / np.maximum(settled, np.finfo(float).tiny), 1 / _MOST, _MOST)
