"""Small boxes of water in JAX, against OpenMM and against plain trajectories.

    python -m experiments.water forces OUT
    python -m experiments.water liquid OUT [--model tip4pew] [--ps 200]
    python -m experiments.water plain RUN [--ps 14000]

`forces` compares both steps with converged PME. `liquid` compares the temperature, the energy and the O–O distribution
with those of `--ps` of plain OpenMM; JAX runs eight walkers for half as long each. `plain` counts transitions from B
to A in unbiased trajectories of the box of a finished run, and adds to its count when it is run again.
"""

import argparse
import os
from itertools import islice, product
from pathlib import Path

import mdtraj
import numpy as np
from openmm import app
from scipy.stats import chi2

from oracles import water
from oracles.stepping import plain_frames, problem_of, problem_of_run, step_forces

CUTOFF, TIMESTEP, FRAME_STEPS, SETTLING, LANES = 0.9, 0.002, 100, 50, 8
ROUND = 50.0
"""ps."""


def forces(args: argparse.Namespace) -> None:
    print(
        "| water | solute | box, nm | particles | RMS error of jax-md | of the kernel |\n" + "|---" * 6 + "|"
    )
    cases = [(*each, (2.0,) * 3) for each in product(("tip3p", "tip4pew"), ("", "ions", "peptide"))]
    for model, solute, edges in [
        *cases,
        ("tip3p", "peptide", (1.9, 2.4, 3.1)),
        ("tip3p", "peptide", (3.4,) * 3),
    ]:
        structure, files = (
            water.write_box(args.out / "box.pdb", model, edges, solute, True),
            water.forcefield(model),
        )
        positions, *found = step_forces(structure, forcefield=files, cutoff=CUTOFF)
        system = water.system_of(app.PDBFile(str(structure)).topology, files, CUTOFF)
        true = water.converged_forces(system, positions)
        errors = " | ".join(f"{np.linalg.norm(each - true) / np.linalg.norm(true):.1e}" for each in found)
        print(
            f"| {model} | {solute} | {' × '.join(map(str, edges))} | {len(true):,} | {errors} |", flush=True
        )


def liquid(args: argparse.Namespace) -> None:
    structure = water.write_box(args.out / f"{args.model}.pdb", args.model, (1.9,) * 3, relaxed=True)
    files, frames = water.forcefield(args.model), round(args.ps / TIMESTEP / FRAME_STEPS)
    measured = water.Liquid(structure, files, CUTOFF)
    dynamics = {"temperature": "300 K", "friction": "1 / ps", "timestep": f"{TIMESTEP} ps"}
    problem = problem_of(
        {
            "system": {
                "structure": structure,
                "forcefield": files,
                "cutoff": f"{CUTOFF} nm",
                "engine": "jax",
            },
            "dynamics": dynamics | {"frame": f"{FRAME_STEPS * TIMESTEP} ps"},
            "cvs": {"d": {"distance": [0, 12]}},
            "stop": {"iterations": 1},
        }
    )
    walk = plain_frames(problem, problem.starts[[0] * LANES], 1)
    by_frame = [
        [
            measured.measure(state["position"][:-3, :, lane], state["momentum"][:-3, :, lane])
            for lane in range(LANES)
        ]
        for state, _ in islice(walk, SETTLING, SETTLING + frames // 2)
    ]
    ours = water.mean_and_error([row[lane] for lane in range(LANES) for row in by_frame], 2 * LANES)
    samples = islice(measured.by_openmm(TIMESTEP, FRAME_STEPS, 1), SETTLING, SETTLING + frames)
    theirs = water.mean_and_error(list(samples), 16)
    names = [
        "temperature, K",
        "energy of a water, kJ/mol",
        *(f"g({r + 0.02:.2f} nm)" for r in water.SHELLS[:-1]),
    ]
    print("| | JAX | OpenMM | difference, in standard errors |\n|---|---|---|---|")
    for name, one, error, other, its_error in zip(names, *ours, *theirs, strict=True):
        apart = (one - other) / np.hypot(error, its_error)
        print(f"| {name} | {one:.4f} ± {error:.2g} | {other:.4f} ± {its_error:.2g} | {apart:+.1f} |")


def plain(args: argparse.Namespace) -> None:
    """A trajectory starts where a sample path enters B. In each round, those that have reached A are replaced."""
    problem, paths, tally = problem_of_run(args.out), args.out / "paths", args.out / "plain.txt"
    ends = [mdtraj.load(path, top=paths / "topology.pdb")[-1] for path in sorted(paths.glob("ab-*.dcd"))]
    entries = np.array([np.vstack([each.xyz[0], each.unitcell_vectors[0]]) for each in ends])
    rounds = np.loadtxt(tally, ndmin=2).tolist() if tally.exists() else []
    positions, arrived, frame = entries[[0] * LANES], np.ones(LANES, bool), problem.dynamics.frame_time
    while sum(time for _, time in rounds) < args.ps:
        positions[arrived] = np.random.default_rng(len(rounds)).choice(entries, arrived.sum())
        arrived, time = np.zeros(LANES, bool), 0.0
        for state, basins in islice(plain_frames(problem, positions, len(rounds)), round(ROUND / frame)):
            time, positions = time + frame * np.sum(~arrived), np.moveaxis(state["position"], -1, 0).copy()
            arrived |= basins == "A"
        rounds.append([arrived.sum(), time])
        np.savetxt(tally, rounds)
    events, time = np.sum(rounds, axis=0)
    low, high = np.nan_to_num(chi2.ppf([0.025, 0.975], [2 * events, 2 * events + 2]) / 2 / time)
    print(f"{events:.0f} events in {time:,.0f} ps: {events / time:.3g} /ps ({low:.3g} to {high:.3g})")


def main() -> None:
    studies = {"forces": forces, "liquid": liquid, "plain": plain}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("out", type=Path)
    parser.add_argument("--model", choices=("tip3p", "tip4pew"), default="tip3p")
    parser.add_argument("--ps", type=float, default=200.0)
    args = parser.parse_args()
    os.environ["OPENMM_CPU_THREADS"] = "1"
    args.out.mkdir(parents=True, exist_ok=True)
    studies[args.study](args)


if __name__ == "__main__":
    main()
