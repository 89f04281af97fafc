"""Whether the two directions take the same pathways, as they must under reversible dynamics.

Each direction has its own walkers, so either can miss a pathway for a whole run. No jackknife would show that.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from neus_jax.analysis.diagnostics import run_longer
from neus_jax.analysis.extent import Extent
from neus_jax.analysis.findings import Finding
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.tpt.paths import Paths
from neus_jax.analysis.weights.intervals import half_width, ratio
from neus_jax.regions.grid import Grid
from neus_jax.storage.info import RunInfo

_BINS = 24
_MOST_GAP = 0.5
"""The shares of the two directions' paths in a range of a CV may differ by so much."""


class PathPlaces:
    """Where each direction's paths lie along each CV. A path's weight is shared among its frames."""

    def __init__(self, extent: Extent, replicates: int) -> None:
        self._grids = [Grid((axis,), (extent.edges(name, _BINS),)) for name, axis in extent.axes.items()]
        self._sums = np.zeros((len(self._grids), 2, _BINS, replicates))

    def add_paths(self, paths: Paths) -> None:
        if paths.ends is None:
            return
        count, share = len(paths.steps), 1 / (paths.steps + 1)[paths.path]
        for sums, grid, values in zip(self._sums, self._grids, paths.cvs.T, strict=True):
            cell = np.digitize(grid.axes[0].wrap(values), grid.edges[0][1:-1])
            sums[paths.direction] += (
                csr_array((share, (cell, paths.path)), (_BINS, count)) @ paths.table[:count]
            )

    def findings(self, info: RunInfo, pair: Pair) -> Iterator[Finding]:
        """A warning of the range in which the directions differ the most, if that is beyond its error."""
        below = np.pad(self._sums, ((0, 0), (0, 0), (1, 0), (0, 0))).cumsum(axis=2)
        below = ratio(below, below[:, :, -1:])
        ahead = np.nan_to_num(below[:, 0, :, 0] - below[:, 1, :, 0])
        cv = np.ptp(ahead, axis=1).argmax()
        first, stop = sorted((ahead[cv].argmin(), ahead[cv].argmax()))
        shares, grid = below[cv, :, stop] - below[cv, :, first], self._grids[cv]
        gap = shares[0] - shares[1]
        if abs(gap[0]) > _MOST_GAP and abs(gap[0]) > half_width(gap):
            remedy = run_longer(info, ", or start a new run with more walkers")
            warning = (
                f"The two directions take different pathways: {grid.axes[0].name} is from {grid.edges[0][first]:.3g} "
                f"to {grid.edges[0][stop]:.3g} on {shares[0, 0]:.0%} of the way {pair.from_to(0)}, and on "
                f"{shares[1, 0]:.0%} of the way back, where reversible dynamics makes these equal. One has missed a "
                f"pathway, so its rate may be far too low. {remedy}."
            )
            yield Finding(warning, "the two directions take different pathways")
