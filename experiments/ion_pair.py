"""The rates at which Na⁺ and Cl⁻ meet and part in implicit solvent, held within a wall, at two lengths of run.

    python -m experiments.ion_pair OUT [--no-wall]

The runs have different seeds, and running again resumes. Without the wall the ions drift apart for ever, so
there is no rate of meeting to find.
"""

import argparse
from math import inf
from pathlib import Path
from typing import Any

from openmm import app, unit

import neus_jax as neus

LENGTHS = (3e7, 1.5e8)


def ion_pair() -> dict[str, Any]:
    topology = app.Topology()
    chain = topology.addChain()
    for name, element in (("NA", app.element.sodium), ("CL", app.element.chlorine)):
        topology.addAtom(name, element, topology.addResidue(name, chain))
    return {
        "system": {
            "structure": (topology, [[0, 0, 0], [11, 0, 0]] * unit.angstrom),
            "forcefield": ["amber14/tip3p.xml"],
            "implicit_solvent": "obc2",
        },
        "dynamics": {"temperature": "300 K", "timestep": "2 fs", "friction": "5 / ps", "frame": "100 fs"},
        "cvs": {"d": {"distance": ["NA", "CL"]}},
        "basins": {"A": {"range": {"d": ["10 Å", inf]}}, "B": {"range": {"d": [0, "2.8 Å"]}}},
        "walls": {"d": {"upper": "15 Å"}},
        "strata": {"d": {"range": ["2.5 Å", "10.5 Å"], "count": 8}},
        "sampling": {"method": "paper", "walkers": 16},
    }


def cell(estimate: neus.Estimate) -> str:
    if estimate.value is None:
        return "none"
    interval = "no interval" if estimate.low is None else f"{estimate.low:.3g} to {estimate.high:.3g}"
    return f"{estimate.value:.3g} ({interval})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--no-wall", action="store_true")
    args = parser.parse_args()

    print("| steps | meeting, 1/ps | parting, 1/ps | warnings |\n|---|---|---|---|")
    for seed, steps in enumerate(LENGTHS, 1):
        overrides = {"seed": seed, "stop.steps": steps} | ({"walls": None} if args.no_wall else {})
        folder = args.out / f"{'free' if args.no_wall else 'wall'}-{steps:.0f}"
        results = neus.run(ion_pair(), folder, overrides=overrides, report=False)
        warnings = " ".join(results.warnings) or "none"
        print(f"| {steps:.2g} | {cell(results.rate_ab)} | {cell(results.rate_ba)} | {warnings} |", flush=True)


if __name__ == "__main__":
    main()
