"""Moving weight between places that exchange it too slowly to settle within a run, such as traps and basins."""

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from neus_jax.regions.tree import evenly_filled
from neus_jax.sampling.stationary import Transitions, one_thread, stationary

_CELLS, _LEAST_MOVES = 768, 100
_MOST = 30.0
"""The largest factor in one go, since a link that was only just found may be far from its true weight."""


def balancing_factors(
    moves: np.ndarray, last_b: np.ndarray, cvs: np.ndarray, weight: np.ndarray, horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """What to multiply the weight of each move by, and that of each walker.

    The moves give `G` on cells that share them evenly, and `zG = z`. A cell's factor is `z` over the weight
    that it would come to hold by itself in about `horizon` iterations. Setting every cell to `z` would cancel the
    fluctuations that carry the flux, and bias it. These factors are near 1 for whatever settles within the horizon,
    so they fade as the run grows. Cells that are not linked both ways exchange nothing.
    """
    tree = evenly_filled(moves["was_b"], moves["start"], min(_CELLS, len(moves) // _LEAST_MOVES + 1))
    start, end, now = (
        tree.cells(side, np.ascontiguousarray(values))
        for side, values in ((moves["was_b"], moves["start"]), (moves["is_b"], moves["end"]), (last_b, cvs))
    )
    size = len(tree.cut)
    flows = csr_array((moves["weight"].copy(), (start, end)), shape=(size, size))
    held, factors = np.bincount(now, weight, size), np.ones(size)
    _, component = connected_components(flows, connection="strong")
    for each in np.unique(component[held > 0]):
        inside = component == each
        if inside.sum() > 1:
            factors[inside] = _factors(
                flows[inside][:, inside], flows[inside] @ ~inside, held[inside], horizon
            )
    return factors[start], factors[now]


def _factors(flows: csr_array, lost: np.ndarray, held: np.ndarray, horizon: int) -> np.ndarray:
    """The flow that is `lost` to other cells starts again in the busiest, or weight would pile up where it left."""
    size, busiest = len(held), flows.sum(axis=1).argmax()
    moves = (flows + csr_array((lost, (np.arange(size), np.full(size, busiest))), shape=flows.shape)).tocoo()
    counts = Transitions(moves.row, moves.col, moves.data, size)
    z = stationary(counts, np.array([busiest]))
    # Two waits of random length, each half the horizon on average.
    step = csc_array((counts.chance, (moves.col, moves.row)), shape=flows.shape)
    with one_thread():
        system = (eye_array(size) * (1 + horizon / 2) - horizon / 2 * step).tocsc()
        wait = splu(system, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
        settled = wait.solve(wait.solve(held))
    return np.clip(z * settled.sum() / np.maximum(settled, np.finfo(float).tiny), 1 / _MOST, _MOST)
