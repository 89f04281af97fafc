"""A molecule's rotatable torsions, from its bonds."""

import re
from typing import NamedTuple

import numpy as np

from neus_jax.systems.box import connected
from neus_jax.systems.molecule import Molecule

_STRAIGHT = np.cos(np.radians(160))
"""A torsion is undefined where three of its atoms lie nearly on a line."""


class Torsion(NamedTuple):
    name: str
    atoms: tuple[int, int, int, int]
    is_amide: bool


def neighbours_of(molecule: Molecule) -> list[list[int]]:
    """The atoms that each atom of the solute is bonded to, in ascending order."""
    found: list[list[int]] = [[] for _ in molecule.masses]
    for first, second in molecule.bonds[molecule.layout.solute[molecule.bonds[:, 0]]].tolist():
        found[first].append(second)
        found[second].append(first)
    return [sorted(set(each)) for each in found]


def rotatable_torsions(molecule: Molecule) -> list[Torsion]:
    """One for each bond that is in no ring, unless it only turns the hydrogens of a methyl or an amino group."""
    graph, found = _Graph(molecule), dict[str, Torsion]()
    bonds = np.unique(np.sort(molecule.bonds[molecule.layout.solute[molecule.bonds[:, 0]]], axis=1), axis=0)
    for row, (first, second) in enumerate(bonds.tolist()):
        if not (graph.ends(first, second) and graph.ends(second, first)):
            continue
        piece = connected(np.delete(bonds, row, axis=0), len(molecule.masses))
        if piece[first] == piece[second]:
            continue
        name, atoms = (
            graph.of_peptide(first, second) or graph.of_peptide(second, first) or graph.plain(first, second)
        )
        while name.casefold() in found:
            name += f"_{atoms[1]}"
        found[name.casefold()] = Torsion(
            name, atoms, graph.is_amide(first, second) or graph.is_amide(second, first)
        )
    return list(found.values())


class _Graph:
    def __init__(self, molecule: Molecule) -> None:
        self._molecule, self._around, self._element = molecule, neighbours_of(molecule), molecule.elements

    def ends(self, atom: int, partner: int) -> list[int]:
        """The atoms that could end a torsion on the side of `atom`, the best first."""
        others, points = [each for each in self._around[atom] if each != partner], self._molecule.positions
        if len(others) > 1 and not self._molecule.heavy[others].any():
            return []
        arms = points[[partner, *others]] - points[atom]
        arms /= np.linalg.norm(arms, axis=1, keepdims=True)
        bent = [each for each, cosine in zip(others, arms[1:] @ arms[0], strict=True) if cosine > _STRAIGHT]
        return sorted(bent, key=lambda each: (len(self._around[each]) == 1, not self._molecule.heavy[each]))

    def is_amide(self, carbon: int, nitrogen: int) -> bool:
        return self._element[nitrogen] == "N" and self._is_carbonyl(carbon)

    def of_peptide(self, first: int, second: int) -> tuple[str, tuple[int, int, int, int]] | None:
        """The usual name and atoms of φ, ψ or χ₁. They are found by bonds, since force fields differ in their names."""
        if (backbone := self._backbone(second)) and first == backbone[0]:
            before = [each for each in self._around[first] if self._is_carbonyl(each)]
            return (f"phi{self._place(second)}", (before[0], first, second, backbone[1])) if before else None
        if not (backbone := self._backbone(first)) or second == backbone[0]:
            return None
        ends = self.ends(second, first)
        after = next((each for each in ends if self._element[each] == "N"), ends[0])
        kind, end = ("psi", after) if second == backbone[1] else ("chi1", ends[0])
        return f"{kind}{self._place(first)}", (backbone[0], first, second, end)

    def plain(self, first: int, second: int) -> tuple[str, tuple[int, int, int, int]]:
        names = "_".join(re.sub(r"\W", "p", name) for name in self._molecule.atom_names[[first, second]])
        place = self._place(first) * bool(np.ptp(self._molecule.residue_index[self._molecule.layout.solute]))
        return names + place, (self.ends(first, second)[0], first, second, self.ends(second, first)[0])

    def _backbone(self, atom: int) -> tuple[int, int] | None:
        """The nitrogen and the carbonyl carbon beside an α carbon."""
        around = self._around[atom]
        nitrogens = [each for each in around if self._element[each] == "N"]
        carbons = [each for each in around if self._is_carbonyl(each)]
        is_alpha = self._element[atom] == "C" and len(around) == 4 and len(nitrogens) == len(carbons) == 1
        return (nitrogens[0], carbons[0]) if is_alpha else None

    def _is_carbonyl(self, atom: int) -> bool:
        around = self._around[atom]
        has_oxygen = any(self._element[each] == "O" and len(self._around[each]) == 1 for each in around)
        return self._element[atom] == "C" and len(around) == 3 and has_oxygen

    def _place(self, atom: int) -> str:
        molecule = self._molecule
        several = len(set(molecule.chain_ids[molecule.layout.solute])) > 1
        return re.sub(
            r"[^\w-]", "", f"_{str(molecule.chain_ids[atom]) * several}{molecule.residue_ids[atom]}"
        )
