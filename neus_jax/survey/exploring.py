"""Driving walkers along some CVs, all at once, to get a free energy profile of each.

Reversible dynamics is pushed by a bias with one table for each CV. Each profile is then that of its CV while all the
others are flattened, so it also shows the wells that lie along the barrier of another. Any other dynamics is left as
it is, and its walkers are split wherever a CV's histogram is thin.
"""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import numpy as np

from neus_jax.engine.base import EngineMaker, Orders, Problem, Rule, Segments, Walkers
from neus_jax.numerics.batches import joined, select
from neus_jax.numerics.draws import systematic
from neus_jax.regions.grid import Grid, displacements
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.sampling.equilibrium.bias import SEARCH_DEPTH, Bias
from neus_jax.sampling.equilibrium.facts import CELLS, iteration_frames
from neus_jax.sampling.streams import Stream, device_key, host_generator
from neus_jax.survey.hidden import least_barriers

_WALKERS, _FEW_WALKERS = 64, 16
_GAIN, _FILLING, _MEASURING, _MOST_FILLING = 1.5, 28, 16, 120
"""The bias grows by `_GAIN` kT for `_FILLING` iterations, or for longer if walkers are slow to follow it. The profiles
come from the `_MEASURING` iterations after those, in which the gain falls."""
_WIDE_CELLS, _CELLS_TO_A_SPREAD = 512, 4
"""An unbounded CV gets so many cells around the starts, with so many to its standard deviation in a well."""
_SPLIT_MULTIPLE, _SPLIT_ITERATIONS, _SPLIT_BARRIER = 4, 500, 2.5
"""Splitting takes so many times the walkers that pushing does. A well far from the start is still filling when it
ends, and so shows a lower barrier."""
_KEPT_BYTES, _KEPT_SNAPSHOT_BYTES = 2**26, 2**28
"""The sample's positions take about so many bytes. An engine with snapshots runs larger systems, and gets more."""
_WATCH_SECONDS = 0.5


class Sample(NamedTuple):
    """Some of the frames that walkers visited."""

    cvs: np.ndarray
    position: np.ndarray
    log_weight: np.ndarray


class Explored(NamedTuple):
    profiles: list[np.ndarray]
    """The free energy in kT on each of the scout's meshes, which is infinite where no walker went."""
    least_barriers: list[np.ndarray]
    """On the same cells: the barrier from which on a well with its bottom there counts."""
    sample: Sample


def _walkers(problem: Problem) -> int:
    return _FEW_WALKERS if problem.costly else _WALKERS


def planned_steps(problem: Problem) -> int:
    steps = problem.dynamics.steps_per_frame
    return (_FILLING + _MEASURING) * _walkers(problem) * iteration_frames(steps) * steps


def _stride(problem: Problem, frames: int) -> int:
    """The sample has room for one in so many of these whole `frames`."""
    room = _KEPT_SNAPSHOT_BYTES if problem.engine.keeps_snapshots else _KEPT_BYTES
    return 1 + frames * problem.starts[0].nbytes // room


class Scout:
    """Runs walkers in segments of one length that are not logged. `watch` gets an activity and the steps so far."""

    def __init__(self, problem: Problem, seed: int, watch: Callable[[str, int], None]) -> None:
        self.problem, self.seed, self._watch = problem, seed, watch
        self.walkers, self.frames = _walkers(problem), iteration_frames(problem.dynamics.steps_per_frame)
        self.steps = self._segments = 0
        self.meshes, self.table = Meshes(()), np.zeros(0, np.float32)
        """The meshes of the surveyed CVs, and the bias that was learned on them, if any."""
        self._engine: Any = None
        self._watched_at = -math.inf

    @property
    def columns(self) -> list[int]:
        return [self.problem.cvs.axes.index(axis) for axis in self.meshes.axes]

    def use(self, make_engine: EngineMaker, *, biased: bool) -> None:
        rule = Rule(
            lambda index, *_: index, lambda _: "a walker of the survey", self.meshes if biased else None
        )
        self._engine = make_engine(rule, self.walkers, self.frames)
        self.table = np.zeros(self.meshes.size * biased, np.float32)

    def started(self, positions: np.ndarray) -> Walkers:
        """Walkers with fresh momenta. They are made in batches of one size, which compile once."""
        random, rows = host_generator(self.seed, Stream.SURVEY, self._segments), np.arange(len(positions))
        batches = np.resize(rows, (-(-len(rows) // self.walkers), self.walkers))
        keys = random.integers(2**32, size=(len(batches), 2), dtype=np.uint32)
        return select(joined(list(map(self._engine.start, positions[batches], keys))), rows)

    def run(
        self, walkers: Walkers, activity: str, table: np.ndarray | None = None, frames: int = 0
    ) -> tuple[Walkers, Segments]:
        """One segment from each walker, under the bias `table`, or under none."""
        count, table = len(walkers.label), 0 * self.table if table is None else table
        orders = Orders(np.zeros(count, int), self._segments + np.arange(count), frames or self.frames)
        exits, done = self._engine.run(
            walkers, orders, device_key(self.seed, Stream.SURVEY), table if len(table) else None
        )
        self._segments += count
        self.steps += len(done.cvs) * self.problem.dynamics.steps_per_frame
        if time.monotonic() - self._watched_at >= _WATCH_SECONDS:
            self._watch(activity, self.steps)
            self._watched_at = time.monotonic()
        return exits, done

    def at_starts(self, count: int) -> Walkers:
        starts = self.problem.starts
        return self.started(starts[np.arange(count) * len(starts) // count])


def lay_meshes(
    scout: Scout, names: list[str], opened: Callable[[], AbstractContextManager[EngineMaker]]
) -> None:
    """Give the scout a mesh on each of these CVs that moves. A short free run shows the scale of an unbounded one."""
    axes, meshes, paths = scout.problem.cvs.axes, [], None
    for column, axis in ((i, axis) for i, axis in enumerate(axes) if axis.name in names):
        if axis.period:
            meshes.append(Mesh(Grid((axis,), (np.linspace(-0.5, 0.5, CELLS[1] + 1) * axis.period,))))
            continue
        if paths is None:
            with opened() as make_engine:
                scout.use(make_engine, biased=False)
                _, done = scout.run(scout.at_starts(scout.walkers), "measuring the CVs")
            paths = done.cvs.reshape(scout.walkers, -1, len(axes))
        values, starts = paths[..., column].astype(float), scout.problem.start_values[:, column]
        spread, levels = np.median(values[:, values.shape[1] // 4 :].std(axis=1)), np.unique(values)
        if len(levels) == 1 or values.std() <= 1e-4 * np.abs(values).mean():  # a constrained distance
            continue
        # A power of two makes other seeds compile the same program. No cell is narrower than a lattice's spacing.
        wanted = max((spread or values.std()) / _CELLS_TO_A_SPREAD, 2 * np.ptp(starts) / _WIDE_CELLS)
        width = max(2.0 ** np.round(np.log2(wanted)), np.diff(levels).min())
        middle = starts[0] + width * np.round((starts.min() + np.ptp(starts) / 2 - starts[0]) / width)
        meshes.append(
            Mesh(Grid((axis,), (middle + width * (np.arange(_WIDE_CELLS + 1) - _WIDE_CELLS / 2 - 0.5),)))
        )
    scout.meshes = Meshes(tuple(meshes))


def pushed(scout: Scout) -> Explored:
    bias, walkers, filled = (
        Bias.flat(scout.meshes, len(scout.problem.basins)),
        scout.at_starts(scout.walkers),
        0.0,
    )
    activity, columns = f"pushing along {len(scout.meshes.terms)} CVs", scout.columns
    samples, tables, histograms, paths = [], list[np.ndarray](), [], []
    for iteration in range(_MOST_FILLING + _MEASURING):
        walkers, done = scout.run(walkers, activity, bias.table)
        values = done.cvs[:, columns]
        bias.observe(values, done.label)
        is_filled = filled >= _FILLING or iteration >= _MOST_FILLING
        if is_filled:
            tables.append(bias.table)
            paths.append(values.reshape(scout.walkers, scout.frames, -1))
            histograms.append(bias.visits.copy())
        if filled >= _FILLING / 2 or is_filled:
            whole = done.whole
            stride = _stride(scout.problem, (_FILLING + _MEASURING) * len(whole.frames))
            rows, position = select(whole, np.arange(iteration % stride, len(whole.frames), stride))
            # Frames under a bias that is still rising can stand for a state, but their weights mean little.
            log_weight = bias.log_weights(values[rows]) - SEARCH_DEPTH * (not is_filled)
            samples.append(Sample(done.cvs[rows], position, log_weight))
        if len(tables) == _MEASURING:
            break
        gain = _GAIN / (2 + len(tables) / 2) if is_filled else _GAIN
        filled += bias.grow(gain, values.reshape(scout.walkers, scout.frames, -1), SEARCH_DEPTH).min()
    scout.table = bias.table
    profiles = [
        _unbiased(mesh, [each[part] for each in tables], np.array(histograms)[:, part])
        for mesh, part, _ in scout.meshes
    ]
    walks, steps = (
        np.concatenate(paths, axis=1).T,
        _MEASURING * scout.frames * scout.problem.dynamics.steps_per_frame,
    )
    return Explored(profiles, least_barriers(scout.meshes.terms, profiles, walks, steps), joined(samples))


def _unbiased(mesh: Mesh, tables: list[np.ndarray], histograms: np.ndarray) -> np.ndarray:
    """The free energy from histograms under several biases, by the weighted histogram analysis method (WHAM).

    The bias itself is too rough to read wells from. So is a cell's count, which is smoothed before it is reweighted.
    """
    factors = np.exp([-mesh.spline(table.astype(float), mesh.grid.centers) for table in tables])
    counts, density = histograms.sum(axis=0), 1 / factors.mean(axis=0)
    for _ in range(50):
        expected = histograms.sum(axis=1) / (factors @ (density * (counts > 0))) @ factors
        density = counts / expected
    return _free_energy(mesh, counts, mesh.smoothed(counts, 1.0) / expected)


def _free_energy(mesh: Mesh, counts: np.ndarray, density: np.ndarray) -> np.ndarray:
    reached = mesh.smoothed(counts, 1.0) >= 1
    return np.where(reached, -np.log(density.clip(np.finfo(float).tiny)), np.inf)


def split(scout: Scout) -> Explored:
    """A weighted ensemble in which a unit of weight gets walkers in proportion to Σ 1 ÷ density, over the CVs."""
    count = _SPLIT_MULTIPLE * scout.walkers
    walkers, weight = scout.at_starts(count), np.full(count, 1 / count)
    meshes, columns, random = scout.meshes, scout.columns, host_generator(scout.seed, Stream.SURVEY_DRAWS)
    (density, counts), samples, frames = np.zeros((2, meshes.size)), [], 1
    stride = _stride(scout.problem, _SPLIT_ITERATIONS * count)
    for iteration in range(_SPLIT_ITERATIONS):
        before = walkers.cvs[:, columns]
        walkers, _ = scout.run(walkers, f"splitting walkers along {len(meshes.terms)} CVs", frames=frames)
        values, importance = walkers.cvs[:, columns], np.zeros(len(weight))
        density *= 1 - 3 / (iteration + 4)  # so the early iterations fade
        for mesh, part, own in meshes:
            cells = mesh.cells(values[:, own])
            density[part] += np.bincount(cells, weight, mesh.grid.size)
            counts[part] += np.bincount(cells, minlength=mesh.grid.size)
            thin = 1 / np.maximum(density[part][cells], density[part].max() * np.exp(-SEARCH_DEPTH))
            importance += thin / (thin @ weight)
        if iteration % stride == 0:
            samples.append(Sample(walkers.cvs, walkers.state["position"], np.log(weight)))
        # A segment should move the slowest CV by about two cells.
        moved = np.mean(displacements(meshes.axes, before, values) ** 2, axis=0) / [
            mesh.grid.widths[0] ** 2 for mesh in meshes.terms
        ]
        frames = int(np.clip(frames + np.sign(4 - moved.min()), 1, scout.frames // 4))
        order = np.argsort(importance, kind="stable")
        expected = (weight * importance)[order] * count / (weight @ importance)
        drawn = systematic(expected, random.random())
        walkers, weight = select(walkers, order[drawn]), (weight[order] / expected)[drawn]
        weight /= weight.sum()
    profiles = [
        mesh.smoothed(
            np.minimum(free := _free_energy(mesh, counts[part], density[part]), free.min() + SEARCH_DEPTH), 1
        )
        for mesh, part, _ in meshes
    ]
    return Explored(profiles, [np.full(len(each), _SPLIT_BARRIER) for each in profiles], joined(samples))
