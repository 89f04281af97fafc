"""Which atoms of a system form a molecule, which are solvent, and where CVs and trajectories see them.

The *position* of a periodic system has three more rows after its atoms: the box, which a barostat changes.
"""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from neus_jax.systems.box import nearest_image

WATER = re.compile("HOH|WAT|SOL|H2O|TIP[345]|TP3|T[34]P|SPCE?|OPC|SWM4", re.IGNORECASE)
_SOLVENT_COPIES = 50
_RECORDED_WHOLE = 2000
"""The most atoms of a system whose every frame is recorded with its solvent. Stored runs rely on these two."""


@dataclass(frozen=True, eq=False)
class Layout:
    masses: np.ndarray
    residue_names: np.ndarray
    piece: np.ndarray
    """For each atom, the number of its molecule."""
    periodic: bool
    anchored: bool
    """Whether some force acts on absolute positions."""

    @cached_property
    def solute(self) -> np.ndarray:
        """A mask: all but water and molecules with many copies, or else the largest molecule."""
        _, firsts, sizes = np.unique(self.piece, return_index=True, return_counts=True)
        kinds = list(zip(self.residue_names[firsts].tolist(), sizes.tolist(), strict=True))
        copies = Counter(kinds)
        rare = np.array([copies[kind] < _SOLVENT_COPIES and not WATER.fullmatch(kind[0]) for kind in kinds])
        return rare[self.piece] if rare.any() else self.piece == sizes.argmax()

    @cached_property
    def recorded(self) -> np.ndarray:
        """The atoms that are stored for every frame."""
        return np.flatnonzero(self.solute | (len(self.piece) <= _RECORDED_WHOLE))

    def with_box(self, atoms: np.ndarray) -> np.ndarray:
        """The rows of a position that hold these atoms, and any box."""
        return np.append(atoms, len(self.piece) + np.arange(3 * self.periodic)).astype(int)

    def arranged(self, position: np.ndarray) -> np.ndarray:
        """As CVs see it: about the centre of mass, unless the system is anchored.

        In a box that is the centre of the largest solute, and each other molecule is at its nearest image.
        """
        if not self.periodic:
            return position if self.anchored else position - np.average(position, 0, self._weights)
        atoms, box = position[:-3], position[-3:]
        centers = np.stack([np.bincount(self.piece, self._shares * column) for column in atoms.T], axis=1)
        origin = centers[self._middle]
        shift = nearest_image(centers - origin, box) - centers + origin * self.anchored
        return np.concatenate([atoms + shift[self.piece], box])

    @cached_property
    def _weights(self) -> np.ndarray:
        """A fixed atom has no mass, and a molecule may have no others."""
        return np.maximum(self.masses, 1e-30)

    @cached_property
    def _shares(self) -> np.ndarray:
        return self._weights / np.bincount(self.piece, self._weights)[self.piece]

    @cached_property
    def _middle(self) -> int:
        return int(np.bincount(self.piece[self.solute]).argmax())
