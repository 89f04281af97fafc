"""Small boxes of water in JAX, beside GROMACS and the OpenMM engine."""

import shutil
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.bench import Bench, Skipped
from benchmarks.engines import gromacs_name, run_gmx
from oracles.peptide import write_peptide

_BOXES = {256: 2.0, 652: 2.72, 1300: 3.41}
"""The edge in nm, by the number of waters."""
_SECONDS, _TURNS = 20.0, 8
_MDP = """
integrator = {integrator}
nsteps = {steps}
dt = 0.002
tc-grps = System
tau-t = 1
ref-t = 300
constraints = h-bonds
coulombtype = PME
rcoulomb = 0.9
rvdw = 0.9
nstcalcenergy = {steps}
nstenergy = 0
nstlog = 0
"""


def boxes(bench: Bench) -> Iterator[str]:
    """Whole guided runs of alanine dipeptide in TIP3P on one core, in turns with GROMACS, in µs a step"""
    if shutil.which("gmx") is None:
        raise Skipped("gmx, which also builds the boxes, is not on the PATH")
    yield (
        f"| atoms | JAX | {gromacs_name()} | OpenMM | JAX's speed ÷ GROMACS's | JAX's start-up, s |\n"
        + "|---" * 6
        + "|"
    )
    for waters, edge in _BOXES.items():
        size, seconds, folder = waters / 256, _SECONDS * bench.scale, bench.folder / f"box-{waters}"
        steps = max(round(2000 / size * seconds / _TURNS), 40)
        atoms = _build(folder, waters, edge, steps)
        named: dict[str, dict[str, Any]] = {
            f"jax-{waters}": _run(folder, "jax", 4000 / size**2 * seconds),
            f"gromacs-{waters}": {
                "job": "gromacs_in_water",
                "tpr": folder / "sd.tpr",
                "steps": steps,
                "turns": _TURNS,
            },
            f"openmm-{waters}": _run(folder, "openmm", 200 / size * seconds),
        }
        found = bench.measure_in_turns("sample", {name: each | {"cores": 1} for name, each in named.items()})
        times = " | ".join(f"{1e6 / each['rate']:,.0f}" for each in found)
        yield f"| {atoms:,} | {times} | {found[0]['rate'] / found[1]['rate']:.2f} | {found[0]['startup']:.0f} |"


def _build(folder: Path, waters: int, edge: float, steps: int) -> int:
    """Solvate, minimise and warm the peptide, prepare GROMACS's run of so many `steps`, and count the atoms."""
    folder.mkdir(exist_ok=True)
    gmx = partial(run_gmx, folder)

    def prepare(integrator: str, steps: int, start: str) -> None:
        (folder / "grompp.mdp").write_text(_MDP.format(integrator=integrator, steps=steps))
        gmx("grompp", "-c", start, "-maxwarn", "2", "-o", f"{integrator}.tpr")

    gmx(
        "pdb2gmx",
        "-f",
        write_peptide(folder / "dry.pdb", 1, -80, 150),
        "-ff",
        "amber99sb-ildn",
        "-water",
        "tip3p",
    )
    gmx("editconf", "-f", "conf.gro", "-o", "boxed.gro", "-box", str(edge))
    gmx(
        "solvate",
        "-cp",
        "boxed.gro",
        "-p",
        "topol.top",
        "-maxsol",
        str(waters),
        "-scale",
        "0.4",
        "-o",
        "wet.gro",
    )
    for integrator, start, end in (("steep", "wet.gro", "cold.gro"), ("sd", "cold.gro", "warm.gro")):
        prepare(integrator, 300, start)
        gmx("mdrun", "-s", f"{integrator}.tpr", "-nt", "1", "-c", end)
    prepare("sd", steps, "warm.gro")
    return int((folder / "warm.gro").read_text().splitlines()[1])


def _run(folder: Path, engine: str, steps: float) -> dict[str, Any]:
    """The arguments of `jobs.sample`. OpenMM gets shorter segments, since a large box takes it minutes otherwise."""
    system = {"structure": folder / "warm.gro", "topology": folder / "topol.top", "cutoff": "0.9 nm"}
    config = {
        "system": system | {"engine": engine},
        "dynamics": {"temperature": "300 K", "timestep": "2 fs", "friction": "1 / ps"},
        "cvs": {"phi": {"dihedral": ["1:C", "2:N", "2:CA", "2:C"]}},
        "basins": {"A": {"range": {"phi": [-170, -60]}}, "B": {"range": {"phi": [45, 80]}}},
        "strata": {"phi": "auto"},
        "sampling": {"survey": False} | ({"max_frames": 1} if engine == "openmm" else {}),
        "stop": {"steps": round(steps), "iterations": 3, "require": "all"},
    }
    return {"config": config, "out": folder / engine}
