"""Butane's rates between trans and gauche, by each method on both engines.

    python -m experiments.engines OUT [--ns 15] [--methods guided paper equilibrium]

The model has four beads, rigid bonds, and the angles and torsion of TraPPE. Running again resumes.
"""

import argparse
import math
from itertools import product
from pathlib import Path
from typing import Any

import openmm
from openmm import app

import neus_jax as neus

KELVIN = 0.008314462618
"""kJ/mol."""
BOND, ANGLE = 0.154, math.radians(114)
METHODS = "guided", "paper", "equilibrium"


def positions(dihedral: float) -> list[list[float]]:
    along, across, turn = -BOND * math.cos(ANGLE), BOND * math.sin(ANGLE), math.radians(dihedral)
    return [
        [-along, across, 0],
        [0, 0, 0],
        [BOND, 0, 0],
        [BOND + along, across * math.cos(turn), across * math.sin(turn)],
    ]


def butane(nanoseconds: float) -> dict[str, Any]:
    system, topology = openmm.System(), app.Topology()
    residue = topology.addResidue("BUT", topology.addChain())
    angles, torsion = openmm.HarmonicAngleForce(), openmm.PeriodicTorsionForce()
    for atom, mass in enumerate((15.035, 14.027, 14.027, 15.035)):
        system.addParticle(mass)
        topology.addAtom(f"C{atom + 1}", app.element.carbon, residue)
    for atom in range(3):
        system.addConstraint(atom, atom + 1, BOND)
    for atom in range(2):
        angles.addAngle(atom, atom + 1, atom + 2, ANGLE, 62500 * KELVIN)
    for multiple, phase, height in ((1, 0, 355.03), (2, math.pi, -68.19), (3, 0, 791.32)):
        torsion.addTorsion(0, 1, 2, 3, multiple, phase, height * KELVIN)
    system.addForce(angles)
    system.addForce(torsion)
    return {
        "seed": 1,
        "system": {"structure": (topology, positions(180)), "topology": system},
        "dynamics": {"temperature": "300 K", "timestep": "4 fs", "friction": "10 / ps", "frame": "80 fs"},
        "cvs": {"phi": {"dihedral": [0, 1, 2, 3]}},
        "basins": {
            "A": {"range": {"phi": [165, -165]}},
            "B": {"range": {"phi": [-80, 80]}, "start": positions(65)},
        },
        "strata": {"phi": {"count": 12}},
        "stop": {"steps": round(nanoseconds * 250_000)},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--ns", type=float, default=15, help="for OpenMM; JAX gets twenty times as much")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args()

    print(
        "| method | engine | trans to gauche, 1/ps | gauche to trans, 1/ps | warnings |\n|---|---|---|---|---|"
    )
    for method, engine in product(args.methods, ("jax", "openmm")):
        config = butane(args.ns * (20 if engine == "jax" else 1))
        overrides = {"sampling.method": method, "system.engine": engine}
        results = neus.run(config, args.out / f"{method}-{engine}", overrides=overrides, report=False)
        warnings = " ".join(results.warnings) or "none"
        print(f"| {method} | {engine} | {results.rate_ab} | {results.rate_ba} | {warnings} |", flush=True)


if __name__ == "__main__":
    main()
