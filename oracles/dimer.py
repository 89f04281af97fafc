"""Two beads in a slanted periodic box, with a double well along their distance, and their rates by plain NumPy."""

import numpy as np
import openmm
from openmm import app

BOX = np.array([[2.0, 0, 0], [0.5, 2.1, 0], [-0.6, 0.7, 2.2]])
MASS, KT, TIMESTEP, FRICTION, FRAME_STEPS = 12.0, 0.00831446261815324 * 300, 0.01, 5.0, 5
NEAR, FAR, WALL, HEIGHT, STIFFNESS = 0.3, 0.5, 0.53, 3 * KT, 2000.0


def config(bystanders=0):
    """The beads start on opposite sides of the box. `bystanders` are free atoms, which count as solvent."""
    system, topology = openmm.System(), app.Topology()
    system.setDefaultPeriodicBoxVectors(*BOX)
    chain = topology.addChain()
    for name in ["P", "Q"] + ["AR"] * bystanders:
        system.addParticle(MASS)
        topology.addAtom(name, app.element.carbon, topology.addResidue(name, chain))
    well = openmm.CustomBondForce(f"{HEIGHT} * (((r - 0.4) / 0.1)^2 - 1)^2")
    well.setUsesPeriodicBoundaryConditions(True)
    well.addBond(0, 1)
    system.addForce(well)
    others = np.random.default_rng(0).random((bystanders, 3)) @ BOX
    near, far = (np.array([[0, 0, 0.1], BOX[2] + [0, 0, 0.1 - r], *others]) for r in (0.29, 0.51))
    return {
        "system": {"structure": (topology, near), "topology": system, "platform": "Reference"},
        "dynamics": {
            "temperature": "300 K",
            "timestep": f"{TIMESTEP} ps",
            "friction": f"{FRICTION} / ps",
            "frame": f"{FRAME_STEPS * TIMESTEP} ps",
        },
        "cvs": {"d": {"distance": ["P", "Q"]}},
        "basins": {"A": {"range": {"d": [0, NEAR]}}, "B": {"range": {"d": [FAR, np.inf]}, "start": far}},
        "walls": {"d": {"upper": WALL, "stiffness": STIFFNESS}},
        "strata": {"d": {"range": [NEAR, FAR], "count": 4}},
        "stop": {"iterations": 3},
    }


def brute_force(pairs=2000, frames=1000):
    """The rate constants A→B and B→A, from BAOAB on the beads' separation. Each is good to about 2%."""
    random, mass, decay = np.random.default_rng(0), MASS / 2, np.exp(-FRICTION * TIMESTEP)
    last_b = np.arange(pairs) % 3 > 0
    apart, velocity = np.outer(np.where(last_b, FAR, NEAR), [1, 0, 0]), np.zeros((pairs, 3))
    crossings, times = np.zeros(2), np.zeros(2)
    for frame in range(frames):
        for _ in range(FRAME_STEPS):
            r = np.linalg.norm(apart, axis=1, keepdims=True)
            x = (r - 0.4) / 0.1
            slope = 40 * HEIGHT * x * (x**2 - 1) + STIFFNESS * np.maximum(r - WALL, 0)
            kicked = velocity - TIMESTEP * slope * apart / r / mass
            velocity = decay * kicked + np.sqrt((1 - decay**2) * KT / mass) * random.normal(size=apart.shape)
            apart = apart + TIMESTEP / 2 * (kicked + velocity)
        r = np.linalg.norm(apart, axis=1)
        was_b, last_b = last_b, (r >= FAR) | (last_b & (r > NEAR))
        if frame >= frames // 5:
            crossings += np.bincount(was_b, was_b != last_b, 2)
            times += np.bincount(was_b, minlength=2) * FRAME_STEPS * TIMESTEP
    return crossings / times
