"""Which atoms of a system form a molecule, which are solvent, and where CVs and trajectories see them.

The *position* of a periodic system has three more rows after its atoms: the box, which a barostat changes.
"""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from neus_jax.systems.box import nearest_image, periodic_mean, widest_gaps

WATER = re.compile("HOH|WAT|SOL|H2O|TIP[345]|TP3|T[34]P|SPCE?|OPC|SWM4", re.IGNORECASE)
"""The usual names of water's residue."""
_SOLVENT_COPIES = 50
"""A kind of molecule with this many copies is solvent. Stored runs rely on this number."""
_RECORDED_WHOLE = 2000
"""A system of up to this many atoms is recorded with its solvent. Stored runs rely on this number."""
_AGGREGATE = 20
"""This many molecules are taken for an aggregate, such as a membrane or a micelle."""
_SMALLEST_LIPID = 8
"""The number of beads in coarse-grained cholesterol."""
_GAP = 0.3
"""nm. Molecules that leave no wider gap along an edge of the box touch their own images."""


class Subset(NamedTuple):
    """Some atoms to arrange, and what that takes. The default is all atoms."""

    atoms: np.ndarray | slice = slice(None)
    molecules: np.ndarray | slice = slice(None)
    """The molecules whose centres are needed: those of the `atoms`, and those that set the origin."""
    members: np.ndarray | slice = slice(None)
    """All the atoms of those molecules."""


_ALL = Subset()


@dataclass(frozen=True, eq=False)
class Layout:
    masses: np.ndarray
    residue_names: np.ndarray
    water: np.ndarray
    """A mask of the atoms of water."""
    piece: np.ndarray
    """For each atom, the number of its molecule."""
    start: np.ndarray
    """The position of the system's own structure."""
    anchored: bool
    """Whether some force acts on absolute positions."""
    legacy: bool
    """See `Molecule.legacy_layout`."""
    whole: bool
    """Whether frames are recorded with their solvent, however many atoms there are."""

    @property
    def periodic(self) -> bool:
        return len(self.start) > len(self.piece)

    @property
    def has_membrane(self) -> bool:
        return self._membrane is not None

    @property
    def aggregate_size(self) -> float:
        """The least number of molecules that are kept together about their common centre, and not about one."""
        return math.inf if self.legacy else _AGGREGATE

    @cached_property
    def solute(self) -> np.ndarray:
        """A mask of all but water and molecules with many copies. If that leaves nothing, the largest molecule."""
        rare = (self._copies < _SOLVENT_COPIES) & ~self.water[self._firsts]
        return rare[self.piece] if rare.any() else self.piece == self._sizes.argmax()

    @cached_property
    def recorded(self) -> np.ndarray:
        """The atoms that are stored for every frame."""
        return np.flatnonzero(self.solute | (self.whole or len(self.piece) <= _RECORDED_WHOLE))

    @property
    def recorded_rows(self) -> np.ndarray:
        """The rows of a position that are stored for every frame."""
        return self.with_box(self.recorded)

    def with_box(self, atoms: np.ndarray) -> np.ndarray:
        """The rows of a position that hold these atoms, and any box."""
        return np.append(atoms, len(self.piece) + np.arange(3 * self.periodic)).astype(int)

    def is_aggregate(self, atoms: np.ndarray | list[int]) -> bool:
        """Whether these atoms belong to many molecules in a box."""
        return self.periodic and len(np.unique(self.piece[atoms])) >= self.aggregate_size

    def spanned(self, atoms: np.ndarray | list[int]) -> np.ndarray:
        """A mask of the edges of the box that the aggregate of these atoms fills from end to end.

        It has no centre along those. A membrane in the xy plane spans the first two.
        """
        if not self.is_aggregate(atoms):
            return np.zeros(3, bool)
        whole = np.isin(self.piece, self.piece[atoms])
        return widest_gaps(self.start[:-3][whole], self.start[-3:]) < _GAP

    def endless_axes(self, atoms: np.ndarray | list[int]) -> np.ndarray:
        """A mask of the axes x, y and z along which an aggregate has no ends: the edges that it has `spanned`.

        It is all false unless some edge is not spanned, and every such edge is at right angles to the spanned ones.
        """
        spanned = self.spanned(atoms)
        slanted = spanned.any() and (np.abs(self.start[-3:])[spanned[:, None] != spanned] > 1e-3).any()
        return spanned & (not spanned.all() and not slanted)

    def subset(self, atoms: np.ndarray) -> Subset:
        """What `arranged` needs in order to place only these atoms, which are in ascending order."""
        if len(atoms) == len(self.piece):
            return _ALL
        needed = (
            np.arange(len(self._sizes)) == self.middle if self._membrane is None else self._membrane[0].copy()
        )
        needed[self.piece[atoms]] = True
        return Subset(atoms, np.flatnonzero(needed), np.flatnonzero(needed[self.piece]))

    def arranged(self, position: np.ndarray, subset: Subset = _ALL) -> np.ndarray:
        """A position as CVs see it: with its centre of mass at the origin, unless the system is anchored.

        In a box the centre is that of the largest solute or of a membrane, and each molecule is at the image
        nearest to it. An anchored system keeps its centre in the image where its own structure has it.
        The result has the atoms of the `subset`, and then any box.
        """
        if not self.periodic:
            atoms = position[subset.atoms]
            return atoms if self.anchored else atoms - np.average(position, 0, self._weights)
        atoms, box = position[:-3], position[-3:]
        centers = self._centers(atoms, subset.members)
        origin, needed = self._origin(centers, box), centers[subset.molecules]
        shift = np.zeros_like(centers)
        shift[subset.molecules] = nearest_image(needed - origin, box) - needed
        if self.anchored:
            shift += origin if self.legacy else self._home + nearest_image(origin - self._home, box)
        return np.concatenate([atoms[subset.atoms] + shift.take(self.piece[subset.atoms], 0), box])

    def _centers(self, atoms: np.ndarray, members: np.ndarray | slice = _ALL.members) -> np.ndarray:
        """The centre of mass of each molecule. It is 0 for those whose atoms are not among the `members`."""
        piece, shares = self.piece[members], self._shares[members]
        return np.stack([np.bincount(piece, shares * x, len(self._sizes)) for x in atoms[members].T], axis=1)

    def _origin(self, centers: np.ndarray, box: np.ndarray) -> np.ndarray:
        """Along a membrane, which has no centre in its plane, the origin is that of the box."""
        if self._membrane is None:
            return centers[self.middle]
        lipids, endless = self._membrane
        guess = periodic_mean(centers[lipids], box)
        masses = np.bincount(self.piece, self._weights)[lipids]
        return ~endless * (guess + np.average(nearest_image(centers[lipids] - guess, box), 0, masses))

    @cached_property
    def _home(self) -> np.ndarray:
        """The centre of the system's own structure. A membrane's is taken in the image of its first lipid."""
        centers, box = self._centers(self.start[:-3]), self.start[-3:]
        origin = self._origin(centers, box)
        if self._membrane is None:
            return origin
        lipids, endless = self._membrane
        first = centers[lipids][0]
        return ~endless * (first + nearest_image(origin - first, box))

    @cached_property
    def _membrane(self) -> tuple[np.ndarray, np.ndarray] | None:
        """A mask of a membrane's molecules, and their `endless_axes`. None if the solute has a larger molecule."""
        lipids = (self._copies >= _AGGREGATE) & (self._sizes >= _SMALLEST_LIPID)
        if not lipids.any() or self._sizes[self.middle] > self._sizes[lipids].max():
            return None
        endless = self.endless_axes(np.flatnonzero(lipids[self.piece]))
        return (lipids, endless) if endless.any() else None

    @cached_property
    def _sizes(self) -> np.ndarray:
        """The number of atoms in each molecule."""
        return np.bincount(self.piece)

    @cached_property
    def _firsts(self) -> np.ndarray:
        """The first atom of each molecule."""
        return np.unique(self.piece, return_index=True)[1]

    @cached_property
    def _copies(self) -> np.ndarray:
        """For each molecule, how many have its size and the name of its first residue."""
        kinds = list(zip(self.residue_names[self._firsts].tolist(), self._sizes.tolist(), strict=True))
        copies = Counter(kinds)
        return np.array([copies[kind] for kind in kinds])

    @cached_property
    def _weights(self) -> np.ndarray:
        """The masses, kept above zero so that a molecule of fixed atoms still has a centre."""
        return np.maximum(self.masses, 1e-30)

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each atom's share of its molecule's mass."""
        return self._weights / np.bincount(self.piece, self._weights)[self.piece]

    @cached_property
    def middle(self) -> int:
        """The number of the largest molecule of the solute."""
        return int(np.bincount(self.piece[self.solute]).argmax())
