"""Whole reactive paths, by pointer chasing from the frames at which they arrive."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

from neus_jax.analysis.network.model import Network
from neus_jax.analysis.network.routes import Leg, systematic_draw
from neus_jax.analysis.tpt.forest import Crossings, Forest
from neus_jax.analysis.tpt.jitted import CHASE_FRAMES, capacity, chase, padded
from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import unwrapped
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

_BATCH_PATHS = 1024
_BATCH_FRAMES = 2**18
_LEAST_BUDGET = 2**20


class Paths:
    """Whole weighted legs of one direction, laid end to end. Each includes its frames in both basins.

    `cvs` is [frames, CVs], `steps` holds each path's frames minus one, and `weight` is [paths, replicates].
    `ends` is [paths, 2], the basins that each leaves and reaches. It is None for bridges, which are no legs.
    """

    def __init__(
        self,
        direction: int,
        axes: tuple[Axis, ...],
        cvs: np.ndarray,
        steps: np.ndarray,
        weight: np.ndarray,
        ends: np.ndarray | None,
    ) -> None:
        self.direction, self._axes, self.cvs, self.steps, self.ends = direction, axes, cvs, steps, ends
        self.last = np.cumsum(steps + 1) - 1
        self.first = self.last - steps
        self.path = np.repeat(np.arange(len(steps)), steps + 1)
        """For each frame, the path that it belongs to."""
        self.table = padded(weight, capacity(len(weight), _BATCH_PATHS))
        """The weights, as `Histogram.add` takes them."""
        self._unwrapped = unwrapped(axes, cvs)

    def bridges(self, network: Network, centers: np.ndarray) -> "Paths":
        """Straight steps that join the legs' ends to the `centers` of the states on the way.

        A reactive path crosses such a state unseen, from where one leg arrives to where the next leaves. These steps
        carry its current across.
        """
        ends = np.asarray(self.ends)
        leaving, arriving = (np.flatnonzero(network.intermediate[each]) for each in ends.T)
        starts = np.concatenate([centers[ends[leaving, 0]], self.cvs[self.last[arriving]]])
        stops = np.concatenate([self.cvs[self.first[leaving]], centers[ends[arriving, 1]]])
        cvs = np.stack([starts, stops], axis=1).reshape(-1, len(self._axes)).astype(self.cvs.dtype)
        weight = self.table[np.concatenate([leaving, arriving])]
        return Paths(self.direction, self._axes, cvs, np.ones(len(weight), int), weight, None)

    def increments(self, lag: int, now: np.ndarray) -> np.ndarray:
        """`(θ(t + τ) − θ(t − τ)) / 2τ` at the frames `now`, with `τ` in frames and times clipped at the ends."""
        path = self.path[now]
        later, earlier = np.minimum(now + lag, self.last[path]), np.maximum(now - lag, self.first[path])
        return (self._unwrapped[later] - self._unwrapped[earlier]) / (2 * lag)

    def lines(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Every line from `θ(t)` to `θ(t + τ)`, clipped likewise: its first frame, displacement and share.

        They make up `τ` coarser copies of the path, each from end to end, so the shares are `1 / τ`.
        """
        reach = np.minimum(lag, self.steps)
        counts = self.steps + reach - 1
        path = np.repeat(np.arange(len(counts)), counts)
        time = np.arange(len(path)) - (np.cumsum(counts) - self.steps)[path]
        start, end = np.maximum(time, 0), np.minimum(time + reach[path], self.steps[path])
        copies = np.where(time == 0, lag - reach[path] + 1, 1)
        start, end = start + self.first[path], end + self.first[path]
        return start, self._unwrapped[end] - self._unwrapped[start], copies / lag


def with_bridges(legs: Iterable[Paths], network: Network, centers: np.ndarray) -> Iterator[Paths]:
    """Each batch of legs, and then its bridges if it has any."""
    for paths in legs:
        yield paths
        if network.intermediate[paths.ends].any():
            yield paths.bridges(network, centers)


class Tracer:
    """Follows parents back from each crossing. A path weighs what the segment that ends it does."""

    def __init__(self, log: SegmentLog, forest: Forest) -> None:
        self._log, self._forest = log, forest
        size = capacity(log.segments, 2**16)
        with jax.enable_x64():
            self._links = jax.device_put((padded(forest.parent, size), padded(forest.first_frame, size + 1)))

    def all_paths(self) -> Iterator[Paths]:
        """Every complete leg, or a weighted draw of them if together they are much longer than the log."""
        budget = max(self._log.frames, _LEAST_BUDGET)
        for direction, crossings in enumerate(self._forest.crossings):
            if (crossings.between + 2).sum() > budget:
                mean = np.average(crossings.between + 2, weights=crossings.weight[:, 0])
                crossings = _draw(crossings, max(int(budget / mean), 1))
            by_length = crossings.take(np.argsort(crossings.between, kind="stable"))
            for chosen in batches(by_length.between + 2):
                yield self._chase(direction, by_length.take(chosen))[0]

    def draw(self, direction: int, origin: int, target: int, count: int) -> list[Leg]:
        """The legs between two basins that `count` draws by weight pick."""
        crossings, found = self._forest.crossings[direction], list[Leg]()
        crossings = crossings.take((crossings.ends == (origin, target)).all(axis=1))
        if not len(crossings.row):
            return found
        oldest = np.minimum(self._forest.first_frame[crossings.origin + 1] - 1, crossings.row)
        crossings = crossings.take(worth_sampling(self._log, oldest, crossings.row))
        drawn, repeats = systematic_draw(crossings.weight[:, 0], count)
        for chosen in batches(crossings.between[drawn] + 2):
            paths, rows = self._chase(direction, crossings.take(drawn[chosen]))
            for times, first, last in zip(repeats[chosen].tolist(), paths.first, paths.last, strict=True):
                found.append((paths.cvs[first : last + 1], rows[first : last + 1], times))
        return found

    def _chase(self, direction: int, crossings: Crossings) -> tuple[Paths, np.ndarray]:
        """The paths of a batch of crossings, with the rows of their frames in the log."""
        frames = crossings.between + 2
        ends, rows = np.cumsum(frames) - 1, np.empty(frames.sum(), np.int64)
        segment, row = padded(crossings.segment, _BATCH_PATHS, -1), padded(crossings.row, _BATCH_PATHS, -1)
        for done in range(0, frames.max(), CHASE_FRAMES):
            with jax.enable_x64():
                segment, row, passed = chase(*self._links, segment, row)
            back, path = np.nonzero(done + np.arange(CHASE_FRAMES)[:, None] < frames)
            rows[ends[path] - done - back] = np.asarray(passed)[back, path]
        cvs = np.array(self._log.frames_at(rows)["cvs"])
        firsts = ends + 1 - frames
        from_start = rows[firsts] < 0
        roots = np.searchsorted(self._forest.roots, crossings.origin[from_start])
        cvs[firsts[from_start]] = self._forest.root_starts[roots]
        return Paths(direction, self._log.info.axes, cvs, frames - 1, crossings.weight, crossings.ends), rows


def worth_sampling(log: SegmentLog, oldest: np.ndarray, newest: np.ndarray) -> np.ndarray:
    """The paths whose positions are still stored, or else all. Each is given by two rows of the log."""
    if not log.info.ensemble.per_stratum and (stored := StoredPositions(log.run).span(oldest, newest)).any():
        return np.flatnonzero(stored)
    return np.arange(len(oldest))


def batches(frames: np.ndarray) -> Iterator[np.ndarray]:
    """Consecutive paths, of so many `frames` each, in groups of a bounded size."""
    total, first = np.cumsum(frames), 0
    while first < len(total):
        stop = min(int(np.searchsorted(total, total[first] + _BATCH_FRAMES)), first + _BATCH_PATHS)
        yield np.arange(first, stop)
        first = stop


def _draw(crossings: Crossings, count: int) -> Crossings:
    """A systematic draw by weight, reweighted to carry the same flux."""
    weight = crossings.weight[:, 0]
    chosen, times = systematic_draw(weight, count)
    factor = times / count * weight.sum() / weight[chosen]
    return crossings.take(chosen)._replace(weight=crossings.weight[chosen] * factor[:, None])
