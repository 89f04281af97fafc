"""The built-in CVs written again in OpenMM's language, for the forces of walls and of a bias."""

import math
from itertools import pairwise

import numpy as np
import openmm

from neus_jax.regions.cvs import NATIVE_SHARPNESS, NATIVE_SLACK, BuiltCV
from neus_jax.systems.contexts import energies_and_forces, with_only
from neus_jax.systems.layout import Layout
from neus_jax.systems.molecule import Molecule
from neus_jax.systems.system import System

_OF_CENTERS = {
    "distance": "distance(g1,g2)",
    "angle": f"angle(g1,g2,g3)*{180 / math.pi}",
    "dihedral": f"dihedral(g1,g2,g3,g4)*{180 / math.pi}",
}
_LARGEST_POWER = 1e15
"""The power in a contact stops here. A GPU platform squares it in single precision, and an overflow ruins the force."""


def why_unwritable(built: BuiltCV, system: System, values: np.ndarray) -> str | None:
    """Why no force of OpenMM's can act along this CV, and the remedy. It must reproduce the `values` at the starts."""
    axis, molecule = built.cv.axis, system.molecule
    assert molecule is not None
    if built.kind in ("function", "committor") or (built.kind == "position" and molecule.box is not None):
        return f"OpenMM cannot exert the force of a {built.kind} CV here; use another kind of CV"
    if built.kind == "rmsd" and len(built.atoms) > 1:
        return "OpenMM cannot exert the force of an rmsd with a fit; use the distance between the two groups"
    groups = built.atoms if built.kind in (*_OF_CENTERS, "rmsd", "gyration") else ()
    if any(_drifts_apart(built.kind, group, molecule.layout) for group in groups):
        return (
            f"a group of {axis.name} has molecules that wander through the box, and OpenMM's force would not follow "
            "their images as the CV does; select molecules that stay together"
        )
    if built.kind in _OF_CENTERS and not np.ptp(molecule.layout.piece[np.concatenate(groups)]):
        return None  # the box cannot split one molecule, and a protein has too many torsions to try each
    alone = with_only(cv_force("value", built, molecule), molecule.masses)
    found = energies_and_forces(alone, list(system.given.values()))
    for key, ours, (theirs, _) in zip(system.given, values, found, strict=True):
        if not abs(axis.wrap(theirs - ours)) <= 1e-3 * (1 + abs(ours)):
            return (
                f"OpenMM finds {axis.name} = {theirs:.4g} at {key}, and not {ours:.4g}, since the box splits a group "
                "of several molecules; move them together in that structure"
            )
    return None


def _drifts_apart(kind: str, group: list[int], layout: Layout) -> bool:
    """Whether a group's molecules part: a CV then takes their nearest images, and OpenMM's forces do not."""
    if not layout.periodic or layout.legacy or (kind == "distance" and layout.endless_axes(group).any()):
        return False
    has_water = layout.water[group].any() and len(set(layout.piece[group].tolist())) > 1
    return bool(has_water or layout.spanned(group).any())


def cv_force(energy: str, built: BuiltCV, molecule: Molecule) -> openmm.Force:
    """A force whose `energy` is a formula of the CV's `value`."""
    if built.kind in _OF_CENTERS:
        value = _OF_CENTERS[built.kind]
        endless = np.any([molecule.layout.endless_axes(group) for group in built.atoms], axis=0)
        if endless.any():  # the distance from a membrane is taken along its normal
            ends = ("0" if endless[axis] else f"{'xyz'[axis]}{end}" for end in (1, 2) for axis in range(3))
            value = f"pointdistance({','.join(ends)})"
        force = _of_centers(f"{energy}; value={value}", built.atoms, molecule)
        pieces = [set(molecule.layout.piece[group].tolist()) for group in built.atoms]
        crosses = any(len(first | second) > 1 for first, second in pairwise(pieces))
        force.setUsesPeriodicBoundaryConditions(crosses and molecule.box is not None)
        return force
    if built.kind == "position":
        axis, everything = "xyz"[built.element % 3], list(range(len(molecule.masses)))
        value = f"{axis}1-{axis}2*{int(not molecule.anchored)}"
        return _of_centers(f"{energy}; value={value}", (*built.atoms, everything), molecule)
    value, variables = as_variables(built, molecule)
    force = openmm.CustomCVForce(f"{energy}; value={value}")
    for name, variable in variables.items():
        force.addCollectiveVariable(name, variable)
    return force


def as_variables(
    built: BuiltCV, molecule: Molecule, prefix: str = "part"
) -> tuple[str, dict[str, openmm.Force]]:
    """The CV as a formula for a `CustomCVForce`, and the forces whose energies are that formula's variables."""
    if built.kind in (*_OF_CENTERS, "position"):
        forces = [cv_force("value", built, molecule)]
    elif built.kind == "rmsd":
        reference = np.zeros(molecule.positions.shape)
        reference[built.atoms[0]] = built.reference
        forces = [openmm.RMSDForce(reference, built.atoms[0]), *_ties(built.atoms[0], molecule.layout)]
    elif built.kind == "gyration":
        forces = [_squared_gyration(built.atoms[0], molecule)]
    else:
        forces = _contacts(built, molecule)
    variables = {f"{prefix}{number}": force for number, force in enumerate(forces)}
    total = "+".join(variables)
    return f"sqrt({total})" if built.kind == "gyration" else total, variables


def _of_centers(energy: str, groups: tuple[list[int], ...], molecule: Molecule) -> openmm.Force:
    """A force on the groups' centres of mass. If each is one atom, a force on atoms is used, which is quicker."""
    if all(len(group) == 1 for group in groups):
        for number in range(1, len(groups) + 1):
            energy = energy.replace(f"g{number}", f"p{number}")
        force = openmm.CustomCompoundBondForce(len(groups), energy)
        force.addBond([atom for (atom,) in groups])
        return force
    force = openmm.CustomCentroidBondForce(len(groups), energy)
    masses = np.maximum(molecule.masses, 1e-30)
    force.addBond([force.addGroup(group, masses[group].tolist()) for group in groups])
    return force


def _squared_gyration(atoms: list[int], molecule: Molecule) -> openmm.Force:
    force = openmm.CustomCentroidBondForce(2, "share*((x1-x2)^2+(y1-y2)^2+(z1-z2)^2)")
    force.addPerBondParameter("share")
    center, masses = force.addGroup(atoms), molecule.masses[atoms]
    for atom, share in zip(atoms, masses / masses.sum(), strict=True):
        force.addBond([force.addGroup([atom], [1.0]), center], [share])
    return force


def _contacts(built: BuiltCV, molecule: Molecule) -> list[openmm.Force]:
    """One force for the pairs within a molecule, and a periodic one for the pairs between molecules."""
    assert built.pairs is not None and built.reference is not None
    if built.kind == "native_contacts":
        term = f"1/(1+exp(min(50,{NATIVE_SHARPNESS}*(r-{NATIVE_SLACK}*reach))))/{len(built.pairs)}"
    else:
        ratio = f"min(r/reach,{_LARGEST_POWER ** (1 / max(built.power, 1))})"
        term = f"1/(1+{ratio}^{built.power})/{1 if built.kind == 'contacts' else len(built.atoms[0])}"
    crosses = np.not_equal(*molecule.layout.piece[built.pairs.T]) & (molecule.box is not None)
    forces = []
    for periodic in np.unique(crosses).tolist():
        if (
            periodic
        ):  # a barostat takes the atoms of a CustomBondForce's bond for one molecule, and scales them as one
            force = openmm.CustomCompoundBondForce(2, f"{term}; r=distance(p1,p2)")
        else:
            force = openmm.CustomBondForce(term)
        force.addPerBondParameter("reach")
        force.setUsesPeriodicBoundaryConditions(periodic)
        for pair, reach in zip(
            built.pairs[crosses == periodic].tolist(), built.reference[crosses == periodic], strict=True
        ):
            force.addBond(*([pair] if periodic else pair), [reach])
        forces.append(force)
    return forces


def _ties(atoms: list[int], layout: Layout) -> list[openmm.Force]:
    """A force of no energy that ties the molecules of these atoms together, if a box holds several.

    A GPU platform moves each molecule into the box by itself, unless a force's bond joins it to another.
    """
    firsts = np.take(atoms, np.unique(layout.piece[atoms], return_index=True)[1]).tolist()
    force = openmm.CustomCompoundBondForce(2, "0")
    for pair in pairwise(firsts):
        force.addBond(pair)
    return [force] if layout.periodic and firsts[1:] else []
