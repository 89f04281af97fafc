"""Structure files: PDB, GROMACS, AMBER and CHARMM coordinates."""

import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from openmm import app, unit

from neus_jax.errors import InputError
from neus_jax.systems.files.text import clean_copy, explained, read_content
from neus_jax.systems.molecule import Molecule

_PDB_COORDINATES_END = 54
_GRO_NAMES_END = 20
_AMBER_FIELD = 12
_BOND_RANGE = (0.05, 0.3)
"""nm: wider than any chemical bond, and so a test of the atoms' order and of the length unit."""


class Structure(NamedTuple):
    positions: np.ndarray
    """[atoms, 3] in nm."""
    topology: app.Topology | None = None
    """Where the format names its atoms."""


def read_structure(path: Path) -> Structure:
    """The first frame of a file. A box, and velocities, are ignored."""
    path = Path(path)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(f"{path} is not a known kind of structure; use one of {', '.join(_FORMATS)}.")
    with explained(f"{path} is cut off, or is not a {path.suffix} structure", "write the whole file again"):
        structure = _FORMATS[path.suffix.lower()](path)
        if not np.isfinite(structure.positions).all():
            raise ValueError("a coordinate is not a number")
    return structure


def read_start(path: Path, molecule: Molecule) -> np.ndarray:
    """Another structure of `molecule`, [atoms, 3] in nm. The same atom names in another order are put in order."""
    positions, topology = read_structure(path)
    if topology is not None:
        found = {(atom.residue.index, atom.name): atom.index for atom in topology.atoms()}
        wanted = list(zip(molecule.residue_index.tolist(), molecule.atom_names.tolist(), strict=True))
        if len(positions) == len(wanted) and sorted(found) == sorted(wanted):
            positions = positions[[found[atom] for atom in wanted]]
    require_count(path, positions, len(molecule.masses))
    require_bonded(path, positions, molecule)
    return positions


def require_count(path: Path, positions: np.ndarray, atoms: int) -> None:
    if len(positions) != atoms:
        raise InputError(
            f"{path} has {len(positions)} atoms, and the system has {atoms}: one of the files is cut off, or "
            "they are of different molecules; give files that belong together."
        )


def require_bonded(path: Path, positions: np.ndarray, molecule: Molecule) -> None:
    """Refuse a structure in which the molecule's bonds are not bonds."""
    lengths = np.linalg.norm(positions[molecule.bonds[:, 0]] - positions[molecule.bonds[:, 1]], axis=1)
    for bond, length in zip(molecule.bonds, lengths, strict=True):
        if not _BOND_RANGE[0] < length < _BOND_RANGE[1]:
            first, second = (f"{index} ({molecule.atom_names[index]})" for index in bond)
            raise InputError(
                f"{path}: atoms {first} and {second} are bonded, but {length:.3f} nm apart; list the atoms in "
                "the topology's order, and make a molecule that a periodic box has split whole again."
            )


def _nanometres(positions: unit.Quantity) -> np.ndarray:
    return np.array(positions.value_in_unit(unit.nanometer), float).reshape(-1, 3)


def _pdb(path: Path) -> Structure:
    lines = read_content(path).split("\n")
    atoms = [(number, line) for number, line in enumerate(lines, 1) if line.startswith(("ATOM", "HETATM"))]
    if not atoms:
        raise ValueError("it has no ATOM or HETATM line")
    for number, line in atoms:
        if len(line.rstrip()) < _PDB_COORDINATES_END:
            raise ValueError(f"line {number} ends before its coordinates do")
    file = app.PDBFile(io.StringIO("\n".join(lines)))
    file.topology.setPeriodicBoxVectors(None)
    return Structure(_nanometres(file.positions), file.topology)


def _gro(path: Path) -> Structure:
    _, count, *rest = read_content(path).splitlines()
    if len(rest) <= int(count):
        raise ValueError(f"it promises {int(count)} atoms and a box line, and has {len(rest)} lines for them")
    # OpenMM reads only three decimals. GROMACS takes the fields' width from the distance between their points.
    lines = rest[: int(count)]
    point = lines[0].index(".", _GRO_NAMES_END)
    width = lines[0].index(".", point + 1) - point
    fields = [slice(_GRO_NAMES_END + axis * width, _GRO_NAMES_END + (axis + 1) * width) for axis in range(3)]
    positions = np.array([[float(line[field]) for field in fields] for line in lines])
    names, residues = [line[10:15].strip() for line in lines], [line[5:10].strip() for line in lines]
    return Structure(positions, named_atoms(names, residues, [int(line[:5]) for line in lines]))


def _crd(path: Path) -> Structure:
    """AMBER and CHARMM share this suffix. CHARMM's title lines start with a star."""
    return _charmm(path) if not _is_netcdf(path) and read_content(path).startswith("*") else _amber(path)


def _charmm(path: Path) -> Structure:
    with clean_copy(path) as copy:
        file = app.CharmmCrdFile(copy)
    last = read_content(path).splitlines()[-1].split()
    if len(last) < 8:
        raise ValueError("its last line ends early")
    return Structure(_nanometres(file.positions), named_atoms(file.attype, file.resname, file.resno))


def _amber(path: Path) -> Structure:
    if _is_netcdf(path):
        return Structure(_nanometres(app.AmberInpcrdFile(str(path)).positions))
    _, header, *rest = read_content(path).splitlines()
    count = int(header.split()[0])
    lines = [line.rstrip() for line in rest[: (count + 1) // 2]]
    if sum(len(line) for line in lines) != 3 * count * _AMBER_FIELD:
        raise ValueError(f"it promises {count} atoms, and does not hold their coordinates in columns of 12")
    with clean_copy(path, "\n".join(["title", str(count), *lines])) as copy:
        return Structure(_nanometres(app.AmberInpcrdFile(copy).positions))


def _is_netcdf(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"CDF\x01", b"CDF\x02")


def as_json(positions: list[list[float]], topology: app.Topology | None) -> str:
    """A structure from Python as the text of a `.json` file. A PDB file would round and rename."""

    def fields(residue: app.Residue) -> tuple:
        atoms = [(atom.name, atom.element and atom.element.symbol) for atom in residue.atoms()]
        return residue.name, str(residue.id), residue.insertionCode, atoms

    topology = topology or app.Topology()
    chains = [(chain.id, list(map(fields, chain.residues()))) for chain in topology.chains()]
    bonds = sorted(sorted(atom.index for atom in bond) for bond in topology.bonds())
    return json.dumps({"positions": positions, "chains": chains, "bonds": bonds})


def _json(path: Path) -> Structure:
    stored, topology, atoms = json.loads(read_content(path)), app.Topology(), []
    for chain_id, residues in stored["chains"]:
        chain = topology.addChain(chain_id)
        for residue_name, number, insertion_code, members in residues:
            residue = topology.addResidue(residue_name, chain, number, insertion_code)
            for name, symbol in members:
                atoms.append(topology.addAtom(name, symbol and app.Element.getBySymbol(symbol), residue))
    for first, second in stored["bonds"]:
        topology.addBond(atoms[first], atoms[second])
    return Structure(np.array(stored["positions"], float), topology if atoms else None)


def named_atoms(names: list[str], residue_names: list[str], residue_ids: list[int]) -> app.Topology:
    """A topology with names, but no elements or bonds."""
    topology, last = app.Topology(), None
    chain = topology.addChain()
    for name, *current in zip(names, residue_names, residue_ids, strict=True):
        if current != last:
            residue, last = topology.addResidue(current[0], chain, str(current[1])), current
        topology.addAtom(name, None, residue)
    return topology


_FORMATS: dict[str, Callable[[Path], Structure]] = {
    ".pdb": _pdb,
    ".gro": _gro,
    ".crd": _crd,
    ".cor": _charmm,
    ".inpcrd": _amber,
    ".rst7": _amber,
    ".rst": _amber,
    ".ncrst": _amber,
    ".json": _json,
}
