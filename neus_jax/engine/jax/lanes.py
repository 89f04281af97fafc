"""The compiled loop that runs a queue of walkers to the ends of their segments, on lanes that refill as they finish.

A *lane* is one place in the batch that a step advances. Lanes lie on the last axis, and stored walkers on the first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int32, UInt32

from neus_jax.dynamics.base import HEALTHY, Dynamics, Keys, State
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
    problem: Problem,
    rule: Rule,
    widths: tuple[int, ...],
    starts: Walkers,
    queue: Queue,
    table: Any,
    room: Array,
    first_row: Any = 0,
) -> tuple[Walkers, Buffers]:
    """Run every walker until it changes index or reaches its cap.

    The batch has `widths[0]` lanes, and narrows to each later width as soon as the walkers that are left fit it.
    The positions are written into `room`, from `first_row` on, since fresh memory costs a tenth of a short batch.
    """
    count = jnp.sum(queue.indices >= 0, dtype=jnp.int32)
    walker = jnp.arange(widths[0], dtype=jnp.int32)
    lanes = _Lanes(_take_lanes(starts.state, walker), walker, jnp.zeros_like(walker), jnp.int32(widths[0]))
    ends, out = starts.state, empty_buffers(starts, room)
    step = partial(_advance_lanes, problem, rule, table, starts, queue, count, first_row)

    def overfills(width: int, carry: Carry) -> Array:
        return jnp.sum(carry[0].walker < count) > width  # while any walker waits, every lane is busy

    for narrower in (*widths[1:], 0):
        lanes, ends, out = jax.lax.while_loop(partial(overfills, narrower), step, (lanes, ends, out))
        if narrower:
            kept = jnp.argsort(lanes.walker)[:narrower]  # idle lanes have the highest rows
            lanes = _Lanes._make((*select(lanes[:3], (..., kept)), lanes.waiting))
    return exits(ends, out, queue), out


def empty_buffers(starts: Walkers, room: Array) -> Buffers:
    zeros = jnp.zeros(len(starts.label), jnp.int32)
    cvs, label = (
        jnp.zeros((len(zeros), room.shape[1], *array.shape[1:]), array.dtype)
        for array in (starts.cvs, starts.label)
    )
    return Buffers(zeros, zeros, zeros, cvs, label, room, lane_frames=jnp.zeros(1, jnp.int32))


def exits(ends: dict[str, Any], out: Buffers, queue: Queue) -> Walkers:
    """Where the segments ended."""
    last = np.arange(len(out.length)), (out.length - 1).clip(0)
    return Walkers(ends, out.cvs[last], out.label[last], queue.segment)


def _take_lanes(state: State, rows: Array) -> State:
    """Stored rows as lanes. A row past the end, as of an idle lane, gives the last."""
    return lanes_last(jax.tree.map(lambda array: array.at[rows].get(mode="clip"), state))


def bias_force(cvs: CVs, kT: float, mesh: Meshes, table: Any, position: Array) -> Array:
    """The force of a `Rule.bias` on a batch of positions."""
    biased = CVs([cvs.members[cvs.axes.index(axis)] for axis in mesh.axes])
    return cv_force(biased, lambda values: kT * mesh.spline(table, values), position)


def ruled_dynamics(problem: Problem, rule: Rule, table: Any) -> Dynamics:
    """The problem's dynamics, with the force of any bias that the rule has."""
    dynamics = problem.dynamics
    if rule.bias is None:
        return dynamics
    return dynamics.with_force(partial(bias_force, problem.cvs, dynamics.kT, rule.bias, table))


class Judged(NamedTuple):
    """What a frame has made of each lane."""

    memory: State
    """This holds the new `MEMORY`, if the rule has one."""
    cvs: Any
    label: Any
    index_after: Any
    status: Any
    ends: Any
    """Whether the lane's segment ends with this frame."""


def judged(
    problem: Problem, rule: Rule, table: Any, own: Queue, age: Array, state: State, health: Array
) -> Judged:
    """Judge lanes with these orders of their `own`. `state` is that after the frame, with the memory from before."""
    moved = {name: each for name, each in state.items() if name != MEMORY}
    seen = cvs = problem.cvs.evaluate(moved)
    label, memory = problem.basins.label(cvs), {}
    if rule.remember is not None:
        memory[MEMORY] = materialize(
            lanes_last(rule.remember(lanes_first(state[MEMORY]), materialize(cvs), moved))
        )
        seen = lanes_first(memory[MEMORY])
    index = rule.next_index(own.indices, seen, label, table)
    status = jnp.where((health == HEALTHY) & ~jnp.isfinite(cvs).all(axis=-1), CV_NOT_FINITE, health)
    ends = (index != own.indices) | (age + 1 == own.cap) | (status != HEALTHY)
    return Judged(memory, cvs, label, index, status, ends)


def _advance_lanes(
    problem: Problem,
    rule: Rule,
    table: Any,
    starts: Walkers,
    queue: Queue,
    count: Array,
    first_row: Any,
    carry: Carry,
) -> Carry:
    """Advance every lane by a frame, record it, and hand the lanes that finished the next waiting walkers."""
    lanes, ends, out = carry
    own = jax.tree.map(lambda array: array.at[lanes.walker].get(mode="clip"), queue)
    keys = frame_keys(own.key, own.segment, own.first_frame + lanes.age)
    moving = {name: each for name, each in lanes.state.items() if name != MEMORY}
    moved = ruled_dynamics(problem, rule, table).advance(keys, moving)
    memory, cvs, label, index, status, ending = judged(
        problem, rule, table, own, lanes.age, lanes.state | moved, problem.dynamics.health(moved)
    )
    state, busy = moved | memory, lanes.walker < count
    done = busy & ending
    nowhere = len(out.position) + jnp.arange(len(busy))  # distinct, so that no scatter needs atomics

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
        put(out.position, (first_row + frame[0], lanes.age), rows["position"]),
        out.lane_frames + len(busy),
    )
    finished = jnp.cumsum(done, dtype=jnp.int32)
    walker = jnp.where(done, lanes.waiting + finished - 1, lanes.walker)
    state = jax.tree.map(partial(jnp.where, done), _take_lanes(starts.state, walker), state)
    return _Lanes(state, walker, jnp.where(done, 0, lanes.age + 1), lanes.waiting + finished[-1]), ends, out
