"""Steps a second of GROMACS and OpenMM on one core: one walker at 300 K, 1 fs, bonds to hydrogen fixed."""

import itertools
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

from benchmarks.bench import Skipped, pinned

_MDP = """
integrator = sd
dt = 0.001
nsteps = {steps}
tc-grps = System
tau-t = 0.1
ref-t = 300
constraints = h-bonds
constraint-algorithm = {solver}
verlet-buffer-tolerance = -1
nstlist = {list_steps}
rlist = {cutoff}
rcoulomb = {cutoff}
rvdw = {cutoff}
comm-mode = none
nstcalcenergy = {steps}
nstenergy = 0
nstlog = 0
"""


def gromacs(pdb: Path, steps: int) -> tuple[float, str]:
    """The best rate over the settings that matter, and its description.

    GROMACS has no vacuum mode, so the molecule sits in a box with a cutoff as long as the molecule.
    """
    if shutil.which("gmx") is None:
        raise Skipped("gmx is not on the PATH (Debian: apt install gromacs)")
    x = app.PDBFile(str(pdb)).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    cutoff = round(float(np.linalg.norm(x[:, None] - x, axis=-1).max()) + 0.2, 1)
    with tempfile.TemporaryDirectory() as folder, pinned(1):

        def gmx(*arguments: str | Path) -> str:
            command = ["gmx", "-quiet", "-nobackup", *map(str, arguments)]
            return subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout

        def rate(solver: str, list_steps: int, steps: int) -> float:
            mdp = _MDP.format(steps=steps, solver=solver, list_steps=list_steps, cutoff=cutoff)
            Path(folder, "grompp.mdp").write_text(mdp)
            gmx("grompp", "-c", "boxed.gro", "-maxwarn", "2")
            gmx("mdrun", "-nt", "1", "-pin", "off", "-nb", "cpu", "-noconfout")
            (ns_per_day,) = re.findall(r"Performance:\s+(\S+)", Path(folder, "md.log").read_text())
            return float(ns_per_day) * 1e6 / 86_400

        gmx("pdb2gmx", "-f", pdb, "-ff", "amber99sb-ildn", "-water", "none", "-ignh")
        gmx("editconf", "-f", "conf.gro", "-o", "boxed.gro", "-box", str(4 * cutoff))
        trials = {
            each: rate(*each, steps // 4) for each in itertools.product(("lincs", "shake"), (100, 1000))
        }
        solver, list_steps = max(trials, key=trials.__getitem__)
        release, simd = re.findall(r"(?:GROMACS version|SIMD instructions):\s+([\w.]+)", gmx("--version"))
        best = max(rate(solver, list_steps, steps), *trials.values())
    return best, f"GROMACS {release} `sd` ({simd}, {solver.upper()}, nstlist {list_steps})"


def open_mm(pdb: Path, system: openmm.System, seconds: float, turn: int = 100) -> tuple[float, str]:
    """The better rate of the Reference platform and the CPU platform with one thread, and its description."""
    rates = {}
    for name, properties in {"Reference": {}, "CPU": {"Threads": "1"}}.items():
        with pinned(1):
            integrator = openmm.LangevinMiddleIntegrator(300, 10, 0.001)
            context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName(name), properties)
            context.setPositions(app.PDBFile(str(pdb)).positions)
            integrator.step(turn // 10 + 1)
            began, steps = time.perf_counter(), 0
            while not steps or time.perf_counter() - began < seconds:
                integrator.step(turn)
                steps += turn
            rates[name] = steps / (time.perf_counter() - began)
    best = max(rates, key=rates.__getitem__)
    return rates[best], f"OpenMM {openmm.__version__} ({best} platform)"
