"""The dipeptide under the paper's method on 12 × 12 strata, with 1 fs jax-md steps: a baseline for the rest."""

import shutil
from pathlib import Path

import neus_jax

STRATIFIED = Path(__file__).with_name("dipeptide_12x12.toml")


def stratified_example(folder: Path) -> Path:
    """Like `neus_jax.init`, but it overwrites the files in `folder`."""
    folder.mkdir(parents=True, exist_ok=True)
    for structure in (Path(neus_jax.__file__).parent / "examples" / "alanine-dipeptide").glob("*.pdb"):
        shutil.copyfile(structure, folder / structure.name)
    return shutil.copyfile(STRATIFIED, folder / "config.toml")
