"""Learning a guide from the run's own moves, by sharing the walkers among several aims."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d
from scipy.spatial import KDTree

from neus_jax.regions.tree import Subdivision, halved_cells, kinetic_cells
from neus_jax.sampling.guided.facts import LEVELS, NODES, REGIONS
from neus_jax.sampling.guided.guide import Fine, Guide
from neus_jax.sampling.guided.history import Moves
from neus_jax.sampling.guided.lessons import learn_levels
from neus_jax.sampling.guided.levels import PROGRESS, Levels, Seen
from neus_jax.sampling.guided.outlook import Outlook, kind_of, outlook
from neus_jax.sampling.guided.readings import Reader
from neus_jax.sampling.guided.sample import Sample

_CELLS, _LEAST_MOVES = 400, 64
"""Beyond the even grid, a cell is halved if it holds more than 1 / `_CELLS` of the moves and over `_LEAST_MOVES`."""
FLAT_SHARE, PATH_SHARE, PLAIN_SHARE = 0.2, 0.06, 0.02
"""These shares of the work go to flattening the histogram, which explores and makes the maps; to following reactive
paths, which keeps their lineages apart until they arrive; and to following the weight. The rest serves the rates."""
MAP_DEPTH, PAST_RIDGE, _DEEPEST = 17.0, 2.0, 200.0
"""Flattening reaches `MAP_DEPTH` kT above the lowest free energy, or `PAST_RIDGE` kT above the barrier if that is
higher."""
_EARLY = 0.12
"""A cell's importance is divided by its progress to this power, which favours cells near the starting basin. The
model understates the variance there, since the CVs do not tell which walkers will fly up a steep wall."""
_FINE_SHARE = 0.0, 0.7, 0.85
"""The share of the work for the rates and paths that a guide's levels place, for each `Levels.aim`."""
_LATE, _LEVEL_SHARE, _ABOVE_THE_WELL = 0.08, 0.3, 0.9
"""A level's importance is multiplied by its progress to the first power, since the model leaves too few walkers near
the top to learn from. The second is the share that goes evenly to the levels which hold the third share of the time."""
_MOST_LOAD, _MOST_LEAP = 8.0, 6.0
"""A move counts as if it began with at most the first multiple of the usual load, and ended with their product."""
_PERIODS = 9
"""A guide with levels cuts its history into so many periods, to tell the usual work from that of a burst."""
_TINY = np.finfo(float).tiny


def learn(guide: Guide, reader: Reader, moves: Moves, ends: Sequence[Seen]) -> Guide:
    """The next guide. Its importance is a sum of terms, each scaled to its share of the work.

    The main term is the spread `v` of a frame's effect on the rate: walkers in proportion to density × `v` give
    the least variance for their cost. Until a basin has been left for another, that term pushes the fringe out.
    """
    axes, basins = reader.axes[: reader.stratified], len(guide.share)
    most = max(len(moves.weight) / _CELLS, _LEAST_MOVES)
    moves, (first, last) = _tempered(guide, moves, ends), (each.values for each in ends)
    if len(axes) > 2:
        nodes = kinetic_cells(axes, basins, moves.after, first, last, most, NODES)
    else:
        nodes = halved_cells(axes, basins, moves.after, last, most, NODES)
    start, end, size = nodes.tree.cells(moves.before, first), nodes.cell, len(nodes.volume)
    coarse = outlook(moves, start, end, nodes.basin, nodes.volume)
    left = np.bincount(nodes.basin, coarse.progress, basins) > 0
    if reader.reversible and guide.fine is None and len(axes) > 1 and left.sum() > 1:
        ahead, sample = (coarse.progress[start], coarse.progress[end]), Sample(moves, ends, (start, end))
        moves, _, (start, end) = sample.with_reversed(reader, None, nodes, coarse.time, ahead, left)
        coarse = outlook(moves, start, end, nodes.basin, nodes.volume)
    time, progress, spread = coarse
    main = spread * np.maximum(progress, _TINY) ** -_EARLY
    density, visits = time / nodes.volume, np.bincount(end, minlength=size)
    # The density at each cell's place, whatever the last basin.
    both = sum(
        (density[nodes.tree.cells((nodes.basin + n) % basins, nodes.center)] for n in range(1, basins)),
        density,
    )
    flat, need, even = np.zeros(size), np.zeros(basins), 1 / basins
    for side in np.unique(nodes.basin[time > 0]).astype(int):
        cells = np.flatnonzero((time > 0) & (nodes.basin == side))
        if not progress[cells].any():
            flat[cells] = 1 / np.maximum(density[cells], density.max() * np.exp(-_DEEPEST))
            main[cells] = flat[cells] * nodes.volume[cells] / (visits[cells] + 4)
            continue
        ridge = np.average(np.log(both[cells]), weights=time[cells] * (main[cells] / main[cells].max()) ** 2)
        floor = min(density.max() * np.exp(-MAP_DEPTH), np.exp(ridge - PAST_RIDGE))
        flat[cells], need[side] = (
            1 / np.maximum(both[cells], floor),
            np.average(main[cells], weights=time[cells]),
        )
    flat += _ahead(flat, start, end, moves.weight)

    # The rate that is harder to get has more walkers. Squares would make both errors alike if the CVs were all that
    # mattered, but a higher barrier also suffers more from those that the model lacks.
    for_rates = np.full(basins, even)
    if need.all():
        for_rates = np.clip(
            (need / need.max()) ** 4 / np.sum((need / need.max()) ** 4), 0.6 * even, 1.4 * even
        )
    for_rates *= 1 - FLAT_SHARE - PATH_SHARE - PLAIN_SHARE
    area = np.bincount(nodes.basin, time * flat, basins)
    for_maps = FLAT_SHARE * (np.clip(area / area.sum(), 0.4 * even, 1.6 * even) if need.all() else even)
    for_paths, for_wells = PATH_SHARE * even, PLAIN_SHARE * even
    fine, by_levels = None, np.zeros(basins)
    if guide.fine is not None:
        levels, begun, found = learn_levels(guide.fine.levels, reader, moves, ends, nodes, start, coarse)
        by_levels = np.take(_FINE_SHARE, levels.aim)
        fine = _fine(levels, moves, begun, found, by_levels * for_paths, by_levels * for_rates)
    terms = (
        ((1 - by_levels) * for_paths, progress),
        (for_wells, np.ones(size)),
        ((1 - by_levels) * for_rates, main),
    )
    importance = _mixed(
        _by_period(moves, start, nodes.basin) if fine else time[None], nodes.basin, (for_maps, flat), *terms
    )
    importance[importance == 0] = 1
    frames = np.bincount(start, moves.length, size) / np.maximum(np.bincount(start, minlength=size), 1)
    like = _nearest_visited(nodes, frames > 0)
    kind = kind_of(progress)[like]
    rank = np.argsort(np.lexsort((importance[like], kind, nodes.basin))).astype(np.int32)
    tables = np.log(importance[like]).astype(np.float32), kind, rank, frames[like].astype(np.float32)
    padded = (np.pad(table, (0, NODES - size)) for table in tables)
    learned = Guide._make((nodes.tree, *padded, for_maps + for_paths + for_wells + for_rates, fine))
    return learned._replace(rank=None) if fine else learned


def _fine(
    levels: Levels, moves: Moves, start: np.ndarray, found: Outlook, for_paths: Any, for_rates: Any
) -> Fine:
    """The importance of the cells of `levels`, which place these shares of the work in each last basin."""
    # Each level takes the time of its fullest neighbour, so that one which is empty by chance does not stand out.
    time = maximum_filter1d(found.time.reshape(-1, REGIONS, LEVELS).sum(axis=1), 3, axis=1)
    climbs = (time > 0) & (time.cumsum(axis=1) < _ABOVE_THE_WELL * time.sum(axis=1, keepdims=True))
    even = (climbs / np.maximum(time, _TINY)).repeat(REGIONS, axis=0).ravel()
    main = for_rates * (1 - _LEVEL_SHARE), found.spread * found.progress**_LATE
    basin = np.arange(len(time)).repeat(REGIONS * LEVELS)
    importance = _mixed(
        _by_period(moves, start, basin),
        basin,
        (for_paths, found.progress),
        main,
        (for_rates * _LEVEL_SHARE, even),
    )
    with np.errstate(divide="ignore"):
        return Fine(levels, np.log(importance).astype(np.float32), kind_of(found.progress))


def _tempered(guide: Guide, moves: Moves, ends: Sequence[Seen]) -> Moves:
    """The moves, with less weight for those that were far heavier than `guide` meant them to be.

    One such arrival can outweigh all other crossings. Its track would then be all that the next guides follow.
    """
    if guide.fine is None or not (settled := guide.fine.levels.aim == PROGRESS).any():
        return moves
    basin, loads, log_weight = ends[0].basin, [], np.log(moves.weight)
    for each in ends:
        node = guide.tree.cells(each.basin, each.values)
        added = guide.fine.log_importance[guide.fine.levels.cells(each.basin, node, each.estimate)]
        loads.append(np.logaddexp(guide.log_importance[node], added) + log_weight)
    excess = np.maximum(loads[0], np.where(basin == ends[1].basin, loads[1] - np.log(_MOST_LEAP), -np.inf))
    for own in (basin == each for each in np.flatnonzero(settled) if (basin == each).any()):
        excess[own] -= np.median(loads[0][own]) + np.log(_MOST_LOAD)
    return moves._replace(weight=moves.weight * np.exp(-np.maximum(excess * settled[basin], 0)))


def _by_period(moves: Moves, start: np.ndarray, basin: np.ndarray) -> np.ndarray:
    """[periods, cells]: each cell's share of its last basin's time, in each period of the history."""
    place = np.arange(len(moves.weight)) * _PERIODS // len(moves.weight) * len(basin) + start
    held = np.bincount(place, moves.weight * moves.length, _PERIODS * len(basin)).reshape(_PERIODS, -1)
    return held / np.maximum([np.bincount(basin, each) for each in held], _TINY)[:, basin]


def _mixed(time: np.ndarray, basin: np.ndarray, *terms: tuple[Any, np.ndarray]) -> np.ndarray:
    """The importance of each cell. A term is the share of the work that it gets in each last basin, and its shape.

    A term's work is the median over the periods of `time`, which is [periods, cells]. By the mean, one heavy arrival
    would make the term seem costly, and leave it few walkers for as long as the history remembers.
    """
    importance = np.zeros(len(basin))
    for share, term in terms:
        works = np.array([np.bincount(basin, each * term) for each in time]).T
        work = np.array([np.median(each[each > 0]) if each.any() else np.inf for each in works])
        importance += term * (share / work)[basin]
    return importance


def _ahead(flat: np.ndarray, start: np.ndarray, end: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The root mean square of `flat` where each cell's moves end.

    Splitting helps only the frames that are still to come, so a steep wall also needs walkers at its foot.
    """
    leaving = np.maximum(np.bincount(start, weight, len(flat)), _TINY)
    return np.sqrt(np.bincount(start, weight / leaving[start] * flat[end] ** 2, len(flat)))


def _nearest_visited(nodes: Subdivision, visited: np.ndarray) -> np.ndarray:
    """For each node, the cell whose values it takes."""
    like = np.arange(len(visited))
    for side in np.unique(nodes.basin):
        known, unknown = (np.flatnonzero((nodes.basin == side) & each) for each in (visited, ~visited))
        unknown = unknown[nodes.tree.child[unknown] == unknown]
        if len(known):
            points = nodes.center / nodes.span
            like[unknown] = known[KDTree(points[known]).query(points[unknown])[1]]
    return like
