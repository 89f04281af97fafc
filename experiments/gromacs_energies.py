"""The potential energies and residue numbers of GROMACS topologies, beside those from gmx itself.

    python -m experiments.gromacs_energies

It needs `gmx_d` or `gmx`. pdb2gmx builds two fragments of villin with each force field, and the edited topologies
come from `oracles.gromacs_topologies`. GROMOS's quartic bonds and cosine angles are refused, so they are also tried
as harmonic ones, which still tests its pairs, exclusions and macros. It exits with 1 if any result differs.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from openmm import app

from neus_jax import InputError
from oracles.gromacs_topologies import EDITS, our_reading, write_edited

GMX = shutil.which("gmx_d") or "gmx"
TOLERANCE = 1e-3 if GMX.endswith("_d") else 0.05
"""kJ/mol."""
FORCE_FIELDS = ("amber99sb-ildn", "amber03", "charmm27", "oplsaa", "gromos54a7")
FRAGMENTS = {"A": range(3, 12), "B": range(19, 27)}
SINGLE_POINT = """
nsteps = 0
continuation = yes
coulombtype = cut-off
coulomb-modifier = none
vdw-modifier = none
verlet-buffer-tolerance = -1
nstlist = 1
rlist = 6
rcoulomb = 6
rvdw = 6
"""


def gmx(folder: Path, command: str, answer: str = "") -> None:
    done = subprocess.run(
        [GMX, "-nobackup", *command.split()], cwd=folder, input=answer, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)


def from_gmx(folder: Path) -> tuple[float, list[str]]:
    """The energy and the atoms' residue numbers, in a box and a cutoff so large that neither matters."""
    (folder / "grompp.mdp").write_text(SINGLE_POINT)
    *lines, _ = (folder / "conf.gro").read_text().splitlines()
    (folder / "boxed.gro").write_text("\n".join([*lines, "15 15 15\n"]))
    gmx(folder, "grompp -c boxed.gro -maxwarn 9")
    gmx(folder, "mdrun -rerun boxed.gro -nt 1")
    gmx(folder, "energy -dp", "Potential\n")
    gmx(folder, "editconf -f topol.tpr -o numbered.pdb")
    atoms = [line for line in (folder / "numbered.pdb").read_text().splitlines() if line.startswith("ATOM")]
    return float((folder / "energy.xvg").read_text().split()[-1]), [line[22:27].strip() for line in atoms]


def write_fragments(path: Path) -> None:
    villin = (Path(app.__file__).parent / "data/test.pdb").read_text().splitlines()
    atoms = [line for line in villin if line.startswith("ATOM") and line[17:20] != "HOH"]
    chains = (
        "".join(f"{line[:21]}{chain}{line[22:]}\n" for line in atoms if int(line[22:26]) in numbers)
        for chain, numbers in FRAGMENTS.items()
    )
    path.write_text("TER\n".join(chains))


def cases(folder: Path) -> Iterator[str]:
    """Write each case in turn as conf.gro and topol.top."""
    write_fragments(folder / "villin.pdb")
    for name in FORCE_FIELDS:
        gmx(folder, f"pdb2gmx -f villin.pdb -ff {name} -water none -ignh")
        yield name
    for part in folder.glob("topol_*.itp"):
        part.write_text(re.sub(r" 2( +g[ab]_)", r" 1\1", part.read_text()))
    yield f"{FORCE_FIELDS[-1]}, made harmonic"
    for name, edits in EDITS.items():
        write_edited(folder, edits)
        yield name


def main() -> int:
    differing = 0
    print(f"{'topology':42}{'gmx':>14}{'neus-jax':>14}{'difference':>12}  residue numbers")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for name in cases(folder):
            theirs, numbers = from_gmx(folder)
            try:
                ours, our_numbers = our_reading(folder / "conf.gro", folder / "topol.top")
            except InputError as error:
                print(f"{name:42}{theirs:14.5f}  refused: {str(error).split(': ', 2)[-1]}")
                differing += "GROMOS-96" not in str(error)
                continue
            same = our_numbers == numbers
            print(
                f"{name:42}{theirs:14.5f}{ours:14.5f}{ours - theirs:12.1e}  {'same' if same else 'DIFFERENT'}"
            )
            differing += abs(ours - theirs) > TOLERANCE or not same
    return int(differing > 0)


if __name__ == "__main__":
    sys.exit(main())
