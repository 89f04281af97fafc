"""What the guide knows of a walker: some of its CVs and, where there is inertia, how they have lately moved."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from neus_jax.dynamics.base import State
from neus_jax.dynamics.rows import materialize, sine_and_cosine
from neus_jax.engine.base import Problem
from neus_jax.regions.axis import Axis
from neus_jax.regions.basins import Rectangle
from neus_jax.sampling.guided.companions import Atoms, companions, torsion_angles
from neus_jax.sampling.guided.facts import MOST_READ, MOST_RECORDED, velocities_of

_CHUNK = 1024
"""So many readings fit in a processor's cache."""
_FIRST_FORMAT = 4
"""Runs that began in an earlier format read only their stratified CVs."""
_LOW_FRICTION, _LOW_FOR_A_PARTICLE = 0.09, 0.5
"""Friction is low if it is below this in a frame. Above it, velocities gain a model less than a network costs.

The second holds for up to three coordinates, from format 5 on. With more, a CV also loses its velocity to the others.
"""


class Reader(NamedTuple):
    """A *reading* is a row with the values of some CVs, the stratified ones first, and then their `velocities`.

    The velocities are the changes over each of the last few frames, the latest first. Unlike the momenta,
    these average over fast vibrations, and any engine can supply them.
    """

    axes: tuple[Axis, ...]
    columns: tuple[int, ...]
    """The place of each of those CVs among the recorded ones."""
    stratified: int
    velocities: int = 0
    has_network: bool = False
    """Whether a reading has more in it than cells on the stratified CVs can resolve."""
    torsions: tuple[Atoms, ...] = ()
    """The `companions` that are read after the recorded CVs. Each has an entry in `axes`."""
    goals: tuple[tuple[int, int, Rectangle], ...] = ()
    """For each basin and each stratified CV that it is defined on: the two numbers, and a box around the basin."""
    reversible: bool = False
    """Whether the paths into a basin are learned as ways out of it, since a path is as likely as its reverse.

    Without a network this is only for a particle. It gains a cluster no precision, and roughens the edges of its maps.
    """

    @classmethod
    def of(cls, problem: Problem) -> Self:
        members, stratified = problem.cvs.members, len(problem.strata.names)
        recorded = [cv.axis.name for cv in members]
        columns = [recorded.index(name) for name in problem.strata.names]
        if problem.format < _FIRST_FORMAT:
            return cls(tuple(members[n].axis for n in columns), tuple(columns), stratified)
        columns += [n for n in range(len(recorded)) if n not in columns][: max(MOST_RECORDED - stratified, 0)]
        dynamics, read, torsions = problem.dynamics, [members[n].dihedral for n in columns], []
        inertial, bonds = getattr(dynamics, "inertial", False), getattr(dynamics, "bonds", None)
        is_model = bonds is None and problem.engine.batched
        is_particle = problem.format > _FIRST_FORMAT and problem.starts[0].size <= 3
        low = _LOW_FOR_A_PARTICLE if is_particle else _LOW_FRICTION
        has_network = len(columns) > min(stratified, 2) or (
            inertial and (not is_model or dynamics.friction * dynamics.frame_time < low)
        )
        if inertial and bonds is not None:
            torsions = companions(read[:stratified], read, bonds)[: max(MOST_READ - len(columns), 0)]
        axes = (*(members[n].axis for n in columns), *[Axis("torsion", 360.0)] * len(torsions))
        return cls(
            axes,
            tuple(columns),
            stratified,
            velocities=(inertial and has_network) * velocities_of(len(axes)),
            has_network=has_network,
            torsions=tuple(torsions),
            goals=tuple(_goals(problem)),
            reversible=getattr(problem.dynamics, "kT", 1) is not None and (has_network or is_particle),
        )

    @property
    def width(self) -> int:
        return len(self.axes) * (1 + self.velocities)

    def at_rest(self, cvs: Any) -> Any:
        """The readings of walkers with these [walkers, recorded CVs] and no past. A frame fills in the rest."""
        xp, values = cvs.__array_namespace__(), cvs[:, np.array(self.columns)]
        return xp.pad(values, ((0, 0), (0, self.width - len(self.columns))))

    def updated(self, readings: Any, cvs: Any, state: State) -> Any:
        """The readings after a frame that ends in `state`, whose lanes are last, with these `cvs`."""
        count, values = len(self.axes), cvs[:, np.array(self.columns)]
        if self.torsions:
            values = jnp.concat([values, torsion_angles(self.torsions, state["position"])], axis=1)
        values, period = materialize(values), np.array([axis.period or 0 for axis in self.axes], np.float32)
        moved = values - readings[:, :count]
        moved -= period * jnp.round(moved / np.where(period > 0, period, np.inf))
        return jnp.concat([values, moved, readings[:, count:-count]], axis=1)

    def reversed(self, readings: np.ndarray) -> np.ndarray:
        """The readings of walkers that passed through the same few frames in the opposite order."""
        parts = readings.reshape(len(readings), 1 + self.velocities, len(self.axes))
        earliest = parts[:, 0] - parts[:, 1:].sum(axis=1)
        values = np.stack([axis.wrap(each) for axis, each in zip(self.axes, earliest.T, strict=True)], axis=1)
        return np.concatenate([values[:, None], -parts[:, :0:-1]], axis=1).reshape(readings.shape)

    def leading(self, basin: int, values: np.ndarray) -> list[int]:
        """The stratified CVs in which these `values` of one last basin fall short of another basin, or else all."""
        short = {
            n for goal, n, box in self.goals if goal != basin and box.gap(self.axes[n], values[:, n]).all()
        }
        return sorted(short) or list(range(self.stratified))

    def features(self, readings: Any) -> Any:
        """[features, walkers]: the readings, with a sine and a cosine in place of each periodic CV."""
        period = np.array([axis.period or 0 for axis in self.axes], np.float32)
        plain, turning, count = np.flatnonzero(period == 0), np.flatnonzero(period), len(period)
        radians = 2 * np.pi / period[turning]
        if not isinstance(readings, np.ndarray):
            rows = readings.T  # XLA's own sine would call the C library for each angle
            return jnp.concat([rows[plain], *sine_and_cosine(rows[turning] * radians[:, None]), rows[count:]])
        # In memory each walker's features lie together, as they do in a reading and in a batch of examples.
        found = np.empty((len(readings), self.width + len(turning)), np.float32)
        for first in range(0, len(readings), _CHUNK):
            some = readings[first : first + _CHUNK]
            angles = some.take(turning, axis=1) * radians
            parts = some.take(plain, axis=1), np.sin(angles), np.cos(angles), some[:, count:]
            np.concatenate(parts, axis=1, out=found[first : first + _CHUNK])
        return found.T


def _goals(problem: Problem) -> Iterator[tuple[int, int, Rectangle]]:
    for basin, extent in problem.basins.extents():
        yield from (
            (basin, n, Rectangle(extent)) for n, cv in enumerate(problem.strata.names) if cv in extent
        )
