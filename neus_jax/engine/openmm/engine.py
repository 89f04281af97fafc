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

from neus_jax.engine.base import Orders, Problem, Rule, Segments, Snapshots, Walkers, as_numpy, joined, select
from neus_jax.engine.hosts import from_all_hosts, from_each_host, on_any_host
from neus_jax.engine.openmm.pool import Job, Pool, WorkerError
from neus_jax.engine.openmm.simulation import Frame, Simulation
from neus_jax.errors import RunError
from neus_jax.storage.log import NO_PARENT

_KEPT = "Nothing of that batch was logged, and the last good state is kept."


class _Done(NamedTuple):
    """Of one or more segments. The second group has a row for each frame, and `whole` for each that `is_whole`."""

    state: dict[str, np.ndarray]
    destination: np.ndarray
    length: np.ndarray

    cvs: np.ndarray
    label: np.ndarray
    position: np.ndarray
    is_whole: np.ndarray
    whole: np.ndarray


class OpenMMEngine:
    """A worker's noise is one stream, so a segment's depends on which worker takes it, and no run repeats to the bit.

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
        self._pool, self._rule, self._max_frames = pool, rule, max_frames
        self._simulation = simulation = problem.dynamics
        self._rank: int = jax.process_index() if shared else 0
        self._processes: int = jax.process_count() if shared else 1
        self.capacity, self.home = walkers, jax.local_devices(backend="cpu")[0]
        self.device_count = len(pool) * self._processes
        self._observe = jax.jit(partial(_observed, problem))
        self._judge = jax.jit(partial(_judged, problem, rule))
        self._keeps_all = len(simulation.layout.recorded) == len(simulation.layout.masses)

    def start(self, positions: np.ndarray, key: np.ndarray) -> Walkers:
        seeds = np.random.default_rng(key).integers(1, 2**31, len(positions))

        def thermal(row: int) -> Job:
            try:
                frame = yield "thermalize", positions[row], int(seeds[row])
            except WorkerError as error:
                raise RunError(
                    f"OpenMM cannot start a walker ({error}); check or minimise the start."
                ) from None
            cvs, label = as_numpy(self._observe(frame.read, frame.momentum))
            return Walkers(select((yield ("state",)), None), cvs, label, np.full(1, NO_PARENT, np.int32))

        return self._each(thermal, np.arange(len(positions)))

    def run(
        self, starts: Walkers, orders: Orders, key: np.ndarray, table: Any = None
    ) -> tuple[Walkers, Segments]:
        on_host, orders = isinstance(starts.label, np.ndarray), Orders._make(np.broadcast_arrays(*orders))
        states, table = as_numpy(starts.state), jax.device_put(table, self.home)
        # The longest start first, so that the batch ends on short segments.
        done: _Done = self._each(
            lambda row: self._segment(select(states, row), select(orders, row), key, table),
            np.argsort(-orders.expected_length, kind="stable"),
        )
        last = np.cumsum(done.length) - 1
        exits = Walkers(done.state, done.cvs[last], done.label[last], orders.segment.astype(np.int32))
        if not on_host:
            exits = jax.device_put(select(exits, np.resize(np.arange(len(last)), self.capacity)), self.home)
        frames, length = (done.cvs, done.label, done.position), done.length.astype(np.int64)
        snapshots = Snapshots(np.flatnonzero(done.is_whole), done.whole)
        return exits, Segments(done.destination, length, *frames, len(done.cvs), snapshots)

    def _segment(self, state: dict[str, np.ndarray], order: Orders, key: np.ndarray, table: Any) -> Job:
        # The frame that is kept whole is drawn beforehand, so that each has the same chance whatever happens.
        drawn = np.random.default_rng([*key, order.segment, order.first_frame]).integers(self._max_frames)
        index, frames, seen = np.int32(order.indices), list[Frame](), list[Any]()

        def failed(what: str, remedy: str) -> RunError:
            step = (order.first_frame + len(seen) + 1) * self._simulation.steps_per_frame
            where = f"by step {step} of segment {order.segment}"
            return RunError(
                f"{self._rule.describe(int(index))} {what} {where}. {remedy}, and start a new run. {_KEPT}"
            )

        for age in range(min(order.cap, self._max_frames)):
            whole = self._keeps_all or age == drawn
            try:
                frames.append((yield ("advance", whole) if age else ("begin", state, whole)))
            except WorkerError as error:
                cause = str(error).partition(" For more information")[0].rstrip(".")
                raise failed(f"failed in OpenMM ({cause})", _remedy(cause)) from None
            cvs, label, destination = as_numpy(
                self._judge(frames[-1].read, frames[-1].momentum, index, table)
            )
            if not np.isfinite(cvs).all():
                raise failed(
                    "reached a state where a CV is NaN or infinite", "Define every CV in [cvs] for all states"
                )
            seen.append((cvs, label))
            if destination[0] != index:
                break
        end = select((yield ("state",)), None)
        kept = [frame.whole for frame in frames if frame.whole is not None]
        return _Done._make(
            (
                end,
                destination,
                np.array([len(frames)], np.int32),
                *joined(seen),
                np.stack([frame.recorded for frame in frames]),
                np.array([frame.whole is not None for frame in frames]),
                np.array(kept, np.float32).reshape(-1, *state["position"].shape),
            )
        )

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
        result = result if len(own) else select(result, slice(0))
        return jax.tree.map(
            lambda array: from_all_hosts([array], from_each_host(np.array(len(array))))[0], result
        )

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
    problem: Problem[Simulation], rule: Rule, read: Any, momentum: Any, index: Any, table: Any
) -> Any:
    cvs, label = _observed(problem, read, momentum)
    return cvs, label, rule.next_index(index[None], cvs, label, table).astype(np.int32)
