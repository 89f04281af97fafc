"""Boxes of water by plain OpenMM: how to build one, its converged forces, and the statistics of the liquid."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import openmm
from openmm import app, unit

from oracles.dissolved_ions import topology as ion_pair
from oracles.peptide import write_peptide

TEMPERATURE, FRICTION, BOLTZMANN = 300.0, 1.0, 0.00831446261815324
SHELLS = np.arange(0.24, 0.73, 0.04)
"""nm: the edges of the bins of the O–O distribution."""


def forcefield(model: str) -> list[str]:
    return ["amber14/protein.ff14SB.xml", f"amber14/{model}.xml"]


def write_box(
    path: Path, model: str, edges: tuple[float, ...], solute: str = "", relaxed: bool = False
) -> Path:
    """Water around nothing, "ions" or a "peptide". The `model` is "tip3p" or "tip4pew"."""
    if solute == "peptide":
        file = app.PDBFile(str(write_peptide(path, 1, phi=-80, psi=150)))
        box = app.Modeller(file.topology, file.positions)
    else:
        ions = [openmm.Vec3(0, 0, 0), openmm.Vec3(0.28, 0, 0)] if solute else []
        box = app.Modeller(ion_pair() if solute else app.Topology(), ions * unit.nanometer)
    box.addSolvent(app.ForceField(*forcefield(model)), model, boxSize=openmm.Vec3(*edges) * unit.nanometer)
    positions = box.positions
    if relaxed:
        context = context_of(
            system_of(box.topology, forcefield(model), min(edges) / 2.1), positions, 0.002, 1
        )
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=30)
        positions = context.getState(positions=True).getPositions()
    with path.open("w") as text:
        app.PDBFile.writeFile(box.topology, positions, text)
    return path


def system_of(topology: app.Topology, files: list[str], cutoff: float) -> openmm.System:
    options = {"nonbondedCutoff": cutoff, "constraints": app.HBonds, "removeCMMotion": False}
    return app.ForceField(*files).createSystem(topology, nonbondedMethod=app.PME, **options)


def context_of(system: openmm.System, positions, timestep: float, seed: int, platform: str = "CPU"):
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, timestep)
    integrator.setRandomNumberSeed(seed)
    properties = {"Threads": "1"} if platform == "CPU" else {}
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(platform), properties)
    context.setPositions(positions)
    context.computeVirtualSites()
    return context


def converged_forces(system: openmm.System, positions: np.ndarray) -> np.ndarray:
    """By PME with a tolerance of 10⁻⁶. The force on a site is on the atoms of its water."""
    system = openmm.XmlSerializer.clone(system)
    for force in system.getForces():
        if isinstance(force, openmm.NonbondedForce):
            force.setEwaldErrorTolerance(1e-6)
    state = context_of(system, positions, 0.001, 1, "Reference").getState(forces=True)
    is_atom = [not system.isVirtualSite(atom) for atom in range(system.getNumParticles())]
    return state.getForces(asNumpy=True)._value * np.array(is_atom)[:, None]


class Sample(NamedTuple):
    temperature: float
    energy: float
    """The potential energy in kJ/mol, for each water."""
    distribution: np.ndarray
    """The O–O radial distribution function in the `SHELLS`."""


class Liquid:
    """Measures states of a box, whichever program made them."""

    def __init__(self, structure: Path, files: list[str], cutoff: float) -> None:
        file = app.PDBFile(str(structure))
        self._system, self._start = system_of(file.topology, files, cutoff), file.positions
        self._context = context_of(self._system, file.positions, 0.001, 1)
        self._edges = np.array(file.topology.getUnitCellDimensions().value_in_unit(unit.nanometer))
        self._oxygens = [x.index for x in file.topology.atoms() if x.residue.name == "HOH" and x.name == "O"]
        masses = np.array([self._system.getParticleMass(atom.index)._value for atom in file.topology.atoms()])
        self._masses, self._inverse_masses = (
            masses[:, None],
            1 / np.where(masses > 0, masses, np.inf)[:, None],
        )
        self._freedoms = 3 * np.count_nonzero(masses) - self._system.getNumConstraints()

    def measure(self, positions: np.ndarray, momenta: np.ndarray) -> Sample:
        self._context.setPositions(positions.astype(float))
        energy, count = self._context.getState(energy=True).getPotentialEnergy()._value, len(self._oxygens)
        apart = positions[self._oxygens, None] - positions[self._oxygens]
        distances = np.linalg.norm(apart - self._edges * np.round(apart / self._edges), axis=-1)
        ideal = count * (count - 1) * 4 / 3 * np.pi * np.diff(SHELLS**3) / self._edges.prod()
        temperature = np.sum(momenta**2 * self._inverse_masses) / self._freedoms / BOLTZMANN
        return Sample(temperature, energy / count, np.histogram(distances, SHELLS)[0] / ideal)

    def by_openmm(self, timestep: float, steps: int, seed: int):
        """Endless samples so many `steps` apart. OpenMM's velocities lag, so half a kick brings them up to date."""
        context = context_of(self._system, self._start, timestep, seed)
        context.applyConstraints(1e-6)
        context.setVelocitiesToTemperature(TEMPERATURE, seed)
        while True:
            context.getIntegrator().step(steps)
            state = context.getState(positions=True, velocities=True, forces=True)
            kick = state.getForces(asNumpy=True)._value * self._inverse_masses * timestep / 2
            self._context.setPositions(positions := state.getPositions(asNumpy=True)._value)
            self._context.setVelocities(state.getVelocities(asNumpy=True)._value + kick)
            self._context.applyVelocityConstraints(1e-6)
            velocities = self._context.getState(velocities=True).getVelocities(asNumpy=True)._value
            yield self.measure(positions, velocities * self._masses)


def mean_and_error(samples: list[Sample], blocks: int) -> tuple[np.ndarray, np.ndarray]:
    """Of the temperature, the energy and each shell, from the scatter between so many blocks of the samples."""
    means = [each.mean(axis=0) for each in np.array_split(np.array([np.hstack(x) for x in samples]), blocks)]
    return np.mean(means, axis=0), np.std(means, axis=0, ddof=1) / np.sqrt(blocks)
