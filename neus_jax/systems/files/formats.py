"""Each program's files as an OpenMM topology and System, with no cutoff and no added constraints."""

import os
import re
import shutil
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import openmm
from openmm import app

from neus_jax.errors import InputError
from neus_jax.systems.files.structure import Structure, named_atoms
from neus_jax.systems.files.text import clean_copy, explained, read_content, read_text

_SOLVENTS = {None: None, "hct": app.HCT, "obc1": app.OBC1, "obc2": app.OBC2}
_SKIPPED_BY_OPENMM = re.compile("restraints|polarization|pairs_nb|intermolecular", re.IGNORECASE)
"""GROMACS sections that hold forces, and that OpenMM passes over in silence."""
_PSF_SECTIONS = ("!NATOM", "!NBOND", "!NTHETA", "!NPHI", "!NIMPHI")


class Source(NamedTuple):
    """A topology, and a function that builds its System: slow, so the topology is checked first."""

    topology: app.Topology
    build: Callable[[], openmm.System]
    adds_solvent: bool = False
    """Whether `build` adds the implicit solvent, as it does where the format has its own Born radii."""
    has_own_constraints: bool = False
    """Whether the file's author has already chosen the constraints."""


def from_forcefield(structure: Structure, files: Sequence[str | Path]) -> Source:
    topology = structure.topology
    if topology is None or not any(atom.element for atom in topology.atoms()):
        raise InputError(
            "system.forcefield needs a .pdb structure, which has elements; or give system.topology."
        )

    def build() -> openmm.System:
        names = [str(file) for file in files]
        with explained(f"system.forcefield: {names} cannot be loaded", "name OpenMM force-field XML files"):
            forcefield = app.ForceField(*names)
        with explained(
            f"system.forcefield: {names} does not fit system.structure",
            "check that the structure is not cut off, and has all its hydrogens and end groups",
        ):
            return forcefield.createSystem(topology, removeCMMotion=False)

    return Source(topology, build)


def from_topology(
    path: Path,
    structure: Structure,
    parameters: Sequence[Path],
    include_dir: Path | None,
    solvent: str | None,
) -> Source:
    suffix = path.suffix.lower()
    if parameters and suffix != ".psf":
        raise InputError(
            f"system.parameters is for a CHARMM .psf, and the topology is {path.name}; remove it."
        )
    problem = f"system.topology: {path} is cut off, or cannot be read as a {suffix} file"
    remedy = "check it with the program that wrote it"
    with explained(problem, remedy):
        if suffix == ".xml":
            source = _serialised(path, structure)
        elif suffix == ".psf":
            source = _charmm(path, parameters, solvent)
        elif suffix in (".prmtop", ".parm7") or read_content(path).startswith(("%VERSION", "%FLAG")):
            source = _amber(path, solvent)
        elif suffix == ".top":
            source = _gromacs(path, include_dir)
        else:
            raise InputError(
                f"system.topology: {path} is not a known kind; use a .prmtop, .parm7, .top, .psf or .xml file."
            )
    return source._replace(build=explained(problem, remedy)(source.build))


def _amber(path: Path, solvent: str | None) -> Source:
    with clean_copy(path) as copy:
        file = app.AmberPrmtopFile(copy)
    return Source(
        file.topology, lambda: file.createSystem(implicitSolvent=_SOLVENTS[solvent]), adds_solvent=True
    )


def _charmm(path: Path, parameters: Sequence[Path], solvent: str | None) -> Source:
    if not parameters:
        raise InputError(
            f"system.parameters: {path.name} holds no parameters; list its .rtf, .prm and .str files."
        )
    text = read_content(path)
    for section in _PSF_SECTIONS + ("!NCRTERM",) * ("CMAP" in text.partition("\n")[0]):
        if section not in text:
            raise ValueError(f"it has no {section} section")
    with clean_copy(path, text + "\n") as copy:
        file = app.CharmmPsfFile(copy)

    def build() -> openmm.System:
        with (
            explained("system.parameters cannot be used", "list every .rtf, .prm and .str file of the .psf"),
            ExitStack() as copies,
        ):
            library = app.CharmmParameterSet(
                *(copies.enter_context(clean_copy(Path(name))) for name in parameters)
            )
            return file.createSystem(library, implicitSolvent=_SOLVENTS[solvent], gbsaModel="ACE")

    return Source(file.topology, build, adds_solvent=True)


def _gromacs(path: Path, include_dir: Path | None) -> Source:
    folders = _include_folders(include_dir)

    class DecodedTopFile(app.GromacsTopFile):
        """Reads included files as we read any text, and looks for them in GROMACS's order."""

        def _processFile(self, file: str) -> None:
            for line in read_text(Path(file)).replace("\\\n", " ").split("\n"):
                self._includeDirs = (Path(file).parent, path.parent, *folders)
                self._processLine(line, file)
                if _SKIPPED_BY_OPENMM.search(self._currentCategory or ""):
                    raise InputError(
                        f"system.topology: {file} has a [ {self._currentCategory} ] section, whose forces "
                        "are not supported; remove it, or put it inside an #ifdef."
                    )

    read_content(path)
    try:
        file = DecodedTopFile(str(path))
    except ValueError as error:
        if "Could not locate #include" not in str(error):
            raise
        raise InputError(
            f"system.topology: {path} includes {str(error).partition(': ')[2]}, which is not beside it or in "
            f"{[str(folder) for folder in folders]}; set system.include_dir to the folder that holds it."
        ) from None
    return Source(file.topology, file.createSystem)


def _include_folders(include_dir: Path | None) -> list[Path]:
    """The user's folder, those in GMXLIB, and then the `top` folder of a GROMACS installation."""
    folders = [Path(name) for name in (include_dir, *os.environ.get("GMXLIB", "").split(os.pathsep)) if name]
    if data := os.environ.get("GMXDATA"):
        folders.append(Path(data) / "top")
    programs = filter(None, map(shutil.which, ("gmx", "gmx_mpi", "gmx_d")))
    prefixes = [*(Path(program).resolve().parent.parent for program in programs), Path("/usr/local/gromacs")]
    return list(dict.fromkeys(folders + [prefix / "share/gromacs/top" for prefix in prefixes]))


def _serialised(path: Path, structure: Structure) -> Source:
    system = openmm.XmlSerializer.deserialize(read_content(path).lstrip())
    if not isinstance(system, openmm.System):
        raise ValueError(f"it holds a {type(system).__name__}, not a System")
    count = system.getNumParticles()
    topology = structure.topology
    if topology is None or topology.getNumAtoms() != count:
        topology = named_atoms([f"X{index}" for index in range(count)], ["UNK"] * count, [1] * count)
    return Source(topology, lambda: system, has_own_constraints=True)
