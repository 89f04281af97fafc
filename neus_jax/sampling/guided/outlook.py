"""What lies ahead of a walker in each cell, by a Markov state model of the run's recent moves."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.special import logit

from neus_jax.numerics.chains import solver
from neus_jax.numerics.threads import side_by_side
from neus_jax.sampling.guided.history import Moves

_SMOOTHING_ROUNDS = 2
_KIND_WIDTH = 1.5
"""Walkers may merge if the logits of their progress lie in the same interval of this width."""
_BACKWARD = 1e-3
"""Each move also counts backward with this share of its weight, so that every cell has a way out."""
_TINY = np.finfo(float).tiny


class Outlook(NamedTuple):
    """The arrays are over cells, and are 0 in those that are empty or whose last basin has not been left."""

    time: np.ndarray
    """The weighted frames in each cell. This is known whether or not its basin has been left."""
    progress: np.ndarray
    """This is like a committor: 0 at the bottom of the last basin's well, and 1 in any other basin."""
    spread: np.ndarray
    """The standard deviation, over one frame, of a unit of weight's expected contribution to the rate."""


def outlook(
    moves: Moves,
    start: np.ndarray,
    end: np.ndarray,
    basin: np.ndarray,
    volume: np.ndarray | float = 1.0,
    patience: np.ndarray | None = None,
) -> Outlook:
    """Each move goes from the cell `start` to the cell `end`, and each cell has a last `basin` and a `volume`.

    With `patience`, a walker gives up after so many frames in each cell on average, and the outlook is that of the
    attempt that it is making. That leaves out the slow wandering in a well, which would mask the start of a climb.
    """
    weight, length, size = moves.weight, moves.length.astype(float), len(basin)
    time = np.bincount(start, weight * length, size) + np.bincount(end, weight, size)
    density, before, (progress, spread) = time / volume, basin[start], np.zeros((2, size))

    def fill(side: int) -> None:
        cells, own = np.flatnonzero((time > 0) & (basin == side)), np.flatnonzero(before == side)
        place = np.full(size, len(cells))
        place[cells] = np.arange(len(cells))
        ground = density[cells], None if patience is None else patience[cells]
        if found := _of_basin(place[start[own]], place[end[own]], weight[own], length[own], *ground):
            progress[cells], spread[cells] = found

    side_by_side(fill, np.unique(basin[time > 0]))
    return Outlook(time, progress, spread)


def kind_of(progress: np.ndarray) -> np.ndarray:
    """Only walkers of one kind merge."""
    return np.floor(logit(np.clip(progress, 1e-200, 0.99)) / _KIND_WIDTH).astype(np.int32)


def _of_basin(
    start: np.ndarray,
    end: np.ndarray,
    weight: np.ndarray,
    length: np.ndarray,
    density: np.ndarray,
    patience: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray] | None:
    """One last basin's progress and spread, or None if no move crosses. Cell `len(density)` is any other basin.

    Cut the process into cycles that start in the densest cell and end on returning there or on crossing. The rate
    is crossings over time, so a cell is worth (its chance to cross)/crossings − (its time left)/time.
    """
    size = len(density)
    if not (end == size).any():
        return None
    # One sort serves both sums: the weights are the real part, and the counts the imaginary.
    both, home = csr_array((weight + 1j, (start, end)), shape=(size + 1, size + 1)), density.argmax()
    flows, links = both.real, both.imag[:size, :size]
    flows = (flows + _BACKWARD * flows.T)[:size]
    step = diags_array(1 / np.maximum(flows.sum(axis=1), _TINY)) @ flows
    leaving = np.maximum(np.bincount(start, weight, size), _TINY)
    duration = np.maximum(np.bincount(start, weight * length, size) / leaving, 1)
    goes_on = np.arange(size) != home if patience is None else np.exp(-duration / patience)
    # The diagonal's small excess keeps the system regular.
    system = eye_array(size) * (1 + 1e-12) - step[:, :size] @ diags_array(goes_on.astype(float))
    chance, time_left = solver(system)(np.column_stack([step[:, [size]].toarray(), duration])).T
    if patience is not None:
        progress = np.maximum(
            chance, max(1e-150, 1e-3 * np.average(chance, weights=leaving * (patience < np.inf) + _TINY))
        )
        effect = np.append(goes_on * chance, 1)[end] - chance[start]
    elif chance[home] > 1e-150:
        # Worth is measured in frames, so a crossing is worth the mean wait for one.
        wait = time_left[home] / chance[home]
        worth = np.append(goes_on * (chance * wait - time_left), wait)
        effect = worth[end] - worth[start] - length
        bottom = np.quantile(worth[:size], 0.05, weights=leaving, method="inverted_cdf")
        progress = np.maximum(worth[:size] - bottom, duration[home]) / max(wait - bottom, duration[home])
    else:
        return None
    variance = np.bincount(start, weight / leaving[start] * effect**2, size) / duration
    # The spread grows by orders of magnitude with the progress, and their ratio is what neighbours have in common.
    around = progress**2 * _smoothed(variance / progress**2, links)
    return progress, np.sqrt(
        (variance + around) / 2 if patience is None else (np.minimum(variance, 4 * around) + around) / 2
    )


def _smoothed(values: np.ndarray, links: csr_array) -> np.ndarray:
    """Replace each cell's noisy value by the geometric mean over the cells that moves link it to. 0 is unknown."""
    links = links + links.T + eye_array(len(values))
    known = values > 0
    logs = np.log(np.where(known, values, 1))
    for _ in range(_SMOOTHING_ROUNDS):
        total = links @ known
        logs, known = links @ (logs * known) / np.maximum(total, 1), total > 0
    return np.exp(logs) * known
