"""What the method of Vani, Weare and Dinner declares about itself."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from neus_jax.sampling.facts import Demand, MethodFacts, Scale
from neus_jax.sampling.settings import SamplingSettings

RECENT_ITERATIONS, RECENT_ENTRIES = 8, 4
"""By default a flux list keeps the entries of so many recent iterations, but never fewer than so many entries."""
_TYPICAL_FRAMES = 2
_PAIR_BYTES = 1000
"""A checkpoint needs at most this much for the transition counts and the bookkeeping of one pair of strata."""


class Capacity(NamedTuple):
    """How many entries the flux lists keep."""

    ring: int
    """The most entries in one list."""
    recent_only: bool
    pool: int
    """The number of entries that all lists together have room for at first."""


def _pairs(scale: Scale) -> int:
    """The pairs of strata in a replica, if each stratum leads to twice as many as it has nearest neighbours."""
    sources = scale.basins * scale.strata
    return sources * min(sources, 2 * 3 ** min(scale.stratified, 3))


def list_capacity(settings: SamplingSettings, scale: Scale, replicas: int) -> Capacity:
    """With room enough that the pool seldom has to grow."""
    if settings.ring is not None:
        return Capacity(settings.ring, False, replicas * _pairs(scale) * settings.ring)
    ring = RECENT_ITERATIONS * settings.walkers
    return Capacity(
        ring, True, replicas * (scale.basins * scale.strata * ring + _pairs(scale) * RECENT_ENTRIES)
    )


class Paper(MethodFacts):
    name, title, weights = "paper", "the paper's method", "stratified"
    keys = MethodFacts.keys | {"ring", "allotment", "burn_in", "seeding", "steps_frames"}
    few_walkers, most_basins = 2, 2
    most_added_cvs = 0  # each would multiply the number of walkers
    replicas_by_process = False  # so that any number of processes gives the same log

    def ignored_keys(self, settings: SamplingSettings, given: set[str]) -> set[str]:
        return given & {"steps_frames"} if settings.seeding != "steps" else set()

    def demand(self, settings: SamplingSettings, scale: Scale) -> Demand:
        walkers = scale.basins * scale.strata * settings.walkers
        stored = list_capacity(settings, scale, 1).pool
        return Demand(walkers, walkers, _TYPICAL_FRAMES, settings.max_frames, stored)

    def learned_bytes(self, scale: Scale, most_walkers: int, frames: int | None) -> int:
        return _PAIR_BYTES * max(_pairs(scale), 2 * most_walkers)

    def describe(self, problem: Any, settings: SamplingSettings) -> Iterator[str]:
        yield from problem.strata.summary()
        count, total = problem.strata.count, problem.indices * settings.walkers
        yield f"{count} strata for each last basin, {settings.walkers} walkers in each: {total:,} walkers a replica"

    def sampler(self, *arguments: Any) -> Any:
        from neus_jax.sampling.paper.iteration import PaperMethod

        return PaperMethod(*arguments)
