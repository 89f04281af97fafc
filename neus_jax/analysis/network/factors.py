"""A network's committors, as factors on the weights of frames."""

import numpy as np

from neus_jax.analysis.network.model import Network
from neus_jax.regions.axis import OUTSIDE

NO_WEIGHT = -1


class Factors:
    """`scales` is [rows, replicates], as a `Histogram` takes it. The other arrays are indexed by basin labels.

    They hold the row of each factor, or `NO_WEIGHT` if it is 0 in every replicate.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        ahead, behind = (np.insert(each, OUTSIDE, 0, axis=1) for each in (network.ahead, network.behind))
        self.scales = np.ones((1, ahead.shape[-1]))
        self.toward = self._rows(ahead)
        """[sides, next basin]: the chance of reaching a side first."""
        gain = (ahead[:, None] - ahead[:, :, None]).clip(0)
        gain[:, OUTSIDE] = 0
        self.gain = self._rows(gain)
        """[sides, last basin, next basin]: by how much that chance is higher in the next basin than in the last."""
        self.reactive = self._rows(behind[:, :, None] * ahead[::-1, None])
        """[directions, last basin, next basin]: the chance of being on a reactive path."""
        self.on_the_way = np.insert(network.intermediate, OUTSIDE, True)
        """Whether a frame with this label lies outside both A and B."""

    def _rows(self, factors: np.ndarray) -> np.ndarray:
        used, rows = factors.any(axis=-1), np.full(factors.shape[:-1], NO_WEIGHT)
        rows[used] = len(self.scales) + np.arange(used.sum())
        self.scales = np.concatenate([self.scales, factors[used]])
        return rows
