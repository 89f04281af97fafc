"""The positions along reactive paths, picked out while a run goes on.

Nobody knows which walkers will cross. But merging ends most lineages soon, so the ancestors of the living walkers,
back to their last basin, are few enough to hold in memory until one of them does.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from neus_jax.numerics.batches import numbered
from neus_jax.regions.axis import OUTSIDE
from neus_jax.sampling.method import Records
from neus_jax.storage.log import NO_PARENT

_SEGMENT = np.dtype(
    [("id", "<i8"), ("parent", "<i8"), ("first_frame", "<i8"), ("length", "<i4"), ("crossed", "?")]
)
"""A segment that was in its last basin has no parent here, since no path reaches further back."""
HARVEST_BYTES = 48_000_000
"""Dead lineages are pruned, and arrived ones written out, each time that so many bytes of positions were added.
Each harvest copies the positions of all living lineages, so frequent ones would be costly."""
Harvest = tuple[np.ndarray, np.ndarray]


class Lineages:
    """Follows only the first replica, so that a run of any width needs the same memory and keeps whole paths."""

    def __init__(self, limit: int, arrays: dict[str, np.ndarray]) -> None:
        """It holds about `limit` bytes at most. `arrays` is a checkpoint, or empty."""
        self._limit = limit
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []
        self._fresh, self._living, self.harvested = arrays.get("lineage_counts", np.zeros(3, int)).tolist()
        """The bytes added since the last harvest, the segments of the last iteration, and the frames given out."""
        if "lineage_segments" in arrays:
            self._blocks = [(arrays["lineage_segments"].copy().view(_SEGMENT), arrays["lineage_positions"])]

    def add(self, records: Records, first_segment: int, first_frame: int) -> Iterator[tuple[int, Harvest]]:
        """Take in the records of some iterations, which begin at these rows of the log.

        It yields each harvest that falls due after one of them, with the number of frames given out before it.
        """
        length = records.segments["length"]
        own = np.flatnonzero(records.segments["replica"] == 0)
        logged, firsts = records.segments.take(own), (np.cumsum(length) - length)[own]
        length, home = logged["length"], logged["last_basin"]
        label, ends = records.frames["label"][_rows(firsts, length)], np.cumsum(length)
        at_home, last_label = (
            np.logical_or.reduceat(label == np.repeat(home, length), ends - length),
            label[ends - 1],
        )
        segments = np.empty(len(own), _SEGMENT)
        segments["id"], segments["first_frame"], segments["length"] = (
            first_segment + own,
            first_frame + firsts,
            length,
        )
        segments["parent"] = np.where(at_home, NO_PARENT, logged["parent"])
        segments["crossed"] = (last_label != OUTSIDE) & (last_label != home)

        bounds, begun = np.flatnonzero(np.diff(logged["iteration"], prepend=-1, append=-1)).tolist(), 0
        frame_bytes = records.positions[:0].itemsize * math.prod(records.positions[:0].shape[1:])
        for first, stop in pairwise(bounds):
            self._fresh, self._living = (
                self._fresh + frame_bytes * int(length[first:stop].sum()),
                stop - first,
            )
            is_due = self._fresh >= min(HARVEST_BYTES, self._limit)
            if is_due or stop == len(segments):
                # Most lineages have died out by now, and their positions need never leave the device.
                some, begun = segments[begun:stop], stop
                some = some[_needed(some, self._living)[0]]
                self._blocks.append(
                    (some, records.positions[_rows(some["first_frame"] - first_frame, some["length"])])
                )
            if is_due:
                yield self.harvested, self.harvest()

    def harvest(self) -> Harvest:
        """The rows and positions of the frames on paths that have arrived. Each is given once, after its ancestors."""
        segments, positions, arrived = self._pruned()
        paths, given = _chosen(segments, positions, arrived)
        from_newest = np.cumsum((segments["length"] * ~arrived)[::-1])[::-1]
        waiting = ~arrived & (from_newest * positions[:1].nbytes <= self._limit)
        self._blocks = [_chosen(segments, positions, waiting)]
        self._fresh, self._living = 0, int(waiting[len(waiting) - self._living :].sum())
        self.harvested += len(given)
        return _rows(paths["first_frame"], paths["length"]), given

    def to_arrays(self) -> dict[str, np.ndarray]:
        """The arrays for a checkpoint. Making them changes no later harvest."""
        arrays = {"lineage_counts": np.array([self._fresh, self._living, self.harvested])}
        if self._living:
            segments, positions, _ = self._pruned()
            arrays |= {"lineage_segments": segments.view(np.uint8), "lineage_positions": positions}
        return arrays

    def _pruned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The segments that lead to a living walker or to a crossing, their positions, and which do the latter."""
        segments = np.concatenate([segments for segments, _ in self._blocks])
        kept, arrived = _needed(segments, self._living)
        masks = np.split(kept, np.cumsum([len(segments) for segments, _ in self._blocks[:-1]], dtype=int))
        positions = [_chosen(*block, mask)[1] for block, mask in zip(self._blocks, masks, strict=True)]
        return segments[kept], np.concatenate(positions), arrived[kept]


def _needed(segments: np.ndarray, living: int) -> tuple[np.ndarray, np.ndarray]:
    """Which segments lead to a crossing or to one of the last `living`, and which to a crossing."""
    count, ids = len(segments), np.append(segments["id"], NO_PARENT - 1)
    link = np.searchsorted(ids[:-1], segments["parent"])
    link[ids[link] != segments["parent"]] = count
    arrived = _with_ancestors(link, segments["crossed"])
    return arrived | _with_ancestors(link, np.arange(count) >= count - living), arrived


def _rows(firsts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    return np.repeat(firsts, lengths) + numbered(lengths)


def _chosen(segments: np.ndarray, positions: np.ndarray, mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if mask.all():
        return segments, positions
    return segments[mask], positions.compress(np.repeat(mask, segments["length"]), axis=0)


def _with_ancestors(link: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Mark the ancestors of marked rows, by pointer doubling. `link` is each row's parent, or past the end."""
    link, marked = np.append(link, len(link)), np.append(marked, False)
    while (link < len(link) - 1).any():
        marked[link[marked]] = True
        link = link[link]
    return marked[:-1]
