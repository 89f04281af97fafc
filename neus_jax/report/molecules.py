"""Molecules drawn as balls and sticks, side by side and turned alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.spatial.transform import Rotation

from neus_jax.systems.molecule import Molecule

_COLORS = {"white": "#f4f4f4", "grey": "#9aa0a6", "blue": "#7c9df0", "red": "#f0655a", "yellow": "#e6c229"}
_COLORS |= {"orange": "#f59a3c", "green": "#5fc46b", "purple": "#b98ae6", "pink": "#e8a9c4"}
_ELEMENTS = {"H": "white", "C": "grey", "N": "blue", "O": "red", "S": "yellow", "P": "orange"}
_ELEMENTS |= dict.fromkeys(("F", "Cl"), "green") | dict.fromkeys(("Li", "Na", "K"), "purple")
# In nm: the radii of a hydrogen and of any other atom, half a bond's width, and the reach of a solvent shell.
_HYDROGEN, _BALL, _STICK, _SHELL = 0.022, 0.038, 0.009, 0.35
# Heavy atoms: the most that get a solvent shell, that are numbered, and that keep their hydrogens.
_SOLVATED, _NUMBERED, _WITH_HYDROGENS = 6, 30, 60
_CIRCLE = np.exp(2j * np.pi * np.arange(32) / 32)


def draw_molecules(
    panels: Sequence[Axes], molecule: Molecule, positions: Mapping[str, np.ndarray], *, small: bool = False
) -> str:
    """Draw each position in a panel, under its title, and say what is shown. A `small` panel has less detail."""
    solute = molecule.layout.solute & (molecule.elements != "")
    solute = solute if solute.any() else molecule.layout.solute  # beads have no element
    core = solute & (molecule.elements != "H") if (solute & (molecule.elements != "H")).any() else solute
    places = turned_alike([each[: len(solute)].astype(float) for each in positions.values()], core)
    shown = [core if core.sum() > _WITH_HYDROGENS / (1 + 4 * small) else solute] * len(places)
    note = "Hydrogens are left out. " * int((shown[0] != solute).any())
    if core.sum() <= _SOLVATED and not molecule.layout.solute.all():
        shown = [solute | _shell(molecule, each, core) for each in places]
        note = f"Solvent within {10 * _SHELL:g} Å is shown. "
    elif molecule.box is not None:
        note += "Any solvent is left out. "
    numbered = core & (core.sum() <= _NUMBERED and not small)
    corners = np.concatenate([each[atoms, :2] for each, atoms in zip(places, shown, strict=True)])
    middle, reach = (
        (corners.max(axis=0) + corners.min(axis=0)) / 2,
        np.ptp(corners, axis=0).max() / 2 + 2 * _BALL,
    )
    font = min(140 * _BALL / reach, 9)  # in points, about a ball's radius
    for panel, title, place, atoms in zip(panels, positions, places, shown, strict=True):
        _draw(panel, molecule, place - [*middle, 0], atoms, numbered, font)
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach))
        panel.set_title(title, y=1.0, fontsize=11, parse_math=False)
    if elements := sorted(set(molecule.elements[np.any(shown, axis=0)].tolist()) - {""}):
        note += f"{', '.join(f'{each} {_color(each)}' for each in elements)}. "
    return note + "Atoms are numbered from 0. " * int(numbered.any())


def turned_alike(positions: list[np.ndarray], core: np.ndarray) -> list[np.ndarray]:
    """Lay the atoms `core` of the first position flat, and superpose the others on them. None is mirrored.

    A small molecule is then tilted flat too, since superposing can leave it edge on.
    """
    centered = [each - each[core].mean(axis=0) for each in positions]
    axes = np.linalg.eigh(centered[0][core].T @ centered[0][core])[1][:, ::-1]
    reference, turned = centered[0][core] @ (axes * np.linalg.det(axes)), []
    for each in centered:
        left, _, right = np.linalg.svd(each[core].T @ reference)
        each = each @ (left * [1, 1, np.linalg.det(left @ right)]) @ right
        if 2 < core.sum() <= _NUMBERED:
            normal = np.linalg.eigh(each[core].T @ each[core])[1][:, 0]
            each = Rotation.align_vectors([0, 0, 1], normal * np.copysign(1, normal[2]))[0].apply(each)
        turned.append(each)
    return turned


def _color(element: str) -> str:
    return _ELEMENTS.get(element, "pink")


def _shell(molecule: Molecule, position: np.ndarray, core: np.ndarray) -> np.ndarray:
    near = np.linalg.norm(position[:, None] - position[core], axis=-1).min(axis=1) < _SHELL
    piece = molecule.layout.piece
    return np.isin(piece, piece[near & molecule.heavy]) & (molecule.elements != "")


def _draw(
    panel: Axes,
    molecule: Molecule,
    position: np.ndarray,
    shown: np.ndarray,
    numbered: np.ndarray,
    font: float,
) -> None:
    """Shapes are painted from the back to the front. The viewer looks down the z axis."""
    radius = np.where(molecule.elements == "H", _HYDROGEN, _BALL)
    flat, depth = position[:, 0] + 1j * position[:, 1], position[:, 2]
    shapes: list[tuple[float, np.ndarray, str, Any]] = [
        (depth[atom], flat[atom] + radius[atom] * _CIRCLE, _COLORS[_color(molecule.elements[atom])], atom)
        for atom in np.flatnonzero(shown)
    ]
    for bond in molecule.bonds[shown[molecule.bonds].all(axis=1)]:
        back, front = bond[np.argsort(depth[bond])]
        along = (flat[front] - flat[back]) / np.linalg.norm(position[front] - position[back])
        start, side = flat[back] + radius[back] * along, _STICK * 1j * np.exp(1j * np.angle(along))
        outline = np.array([start + side, flat[front] + side, flat[front] - side, start - side])
        shapes.append((depth[bond].mean(), outline, "#d5d8dc", -1))
    shapes.sort(key=lambda shape: shape[0])
    # A number is painted right after its atom, so that nearer atoms hide it too.
    stops = [index + 1 for index, (*_, atom) in enumerate(shapes) if atom >= 0 and numbered[atom]]
    for layer, (start, stop) in enumerate(zip([0, *stops], [*stops, len(shapes)], strict=True)):
        outlines = [np.column_stack([each.real, each.imag]) for _, each, *_ in shapes[start:stop]]
        style: dict[str, Any] = {"edgecolors": "#30353a", "linewidths": min(font / 12, 0.7), "zorder": layer}
        painted = PolyCollection(outlines, facecolors=[shape[2] for shape in shapes[start:stop]], **style)
        panel.add_collection(painted, autolim=False)
        if layer < len(stops):
            atom = shapes[stop - 1][3]
            x, y, _ = position[atom]
            panel.text(x, y, str(atom), ha="center", va="center_baseline", size=font, zorder=layer + 0.5)
