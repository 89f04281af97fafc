"""The potential energy of each start, and a warning of one that is far too hot."""

import numpy as np

from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.builders.gradient import Evaluate, evaluator, require_true_gradient
from neus_jax.errors import InputError, Warn
from neus_jax.numerics.constants import BOLTZMANN
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.models import MODELS
from neus_jax.systems.molecule import Molecule, Terms
from neus_jax.systems.system import System

_HOT_ATOM = 200.0
"""An atom with so many kT of strain is too hot. Thermal motion gives some tens at most."""
_HOT_COORDINATE, _HOT_MARGIN = 2.5, 50.0
"""A start is too hot above so many kT for each coordinate, five times the thermal energy, plus this margin."""
_HOT_FORCE = 3e4
"""A force above this, in kJ/mol/nm, is too hot. Thermal motion gives about a fifth of this at most."""
_ROOM = 300.0
"""Structures are made for this temperature in K, so a colder run is judged as if it had it."""
_DESCENT_STEPS = 200


def start_energies(system: System, warn: Warn) -> list[float | None]:
    """The starts' energies as they were given, without walls, or None if a system has only a force or a step."""
    if (molecule := system.molecule) is not None and not molecule.is_all_terms:
        return _by_openmm(system, molecule, warn)
    energies = np.zeros(len(system.given))
    if molecule is not None:
        for key, start in system.given.items():
            _warn_of_strain(system, molecule, key, start, warn)
        energies += [energy(molecule.terms, start) for start in system.given.values()]
    if (of_walker := system.energy) is None:
        return [float(each) if molecule else None for each in energies]
    evaluate = evaluator(of_walker)
    if system.source not in MODELS:
        require_true_gradient(system, evaluate)
    own = evaluate(np.stack(list(system.starts.values())))[0].astype(float)
    if molecule is None or not molecule.terms:  # beside a force field, it need have no minimum of its own
        _warn_of_drops(system, own - _descend(evaluate, system), warn)
    return (energies + own).tolist()


def _warn_of_drops(system: System, falls: np.ndarray, warn: Warn) -> None:
    drops = falls / system.conditions.kT
    for key, drop in zip(system.starts, drops, strict=True):
        if drop > _HOT_COORDINATE * np.prod(system.shape) + _HOT_MARGIN:
            warn(
                f"{key} is far too hot: its energy is at least {drop:.3g} kT above the nearest minimum. Check it "
                f"and dynamics.{'temperature' if system.molecule else 'kT'}, or minimise it."
            )


def _by_openmm(system: System, molecule: Molecule, warn: Warn) -> list[float | None]:
    """A System's terms are not known one by one, so a hot start shows by its largest force."""
    from neus_jax.systems.contexts import deserialized, energies_and_forces

    found = energies_and_forces(deserialized(molecule.system), list(system.given.values()))
    for key, (total, forces) in zip(system.given, found, strict=True):
        if not np.isfinite(total):
            raise InputError(f"{key} has no finite energy, since atoms coincide; correct the structure.")
        sizes = np.linalg.norm(forces, axis=1) * (molecule.masses > 0)
        if sizes[worst := int(sizes.argmax())] > _HOT_FORCE:
            warn(
                f"{key} is far too hot: atom {worst} ({Atoms.of(system).label(worst)}) feels {sizes[worst]:.3g} "
                "kJ/mol/nm. Check the order and names of its atoms and its box, or set system.minimize = true."
            )
    return [total for total, _ in found]


def _descend(evaluate: Evaluate, system: System) -> np.ndarray:
    """Energies after steepest descent. A step must fall about as its slope predicts, so it jumps no barrier."""
    assert system.mechanics is not None
    positions, kT = np.stack(list(system.starts.values())), system.conditions.kT
    shape, count, moving = positions.shape, len(positions), system.mechanics.moving(positions[0])

    def flat(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        energies, slopes = evaluate(points.reshape(shape).astype(np.float32))
        return np.array(energies, float), np.where(moving, np.array(slopes, float), 0).reshape(count, -1)

    points = positions.reshape(count, -1).astype(float)
    energies, slopes = flat(points)
    aims = np.maximum(0.01 * kT, 1e-5 * np.abs(energies))  # float32 must resolve the fall
    with np.errstate(all="ignore"):
        for _ in range(_DESCENT_STEPS):
            moves = np.nan_to_num(slopes * (aims / np.sum(slopes**2, axis=1))[:, None], posinf=0, neginf=0)
            moves /= np.maximum(np.linalg.norm(moves, axis=1, keepdims=True) / _reach(positions), 1)
            lower, steeper = flat(points - moves)
            kept = (energies - lower > aims / 2) & (energies - lower < 2 * aims)
            points[kept], energies[kept], slopes[kept] = (points - moves)[kept], lower[kept], steeper[kept]
            aims *= np.where(kept, 2, 0.5)
    return energies


def _reach(positions: np.ndarray) -> float:
    """The longest step of a descent, so that a function is not called far from any start."""
    return max(float(np.abs(positions).max()), 1.0)


def _warn_of_strain(system: System, molecule: Molecule, key: str, start: np.ndarray, warn: Warn) -> None:
    kT = max(system.conditions.kT, BOLTZMANN * _ROOM)
    total, by_atom = _strain(molecule, start)
    worst = int(by_atom.argmax())
    if not (by_atom[worst] <= _HOT_ATOM * kT and total <= (_HOT_COORDINATE * start.size + _HOT_MARGIN) * kT):
        warn(
            f"{key} is far too hot: its bonds, angles and clashes hold {total:.4g} kJ/mol, most of all at atom "
            f"{worst} ({Atoms.of(system).label(worst)}). Check the order and names of its atoms, or minimise it."
        )


def _strain(molecule: Molecule, start: np.ndarray) -> tuple[float, np.ndarray]:
    """The energy of the terms whose least is zero, and of overlapping atoms: in all, and touching each atom."""
    stiff: dict[str, Terms] = {
        kind: molecule.terms[kind] for kind in ("bonds", "angles", "impropers") if kind in molecule.terms
    }
    total, by_atom = energy(stiff, start), np.zeros(len(start))
    for kind, (atoms, values) in stiff.items():
        for atom in np.unique(atoms):
            own = (atoms == atom).any(axis=1)
            by_atom[atom] += energy({kind: Terms(atoms[own], values[own])}, start)
    if "pairs" in molecule.terms:
        atoms, values = molecule.terms["pairs"]
        inverse = np.sum((start[atoms[:, 0]] - start[atoms[:, 1]]) ** 2, axis=1) ** -3
        clashes = np.maximum(values[:, 2] * inverse**2 - values[:, 1] * inverse, 0)
        np.add.at(by_atom, atoms, clashes[:, None])
        total += clashes.sum()
    return total, by_atom
