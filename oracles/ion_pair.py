"""Na⁺ and Cl⁻ in a box of water, by a plain OpenMM loop that shares no code with the package.

python -m oracles.ion_pair FOLDER    # writes the two structures of the example `ion-pair-water`
"""

import sys
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit
from scipy.stats import t as student

SIDE, WATERS, CUTOFF = 1.84, 205, 0.9  # nm; 1.00 g/mL
TEMPERATURE, FRICTION, TIMESTEP, FRAME_STEPS = 300.0, 1.0, 0.004, 10
CONTACT, BARRIER, PARTED, WALL = 0.30, 0.31, 0.45, 0.65  # nm
BETWEEN = 2.0  # ps
STIFFNESS = 0.00831446261815324 * TEMPERATURE / 0.05**2
FORCEFIELD = "amber14/tip3p.xml"


def context_of(topology, positions, seed, *, walls=(0.0, WALL), stiffness=STIFFNESS):
    system = app.ForceField(FORCEFIELD).createSystem(
        topology, nonbondedMethod=app.PME, nonbondedCutoff=CUTOFF, removeCMMotion=False
    )
    wall = openmm.CustomBondForce(f"{stiffness / 2} * max(0, max({walls[0]} - r, r - {walls[1]}))^2")
    wall.setUsesPeriodicBoundaryConditions(True)
    wall.addBond(0, 1)
    system.addForce(wall)
    integrator = openmm.LangevinMiddleIntegrator(TEMPERATURE, FRICTION, TIMESTEP)
    integrator.setRandomNumberSeed(seed)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"})
    context.setPositions(positions)
    context.applyConstraints(1e-6)
    context.setVelocitiesToTemperature(TEMPERATURE, seed)
    return context


def separation(context):
    sodium, chloride = context.getState(positions=True).getPositions(asNumpy=True)._value[:2]
    return np.linalg.norm((chloride - sodium + SIDE / 2) % SIDE - SIDE / 2)


def lifetimes(structure, seed):
    """Endless times in ps from contact until the ions have parted, tested each frame.

    Each trajectory branches off one that a wall on the barrier's slope keeps in equilibrium in contact.
    """
    file = app.PDBFile(str(structure))
    held = context_of(file.topology, file.positions, 2 * seed, walls=(0.0, BARRIER), stiffness=20_000)
    free = context_of(file.topology, file.positions, 2 * seed + 1)
    while True:
        held.getIntegrator().step(round(BETWEEN / TIMESTEP))
        if separation(held) > CONTACT:
            continue
        free.setState(held.getState(positions=True, velocities=True))
        frames = 0
        while separation(free) < PARTED:
            free.getIntegrator().step(FRAME_STEPS)
            frames += 1
        yield frames * FRAME_STEPS * TIMESTEP


def rate(times):
    """The inverse of their mean, with the 95% interval that their scatter gives it."""
    mean, count = np.mean(times), len(times)
    factor = np.exp(student.ppf(0.975, count - 1) * np.std(times, ddof=1) / mean / np.sqrt(count))
    return 1 / mean, 1 / mean / factor, factor / mean


def write_structures(folder):
    topology = app.Topology()
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    model = app.Modeller(topology, [openmm.Vec3(0, 0, 0), openmm.Vec3(0.28, 0, 0)] * unit.nanometer)
    model.addSolvent(app.ForceField(FORCEFIELD), numAdded=WATERS)
    positions = np.array(model.positions.value_in_unit(unit.nanometer))
    scale = SIDE / model.topology.getUnitCellDimensions()[0].value_in_unit(unit.nanometer)
    positions[2:] += np.repeat(positions[2::3], 3, axis=0) * (scale - 1)
    model.topology.setUnitCellDimensions([SIDE] * 3 * unit.nanometer)
    for name, limits in (("contact", (0.27, 0.28)), ("parted", (0.50, 0.52))):
        context = context_of(model.topology, positions, 1, walls=limits, stiffness=20_000)
        openmm.LocalEnergyMinimizer.minimize(context, maxIterations=300)
        context.setVelocitiesToTemperature(
            TEMPERATURE, 1
        )  # those that were drawn among clashes hold their forces
        context.getIntegrator().step(4000)
        positions = context.getState(positions=True, enforcePeriodicBox=True).getPositions()
        with (Path(folder) / f"{name}.pdb").open("w") as file:
            app.PDBFile.writeFile(model.topology, positions, file)


if __name__ == "__main__":
    write_structures(sys.argv[1])
