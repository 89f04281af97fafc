"""From `[system]` and the starts to a built molecule or model."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.gradient import evaluator
from neus_jax.config.builders.potential import own_forces
from neus_jax.config.code import blaming
from neus_jax.config.schema.simulation import LATTICE, SystemTable
from neus_jax.config.schema.table import show
from neus_jax.dynamics.markov import markov
from neus_jax.engine.facts import EngineFacts
from neus_jax.errors import InputError
from neus_jax.regions.cell import FixedCell
from neus_jax.systems.files.text import read_text
from neus_jax.systems.forcefield.forces import molecule_mechanics
from neus_jax.systems.models import MODELS, lattice_step
from neus_jax.systems.molecule import Molecule
from neus_jax.systems.system import Conditions, System

Starts = dict[str, np.ndarray]
"""Positions, by the key that each came from."""


def model_system(table: SystemTable, conditions: Conditions, starts: Starts) -> System:
    if not table.is_chain:
        return _mechanical(table, System(conditions, starts, source=table.model or "system.force"))
    if table.step is None:
        return System(conditions, starts, np.int32, step=lattice_step(), source=LATTICE)
    dtype = np.int32 if all(start.dtype.kind in "iu" for start in starts.values()) else np.float32
    system = System(
        conditions, starts, dtype, step=(step := table.step.load("system.step")), source="system.step"
    )
    with blaming("system.step", table.step):
        advance = markov(step, steps_per_frame=1, timestep=1).advance
        jax.eval_shape(advance, np.zeros((2, 1), np.uint32), {"position": system.batch[..., :1]})
    return system


def molecular_system(
    table: SystemTable, molecule: Molecule, conditions: Conditions, starts: Starts, engine: EngineFacts
) -> System:
    if conditions.pressure is not None and molecule.box is None:
        raise InputError(
            "dynamics.pressure needs a periodic system, and this one has no box in use; remove it."
        )
    if table.energy is not None:
        return _with_energy(table, System(conditions, starts, molecule=molecule))
    mechanics = molecule_mechanics(molecule) if engine.reads_terms else None
    rows = molecule.layout.recorded_rows if engine.keeps_snapshots else None
    return System(conditions, starts, molecule=molecule, mechanics=mechanics, recorded_rows=rows)


def structures(key: str, given: Any, molecule: Molecule, *, add_hydrogens: bool = False) -> list[np.ndarray]:
    """The positions in a structure, a trajectory or an array."""
    from neus_jax.systems.files.starts import as_start, read_starts  # loads OpenMM
    from neus_jax.systems.files.structure import Structure

    try:
        if isinstance(given, Path):
            return read_starts(given, molecule, add_hydrogens=add_hydrogens)
        if np.shape(given) != (shape := molecule.positions.shape):
            raise InputError(
                f"its shape is {list(np.shape(given))}; give a structure, or {list(shape)} in nm."
            )
        return [as_start(Path("the array, read in nm"), Structure(np.array(given)), molecule)]
    except InputError as error:
        raise InputError(f"{key}: {error}") from error


def positions(key: str, given: Any, molecule: Molecule | None) -> np.ndarray:
    """An array as written. A file is a structure for a molecule, and a `.npy` or text file for a model."""
    if molecule is not None:
        return structures(key, given, molecule)[0]
    if not isinstance(given, Path):
        return np.atleast_1d(given)
    try:
        if given.suffix.lower() == ".npy":
            array = np.load(given, allow_pickle=False)
        else:
            array = np.loadtxt(read_text(given).replace(",", " ").split("\n"), ndmin=1)
        if array.size and np.isfinite(array).all():
            return np.atleast_1d(array)
    except (ValueError, TypeError, EOFError):
        pass
    raise InputError(f"{key}: {given} is not an array of finite numbers; save it with numpy.save or savetxt.")


def _with_energy(table: SystemTable, system: System) -> System:
    """A molecule with the forces of `system.energy` added to those of its terms."""
    molecule = system.molecule
    assert molecule is not None
    if molecule.box is not None:
        raise InputError(
            "system.energy: a molecule with it cannot be periodic; remove the water, or the key."
        )
    if molecule.beyond_jax:
        raise InputError(
            f"system.energy needs the JAX engine, and only OpenMM can run this system, as {molecule.beyond_jax}; "
            "change that, or remove the key."
        )
    own, energy = own_forces(table, system.starts)
    molecule = replace(molecule, anchored=molecule.anchored or _feels_shifts(energy, system))
    terms = molecule_mechanics(molecule)
    mechanics = replace(terms, force=lambda batch: terms.force(batch) + own.force(batch), listed=own.listed)
    return replace(system, molecule=molecule, mechanics=mechanics, energy=energy)


def _feels_shifts(energy: Any, system: System) -> bool:
    """Whether an energy changes when the whole molecule moves by 0.1 to 10 nm, as in a field or on a surface."""
    shifts = np.random.default_rng(0).normal(size=(16, 1, 3)) * np.geomspace(0.1, 10, 16)[:, None, None]
    start = next(iter(system.starts.values()))
    points = np.concatenate([start[None], start + shifts], dtype=np.float32)
    energies, slopes = evaluator(energy)(points)
    rounding = 1e-6 * (abs(energies[0]) + np.abs(slopes[0] * points).sum(axis=(1, 2)))
    return not (abs(energies - energies[0]) <= 0.01 * system.conditions.kT + rounding).all()


def _mechanical(table: SystemTable, system: System) -> System:
    """A model with its forces, and its energy if it has one."""
    shape, box = system.shape, table.box
    for key, fitting in (("mass", (shape[:1], shape)), ("box", ((1,), shape[-1:], shape[-1:] * 2))):
        if np.shape(value := getattr(table, key)) not in ((), *fitting):
            raise InputError(
                f"system.{key}: {show(value)} does not fit a position of shape {list(shape)}; "
                f"give one number, or a list of {fitting[key == 'box'][0]}."
            )
    if table.fractional or np.ndim(box) == 2:
        edges = np.array(box, float) if np.ndim(box) == 2 else np.eye(shape[-1]) * box
        box = FixedCell(edges, table.fractional)
    if table.model is not None:
        mechanics, energy = MODELS[table.model].mechanics(table.mass), MODELS[table.model].energy
    else:
        mechanics, own = own_forces(table, system.starts, box)
        energy = own if table.energy else None
    mechanics = replace(mechanics, frozen=_frozen(table.frozen, system.starts))
    return replace(system, mechanics=mechanics, energy=energy)


def _frozen(rows: list[int], starts: Starts) -> tuple[int, ...]:
    (first, start), *others = starts.items()
    if rows and max(rows) >= len(start):
        raise InputError(f"system.frozen: there is no row {max(rows)}; rows run from 0 to {len(start) - 1}.")
    if len(set(rows)) == len(start):
        raise InputError("system.frozen: every row is frozen; leave out those that should move.")
    for key, other in others:
        for row in (row for row in rows if not np.allclose(start[row], other[row], atol=1e-5)):
            raise InputError(
                f"system.frozen: row {row} differs between {first} and {key}, so their walkers would feel different "
                "forces; give it one place in all starts."
            )
    return tuple(rows)
