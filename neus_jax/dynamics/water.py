"""Rigid water: its constraints, its massless sites, and the periodic images in which molecules are kept."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from neus_jax.dynamics.constraints import BROKEN, Solver
from neus_jax.dynamics.rows import Vectors, add_up, column, dot, materialize, pick

_INCIDENCE = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1]])
"""The three sides of a water, as differences of its oxygen and its two hydrogens."""
_PASSES = 5
"""Each pass shrinks the error of a length by about the angle that the water turns in a step, 0.1 to 0.3 radians."""


def _mixed(matrix: np.ndarray, rows: list[Any]) -> list[Any]:
    """The product of a small constant matrix with a list of arrays."""
    return [add_up([x * each for x, each in zip(row, rows, strict=True) if x]) for row in matrix.tolist()]


def triangle(lengths: np.ndarray) -> np.ndarray:
    """The positions of three atoms whose sides have these `lengths`."""
    first, second, opposite = lengths
    along = (first**2 + second**2 - opposite**2) / (2 * first)
    return np.array([[0, 0, 0], [first, 0, 0], [along, np.sqrt(second**2 - along**2), 0]])


class RigidWaters:
    """The constraints of waters whose rows are O, H, H, O, H, H and so on. The methods are those of `Constraints`.

    The matrix that couples a rigid triangle's three constraints does not change as it moves. So its inverse corrects
    the momenta in one pass. For positions it is right to first order in the step, and a few passes converge.
    """

    def __init__(self, lengths: np.ndarray, masses: np.ndarray) -> None:
        sides = _INCIDENCE @ triangle(lengths)
        self._squared, self._masses = (lengths**2).tolist(), masses
        self._coupling = _INCIDENCE / masses @ _INCIDENCE.T
        self._inverse = np.linalg.inv(self._coupling * (sides @ sides.T))

    def displacement(self, before: Vectors, after: Vectors, *, thorough: bool = False) -> Vectors:
        along, moved = self._sides(before, _INCIDENCE), self._sides(after, _INCIDENCE)

        def one_pass(_: Array, multipliers: list[Array]) -> list[Array]:
            shifts = _mixed(self._coupling, _pulls(along, multipliers))
            sides = [side + shift for side, shift in zip(moved, shifts, strict=True)]
            errors = [rest - dot(side, side) for rest, side in zip(self._squared, sides, strict=True)]
            changes = _mixed(self._inverse / 2, errors)
            return [materialize(old + change) for old, change in zip(multipliers, changes, strict=True)]

        start = [jnp.zeros_like(side[:, 0]) for side in along]
        multipliers = jax.lax.fori_loop(0, _PASSES * (1 + thorough), one_pass, start)
        return _interleaved(_mixed((_INCIDENCE / self._masses).T, _pulls(along, multipliers)))

    def tangent(self, position: Vectors, momentum: Vectors) -> Vectors:
        along, velocities = (
            self._sides(position, _INCIDENCE),
            self._sides(momentum, _INCIDENCE / self._masses),
        )
        multipliers = _mixed(-self._inverse, list(map(dot, along, velocities)))
        return momentum + _interleaved(
            _mixed(_INCIDENCE.T, _pulls(along, list(map(materialize, multipliers))))
        )

    def broken(self, position: Vectors) -> Bool[Array, " lanes"]:
        sides = zip(self._sides(position, _INCIDENCE), self._squared, strict=True)
        errors = jnp.concatenate([dot(side, side) / rest - 1 for side, rest in sides])
        return (jnp.abs(errors) > 2 * BROKEN).any(axis=0)

    @staticmethod
    def _sides(vectors: Vectors, matrix: np.ndarray) -> list[Array]:
        atoms = [jax.lax.slice_in_dim(vectors, atom, len(vectors), 3) for atom in range(3)]
        return list(map(materialize, _mixed(matrix, atoms)))


def _pulls(along: list[Array], multipliers: list[Array]) -> list[Array]:
    return [side * multiplier[:, None] for side, multiplier in zip(along, multipliers, strict=True)]


def _interleaved(parts: list[Array]) -> Array:
    return jnp.stack(parts, axis=1).reshape(-1, *parts[0].shape[1:])


class WetConstraints:
    """The constraints of a solute and of its water, on whole positions. The methods are those of `Constraints`."""

    def __init__(self, rows: int, *parts: tuple[np.ndarray, Solver]) -> None:
        """Each part is some of the position's `rows`, with the constraints between them."""
        self._parts, held = parts, np.concatenate([own for own, _ in parts])
        self._others = np.setdiff1d(np.arange(rows), held).astype(np.int32)
        self._place = np.argsort(np.append(held, self._others)).astype(np.int32)

    def displacement(self, before: Vectors, after: Vectors, *, thorough: bool = False) -> Vectors:
        moves = [
            part.displacement(pick(before, rows), pick(after, rows), thorough=thorough)
            for rows, part in self._parts
        ]
        return pick(jnp.concatenate([*moves, jnp.zeros_like(pick(after, self._others))]), self._place)

    def tangent(self, position: Vectors, momentum: Vectors) -> Vectors:
        kept = [part.tangent(pick(position, rows), pick(momentum, rows)) for rows, part in self._parts]
        return pick(jnp.concatenate([*kept, pick(momentum, self._others)]), self._place)

    def broken(self, position: Vectors) -> Bool[Array, " lanes"]:
        return jnp.stack([part.broken(pick(position, rows)) for rows, part in self._parts]).any(axis=0)


class Images:
    """Where the particles of a fixed rectangular box lie for CVs and for the log, as `Layout.arranged` has them.

    A position's last three rows are the box.
    """

    def __init__(
        self,
        box: np.ndarray,
        masses: np.ndarray,
        piece: np.ndarray,
        middle: int,
        waters: np.ndarray,
        site_weights: np.ndarray,
    ) -> None:
        """`piece` has each particle's molecule, and `middle` is the molecule whose centre of mass is the origin."""
        self._box, self._edges = column(box), column(np.diag(box))
        self._waters, self._site_weights = waters.astype(np.int32), site_weights
        shares = masses / np.bincount(piece, masses)[piece]
        self._water_shares = shares[waters[0, :3]]
        self._origin_shares = column(shares * (piece == middle))[..., None]
        self._solute = solute = np.setdiff1d(np.arange(len(piece)), waters).astype(np.int32)
        molecules = np.unique(piece[solute])
        self._solute_shares = ((molecules[:, None] == piece[solute]) * shares[solute]).astype(np.float32)
        self._molecule = np.argsort(np.append(molecules, piece[waters[:, 0]]))[piece].astype(np.int32)
        """Each particle's row among the centres of the solute's molecules and then of the waters."""
        self._with_sites = np.arange(len(piece), dtype=np.int32)
        self._with_sites[waters[:, 3:].T.ravel()] = len(piece) + np.arange(waters[:, 3:].size)

    def with_sites(self, position: Vectors) -> Vectors:
        """The particles of a position, without the box, and with each site in its place."""
        if not len(self._site_weights):
            return position[:-3]
        sites = _mixed(self._site_weights, self._water_atoms(position))
        return pick(jnp.concatenate([position[:-3], *sites]), self._with_sites, distinct=True)

    def centered(self, position: Vectors) -> Vectors:
        particles = self.with_sites(position)
        return self._in_box(particles - jnp.sum(particles * self._origin_shares, axis=0))

    def wrapped(self, centered: Vectors) -> Vectors:
        """Each molecule at the image nearest to the origin."""
        solute = jnp.tensordot(self._solute_shares, pick(centered, self._solute), 1, precision="highest")
        centers = jnp.concatenate([solute, *_mixed(self._water_shares[None], self._water_atoms(centered))])
        return self._in_box(
            centered[:-3] - pick(self._edges * jnp.round(centers / self._edges), self._molecule)
        )

    def _water_atoms(self, position: Vectors) -> list[Array]:
        return [pick(position, rows, distinct=True) for rows in self._waters.T[:3]]

    def _in_box(self, particles: Vectors) -> Vectors:
        return jnp.concatenate([particles, jnp.broadcast_to(self._box, (3, *particles.shape[1:]))])
