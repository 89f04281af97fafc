"""What lets a molecule take longer steps: constrained bonds and heavier hydrogens."""

from dataclasses import replace

import numpy as np

from neus_jax.errors import InputError
from neus_jax.systems.molecule import Molecule, Terms


def constrain(molecule: Molecule, which: str) -> Molecule:
    """Replace the springs of `"h-bonds"` or `"all-bonds"` by constraints at their rest lengths."""
    if which == "none" or "bonds" not in molecule.terms:
        return molecule
    hydrogen = molecule.elements == "H"
    chosen = {
        frozenset(bond) for bond in molecule.bonds.tolist() if which == "all-bonds" or hydrogen[bond].any()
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
    """Give each hydrogen `hydrogen_mass`, taken from the atom that it is bonded to."""
    masses, hydrogen = molecule.masses.copy(), molecule.elements == "H"
    for light, heavy in np.concatenate([molecule.bonds, molecule.bonds[:, ::-1]]):
        if hydrogen[light] and not hydrogen[heavy]:
            masses[heavy] -= hydrogen_mass - masses[light]
            masses[light] = hydrogen_mass
    if masses.min() <= 0:
        atom = masses.argmin()
        raise InputError(
            f"system.hydrogen_mass: {hydrogen_mass:g} amu leaves atom {atom} ({molecule.atom_names[atom]}) "
            f"with {masses[atom]:.3g} amu; use 1 to 4 amu."
        )
    return replace(molecule, masses=masses)
