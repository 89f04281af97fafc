"""A batch that the kernel runs from start to end, with the CVs and the rule written into it.

The lanes of `lanes.propagate` do the same, but on a small molecule XLA's many small operations around each frame cost
a third as much as the frame.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.lax import bitcast_convert_type
from jaxtyping import Array

from neus_jax.engine.base import Problem, Rule, Walkers
from neus_jax.engine.jax.lanes import Buffers, Queue, empty_buffers, exits, frame_keys, judged, ruled_dynamics
from neus_jax.kernel.queue import Job
from neus_jax.kernel.values import Unsupported
from neus_jax.regions.basins import Indicator


def may_be_queued(problem: Problem) -> bool:
    """A user's function stays with XLA, as the kernel's elementary functions differ outside their domains."""
    shapes = [shape for basin in problem.basins.shapes.values() for shape in basin]
    has_functions = any(cv.is_users for cv in problem.cvs.members) or any(
        isinstance(x, Indicator) for x in shapes
    )
    return problem.dynamics.run_job is not None and not has_functions


def propagate_queued(
    problem: Problem,
    rule: Rule,
    cores: int,
    starts: Walkers,
    queue: Queue,
    table: Any,
    room: Array,
    first_row: Any = 0,
) -> tuple[Walkers, Buffers]:
    """Do what `lanes.propagate` does, on so many `cores`. It raises `Unsupported` if the kernel cannot."""

    def unpacked(orders: Array) -> Queue:
        return Queue._make((*orders[:4], orders[4:].T.astype(np.uint32)))

    def keys(orders: Array, age: Array) -> Array:
        own = unpacked(orders)
        return frame_keys(own.key, own.segment, own.first_frame + age)

    def judge(orders: Array, age: Array, state: Any, health: Array) -> Any:
        found = judged(problem, rule, table, unpacked(orders), age, state, health)
        outcome = jnp.stack([found.index_after, age + 1, found.status])
        return found.memory, [found.cvs, found.label], outcome, found.ends

    run_job, out = ruled_dynamics(problem, rule, table).run_job, empty_buffers(starts, room)
    if run_job is None:
        raise Unsupported("it does not run this step")
    job = Job(
        count=jnp.sum(queue.indices >= 0, dtype=jnp.int32),
        orders=jnp.column_stack([*queue[:4], bitcast_convert_type(queue.key, np.int32)]),
        state=starts.state,
        keys=keys,
        judge=judge,
        outcome=jnp.column_stack(out[:3]),
        frames=[out.cvs, out.label.astype(np.int32)],
        positions=room,
        first_row=first_row,
    )
    try:
        job, lane_frames = run_job(job, cores)
    except (
        Exception
    ) as error:  # another release of JAX may trace a CV in a way that the kernel does not expect
        raise Unsupported(str(error)) from error
    cvs, label = job.frames
    out = Buffers._make((*job.outcome.T, cvs, label.astype(out.label.dtype), job.positions, lane_frames))
    return exits(job.state, out, queue), out
