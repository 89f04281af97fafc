"""The interface between the loop of a run and a sampling method."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, runtime_checkable

import numpy as np

from neus_jax.engine.base import Segments, Snapshots, Walkers
from neus_jax.storage.positions import Positions


@dataclass
class Totals:
    """The counts that the progress report and the stop rule look at. Checkpoints store them by name."""

    iterations: int = 0
    segments: int = 0
    frames: int = 0
    lane_frames: int = 0
    crossings: np.ndarray = field(default_factory=lambda: np.zeros((1, 1), int))
    """[basins, basins]: how often a walker that was last in the one has reached the other."""
    renewal: int = 0
    """The method next solves for its weights when it has made so many iterations."""
    z_change: float | None = None
    relative_error: float | None = None
    error_check: int = 0
    """The relative error is next estimated when the run has made so many iterations."""
    withheld: dict[str, Any] | None = None
    """While a run that should have an interval has none, this holds the `goal` of `stop.relative_error`, the
    `reason`, and the iterations `since` when and in which that was last `seen`."""
    seconds: float = 0.0
    timed_frames: int = 0

    @classmethod
    def of_basins(cls, count: int) -> Self:
        return cls(crossings=np.zeros((count, count), int))

    @property
    def least_crossings(self) -> int:
        """How often the basin that was left least often has been left for another."""
        return int(self.crossings.sum(axis=1).min())

    def add_iteration(self, segments: int, frames: int, lane_frames: int, iterations: int = 1) -> None:
        self.iterations += iterations
        self.segments += segments
        self.frames += frames
        self.lane_frames += lane_frames

    def add_crossings(self, before: np.ndarray, after: np.ndarray) -> None:
        """Count the walkers whose last basin has changed. Basins count from 0, and −1 stands for none yet."""
        crossed = (before != after) & (before >= 0)
        np.add.at(self.crossings, (before[crossed], after[crossed]), 1)

    def to_array(self) -> np.ndarray:
        return np.frombuffer(json.dumps(vars(self), default=np.ndarray.tolist).encode(), np.uint8)

    @classmethod
    def from_array(cls, array: np.ndarray) -> Self:
        stored = json.loads(array.tobytes())
        if "crossings" not in stored:  # formats 1 and 2
            stored["crossings"] = [[0, stored.pop("crossings_ab")], [stored.pop("crossings_ba"), 0]]
        return cls(**stored | {"crossings": np.array(stored["crossings"])})


Watch = Callable[[str, Totals], bool]
"""Seeding calls this with what it is doing and the work done so far. True means that `[stop]` allows no more."""


def relative_change(before: np.ndarray, after: np.ndarray) -> float:
    """The root mean square of the relative change in the strata's weights, for `Totals.z_change`."""
    larger = np.maximum(before, after)
    return float(np.sqrt(np.mean(((after - before)[larger > 0] / larger[larger > 0]) ** 2)))


class Records(NamedTuple):
    """What one or more iterations add to the run directory."""

    segments: np.ndarray
    frames: np.ndarray
    positions: Positions
    snapshots: Snapshots | None = None

    @classmethod
    def of(cls, starts: Walkers, done: Segments, segment_dtype: np.dtype, frame_dtype: np.dtype) -> Self:
        """Records in which the fields that every method's log has are filled in."""
        segments, frames = np.zeros(len(done.length), segment_dtype), np.zeros(len(done.cvs), frame_dtype)
        segments["parent"], segments["length"] = starts.parent, done.length
        segments["start"], segments["start_label"] = starts.cvs, starts.label
        frames["cvs"], frames["label"] = done.cvs, done.label
        return cls(segments, frames, done.position, done.snapshots)

    def by_iteration(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The segments and the frames of each iteration."""
        firsts = np.flatnonzero(np.diff(self.segments["iteration"], prepend=-1))
        frames = np.cumsum(np.add.reduceat(self.segments["length"], firsts, dtype=np.int64))
        return list(zip(np.split(self.segments, firsts[1:]), np.split(self.frames, frames[:-1]), strict=True))


class MethodState(Protocol):
    """All that a method carries from one iteration to the next. `checkpoints.to_arrays` must be able to store it."""

    totals: Totals

    @property
    def reached(self) -> np.ndarray:
        """[replicas, basins × strata]: whether walkers have been in each stratum, with each last basin."""


class Method(Protocol):
    """A method decides where walkers start and what they weigh. It touches no file and no clock.

    Its randomness follows from the seed and the state, so that a run which resumes repeats to the bit.
    """

    device_count: int

    def seeded(self, seed: int, watch: Watch) -> MethodState:
        """The state before the first iteration."""

    def restored(self, arrays: dict[str, np.ndarray]) -> MethodState:
        """The state from which `checkpoints.to_arrays` made `arrays`."""

    def advance(self, state: Any, seed: int) -> Records:
        """Make one iteration, in place, since a state may fill much of a GPU. An error leaves `state` as it was."""


@runtime_checkable
class RepeatingMethod(Protocol):
    """What a `Method` also has if it can make several iterations at less cost than one by one."""

    most_walkers: int
    """A replica runs at most so many segments in an iteration."""

    def advance_many(self, state: Any, seed: int, most: int) -> Records:
        """Make from 1 to `most` iterations. They are the same however they are divided among calls."""
