"""Weighted counts by stratum, kept for each part of a run, so that any choice of parts is cheap to solve."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from neus_jax.analysis.frames import Frames, stream
from neus_jax.analysis.weights.cells import Cells, cells_of
from neus_jax.errors import InputError
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.sampling.stationary import Transitions
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import NO_PARENT, SegmentLog

WEIGHT, FRAMES, LAST_A, LAST_B, NO_BASIN, CROSS_AB, CROSS_BA = range(7)
"""What `Tally.sums` adds up over segments, each times the segment's logged weight."""
MIN_REPLICAS, MAX_REPLICA_GROUPS = 4, 12
_EPOCHS_IN_BURN_IN, _EPOCHS_AFTER = 16, 32


@dataclass(frozen=True, eq=False)
class Partition:
    """A run cut into parts. A part is one epoch of consecutive iterations, of one group of replicas."""

    edges: np.ndarray
    """The iterations at which epochs begin, and then their total. The end of the burn-in is one of them."""
    replica_groups: int
    """1 if the run has too few replicas to compare."""

    @property
    def epoch(self) -> np.ndarray:
        """The epoch of each part."""
        return np.repeat(np.arange(len(self.edges) - 1), self.replica_groups)

    def of(self, segments: np.ndarray) -> np.ndarray:
        """The part that each segment lies in."""
        epoch = np.searchsorted(self.edges, segments["iteration"], "right") - 1
        return epoch * self.replica_groups + segments["replica"] % self.replica_groups

    def between(self, first: int, stop: int) -> np.ndarray:
        """Which parts lie in iterations `first` to `stop − 1`."""
        return (self.edges[self.epoch] >= first) & (self.edges[self.epoch + 1] <= stop)


@dataclass(frozen=True, eq=False)
class Tally:
    """Everything that the weights and rates depend on. The first axis of each array is the part."""

    info: RunInfo
    cells: Cells
    """What the arrays below call strata."""
    parts: Partition
    burn_in: int
    initial: np.ndarray
    """The strata in which the run began."""
    pairs: np.ndarray
    """i × 2K + j, for each move from stratum i to j that occurs."""
    transitions: csr_array
    """[parts, pairs]: the logged weight of each move."""
    sums: np.ndarray
    """[parts, 7, 2K]"""
    crossings: np.ndarray
    """[parts, 2]: the number of crossings each way, without weights."""
    frames: np.ndarray
    connected: int = 0
    """For `burn_in_iterations`."""

    @property
    def iterations(self) -> int:
        return int(self.parts.edges[-1])

    def counts(self, chosen: np.ndarray) -> Transitions:
        """The weighted transitions in the chosen parts."""
        size, weight = self.sums.shape[-1], chosen.astype(float) @ self.transitions
        source, destination = np.divmod(self.pairs[weight > 0], size)
        return Transitions(source, destination, weight[weight > 0], size)


def burn_in_iterations(info: RunInfo, iterations: int, burn_in: float | None, connected: int = 0) -> int:
    """`burn_in` is a share of the iterations if it is below 1, and else their number.

    Carried weights begin to settle between the basins only in the iteration in which those are `connected`.
    """
    if burn_in is not None:
        return int(burn_in * iterations if burn_in < 1 else burn_in)
    if info.ensemble.carried:
        return min(max(iterations // 5, 2 * connected), iterations // 2)
    return iterations // 3 if info.ensemble.per_stratum else 0


def _connection(log: SegmentLog) -> int:
    """The first iteration by which carried weight has crossed both ways, or 0.

    Each process's replicas learn their own guide, so this waits for the slowest of them.
    """
    first: dict[int, int] = {}
    for block in log.blocks() if log.info.ensemble.carried else ():
        segments = block.segments
        crossed = segments[(segments["last_basin"] == IN_B) != (segments["destination"] >= log.info.strata)]
        owner = np.searchsorted(log.first_replicas, crossed["replica"], "right")
        origins, rows = np.unique(2 * owner + crossed["last_basin"], return_index=True)
        first = dict(zip(origins.tolist(), crossed["iteration"][rows].tolist(), strict=True)) | first
        if len(first) == 2 * log.info.parts:
            return max(first.values())
    return log.iterations if len(first) > 1 else 0


def tally_log(log: SegmentLog, burn_in: float | None = None) -> Tally:
    if log.segments == 0:
        raise InputError(f"{log.run} has no complete iteration to analyse yet; let `neus run` go on.")
    connected = _connection(log)
    first = burn_in_iterations(log.info, log.iterations, burn_in, connected)
    if log.segment_offsets[min(first, log.iterations)] == log.segments:
        raise InputError(
            f"analysis.burn_in: {first} leaves none of the {log.iterations} iterations; "
            "lower it, or extend the run."
        )
    parts, cells = _cut(log, first), cells_of(log, first)
    rows, size = len(parts.epoch), cells.size
    sums, crossings, lengths = np.zeros((7, rows * size)), np.zeros((rows, 2), int), np.zeros(rows, int)
    transitions, initial = csr_array((rows, size * size)), None
    for frames in stream(log):
        segments = frames.segments
        part, stratum, weight = parts.of(segments), cells.of(segments).astype(np.int64), segments["weight"]
        if initial is None:
            starts = (segments["parent"] == NO_PARENT) & (segments["iteration"] == segments["iteration"][0])
            initial = np.unique(stratum[starts])
        counted = _count(frames)
        for total, count in zip(sums, counted, strict=True):
            np.add.at(total, part * size + stratum, weight * count)
        np.add.at(crossings, part, counted[CROSS_AB:].T)
        np.add.at(lengths, part, frames.length)
        pair = stratum * size + cells.destinations(frames)
        transitions += csr_array((np.array(weight), (part, pair)), shape=transitions.shape)
    assert initial is not None
    by_part = np.ascontiguousarray(sums.reshape(7, rows, size).swapaxes(0, 1))
    pairs, columns = np.unique(transitions.indices, return_inverse=True)
    transitions = csr_array((transitions.data, columns, transitions.indptr), shape=(rows, len(pairs)))
    return Tally(
        log.info, cells, parts, first, initial, pairs, transitions, by_part, crossings, lengths, connected
    )


def _cut(log: SegmentLog, burn_in: int) -> Partition:
    before = np.linspace(0, burn_in, _EPOCHS_IN_BURN_IN + 1)
    after = np.linspace(burn_in, log.iterations, _EPOCHS_AFTER + 1)
    edges = np.unique(np.concatenate([before, after]).round().astype(int))
    replicas = log.info.replicas
    if replicas <= MAX_REPLICA_GROUPS:
        return Partition(edges, replicas if replicas >= MIN_REPLICAS else 1)
    evenest = min(range(8, MAX_REPLICA_GROUPS + 1), key=lambda groups: -replicas % groups)
    return Partition(edges, evenest)


def _count(frames: Frames) -> np.ndarray:
    """[7, segments], in the order of `WEIGHT` to `CROSS_BA`. A step's time goes to the side that it leaves."""
    size = len(frames.length)
    rows = [*(frames.last_before == last for last in (IN_A, IN_B, OUTSIDE)), *map(frames.crossings, (0, 1))]
    counts = (np.bincount(frames.segment[each], minlength=size) for each in rows)
    return np.stack([np.ones(size, int), frames.length, *counts])
