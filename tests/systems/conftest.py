import pytest

from benchmarks.peptide import write_peptide
from tests.systems import files


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    """A folder with alanine dipeptide in every format."""
    folder = tmp_path_factory.mktemp("inputs")
    sketch = files.Sketch(write_peptide(folder / "ala.pdb", 1, phi=-80, psi=70))
    texts = {
        "ala.prmtop": files.prmtop(sketch),
        "ala.crd": files.amber_coordinates(sketch),
        "ala.rst7": files.amber_coordinates(sketch, velocities=True),
        "ala.gro": files.gro(sketch),
        "ala.top": files.top(sketch),
        "rule2/made-up.ff/forcefield.itp": files.gromacs_forcefield(2),
        "rule3/made-up.ff/forcefield.itp": files.gromacs_forcefield(3),
        "ala.psf": files.psf(sketch),
        "ala.prm": files.charmm_parameters(sketch),
        "charmm.crd": files.charmm_coordinates(sketch),
    }
    for name, text in texts.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return folder
