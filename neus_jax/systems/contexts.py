"""A System in an OpenMM Context: placing a position in it, and the energies and minima of starts."""

from collections.abc import Sequence
from types import UnionType

import numpy as np
import openmm
from openmm import NonbondedForce

from neus_jax.systems.box import rounded
from neus_jax.systems.files.text import explained

_EXACT_ATOMS, _EXACT_MINIMUM_ATOMS = 5000, 600
"""Up to these sizes, the Reference platform's double precision and repeatability are worth its time."""
_MINIMIZER_STEPS = 1000
FORCE_SWITCH = "Force-switched Lennard-Jones"
"""The name of the force that `system.switch` puts in a System."""
_SUMS = {NonbondedForce.PME: "PME", NonbondedForce.LJPME: "LJPME", NonbondedForce.Ewald: "Ewald sums"}


def platform_names() -> list[str]:
    """The names of OpenMM's installed platforms, the fastest first."""
    platforms = map(openmm.Platform.getPlatform, range(openmm.Platform.getNumPlatforms()))
    return [platform.getName() for platform in sorted(platforms, key=lambda each: -each.getSpeed())]


def deserialized(system: str) -> openmm.System:
    with explained(
        "this OpenMM cannot read the stored System", "install the release and plug-ins that wrote it"
    ):
        return openmm.XmlSerializer.deserialize(system)


def with_only(force: openmm.Force, masses: np.ndarray) -> openmm.System:
    """A System of this one force, which it takes over."""
    system = openmm.System()
    for mass in masses.tolist():
        system.addParticle(mass)
    system.addForce(force)
    return system


def forces_of(system: openmm.System, kind: type | UnionType) -> list[openmm.Force]:
    return [force for force in system.getForces() if isinstance(force, kind)]


def has_force_switch(system: openmm.System) -> bool:
    return any(force.getName() == FORCE_SWITCH for force in system.getForces())


def is_slanted(system: openmm.System) -> bool:
    return bool(np.tril([edge._value for edge in system.getDefaultPeriodicBoxVectors()], -1).any())


def surroundings(system: str, box: np.ndarray | None, *, has_mesh: bool = True) -> str:
    """Describe a serialised System's solvent or box, and its cutoff, in words. JAX's Ewald sums have no mesh."""
    forces = (built := deserialized(system)).getForces()
    switch = ", with a force switch" if has_force_switch(built) else ""
    place = "implicit solvent" if any("GB" in type(force).__name__ for force in forces) else "vacuum"
    if box is not None:
        place = f"a periodic box with edges of {', '.join(f'{side:.4g}' for side in np.linalg.norm(box, axis=1))} nm"
    for force in forces_of(built, NonbondedForce):
        if (method := force.getNonbondedMethod()) != force.NoCutoff:
            kind = f"{_SUMS[method if has_mesh else force.Ewald]} and " if method in _SUMS else ""
            return f"{place} ({kind}a cutoff of {force.getCutoffDistance()._value:g} nm{switch})"
    return place


def place(context: openmm.Context, position: np.ndarray) -> None:
    """Set a Context's positions, and its box too if `position` ends in the three rows of one."""
    position, atoms = np.asarray(position, float), context.getSystem().getNumParticles()
    if len(position) > atoms:
        context.setPeriodicBoxVectors(*rounded(position[atoms:]))
    context.setPositions(position[:atoms])


def position_of(state: openmm.State, *, periodic: bool) -> np.ndarray:
    atoms = state.getPositions(asNumpy=True)._value
    return np.concatenate([atoms, state.getPeriodicBoxVectors(asNumpy=True)._value]) if periodic else atoms


def energies_and_forces(
    system: openmm.System, positions: Sequence[np.ndarray]
) -> list[tuple[float, np.ndarray]]:
    """The energy and forces at each position, in kJ/mol and nm, once any virtual sites are put in their places."""
    with explained("OpenMM cannot evaluate the system", "correct its parameters or its structure"):
        context, found = _context(system, _EXACT_ATOMS), []
        for position in positions:
            place(context, position)
            context.computeVirtualSites()
            state = context.getState(energy=True, forces=True)
            found.append((state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value))
    return found


def with_sites(system: openmm.System, positions: np.ndarray) -> np.ndarray:
    """The `positions` of a System's particles, with its virtual sites put in their places."""
    context = _context(system, system.getNumParticles())
    context.setPositions(positions)
    context.computeVirtualSites()
    return position_of(context.getState(positions=True), periodic=False)


def minimized(system: openmm.System, position: np.ndarray) -> np.ndarray:
    with explained("system.minimize failed", "check the structure for atoms that coincide"):
        context = _context(system, _EXACT_MINIMUM_ATOMS)
        place(context, position)
        context.computeVirtualSites()
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=_MINIMIZER_STEPS)
        periodic = len(position) > system.getNumParticles()
        return position_of(context.getState(positions=True), periodic=periodic)


def _context(system: openmm.System, exact_atoms: int) -> openmm.Context:
    """A Context on the CPU, which leaves any GPU to the workers."""
    name = "CPU" if system.getNumParticles() > exact_atoms and "CPU" in platform_names() else "Reference"
    return openmm.Context(system, openmm.VerletIntegrator(1e-3), openmm.Platform.getPlatformByName(name))
