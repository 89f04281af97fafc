"""The kernel's loops for a box of water. `forcefield/ewald.py` explains the sums.

Each lane has its own walker, so lanes share no neighbours, and every pair is computed.
"""

from typing import Any

import numpy as np

from neus_jax.kernel import functions
from neus_jax.kernel.code import Array, Emitter, Index
from neus_jax.kernel.values import Value, objects
from neus_jax.systems.bath import Bath
from neus_jax.systems.forcefield.ewald import Ewald
from neus_jax.systems.molecule import COULOMB

_REFINED = 1.5
"""`_screened` leaves this factor of its Newton step to the charges."""
_TILE = 24
"""The positions and forces of so many waters stay in the first cache, while all other particles meet them."""
_SUMMED_AT_ONCE = 2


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
        self._waves()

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
            water, start, size = (visit.lookup(each) for each in np.reshape(visits, (-1, 3)).T)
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

    def _waves(self) -> None:
        code, influence = self._code, self._ewald.influence()
        waves = [tuple(each) for each in np.argwhere(influence).tolist()]
        charged = np.flatnonzero(self._bath.charges)
        batches = np.resize(charged, (-(-len(charged) // _SUMMED_AT_ONCE), _SUMMED_AT_ONCE))
        charges = self._bath.charges[batches] * (np.arange(batches.size) < len(charged)).reshape(
            batches.shape
        )
        phases, sums, slopes = (
            code.array(len(self._bath.order), 6),
            code.array(len(waves)),
            code.array(len(waves)),
        )
        with code.loop(len(charged)) as row:
            angles = self._position[row.lookup(charged)] * (2 * np.pi / self._ewald.edges)
            both = [functions.sine_and_cosine(functions.wrapped(angle)) for angle in angles]
            phases[row.lookup(charged)] = objects(both).ravel()
        with code.loop(len(waves)) as wave:
            sums[wave] = 0
        with code.loop(len(batches)) as batch:
            bases = [self._functions(phases[batch.lookup(atoms)]) for atoms in batches.T]
            bases = [
                [x * charge, y, z] for (x, y, z), charge in zip(bases, batch.constant(charges.T), strict=True)
            ]
            planes: dict[tuple[int, int], list[Any]] = {}
            for number, (a, b, c) in enumerate(waves):
                if (a, b) not in planes:
                    planes[a, b] = [x[a] * y[b] for x, y, _ in bases]
                terms = (plane * z[c] for plane, (*_, z) in zip(planes[a, b], bases, strict=True))
                sums[number] = sum(terms, sums[number][0])

        # The slope of a cosine is a multiple of its sine, and the other way round.
        partners = [
            np.arange(size) + np.resize([-1, 1], size) * (np.arange(size) > 0) for size in influence.shape
        ]
        rates = [
            2 * np.pi / edge * self._ewald.multiples(axis) * np.resize([1, -1], size)
            for axis, (edge, size) in enumerate(zip(self._ewald.edges, influence.shape, strict=True))
        ]
        with code.loop(len(waves)) as wave:
            sums[wave] *= wave.constant(-2 * influence[influence != 0])
            slopes[wave] = sums[wave] * wave.constant(rates[2][np.nonzero(influence)[2]])
        with code.loop(len(charged)) as row:
            atom, total = row.lookup(charged), objects([0, 0, 0])
            x, y, z = self._functions(phases[atom])
            dx, dy = (each[partners[axis]] * objects(rates[axis]) for axis, each in enumerate((x, y)))
            for a in range(len(x)):
                across = objects([0, 0, 0])
                for b in range(len(y)):
                    line = [(number, wave[2]) for number, wave in enumerate(waves) if wave[:2] == (a, b)]
                    value = sum(sums[number][0] * z[c] for number, c in line)
                    slope = sum(slopes[number][0] * z[partners[2][c]] for number, c in line if c)
                    across += objects([y[b] * value, dy[b] * value, y[b] * slope])
                total += across * objects([dx[a], x[a], x[a]])
            self._force[atom] += total * atom.constant(self._bath.charges)

    def _functions(self, phases: np.ndarray) -> list[np.ndarray]:
        """The functions of each axis, as `Ewald.multiples` lists them, by Chebyshev's recurrence."""
        found = []
        for (sine, cosine), harmonics in zip(phases.reshape(3, 2), self._ewald.harmonics, strict=True):
            row, twice = [1, 0, cosine, sine], cosine + cosine
            for _ in range(2 * harmonics - 2):
                row.append(twice * row[-2] - row[-4])
            found.append(objects([1, *row[2:]]))
        return found
