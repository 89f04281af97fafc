"""Weighted counts by stratum, kept for each tile of a run, so that any choice of tiles is cheap to solve."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from neus_jax.analysis.frames import Frames, stream
from neus_jax.analysis.weights.cells import Cells, cells_of
from neus_jax.analysis.weights.intervals import is_long_tailed
from neus_jax.errors import InputError
from neus_jax.numerics.chains import Transitions
from neus_jax.regions.axis import IN_A
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import NO_PARENT, SegmentLog

WEIGHT, FRAMES, LAST = range(3)
"""The rows of `Tally.sums`, in which each segment counts with its logged weight. They count segments; frames; the
frames with each last basin, in row `LAST` plus its label; and, in the final rows, crossings between each two basins."""
MIN_REPLICAS, MAX_REPLICA_GROUPS = 4, 12
_EPOCHS_IN_BURN_IN, _EPOCHS_AFTER = 16, 32
_FIRST_SHARE, _LATE_PARTS = 0.01, 5
"""A basin counts as left once this share of a whole run's usual crossing weight has left it."""
SETTLING = 3
"""The weights and the guide have settled after this many times the iterations that it took to leave every basin."""


@dataclass(frozen=True, eq=False)
class Tiles:
    """A run cut into tiles. A tile is one epoch of consecutive iterations, of one group of replicas."""

    edges: np.ndarray
    """The iterations at which epochs begin, and then their total. The end of the burn-in is one of them."""
    replica_groups: int
    """The number of groups of replicas, which is 1 if the run has too few to compare."""

    @property
    def epoch(self) -> np.ndarray:
        """The epoch of each tile."""
        return np.repeat(np.arange(len(self.edges) - 1), self.replica_groups)

    def of(self, segments: np.ndarray) -> np.ndarray:
        """The tile that each segment lies in."""
        epoch = np.searchsorted(self.edges, segments["iteration"], "right") - 1
        return epoch * self.replica_groups + segments["replica"] % self.replica_groups

    def between(self, first: int, stop: int) -> np.ndarray:
        """Which tiles lie in iterations `first` to `stop − 1`."""
        return (self.edges[self.epoch] >= first) & (self.edges[self.epoch + 1] <= stop)


@dataclass(frozen=True, eq=False)
class Tally:
    """Everything that the weights and rates depend on. The first axis of each array is the tile."""

    info: RunInfo
    cells: Cells
    """The arrays below call these cells strata, whether or not they are those of the log."""
    tiles: Tiles
    burn_in: int
    initial: np.ndarray
    """The strata in which the run began."""
    pairs: np.ndarray
    """For each move from stratum i to j that occurs, the number i × strata + j."""
    transitions: csr_array
    """[tiles, pairs]: the logged weight of each move."""
    sums: np.ndarray
    """[tiles, rows, strata]"""
    crossings: np.ndarray
    """[tiles, basins, basins]: the number of crossings from each basin to each, without weights."""
    frames: np.ndarray
    departures: tuple[int, ...] = ()
    """For each basin, the iteration by which carried weight had left it for another, or 0."""

    @property
    def connected(self) -> int:
        return _connection(self.departures)

    @property
    def iterations(self) -> int:
        return int(self.tiles.edges[-1])

    def counts(self, chosen: np.ndarray) -> Transitions:
        """The weighted transitions in the chosen tiles."""
        size, weight = self.sums.shape[-1], chosen.astype(float) @ self.transitions
        source, destination = np.divmod(self.pairs[weight > 0], size)
        return Transitions(source, destination, weight[weight > 0], size)


def burn_in_iterations(info: RunInfo, iterations: int, burn_in: float | None, connected: int = 0) -> int:
    """`burn_in` is a share of the iterations if it is below 1, and else their number.

    Carried weights begin to settle between the basins only in the iteration in which those are `connected`.
    """
    if burn_in is not None:
        return int(burn_in * iterations if burn_in < 1 else burn_in)
    if is_long_tailed(info):
        return min(max(iterations // 8, SETTLING * connected), iterations // 2)
    if info.ensemble.carried:
        return min(max(iterations // 5, 2 * connected), iterations // 2)
    return iterations // 3 if info.ensemble.per_stratum else 0


def _connection(departures: tuple[int, ...]) -> int:
    """The iteration by which carried weight had left all basins that it ever left, or 0 if those are fewer than two."""
    return max(departures) if np.count_nonzero(departures) > 1 else 0


def _departures(log: SegmentLog) -> tuple[int, ...]:
    """Each process's replicas learn their own guide, so a departure waits for the slowest of them.

    The first walkers to cross are often far too light to matter, so it also waits for a share of the later weight.
    """
    if not log.info.ensemble.carried:
        return ()
    left = np.zeros((log.info.parts, log.info.basin_count, log.iterations))
    for block in log.blocks():
        segments = block.segments
        crossed = segments[segments["last_basin"] - IN_A != segments["destination"] // log.info.strata]
        owner = np.searchsorted(log.first_replicas, crossed["replica"], "right") - 1
        np.add.at(left, (owner, crossed["last_basin"] - IN_A, crossed["iteration"]), crossed["weight"])
    # The median of a few parts of the later half is not swayed by one heavy arrival.
    parts = np.array_split(left[..., log.iterations // 2 :], _LATE_PARTS, axis=-1)
    usual = 2 * _LATE_PARTS * np.median([part.sum(axis=-1, keepdims=True) for part in parts], axis=0)
    is_left = left.cumsum(axis=-1) > is_long_tailed(log.info) * _FIRST_SHARE * usual
    waits = np.maximum((~is_left).sum(axis=-1).max(axis=0), 1)
    return tuple((waits * left.any(axis=(0, 2))).tolist())


def require_segments(log: SegmentLog, burn_in: int = 0) -> None:
    """Refuse a log that is empty, or that has nothing after this many iterations."""
    if log.segments == 0:
        raise InputError(f"{log.run} has no complete iteration to analyse yet; let `neus run` go on.")
    if log.segment_offsets[min(burn_in, log.iterations)] == log.segments:
        raise InputError(
            f"analysis.burn_in: {burn_in} leaves none of the {log.iterations} iterations; lower it, or extend the run."
        )


def tally_log(log: SegmentLog, burn_in: float | None = None) -> Tally:
    require_segments(log)
    departures = _departures(log)
    first = burn_in_iterations(log.info, log.iterations, burn_in, _connection(departures))
    require_segments(log, first)
    tiles, cells = _cut(log, first), cells_of(log, first)
    rows, size, basins = len(tiles.epoch), cells.size, log.info.basin_count
    sums = np.zeros((LAST + IN_A + basins + basins**2, rows * size))
    crossings, lengths = np.zeros((rows, basins, basins), int), np.zeros(rows, int)
    transitions, initial = csr_array((rows, size * size)), None
    for frames in stream(log):
        segments = frames.segments
        tile, stratum, weight = tiles.of(segments), cells.of(segments).astype(np.int64), segments["weight"]
        if initial is None:
            starts = (segments["parent"] == NO_PARENT) & (segments["iteration"] == segments["iteration"][0])
            initial = np.unique(stratum[starts])
        for total, count in zip(sums, _count(frames), strict=True):
            np.add.at(total, tile * size + stratum, weight * count)
        np.add.at(crossings, tile, np.moveaxis(frames.transitions, -1, 0))
        np.add.at(lengths, tile, frames.length)
        pair = stratum * size + cells.destinations(frames)
        transitions += csr_array((np.array(weight), (tile, pair)), shape=transitions.shape)
    assert initial is not None
    by_tile = np.ascontiguousarray(sums.reshape(-1, rows, size).swapaxes(0, 1))
    pairs, columns = np.unique(transitions.indices, return_inverse=True)
    moves = csr_array((transitions.data, columns, transitions.indptr), shape=(rows, len(pairs)))
    return Tally(
        log.info, cells, tiles, first, initial, pairs, moves, by_tile, crossings, lengths, departures
    )


def _cut(log: SegmentLog, burn_in: int) -> Tiles:
    before = np.linspace(0, burn_in, _EPOCHS_IN_BURN_IN + 1)
    after = np.linspace(burn_in, log.iterations, _EPOCHS_AFTER + 1)
    edges = np.unique(np.concatenate([before, after]).round().astype(int))
    replicas = log.info.replicas
    if replicas <= MAX_REPLICA_GROUPS:
        return Tiles(edges, replicas if replicas >= MIN_REPLICAS else 1)
    evenest = min(range(8, MAX_REPLICA_GROUPS + 1), key=lambda groups: -replicas % groups)
    return Tiles(edges, evenest)


def _count(frames: Frames) -> np.ndarray:
    """[rows of `Tally.sums`, segments]. A step's time goes to the last basin of the frame that it leaves."""
    size, labels = len(frames.length), IN_A + frames.basins
    last = np.bincount(frames.last_before.astype(int) * size + frames.segment, minlength=labels * size)
    return np.vstack([np.ones(size, int), frames.length, last.reshape(-1, size), *frames.transitions])
