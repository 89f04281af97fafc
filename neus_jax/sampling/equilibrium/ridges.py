"""The slab for basins that are combinations of wells in many CVs: a layer on each ridge between two wells of one CV.

Along each CV the basins occupy a few *bands*, with gaps between them. The ridge in a gap is where the committor along
that CV alone is one half. The ridges cut the space into boxes, and each box is on the side of the basin that shares the
most bands with it. A path between two basins must therefore pass a ridge that has different basins on its two sides.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.basins import Extents, Rectangle
from neus_jax.regions.mesh import Mesh
from neus_jax.sampling.equilibrium.slab import LEAST_JOINING, UNSURE, Outlook
from neus_jax.storage.log import CORE, DECIDED, FLANK, UNDECIDED, zone_of

_JUMPING_CORE, _JUMPING_FLANKS = 0.08, 5e-4
"""The moves seen so far would jump a layer's core, and the whole layer, in at most these shares of their crossings."""


class Bands(NamedTuple):
    meshes: list[Mesh]
    """A fine mesh on each CV. All have equally many cells."""
    of_cell: np.ndarray
    """[CVs, cells]: the number of each cell's band, or −1 in a gap."""
    of_shape: np.ndarray
    """[shapes, CVs]: the band that each shape lies in, or −1 if it does not name the CV."""
    basin: np.ndarray
    """The number of each shape's basin."""

    @classmethod
    def between(cls, ranges: Extents, meshes: list[Mesh]) -> Self | None:
        """None if some two basins lie in the same bands of all CVs."""
        of_cell, of_shape = [], np.full((len(ranges), len(meshes)), -1)
        for column, mesh in enumerate(meshes):
            (axis,), covers = mesh.grid.axes, {}
            for row, (_, extent) in enumerate(ranges):
                if axis.name in extent:
                    gap = Rectangle(extent).gap(axis, mesh.grid.centers[:, 0])
                    covers[row] = gap <= max(gap.min(), mesh.grid.widths[0] / 2)
            covered = np.any([np.zeros(mesh.grid.size, bool), *covers.values()], axis=0)
            begins = covered & ~np.append(covered[-1] and bool(axis.period), covered[:-1])
            of_cell.append(np.where(covered, (np.cumsum(begins) - 1) % max(begins.sum(), 1), -1))
            for row, cells in covers.items():
                of_shape[row, column] = of_cell[-1][cells.argmax()]
        basin, named = np.array([number for number, _ in ranges]), of_shape >= 0
        apart = ((of_shape[:, None] != of_shape) & named[:, None] & named).any(axis=-1)
        return (
            cls(meshes, np.array(of_cell), of_shape, basin) if apart[basin[:, None] != basin].all() else None
        )

    def cells(self, values: np.ndarray) -> np.ndarray:
        """[CVs, points]"""
        return np.stack([mesh.cells(values[:, [column]]) for column, mesh in enumerate(self.meshes)])

    def side(self, bands: np.ndarray) -> np.ndarray:
        """The number of the nearest basin to each box, which `bands` gives as [CVs, points]."""
        differing = np.zeros((bands.shape[1], len(self.basin)), np.int8)
        for own, shapes in zip(bands, self.of_shape.T, strict=True):
            differing += (own[:, None] != shapes) & (shapes >= 0)
        return self.basin[differing.argmin(axis=1)]


@dataclass
class Ridges:
    """It is used like a `Slab`. No shot is decided before it is in a basin."""

    bands: Bands
    moves: np.ndarray
    """[CVs, cells]: how many first steps of unbiased legs have moved so many cells."""
    doubt: np.ndarray
    """[CVs, cells]: the committor along each CV, or 1 minus that if it is less."""
    zones: np.ndarray
    """[slabs, 3, CVs, cells]: the band on whose side a cell is, that across the ridge, and its `zone_depth`."""

    stops_early = False
    probe_share, shot_share = 0.06, 0.25

    @classmethod
    def unknown(cls, bands: Bands) -> Self:
        shape = bands.of_cell.shape
        return cls(bands, np.zeros(shape), np.full(shape, 0.5), np.zeros((1, 3, *shape), np.int16))

    def stored(self) -> dict[str, np.ndarray]:
        return {"moves": self.moves, "doubt": self.doubt, "zones": self.zones}

    @property
    def is_drawn(self) -> bool:
        return len(self.zones) > 1

    def observe(self, points: np.ndarray, _labels: np.ndarray, _records: np.ndarray) -> None:
        for column, (mesh, counts) in enumerate(zip(self.bands.meshes, self.moves, strict=True)):
            moved = np.abs(mesh.moves(*points[:2, :, [column]])[:, 0]).round().astype(int)
            counts += np.bincount(moved.clip(0, len(counts) - 1), minlength=len(counts))

    def redraw(self, free_energy: list[np.ndarray]) -> None:
        """Lay a new slab, from the free energy on the cells of each CV's mesh."""
        zones, self.doubt = np.zeros_like(self.zones[0]), np.zeros_like(self.doubt)
        for column, (mesh, band) in enumerate(zip(self.bands.meshes, self.bands.of_cell, strict=True)):
            own, other, depth = zones[:, column]
            own[:], other[:], depth[:] = band, band, UNDECIDED
            core, whole = (
                _half_thickness(self.moves[column], share) for share in (_JUMPING_CORE, _JUMPING_FLANKS)
            )
            for gap, before, after in _gaps(band, bool(mesh.grid.axes[0].period)):
                resistance = np.exp(free_energy[column][gap] - free_energy[column][gap].max())
                q = (np.cumsum(resistance) - resistance / 2) / resistance.sum()
                own[gap], other[gap] = np.where(q > 0.5, [[after], [before]], [[before], [after]])
                if before != after:
                    self.doubt[column, gap] = doubt = np.minimum(q, 1 - q)
                    distance = np.abs(np.arange(len(gap)) + 0.5 - np.count_nonzero(q <= 0.5))
                    inside = [(distance <= core + 0.5) | (doubt > UNSURE), distance <= whole + 0.5]
                    depth[gap] = np.select(inside, [CORE, FLANK], UNDECIDED)
        self.zones = np.concatenate([self.zones, zones[None]])

    def zones_at(self, values: np.ndarray, labels: np.ndarray, slabs: np.ndarray | int = -1) -> np.ndarray:
        cells = self.bands.cells(values)
        own, other, depth = (self.zones[slabs, k, np.arange(len(cells))[:, None], cells] for k in range(3))
        side, beyond = self._sides(own, other, depth < UNDECIDED)
        zones = zone_of(np.where(beyond != side, depth, UNDECIDED).min(axis=0), IN_A + side)
        return np.where(labels == OUTSIDE, zones * (np.asarray(slabs) != 0), zone_of(DECIDED, labels))

    def outlook(self, values: np.ndarray) -> Outlook:
        cells = self.bands.cells(values)
        own, other, depth = np.take_along_axis(self.zones[-1], cells[None], axis=2)
        side, beyond = self._sides(own, other, own != other)
        doubt = np.take_along_axis(self.doubt, cells, axis=1) * (beyond != side)
        nearest = (doubt + (UNDECIDED - depth) * (beyond != side)).argmax(axis=0), np.arange(len(side))
        least = doubt[nearest]
        return Outlook(side, beyond[nearest], least, np.sqrt(np.maximum(least * (1 - least), LEAST_JOINING)))

    def _sides(self, own: np.ndarray, other: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each point's side; and, [CVs, points], the side across that CV's ridge where `wanted`, or else the same."""
        side = self.bands.side(own)
        beyond = np.tile(side, (len(own), 1))
        for column, rows in enumerate(map(np.flatnonzero, wanted)):
            across = own[:, rows]
            across[column] = other[column, rows]
            beyond[column, rows] = self.bands.side(across)
        return side, beyond


def _gaps(band: np.ndarray, periodic: bool) -> list[tuple[np.ndarray, int, int]]:
    """The cells of each gap in order, with the bands before and after it. An open end has one band for both."""
    first = int(np.argmax(band >= 0)) if periodic else 0
    cells = np.roll(np.arange(len(band)), -first)
    runs = np.split(cells, np.flatnonzero(np.diff(band[cells] < 0)) + 1)
    mode = "wrap" if periodic else "clip"
    found = []
    for gap in (run for run in runs if band[run[0]] < 0):
        before, after = band.take([gap[0] - 1, gap[-1] + 1], mode=mode).tolist()  # type: ignore[call-overload]
        found.append((gap, after if before < 0 else before, before if after < 0 else after))
    return found


def _half_thickness(moves: np.ndarray, share: float) -> float:
    """A move of length `m` passes a given point with a chance ∝ `m`, and a whole layer with one ∝ `m` − thickness."""
    lengths = np.arange(len(moves))
    jumping = np.maximum(lengths - lengths[:, None], 0) @ moves
    return int(np.argmax(jumping <= share * jumping[0])) / 2
