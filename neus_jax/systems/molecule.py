"""A molecule as plain arrays, in nm, ps, amu, kJ/mol and radians, and the changes that allow it longer steps."""

import string
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import cached_property
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from neus_jax.errors import InputError, RunError
from neus_jax.systems.bath import Bath
from neus_jax.systems.box import connected
from neus_jax.systems.layout import WATER, Layout

if TYPE_CHECKING:
    from openmm.app import Topology

COULOMB = 138.93545764438198
"""kJ/mol × nm / e²."""
MAX_ATOMS = 600
"""The most atoms that the JAX engine takes, beside any box of water, since it evaluates every pair."""
RESTRAINT = "restraint "
"""The prefix of each kind of term that has its own formula: see `forcefield/restraints.py`."""


class Terms(NamedTuple):
    """Force terms of one kind: a row of atom indices and a row of parameters for each.

    | kind      | atoms | values            | energy                                    |
    |-----------|-------|-------------------|-------------------------------------------|
    | bonds     | 2     | r₀, k             | k (r − r₀)² / 2                           |
    | pairs     | 2     | q, c₆, c₁₂        | q / r − c₆ / r⁶ + c₁₂ / r¹²               |
    | angles    | 3     | θ₀, k             | k (θ − θ₀)² / 2                           |
    | torsions  | 4     | n, a, b           | a cos nφ + b sin nφ                       |
    | impropers | 4     | φ₀, k             | k (φ − φ₀)² / 2, the short way round      |
    | cmaps     | 8     | a flattened grid  | see `energy.cmap_patches`                 |
    | born      | 1     | see `born.Solvent`| generalised Born and surface area         |
    | necks     | 2     | see `born.neck`   | none: they enlarge the first's Born radius|
    """

    atoms: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Molecule:
    """All that is needed to simulate a molecule and to name its atoms. Arrays of names have an entry for each atom."""

    positions: np.ndarray
    masses: np.ndarray
    atom_names: np.ndarray
    elements: np.ndarray
    residue_names: np.ndarray
    residue_ids: np.ndarray
    """The file's residue numbers, with any insertion code: `52A`."""
    residue_index: np.ndarray
    chain_ids: np.ndarray
    bonds: np.ndarray
    """Chemical bonds, constrained or not: [bonds, 2]."""
    constrained: np.ndarray
    """Pairs of atoms held at `constrained_lengths`."""
    constrained_lengths: np.ndarray
    terms: dict[str, Terms]
    """The force terms, for each kind that the molecule has. With `beyond_jax`, only the springs of bonds are here."""
    box: np.ndarray | None = None
    """The three edge vectors of a periodic system, as rows."""
    carried: np.ndarray | None = None
    """Each virtual site or Drude particle, with the atom that carries it."""
    anchored: bool = False
    """Whether absolute positions matter, as under position restraints."""
    bath: Bath | None = None
    """The water and nonbonded forces of a periodic system that JAX simulates. `terms` then has only the others."""
    beyond_jax: str = ""
    """Why OpenMM simulates it, as a clause. Empty if JAX does."""
    system: str = ""
    """The serialised OpenMM System, if it is periodic, or if OpenMM simulates or minimises it."""
    legacy_layout: bool = False
    """Whether it comes from a run that knew water only by name, and knew no aggregates such as membranes.

    Such a run goes on by those rules, since they decide its recorded atoms and the values of its CVs.
    """

    @property
    def start(self) -> np.ndarray:
        """The position of the structure, which ends in its box if it has one."""
        return self.positions if self.box is None else np.concatenate([self.positions, self.box])

    @property
    def is_all_terms(self) -> bool:
        """Whether `terms` holds its whole energy."""
        return not self.beyond_jax and self.bath is None

    @property
    def heavy(self) -> np.ndarray:
        return ~np.isin(self.elements, ("H", ""))

    @cached_property
    def links(self) -> np.ndarray:
        """The pairs of particles that hold each molecule together."""
        carried = [] if self.carried is None else [self.carried]
        return np.concatenate([self.bonds, self.constrained, *carried])

    @cached_property
    def water(self) -> np.ndarray:
        """A mask of the atoms of water: an oxygen with two hydrogens, or one heavy atom in a residue of that name."""
        named = np.isin(self.residue_names, list(filter(WATER.fullmatch, set(self.residue_names.tolist()))))
        if self.legacy_layout:
            return named
        piece, residue = self._piece, self.residue_index
        masks = self.heavy, self.elements == "O", self.elements == "H"
        is_water = (np.transpose([np.bincount(piece, mask) for mask in masks]) == (1, 1, 2)).all(axis=1)
        return is_water[piece] | (named & (np.bincount(residue, self.heavy)[residue] <= 1))

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            self.masses,
            self.residue_names,
            self.water,
            self._piece,
            self.start,
            self.anchored,
            self.legacy_layout,
            self.bath is not None,
        )

    @cached_property
    def _piece(self) -> np.ndarray:
        return connected(self.links, len(self.masses))

    def recorded(self) -> "Molecule":
        """The atoms that a run stores for every frame, with their names and bonds."""
        atoms = self.layout.recorded
        if len(atoms) == len(self.masses):
            return self
        kept = {name: getattr(self, name)[atoms] for name in _BY_ATOM}
        bonds = np.searchsorted(atoms, self.bonds[np.isin(self.bonds, atoms).all(axis=1)])
        kept |= {"bonds": bonds, "constrained": bonds[:0], "constrained_lengths": np.zeros(0)}
        return Molecule(**kept, terms={}, box=self.box, legacy_layout=self.legacy_layout)

    def solute(self) -> "Molecule":
        """All but the water of the `bath`, with its terms and constraints, and in no box."""
        if self.bath is None:
            return self
        atoms, place = self.bath.order[: self.bath.solute], self.bath.place
        bonded, held = (~self.water[pairs[:, 0]] for pairs in (self.bonds, self.constrained))
        return Molecule(
            **{name: getattr(self, name)[atoms] for name in _BY_ATOM},
            bonds=place[self.bonds[bonded]],
            constrained=place[self.constrained[held]],
            constrained_lengths=self.constrained_lengths[held],
            terms={kind: Terms(place[each.atoms], each.values) for kind, each in self.terms.items()},
        )

    def left_to_openmm(self, reason: str) -> "Molecule":
        springs = {kind: terms for kind, terms in self.terms.items() if kind == "bonds"}
        return replace(self, bath=None, terms=springs, beyond_jax=reason)

    def save(self, path: Path) -> None:
        Path(path).write_bytes(self.to_bytes())

    def to_bytes(self) -> bytes:
        arrays: dict[str, Any] = {name: getattr(self, name) for name in _ARRAYS}
        arrays |= {name: array for name in _OPTIONAL if (array := getattr(self, name)) is not None}
        texts = {name: getattr(self, name).encode() for name in _TEXTS}
        arrays |= {name: np.frombuffer(text, np.uint8) for name, text in texts.items() if text}
        arrays |= {"anchored": True} if self.anchored else {}
        arrays |= {} if self.legacy_layout else {"layout": 2}
        arrays |= {f"bath.{name}": x for name, x in self.bath._asdict().items()} if self.bath else {}
        for kind, terms in self.terms.items():
            arrays |= {f"{kind}.atoms": terms.atoms, f"{kind}.values": terms.values}
        np.savez_compressed(file := BytesIO(), **arrays)
        return file.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Molecule":
        with np.load(BytesIO(content), allow_pickle=False) as stored:
            kinds = [name.removesuffix(".atoms") for name in stored if name.endswith(".atoms")]
            terms = {kind: Terms(stored[f"{kind}.atoms"], stored[f"{kind}.values"]) for kind in kinds}
            found: dict[str, Any] = {name: stored[name] for name in _ARRAYS}
            found |= {name: stored[name] for name in _OPTIONAL if name in stored}
            found |= {name: stored[name].tobytes().decode() for name in _TEXTS if name in stored}
            found |= {"anchored": "anchored" in stored, "legacy_layout": "layout" not in stored}
            if "bath.order" in stored:
                found["bath"] = Bath._make(stored[f"bath.{name}"] for name in Bath._fields)
        return cls(**found, terms=terms)

    @classmethod
    def load(cls, path: Path) -> "Molecule":
        try:
            return cls.from_bytes(Path(path).read_bytes())
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error) as error:
            raise RunError(f"{path} is missing or damaged ({error}); restore it from a copy.") from error

    def topology(self) -> "Topology":
        """The atoms, residues, chains and bonds as OpenMM holds them, which MDTraj also accepts."""
        from openmm.app import Element, Topology

        topology, atoms = Topology(), []
        for index, (name, symbol) in enumerate(zip(self.atom_names, self.elements, strict=True)):
            if index == 0 or self.chain_ids[index] != self.chain_ids[index - 1]:
                chain = topology.addChain(str(self.chain_ids[index]))
            if index == 0 or self.residue_index[index] != self.residue_index[index - 1]:
                number = str(self.residue_ids[index]).rstrip(string.ascii_letters)
                code = str(self.residue_ids[index]).removeprefix(number)
                residue = topology.addResidue(str(self.residue_names[index]), chain, number, code)
            element = Element.getBySymbol(symbol) if symbol else None
            atoms.append(topology.addAtom(str(name), element, residue))
        for first, second in self.bonds:
            topology.addBond(atoms[first], atoms[second])
        if self.box is not None:
            topology.setPeriodicBoxVectors(self.box.tolist())
        return topology


_LABELS = ("atom_names", "elements", "residue_names", "residue_ids", "residue_index", "chain_ids")
_BY_ATOM = ("positions", "masses", *_LABELS)
_ARRAYS = (*_BY_ATOM, "bonds", "constrained", "constrained_lengths")
_OPTIONAL, _TEXTS = ("box", "carried"), ("beyond_jax", "system")


def constrain(molecule: Molecule, which: str) -> Molecule:
    """Replace the springs of `"h-bonds"` or `"all-bonds"` by constraints at their rest lengths."""
    if which == "none" or "bonds" not in molecule.terms:
        return molecule
    hydrogen = molecule.elements == "H"
    chosen = {
        frozenset(bond)
        for bond in molecule.bonds.tolist()
        if (which == "all-bonds" or hydrogen[bond].any()) and molecule.masses[bond].all()
    }
    chosen -= {frozenset(pair) for pair in molecule.constrained.tolist()}
    atoms, values = molecule.terms["bonds"]
    rigid = np.zeros(len(atoms), bool)
    for row, pair in enumerate(map(frozenset, atoms.tolist())):
        rigid[row] = pair in chosen
        chosen.discard(pair)
    terms = molecule.terms | {"bonds": Terms(atoms[~rigid], values[~rigid])}
    return replace(
        molecule,
        constrained=np.concatenate([molecule.constrained, atoms[rigid]]),
        constrained_lengths=np.concatenate([molecule.constrained_lengths, values[rigid, 0]]),
        terms={kind: table for kind, table in terms.items() if len(table.atoms)},
    )


def repartition(molecule: Molecule, hydrogen_mass: float) -> Molecule:
    """Give each hydrogen `hydrogen_mass`, taken from the atom that it is bonded to. Water stays as it is."""
    masses, hydrogen = molecule.masses.copy(), molecule.elements == "H"
    moves = (masses > 0) & ~molecule.water
    for light, heavy in np.concatenate([molecule.bonds, molecule.bonds[:, ::-1]]):
        if hydrogen[light] and not hydrogen[heavy] and moves[light] and moves[heavy]:
            masses[heavy] -= hydrogen_mass - masses[light]
            masses[light] = hydrogen_mass
    if (moves & (masses <= 0)).any():
        atom = masses.argmin()
        raise InputError(
            f"system.hydrogen_mass: {hydrogen_mass:g} amu leaves atom {atom} ({molecule.atom_names[atom]}) "
            f"with {masses[atom]:.3g} amu; use 1 to 4 amu."
        )
    return replace(molecule, masses=masses)
