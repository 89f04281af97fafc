"""Forces from every term that depends only on distances: bonds, angles, nonbonded pairs and solvent.

Each gives a *push* to some pairs of atoms, −(dE/dr) / r, and atom i feels Σⱼ pushᵢⱼ (xᵢ − xⱼ). An angle is a
function of its triangle's three sides.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neus_jax.dynamics.rows import Fan, Scalars, Vectors, column, materialize, pick
from neus_jax.systems.forcefield.arctangent import arctan2
from neus_jax.systems.forcefield.born import Born
from neus_jax.systems.forcefield.pairs import AllPairs, Block, inverse_distances
from neus_jax.systems.molecule import Terms

_SIDES = ([0, 1], [1, 2], [0, 2])
_NO_TERMS = Terms(np.zeros((0, 3), np.int32), np.zeros((0, 3)))


class CentralForces:
    def __init__(self, terms: dict[str, Terms], atoms: int) -> None:
        self._bonded = _Bonded(terms.get("bonds", _NO_TERMS), terms.get("angles", _NO_TERMS), atoms)
        pairs = terms.get("pairs", _NO_TERMS)
        nonbonded = np.zeros((atoms, atoms, 3))
        for first, second in (pairs.atoms.T[:2], pairs.atoms.T[1::-1]):
            np.add.at(nonbonded, (first, second), pairs.values * (1, 6, 12))
        self._pairs = AllPairs(atoms, [self._bonded.row, *np.moveaxis(nonbonded.astype(np.float32), -1, 0)])
        self._solvent = terms.get("born")

    def __call__(self, position: Vectors) -> Vectors:
        bonded = self._bonded.pushes(position)
        solvent = None if self._solvent is None else _solvent_pushes(self._solvent, self._pairs, position)

        def forces(block: Block) -> Vectors:
            bonded_row = block.constants[0]
            charges, attraction, repulsion = (constant[:, None] for constant in block.constants[1:])
            inverse = inverse_distances(position, block.first, block.second)
            sixth = inverse**6
            push = inverse**2 * (charges * inverse + sixth * (repulsion * sixth - attraction))
            if solvent is not None:
                push += solvent(block, inverse)
            return block.forces(materialize(push + pick(bonded, bonded_row)), position)

        return self._pairs.sum(forces, jnp.zeros_like(position))


class _Bonded:
    """The pushes of the pairs that are in a bond or an angle, as a table whose row 0 is zero."""

    def __init__(self, bonds: Terms, angles: Terms, atoms: int) -> None:
        ends = np.concatenate([bonds.atoms[:, :2], *(angles.atoms[:, side] for side in _SIDES)])
        listed = np.concatenate([[[0, 1]], np.unique(np.sort(ends), axis=0)]).astype(np.int32)
        self._first, self._second = listed.T
        self.row = np.zeros((atoms, atoms), np.int32)
        """Where the table holds each pair."""
        self.row[self._first, self._second] = self.row[self._second, self._first] = np.arange(len(listed))
        rows, (length, stiffness) = self.row[tuple(bonds.atoms.T[:2])], bonds.values.T[:2]
        self._tension = column(np.bincount(rows, stiffness * length, len(listed)))
        self._stiffness = column(np.bincount(rows, stiffness, len(listed)))
        self._angles = _Angles(angles, self.row, len(listed)) if len(angles.atoms) else None

    def pushes(self, position: Vectors) -> Scalars:
        inverse = inverse_distances(position, self._first, self._second)
        springs = self._tension * inverse - self._stiffness
        return materialize(springs if self._angles is None else springs + self._angles.pushes(inverse))


class _Angles:
    """With sides a and b about the apex and c opposite, cos θ = (a² + b² − c²) / 2ab."""

    def __init__(self, terms: Terms, row: np.ndarray, rows: int) -> None:
        self._sides = [row[tuple(terms.atoms.T[side])] for side in _SIDES]
        self._rest, self._stiffness = column(terms.values.T)
        count = len(terms.atoms)
        angle, signs = np.tile(np.arange(count), 3), np.repeat([-1, -1, 1], count)
        self._onto_sides = Fan.of(np.concatenate(self._sides), rows, signs).through(angle)
        self._onto_legs = Fan.of(np.concatenate(self._sides[:2]), rows).through(angle)

    def pushes(self, inverse: Scalars) -> Scalars:
        a, b, c = (pick(inverse, side) for side in self._sides)  # the sides' inverses
        cosine = materialize((a * a * (c * c - b * b) + b * b * c * c) / (2 * a * b * c * c))
        # In a straight angle, such as a nitrile's, the sine and θ − θ₀ vanish together.
        squared_sine = jnp.maximum(1 - cosine**2, 1e-7)
        inverse_sine = jax.lax.rsqrt(squared_sine)
        slope = materialize(
            self._stiffness * (self._rest - arctan2(squared_sine * inverse_sine, cosine)) * inverse_sine
        )
        return (
            self._onto_sides.add(materialize(slope * a * b))
            + self._onto_legs.add(materialize(slope * cosine)) * inverse**2
        )


def _solvent_pushes(terms: Terms, pairs: AllPairs, position: Vectors) -> Callable[[Block, Scalars], Scalars]:
    """The pushes of a block at its inverse distances, by the chain rule through the Born radii.

    JAX differentiates each of the model's formulas; the sums between them are ours, as they must not scatter.
    """
    born, atoms, zero = Born(terms.values, jnp), len(position), jnp.zeros_like(position[:, 0])

    def shadings(block: Block) -> Scalars:
        distance = 1 / inverse_distances(position, block.first, block.second)
        of_first = materialize(born.shading(distance, block.first, block.second) * block.counted)
        of_second = materialize(born.shading(distance, block.second, block.first) * block.counted)
        return block.totals(of_first, of_second, atoms)

    radii, radii_slope = map(materialize, _with_slope(born.radii, pairs.sum(shadings, zero)))

    def pair_energy(block: Block, inverse: Scalars, scale: Scalars | float = 1.0) -> Scalars:
        product = pick(radii, block.first) * pick(radii, block.second) * scale
        return born.pair_energy(inverse**-2, product, block.first, block.second) * block.counted

    def by_log_radii(block: Block) -> Scalars:
        inverse = inverse_distances(position, block.first, block.second)
        slope = materialize(
            _with_slope(lambda scale: pair_energy(block, inverse, scale), jnp.ones_like(inverse))[1]
        )
        return block.totals(slope, slope, atoms)

    by_radii = _with_slope(born.own_energy, radii)[1] + pairs.sum(by_log_radii, zero) / radii
    by_shading = materialize(by_radii * radii_slope)

    def pushes(block: Block, inverse: Scalars) -> Scalars:
        def through(atom: Array, other: Array) -> Scalars:
            slope = _with_slope(lambda distance: born.shading(distance, atom, other), 1 / inverse)[1]
            return materialize(pick(by_shading, atom) * slope * block.counted)

        direct = materialize(_with_slope(lambda inverse: pair_energy(block, inverse), inverse)[1])
        return inverse * (
            direct * inverse**2 - through(block.first, block.second) - through(block.second, block.first)
        )

    return pushes


def _with_slope(function: Callable[[Scalars], Scalars], at: Scalars) -> tuple[Scalars, Scalars]:
    """The value and derivative of a function that acts element by element."""
    return jax.jvp(function, (at,), (jnp.ones_like(at),))
