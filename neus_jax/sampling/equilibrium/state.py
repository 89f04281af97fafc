"""What the equilibrium method carries from one iteration to the next, and its form in a checkpoint."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from neus_jax.engine.base import Walkers
from neus_jax.sampling.equilibrium.bias import Bias
from neus_jax.sampling.equilibrium.slab import Slab
from neus_jax.sampling.method import Totals

GAUGES = np.dtype(
    [
        ("connected", "<i8"),  # the iteration in which a walker had first crossed; 0 until then
        ("frozen", "<i8"),  # the first iteration under a fixed bias; 0 until then
        ("probe_frames", "<f8"),  # how long a short probe runs
        ("saddle", "<f8"),  # the largest weight × promise on the slab's middle surface
        ("slab_score", "<f8"),  # a running mean of the sum of an iteration's scores for shooting
        ("toward", "<f8", (2,)),  # a running mean of the weight that the committor gives to A and to B
        ("started", "<f8", (3,)),  # shots that stop once decided, shots that do not, and long probes
        ("frames_run", "<f8", (3,)),  # by the same three
    ]
)


@dataclass
class EquilibriumState:
    """A `MethodState`."""

    totals: Totals
    bias: Bias
    slab: Slab
    walkers: Walkers
    """The biased walkers."""
    legs: Walkers
    """The legs of shots that are still under way."""
    leg_records: np.ndarray
    """The record of the next segment of each of `legs`, as far as it is known."""
    leg_slabs: np.ndarray
    """The row of `slab.zones` that each of `legs` started from."""
    last_basin: np.ndarray
    """Of each biased walker; `OUTSIDE` until it has met one."""
    z: np.ndarray
    """[2, K]: the weight of each stratum so far, and as it was when the bias was last refined."""
    reached: np.ndarray
    """[1, 2K]: the strata that biased walkers have been in."""
    gauges: np.ndarray
    """One record of `GAUGES`."""

    def awake(self) -> np.ndarray:
        return self.reached

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in _PLAIN} | {"tally": self.totals.to_array()}
        arrays |= {name: getattr(self, name).reshape(-1).view(np.uint8) for name in ("leg_records", "gauges")}
        for part in ("bias", "slab"):
            arrays |= {f"{part}_{name}": array for name, array in vars(getattr(self, part)).items()}
        for part in ("walkers", "legs"):
            walkers = getattr(self, part)
            arrays |= {f"{part}_{name}": getattr(walkers, name) for name in Walkers._fields[1:]}
            arrays |= {f"{part}_state_{name}": array for name, array in walkers.state.items()}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], segment_dtype: np.dtype) -> Self:
        arrays = {name: array.copy() for name, array in arrays.items()}

        def walkers(part: str) -> Walkers:
            prefix = f"{part}_state_"
            state = {
                name.removeprefix(prefix): each for name, each in arrays.items() if name.startswith(prefix)
            }
            return Walkers(state, *(arrays[f"{part}_{name}"] for name in Walkers._fields[1:]))

        return cls(
            totals=Totals.from_array(arrays["tally"]),
            bias=Bias(*(arrays[f"bias_{field.name}"] for field in fields(Bias))),
            slab=Slab(*(arrays[f"slab_{field.name}"] for field in fields(Slab))),
            walkers=walkers("walkers"),
            legs=walkers("legs"),
            leg_records=arrays["leg_records"].view(segment_dtype),
            gauges=arrays["gauges"].view(GAUGES).reshape(()),
            **{name: arrays[name] for name in _PLAIN},
        )


_PLAIN = ("leg_slabs", "last_basin", "z", "reached")
