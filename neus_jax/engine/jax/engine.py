"""The JAX `Engine`: it deals walkers to devices, runs them, and collects their segments."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import numpy as np

from neus_jax.dynamics.base import CONSTRAINTS_BROKEN, HEALTHY, LIST_OVERFLOWED, NOT_FINITE, Dynamics
from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.engine.base import NAN_CV, Orders, Problem, Rule, Segments, Walkers, walker_failure
from neus_jax.engine.cycles import Cycle, Cycler, Cycles
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax.lanes import CV_NOT_FINITE, Buffers, Queue, propagate, thermal_walkers
from neus_jax.engine.jax.looped import Looped, Propagate
from neus_jax.engine.jax.queued import may_be_queued, propagate_queued
from neus_jax.kernel.values import Unsupported
from neus_jax.numerics.batches import joined, numbered, select

T = TypeVar("T")
_VECTOR = 16
"""The widest CPU register holds so many float32 lanes. A step on one register takes as long as a step on two."""
_WALKERS_TO_A_LANE = 6
"""With fewer walkers to a lane, lanes spend much of an iteration waiting for the last long segments."""
_GPU_DIVISORS = (2, 4, 8)
"""A GPU starts all its walkers at once. As segments end, it divides its lanes by each of these."""
_GPU_NARROWEST = 1024
"""With so few lanes, launching work on a GPU should take longer than doing it."""
_SHORTER = "Use a shorter dynamics.timestep"
_FAULTS = {
    NOT_FINITE: ("turned NaN or infinite", f"{_SHORTER}, or check the energy and the start"),
    CONSTRAINTS_BROKEN: ("broke its constraints", f"{_SHORTER}, or minimise the start"),
    LIST_OVERFLOWED: (
        "overflowed its neighbour list",
        "Raise the list's capacity_multiplier, or use a shorter dynamics.timestep if the atoms have collapsed",
    ),
    CV_NOT_FINITE: NAN_CV,
}


def _whole_vectors(lanes: int) -> int:
    """Round `lanes` up to whole vectors, since leftover lanes run one by one. Less than a vector stays as it is."""
    return lanes if lanes < _VECTOR else -(-lanes // _VECTOR) * _VECTOR


def _widths(walkers: int, on_cpu: bool, dynamics: Dynamics) -> tuple[int, ...]:
    """The numbers of lanes with which one device runs its `walkers`. Each is compiled."""
    if not on_cpu:
        return walkers, *(walkers // n for n in _GPU_DIVISORS if walkers // n >= _GPU_NARROWEST)
    cpu_lanes, least = dynamics.cpu_lanes, dynamics.cpu_least_lanes
    if walkers <= cpu_lanes:
        return (_whole_vectors(walkers),)
    narrow = walkers // (_WALKERS_TO_A_LANE * _VECTOR) * _VECTOR
    lanes = min(cpu_lanes, max(narrow, 2 * _VECTOR))
    return lanes, *(each for each in (16, 8) if least and least <= each < lanes)


class JaxEngine:
    """An `Engine` that runs all walkers of a batch as lanes of one compiled loop on each device."""

    def __init__(
        self,
        problem: Problem[Dynamics],
        rule: Rule,
        walkers: int,
        max_frames: int,
        devices: Devices | None = None,
    ) -> None:
        self._problem, self._rule, self._max_frames = problem, rule, max_frames
        self._all_devices = devices = devices or Devices()
        self.device_count, self.home, share = devices.count, devices.home, -(-walkers // devices.count)
        self.capacity = share * devices.count
        self.widths = _widths(share, devices.on_cpu, problem.dynamics)
        self._start = repeatable_jit(partial(thermal_walkers, problem))
        self._lanes = partial(propagate, problem, rule, self.widths)
        self.queued = devices.on_cpu and may_be_queued(problem)
        """Whether the kernel runs whole batches. It shares them among the cores of a process by itself."""
        if not self.queued:
            self._use(devices, self._lanes)
        elif devices.local:
            cores = min(devices.count, -(-walkers // (problem.dynamics.cpu_least_lanes or 1)))
            self._use(Devices([devices.home]), partial(propagate_queued, problem, rule, cores))
        else:
            self._use(devices, partial(propagate_queued, problem, rule, 1))

    def _use(self, devices: Devices, run_batch: Propagate) -> None:
        self._devices, self._propagate, self.program = devices, run_batch, devices.on_each(run_batch)
        self._room: jax.Array | None = None
        self._table: tuple[Any, Any] = None, None
        """The latest table that a method gave, and its copies on the devices."""
        turn = np.arange(self.capacity)
        self._dealt = turn % devices.count * (self.capacity // devices.count) + turn // devices.count
        """The rows of a batch in the order of dealing, which goes round the devices."""

    def _by_either(self, work: Callable[[], T]) -> T:
        """Do some work, and do it again with XLA's lanes if the kernel turns out to lack a CV or the rule."""
        try:
            return work()
        except Unsupported:
            if not self.queued:
                raise
        self.queued = False
        self._use(self._all_devices, self._lanes)
        return work()

    def cycler(self, cycle: Cycle, stepwise: Cycler) -> Cycler:
        """`stepwise` serves processes that share their walkers, and names a walker that fails."""
        loops: dict[Propagate, Looped] = {}

        def looped(carry: Any, table: Any, key: np.ndarray, most: int) -> Cycles | None:
            if self._propagate not in loops:
                loops[self._propagate] = self.looped(cycle)
            return loops[self._propagate](carry, self._copies(table), key, most)

        def cycles(*arguments: Any) -> Cycles:
            return self._by_either(lambda: looped(*arguments)) or stepwise(*arguments)

        return cycles if self._devices.local else stepwise

    @cached_property
    def room(self) -> jax.ShapeDtypeStruct:
        """The shape and type of the positions of a batch: [walkers, frames, ...]."""
        like = jax.eval_shape(
            partial(thermal_walkers, self._problem), self._problem.starts[:1], np.zeros(2, np.uint32)
        )
        position = like.state["position"]
        return jax.ShapeDtypeStruct((self.capacity, self._max_frames, *position.shape[1:]), position.dtype)

    def looped(self, cycle: Cycle) -> Looped:
        return Looped(cycle, self._propagate, self._devices, self.room)

    def start(self, positions: np.ndarray, key: np.ndarray) -> Walkers:
        return jax.tree.map(np.array, self._start(positions, key))

    def run(
        self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any = None
    ) -> tuple[Walkers, Segments]:
        return self._by_either(
            lambda: self._run(starts, Orders._make(np.broadcast_arrays(*orders)), key, table)
        )

    def _run(self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any) -> tuple[Walkers, Segments]:
        table = self._copies(table)
        if (count := len(orders.indices)) <= self.capacity:
            return self._run_batch(starts, orders, key, table)
        batches = (slice(first, first + self.capacity) for first in range(0, count, self.capacity))
        parts = [self._run_batch(select(starts, rows), select(orders, rows), key, table) for rows in batches]
        exits, segments = joined([(exits, segments[:-2]) for exits, segments in parts])
        return exits, Segments._make((*segments, sum(segments.lane_frames for _, segments in parts), None))

    def _copies(self, table: Any) -> Any:
        """A copy of `table` for each device. JAX's arrays cannot change, so a table of them is sent only once."""
        leaves = jax.tree.leaves(table)
        if table is not self._table[0] or not all(isinstance(leaf, jax.Array) for leaf in leaves):
            self._table = table, self._devices.replicated(table)
        return self._table[1]

    def _run_batch(
        self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any
    ) -> tuple[Walkers, Segments]:
        devices, on_host = self._devices, isinstance(starts.label, np.ndarray)
        # The longest start first, so that the batch ends on short segments.
        rows = np.empty(len(orders.indices), np.int64)
        rows[np.argsort(-orders.expected_length, kind="stable")] = self._dealt[: len(rows)]

        def in_rows(values: np.ndarray, fill: int = 0) -> np.ndarray:
            padded = np.full(self.capacity, fill, np.int32)
            padded[rows] = values
            return padded

        caps = np.minimum(orders.cap, self._max_frames)
        numbers = map(in_rows, (orders.segment, caps, orders.first_frame))
        queue = Queue._make((in_rows(orders.indices, -1), *numbers, np.tile(key, (self.capacity, 1))))
        exits, out = self.propagate(devices.dealt(starts, in_rows(np.arange(len(rows)))), queue, table)
        destination, length, status, lane_frames = devices.to_host((*out[:3], out.lane_frames))
        length = length[rows].astype(np.int64)
        self._check_health(status[rows], orders, length)
        frames = devices.take([out.cvs, out.label, out.position], np.repeat(rows, length), numbered(length))
        segments = Segments._make((destination[rows], length, *frames, int(lane_frames.sum()), None))
        if on_host:
            return select(devices.to_host(exits), rows), segments
        return devices.to_home(exits, np.resize(rows, self.capacity).astype(np.int32)), segments

    def propagate(self, starts: Walkers, queue: Queue, table: Any) -> tuple[Walkers, Buffers]:
        room, self._room, like = self._room, None, starts.state["position"]
        if room is None:
            room = self._devices.zeros((self.capacity, self._max_frames, *like.shape[1:]), like.dtype)
        exits, out = self.program(*self._devices.as_inputs((starts, queue)), table, room)
        self._room = out.position
        return exits, out

    def _check_health(self, status: np.ndarray, orders: Orders, length: np.ndarray) -> None:
        for walker in np.flatnonzero(status != HEALTHY):
            step = (orders.first_frame[walker] + length[walker]) * self._problem.dynamics.steps_per_frame
            raise walker_failure(self._rule, select(orders, walker), step, *_FAULTS[int(status[walker])])
