"""The kernel's loops for a box of water. `forcefield/ewald.py` explains the sums.

Each lane has its own walker, so lanes share no neighbours, and every pair is computed.
"""

from typing import Any

import numpy as np

from neus_jax.kernel.code import Array, Emitter, Index
from neus_jax.kernel.values import Value, objects
from neus_jax.kernel.waves import add_waves
from neus_jax.systems.bath import Bath
from neus_jax.systems.forcefield.ewald import Ewald
from neus_jax.systems.molecule import COULOMB

_REFINED = 1.5
"""`_screened` leaves this factor of its Newton step to the charges."""
_TILE = 24
"""The positions and forces of so many waters stay in the first cache, while all other particles meet them."""


def _acts(constants: Any) -> bool:
    return any(isinstance(each, Value) or each for each in constants)


class BoxWriter:
    """Writes the forces between the rows of `position`, which are in the order of the `bath`, into `force`."""

    def __init__(self, code: Emitter, bath: Bath, edges: np.ndarray, position: Array, force: Array) -> None:
        self._code, self._bath, self._ewald = code, bath, Ewald(edges)
        self._position, self._force, sites = position, force, bath.waters.shape[1]
        self._images, self._scalars = ([code.array(_TILE, width) for _ in range(sites)] for width in (3, 1))

    def place_sites(self) -> None:
        with self._code.loop(len(self._bath.waters) * bool(self._bath.site_weights.size)) as water:
            rows = self._rows(water)
            atoms = objects([self._position[row] for row in rows[:3]])
            for row, weights in zip(rows[3:], self._bath.site_weights, strict=True):
                self._position[row] = objects(weights) @ atoms

    def pass_on_site_forces(self) -> None:
        with self._code.loop(len(self._bath.waters) * bool(self._bath.site_weights.size)) as water:
            rows = self._rows(water)
            for row, weights in zip(rows[3:], self._bath.site_weights.tolist(), strict=True):
                on_site, self._force[row] = self._force[row], 0
                for atom, weight in zip(rows, weights, strict=False):
                    self._force[atom] += on_site * weight

    def add_forces(self) -> None:
        self._between_waters()
        self._between_solute_and_waters()
        self._within_solute()
        self._exclusions()
        add_waves(self._code, self._ewald, self._bath.charges, self._position, self._force)

    def _rows(self, water: Index) -> list[Index]:
        return [water.lookup(rows) for rows in self._bath.waters.T]

    def _image_shift(self, apart: np.ndarray) -> np.ndarray:
        edges = zip(apart, self._ewald.edges.tolist(), strict=True)
        return objects([(each / edge).intrinsic("rint") * edge for each, edge in edges])

    def _screened(self, squared: Value) -> Value:
        """The screened `f_over_r` of unit charges, over `_REFINED`. It is zero at the reach, so r stops there."""
        within = squared.minimum(self._ewald.reach**2)
        estimate = within.rough_rsqrt()
        square = estimate * estimate
        # One Newton step, taken on the cube: r⁻³ ≈ y³ (5 − 3 r² y²) / 2.
        return (square * estimate) * (5 / 3 - within * square) - self._ewald.smooth(within, 1 / _REFINED)

    def _f_over_r(self, squared: Value, charges: Any, attraction: Any, repulsion: Any) -> Any:
        """The constants are those of `_constants`. A term whose constants are the number 0 costs nothing."""
        coulomb = self._screened(squared) * charges
        if not _acts([attraction, repulsion]):
            return coulomb
        inverse = 1 / squared
        sixth = inverse * inverse * inverse
        dispersion = sixth * inverse * (sixth * repulsion - attraction)
        return (squared < self._bath.cutoff.item() ** 2).where(dispersion, 0) + coulomb

    def _constants(self, first: Any, second: Any) -> np.ndarray:
        """The three constants of `_f_over_r` for some pairs of particles, on the first axis."""
        charges, kinds = self._bath.charges, self._bath.kinds
        attraction, repulsion = np.moveaxis(self._bath.lennard_jones[kinds[first], kinds[second]], -1, 0)
        return np.array(
            [_REFINED * COULOMB * charges[first] * charges[second], 6 * attraction, 12 * repulsion]
        )

    def _meet_tile(
        self, own: list[Index], constants: np.ndarray, start: Index, count: Index, force: Array
    ) -> None:
        """Add the forces between the particles `own` and `count` waters, each at the image nearest to the first.

        `constants` is [3, those particles, a water's]. Short loops that keep their values in registers are the fastest.
        """
        code, scalars, origin, first = self._code, self._scalars, self._position[own[0]], start.times(1)

        def rows_of(slot: Index) -> list[Index]:
            return self._rows(slot._replace(counter=code.builder.add(slot.counter, first)))

        with code.loop(count) as slot:
            there = objects([self._position[row] for row in rows_of(slot)])
            for images, image in zip(self._images, there + self._image_shift(origin - there[0]), strict=True):
                images[slot] = image
        for atom, of_atom in zip(own, constants.swapaxes(0, 1), strict=True):
            here, total = self._position[atom], code.variable([0, 0, 0])
            sites = [site for site, each in enumerate(of_atom.T) if _acts(each)]
            with code.loop(count) as slot:
                for site in sites:
                    apart = here - self._images[site][slot]
                    scalars[site][slot] = apart @ apart
            with code.loop(count) as slot:
                for site in sites:
                    scalars[site][slot] = self._f_over_r(scalars[site][slot][0], *of_atom[:, site])
            with code.loop(count) as slot:
                rows = rows_of(slot)
                for site in sites:
                    push = (here - self._images[site][slot]) * scalars[site][slot][0]
                    total[0] += push
                    force[rows[site]] -= push
            force[atom] += total[0]

    def _between_waters(self) -> None:
        code, (first, *_), count = self._code, self._bath.waters, len(self._bath.waters)
        constants = self._constants(first[:, None], first)
        # The forces are summed in units of the hydrogens' own constant, so four pairs in nine need no factor.
        unit, scaled = constants[0, 1, 1] or 1.0, code.array(len(self._bath.order), 3)
        with code.loop(count) as water:
            for row in self._rows(water):
                scaled[row] = 0
        visits = [(i, at, min(_TILE, i - at)) for at in range(0, count, _TILE) for i in range(at + 1, count)]
        with code.loop(len(visits)) as visit:
            water, start, size = (visit.lookup(each) for each in np.array(visits, int).reshape(-1, 3).T)
            self._meet_tile(self._rows(water), objects(constants / unit), start, size, scaled)
        with code.loop(count) as water:
            for row in self._rows(water):
                self._force[row] += scaled[row] * unit

    def _between_solute_and_waters(self) -> None:
        code, solute, count = self._code, np.arange(self._bath.solute), len(self._bath.waters)
        constants = self._constants(solute[None, None], self._bath.waters[0][None, :, None])
        starts = np.arange(0, count, _TILE)
        with code.loop(len(starts)) as tile, code.loop(len(solute)) as atom:
            start, size = tile.lookup(starts), tile.lookup(np.minimum(count - starts, _TILE))
            self._meet_tile([atom], atom.constant(constants), start, size, self._force)

    def _within_solute(self) -> None:
        acts, excluded = np.triu(np.ones((self._bath.solute,) * 2, bool), 1), np.sort(self._bath.excluded)
        acts[tuple(excluded[excluded[:, 1] < len(acts)].T)] = False
        pairs = np.argwhere(acts)
        with self._code.loop(len(pairs)) as row:
            first, second = (row.lookup(atoms) for atoms in pairs.T)
            apart = self._position[first] - self._position[second]
            apart = apart - self._image_shift(apart)
            self._push(
                first, second, apart * self._f_over_r(apart @ apart, *row.constant(self._constants(*pairs.T)))
            )

    def _exclusions(self) -> None:
        """The waves hold the smooth force of every pair, so that of an excluded pair is taken out here."""
        pairs = self._bath.excluded
        with self._code.loop(len(pairs)) as row:
            first, second = (row.lookup(atoms) for atoms in pairs.T)
            apart = self._position[first] - self._position[second]
            charges = row.constant(-COULOMB * self._bath.charges[pairs].prod(axis=1))
            self._push(first, second, apart * (self._ewald.smooth(apart @ apart) * charges))

    def _push(self, first: Index, second: Index, force: np.ndarray) -> None:
        self._force[first] += force
        self._force[second] -= force
