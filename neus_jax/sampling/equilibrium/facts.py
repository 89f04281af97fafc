"""What the equilibrium method declares about itself."""

from collections.abc import Iterator
from typing import Any

from neus_jax.regions.axis import Axis
from neus_jax.sampling.facts import COMMON_KEYS, Demand, MethodFacts, Scale
from neus_jax.sampling.settings import SamplingSettings

CELLS = {1: 96, 2: 48, 3: 18}
"""The cells of the bias along each CV, by the number of CVs that share a table."""
FINER = 3
"""The slab is drawn on cells that are so many times narrower than those of the bias."""
UNBIASED_WALKERS = 12
"""One batch has room for so many probes and legs of shots for each biased walker."""
_ITERATION_STEPS = 2500


def biased_walkers(settings: SamplingSettings) -> int:
    """The number in a replica. Each must cross back and forth, so with more than 64 each would get too few steps."""
    return 8 * min(max(settings.walkers, 2), 8)


def iteration_frames(steps_per_frame: int) -> int:
    """The frames that a biased walker runs in an iteration."""
    return min(max(_ITERATION_STEPS // steps_per_frame, 4), 100)


class Equilibrium(MethodFacts):
    name, title, weights = "equilibrium", "the equilibrium method", "equilibrium"
    frame = 0.04  # the slab is as thick as a frame's move
    keys, kept_frames, needs_equilibrium = COMMON_KEYS, 400_000, True
    few_walkers, needs_every_well = 2, True
    gpu_share = 0.25  # the shots take many more lanes, and their frames must fit the GPU

    def strata_keys(self, axis: Axis) -> set[str]:
        """The bias spans a CV's whole period, or else the centres of its strata."""
        return {"points"} if axis.period else {"range", "count", "centers", "points"}

    def demand(self, settings: SamplingSettings, scale: Scale) -> Demand:
        walkers, frames = biased_walkers(settings), iteration_frames(scale.steps_per_frame)
        most = (1 + UNBIASED_WALKERS) * walkers
        return Demand(walkers, most, frames, frames, most)

    def learned_bytes(self, scale: Scale, most_walkers: int, frames: int | None) -> int | None:
        """Up to 100 slabs, and two rows of three numbers for each probe and leg, which has a frame at least."""
        joint = scale.stratified if scale.stratified in CELLS else max(CELLS)
        fine = (FINER * CELLS[joint]) ** joint
        return None if frames is None else (120 + 4 * scale.basins) * fine + 48 * frames

    def bias_mesh(self, problem: Any) -> Any:
        from neus_jax.sampling.equilibrium.layout import layout_of

        return layout_of(problem).bias

    def describe(self, problem: Any, settings: SamplingSettings) -> Iterator[str]:
        for axis, edges in self.bias_mesh(problem).ranges.items():
            yield f"{axis.name}: a bias on {len(edges) - 1} cells from {edges[0]:.4g} to {edges[-1]:.4g}"
        yield f"{biased_walkers(settings)} biased walkers a replica, and shots from their frames"

    def sampler(self, *arguments: Any) -> Any:
        from neus_jax.sampling.equilibrium.iteration import EquilibriumMethod

        return EquilibriumMethod(*arguments)
