"""The `Engine` that runs walkers in OpenMM's workers.

After each frame a worker sends the atoms that the CVs read, and this process says whether the segment goes on. So CVs,
basins and rules are the JAX functions that they always are, and a user's need not be sent anywhere.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.engine.base import (
    MEMORY,
    NAN_CV,
    Orders,
    Problem,
    Rule,
    Segments,
    Snapshots,
    Walkers,
    walker_failure,
)
from neus_jax.engine.hosts import from_all_hosts, from_each_host, on_any_host
from neus_jax.engine.openmm.pool import Job, Pool
from neus_jax.engine.openmm.simulation import Simulation, WorkerError
from neus_jax.errors import RunError
from neus_jax.numerics.batches import as_numpy, joined, select
from neus_jax.storage.log import NO_PARENT


class _Frames(NamedTuple):
    """Frames, one to a row. `whole` has a row only for those that are marked in `is_whole`."""

    cvs: np.ndarray
    label: np.ndarray
    position: np.ndarray
    is_whole: np.ndarray
    whole: np.ndarray


class OpenMMEngine:
    """Runs each segment in whichever worker is free. Each worker has its own noise, so no run repeats to the bit.

    With `shared`, all processes run the same batch: each takes a share of it, and all get the whole result.
    """

    def __init__(
        self,
        problem: Problem[Simulation],
        pool: Pool,
        rule: Rule,
        walkers: int,
        max_frames: int,
        *,
        shared: bool = False,
    ) -> None:
        assert rule.bias is None or problem.dynamics.bias is not None
        self._pool, self._rule, self._max_frames = pool, rule, max_frames
        self._simulation = simulation = problem.dynamics
        self._rank: int = jax.process_index() if shared else 0
        self._processes: int = jax.process_count() if shared else 1
        self.capacity, self.home = walkers, jax.local_devices(backend="cpu")[0]
        self.device_count = len(pool) * self._processes
        self._observe = jax.jit(partial(_observed, problem))
        self._judge = jax.jit(partial(_judged, problem, rule))
        keeps_all = len(simulation.layout.recorded) == len(simulation.layout.masses)
        self._stride = rule.snapshot_stride or (1 if keeps_all else max_frames)

    def start(self, positions: np.ndarray, key: np.ndarray) -> Walkers:
        seeds = np.random.default_rng(key).integers(1, 2**31, len(positions))

        def thermal(row: int) -> Job:
            try:
                frame = yield "thermalize", positions[row], int(seeds[row])
            except WorkerError as error:
                message = f"OpenMM cannot start a walker ({error}); check or minimise the start."
                raise RunError(message) from None
            cvs, label = as_numpy(self._observe(frame.read, frame.momentum))
            return Walkers(select((yield ("state",)), None), cvs, label, np.full(1, NO_PARENT, np.int32))

        self._pool.set_bias(None)
        return self._each(thermal, np.arange(len(positions)))

    def reversed_momenta(self, state: dict[str, np.ndarray]) -> np.ndarray:
        def reverse(row: int) -> Job:
            return (yield "reverse", select(state, row))[None]

        self._pool.set_bias(None)
        return self._each(reverse, np.arange(len(state["position"])))

    def run(
        self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any = None
    ) -> tuple[Walkers, Segments]:
        on_host, orders = isinstance(starts.label, np.ndarray), Orders._make(np.broadcast_arrays(*orders))
        self._pool.set_bias(None if self._rule.bias is None else np.asarray(table))
        states, table = as_numpy(starts.state), jax.device_put(table, self.home)
        # The longest start first, so that the batch ends on short segments.
        ends, destination, length, frames = self._each(
            lambda row: self._segment(select(states, row), select(orders, row), key, table),
            np.argsort(-orders.expected_length, kind="stable"),
        )
        last = np.cumsum(length) - 1
        exits = Walkers(ends, frames.cvs[last], frames.label[last], orders.segment.astype(np.int32))
        if not on_host:
            exits = jax.device_put(select(exits, np.resize(np.arange(len(last)), self.capacity)), self.home)
        recorded = frames.cvs, frames.label, frames.position
        snapshots = Snapshots(np.flatnonzero(frames.is_whole), frames.whole)
        return exits, Segments(destination, length.astype(np.int64), *recorded, len(frames.cvs), snapshots)

    def _segment(self, state: dict[str, np.ndarray], order: Orders, key: np.ndarray, table: Any) -> Job:
        """Run one segment. The result is its last state, destination, length and `_Frames`, as a batch of one."""
        # The frames that are kept whole are drawn beforehand, so that each has the same chance whatever happens.
        drawn = np.random.default_rng([*key, order.segment, order.first_frame]).integers(self._stride)
        index, frames = np.int32(order.indices), list[_Frames]()
        memory = {MEMORY: state.pop(MEMORY)[None]} if self._rule.remember else {}

        def failed(fault: str, remedy: str) -> RunError:
            step = (order.first_frame + len(frames) + 1) * self._simulation.steps_per_frame
            return walker_failure(self._rule, order, step, fault, remedy)

        for age in range(min(order.cap, self._max_frames)):
            whole = age % self._stride == drawn
            try:
                frame = yield ("advance", whole) if age else ("begin", state, whole)
            except WorkerError as error:
                cause = str(error).partition(" For more information")[0].rstrip(".")
                raise failed(f"failed in OpenMM ({cause})", _remedy(cause)) from None
            cvs, label, destination, memory = as_numpy(
                self._judge(frame.read, frame.momentum, index, memory, table)
            )
            if not np.isfinite(cvs).all():
                raise failed(*NAN_CV)
            kept = frame.whole[None] if whole else np.zeros((0, *state["position"].shape), np.float32)
            frames.append(_Frames(cvs, label, frame.recorded[None], np.array([whole]), kept))
            if destination[0] != index:
                break
        end = select((yield ("state",)), None) | memory
        return end, destination, np.array([len(frames)], np.int32), joined(frames)

    def _each(self, job_of: Callable[[int], Job], order: np.ndarray) -> Any:
        """The results for rows 0, 1 and so on, joined. Rows start in the given `order`."""
        if self._processes == 1:
            return self._joined(job_of, order)
        # A process with no row of its own repeats the first, to learn the shapes, and then drops it.
        own, failed = np.array_split(np.arange(len(order)), self._processes)[self._rank], True
        try:
            result = self._joined(job_of, order[np.isin(order, own)] if len(own) else order[:1])
            failed = False
        finally:
            (failed,) = on_any_host([failed])
        if failed:
            raise RunError("another process of the run failed; see its message.")
        arrays, tree = jax.tree.flatten(result if len(own) else select(result, slice(0)))
        lengths = from_each_host(np.array([len(array) for array in arrays]))
        return jax.tree.unflatten(tree, from_all_hosts(arrays, lengths.reshape(self._processes, -1)))

    def _joined(self, job_of: Callable[[int], Job], rows: np.ndarray) -> Any:
        with jax.default_device(self.home):
            results = self._pool.run(map(job_of, rows.tolist()))
        return joined([results[place] for place in np.argsort(rows)])


def _remedy(cause: str) -> str:
    if "box" in cause:
        return "Use a shorter system.cutoff or a larger box"
    return "Use a shorter dynamics.timestep, or set system.minimize = true"


def _observed(problem: Problem[Simulation], read: Any, momentum: Any) -> tuple[Any, Any]:
    """The CVs and the label of one frame, as a batch of one."""
    rows = problem.dynamics.read_rows

    def in_place(values: Any) -> Any:
        return jnp.zeros(problem.starts.shape[1:], np.float32).at[rows[: len(values)]].set(values)[..., None]

    state = {"position": in_place(read)} | ({} if momentum is None else {"momentum": in_place(momentum)})
    cvs = problem.cvs.evaluate(state)
    return cvs, problem.basins.label(cvs)


def _judged(
    problem: Problem, rule: Rule, read: Any, momentum: Any, index: Any, memory: Any, table: Any
) -> Any:
    cvs, label = _observed(problem, read, momentum)
    memory = {MEMORY: rule.remember(memory[MEMORY], cvs, {})} if rule.remember else {}
    return (
        cvs,
        label,
        rule.next_index(index[None], memory.get(MEMORY, cvs), label, table).astype(np.int32),
        memory,
    )
