"""The shooting test: picking stored states by their committor, and seeing where fresh trajectories go."""

from collections.abc import Callable

import jax
import numpy as np

from neus_jax.analysis.frames import stream
from neus_jax.analysis.grid_lookup import GridCommittor
from neus_jax.analysis.neural import NeuralCommittor
from neus_jax.analysis.shooting_kernel import first_basins, fresh_states
from neus_jax.analysis.weighting import Weighting
from neus_jax.errors import InputError
from neus_jax.regions.axis import IN_B, OUTSIDE
from neus_jax.sampling.problem import Problem
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

Committor = GridCommittor | NeuralCommittor


def pick_states(
    log: SegmentLog,
    weighting: Weighting,
    committor: Committor,
    between: tuple[float, float],
    count: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `count` stored frames outside the basins, drawn systematically by weight, and their q+.

    A heavy frame can be picked more than once.
    """
    stored, any_stored = StoredPositions(log.run), False
    found = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    for frames in stream(log, first=weighting.burn_in, reverse=True):
        outside = np.flatnonzero(frames.label == OUTSIDE)
        own = outside[stored.at(frames.block.first_frame + outside)[1]]
        if len(outside) and not len(own) and any_stored:
            break
        any_stored |= len(own) > 0
        rows, weight = frames.block.first_frame + own, weighting.of(frames.segments)[frames.segment[own]]
        q = committor.on_log(log, rows, frames.cvs[own])
        fits = (q >= between[0]) & (q <= between[1]) & (weight > 0)
        found.append((rows[fits], q[fits], weight[fits]))
    rows, q, weight = map(np.concatenate, zip(*found, strict=True))
    if not any_stored:
        raise InputError(
            f"{log.run} has no stored positions to shoot from; run with sampling.keep_positions > 0."
        )
    if not len(rows):
        raise InputError(
            f"between: no stored state has q+ from {between[0]:g} to {between[1]:g}; "
            "widen the range, use more bins, or run until A and B are connected."
        )
    total = np.cumsum(weight)
    picked = np.searchsorted(
        total, (np.arange(count) + np.random.default_rng(seed).random()) / count * total[-1]
    )
    return rows[picked], q[picked].astype(float)


def shoot_states(
    problem: Problem,
    log: SegmentLog,
    committor: Committor,
    rows: np.ndarray,
    shots: int,
    seed: int,
    progress: Callable[[int, int], None] | None = None,
) -> np.ndarray:
    """For each of the frames `rows`, how many of `shots` trajectories reach B before A."""
    positions, stored = StoredPositions(log.run).at(rows)
    if not stored.all():
        raise InputError(
            f"{log.run} is running, and has overwritten the states picked; shoot when it has ended."
        )
    states = fresh_states(problem, np.repeat(positions, shots, axis=0), seed)
    values = np.asarray(jax.jit(problem.cvs.evaluate)(states)).reshape(len(rows), shots, -1)
    for column, axis in enumerate(problem.cvs.axes):
        spread = np.abs(axis.wrap(values[:, 1:, column] - values[:, :1, column])).max()
        if axis.name in committor.cvs and spread > 1e-4 * np.abs(values[..., column]).max():
            raise InputError(
                f"the committor depends on {axis.name}, which changes when velocities are drawn afresh; "
                "shoot a committor of positions alone, with --grid or from `neus fit --inputs`."
            )
    return (first_basins(problem, states, seed, progress) == IN_B).reshape(len(rows), shots).sum(axis=1)
