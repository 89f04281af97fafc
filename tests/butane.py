"""A small molecule with names and bonds but no forces: butane's carbons, and a hydrogen on the second."""

import numpy as np

from neus_jax.systems.molecule import Molecule

BUTANE = Molecule(
    positions=np.array([[0, 0, 0], [0.15, 0, 0], [0.2, 0.14, 0], [0.35, 0.14, 0.03], [0.18, -0.05, 0.09]]),
    masses=np.array([12.0, 12, 12, 12, 1]),
    atom_names=np.array(["C1", "C2", "C3", "C4", "H2"]),
    elements=np.array(list("CCCCH")),
    residue_names=np.full(5, "BUT"),
    residue_ids=np.full(5, "1"),
    residue_index=np.zeros(5, int),
    chain_ids=np.full(5, "A"),
    bonds=np.array([[0, 1], [2, 1], [2, 3], [1, 4]]),
    constrained=np.zeros((0, 2), int),
    constrained_lengths=np.zeros(0),
    terms={},
)
