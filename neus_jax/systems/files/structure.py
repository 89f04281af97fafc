"""Structure files: PDB, mmCIF, GROMACS, AMBER, CHARMM and OpenMM coordinates, and trajectories."""

import io
import json
import string
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby, product
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import openmm
from openmm import app, unit
from openmm.app.internal.pdbx.reader.PdbxReader import PdbxReader
from openmm.app.internal.unitcell import computePeriodicBoxVectors, reducePeriodicBoxVectors

from neus_jax.errors import InputError
from neus_jax.systems.box import rounded
from neus_jax.systems.files import trajectory
from neus_jax.systems.files.directives import numbers
from neus_jax.systems.files.text import clean_copy, explained, read_content

_PDB_COORDINATES_END = 54
_GRO_NAMES_END = 20
_AMBER_FIELD = 12
_CHARMM_FIELDS = 10
_PLACEHOLDER_SIDE = 0.1001
"""nm. The PDB gives a structure with no crystal a cube of 1 Å, and other programs one of 0."""
_NOT_READ = {
    ".tpr": "a GROMACS run input, which is not read; give the .top that grompp made it from as system.topology, "
    "and a .gro or .pdb (gmx editconf writes one from it) as system.structure",
    ".itp": "only a part of a GROMACS topology; give the .top that includes it",
    ".mdcrd": "a trajectory that does not say how many atoms it has; have cpptraj write it as .nc",
    ".cpt": "a GROMACS checkpoint, which is not read; have gmx trjconv write it as .gro",
    ".chk": "an OpenMM checkpoint, which is not read; give the State that saveState writes",
    **dict.fromkeys((".gz", ".bz2", ".zip"), "compressed; unpack it"),
}


class Structure(NamedTuple):
    positions: np.ndarray
    """[atoms, 3] in nm."""
    topology: app.Topology | None = None
    """None if the format does not name its atoms."""
    box: np.ndarray | None = None


def read_structure(path: Path) -> Structure:
    """The first frame of a file. Velocities are ignored."""
    return read_structures(path, 1)[0]


def read_structures(path: Path, most: int) -> list[Structure]:
    """Up to `most` evenly spaced frames of a trajectory, or the first frame of any other file."""
    path = Path(path)
    if (suffix := path.suffix.lower()) not in (known := (*_FORMATS, *trajectory.SUFFIXES)):
        raise InputError(unknown_kind(path, "structure", known))
    with explained(f"{path} is cut off, or is not a {path.suffix} structure", "write the whole file again"):
        if suffix in _FORMATS or b"AMBERRESTART" in _netcdf_header(path):
            structures = [_FORMATS.get(suffix, _amber)(path)]
        elif not path.is_file() or not path.stat().st_size:
            raise InputError(f"{path} is missing or empty; check the name and the folder.")
        else:
            frames = trajectory.read_frames(path, most)
            structures = [Structure(positions, None, box_of(box)) for positions, box in frames]
        if not all(np.isfinite(structure.positions).all() for structure in structures):
            raise ValueError("a coordinate is not a number")
    return structures


def box_of(vectors: Any) -> np.ndarray | None:
    """A box in OpenMM's reduced form, from edge vectors in nm or with a unit. A placeholder for a box gives None."""
    box = _reduced(vectors)
    return None if box is None else rounded(box)


def _reduced(vectors: Any) -> np.ndarray | None:
    if vectors is None:
        return None
    rows = vectors.value_in_unit(unit.nanometer) if unit.is_quantity(vectors) else vectors
    box = np.array([_nanometres(row)[0] if unit.is_quantity(row) else row for row in rows], float)
    if not (np.diag(box) > _PLACEHOLDER_SIDE).all() or not np.isfinite(box).all():
        return None
    return _nanometres(reducePeriodicBoxVectors([openmm.Vec3(*row) for row in np.tril(box)]))


def unknown_kind(path: Path, role: str, suffixes: Iterable[str]) -> str:
    general = f"not a known kind of {role}; use one of {', '.join(suffixes)}"
    return f"{path} is {_NOT_READ.get(path.suffix.lower(), general)}."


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
    return _named(file)


def _cif(path: Path) -> Structure:
    text = read_content(path)
    if "_atom_site." not in text:
        raise ValueError("it has no _atom_site table")
    file, blocks = app.PDBxFile(io.StringIO(text)), list[Any]()
    # Papers and viewers use the author's chain names. OpenMM takes the archive's instead if there are more of those.
    PdbxReader(io.StringIO(text)).read(blocks)
    table = blocks[0].getObj("atom_site")
    if (column := table.getAttributeIndex("auth_asym_id")) >= 0:
        serial = table.getAttributeIndex("id")
        authors = {row[serial]: row[column] for row in reversed(table.getRowList())}
        for chain in file.topology.chains():
            if (name := authors[next(chain.atoms()).id]) not in ".?":
                chain.id = name
    return _named(file)


def _named(file: app.PDBFile | app.PDBxFile) -> Structure:
    box = box_of(file.topology.getPeriodicBoxVectors())
    file.topology.setPeriodicBoxVectors(None)
    return Structure(_nanometres(file.positions), file.topology, box)


def read_serialised(path: Path, kind: type) -> Any:
    """The OpenMM System or State in an XML file."""
    found = openmm.XmlSerializer.deserialize(read_content(path).lstrip())
    if not isinstance(found, kind):
        raise ValueError(f"it holds a {type(found).__name__}, not a {kind.__name__}")
    return found


def _state(path: Path) -> Structure:
    state = read_serialised(path, openmm.State)
    return Structure(_nanometres(state.getPositions()), None, box_of(state.getPeriodicBoxVectors()))


def state_parameters(path: Path) -> dict[str, float]:
    """The global parameters in a saved OpenMM State. Other kinds of structure have none."""
    if path.suffix.lower() != ".xml" and not _is_state(path):
        return {}
    with explained(f"{path} is cut off, or is not an OpenMM State", "write the whole file again"):
        saved = ElementTree.fromstring(read_content(path).lstrip()).find("Parameters")
        return {} if saved is None else {name: float(value) for name, value in saved.items()}


def _is_state(path: Path) -> bool:
    """Whether a `.rst` file is XML. CHARMM-GUI's scripts save States under this suffix of AMBER's."""
    is_text = path.suffix.lower() == ".rst" and not _netcdf_header(path)
    return is_text and read_content(path).lstrip().startswith("<")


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
    topology = named_atoms(names, residues, [str(int(line[:5])) for line in lines])
    ax, by, cz, _, _, bx, _, cx, cy = (*numbers(rest[int(count)].split()), *[0.0] * 9)[:9]
    return Structure(positions, topology, box_of([[ax, 0, 0], [bx, by, 0], [cx, cy, cz]]))


def _crd(path: Path) -> Structure:
    """AMBER and CHARMM share this suffix. CHARMM's title lines start with a star."""
    return _charmm(path) if not _netcdf_header(path) and read_content(path).startswith("*") else _amber(path)


def _charmm(path: Path) -> Structure:
    lines = read_content(path).split("\n")
    (count, *_), *rows = (line.split() for line in lines if line.strip()[:1] not in "*")
    rows = rows[: int(count) or None]  # CHARMM reads a count of 0 as "all"
    if len(rows) < int(count) or min(map(len, rows)) < _CHARMM_FIELDS:
        raise ValueError(f"it does not hold {count} lines of {_CHARMM_FIELDS} fields")
    columns = list(zip(*rows, strict=False))[:_CHARMM_FIELDS]
    _, _, residues, names, *xyz, segments, residue_ids, _ = columns
    return Structure(np.array(xyz, float).T / 10, named_atoms(names, residues, residue_ids, segments))


def _amber(path: Path) -> Structure:
    if _netcdf_header(path):
        file = app.AmberInpcrdFile(str(path))
        return Structure(_nanometres(file.positions), None, box_of(file.boxVectors))
    if _is_state(path):
        return _state(path)
    _, header, *rest = read_content(path).splitlines()
    if "!NTITLE" in "".join(rest[:3]):
        raise InputError(
            f"{path} is a CHARMM restart file, which is not read; have CHARMM write a .crd file."
        )
    count = int(header.split()[0])
    lines = [line.rstrip() for line in rest[: (count + 1) // 2]]
    if sum(len(line) for line in lines) != 3 * count * _AMBER_FIELD:
        raise ValueError(f"it promises {count} atoms, and does not hold their coordinates in columns of 12")
    with clean_copy(path, "\n".join(["title", str(count), *lines])) as copy:
        return Structure(_nanometres(app.AmberInpcrdFile(copy).positions), None, _amber_box(rest, len(lines)))


def _amber_box(lines: list[str], coordinate_lines: int) -> np.ndarray | None:
    """Read the box from a restart file's last line, if one is left after the coordinates and any velocities."""
    if len(lines) not in (coordinate_lines + 1, 2 * coordinate_lines + 1):
        return None
    last = lines[-1].rstrip()
    found = numbers([last[start : start + _AMBER_FIELD] for start in range(0, len(last), _AMBER_FIELD)])
    if len(found) not in (3, 6) and len(found := numbers(last.split())) not in (3, 6):
        return None
    sides, angles = np.array(found[:3]) / 10, np.radians(found[3:] or [90] * 3)
    # The velocities of two atoms are one line too, but they are too small to be angles.
    is_box = (sides > _PLACEHOLDER_SIDE).all() and (angles > 0.5).all()
    return box_of(computePeriodicBoxVectors(*sides, *angles)) if is_box else None


def _netcdf_header(path: Path) -> bytes:
    """The first bytes of a NetCDF file. They are empty for any other file, or a missing one."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        header = file.read(4096)
    return header if header.startswith((b"CDF\x01", b"CDF\x02")) else b""


def as_json(positions: list[list[float]], topology: app.Topology | None) -> str:
    """A structure from Python as the text of a `.json` file. A PDB file would round and rename."""

    def fields(residue: app.Residue) -> tuple:
        atoms = [(atom.name, atom.element and atom.element.symbol) for atom in residue.atoms()]
        return residue.name, str(residue.id), residue.insertionCode, atoms

    topology = topology or app.Topology()
    chains = [(chain.id, list(map(fields, chain.residues()))) for chain in topology.chains()]
    bonds = sorted(sorted(atom.index for atom in bond) for bond in topology.bonds())
    box = _reduced(
        topology.getPeriodicBoxVectors()
    )  # not rounded, since a resumed run must give the same text
    cell = {} if box is None else {"box": box.tolist()}
    return json.dumps({"positions": positions, "chains": chains, "bonds": bonds} | cell)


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
    positions = np.array(stored["positions"], float)
    return Structure(positions, topology if atoms else None, box_of(stored.get("box")))


def named_atoms(
    names: Sequence[str], residues: Sequence[str], ids: Sequence[str], chains: Sequence[str] = ()
) -> app.Topology:
    """A topology with no elements or bonds, from each atom's name, residue name, residue number and chain."""
    topology = app.Topology()
    rows = zip(chains or ["1"] * len(names), residues, ids, names, strict=True)
    for chain_id, in_chain in groupby(rows, lambda row: row[0]):
        chain = topology.addChain(chain_id)
        for (residue_name, residue_id), in_residue in groupby(in_chain, lambda row: row[1:3]):
            residue = topology.addResidue(residue_name, chain, residue_id)
            for row in in_residue:
                topology.addAtom(row[3], None, residue)
    return topology


_FORMATS: dict[str, Callable[[Path], Structure]] = {
    ".pdb": _pdb,
    **dict.fromkeys((".cif", ".mmcif", ".pdbx"), _cif),
    ".gro": _gro,
    ".crd": _crd,
    ".cor": _charmm,
    **dict.fromkeys((".inpcrd", ".rst7", ".rst", ".ncrst"), _amber),
    ".xml": _state,
    ".json": _json,
}
