"""Forces from every term that depends only on distances: bonds, angles, nonbonded pairs and solvent.

Each gives a *push* to some pairs of atoms, −(dE/dr) / r, and atom i feels Σⱼ pushᵢⱼ (xᵢ − xⱼ). An angle is a
function of its triangle's three sides.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from neus_jax.dynamics.rows import Fan, Scalars, Vectors, column, keep, pick, spread, sum_slots
from neus_jax.systems.arctangent import arctan2
from neus_jax.systems.born import born_energy
from neus_jax.systems.molecule import Terms

_SIDES = ([0, 1], [1, 2], [0, 2])


class CentralForces:
    """The table of pairs lists first the *near* ones, those in a bond or an angle."""

    def __init__(self, terms: dict[str, Terms], atoms: int) -> None:
        empty = Terms(np.zeros((0, 3), np.int32), np.zeros((0, 3)))
        bonds, angles, pairs = (terms.get(kind, empty) for kind in ("bonds", "angles", "pairs"))
        near = np.zeros((atoms, atoms), bool)
        near[0, 1] = True  # so that no table is empty
        for first, second in [bonds.atoms.T[:2], *(angles.atoms.T[side] for side in _SIDES)]:
            near[first, second] = near[second, first] = True
        listed = np.concatenate([np.argwhere(np.triu(mask, 1)) for mask in (near, ~near)]).astype(np.int32)
        self._first, self._second = listed.T
        self._near = np.triu(near, 1).sum()
        self._row = np.zeros((atoms, atoms), np.int32)
        self._row[self._first, self._second] = self._row[self._second, self._first] = np.arange(len(listed))

        length, stiffness = bonds.values.T[:2]
        self._springs = self._totals(bonds, [stiffness * length, stiffness])[:, : self._near]
        self._nonbonded = self._totals(pairs, pairs.values.T * [[1], [6], [12]])
        self._angles = _Angles(angles, self._row, self._near) if "angles" in terms else None
        self._solvent = terms.get("born")
        self._partners = ((np.arange(1, atoms)[:, None] + np.arange(atoms)) % atoms).astype(np.int32)

    def _totals(self, terms: Terms, columns: list[np.ndarray] | np.ndarray) -> np.ndarray:
        rows = self._row[terms.atoms[:, 0], terms.atoms[:, 1]]
        return column(np.array([np.bincount(rows, values, len(self._first)) for values in columns]))

    def __call__(self, position: Vectors) -> Vectors:
        push = self._pushes(position)

        def force(partner: Array, row: Array, used: Array) -> Vectors:
            return spread(push, row) * (position - pick(position, partner)) * used[:, None, None]

        atoms = np.arange(len(position))
        return sum_slots(
            force, self._partners, self._row[atoms, self._partners], np.ones(self._partners.shape, np.float32)
        )

    def _pushes(self, position: Vectors) -> Scalars:
        x, y, z = (pick(position[:, c], self._first) - pick(position[:, c], self._second) for c in range(3))
        inverse = keep(jax.lax.rsqrt(x * x + y * y + z * z))
        charges, attraction, repulsion = self._nonbonded
        sixth = inverse**6
        push = inverse**2 * (charges * inverse + sixth * (repulsion * sixth - attraction))
        tension, stiffness = self._springs
        bonded = tension * inverse[: self._near] - stiffness
        if self._angles is not None:
            bonded += self._angles.pushes(inverse)
        if self._solvent is not None:
            push += self._solvent_pushes(self._solvent, inverse)
        return keep(
            jax.lax.dynamic_update_slice_in_dim(keep(push), keep(bonded + push[: self._near]), 0, axis=0)
        )

    def _solvent_pushes(self, solvent: Terms, inverse: Scalars) -> Scalars:
        different = column(1 - np.eye(len(self._row)))
        squared = keep(pick(inverse**-2, self._row) * different)
        slope = keep(jax.grad(lambda squared: born_energy(solvent.values, squared, jnp).sum())(squared))
        flat, atoms = slope.reshape(-1, slope.shape[-1]), len(self._row)
        return -2 * (
            pick(flat, self._first * atoms + self._second) + pick(flat, self._second * atoms + self._first)
        )


class _Angles:
    """With sides a and b about the apex and c opposite, cos θ = (a² + b² − c²) / 2ab."""

    def __init__(self, terms: Terms, row: np.ndarray, near: int) -> None:
        self._sides = [row[tuple(terms.atoms.T[side])] for side in _SIDES]
        self._rest, self._stiffness = column(terms.values.T)
        count = len(terms.atoms)
        angle = np.tile(np.arange(count), 3)
        self._all_sides = Fan.of(np.concatenate(self._sides), near, np.repeat([-1, -1, 1], count)).through(
            angle
        )
        self._legs = Fan.of(np.concatenate(self._sides[:2]), near).through(angle)
        self._near = near

    def pushes(self, inverse: Scalars) -> Scalars:
        a, b, c = (pick(inverse, side) for side in self._sides)
        cosine = keep((a * a * (c * c - b * b) + b * b * c * c) / (2 * a * b * c * c))
        # In a straight angle, such as a nitrile's, the sine and θ − θ₀ vanish together.
        squared_sine = jnp.maximum(1 - cosine**2, 1e-7)
        inverse_sine = jax.lax.rsqrt(squared_sine)
        slope = keep(
            self._stiffness * (self._rest - arctan2(squared_sine * inverse_sine, cosine)) * inverse_sine
        )
        on_legs = self._legs.add(keep(slope * cosine)) * inverse[: self._near] ** 2
        return self._all_sides.add(keep(slope * a * b)) + on_legs
