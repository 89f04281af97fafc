"""Systems with several states, and their exact statistics by linear algebra that shares no code with the product."""

from dataclasses import dataclass
from functools import cached_property
from itertools import permutations
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

CORNERS = {"SW": (-1, -1), "SE": (1, -1), "NW": (-1, 1), "NE": (1, 1)}
"""The four wells' names and places."""


class Between(NamedTuple):
    """Transition path theory between two sets of basins, which ignores all others. Fields are by site."""

    estimates: dict[str, float]
    q_forward: np.ndarray
    q_backward: np.ndarray
    reactive_ab: np.ndarray
    current_ab: np.ndarray
    """[sites, dimensions]: reactive displacement per unit time, half of each jump given to either end."""


@dataclass(frozen=True, eq=False)
class Jumps:
    """A process on `sites`, [sites, dimensions], with `rates` of jumps between them, and a mask for each basin."""

    sites: np.ndarray
    rates: csr_array
    basins: dict[str, np.ndarray]

    @cached_property
    def density(self):
        balance = (self.rates - diags_array(self.rates.sum(axis=1))).T.tocsr()
        pinned, density = int(np.argmax(next(iter(self.basins.values())))), np.ones(len(self.sites))
        free = np.arange(len(density)) != pinned
        density[free] = spsolve(balance[free][:, free].tocsc(), -balance[free][:, [pinned]].toarray()[:, 0])
        return density / density.sum()

    @cached_property
    def _flows(self):
        return csr_array(diags_array(self.density) @ self.rates)

    def _first(self, names, others, backward=False):
        """The chance of reaching any basin of `names` before any of `others`, or of having come from one."""
        target, other = (np.any([self.basins[name] for name in each], axis=0) for each in (names, others))
        flows, free, chance = (
            csr_array(self._flows.T if backward else self._flows),
            ~(target | other),
            1.0 * target,
        )
        moves = csr_array(diags_array(1 / flows.sum(axis=1)) @ flows)[free]
        system = diags_array(np.ones(free.sum())) - moves[:, free]
        chance[free] = spsolve(system.tocsc(), moves @ chance)
        return chance

    @cached_property
    def network(self):
        """The exact values under their paths in `results.json`, as in `rates.SW.SE`."""
        rest = {name: [other for other in self.basins if other != name] for name in self.basins}
        last = {name: self.density @ self._first([name], rest[name], backward=True) for name in rest}
        toward = {name: self._flows @ self._first([name], rest[name]) for name in rest}
        flux = {(a, b): toward[b][self.basins[a]].sum() for a, b in permutations(rest, 2)}
        found = {f"states.{name}.population": last[name] for name in rest}
        found |= {f"states.{a}.lifetime": last[a] / sum(flux[a, b] for b in rest[a]) for a in rest}
        found |= {f"rates.{a}.{b}": each / last[a] for (a, b), each in flux.items()}
        return found | {f"fluxes.{a}.{b}": each for (a, b), each in flux.items()}

    def between(self, a, b):
        """`a` and `b` are lists of names."""
        forward, backward = self._first(b, a), self._first(a, b, backward=True)
        jumps = (diags_array(backward) @ self._flows @ diags_array(forward)).tocoo()
        in_a = np.any([self.basins[name] for name in a], axis=0)
        flux, last_a = jumps.data[in_a[jumps.row]].sum(), self.density @ backward
        moved, current = (
            jumps.data[:, None] * (self.sites[jumps.col] - self.sites[jumps.row]),
            0.0 * self.sites,
        )
        for ends in (jumps.row, jumps.col):
            np.add.at(current, ends, moved / 2)
        reactive = self.density * backward * forward
        estimates = {
            "flux_ab": flux,
            "rate_ab": flux / last_a,
            "rate_ba": flux / (1 - last_a),
            "p_last_a": last_a,
            "path_time_ab": reactive.sum() / flux,
            "path_time_ba": self.density @ ((1 - backward) * (1 - forward)) / flux,
        }
        return Between(estimates, forward, backward, reactive, current)


def _neighbours(shape):
    """The rows of every two sites of a grid that lie side by side, both ways round."""
    rows = np.arange(np.prod(shape)).reshape(shape)
    low, high = (
        np.concatenate([np.delete(rows, end, axis).ravel() for axis in range(len(shape))]) for end in (-1, 0)
    )
    return np.concatenate([low, high]), np.concatenate([high, low])


def four_wells(position):
    """Four wells of unequal depth, near the `CORNERS`."""
    x, y = position[0], position[1]
    return (x**2 - 1) ** 2 + 0.85 * (y**2 - 1) ** 2 + 0.05 * x + 0.1 * y + 0.06 * x * y


def diffusion(energy, kT, axes, basins):
    """Brownian dynamics with mobility 1, by finite volumes on the evenly spaced `axes`.

    `basins` holds a function for each name, which says which of the sites lie in it.
    """
    sites = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    a, b = _neighbours([len(each) for each in axes])
    climb = energy((sites[a] + sites[b]).T / 2) - energy(sites[a].T)
    rates = kT * np.exp(-climb / kT) / np.square(sites[a] - sites[b]).sum(axis=1)
    return Jumps(sites, csr_array((rates, (a, b))), {name: inside(sites) for name, inside in basins.items()})


def _unseen(kT, frame):
    """A walk that is seen once a frame meets a basin's edge 0.5826 RMS moves further on (Siegmund, 1979)."""
    return 0.5826 * np.sqrt(2 * kT * frame)


def _brownian(energy, kT, timestep, frame):
    dynamics = {"integrator": "brownian", "kT": kT, "timestep": timestep, "friction": 1.0, "frame": frame}
    return {"system": {"energy": energy}, "dynamics": dynamics}


@dataclass(frozen=True)
class FourWells:
    """Brownian dynamics on `four_wells`, with a disc in each well."""

    kT: float = 0.15
    radius: float = 0.3
    frame: float = 0.01

    def config(self):
        return _brownian(four_wells, self.kT, self.frame / 5, self.frame) | {
            "cvs": {"x": {"position": 0}, "y": {"position": 1}},
            "basins": {
                name: {"center": {"x": x, "y": y}, "radius": self.radius, "start": [1.0 * x, 1.0 * y]}
                for name, (x, y) in CORNERS.items()
            },
            "strata": {cv: {"range": [-1.3, 1.3]} for cv in "xy"},
        }

    @cached_property
    def exact(self):
        radius, axis = self.radius - _unseen(self.kT, self.frame), np.linspace(-1.7, 1.7, 171)
        discs = {
            name: lambda x, at=at: np.linalg.norm(x - at, axis=1) < radius for name, at in CORNERS.items()
        }
        return diffusion(four_wells, self.kT, (axis, axis), discs)


def three_wells(position):
    """Wells near −1, 0 and 1, the last of which lies highest."""
    x = position[0]
    return 6.75 * x**2 * (x**2 - 1) ** 2 + 0.1 * x


@dataclass(frozen=True)
class ThreeWells:
    """Brownian dynamics on `three_wells`. `ranges` holds each basin's name and its two ends."""

    ranges: tuple[tuple[str, float, float], ...] = (("A", -1.1, -0.9), ("I", -0.15, 0.15), ("B", 0.9, 1.1))
    kT: float = 0.15
    frame: float = 0.002

    def config(self):
        return _brownian(three_wells, self.kT, self.frame / 5, self.frame) | {
            "cvs": {"x": {"position": 0}},
            "basins": {
                name: {"range": {"x": [*ends]}, "start": [sum(ends) / 2]} for name, *ends in self.ranges
            },
            "strata": {"x": {"range": [-1.2, 1.2]}},
        }

    @cached_property
    def exact(self):
        shift = _unseen(self.kT, self.frame)
        ranges = {
            name: lambda x, low=low, high=high: (x[:, 0] > low + shift) & (x[:, 0] < high - shift)
            for name, low, high in self.ranges
        }
        return diffusion(three_wells, self.kT, (np.linspace(-1.35, 1.35, 5401),), ranges)


@dataclass(frozen=True)
class FourBasins:
    """Metropolis moves on a lattice over `four_wells`, driven anticlockwise by the force `drive` × (−y, x).

    Each basin is the 3 × 3 sites around a well. Time is in steps, and lengths are in sites.
    """

    beta: float = 6.0
    drive: float = 0.1
    size = 15
    spacing = 0.2
    moves = ((1, 0), (-1, 0), (0, 1), (0, -1))

    @property
    def centers(self):
        return {name: [self.size // 2 + round(x / self.spacing) for x in at] for name, at in CORNERS.items()}

    @cached_property
    def _acceptance(self):
        """[size, size, moves]"""
        sites = np.indices((self.size, self.size))[..., None]
        targets = sites + np.transpose(self.moves)[:, None, None]
        here, there = ((each - self.size // 2) * self.spacing for each in (sites, targets))
        work = self.drive * (here[0] * there[1] - here[1] * there[0])
        chance = np.minimum(1, np.exp(-self.beta * (four_wells(there) - four_wells(here) - work)))
        return chance * ((targets >= 0) & (targets < self.size)).all(axis=0)

    @cached_property
    def step(self):
        import jax
        import jax.numpy as jnp

        moves, thresholds = np.int32(self.moves), np.uint32(np.round(self._acceptance * 2**30))

        def step(key, site):
            bits = jax.random.bits(key, dtype=jnp.uint32)
            move, (i, j) = bits >> 30, site.astype(jnp.int32)
            return site + (bits % 2**30 < jnp.asarray(thresholds)[i, j, move]) * jnp.asarray(moves)[move]

        return step

    def config(self):
        return {
            "system": {"step": self.step},
            "cvs": {"x": {"position": 0}, "y": {"position": 1}},
            "basins": {
                name: {"center": {"x": x, "y": y}, "radius": 1.5, "start": [x, y]}
                for name, (x, y) in self.centers.items()
            },
            "strata": {cv: {"range": [-0.5, self.size - 0.5]} for cv in "xy"},
        }

    @cached_property
    def exact(self):
        sites = np.indices((self.size, self.size)).reshape(2, -1).T
        row, move = np.nonzero(chance := self._acceptance.reshape(len(sites), -1))
        rates = csr_array((chance[row, move] / 4, (row, row + (self.moves @ np.array([self.size, 1]))[move])))
        basins = {name: np.abs(sites - at).max(axis=1) <= 1 for name, at in self.centers.items()}
        return Jumps(sites, rates, basins)


def network_estimates(results):
    """The estimates of a run's `results` that `Jumps.network` has values for."""
    states = results.states.items()
    found = {
        f"states.{name}.{key}": state[key] for name, state in states for key in ("population", "lifetime")
    }
    for key, table in (("rates", results.rates), ("fluxes", results.fluxes)):
        found |= {f"{key}.{a}.{b}": each for a, row in table.items() for b, each in row.items()}
    return found
