"""From `[analysis.binding]` to the volume that a wall or a box leaves an unbound pair. None of a config's code runs."""

from collections.abc import Callable
from math import inf, pi
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import logsumexp

from neus_jax.analysis.network.pair import named_pair
from neus_jax.analysis.options import Unbound
from neus_jax.config.builders.atoms import Atoms
from neus_jax.config.builders.walls import wall_of
from neus_jax.config.load import Config
from neus_jax.errors import InputError, suggestion
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions
from neus_jax.systems.box import least_width, volume
from neus_jax.systems.forcefield.energy import energy
from neus_jax.systems.molecule import Molecule

_WALL_HEIGHT = 12.0
"""In kT. The volume is counted as far as the wall has this energy."""
_SHELLS, _DISTANCES, _ORIENTATIONS, _APART = 2000, 6, 48, 1e4
"""The interaction is averaged at a few distances over so many orientations, and taken to be 0 at `_APART` nm."""


def require_pair(config: Config, molecule: Molecule | None) -> tuple[int, str, list[list[int]]]:
    """The unbound basin's number, the distance that defines it, and that distance's two groups of atoms."""
    assert config.analysis.binding is not None
    if molecule is None:
        raise _unusable("molar constants need a molecule, and this is a model in reduced units", "remove it")
    basin = _unbound_basin(config, config.analysis.binding.bound)
    number, shapes = list(config.basins).index(basin), config.basins[basin].shapes
    name = next(iter(shapes[0].range), "")
    if len(shapes) > 1 or len(shapes[0].range) != 1 or not (points := config.cvs[name].distance):
        raise _unusable(
            f"the volume of the unbound basin, {basin}, is known only if it is a range of one distance",
            f'give basins.{basin} a range such as d = ["12 Å", inf]',
        )
    groups = Atoms(len(molecule.masses), molecule).points(f"cvs.{name}.distance", points)
    partners = [set(molecule.layout.piece[group].tolist()) for group in groups]
    if partners[0] & partners[1]:
        raise _unusable(f"both ends of {name} lie in one molecule", "use a distance between the partners")
    low, high = shapes[0].range[name]
    for shape in config.basins[config.analysis.binding.bound].shapes:
        if shape.range.get(name, (0,))[0] >= high or shape.center.get(name, 0) > high:
            raise _unusable(f"basin {basin} has the smaller {name}", f'set bound = "{basin}"')
    if molecule.anchored:
        raise _unusable(
            "restraints on positions confine the partners in a way that is not known", "remove them"
        )
    for other in (other for other in config.walls if other != name):
        if not _is_internal(config, molecule, other):
            raise _unusable(f"walls.{other} may narrow the unbound volume", f"keep only a wall on {name}")
    reach = _reach(config, name)
    if molecule.box is None and reach == inf:
        raise _unusable(
            "nothing keeps the partners together", f'add a wall, as in walls.{name}.upper = "20 Å"'
        )
    if molecule.box is not None:
        farthest = max(x for x in (low, min(high, reach)) if x < inf)
        if farthest > (half := least_width(molecule.box) / 2):
            raise _unusable(
                f"basin {basin} or its wall reaches {farthest:.3g} nm, past half the box's width, {half:.3g} nm",
                "move it in, or use a larger box",
            )
    return number, name, groups


def _unbound_basin(config: Config, bound: str) -> str:
    """The other state of the pair. Any further states are on the way between the two."""
    names = list(config.basins)
    if bound not in names:
        raise InputError(f"analysis.binding.bound: {bound!r} is not a state; {suggestion(bound, names)}")
    pair = config.analysis.options().between or named_pair(names)
    if not pair or (bound,) not in pair or len(pair.a + pair.b) > 2:
        raise _unusable(
            "the unbound state is not known", f'set analysis.between to "{bound}" and that one state'
        )
    return (pair.b if pair.a == (bound,) else pair.a)[0]


def unbound_space(config: Config, molecule: Molecule | None, run: Path) -> Unbound:
    """The unbound basin's volume `∫ 4π r² exp(−(wall + interaction) ÷ kT) dr`, in an inner and an outer half."""
    number, name, groups = require_pair(config, molecule)
    assert molecule is not None
    low, high = list(config.basins.values())[number].shapes[0].range[name]
    high, corners = min(high, _reach(config, name)), 0.0
    if molecule.box is not None and high == inf:
        high = least_width(molecule.box) / 2
        corners = _mean_volume(molecule.box, run) - 4 / 3 * pi * high**3
    edges = np.linspace(max(low, 0), high, _SHELLS + 1)
    radii, shells = (edges[1:] + edges[:-1]) / 2, 4 / 3 * pi * np.diff(edges**3)
    if name in config.walls:
        shells *= np.exp(-wall_of(config.walls[name], config.axes[name], config.kT).energy(radii) / config.kT)
    ideal = bool(config.system.energy) or not molecule.is_all_terms
    if not ideal:
        shells *= np.exp(-_interaction(molecule, groups, config.kT, radii[0], high)(radii))
    total = shells.sum() + corners
    inner = min(int(np.searchsorted(np.cumsum(shells), total / 2)) + 1, _SHELLS)
    volumes = float(shells[:inner].sum()), float(total - shells[:inner].sum())
    return Unbound(number, name, float(edges[inner]), volumes, ideal)


def _unusable(cause: str, remedy: str) -> InputError:
    return InputError(f"analysis.binding: {cause}; {remedy}.")


def _reach(config: Config, name: str) -> float:
    """How far apart the wall lets the partners get."""
    if name not in config.walls:
        return inf
    wall = wall_of(config.walls[name], config.axes[name], config.kT)
    return wall.limits[1] + (2 * _WALL_HEIGHT * config.kT / wall.stiffness) ** 0.5


def _is_internal(config: Config, molecule: Molecule, name: str) -> bool:
    """Whether a CV is a distance, angle or dihedral within one molecule, so that its wall leaves the volume alone."""
    cv = config.cvs[name]
    points = Atoms(len(molecule.masses), molecule).points(name, cv.distance or cv.angle or cv.dihedral or [])
    return len({piece for group in points for piece in molecule.layout.piece[group].tolist()}) == 1


def _mean_volume(first_box: np.ndarray, run: Path) -> float:
    """The volume in the stored frames, which a barostat may have changed."""
    frames = SegmentLog(run).frames
    positions, stored = StoredPositions(run).at(np.unique(frames - np.geomspace(1, frames, 400).astype(int)))
    return float(np.mean([volume(each[-3:]) for each in positions[stored]] or volume(first_box)))


def _interaction(
    molecule: Molecule, groups: list[list[int]], kT: float, near: float, far: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The potential of mean force, in kT, between rigid copies of the partners that are turned at random."""
    first, second = (np.average(molecule.positions[each], 0, molecule.masses[each]) for each in groups)
    moved, random = np.isin(molecule.layout.piece, molecule.layout.piece[groups[1]]), np.random.default_rng(0)
    turns = zip(*(Rotation.random(_ORIENTATIONS, random) for _ in range(2)), strict=True)
    poses = [(own.apply(molecule.positions[moved] - second), way.apply([0, 0, 1])) for own, way in turns]

    def at(distance: float, shape: np.ndarray, direction: np.ndarray) -> float:
        positions = molecule.positions.astype(float)
        positions[moved] = first + distance * direction + shape
        return energy(molecule.terms, positions) / kT

    apart, inverse = at(_APART, *poses[0]), np.linspace(1 / far, 1 / near, _DISTANCES)
    mean = [-logsumexp([apart - at(1 / x, *pose) for pose in poses], b=1 / len(poses)) for x in inverse]
    return lambda radii: np.interp(1 / radii, inverse, mean)
