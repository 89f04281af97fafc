"""The torsions that move together with a molecule's stratified dihedrals, which the guide reads but no log records.

A dihedral gets over its barrier only when the neighbouring bonds twist, and their atoms pucker, to make room. A guide
that sees this can tell which walkers will cross well before the dihedral itself has moved.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import jax
import numpy as np

from neus_jax.regions.cvs import dihedral

Atoms = tuple[int, ...]


def companions(
    stratified: Sequence[Sequence[int]], read: Sequence[Sequence[int]], bonds: np.ndarray
) -> list[Atoms]:
    """The four atoms of each torsion about a bond in a `stratified` dihedral, unless one that is `read` turns about
    it too. The improper torsions at the atoms of those bonds follow. A dihedral without such bonds has neither."""

    def bonded(atom: int, *but: int) -> list[int]:
        """The atoms bonded to `atom`, with those that have more bonds first, since a hydrogen says the least."""
        others = set(bonds[(bonds == atom).any(axis=1)].ravel().tolist()) - {atom, *but}
        return sorted(others, key=lambda other: (-np.count_nonzero(bonds == other), other))

    turned = {frozenset(atoms[1:3]) for atoms in read}
    proper, improper = list[Atoms](), dict[int, list[Atoms]]()
    for one, other in (pair for atoms in stratified for pair in pairwise(atoms)):
        if other not in bonded(one):
            continue
        near, far = bonded(one, other), bonded(other, one)
        if near and far and near[0] != far[0] and frozenset((one, other)) not in turned:
            turned.add(frozenset((one, other)))
            proper.append((near[0], one, other, far[0]))
        for center, toward, rest in ((one, other, near), (other, one, far)):
            improper.setdefault(center, [(rest[0], center, toward, last) for last in rest[1:]])
    return proper + [atoms for each in improper.values() for atoms in each]


def torsion_angles(atoms: Sequence[Atoms], position: Any) -> Any:
    """[lanes, torsions] in degrees, from [atoms, 3, lanes] positions."""
    return jax.vmap(dihedral("", range(4)).measure)({"position": position[np.array(atoms)]}).T
