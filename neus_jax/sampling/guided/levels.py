"""Cells for readings with many entries: the levels of a learned progress coordinate, within a few coarse regions.

A grid on CVs and velocities together would have too many cells to fill. A network reduces them to one number. It only
sorts walkers into cells, whose progress is then measured, so its errors cost resolution and do not mislead the guide.
"""

from typing import Any, NamedTuple, Self

import numpy as np

from neus_jax.sampling.guided.facts import LEVELS, NODES, REGIONS
from neus_jax.sampling.guided.network import Network
from neus_jax.sampling.guided.readings import Reader

NOTHING, RARITY, PROGRESS = range(3)


class Levels(NamedTuple):
    """A cell's number is `(last basin × REGIONS + region) × LEVELS + level`."""

    network: Network
    aim: Any
    """For each last basin, what the network estimates: `NOTHING` yet, the `RARITY` in reach, or the `PROGRESS`."""
    top: Any
    width: Any
    """For each last basin, the estimate at which level 0 begins, and by how much each level is below the last."""
    region: Any
    """The region of each node in the guide's tree."""

    @classmethod
    def untrained(cls, reader: Reader, basins: int) -> Self:
        network = Network.untrained(len(reader.features(np.zeros((1, reader.width)))), basins)
        ones, aim = np.ones(basins, np.float32), np.full(basins, NOTHING, np.int32)
        return cls(network, aim, ones, ones, np.zeros(NODES, np.int32))

    def cells(self, basin: Any, node: Any, estimate: Any) -> Any:
        """The cells of walkers in these nodes of the guide's tree, given the network's `estimate` for each."""
        top, width = (array.take(basin, mode="clip") for array in (self.top, self.width))
        level = ((top - estimate) / width).clip(0, LEVELS - 1).astype(np.int32)
        region = self.region.take(node, mode="clip")
        return (basin.astype(np.int32) * REGIONS + region) * LEVELS + level


class Seen(NamedTuple):
    """Some readings as a guide sees them. Without a network it has no `features` and no `estimate`."""

    basin: np.ndarray
    values: np.ndarray
    """The stratified CVs."""
    features: Any = None
    estimate: Any = None

    @classmethod
    def of(cls, reader: Reader, levels: Levels | None, basin: np.ndarray, readings: np.ndarray) -> Self:
        basin, values = basin.astype(int), np.ascontiguousarray(readings[:, : reader.stratified])
        if levels is None:
            return cls(basin, values)
        features = reader.features(readings)
        return cls(basin, values, features, levels.network(basin, features))

    @staticmethod
    def by(network: Network, seen: "Seen") -> "Seen":
        """The same readings, with the estimates of another network."""
        return seen._replace(estimate=network(seen.basin, seen.features))

    def joined(self, other: Self) -> Self:
        pairs = zip(self, other, (0, 0, 1, 0), strict=True)  # the features have a column for each reading
        return type(self)(*(np.concatenate([x, y], axis=axis) for x, y, axis in pairs if x is not None))

    @property
    def place(self) -> np.ndarray:
        """The stratified CVs, and then any estimate."""
        return self.values if self.estimate is None else np.column_stack([self.values, self.estimate])
