"""Fluxes, rate constants and the share of time last in A. None of this needs traceback, or JAX.

A direct flux is `Σ w` over the segments that cross from one last basin to another. The network of these gives the flux
`ν` between A and B, and `k_AB = ν / P(last A)`.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from neus_jax.analysis.network.estimates import Support
from neus_jax.analysis.network.model import ONLY_LEAK, Network, effective_count, largest_class
from neus_jax.analysis.network.pair import Pair, state_names
from neus_jax.analysis.results import DIRECTIONS, Estimate, Prefix, by_way
from neus_jax.analysis.weights.intervals import (
    is_long_tailed,
    positive_estimate,
    precision_of,
    ratio,
    share_estimate,
)
from neus_jax.analysis.weights.tally import burn_in_iterations
from neus_jax.analysis.weights.weighting import Weighting, weigh, weigh_window
from neus_jax.sampling.stopping import Precision
from neus_jax.storage.log import SegmentLog

MIN_CROSSINGS, MIN_ANCESTORS = 10, 5
RECYCLED = "a recycled run holds only paths from A to B"
UNSETTLED = "the weights have had too little time to settle"
_SETTLED = 0.95
"""Populations get intervals if the states that well-sampled legs connect hold this share of the time."""
_FEW_STRATA, _MANY_STRATA = 64, 300
"""Solving for `z` is slow with many strata. Above the first number there are fewer prefixes, and above the second
they get no interval. Fitted cells are bounded in number, so their prefixes keep it, and are fewer still."""


class Rates:
    """The network that a log's weights give, and the rates between a pair of its states."""

    def __init__(self, weighting: Weighting, pair: Pair | None = None) -> None:
        network = _network(weighting, pair)
        joined = (network.sides & network.connected).any(axis=1).all()
        if weighting.info.ensemble.solved and joined and not network.connected.all():
            weighting = _only_last_in(weighting, network.connected)
            network = _network(weighting, network.pair)
        self.weighting, self.network, self.pair, self.info = weighting, network, network.pair, weighting.info
        self.counts = weighting.tally.crossings[weighting.chosen[0]].sum(axis=0)
        """[basins, basins]: the number of crossings in the tiles that are used."""
        self.crossings = [round(effective_count(network.bottlenecks(d), self.counts)) for d in (0, 1)]
        """For each direction, the number of crossings that the flux rests on."""
        self.not_connected = f"{self.pair.both} are not yet connected both ways"

    @property
    def fluxes(self) -> np.ndarray:
        """[directions, replicates]. A flux is NaN if no crossings tie the weight last in A to that last in B.

        Stationary weights carry the same flux both ways, unless some returns through strata without data.
        """
        flux = self.network.pair_flux
        if not self.info.ensemble.solved:
            return flux
        balanced = flux.max(axis=0) < 2 * flux.min(axis=0)
        return np.where(balanced & (flux[0] * self.info.frame_time > ONLY_LEAK), flux, np.nan)

    @property
    def constants(self) -> np.ndarray:
        """[directions, replicates]. If no walker comes back, this is the rate for walkers put back at their start."""
        rates = ratio(self.network.pair_flux, self.network.pair_last)
        return np.where(rates * self.info.frame_time > ONLY_LEAK, rates, 0)

    def why_missing(self, direction: int) -> str | None:
        """Why nothing can be said about the reactive paths of a direction."""
        if not self.network.pair_flux[direction, 0] > 0 or (direction == 1 and self.info.ensemble.recycled):
            return self._no_crossings(*self.pair.labels[:: 1 - 2 * direction])
        return None

    def _no_crossings(self, origin: str, target: str) -> str:
        if self.info.ensemble.recycled and origin == "B":
            return RECYCLED
        return (
            f"no crossings from {origin} to {target}{' after the burn-in' if self.weighting.burn_in else ''}"
        )

    def why_no_interval(self, direction: int) -> str | None:
        """Why estimates for a direction get no interval."""
        if np.isnan(self.fluxes[direction, 0]):
            return self.not_connected
        late = UNSETTLED if self.weighting.unsettled(self.network.sides) else None
        return _too_few(self.crossings[direction]) or late

    def estimates(self) -> dict[str, Any]:
        """`flux_ab`, `flux_ba`, `rate_ab`, `rate_ba` and `p_last_a`."""
        flux, rates, estimates = self.fluxes, self.constants, {}
        for direction, name in enumerate(DIRECTIONS):
            missing = self.why_missing(direction)
            reason = missing or self.why_no_interval(direction)
            for kind, values in (("flux", flux[direction]), ("rate", rates[direction])):
                known = not missing and values[0] > 0
                estimate = (
                    positive_estimate(values, reason, long_tailed=is_long_tailed(self.info))
                    if known
                    else Estimate(reason=reason)
                )
                estimates[f"{kind}_{name}"] = estimate
        reason = self.why_missing(1) or self.why_missing(0)
        if reason or np.isnan(flux[0, 0]):
            return estimates | {"p_last_a": Estimate(reason=reason or self.not_connected)}
        reason = self.why_no_interval(0) or self.why_no_interval(1)
        last_a, last_b = self.network.pair_last
        return estimates | {"p_last_a": share_estimate(last_a, last_b, reason)}

    def support(self, ancestors: np.ndarray) -> Support:
        """`ancestors` is the effective number of departures behind each direct flux, [basins, basins]."""
        network, names = self.network, self.network.names

        def why_no_interval(importance: np.ndarray) -> str | None:
            few = effective_count(importance, ancestors) < MIN_ANCESTORS
            shared = f"the paths have fewer than {MIN_ANCESTORS} independent ancestors" if few else None
            return _too_few(round(effective_count(importance, self.counts))) or shared

        if len(names) == 2:  # the two weights are known together, or not at all
            population = self.estimates()["p_last_a"]
            unweighed = None if population.value is not None else population.reason
            return Support(self._no_crossings, why_no_interval, [unweighed] * 2, [population.reason] * 2)
        last = network.last[:, 0]
        settled = largest_class((self.counts >= MIN_CROSSINGS) & (ancestors >= MIN_ANCESTORS), last)
        settled &= last[settled].sum() >= _SETTLED * last[network.connected].sum()
        return Support(
            self._no_crossings,
            why_no_interval,
            [
                None if each else f"{name} is not yet connected to the other states both ways"
                for name, each in zip(names, network.connected, strict=True)
            ],
            [
                None if each else "too few independent crossings tie the states' weights together"
                for each in settled
            ],
        )


def _network(weighting: Weighting, pair: Pair | None) -> Network:
    info = weighting.info
    return Network(state_names(info), weighting.flux_matrix, weighting.frames_last * info.frame_time, pair)


def _only_last_in(weighting: Weighting, basins: np.ndarray) -> Weighting:
    """Give all the weight to the walkers last in these basins, since that of the others against them is arbitrary."""
    tally, time = weighting.tally, weighting.frames_last[basins].sum(axis=0) * weighting.info.frame_time
    scale = np.nan_to_num(
        ratio(weighting.scale * np.repeat(basins, tally.cells.size // len(basins)), time[:, None])
    )
    sums = np.stack([tally.sums[tiles].sum(axis=0) for tiles in weighting.chosen])
    return replace(weighting, scale=scale, totals=np.einsum("rqj,rj->qr", sums, scale))


def _too_few(count: int) -> str | None:
    return f"only {count} of the {MIN_CROSSINGS} crossings needed" if count < MIN_CROSSINGS else None


def rate_estimates(weighting: Weighting) -> dict[str, Any]:
    """The estimates for the default pair."""
    return Rates(weighting).estimates()


def precision(log: SegmentLog, burn_in: float | None = None, pair: Pair | None = None) -> Precision:
    if burn_in_iterations(log.info, log.iterations, burn_in) >= log.iterations:
        return Precision(math.inf)
    rates = Rates(weigh(log, burn_in), pair)
    return precision_of(np.vstack([rates.fluxes, rates.constants]), rates.estimates())


def convergence(whole: Rates, burn_in: float | None) -> tuple[Prefix, ...]:
    """The rates from ever longer prefixes of the log, each with the burn-in that it would have had."""
    tally = whole.weighting.tally
    strata, edges = tally.cells.size // tally.info.basin_count, tally.tiles.edges
    jackknife = strata <= _MANY_STRATA or tally.info.ensemble.carried
    count = 16 if strata <= _FEW_STRATA else 8
    if jackknife and strata > _MANY_STRATA:
        count = 4
    stops = np.unique([_nearest(edges[1:], tally.iterations * (i + 1) / count) for i in range(count)])
    prefixes = []
    for stop in map(int, stops):
        first = _nearest(edges, burn_in_iterations(tally.info, stop, burn_in, tally.connected))
        if first >= stop:
            continue
        rates = whole
        if stop < tally.iterations:
            rates = Rates(weigh_window(tally, first, stop, jackknife=jackknife), whole.pair)
        logged = tally.tiles.between(0, stop)
        steps = int(tally.frames[logged].sum()) * tally.info.steps_per_frame
        crossings = rates.network.crossings(tally.crossings[logged].sum(axis=0))
        prefixes.append(Prefix(stop, steps, by_way(crossings), rates.estimates()))
    return tuple(prefixes)


def _nearest(edges: np.ndarray, iteration: float) -> int:
    return int(edges[np.abs(edges - iteration).argmin()])
