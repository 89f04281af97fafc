"""Dealing walkers to devices, running them, and collecting their segments."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from neus_jax.dynamics.base import CONSTRAINTS_BROKEN, HEALTHY, NOT_FINITE
from neus_jax.engine.base import Problem
from neus_jax.engine.cores import CorePool
from neus_jax.engine.devices import Devices
from neus_jax.engine.lanes import CV_NOT_FINITE, Entries, Queue, Segments, propagate
from neus_jax.errors import RunError
from neus_jax.sampling.paper.flux_lists import numbered

_VECTOR = 16
"""Float32 lanes in the widest CPU register. A step on one register takes as long as a step on two."""
_WALKERS_TO_A_LANE = 6
"""With fewer, lanes spend much of an iteration waiting for the last long segments."""
_WALKERS_TO_SHARE = 8
"""With fewer to a lane, too few are left to hand out once the long segments are under way."""
_WORK_TO_SHARE = 1_000_000
"""Coordinate-steps, about 20 ms. Each core needs that much for every core, since all take turns in Python."""
_GPU_PARTS = (2, 4, 8)
"""A GPU starts all its walkers at once, and goes on with these parts of its lanes as segments end."""
_GPU_NARROWEST = 1024
"""With so few lanes, launching a GPU's kernels should take longer than running them."""
_FAULTS = {
    NOT_FINITE: (
        "turned NaN or infinite",
        "Use a shorter dynamics.timestep, or check the energy and the start",
    ),
    CONSTRAINTS_BROKEN: ("broke its constraints", "Use a shorter dynamics.timestep, or minimise the start"),
    CV_NOT_FINITE: (
        "reached a state where a CV is NaN or infinite",
        "Define every CV in [cvs] for all states",
    ),
}


class Outcome(NamedTuple):
    """The segments of a batch, in the order of its walkers, with their frames end to end."""

    destination: np.ndarray
    length: np.ndarray
    cvs: np.ndarray
    label: np.ndarray
    position: np.ndarray
    lane_frames: int


def whole_vectors(lanes: int) -> int:
    """Rounded up, unless they are less than one vector: lanes that are left over run one by one."""
    return lanes if lanes < _VECTOR else -(-lanes // _VECTOR) * _VECTOR


def _widths(walkers: int, on_cpu: bool, cpu_lanes: int) -> tuple[int, ...]:
    """The numbers of lanes with which one device runs its `walkers`. Each is compiled."""
    if not on_cpu:
        return walkers, *(walkers // part for part in _GPU_PARTS if walkers // part >= _GPU_NARROWEST)
    narrow = walkers // (_WALKERS_TO_A_LANE * _VECTOR) * _VECTOR
    return (min(whole_vectors(walkers), cpu_lanes, max(narrow, 2 * _VECTOR)),)


def _worth_sharing(problem: Problem, walkers: int, lanes: int, cores: int) -> bool:
    """For so many `walkers` and `lanes` on each core."""
    work = walkers * problem.starts[0].size * problem.dynamics.steps_per_frame
    return cores > 1 and walkers >= _WALKERS_TO_SHARE * lanes and work >= _WORK_TO_SHARE * cores


class Batch:
    """The compiled kernel for up to `walkers` walkers on the given devices."""

    def __init__(self, problem: Problem, walkers: int, max_frames: int, devices: Devices) -> None:
        self.problem, self.max_frames, self.devices = problem, max_frames, devices
        self._queue = -(-walkers // devices.count)
        self.size = self._queue * devices.count
        self.widths = _widths(self._queue, devices.on_cpu, problem.dynamics.cpu_lanes)
        self.kernel = devices.on_each(partial(propagate, problem, self.widths, max_frames), problem.dynamics)
        self.shared = (
            devices.on_cpu
            and jax.process_count() == 1
            and _worth_sharing(problem, self._queue, self.widths[0], devices.count)
        )
        """Whether a `CorePool` runs the walkers, in place of the kernel's fixed shares."""
        self._crew: CorePool | None = None

    def deal(self, expected_length: np.ndarray) -> np.ndarray:
        """A row for each walker: round the devices, longest first, so that the batch ends on short segments."""
        rows = np.empty(len(expected_length), np.int64)
        turn = np.arange(len(rows))
        order = np.argsort(-expected_length, kind="stable")
        rows[order] = turn % self.devices.count * self._queue + turn // self.devices.count
        return rows

    def padded(self, rows: np.ndarray, values: np.ndarray | int, fill: int = 0) -> np.ndarray:
        """An int32 value for every row of the batch."""
        padded = np.full(self.size, fill, np.int32)
        padded[rows] = values
        return padded

    def run(
        self,
        starts: Entries,
        rows: np.ndarray,
        stratum: np.ndarray,
        key: np.ndarray,
        first_segment: int,
        cap: np.ndarray | None = None,
    ) -> tuple[Entries, Outcome]:
        """Run the walkers in `rows` of `starts`. Their exits stay on the device, in the same rows."""
        queue = (
            self.padded(rows, stratum, fill=-1),
            self.padded(rows, first_segment + np.arange(len(rows))),
            np.tile(key, (self.size, 1)),
            self.padded(rows, self.max_frames if cap is None else np.minimum(cap, self.max_frames)),
        )
        exits, segments = self.propagate(starts, Queue._make(queue))
        destination, length, status, lane_frames = self.devices.to_host(
            (segments.destination, segments.length, segments.status, segments.lane_frames)
        )
        length = length[rows].astype(np.int64)
        self._check_health(status[rows], stratum, length, first_segment)
        cvs, label, position = self.devices.take(
            [segments.cvs, segments.label, segments.position], np.repeat(rows, length), numbered(length)
        )
        outcome = Outcome(destination[rows], length, cvs, label, position, int(lane_frames.sum()))
        return self.devices.to_home(exits), outcome

    def propagate(self, starts: Entries, queue: Queue) -> tuple[Entries, Segments]:
        if not self.shared:
            return self.kernel(*self.devices.spread((starts, queue)))
        cores = self.devices.count
        self._crew = self._crew or CorePool(
            self.problem, self.widths[0], self.max_frames, cores, starts, queue
        )
        as_dealt = np.arange(self.size).reshape(cores, -1).T.ravel()
        return self._crew.propagate(starts, queue, as_dealt[queue.stratum[as_dealt] >= 0])

    def _check_health(self, status: np.ndarray, stratum: np.ndarray, length: np.ndarray, first: int) -> None:
        failed = np.flatnonzero(status != HEALTHY)
        if not len(failed):
            return
        walker, strata = failed[0], self.problem.strata
        last_b, k = divmod(int(stratum[walker]), strata.count)
        fault, remedy = _FAULTS[int(status[walker])]
        raise RunError(
            f"a walker in stratum {stratum[walker]} ({strata.describe(k)}; last in {'AB'[last_b]}) {fault} "
            f"by step {length[walker] * self.problem.dynamics.steps_per_frame} of segment {first + walker}. "
            f"{remedy}, and start a new run. Nothing of that batch was logged, and the last good state is kept."
        )
