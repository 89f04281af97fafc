"""From `[system]` and `[dynamics]` to a molecule or a model, and its dynamics."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.code import blaming
from neus_jax.config.load import Config
from neus_jax.config.schema.table import show
from neus_jax.dynamics.base import Dynamics
from neus_jax.dynamics.integrators import brownian, langevin
from neus_jax.dynamics.markov import markov
from neus_jax.dynamics.mechanics import Mechanics, from_energy, from_force
from neus_jax.engine.openmm.simulation import Simulation
from neus_jax.errors import InputError
from neus_jax.regions.cvs import Cell, takes_momentum
from neus_jax.systems.files.text import read_text
from neus_jax.systems.models import MODELS, lattice_step
from neus_jax.systems.molecule import Molecule


@dataclass(frozen=True, eq=False)
class System:
    dynamics: Any
    """A `Dynamics`, or a `Simulation` for OpenMM."""
    given: dict[str, np.ndarray]
    """The starts with all their digits, by the key that each came from."""
    dtype: type = np.float32
    molecule: Molecule | None = None
    mechanics: Mechanics | None = None
    """None for a Markov chain, and for OpenMM."""
    energy: Callable[[Any], Any] | None = None
    """Of one walker of a model, if it has one."""

    @property
    def starts(self) -> dict[str, np.ndarray]:
        return {key: start.astype(self.dtype) for key, start in self.given.items()}

    @property
    def batch(self) -> np.ndarray:
        """The starts as CVs see them: the lane axis last, and a molecule's centre of mass at the origin."""
        batch = np.stack(list(self.given.values()), axis=-1)
        if self.molecule is not None and (self.cell or self.molecule.anchored):
            batch = np.stack([self.molecule.layout.arranged(start) for start in self.given.values()], axis=-1)
        elif self.molecule is not None:
            batch = batch - np.average(batch, axis=0, weights=self.molecule.masses)
        return batch.astype(self.dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.given.values())).shape

    @property
    def atoms(self) -> Atoms:
        return Atoms(self.shape[0] - 3 * bool(self.cell), self.molecule)

    @property
    def by_jax(self) -> bool:
        return not isinstance(self.dynamics, Simulation)

    @property
    def recorded_shape(self) -> tuple[int, ...]:
        """Of what a run stores of each frame's position."""
        return self.shape if self.by_jax else (len(self.dynamics.recorded_rows), 3)

    @property
    def cell(self) -> Cell | None:
        molecule = self.molecule
        return None if molecule is None or molecule.box is None else Cell(molecule.layout.piece)

    def in_one_image(self, position: np.ndarray) -> np.ndarray:
        return self.molecule.layout.arranged(position) if self.molecule and self.cell else position

    def on_positions(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A user's CV of atoms, and perhaps of the keyword `box`, as a function of positions that end in a box."""
        if self.cell is None:
            return function
        box = inspect.signature(function).parameters.get("box")
        wants_box = box is not None and (box.kind is box.KEYWORD_ONLY or box.default is not box.empty)

        def of_both(position: Any, *momentum: Any) -> Any:
            arrays = (array[:-3] for array in (position, *momentum))
            return function(*arrays, **({"box": position[-3:]} if wants_box else {}))

        return (
            (lambda position, momentum: of_both(position, momentum)) if takes_momentum(function) else of_both
        )


def model_system(config: Config, starts: dict[str, np.ndarray]) -> System:
    first = next(iter(starts.values()))
    if config.system.is_chain:
        whole = config.system.model or all(start.dtype.kind in "iu" for start in starts.values())
        dtype = np.int32 if whole else np.float32
        return System(_chain(config, first.astype(dtype)), starts, dtype)
    mechanics, energy = _mechanics(config, {key: start.astype(np.float32) for key, start in starts.items()})
    return System(integrator(config, mechanics), starts, mechanics=mechanics, energy=energy)


def molecular_system(config: Config, molecule: Molecule, starts: dict[str, np.ndarray]) -> System:
    from neus_jax.systems.forcefield.forces import molecule_mechanics

    table = config.dynamics
    if table.pressure is not None and molecule.box is None:
        raise InputError(
            "dynamics.pressure needs a periodic system, and this one has no box in use; remove it."
        )
    if molecule.beyond_jax:
        assert table.temperature is not None and table.friction is not None
        scheme = config.has_momentum, table.temperature, table.timestep, table.friction, table.steps_per_frame
        return System(Simulation(molecule.system, molecule.layout, *scheme), starts, molecule=molecule)
    if config.system.platform is not None:
        config.warn(
            'system.platform is not used, since JAX can run this system; set system.engine = "openmm" to use it.'
        )
    mechanics = molecule_mechanics(molecule)
    return System(integrator(config, mechanics), starts, molecule=molecule, mechanics=mechanics)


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


def _chain(config: Config, start: np.ndarray) -> Dynamics:
    code, table = config.system.step, config.dynamics
    step = lattice_step() if code is None else code.load("system.step")
    dynamics = markov(step, steps_per_frame=table.steps_per_frame, timestep=table.timestep)
    if code is not None:
        with blaming("system.step", code):
            jax.eval_shape(dynamics.advance, np.zeros((2, 1), np.uint32), {"position": start[..., None]})
    return dynamics


def _mechanics(config: Config, starts: dict[str, np.ndarray]) -> tuple[Mechanics, Any]:
    """With the energy of one walker, or None."""
    system, shape = config.system, next(iter(starts.values())).shape
    for key, fitting in (("mass", (shape[:1], shape)), ("box", ((1,), shape[-1:]))):
        if np.shape(value := getattr(system, key)) not in ((), *fitting):
            raise InputError(
                f"system.{key}: {show(value)} does not fit a position of shape {list(shape)}; "
                f"give one number, or a list of {fitting[key == 'box'][0]}."
            )
    if system.model is not None:
        return MODELS[system.model].mechanics(system.mass), MODELS[system.model].energy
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
    return mechanics, function if system.energy else None


def integrator(config: Config, mechanics: Mechanics) -> Dynamics:
    table = config.dynamics
    assert table.friction is not None
    scheme = langevin if table.integrator == "langevin" else brownian
    return scheme(
        mechanics,
        kT=config.kT,
        timestep=table.timestep,
        friction=table.friction,
        steps_per_frame=table.steps_per_frame,
    )
