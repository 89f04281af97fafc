"""What the equilibrium method carries from one iteration to the next."""

from dataclasses import dataclass

import numpy as np

from neus_jax.engine.base import Walkers
from neus_jax.sampling.equilibrium.bias import Bias
from neus_jax.sampling.equilibrium.ridges import Ridges
from neus_jax.sampling.equilibrium.slab import Slab
from neus_jax.sampling.method import Totals


def gauges_dtype(basins: int) -> np.dtype:
    return np.dtype(
        [
            ("connected", "<i8"),  # the iteration in which a walker had first crossed; 0 until then
            ("frozen", "<i8"),  # the first iteration under a fixed bias; 0 until then
            ("probe_frames", "<f8"),  # how long a short probe runs
            ("score_cap", "<f8"),  # the largest weight × `Outlook.value` where the committor is near one half
            # For each pair of basins, a running mean of the sum of an iteration's scores for shooting.
            ("slab_score", "<f8", (basins * (basins - 1) // 2,)),
            (
                "toward",
                "<f8",
                (basins,),
            ),  # a running mean of the weight that the committor gives to each basin
            ("started", "<f8", (3,)),  # shots that stop once decided, shots that do not, and long probes
            ("frames_run", "<f8", (3,)),  # by the same three
        ]
    )


@dataclass
class EquilibriumState:
    """The `MethodState` of the equilibrium method."""

    totals: Totals
    bias: Bias
    slab: Slab | Ridges
    walkers: Walkers
    """The biased walkers."""
    legs: Walkers
    """The legs of shots that are still under way."""
    leg_records: np.ndarray
    """The record of the next segment of each of `legs`, as far as it is known."""
    leg_slabs: np.ndarray
    """The row of `slab.zones` that each of `legs` started from."""
    last_basin: np.ndarray
    """The label of each biased walker's last basin, which is `OUTSIDE` until it has met one."""
    z: np.ndarray
    """[2, K]: the weight of each stratum so far, and as it was when the bias was last refined."""
    reached: np.ndarray
    """[1, basins × K]: the strata that biased walkers have been in."""
    gauges: np.ndarray
    """The running averages that steer the launching of probes and shots: one record of `gauges_dtype`."""
