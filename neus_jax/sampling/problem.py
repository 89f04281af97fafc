"""What to sample."""

from dataclasses import dataclass

import numpy as np

from neus_jax.dynamics.base import Dynamics
from neus_jax.regions.basins import Basins
from neus_jax.regions.cvs import CVs
from neus_jax.regions.strata import Strata


@dataclass(frozen=True, eq=False)
class Problem:
    """A process and the regions that define its transition."""

    dynamics: Dynamics
    cvs: CVs
    basins: Basins
    strata: Strata
    starts: np.ndarray
    """One or more positions, stacked on the first axis."""
