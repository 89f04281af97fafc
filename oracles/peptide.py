"""Capped polyalanine of any length, built from internal coordinates."""

from pathlib import Path

import numpy as np
import openmm
from openmm import app, unit

FORCEFIELD = "amber99sbildn.xml"

# Each atom: its name, three placed atoms a-b-c ("-" marks the residue before), the bond to c in nm, the angle
# b-c-atom, and the dihedral a-b-c-atom.
_ACE = (
    ("O", "HH31", "CH3", "C", 0.123, 120, 0),
    ("HH32", "O", "C", "CH3", 0.109, 109.5, 120),
    ("HH33", "O", "C", "CH3", 0.109, 109.5, -120),
)
_AMIDE = ("H", "-O", "-C", "N", 0.101, 119, 180)
_NME = (
    _AMIDE,
    ("CH3", "-O", "-C", "N", 0.146, 122, 0),
    *((f"HH3{n + 1}", "-C", "N", "CH3", 0.109, 109.5, 60 + 120 * n) for n in range(3)),
)


def write_peptide(path: Path, residues: int, phi: float = -57, psi: float = -47) -> Path:
    """Write a minimised ACE-(ALA)ₙ-NME, of 12 + 10 n atoms, with names that GROMACS also knows."""
    alanine = (
        _AMIDE,
        ("CA", "-O", "-C", "N", 0.146, 122, 0),
        ("HA", "-C", "N", "CA", 0.109, 109.5, phi + 120),
        ("CB", "-C", "N", "CA", 0.153, 109.5, phi - 120),
        *((f"HB{n + 1}", "N", "CA", "CB", 0.109, 109.5, 60 + 120 * n) for n in range(3)),
        ("C", "-C", "N", "CA", 0.152, 111, phi),
        ("O", "N", "CA", "C", 0.123, 120, psi + 180),
    )
    placed = {"HH31": np.array([-0.036, 0.103, 0]), "CH3": np.zeros(3), "C": np.array([0.152, 0, 0])}
    chain = [("ACE", _extended(placed, _ACE, {}))]
    for name, recipe in [("ALA", alanine)] * residues + [("NME", _NME)]:
        before = chain[-1][1]
        peptide_bond = ("N", "-O", "-CA" if "CA" in before else "-CH3", "-C", 0.134, 116, 180)
        chain.append((name, _extended({}, (peptide_bond, *recipe), before)))
    labels = [(number, name, atom) for number, (name, atoms) in enumerate(chain, 1) for atom in atoms]
    _write(path, labels, np.array([position for _, atoms in chain for position in atoms.values()]))
    _write(path, labels, _minimised(path))
    return path


def _extended(
    placed: dict[str, np.ndarray], recipe: tuple, before: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    for atom, *anchors, length, angle, dihedral in recipe:
        a, b, c = (before[name[1:]] if name.startswith("-") else placed[name] for name in anchors)
        axis = (c - b) / np.linalg.norm(c - b)
        normal = np.cross(b - a, axis) / np.linalg.norm(np.cross(b - a, axis))
        bend, turn = np.radians([angle, dihedral])
        sideways = np.cos(turn) * np.cross(normal, axis) + np.sin(turn) * normal
        placed[atom] = c + length * (np.sin(bend) * sideways - np.cos(bend) * axis)
    return placed


def _write(path: Path, labels: list[tuple[int, str, str]], positions: np.ndarray) -> None:
    lines = [
        f"ATOM  {serial:5d} {atom if len(atom) == 4 else ' ' + atom:4s} {name} A{number:4d}    "
        f"{x:8.3f}{y:8.3f}{z:8.3f}  1.00  0.00           {atom[0]}\n"
        for serial, ((number, name, atom), (x, y, z)) in enumerate(
            zip(labels, 10 * positions, strict=True), 1
        )
    ]
    path.write_text("".join(lines) + "END\n")


def _minimised(path: Path) -> np.ndarray:
    file = app.PDBFile(str(path))
    system = app.ForceField(FORCEFIELD).createSystem(file.topology)
    context = openmm.Context(
        system, openmm.VerletIntegrator(1), openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(file.positions)
    openmm.LocalEnergyMinimizer.minimize(context, maxIterations=100)
    return context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)
