"""Three beads as OpenMM objects, and a config of them."""

import numpy as np
import openmm
from openmm import app, unit

POSITIONS = np.array([[0.0123456789, 0, 0], [0.16, 0.01, 0], [0.2, 0.15, 0.001]])
OPEN = np.array([[0, 0, 0], [0.15, 0, 0], [0.27, 0.09, 0]])


def trimer(stiffness=20.0):
    """Names and residue numbers that a PDB file cannot hold."""
    system, topology = openmm.System(), app.Topology()
    bonds, angles = openmm.HarmonicBondForce(), openmm.HarmonicAngleForce()
    chain = topology.addChain("AB")
    for number, name in enumerate(["first", "middle", "last"]):
        system.addParticle(12)
        topology.addAtom(name, app.element.carbon, topology.addResidue("BEAD", chain, str(12345 + number)))
    for first in (0, 1):
        bonds.addBond(first, first + 1, 0.15, 1e4)
    angles.addAngle(0, 1, 2, 2.1, stiffness)
    for force in (bonds, angles, openmm.CMMotionRemover()):
        system.addForce(force)
    return system, topology


def config_of(system, structure):
    return {
        "system": {"topology": system, "structure": structure},
        "dynamics": {
            "temperature": 300 * unit.kelvin,
            "timestep": 2 * unit.femtoseconds,
            "friction": 50 / unit.picosecond,
            "frame": 0.02 * unit.picoseconds,
        },
        "cvs": {"bend": {"angle": ["12345:first", "BEAD12346:middle", "last"]}},
        "basins": {
            "A": {"range": {"bend": [0, 110] * unit.degrees}},
            "B": {"range": {"bend": np.array([135, 180])}, "start": 10 * OPEN * unit.angstrom},
        },
        "strata": {"bend": {"range": [90, 150], "count": np.int64(3)}},
        "sampling": {"method": "paper", "replicas": 1},
        "stop": {"iterations": 12},
    }
