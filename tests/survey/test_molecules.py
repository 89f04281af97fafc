"""Rotatable torsions, and swaps of identical atoms."""

from dataclasses import replace

import mdtraj
import numpy as np
import pytest

import neus_jax
from neus_jax.config.builders.molecule import molecule_of
from neus_jax.config.load import load_config
from neus_jax.survey.symmetry import swaps
from neus_jax.survey.torsions import rotatable_torsions
from tests.butane import BUTANE

UP, *DOWN = 0.09 * np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
"""The four bonds of a tetrahedral carbon."""


def built(elements, bonds, positions):
    count, masses = len(elements), {"H": 1, "C": 12, "N": 14, "O": 16, "F": 19}
    labels = ("residue_names", "residue_ids", "residue_index", "chain_ids")
    return replace(
        BUTANE,
        positions=np.array(positions, float),
        masses=np.array([masses[each] for each in elements], float),
        atom_names=np.array([f"{each}{number}" for number, each in enumerate(elements)]),
        elements=np.array(list(elements)),
        bonds=np.array(bonds),
        **{name: np.resize(getattr(BUTANE, name), count) for name in labels},
    )


def test_a_peptide_has_the_torsions_that_mdtraj_finds(tmp_path):
    molecule = molecule_of(load_config(neus_jax.init("tetrapeptide", tmp_path)), None)
    found, peer = rotatable_torsions(molecule), mdtraj.load(tmp_path / "tetrapeptide.pdb")
    expected = {
        f"{kind}_{number}": tuple(atoms)
        for kind, compute in (("phi", mdtraj.compute_phi), ("psi", mdtraj.compute_psi))
        for number, atoms in enumerate(compute(peer)[0].tolist(), 2)
    }
    assert {each.name: each.atoms for each in found if not each.is_amide} == expected
    assert sum(each.is_amide for each in found) == 4
    assert swaps(molecule) == []


def test_a_phenyl_ring_has_one_torsion_and_flips():
    ring = [(0.14 * np.cos(turn), 0.14 * np.sin(turn), 0) for turn in np.radians(60 * np.arange(6))]
    bonds = [(each, (each + 1) % 6) for each in range(6)] + [(0, 6), (6, 7)]
    anisole = built("CCCCCCOC", bonds, [*ring, (0.28, 0, 0), (0.35, 0.05, 0.11)])
    assert [(each.name, each.atoms) for each in rotatable_torsions(anisole)] == [("C0_O6", (1, 0, 6, 7))]
    assert [each.tolist() for each in swaps(anisole)] == [[0, 5, 4, 3, 2, 1, 6, 7]]


@pytest.mark.parametrize(("substituents", "expected"), [("FFF", {(2, 3, 1), (3, 1, 2)}), ("FFH", set())])
def test_a_carbon_turns_its_substituents_but_never_changes_hands(substituents, expected):
    molecule = built(f"C{substituents}O", [(0, each) for each in range(1, 5)], [0 * UP, *DOWN, UP])
    assert {tuple(each[1:4].tolist()) for each in swaps(molecule)} == expected


def test_no_torsion_is_taken_along_a_straight_line():
    nitrile = built(
        "CCCN", [(0, 1), (1, 2), (2, 3)], [(-0.05, 0.14, 0), (0, 0, 0), (0.15, 0, 0), (0.27, 0, 0)]
    )
    assert rotatable_torsions(nitrile) == []
