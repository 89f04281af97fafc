"""Surfaces in the space of the CVs, and the steps that cross them. Points are [points, CVs]."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import displacements


@dataclass(frozen=True)
class Surface:
    """Where `cv` has the value `at`, or either of two values, as it takes to divide a periodic CV.

    `within` limits other CVs to ranges, which cuts a patch out of the surface.
    """

    cv: str
    at: tuple[float, ...]
    within: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def net_crossings(
    surface: Surface, axes: Sequence[Axis], before: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """For each step, 1 if it crosses upward and −1 if downward. At a second value of `at` the signs are swapped."""
    column = [axis.name for axis in axes].index(surface.cv)
    axis, net = axes[column], np.zeros(len(before))
    start, end = before[:, column].astype(float), after[:, column].astype(float)
    over_seam = np.abs(end - start) > (axis.period or np.inf) / 2
    for at, sign in zip(map(axis.wrap, surface.at), (1, -1), strict=False):
        # A step over the seam goes the other way round, so it crosses if its ends lie on the same side of `at`.
        steps = np.flatnonzero(((start < at) != (end < at)) != over_seam)
        moved = displacements(axes, before[steps], after[steps])
        upward = (end[steps] > start[steps]) != over_seam[steps]
        share = np.abs(axis.wrap(at - start[steps]) / np.where(moved[:, column], moved[:, column], np.inf))
        inside = in_patch(surface, axes, before[steps] + moved * share[:, None])
        net[steps] += np.where(upward, sign, -sign) * inside
    return net


def in_patch(surface: Surface, axes: Sequence[Axis], points: np.ndarray) -> np.ndarray:
    """Which points lie in the ranges of `within`. Those lack their high ends, so that neighbours share no point."""
    inside = np.ones(len(points), bool)
    for axis, values in zip(axes, points.T, strict=True):
        if axis.name in surface.within:
            low, high = surface.within[axis.name]
            if axis.period is not None:
                low = low if low > -np.inf else -axis.period / 2
                high = high if high < np.inf else axis.period / 2
                values = low + (values - low) % axis.period
            inside &= (values >= low) & (values < high)
    return inside
