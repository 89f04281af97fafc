"""Learning a guide's levels: what its network is fitted to, and what is then measured in its cells."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from neus_jax.numerics.threads import side_by_side
from neus_jax.regions.tree import Subdivision
from neus_jax.sampling.guided.facts import LEVELS, NODES, REGIONS
from neus_jax.sampling.guided.history import Moves
from neus_jax.sampling.guided.levels import PROGRESS, RARITY, Levels, Seen
from neus_jax.sampling.guided.network import BATCH
from neus_jax.sampling.guided.outlook import Outlook, outlook
from neus_jax.sampling.guided.readings import Reader
from neus_jax.sampling.guided.sample import Sample

_THINNEST = 0.33
"""A level spans at least this much of the logarithm of the progress."""
_BULK, _PATIENCE = 0.95, 8.0
"""In the lowest levels, which hold this share of the weight, an attempt to cross lasts about so many frames."""
_REGION_MOVES = 6000
"""There is at most one region for so many moves."""
_PRIOR_MOVES = 10
"""A cell with this many moves relies as much on the other cells of its level as on itself."""
_PASSES, _STEPS_A_FEATURE, _LEAST_STEPS, _MOST_STEPS = 2, 20, 100, 600
"""A fit takes `_PASSES` examples for each move, but no more steps than its features need, and within these limits."""
_FADE, _BINS = 0.3, 48
"""A rare place counts for less by this logarithm with each move that it takes to get there. Rarity is counted in so
many bins of a CV."""


def learn_levels(
    levels: Levels,
    reader: Reader,
    moves: Moves,
    ends: Sequence[Seen],
    nodes: Subdivision,
    start: np.ndarray,
    coarse: Outlook,
) -> tuple[Levels, np.ndarray, Outlook]:
    """The new levels, the cell in which each move began, and the outlook of the cells.

    `start` is the node in which each move began, and `coarse` the outlook of the nodes. That gives the network its
    first outcomes. Later ones come from its own cells, so what it knows reaches one move further back with each fit.
    Until a basin has been left, the outcome is instead how rare a place the walker has in reach.
    """
    basins, sample = len(levels.aim), Sample(moves, ends, (start, nodes.cell))
    left = np.bincount(nodes.basin, coarse.progress, basins) > 0
    has_moves = np.bincount(ends[0].basin, minlength=basins) > 0
    aim = np.where(left, PROGRESS, RARITY * has_moves).astype(np.int32)
    levels = levels._replace(region=_regions(nodes, basins, len(moves.weight)))
    if reader.reversible and (known := left & (levels.aim == PROGRESS)).sum() > 1:
        _, cells, found = _measured(levels, sample)
        progress = [found.progress[each] for each in cells]
        sample = sample.with_reversed(reader, levels, nodes, coarse.time, progress, known)
    before, after = (each.basin for each in sample.seen)
    for _ in range(1 + (aim > levels.aim).any()):
        (now, then), kept = (coarse.progress[node] for node in sample.nodes), (aim == levels.aim)[before]
        if kept.any():
            _, (first, last), found = _measured(levels, sample)
            own = kept & (found.progress[first] > 0)
            now, then = np.where(own, found.progress[first], now), np.where(own, found.progress[last], then)
        with np.errstate(divide="ignore"):
            height, outcome = np.log(now), np.log(np.where(before == after, then, 1))
        for basin in np.flatnonzero(aim == RARITY).tolist():
            own = np.flatnonzero((before == basin) & (after == basin))
            height[own], rarity = _rarity(moves, own, reader.leading(basin, ends[1].values[own]))
            outcome[own] = np.maximum(rarity, np.where(kept[own], sample.seen[1].estimate[own] - _FADE, 0))
        steps = min(_PASSES * len(moves.weight) // BATCH, _STEPS_A_FEATURE * len(levels.network.center))
        steps = np.clip(steps, _LEAST_STEPS, _MOST_STEPS)
        rows = _examples(before, np.where(np.isfinite(outcome), height, np.nan), steps * BATCH)
        network = levels.network.fitted(
            before[rows], sample.seen[0].features, rows, outcome[rows].astype(np.float32)
        )
        levels = levels._replace(network=network, aim=aim)
        sample = sample._replace(seen=side_by_side(partial(Seen.by, network), sample.seen))
    levels, (first, _), found = _measured(levels, sample)
    for basin in np.flatnonzero(aim).tolist():
        own = np.arange(len(found.time)) // (REGIONS * LEVELS) == basin
        if not found.progress[own].any():
            found.progress[own], found.spread[own] = _upward(found.time[own], first[before == basin] % LEVELS)
    return levels, first[: len(moves.weight)], found


def _measured(levels: Levels, sample: Sample) -> tuple[Levels, list[Any], Outlook]:
    """Levels that span the sample's estimates, the cells at both ends of its moves, and the outlook of the cells."""
    basins, moves, start = len(levels.aim), sample.moves, sample.seen[0]
    low, top = np.zeros((2, basins), np.float32)
    for basin in np.flatnonzero(np.bincount(start.basin)):
        low[basin], top[basin] = np.quantile(start.estimate[start.basin == basin], [0.01, 0.999])
    levels = levels._replace(top=top, width=np.maximum((top - low) / LEVELS, np.float32(_THINNEST)))
    cells = [levels.cells(each.basin, node, each.estimate) for each, node in zip(*sample[1:], strict=True)]
    side = np.arange(basins).repeat(REGIONS * LEVELS)
    held = np.bincount(cells[0], moves.weight * moves.length, len(side))
    above = held.reshape(basins, REGIONS, LEVELS).sum(axis=1).cumsum(axis=1)
    patience = np.where(above >= (1 - _BULK) * above[:, -1:], _PATIENCE, np.inf)
    found = outlook(moves, cells[0], cells[1], side, patience=patience.repeat(REGIONS, axis=0).ravel())
    count = np.bincount(cells[0], minlength=len(side))
    return levels, cells, Outlook(found.time, *(_pooled(each, count) for each in found[1:]))


def _rarity(moves: Moves, rows: np.ndarray, columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """At both ends of some moves, the highest free energy along any one of these `columns` of their readings.

    Pushing this up explores each CV by itself. The joint free energy would lead into the corners of their space,
    which among many CVs far outnumber the passes.
    """
    rarity, weight = np.zeros((2, len(rows))), np.tile(moves.weight[rows] * moves.length[rows], 2)
    for column in columns:
        values = np.concatenate([moves.start[rows, column], moves.end[rows, column]])
        place = np.digitize(values, np.linspace(values.min(), values.max(), _BINS + 1)[1:-1])
        density = np.bincount(place, weight)
        rarity = np.maximum(rarity, np.log(density.max() / density[place]).reshape(2, -1))
    return rarity[0], rarity[1]


def _upward(time: np.ndarray, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What stands in for the progress and the spread in the cells of a basin that has not been left.

    The first shares walkers evenly among the levels, and the second favours those in which few moves began.
    """
    above = time.reshape(REGIONS, LEVELS).sum(axis=0).cumsum()
    progress = above[above > 0][0] / np.maximum(above, above[above > 0][0])
    moves = np.maximum.accumulate(np.bincount(level, minlength=LEVELS))
    return np.tile(progress, REGIONS), np.tile(progress / (moves + _PRIOR_MOVES), REGIONS)


def _regions(nodes: Subdivision, basins: int, moves: int) -> np.ndarray:
    """For each node, the number that the first few cuts above it spell in binary."""
    region, generation = np.zeros(NODES, np.int32), np.arange(basins)
    cuts = int(np.log2(np.clip(moves / _REGION_MOVES, 1, REGIONS)))
    while len(generation := generation[nodes.tree.child[generation] != generation]):
        child = nodes.tree.child[generation]
        region[child] = region[generation]
        region[child + 1] = region[generation] + (2 ** (cuts - 1) if cuts > 0 else 0)
        generation, cuts = np.concatenate([child, child + 1]), cuts - 1
    return region


def _examples(basin: np.ndarray, height: np.ndarray, count: int) -> np.ndarray:
    """Draw moves of finite `height`, and more often from the heights that have few, such as the top of the barrier."""
    rows = np.flatnonzero(np.isfinite(height))
    group = (height[rows] - height[rows].min()).astype(int) * (basin.max() + 1) + basin[rows]
    share, random = np.cumsum(np.bincount(group)[group] ** -0.5), np.random.default_rng(len(rows))
    return random.permutation(rows[np.searchsorted(share, (np.arange(count) + 0.5) / count * share[-1])])


def _pooled(values: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """Draw each cell's value toward the geometric mean of its level, which also gives empty cells one. 0 is unknown."""
    moves = (moves * (values > 0)).reshape(-1, REGIONS, LEVELS)
    logs, pooled = np.log(np.where(values > 0, values, 1)).reshape(moves.shape) * moves, np.zeros(moves.shape)
    for basin in np.flatnonzero(moves.any(axis=(1, 2))):
        count, total = moves[basin].sum(axis=0), logs[basin].sum(axis=0)
        known = np.flatnonzero(count >= min(_PRIOR_MOVES, count.max()))
        level = np.interp(np.arange(LEVELS), known, total[known] / count[known])
        pooled[basin] = np.exp((logs[basin] + _PRIOR_MOVES * level) / (moves[basin] + _PRIOR_MOVES))
    return pooled.ravel()
