"""A rectangular box of rigid water around a solute, as plain arrays."""

from typing import NamedTuple

import numpy as np

MAX_BOX_ATOMS = 4000
"""The most atoms in a box that the JAX engine takes. Its time grows as their square, and OpenMM's in proportion."""


class Bath(NamedTuple):
    """The water of a periodic system, and the nonbonded forces between all its particles.

    Particles are numbered here in the `order` that the forces use: the solute, which includes any ions, then the oxygen
    and the two hydrogens of each water, and last the massless sites of each water. All waters are alike.
    """

    order: np.ndarray
    """The file's number of each particle."""
    waters: np.ndarray
    """[waters, 3 + sites]: the particles of each water."""
    lengths: np.ndarray
    """The distances from the oxygen to each hydrogen, and between the hydrogens."""
    site_weights: np.ndarray
    """[sites, 3]: a site lies at this weighted sum of its water's three atoms."""
    charges: np.ndarray
    kinds: np.ndarray
    """Each particle's row and column in `lennard_jones`."""
    lennard_jones: np.ndarray
    """[kinds, kinds, 2]: c₆ and c₁₂. They act up to the `cutoff`, which is an array of one number."""
    cutoff: np.ndarray
    excluded: np.ndarray
    """The pairs that have neither force: [pairs, 2]. Scaled 1-4 pairs are among these, and among the solute's terms."""

    @property
    def solute(self) -> int:
        """The number of atoms that are not water."""
        return len(self.order) - self.waters.size

    @property
    def massive(self) -> int:
        """The number of particles that are not sites."""
        return self.solute + 3 * len(self.waters)

    @property
    def place(self) -> np.ndarray:
        """The inverse of `order`."""
        return np.argsort(self.order).astype(np.int32)
