"""Structure files: PDB, GROMACS, AMBER and CHARMM coordinates."""

import io
import json
import string
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby, product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from openmm import app, unit

from neus_jax.errors import InputError
from neus_jax.systems.files.order import in_order, require_bonded, selected
from neus_jax.systems.files.text import clean_copy, explained, read_content
from neus_jax.systems.molecule import Molecule

_PDB_COORDINATES_END = 54
_GRO_NAMES_END = 20
_AMBER_FIELD = 12
_CHARMM_FIELDS = 10
_NOT_READ = {
    ".tpr": "a GROMACS run input, which is not read; give the .top that grompp made it from as system.topology, "
    "and a .gro or .pdb (gmx editconf writes one from it) as system.structure",
    ".itp": "only a part of a GROMACS topology; give the .top that includes it",
    **dict.fromkeys(
        (".xtc", ".trr", ".dcd", ".nc", ".mdcrd", ".cpt"), "a trajectory; save one frame as a .pdb"
    ),
    **dict.fromkeys((".gz", ".bz2", ".zip"), "compressed; unpack it"),
}


class Structure(NamedTuple):
    positions: np.ndarray
    """[atoms, 3] in nm."""
    topology: app.Topology | None = None
    """Where the format names its atoms."""


def read_structure(path: Path) -> Structure:
    """The first frame of a file. A box, and velocities, are ignored."""
    path = Path(path)
    if path.suffix.lower() not in _FORMATS:
        raise InputError(unknown_kind(path, "structure", _FORMATS))
    with explained(f"{path} is cut off, or is not a {path.suffix} structure", "write the whole file again"):
        structure = _FORMATS[path.suffix.lower()](path)
        if not np.isfinite(structure.positions).all():
            raise ValueError("a coordinate is not a number")
    return structure


def unknown_kind(path: Path, role: str, suffixes: Iterable[str]) -> str:
    general = f"not a known kind of {role}; use one of {', '.join(suffixes)}"
    return f"{path} is {_NOT_READ.get(path.suffix.lower(), general)}."


def read_start(path: Path, molecule: Molecule) -> np.ndarray:
    """Another structure of `molecule`, in the molecule's order: [atoms, 3] in nm."""
    return read_atoms(path, molecule, None)


def read_atoms(path: Path, molecule: Molecule, atoms: list[int] | None) -> np.ndarray:
    """The positions of some atoms of `molecule`, or of all, from a structure that holds at least those."""
    positions, topology = read_structure(path)
    if atoms is None or len(positions) == len(molecule.masses):
        require_count(path, positions, len(molecule.masses))
        whole = in_order(path, positions, topology, molecule)
    else:
        whole = np.full(molecule.positions.shape, np.nan)  # the check passes over bonds to absent atoms
        whole[atoms] = selected(path, positions, topology, molecule, atoms)
    require_bonded(path, whole, molecule)
    return whole if atoms is None else whole[atoms]


def require_count(path: Path, positions: np.ndarray, atoms: int) -> None:
    if len(positions) != atoms:
        raise InputError(
            f"{path} has {len(positions)} atoms, and the system has {atoms}: one of the files is cut off, or "
            "they are of different molecules; give files that belong together."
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
    originals = _rename_repeats(lines)
    file = app.PDBFile(io.StringIO("\n".join(lines)))
    for atom in file.topology.atoms():
        atom.name = originals.get(atom.name, atom.name)
    file.topology.setPeriodicBoxVectors(None)
    return Structure(_nanometres(file.positions), file.topology)


def _rename_repeats(lines: list[str]) -> dict[str, str]:
    """Give different atoms of a residue different names, since OpenMM drops an atom whose name it has seen.

    A new name keeps the two columns that tell the element. Returns the original of each.
    """
    endings = map("".join, product(string.punctuation, repeat=2))
    originals, seen, residue = {}, dict[str, str](), ""
    for number, line in enumerate(lines):
        if line.startswith(("TER", "END", "MODEL")):
            residue = ""
        elif line.startswith(("ATOM", "HETATM")):
            if line[17:27] != residue:
                seen, residue = {}, line[17:27]
            name, place = line[12:17], line[30:_PDB_COORDINATES_END]  # the name has the alternate location
            if seen.setdefault(name, place) != place and (ending := next(endings, None)):
                lines[number] = line[:14] + ending + line[16:]
                originals[lines[number][12:16].strip()] = line[12:16].strip()
    return originals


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
    return Structure(positions, named_atoms(names, residues, [str(int(line[:5])) for line in lines]))


def _crd(path: Path) -> Structure:
    """AMBER and CHARMM share this suffix. CHARMM's title lines start with a star."""
    return _charmm(path) if not _is_netcdf(path) and read_content(path).startswith("*") else _amber(path)


def _charmm(path: Path) -> Structure:
    (count, *_), *rows = (
        line.split() for line in read_content(path).split("\n") if line.strip()[:1] not in "*"
    )
    rows = rows[: int(count) or None]  # CHARMM reads a count of 0 as "all"
    if len(rows) < int(count) or min(map(len, rows)) < _CHARMM_FIELDS:
        raise ValueError(f"it does not hold {count} lines of {_CHARMM_FIELDS} fields")
    _, _, residues, names, x, y, z, segments, numbers, _ = zip(
        *(row[:_CHARMM_FIELDS] for row in rows), strict=True
    )
    return Structure(np.array([x, y, z], float).T / 10, named_atoms(names, residues, numbers, segments))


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


def named_atoms(
    names: Sequence[str],
    residue_names: Sequence[str],
    residue_ids: Sequence[str],
    chain_ids: Sequence[str] = (),
) -> app.Topology:
    """A topology with names, but no elements or bonds."""
    topology = app.Topology()
    rows = zip(chain_ids or ["1"] * len(names), residue_names, residue_ids, names, strict=True)
    for chain_id, in_chain in groupby(rows, lambda row: row[0]):
        chain = topology.addChain(chain_id)
        for (residue_name, residue_id), in_residue in groupby(in_chain, lambda row: row[1:3]):
            residue = topology.addResidue(residue_name, chain, residue_id)
            for row in in_residue:
                topology.addAtom(row[3], None, residue)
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
