"""The tables that make up the bias, and the CVs that the slab is drawn on.

Up to three CVs share one table, and the slab follows the committor on it. A table on more would be too large to
learn. So further CVs get a table each, and their sum is the bias. Where the basins are combinations of wells in many
CVs, as a peptide's are, every CV has its own table, and the slab lies on the ridges between those wells.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from neus_jax.engine.base import Problem
from neus_jax.errors import InputError
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.sampling.equilibrium.facts import CELLS, FINER
from neus_jax.sampling.equilibrium.ridges import Bands

_MARGIN = 0.15
_COUPLING_CELLS, _COUPLED = 12, 2
"""A coarse table on two CVs takes out their correlation. Each CV has one with so many of those that follow it."""


class Layout(NamedTuple):
    bias: Meshes
    bands: Bands | None
    """If given, the slab lies on ridges. Otherwise it is drawn on the first mesh of the bias."""


def layout_of(problem: Problem) -> Layout:
    names, most = problem.strata.names, max(CELLS)
    ranges = problem.basins.extents()
    deciding = [name for name in names if any(name in each for _, each in ranges)]

    def mesh(*chosen: str, cells: int = 0, smooth: bool = True) -> Mesh:
        axes = {axis.name: axis for axis in problem.cvs.axes}
        edges = (_edges(problem, name, cells or CELLS[len(chosen)], smooth) for name in chosen)
        return Mesh(Grid(tuple(axes[name] for name in chosen), tuple(edges)))

    if len(deciding) > most or (len(names) >= most and len(problem.basins) > 2):
        if bands := Bands.between(
            ranges, [mesh(name, cells=FINER * CELLS[1], smooth=False) for name in names]
        ):
            pairs = ((names[i], names[j]) for i, j in combinations(range(len(names)), 2) if j - i <= _COUPLED)
            return Layout(
                Meshes((*map(mesh, names), *(mesh(*each, cells=_COUPLING_CELLS) for each in pairs))), bands
            )
        if len(deciding) > most:
            raise InputError(
                f"[basins] depend on {len(deciding)} stratified CVs, so the equilibrium method needs a gap in one CV "
                'between any two basins, which no third one covers; shrink them, or use sampling.method = "guided".'
            )
    joint = names if len(names) <= most else deciding or names[:2]
    return Layout(Meshes((mesh(*joint), *(mesh(name) for name in names if name not in joint))), None)


def _edges(problem: Problem, name: str, cells: int, smooth: bool) -> np.ndarray:
    """Those of so many cells along a CV, or of fewer if a `smooth` bias needs that at the time step."""
    low, high = _span(problem, name)
    if smooth and (width := problem.step_effect.least_widths.get(name)):
        cells = int(np.clip((high - low) / width, _COUPLING_CELLS, cells))
    return np.linspace(low, high, cells + 1)


def _span(problem: Problem, name: str) -> tuple[float, float]:
    """A CV's period, or else the range of the strata's centres, the basins and the starts, with a margin."""
    column = [axis.name for axis in problem.cvs.axes].index(name)
    if period := problem.cvs.axes[column].period:
        return -period / 2, period / 2
    known = [problem.strata.center(k)[name] for k in range(problem.strata.count)]
    known += problem.start_values[:, column].tolist()
    bounds = np.array([each[name] for _, each in problem.basins.extents() if name in each]).reshape(-1, 2)
    if problem.format >= 4 and len(bounds):
        # The far side of a very wide basin would stretch the cells over ground that no walker visits.
        facing = [x for x in (bounds[:, 0].max(), bounds[:, 1].min()) if np.isfinite(x) and len(bounds) > 1]
        low, high = min(known + facing), max(known + facing)
        bounds = bounds[(bounds >= 2 * low - high) & (bounds <= 2 * high - low)]
    known += bounds[np.isfinite(bounds)].tolist()
    margin = _MARGIN * (max(known) - min(known)) or 1.0
    return min(known) - margin, max(known) + margin
