"""From `[system]` and `[dynamics]` to dynamics and the positions that walkers start from."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.code import blaming
from neus_jax.config.load import Config
from neus_jax.config.schema.regions import BasinTable
from neus_jax.config.schema.table import show
from neus_jax.dynamics.base import Dynamics
from neus_jax.dynamics.integrators import brownian, langevin
from neus_jax.dynamics.markov import markov
from neus_jax.dynamics.mechanics import Mechanics, from_energy, from_force
from neus_jax.errors import InputError
from neus_jax.storage.inputs import kept_molecule, read_manifest
from neus_jax.systems.files.text import read_text
from neus_jax.systems.models import MODELS, lattice_step
from neus_jax.systems.molecule import BOLTZMANN, Molecule

_last_read: dict[str, Molecule] = {}
"""The last molecule read, by its `[system]`: a large force field takes ten seconds."""


@dataclass(frozen=True, eq=False)
class System:
    dynamics: Dynamics
    starts: dict[str, np.ndarray]
    """By the key that each came from."""
    molecule: Molecule | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.starts.values())).shape

    @property
    def atoms(self) -> Atoms:
        return Atoms(self.shape[0], self.molecule)


def build_system(config: Config, run: Path | None) -> System:
    if config.is_molecule:
        return _molecular(config, _molecule(config, run))
    starts = _model_starts(config)
    if config.system.is_chain:
        whole = config.system.model or all(start.dtype.kind in "iu" for start in starts.values())
        starts = {key: start.astype(np.int32 if whole else np.float32) for key, start in starts.items()}
        return System(_chain(config, next(iter(starts.values()))), starts)
    starts = {key: start.astype(np.float32) for key, start in starts.items()}
    assert config.dynamics.kT is not None
    return System(_integrator(config, _mechanics(config, starts), config.dynamics.kT), starts)


def _molecule(config: Config, run: Path | None) -> Molecule:
    """Read through OpenMM once, and from then on taken from the run."""
    now, before = (
        {key: value for key, value in fixed.items() if key.startswith("system.")}
        for fixed in (config.fixed, read_manifest(run).fixed)
    )
    if run and now == before and (kept := kept_molecule(run)):
        return kept
    key = f"{now} {config.system.include_dir}"
    if key not in _last_read:
        from neus_jax.systems.files.reader import read_molecule  # loads OpenMM

        _last_read.clear()
        keys = config.system.given()
        if keys.get("implicit_solvent") == "none":
            del keys["implicit_solvent"]
        _last_read[key] = read_molecule(**keys)
    return _last_read[key]


def _molecular(config: Config, molecule: Molecule) -> System:
    from neus_jax.systems.forcefield.forces import molecule_mechanics

    starts = {}
    for name, basin in config.basins:
        key = "system.structure" if basin.start is None else f"basins.{name}.start"
        start = molecule.positions if basin.start is None else positions(key, basin.start, molecule)
        starts[key] = start.astype(np.float32)
    assert config.dynamics.temperature is not None
    kT = BOLTZMANN * config.dynamics.temperature
    return System(_integrator(config, molecule_mechanics(molecule), kT), starts, molecule)


def positions(key: str, given: Any, molecule: Molecule | None) -> np.ndarray:
    """An array as written. A file is a structure for a molecule, and a `.npy` or text file for a model."""
    if molecule is not None:
        from neus_jax.systems.files.structure import read_start, require_bonded  # loads OpenMM

        try:
            if isinstance(given, Path):
                return read_start(given, molecule)
            if np.shape(given) != (shape := molecule.positions.shape):
                raise InputError(
                    f"its shape is {list(np.shape(given))}; give a structure, or {list(shape)} in nm."
                )
            require_bonded(Path("the array, read in nm"), np.array(given), molecule)
        except InputError as error:
            raise InputError(f"{key}: {error}") from error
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


def _model_starts(config: Config) -> dict[str, np.ndarray]:
    model = config.system.model
    shape = None if model is None else MODELS[model].shape if model in MODELS else (2,)
    starts = {}
    for name, basin in config.basins:
        key = f"basins.{name}.start"
        if basin.start is not None:
            start = starts[key] = positions(key, basin.start, None)
            shape = shape or start.shape
            if start.shape != shape:
                raise InputError(
                    f"{key}: its shape is {list(start.shape)}; give a position of shape {list(shape)}."
                )
        elif model and shape and (center := _center(config, basin, shape)) is not None:
            starts[f"basins.{name}.center"] = center
    if not starts:
        raise InputError(
            "basins.A.start is missing; give a position there or in basins.B.start, like [-1.0, 0.0]."
        )
    return starts


def _center(config: Config, basin: BasinTable, shape: tuple[int, ...]) -> np.ndarray | None:
    """A basin's centre as a position, if its CVs are all the coordinates."""
    known = {config.cvs[cv].position: x for cv, x in basin.shapes[0].center.items()}
    indices = range(int(np.prod(shape)))
    return np.reshape([known[i] for i in indices], shape) if set(indices) <= set(known) else None


def _chain(config: Config, start: np.ndarray) -> Dynamics:
    code, table = config.system.step, config.dynamics
    step = lattice_step() if code is None else code.load("system.step")
    dynamics = markov(step, steps_per_frame=table.steps_per_frame, timestep=table.timestep)
    if code is not None:
        with blaming("system.step", code):
            jax.eval_shape(dynamics.advance, np.zeros((2, 1), np.uint32), {"position": start[..., None]})
    return dynamics


def _mechanics(config: Config, starts: dict[str, np.ndarray]) -> Mechanics:
    system, shape = config.system, next(iter(starts.values())).shape
    for key, fitting in (("mass", (shape[:1], shape)), ("box", ((1,), shape[-1:]))):
        if np.shape(value := getattr(system, key)) not in ((), *fitting):
            raise InputError(
                f"system.{key}: {show(value)} does not fit a position of shape {list(shape)}; "
                f"give one number, or a list of {fitting[key == 'box'][0]}."
            )
    if system.model is not None:
        return MODELS[system.model].mechanics(system.mass)
    key, code = ("system.energy", system.energy) if system.energy else ("system.force", system.force)
    assert code is not None
    function, batch = code.load(key), np.stack(list(starts.values()), axis=-1)
    mechanics = (from_energy if system.energy else from_force)(function, system.mass, system.box)
    with blaming(key, code):
        if system.energy and np.prod(shape := jax.eval_shape(function, batch[..., 0]).shape) != 1:
            raise InputError(f"{code} returns an array of shape {list(shape)}; return one number.")
        forces = np.asarray(jax.jit(mechanics.force)(batch))
    for lane, start in enumerate(starts):
        if not np.isfinite(forces[..., lane]).all():
            raise InputError(
                f"{key}: the force from {code} is not finite at {start}; correct one or the other."
            )
    return mechanics


def _integrator(config: Config, mechanics: Mechanics, kT: float) -> Dynamics:
    table = config.dynamics
    assert table.friction is not None
    integrator = langevin if table.integrator == "langevin" else brownian
    return integrator(
        mechanics,
        kT=kT,
        timestep=table.timestep,
        friction=table.friction,
        steps_per_frame=table.steps_per_frame,
    )
