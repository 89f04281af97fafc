"""Chignolin's rates of unfolding and folding in implicit solvent, beside those of plain dynamics in AMBER.

    python -m experiments.chignolin INPUTS OUT [--ns 240] [--guide capped|plane]

INPUTS holds the files of the chignolin tutorial at github.com/westpa/westpa_tutorials: `chignolin.prmtop`, the
reference `chignolin.pdb`, the folded `bstate.rst`, and an unfolded structure as `unfolded.rst`. Running again resumes.
"""

import argparse
from collections.abc import Callable
from math import inf
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import mdtraj

import neus_jax as neus

PUBLISHED = {"unfolding": "1.3e+07 (9e+06 to 1.8e+07)", "folding": "7.1e+06 (4.4e+06 to 1.24e+07)"}
"""In 1/s, from 4 µs of plain dynamics with 2 fs steps, with the basins tested each 20 ps (the WESTPA tutorials)."""
FEMTOSECONDS = 4
GUIDES = {"capped": ["capped"], "plane": ["rmsd", "native"]}
"""The stratified CVs."""


def capped_rmsd(reference: Path) -> Callable[[jax.Array], jax.Array]:
    """The Cα RMSD, up to just inside the unfolded basin, so that no walkers are spent on exploring that basin."""
    structure = mdtraj.load(reference)
    atoms = structure.topology.select("name CA")
    target = structure.xyz[0, atoms] - structure.xyz[0, atoms].mean(axis=0)

    def capped(position: jax.Array) -> jax.Array:
        points = position[atoms] - position[atoms].mean(axis=0)
        values = jnp.linalg.svd(points.T @ target, compute_uv=False)
        overlap = values[0] + values[1] + values[2] * jnp.sign(jnp.linalg.det(points.T @ target))
        squared = (jnp.sum(points**2 + target**2) - 2 * overlap) / len(atoms)
        return jnp.sqrt(jnp.clip(squared, 0, 0.41**2))

    return capped


def chignolin(inputs: Path, nanoseconds: float, guide: str) -> dict[str, Any]:
    return {
        "seed": 1,
        "system": {
            "structure": inputs / "bstate.rst",
            "topology": inputs / "chignolin.prmtop",
            "implicit_solvent": "hct",
            "surface_term": False,
            "hydrogen_mass": "3 amu",
        },
        "dynamics": {
            "temperature": "275 K",
            "timestep": f"{FEMTOSECONDS} fs",
            "friction": "5 / ps",
            "frame": "4 ps",
        },
        "cvs": {
            "rmsd": {"rmsd": "name CA", "reference": inputs / "chignolin.pdb"},
            "native": {"distance": ["3:N", "8:O"]},  # the hairpin's hydrogen bond
            "shifted": {"distance": ["3:N", "7:O"]},  # that of the misfolded hairpin
            "capped": {"function": capped_rmsd(inputs / "chignolin.pdb"), "unit": "nm"},
            "rg": {"gyration": "heavy"},
        },
        "basins": {
            "A": {"range": {"rmsd": [0, "0.5 Å"]}},
            "B": {"range": {"rmsd": ["4 Å", inf]}, "start": inputs / "unfolded.rst"},
        },
        "strata": dict.fromkeys(GUIDES[guide], "auto"),
        "sampling": {"walkers": 1, "max_frames": 5},
        "stop": {"steps": round(nanoseconds * 1e6 / FEMTOSECONDS)},
        "analysis": {"grids": [["rmsd"], ["native", "shifted"]], "bins": 25},
    }


def per_second(estimate: neus.Estimate) -> str:
    if estimate.value is None:
        return "none"
    if estimate.low is None or estimate.high is None:
        return f"{estimate.value * 1e12:.2g} (no interval)"
    return f"{estimate.value * 1e12:.2g} ({estimate.low * 1e12:.2g} to {estimate.high * 1e12:.2g})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--ns", type=float, default=240)
    parser.add_argument("--guide", choices=GUIDES, default="capped")
    args = parser.parse_args()

    results = neus.run(chignolin(args.inputs, args.ns, args.guide), args.out)
    print("| rate, 1/s | guided NEUS | published |\n|---|---|---|")
    for (name, published), estimate in zip(
        PUBLISHED.items(), (results.rate_ab, results.rate_ba), strict=True
    ):
        print(f"| {name} | {per_second(estimate)} | {published} |")
    print("\n".join(f"Warning: {warning}" for warning in results.warnings) or "No warnings.")


if __name__ == "__main__":
    main()
