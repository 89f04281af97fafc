"""An equilibrium log as tables: a row for each biased segment, for each unbiased leg, and for each shot.

Every probe and shot belongs to the biased walker that it started from, and walkers are independent. So the
jackknife leaves out groups of walkers with all their shots, and its error includes that of the bias weights.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from neus_jax.analysis.extent import Extent
from neus_jax.analysis.frames import Frames, stream
from neus_jax.analysis.weights.tally import require_segments
from neus_jax.numerics.batches import joined
from neus_jax.regions.axis import IN_A, OUTSIDE, Axis
from neus_jax.storage.log import (
    BIASED,
    CORE,
    DECIDED,
    FLANK,
    FORWARD,
    PROBE,
    SegmentLog,
    zone_depth,
    zone_label,
)

GROUPS = 16
KEPT = np.column_stack([np.ones(GROUPS), 1 - np.eye(GROUPS)])
"""[groups, replicates]: the estimate itself has all groups, and each later replicate lacks one."""
NEVER = np.iinfo(np.int32).max
_SETTLING = 1.5
"""The crossings that a walker needs to settle. Each shrinks an excess on one side by e⁻², so 5% of it is left."""


def replicated(walker: np.ndarray, values: np.ndarray) -> np.ndarray:
    """[replicates]: the sum of `values`, each of which belongs to a `walker`."""
    return np.einsum("g,gr->r", np.bincount(walker % GROUPS, values, GROUPS), KEPT)


def frame_weights(frames: Frames, burn_in: int) -> np.ndarray:
    """`exp(bias)` for biased frames after the burn-in, and 0 for all others."""
    counts = (frames.segments["kind"] <= BIASED) & (frames.segments["iteration"] >= burn_in)
    return counts[frames.segment] * np.exp(frames.block.frames["log_weight"].astype(float))


class Walks(NamedTuple):
    """Sums over the biased segments. Each array is [iterations, walkers], and then any further axes."""

    weight: np.ndarray
    crossings: np.ndarray
    """The further axes are the basins that were left and reached."""
    last: np.ndarray
    """The share of the frames that were last in each basin."""
    means: np.ndarray
    """The mean of each CV. For a periodic one it is the mean point on the unit circle, as a complex number."""


class Legs(NamedTuple):
    """Probes and the legs of shots, each as far as it has been logged."""

    first: np.ndarray
    """The record of its first segment."""
    origin: np.ndarray
    """The record of the biased frame that it left."""
    first_zone: np.ndarray
    crosses: np.ndarray
    """Whether its first step goes from the side of one basin to that of another."""
    end_row: np.ndarray
    end: np.ndarray
    """The record of its latest frame."""
    side: np.ndarray
    """The label of the basin for which it was first decided, or 0 until then."""
    decided: np.ndarray
    """The iteration in which that happened, or `NEVER`; `arrived` is that in which it reached a basin."""
    arrived: np.ndarray
    early_count: np.ndarray
    """Its frames in the core and its jumps over the core, until it was decided; `whole_count` counts all."""
    whole_count: np.ndarray


class Shots(NamedTuple):
    """`early` and `whole` are the share `h ÷ n` of a reactive path, or 0: as the shot was decided, and as it ended."""

    forward: np.ndarray
    """The forward leg's row in `Legs`. The backward leg's is the next."""
    walker: np.ndarray
    launched: np.ndarray
    decided: np.ndarray
    arrived: np.ndarray
    weight: np.ndarray
    completion: np.ndarray
    """The chance with which it was chosen to be run into the basins, or 0 if it was not."""
    joins: np.ndarray
    """Whether its legs were decided for different basins."""
    early: np.ndarray
    whole: np.ndarray
    sides: np.ndarray
    """[2, shots]: the labels of the basins that its legs were decided for. `ends` has those that they reached."""
    ends: np.ndarray


@dataclass(frozen=True, eq=False)
class Samples:
    log: SegmentLog
    extent: Extent
    walks: Walks
    legs: Legs
    shots: Shots
    pieces: np.ndarray
    """The segments of each leg, in order. The columns are the leg's row in `legs`, the first frame and the length."""
    frozen: int
    """The first iteration with a fixed bias in every part; the number of iterations if one is still being learned."""
    shooting: np.ndarray
    """[iterations, walkers]: whether there was a slab to shoot from."""
    burn_in: int


def burn_in_iterations(crossings: np.ndarray, frozen: int, burn_in: float | None) -> int:
    """By default the learning of the bias, and then the time that the walkers need to settle under it.

    Frames under a growing bias have no exact weight, so they count only while there are no others. That bias also
    leaves too many walkers on one side. `crossings` is a walker's mean number in each iteration, for each basin that
    it could go to.
    """
    iterations = len(crossings)
    if burn_in is not None:
        first = int(burn_in * iterations if burn_in < 1 else burn_in)
        return max(first, frozen if frozen < iterations else 0)
    if frozen == iterations:
        return iterations // 2
    settled = int(np.searchsorted(np.cumsum(crossings[frozen:]), _SETTLING)) + 1
    return frozen + min(max(settled, frozen // 4), (iterations - frozen) // 3)


def read_samples(log: SegmentLog, burn_in: float | None = None) -> Samples:
    require_segments(log)
    extent, blocks = Extent(log.info.axes), []
    for frames in stream(log):
        extent.add(frames.cvs, frames.label)
        blocks.append(_biased_columns(frames, log.info.axes) | _leg_columns(frames))
    table = joined(blocks)

    def by_walker(name: str) -> np.ndarray:
        return table[name].reshape(log.iterations, -1, *table[name].shape[1:])

    frozen = log.iterations - int(np.sum((by_walker("kind") == BIASED).all(axis=1)))
    walks = Walks._make(map(by_walker, Walks._fields))
    first = burn_in_iterations(
        walks.crossings.sum(axis=(2, 3)).mean(axis=1) / (log.info.basin_count - 1), frozen, burn_in
    )
    require_segments(log, first)
    legs, pieces = _legs(log, table)
    return Samples(log, extent, walks, legs, _shots(legs), pieces, frozen, by_walker("zoned"), first)


def _biased_columns(frames: Frames, axes: tuple[Axis, ...]) -> dict[str, np.ndarray]:
    own = frames.segments["kind"] <= BIASED
    length = frames.length[own]

    def sums(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, frames.first)[own]

    points = [
        np.exp(values * np.complex64(2j * np.pi / axis.period)) if axis.period else values
        for axis, values in zip(axes, frames.cvs.T, strict=True)
    ]
    return {
        "kind": frames.segments["kind"][own],
        "zoned": frames.block.frames["zone"][frames.first[own]] != 0,
        "weight": sums(frame_weights(frames, 0)),
        "crossings": np.moveaxis(frames.transitions, -1, 0)[own],
        "last": sums(1.0 * (frames.last[:, None] == IN_A + np.arange(frames.basins))) / length[:, None],
        "means": np.stack([sums(each) / length for each in points], axis=1).astype(np.complex64),
    }


def _changes_side(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether steps between these zones go from the side of one basin to that of another."""
    return (before != 0) & (after != 0) & (zone_label(before) != zone_label(after))


def _jumps(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether steps between these zones pass over the core, with at least one end on a flank."""
    return _changes_side(before, after) & (np.minimum(zone_depth(before), zone_depth(after)) == FLANK)


def _leg_columns(frames: Frames) -> dict[str, np.ndarray]:
    own, zone = frames.segments["kind"] >= PROBE, frames.block.frames["zone"]
    rows = np.arange(len(zone))
    decision = np.minimum.reduceat(np.where(zone_depth(zone) == DECIDED, rows, len(zone)), frames.first)
    before = frames.shifted(zone, frames.segments["start_zone"])
    counted = 1 * ((zone_depth(zone) == CORE) | _jumps(before, zone))
    return {
        "record": frames.segments[own],
        "first_row": frames.block.first_frame + frames.first[own],
        "first_zone": zone[frames.first[own]],
        "side": zone_label(np.append(zone, 0)[decision[own]]),
        "early_count": np.add.reduceat(counted * (rows <= decision[frames.segment]), frames.first)[own],
        "whole_count": np.add.reduceat(counted, frames.first)[own],
    }


def _legs(log: SegmentLog, table: dict[str, np.ndarray]) -> tuple[Legs, np.ndarray]:
    order = np.argsort(table["record"]["leg"], kind="stable")
    record, first_row, side = table["record"][order], table["first_row"][order], table["side"][order]
    _, first, leg = np.unique(record["leg"], return_index=True, return_inverse=True)
    last, rows = first + np.bincount(leg) - 1, np.arange(len(leg))
    deciding = np.full(len(first), len(leg))
    np.minimum.at(deciding, leg[side != 0], rows[side != 0])
    end_row = first_row[last] + record["length"][last] - 1
    end, first_zone = log.frames_at(end_row), table["first_zone"][order][first]
    legs = Legs(
        first=record[first],
        origin=log.frames_at(record["origin"][first]),
        first_zone=first_zone,
        crosses=_changes_side(record["start_zone"][first], first_zone),
        end_row=end_row,
        end=end,
        side=np.append(side, 0)[deciding],
        decided=np.append(record["iteration"], NEVER)[deciding],
        arrived=np.where(end["label"] != OUTSIDE, record["iteration"][last], NEVER),
        early_count=np.bincount(leg, table["early_count"][order] * (rows <= deciding[leg]), len(first)),
        whole_count=np.bincount(leg, table["whole_count"][order], len(first)),
    )
    return legs, np.column_stack([leg, first_row, record["length"]])


def _shots(legs: Legs) -> Shots:
    forward = np.flatnonzero(legs.first["kind"] == FORWARD)
    both, first = np.stack([forward, forward + 1]), legs.first[forward]
    sides, ends = legs.side[both], legs.end["label"][both]
    joins, ends_join = (each.all(axis=0) & (each[0] != each[1]) for each in (sides, ends))
    in_core, next_zone = zone_depth(first["start_zone"]) == CORE, legs.first_zone[both]
    # A jump belongs to its end on a flank, and half to each if both are.
    jumps = _jumps(first["start_zone"], next_zone) / (1 + (zone_depth(next_zone) == FLANK))
    own = in_core + jumps.sum(axis=0)
    return Shots(
        forward=forward,
        walker=first["replica"],
        launched=first["iteration"],
        decided=legs.decided[both].max(axis=0),
        arrived=legs.arrived[both].max(axis=0),
        weight=first["shot_weight"],
        completion=first["completion"].astype(float),
        joins=joins,
        early=joins * own / np.maximum(in_core + legs.early_count[both].sum(axis=0), 1),
        whole=ends_join * own / np.maximum(in_core + legs.whole_count[both].sum(axis=0), 1),
        sides=sides,
        ends=ends,
    )
