"""The compiled loop that runs a queue of walkers to the ends of their segments, on lanes that refill as they finish.

A *lane* is one place in the batch that a step advances. Lanes lie on the last axis, and stored walkers on the first.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, UInt32

from neus_jax.dynamics.base import HEALTHY, Keys, State
from neus_jax.dynamics.cv_forces import cv_force
from neus_jax.dynamics.noise import threefry
from neus_jax.dynamics.rows import materialize
from neus_jax.engine.base import MEMORY, Problem, Rule, Walkers
from neus_jax.numerics.batches import select
from neus_jax.regions.cvs import CVs
from neus_jax.regions.mesh import Meshes
from neus_jax.storage.log import NO_PARENT

CV_NOT_FINITE = -1
"""The status of a lane whose CVs are not finite. `Dynamics.health` gives the other statuses."""


class Queue(NamedTuple):
    """The `Orders` of one device's walkers, in the order in which they start. Padding comes last, with index −1."""

    indices: Any
    segment: Any
    cap: Any
    first_frame: Any
    key: Any


class Buffers(NamedTuple):
    """`Segments` as the loop fills them: a row for each walker, with room for the most frames that it may run."""

    destination: Any
    length: Any
    status: Any
    cvs: Any
    label: Any
    position: Any
    lane_frames: Any


class _Lanes(NamedTuple):
    state: State
    walker: Int32[Array, " lanes"]
    """A row of the queue. Past the queue's last walker the lane is idle, and its writes are dropped."""
    age: Int32[Array, " lanes"]
    waiting: Int32[Array, ""]
    """The first row that has not started."""


Carry = tuple[_Lanes, State, Buffers]
"""The lanes, the last state of each finished walker, and the segments so far."""
StartOf = Callable[[Array], State]
"""Gives the starting states of some rows of a queue, as lanes."""


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def frame_keys(key: UInt32[Array, "lanes 2"], segment: Array, frame: Array) -> Keys:
    """A key for each frame of each segment: the pair (segment, frame) encrypted under the run's key."""
    return jnp.stack(threefry(key.T, segment.astype(jnp.uint32), frame.astype(jnp.uint32)))


def thermal_walkers(problem: Problem, positions: jax.Array, key: jax.Array) -> Walkers:
    """Walkers at `positions`, with thermal momenta and no parent."""
    number = jnp.arange(len(positions))
    keys = frame_keys(jnp.tile(key, (len(number), 1)), number, jnp.zeros_like(number))
    state = problem.dynamics.start(keys, lanes_last(positions))
    cvs, parents = problem.cvs.evaluate(state), jnp.full(len(number), NO_PARENT, jnp.int32)
    return Walkers(lanes_first(state), cvs, problem.basins.label(cvs), parents)


def propagate(
    tick: Callable[..., Carry],
    widths: tuple[int, ...],
    max_frames: int,
    starts: Walkers,
    queue: Queue,
    table: Any,
    room: Array | None = None,
) -> tuple[Walkers, Buffers]:
    """Run every walker until it changes index or reaches its cap. `tick` is `advance_lanes` for some problem.

    The batch has `widths[0]` lanes, and narrows to each later width as soon as the walkers that are left fit it.
    `room` is an earlier batch's `Buffers.position` to write over, since fresh memory costs a tenth of a short batch.
    """
    count = jnp.sum(queue.indices >= 0, dtype=jnp.int32)
    start_of = partial(take_lanes, starts.state)
    lanes, ends, out = first_lanes(widths[0], start_of), starts.state, empty_buffers(starts, max_frames)
    out = out if room is None else out._replace(position=room)
    step = partial(tick, table, start_of, queue, count)

    def overfills(width: int, carry: Carry) -> Array:
        return jnp.sum(carry[0].walker < count) > width  # while any walker waits, every lane is busy

    for narrower in (*widths[1:], 0):
        lanes, ends, out = jax.lax.while_loop(partial(overfills, narrower), step, (lanes, ends, out))
        if narrower:
            kept = jnp.argsort(lanes.walker)[:narrower]  # idle lanes have the highest rows
            lanes = _Lanes._make((*select(lanes[:3], (..., kept)), lanes.waiting))
    return exits(ends, out, queue), out


def first_lanes(width: int, start_of: StartOf) -> _Lanes:
    walker = jnp.arange(width, dtype=jnp.int32)
    return _Lanes(start_of(walker), walker, jnp.zeros_like(walker), jnp.int32(width))


def empty_buffers(starts: Walkers, max_frames: int) -> Buffers:
    size = len(starts.label)
    zeros = jnp.zeros(size, jnp.int32)
    cvs, label, position = (
        jnp.zeros((size, max_frames, *array.shape[1:]), array.dtype)
        for array in (starts.cvs, starts.label, starts.state["position"])
    )
    return Buffers(zeros, zeros, zeros, cvs, label, position, lane_frames=jnp.zeros(1, jnp.int32))


def exits(ends: dict[str, Any], out: Buffers, queue: Queue) -> Walkers:
    """Where the segments ended, from JAX's arrays or NumPy's."""
    last = np.arange(len(out.length)), (out.length - 1).clip(0)
    return Walkers(ends, out.cvs[last], out.label[last], queue.segment)


def take_lanes(state: State, rows: Array) -> State:
    """Stored rows as lanes. A row past the end, as of an idle lane, gives the last."""
    return lanes_last(jax.tree.map(lambda array: array.at[rows].get(mode="clip"), state))


def bias_force(cvs: CVs, kT: float, mesh: Meshes, table: Any, position: Array) -> Array:
    """The force of a `Rule.bias` on a batch of positions."""
    biased = CVs([cvs.members[cvs.axes.index(axis)] for axis in mesh.axes])
    return cv_force(biased, lambda values: kT * mesh.spline(table, values), position)


def advance_lanes(
    problem: Problem, rule: Rule, table: Any, start_of: StartOf, queue: Queue, count: Array, carry: Carry
) -> Carry:
    """Advance every lane by a frame, record it, and hand the lanes that finished the next waiting walkers.

    `table` has a first axis of copies, since that is how each device gets one.
    """
    (lanes, ends, out), table = carry, jax.tree.map(lambda copies: copies[0], table)
    own = jax.tree.map(lambda array: array.at[lanes.walker].get(mode="clip"), queue)
    keys = frame_keys(own.key, own.segment, own.first_frame + lanes.age)
    dynamics = problem.dynamics
    if rule.bias is not None:
        dynamics = dynamics.with_force(partial(bias_force, problem.cvs, dynamics.kT, rule.bias, table))
    state = dynamics.advance(keys, {name: each for name, each in lanes.state.items() if name != MEMORY})
    seen = cvs = problem.cvs.evaluate(state)
    label, status = problem.basins.label(cvs), problem.dynamics.health(state)
    if rule.remember is not None:
        memory = materialize(
            lanes_last(rule.remember(lanes_first(lanes.state[MEMORY]), materialize(cvs), state))
        )
        state, seen = state | {MEMORY: memory}, lanes_first(memory)
    index = rule.next_index(own.indices, seen, label, table)
    status = jnp.where((status == HEALTHY) & ~jnp.isfinite(cvs).all(axis=-1), CV_NOT_FINITE, status)

    busy = lanes.walker < count
    done = busy & ((index != own.indices) | (lanes.age + 1 == own.cap) | (status != HEALTHY))
    nowhere = len(queue.indices) + jnp.arange(len(busy))  # distinct, so that no scatter needs atomics

    def put(array: Array, where: Any, values: Array) -> Array:
        return array.at[where].set(values.astype(array.dtype), mode="drop", unique_indices=True)

    frame, row = (jnp.where(busy, lanes.walker, nowhere), lanes.age), jnp.where(done, lanes.walker, nowhere)
    rows = lanes_first(state)
    ends = jax.tree.map(lambda array, values: put(array, row, values), ends, rows)
    out = Buffers(
        put(out.destination, row, index),
        put(out.length, row, lanes.age + 1),
        put(out.status, row, status),
        put(out.cvs, frame, cvs),
        put(out.label, frame, label),
        put(out.position, frame, rows["position"]),
        out.lane_frames + len(busy),
    )
    finished = jnp.cumsum(done, dtype=jnp.int32)
    walker = jnp.where(done, lanes.waiting + finished - 1, lanes.walker)
    state = jax.tree.map(partial(jnp.where, done), start_of(walker), state)
    return _Lanes(state, walker, jnp.where(done, 0, lanes.age + 1), lanes.waiting + finished[-1]), ends, out
