"""The kernel's Ewald sum over waves. A *wave* is a product of a function of x, of y and of z: see `Ewald.influence`."""

from typing import Any

import numpy as np

from neus_jax.dynamics.rows import sine_and_cosine
from neus_jax.kernel import functions
from neus_jax.kernel.code import Array, Emitter
from neus_jax.kernel.values import objects
from neus_jax.systems.forcefield.ewald import Ewald

_SUMMED_AT_ONCE = 2
"""Each sum is loaded and stored once for so many particles."""


def add_waves(code: Emitter, ewald: Ewald, charges: np.ndarray, position: Array, force: Array) -> None:
    influence, charged, phases = ewald.influence(), np.flatnonzero(charges), code.array(len(charges), 6)
    waves = np.argwhere(influence)
    with code.loop(len(charged)) as row:
        angles = position[row.lookup(charged)] * (2 * np.pi / ewald.edges)
        both = [sine_and_cosine(functions.wrapped(angle)) for angle in angles]
        phases[row.lookup(charged)] = objects(both).ravel()
    sums, slopes = _sums(code, ewald, waves, charges, phases), code.array(len(waves))
    (x_partner, x_rate), (y_partner, y_rate), (z_partner, z_rate) = (_derivatives(ewald, i) for i in range(3))
    with code.loop(len(waves)) as wave:
        sums[wave] *= wave.constant(-2 * influence[tuple(waves.T)])
        slopes[wave] = sums[wave] * wave.constant(z_rate[waves[:, 2]])
    with code.loop(len(charged)) as row:
        atom, total = row.lookup(charged), objects([0, 0, 0])
        x, y, z = _functions(ewald, phases[atom])
        dx, dy = x[x_partner] * objects(x_rate), y[y_partner] * objects(y_rate)
        for a in range(len(x)):
            across = objects([0, 0, 0])
            for b in range(len(y)):
                line = [(number, c) for number, (*ab, c) in enumerate(waves.tolist()) if ab == [a, b]]
                value = sum(sums[number][0] * z[c] for number, c in line)
                slope = sum(slopes[number][0] * z[z_partner[c]] for number, c in line if c)
                across += objects([y[b] * value, dy[b] * value, y[b] * slope])
            total += across * objects([dx[a], x[a], x[a]])
        force[atom] += total * atom.constant(charges)


def _sums(code: Emitter, ewald: Ewald, waves: np.ndarray, charges: np.ndarray, phases: Array) -> Array:
    """Each wave's sum over the charges."""
    charged, sums = np.flatnonzero(charges), code.array(len(waves))
    batches = np.resize(charged, (-(-len(charged) // _SUMMED_AT_ONCE), _SUMMED_AT_ONCE))
    counted = np.arange(batches.size).reshape(batches.shape) < len(charged)
    with code.loop(len(waves)) as wave:
        sums[wave] = 0
    with code.loop(len(batches)) as batch:
        bases = [_functions(ewald, phases[batch.lookup(atoms)]) for atoms in batches.T]
        for basis, charge in zip(bases, batch.constant((charges[batches] * counted).T), strict=True):
            basis[0] = basis[0] * charge
        planes: dict[tuple[int, int], list[Any]] = {}
        for number, (a, b, c) in enumerate(waves.tolist()):
            if (a, b) not in planes:
                planes[a, b] = [x[a] * y[b] for x, y, _ in bases]
            terms = (plane * z[c] for plane, (*_, z) in zip(planes[a, b], bases, strict=True))
            sums[number] = sum(terms, sums[number][0])
    return sums


def _functions(ewald: Ewald, phases: np.ndarray) -> list[np.ndarray]:
    """The functions of each axis, from its first sine and cosine by Chebyshev's recurrence."""
    found = []
    for (sine, cosine), harmonics in zip(phases.reshape(3, 2), ewald.harmonics, strict=True):
        row, twice = [1, 0, cosine, sine], cosine + cosine
        for _ in range(2 * harmonics - 2):
            row.append(twice * row[-2] - row[-4])
        found.append(objects([1, *row[2:]]))
    return found


def _derivatives(ewald: Ewald, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """The slope of each function of an axis is a multiple of another. This gives that other, and the multiple."""
    multiples = ewald.multiples(axis)
    signs = np.resize([1, -1], len(multiples)) * (multiples > 0)
    return np.arange(len(multiples)) - signs, 2 * np.pi / ewald.edges[axis] * multiples * signs
