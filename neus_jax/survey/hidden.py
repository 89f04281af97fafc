"""Barriers that look low along a CV and yet are seldom passed, because the true one lies along something else."""

from collections.abc import Sequence

import numpy as np

from neus_jax.regions.mesh import Mesh
from neus_jax.regions.wells import Well, core_of, find_wells, well_of
from neus_jax.sampling.equilibrium.bias import SLOW_BARRIER

_LOW_BARRIER = 1.0
_SELDOM, _STEPS, _LEAST, _MOST = 0.2, 30_000, 0.25, 1.0
"""A flattened barrier is seldom passed if it has under this share of the passages of the survey's median barrier. That
limit is kept between the least and the most passages of one walker in so many steps."""


def least_barriers(
    meshes: Sequence[Mesh], profiles: list[np.ndarray], walks: np.ndarray, steps: int
) -> list[np.ndarray]:
    """For each cell of each CV, the barrier from which on a well counts: a low one where walkers are held anyway.

    `walks` is [CVs, frames, walkers], under a bias that flattens the profiles. Each walker has made so many `steps`.
    """
    axes = [mesh.grid.axes[0] for mesh in meshes]
    wells = [
        find_wells(axis, m.grid.edges[0], x, _LOW_BARRIER)
        for axis, m, x in zip(axes, meshes, profiles, strict=True)
    ]
    passages = [_passages(*each) * _STEPS / steps for each in zip(meshes, wells, walks, strict=True)]
    usual = np.median([count for each in passages if len(each) > 1 for count in each] or [0])
    found = []
    for mesh, profile, own, passed in zip(meshes, profiles, wells, passages, strict=True):
        (axis,), tops = mesh.grid.axes, profile[mesh.cells(np.array([[well.end] for well in own]))]
        tops[-1] = tops[-1] if axis.period else np.inf
        over_lower = np.where(tops < np.roll(tops, 1), passed, np.roll(passed, 1))
        least = np.where(over_lower < np.clip(_SELDOM * usual, _LEAST, _MOST), _LOW_BARRIER, SLOW_BARRIER)
        found.append(least[well_of(axis, own, mesh.grid.centers[:, 0])])
    return found


def _passages(mesh: Mesh, wells: list[Well], walks: np.ndarray) -> np.ndarray:
    """How often a walker goes between the core of each well and that of the next, either way."""
    counts = np.zeros((len(wells), len(wells)))
    for cores in core_of(mesh.grid.axes[0], wells, walks).T:
        np.add.at(counts, (cores[cores >= 0][:-1], cores[cores >= 0][1:]), 1 / walks.shape[1])
    return np.diag(np.roll(counts + counts.T, -1, axis=1))
