"""Running a batch of walkers as the sampler does."""

import jax
import numpy as np

from neus_jax.dynamics.compiler import compiler_options


def lane_keys(lanes, seed=0):
    return np.random.default_rng(seed).integers(0, 2**32, (2, lanes), dtype=np.uint32)


def copies(position, lanes):
    return np.repeat(np.asarray(position)[..., None], lanes, axis=-1)


def compiled(dynamics):
    return jax.jit(dynamics.advance, compiler_options=compiler_options())


def frames(dynamics, position, lanes, count):
    """`count` frames after a start at `position`, as arrays with the frames first."""
    state, advance, states = (
        jax.jit(dynamics.start)(lane_keys(lanes), copies(position, lanes)),
        compiled(dynamics),
        [],
    )
    for frame in range(count):
        state = advance(lane_keys(lanes, frame), state)
        states.append(state)
    return {name: np.array([state[name] for state in states]) for name in state}


def assert_mean(samples, expected, other_error=0.0):
    """The last axis is independent lanes. Four standard errors fail once in 16,000 times."""
    lanes = np.reshape(samples, (-1, np.shape(samples)[-1])).mean(axis=0, dtype=float)
    error = np.hypot(lanes.std(ddof=1) / np.sqrt(len(lanes)), other_error)
    assert abs(lanes.mean() - expected) < 4 * error, f"{lanes.mean()} ± {error}, expected {expected}"
