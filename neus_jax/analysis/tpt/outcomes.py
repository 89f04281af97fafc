"""What a neural committor learns from: logged frames, and the outcomes that their descendants trace."""

from dataclasses import dataclass

import numpy as np

from neus_jax.analysis.frames import Frames
from neus_jax.regions.axis import IN_B, OUTSIDE
from neus_jax.storage.log import SegmentLog

TRUST = 0.7
"""The share of a segment's value that comes from its children, if it has any, rather than from the model.

Following them further lowers the bias from what the inputs miss, and raises the noise.
"""


class Stretch:
    """Consecutive iterations whose lineages are cut at both ends, so that no outcome depends on others."""

    def __init__(self, log: SegmentLog, first: int, stop: int) -> None:
        self.frames = frames = Frames(log.read(first, stop), log.info)
        self._bounds = log.segment_offsets[first : stop + 1] - frames.block.first_segment
        self._parent = frames.segments["parent"] - frames.block.first_segment
        child = self._parent >= 0
        weight = frames.segments["weight"] * child
        self._parent[~child] = 0
        brood = np.bincount(self._parent, weight, len(weight))
        self._share = np.divide(weight, brood[self._parent], out=np.zeros(len(weight)), where=weight > 0)
        self._has_children = brood > 0
        self.open_ends = frames.end[frames.label[frames.end] == OUTSIDE]
        """The frames at which `outcomes` asks the model."""

    def departures(self, weight: np.ndarray) -> np.ndarray:
        """Given each segment's weight, that of the logged steps that leave each frame outside the basins.

        A segment's last frame is left by its children. Its own weight would over-count the exits that are
        drawn most often, and with them one direction of the velocity.
        """
        frames = self.frames
        leaving = weight[frames.segment]
        leaving[frames.end] = np.bincount(self._parent, weight * (self._share > 0), len(weight))
        return leaving * (frames.label == OUTSIDE)

    def outcomes(self, rows: np.ndarray, model: np.ndarray, trust: float = TRUST) -> np.ndarray:
        """Closed traceback: estimates of q+ at `rows` that are unbiased if `model`, at `open_ends`, is exact."""
        frames = self.frames
        value, children = np.zeros((2, len(frames.end)))
        value[frames.segment[self.open_ends]] = model
        met = frames.ahead[frames.first]
        for first, stop in zip(self._bounds[-2::-1], self._bounds[:0:-1], strict=True):
            own = slice(first, stop)
            value[own] += trust * self._has_children[own] * (children[own] - value[own])
            at_start = np.where(met[own] != OUTSIDE, met[own] == IN_B, value[own])
            np.add.at(children, self._parent[own], self._share[own] * at_start)
        segment, ahead = frames.segment[rows], frames.ahead[rows]
        later = np.where(rows == frames.end[segment], children[segment], value[segment])
        return np.where(ahead != OUTSIDE, ahead == IN_B, later).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Examples:
    """The frames of a stretch that steps leave from, and its open ends: as network inputs and by the grid."""

    stretch: Stretch
    rows: np.ndarray
    weight: np.ndarray
    cell: np.ndarray
    columns: np.ndarray
    grid: np.ndarray
    end_columns: np.ndarray
    """NaN where positions are no longer stored."""
    end_grid: np.ndarray

    def draw(self, count: int, random: np.random.Generator, *committors: np.ndarray) -> np.ndarray:
        """Examples by their weight, times a factor that depends only on their cell and predicted committors.

        One part goes to the cells as they were sampled, since weights alone would leave only the wells. One goes
        evenly to each tenth of the range of the grid committor, and of each of `committors`. For a network, that
        finds the rare frames in a well that it mistakes for transition states, and that outweigh the true ones.
        """
        cell, weight = self.cell, self.weight
        parts = [weight / np.bincount(cell, weight)[cell] * np.bincount(cell)[cell]]
        for q in (self.grid, *committors):
            tenth = tenths(q)
            parts.append(weight / np.bincount(tenth, weight)[tenth])
        chance = np.mean([part / part.sum() for part in parts], axis=0)
        return random.permutation(
            np.repeat(np.arange(len(chance), dtype=np.int32), random.multinomial(count, chance))
        )

    def yardstick(self, drawn: np.ndarray) -> np.ndarray:
        """Outcomes to judge by: traced as far as they go and closed by the grid, so the same for every network."""
        return self.stretch.outcomes(self.rows[drawn], self.end_grid, trust=1.0)


def tenths(q: np.ndarray) -> np.ndarray:
    return np.minimum(10 * q, 9).astype(int)
