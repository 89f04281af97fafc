"""Running shots until they reach a basin, in one batch whose lanes refill as they finish."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int8, Int32, UInt32

from neus_jax.dynamics.base import HEALTHY, Keys, State
from neus_jax.engine.base import Problem
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax_engine import whole_vectors
from neus_jax.engine.lanes import frame_keys, lanes_first, lanes_last, refill, take_lanes
from neus_jax.errors import RunError
from neus_jax.regions.axis import OUTSIDE

_BROKEN = -1
_STEPS_BETWEEN_REPORTS = 5000
_STREAM = 0x5407
"""Keeps the shots' noise apart from that of a run with the same seed."""


class _Shots(NamedTuple):
    """One device's queue."""

    state: State
    number: Int32[Array, " shots"]
    """With `key`, it alone decides a shot's noise, whichever lane or device runs it."""
    key: UInt32[Array, "shots 2"]


class _Lanes(NamedTuple):
    state: State
    shot: Int32[Array, " lanes"]
    """A row of the queue; past its end, the lane is idle."""
    age: Int32[Array, " lanes"]
    waiting: Int32[Array, " 1"]
    outcome: Int8[Array, " shots"]


def fresh_states(problem: Problem, positions: np.ndarray, seed: int) -> State:
    """States at `positions` (first axis) with thermal momenta, with the lane axis last."""
    number = jnp.arange(len(positions), dtype=jnp.int32)
    keys: Keys = frame_keys(_run_keys(seed, len(positions)), number, jnp.zeros_like(number))
    return jax.jit(problem.dynamics.start)(keys, lanes_last(positions))


def _run_keys(seed: int, count: int) -> Array:
    key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _STREAM)
    return jnp.tile(jax.random.key_data(key), (count, 1))


def first_basins(
    problem: Problem, states: State, seed: int, progress: Callable[[int, int], None] | None = None
) -> np.ndarray:
    """The label of the basin that each state reaches first. However long a shot takes, it is waited for."""
    devices, total = Devices(), states["position"].shape[-1]
    each = -(-total // devices.count)
    width = min(whole_vectors(each), problem.dynamics.cpu_lanes) if devices.on_cpu else each
    # Dealt out like cards, so that the slow shots of one state are shared. Padding repeats the first shots.
    number = (np.arange(each * devices.count, dtype=np.int32).reshape(each, -1).T % total).ravel()
    rows = jax.tree.map(lambda array: np.asarray(array)[number], lanes_first(states))
    shots = devices.spread(_Shots(rows, jnp.asarray(number), _run_keys(seed, len(number))))

    lanes = devices.on_each(partial(_first_lanes, width), problem.dynamics)(shots)
    advance = devices.on_each(partial(_advance, problem), problem.dynamics)
    outcomes = np.full(total, OUTSIDE, np.int8)
    while (outcomes == OUTSIDE).any():
        lanes = advance(shots, lanes)
        np.put(outcomes, number, devices.to_host(lanes.outcome))
        if (outcomes == _BROKEN).any():
            raise RunError("a shot turned NaN or broke its constraints; use a shorter dynamics.timestep.")
        if progress:
            progress(int(np.count_nonzero(outcomes)), total)
    return outcomes


def _first_lanes(width: int, shots: _Shots) -> _Lanes:
    shot = jnp.arange(width, dtype=jnp.int32)
    outcome = jnp.full(len(shots.number), OUTSIDE, jnp.int8)
    state = lanes_first(take_lanes(shots.state, shot))
    return _Lanes(state, shot, jnp.ones_like(shot), jnp.full(1, width, jnp.int32), outcome)


def _advance(problem: Problem, shots: _Shots, lanes: _Lanes) -> _Lanes:
    frames = -(-_STEPS_BETWEEN_REPORTS // problem.dynamics.steps_per_frame)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < frames) & jnp.any(carry[1].shot < len(shots.number)),
        lambda carry: (carry[0] + 1, _tick(problem, shots, carry[1])),
        (0, lanes),
    )[1]


def _tick(problem: Problem, shots: _Shots, lanes: _Lanes) -> _Lanes:
    own = jnp.minimum(lanes.shot, len(shots.number) - 1)
    keys = frame_keys(shots.key[own], shots.number[own], lanes.age)
    state = problem.dynamics.advance(keys, lanes_last(lanes.state))
    values = problem.cvs.evaluate(state)
    healthy = (problem.dynamics.health(state) == HEALTHY) & jnp.isfinite(values).all(axis=-1)
    label = jnp.where(healthy, problem.basins.label(values), _BROKEN)
    done = (label != OUTSIDE) & (lanes.shot < len(shots.number))
    outcome = lanes.outcome.at[jnp.where(done, lanes.shot, len(shots.number))].set(label, mode="drop")

    shot, waiting = refill(done, lanes.shot, lanes.waiting)
    state = jax.tree.map(partial(jnp.where, done), take_lanes(shots.state, shot), state)
    return _Lanes(lanes_first(state), shot, jnp.where(done, 1, lanes.age + 1), waiting, outcome)
