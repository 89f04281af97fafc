"""The swaps of identical atoms that a molecule's own motions can bring about, such as the flip of a phenyl ring."""

import numpy as np

from neus_jax.survey.torsions import neighbours_of
from neus_jax.systems.molecule import Molecule

_MOST_TRIES = 20_000
"""The search for one swap gives up after so many steps. A swap that is missed only leaves two equal states apart."""


def swaps(molecule: Molecule) -> list[np.ndarray]:
    """Permutations of the atoms from which all such swaps can be composed. `positions[swap]` is the swapped structure.

    Each keeps the bonds, and the handedness of every atom with four neighbours. So the two methyl groups of valine
    are not swapped, and nor is a structure with its mirror image. Swaps of hydrogens alone are left out.
    """
    around = neighbours_of(molecule)
    kind, order = _kinds(molecule, around), _walk(molecule, around)
    found = []
    for place, (atom, parent) in enumerate(order):
        fixed = {each: each for each, _ in order[:place]}
        for image in around[parent] if parent >= 0 else [each for each, _ in order]:
            if molecule.heavy[atom] and image != atom and image not in fixed and kind[image] == kind[atom]:
                mapping = _completed(molecule, around, kind, order[place:], fixed, image)
                if mapping is not None:
                    found.append(np.array([mapping.get(each, each) for each in range(len(around))]))
    return found


def _kinds(molecule: Molecule, around: list[list[int]]) -> list[int]:
    """Atoms are of one kind if their masses agree, and those of their neighbours, and so on through the molecule."""
    kind = np.unique(molecule.masses.round(2), return_inverse=True)[1].tolist()
    while True:
        numbers: dict[tuple[int, ...], int] = {}
        described = (
            (own, *sorted(kind[each] for each in near)) for own, near in zip(kind, around, strict=True)
        )
        finer = [numbers.setdefault(each, len(numbers)) for each in described]
        if len(numbers) == len(set(kind)):
            return kind
        kind = finer


def _walk(molecule: Molecule, around: list[list[int]]) -> list[tuple[int, int]]:
    """The bonded atoms breadth first, each with the atom that it was reached from, or with −1."""
    parents: dict[int, int] = {}
    for root in (int(atom) for atom in np.flatnonzero(molecule.heavy) if around[atom]):
        queue = [] if root in parents else [root]
        parents.setdefault(root, -1)
        for atom in queue:
            new = [each for each in around[atom] if each not in parents]
            parents |= dict.fromkeys(new, atom)
            queue += new
    return list(parents.items())


def _completed(
    molecule: Molecule,
    around: list[list[int]],
    kind: list[int],
    order: list[tuple[int, int]],
    fixed: dict[int, int],
    first_image: int,
) -> dict[int, int] | None:
    """By backtracking, a swap that leaves the `fixed` atoms, and takes the first of `order` to `first_image`."""
    mapping, choices = dict(fixed), [[first_image]]

    def fits(atom: int, image: int) -> bool:
        if kind[image] != kind[atom] or any(
            mapping[x] not in around[image] for x in around[atom] if x in mapping
        ):
            return False
        trial = mapping | {atom: image}
        centers = (each for each in (atom, *around[atom]) if len(around[each]) == 4)
        groups = (around[each] for each in centers if all(x in trial for x in around[each]))
        return all(_hand(molecule, group) == _hand(molecule, [trial[x] for x in group]) for group in groups)

    for _ in range(_MOST_TRIES):
        if not choices:
            break
        atom = order[len(choices) - 1][0]
        mapping.pop(atom, None)
        if not choices[-1]:
            choices.pop()
        elif (image := choices[-1].pop()) not in mapping.values() and fits(atom, image):
            mapping[atom] = image
            if len(choices) == len(order):
                return mapping
            following, parent = order[len(choices)]
            options = around[mapping[parent]] if parent >= 0 else [each for each, _ in order]
            choices.append(sorted(options, key=lambda each: each == following))
    return None


def _hand(molecule: Molecule, atoms: list[int]) -> bool:
    corners = molecule.positions[atoms]
    return bool(np.linalg.det(corners[1:] - corners[0]) > 0)
