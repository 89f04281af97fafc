"""The kernel that runs a queue of walkers to the ends of their segments, on lanes that refill as they finish."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Bool, Float32, Int8, Int32, UInt32

from neus_jax.dynamics.base import HEALTHY, Keys, State
from neus_jax.engine.base import Problem
from neus_jax.regions.axis import IN_A, IN_B

CV_NOT_FINITE = -1
"""A status beside those of `Dynamics.health`."""


class Entries(NamedTuple):
    """States that a walker can start from. Stored arrays have the walker axis first, so that rows move whole."""

    state: State
    cvs: Float32[Array, "walkers cvs"]
    label: Int8[Array, " walkers"]
    parent: Int32[Array, " walkers"]
    """The segment that ended here, or `NO_PARENT`."""


class Queue(NamedTuple):
    """The walkers of one device, in the order in which they start. Padding comes last, with `stratum` −1."""

    stratum: Int32[Array, " walkers"]
    segment: Int32[Array, " walkers"]
    """The id that the walker's segment will have. With `key`, it alone decides the walker's noise."""
    key: UInt32[Array, "walkers 2"]
    cap: Int32[Array, " walkers"]
    """The most frames that the segment may have."""


class Segments(NamedTuple):
    """What the walkers of a queue did. Frames past a segment's length mean nothing."""

    destination: Int32[Array, " walkers"]
    length: Int32[Array, " walkers"]
    status: Int32[Array, " walkers"]
    cvs: Float32[Array, "walkers frames cvs"]
    label: Int8[Array, "walkers frames"]
    position: Array
    lane_frames: Int32[Array, " 1"]
    """The frames that were computed, by busy and idle lanes together."""


class _Lanes(NamedTuple):
    state: State
    walker: Int32[Array, " lanes"]
    """A row of the queue. Past the queue's last walker the lane is idle, and its writes are dropped."""
    age: Int32[Array, " lanes"]
    waiting: Int32[Array, ""]
    """The first row that has not started."""


Carry = tuple[_Lanes, State, Segments]
"""The lanes, the last state of each finished walker, and the segments so far."""
StartOf = Callable[[Array], State]
"""The first states of some rows of a queue, as lanes."""


def select(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array: array[rows], tree)


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)


def frame_keys(key: UInt32[Array, "lanes 2"], segment: Array, age: Array) -> Keys:
    """A key for each frame of each segment: the pair (segment, frame) encrypted under the run's key."""
    return jnp.stack(threefry2x32_p.bind(*key.T, segment.astype(jnp.uint32), age.astype(jnp.uint32)))


def next_index(problem: Problem, index: Array, cvs: Array, label: Array) -> Array:
    """`J = k + K × (last basin was B)` after a frame: `k` is kept for as long as its stratum holds the walker."""
    count = problem.strata.count
    k = index % count
    k = jnp.where(problem.strata.contains(k, cvs), k, problem.strata.nearest(cvs))
    last_b = (label == IN_B) | ((index >= count) & (label != IN_A))
    return (k + count * last_b).astype(jnp.int32)


def propagate(
    problem: Problem, widths: tuple[int, ...], max_frames: int, starts: Entries, queue: Queue
) -> tuple[Entries, Segments]:
    """Run every walker until it changes index or reaches its cap, which is at most `max_frames`.

    The batch has `widths[0]` lanes, and narrows to each later width as soon as the walkers that are left fit it.
    """
    count = jnp.sum(queue.stratum >= 0, dtype=jnp.int32)
    start_of = partial(take_lanes, starts.state)
    lanes, ends, segments = first_lanes(widths[0], start_of), starts.state, no_segments(starts, max_frames)
    for narrower in (*widths[1:], 0):
        # While any walker waits, every lane is busy.
        lanes, ends, segments = jax.lax.while_loop(
            lambda carry, narrower=narrower: jnp.sum(carry[0].walker < count) > narrower,  # type: ignore[misc]
            partial(tick, problem, start_of, queue, count),
            (lanes, ends, segments),
        )
        if narrower:
            lanes = _narrowed(lanes, narrower)
    return exits(ends, segments, queue), segments


def first_lanes(width: int, start_of: StartOf) -> _Lanes:
    walker = jnp.arange(width, dtype=jnp.int32)
    return _Lanes(start_of(walker), walker, jnp.zeros_like(walker), jnp.int32(width))


def no_segments(starts: Entries, max_frames: int) -> Segments:
    """Room for a segment from each of `starts`."""
    size = len(starts.label)
    zeros = jnp.zeros(size, jnp.int32)

    def for_each_frame(array: Array) -> Array:
        return jnp.zeros((size, max_frames, *array.shape[1:]), array.dtype)

    cvs, label, position = map(for_each_frame, (starts.cvs, starts.label, starts.state["position"]))
    return Segments(zeros, zeros, zeros, cvs, label, position, lane_frames=jnp.zeros(1, jnp.int32))


def exits(ends: State, segments: Segments, queue: Queue) -> Entries:
    """Where the segments ended, from JAX's arrays or NumPy's."""
    last = np.arange(len(segments.length)), (segments.length - 1).clip(0)
    return Entries(ends, segments.cvs[last], segments.label[last], queue.segment)


def take_lanes(state: State, rows: Array) -> State:
    """Stored rows as lanes. A row past the end, as of an idle lane, gives the last."""
    return lanes_last(jax.tree.map(lambda array: array.at[rows].get(mode="clip"), state))


def refill(done: Bool[Array, " lanes"], row: Array, waiting: Array) -> tuple[Array, Array]:
    """Each lane's row of the queue once those that are `done` have taken the next, and the first left waiting."""
    rank = jnp.cumsum(done, dtype=jnp.int32)
    return jnp.where(done, waiting + rank - 1, row), waiting + rank[-1]


def _narrowed(lanes: _Lanes, width: int) -> _Lanes:
    kept = jnp.argsort(lanes.walker)[:width]  # idle lanes have the highest rows
    state, walker, age = jax.tree.map(lambda array: array[..., kept], lanes[:3])
    return _Lanes(state, walker, age, lanes.waiting)


def tick(problem: Problem, start_of: StartOf, queue: Queue, count: Array, carry: Carry) -> Carry:
    """Advance every lane by a frame, record it, and hand the lanes that finished the next waiting walkers."""
    lanes, ends, out = carry
    own = jax.tree.map(lambda array: array.at[lanes.walker].get(mode="clip"), queue)
    state = problem.dynamics.advance(frame_keys(own.key, own.segment, lanes.age), lanes.state)
    cvs = problem.cvs.evaluate(state)
    label = problem.basins.label(cvs)
    index = next_index(problem, own.stratum, cvs, label)
    status = problem.dynamics.health(state)
    status = jnp.where((status == HEALTHY) & ~jnp.isfinite(cvs).all(axis=-1), CV_NOT_FINITE, status)

    busy = lanes.walker < count
    done = busy & ((index != own.stratum) | (lanes.age + 1 == own.cap) | (status != HEALTHY))
    nowhere = len(queue.stratum) + jnp.arange(len(busy))  # distinct, so that no scatter needs atomics

    def put(array: Array, where: Any, values: Array) -> Array:
        return array.at[where].set(values.astype(array.dtype), mode="drop", unique_indices=True)

    frame, row = (jnp.where(busy, lanes.walker, nowhere), lanes.age), jnp.where(done, lanes.walker, nowhere)
    rows = lanes_first(state)
    ends = jax.tree.map(lambda array, values: put(array, row, values), ends, rows)
    out = Segments(
        put(out.destination, row, index),
        put(out.length, row, lanes.age + 1),
        put(out.status, row, status),
        put(out.cvs, frame, cvs),
        put(out.label, frame, label),
        put(out.position, frame, rows["position"]),
        out.lane_frames + len(busy),
    )

    walker, waiting = refill(done, lanes.walker, lanes.waiting)
    state = jax.tree.map(partial(jnp.where, done), start_of(walker), state)
    return _Lanes(state, walker, jnp.where(done, 0, lanes.age + 1), waiting), ends, out
