"""The flux, the share of time last in each basin, and the transmission coefficient, from a window of iterations.

Let `n` count a path's frames in the slab's core and its jumps over the core, and `h` be the part of that count which
belongs to the shot's first frame. Each reactive path is then met with a total share of 1, so with `π` the equilibrium
density,

    flux = Σ π(x) × E[(a shot from x joins A and B) × h ÷ n] ÷ (2 Δt), summed over the slab.

Most shots stop once they are decided. A random share `r` runs on into the basins and adds (whole − early) ÷ r, which
makes the mean exact whatever the rule for deciding was.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import coo_array

from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT, NEVER, Samples, frame_weights, replicated
from neus_jax.analysis.frames import stream
from neus_jax.analysis.network.model import Network
from neus_jax.analysis.network.pair import Pair, state_names
from neus_jax.analysis.results import Estimate
from neus_jax.analysis.tpt.traceback import model_cells
from neus_jax.analysis.weights.intervals import positive_estimate, ratio, share_estimate
from neus_jax.committor.grid import solve_committor
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.storage.info import RunInfo
from neus_jax.storage.log import LONG_PROBE, zone_label


class Committor:
    """The chances of reaching each basin first, on cells of the stratified CVs, from where probes and shots ended."""

    def __init__(self, samples: Samples) -> None:
        log, legs, basins = samples.log, samples.legs, samples.log.info.basin_count
        self._cells = cells = model_cells(log, samples.extent)
        self._columns = samples.extent.columns(cells.axes)
        used = np.flatnonzero(legs.first["iteration"] >= samples.burn_in)
        source = legs.first["replica"][used] % GROUPS * cells.size + self.places(legs.origin[used])
        flows = coo_array(
            (legs.first["weight"][used], (source, self.places(legs.end[used]))),
            shape=(GROUPS * cells.size, cells.size + basins),
        )
        flows.sum_duplicates()
        in_basins = np.repeat(np.eye(basins)[..., None], GROUPS + 1, axis=-1)
        self.chances = np.concatenate([solve_committor(flows, cells, GROUPS), in_basins])
        """[places, basins, replicates]"""

    def places(self, frames: np.ndarray) -> np.ndarray:
        """The cell of each frame record. The places past the cells are the basins."""
        cell = self._cells.cells(frames["cvs"][:, self._columns])
        label = frames["label"].astype(int)
        return np.where(label == OUTSIDE, cell, self._cells.size + label - IN_A)

    def at(self, frames: np.ndarray) -> np.ndarray:
        """[frames, basins]: the chances from all the data, without the other replicates."""
        return self.chances[self.places(frames), :, 0]


class Populations:
    """The weight that was last in each basin. By reversibility, that is the weight that goes to each next.

    With two basins the committor predicts where a frame goes. With more, the side of the slab does, because a cell of
    the committor could hand a rare basin a little of a common one's weight.
    """

    def __init__(self, samples: Samples, committor: Committor) -> None:
        self._committor, self._basins = committor, samples.log.info.basin_count
        self.chances = committor.chances
        """[places, basins, replicates]"""
        if self._basins > 2:
            self.chances = np.repeat(
                np.eye(1 + self._basins, self._basins, -1)[..., None], GROUPS + 1, axis=-1
            )
        sums, weight = [], np.zeros(len(self.chances))
        for frames in stream(samples.log):
            every, places = frame_weights(frames, 0), self.places(frames.block.frames)
            toward = np.add.reduceat(every[:, None] * self.chances[places, :, 0], frames.first)
            sums.append(toward[frames.segments["leg"] < 0])
            weight += np.bincount(places, frame_weights(frames, samples.burn_in), len(weight))
        self.by_segment = np.concatenate(sums).reshape(*samples.walks.weight.shape, -1)
        modelled = np.einsum("p,pbr->br", weight, self.chances)
        self.model_factor = np.nan_to_num(ratio(modelled, modelled[:, :1]))
        """[basins, replicates]: what each replicate's own committor makes of the same frames."""

    def places(self, frames: np.ndarray) -> np.ndarray:
        return zone_label(frames["zone"].astype(int)) if self._basins > 2 else self._committor.places(frames)


@dataclass(frozen=True, eq=False)
class Window:
    """The frames and shots of iterations `first` to `stop − 1`, as the log stood after `known` iterations.

    Waiting for only the quick shots would bias the flux. So the shots of an iteration count only when they, and
    all earlier ones, have been decided; and likewise for those that are run into the basins.
    """

    samples: Samples
    committor: Committor
    populations: Populations
    first: int
    stop: int
    known: int
    pair: Pair | None = None

    @property
    def info(self) -> RunInfo:
        return self.samples.log.info

    def _finished(self, wanted: np.ndarray, launched: np.ndarray, when: np.ndarray) -> tuple[np.ndarray, int]:
        wanted = wanted & (launched >= self.first)
        stop = min(self.stop, int(launched[wanted & (when >= self.known)].min(initial=NEVER)))
        return wanted & (launched < stop), stop

    @cached_property
    def decided(self) -> tuple[np.ndarray, int]:
        """Which shots count, and the iteration before which they were launched."""
        shots = self.samples.shots
        return self._finished(shots.weight > 0, shots.launched, shots.decided)

    @cached_property
    def whole(self) -> tuple[np.ndarray, int]:
        """The same for the shots that were run into the basins."""
        shots = self.samples.shots
        return self._finished(shots.completion > 0, shots.launched, shots.arrived)

    @cached_property
    def long(self) -> tuple[np.ndarray, int]:
        """The same for the legs that are long probes."""
        legs = self.samples.legs
        return self._finished(legs.first["kind"] == LONG_PROBE, legs.first["iteration"], legs.arrived)

    @property
    def shot_flux(self) -> np.ndarray:
        """Each decided shot's part of the flux, up to a common factor."""
        return (self.samples.shots.weight * self.samples.shots.early)[self.decided[0]]

    def total(self, stop: int) -> np.ndarray:
        """[replicates]: the weight of the frames before iteration `stop` from which shots could start."""
        weight = (self.samples.walks.weight * self.samples.shooting)[self.first : stop].sum(axis=0)
        return replicated(np.arange(len(weight)), weight)

    def long_probes(self, model: Committor | Populations) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The long probes' weights; and, [basins, probes, replicates], their ends and those that a `model` predicts."""
        legs, used = self.samples.legs, self.long[0]
        weight = legs.first["shot_weight"][used, None] * KEPT[legs.first["replica"][used] % GROUPS]
        reached, predicted = (model.chances[model.places(x[used])] for x in (legs.end, legs.origin))
        return weight, reached.swapaxes(0, 1), predicted.swapaxes(0, 1)

    def per_frame(self, chosen: tuple[np.ndarray, int], values: np.ndarray) -> np.ndarray:
        """[replicates]: the equilibrium mean of a value of the `chosen` shots, taken as 0 outside the slab."""
        (mask, stop), shots = chosen, self.samples.shots
        return ratio(replicated(shots.walker[mask], shots.weight[mask] * values[mask]), self.total(stop))

    def _by_pair(self, chosen: tuple[np.ndarray, int], values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """[basins, basins, replicates]: like `per_frame`, for the shots whose legs have each two `labels`."""
        (mask, stop), shots, basins = chosen, self.samples.shots, self.info.basin_count
        sums, mask = np.zeros((basins, basins, GROUPS)), mask & (values != 0)
        places = *(labels[:, mask] - IN_A), shots.walker[mask] % GROUPS
        np.add.at(sums, places, shots.weight[mask] * values[mask])
        return ratio(np.einsum("ijg,gr->ijr", sums + sums.swapaxes(0, 1), KEPT), self.total(stop))

    @cached_property
    def flux_matrix(self) -> np.ndarray:
        """[basins, basins, replicates]: the flux from each basin straight to each, or NaN if there are no shots."""
        shots = self.samples.shots
        joins = self._by_pair(self.whole, ratio(shots.whole, shots.completion), shots.ends)
        if (shots.completion < 1).any():
            guessed = self._by_pair(self.whole, ratio(shots.early, shots.completion), shots.sides)
            joins = self._by_pair(self.decided, shots.early, shots.sides) + np.nan_to_num(joins - guessed)
        return joins / (2 * self.info.frame_time)

    @cached_property
    def network(self) -> Network:
        return Network(state_names(self.info), self.flux_matrix, self.last, self.pair)

    @property
    def flux(self) -> np.ndarray:
        """The flux between the pair in each replicate, or NaN if there are no shots."""
        return self.network.pair_flux[0]

    @cached_property
    def last(self) -> np.ndarray:
        """[basins, replicates]: the share of time last in each: the committor's, corrected by the long probes."""
        sums = self.populations.by_segment[self.first : self.stop].sum(axis=0)
        weight = np.stack([replicated(np.arange(len(sums)), each) for each in sums.T])
        weight *= self.populations.model_factor
        share, reached, predicted = self.long_probes(self.populations)
        correction = ratio(np.sum(share * (reached - predicted), axis=1), self.total(self.long[1]))
        return ratio(weight, weight.sum(axis=0)) + np.nan_to_num(correction)

    @property
    def rates(self) -> np.ndarray:
        """[directions, replicates]"""
        return ratio(self.flux, self.network.pair_last)

    @property
    def transmission(self) -> np.ndarray:
        """The flux over that of all steps from A's side of the slab's middle surface to B's."""
        crosses, forward = self.samples.legs.crosses, self.samples.shots.forward
        both_ways = self.per_frame(self.decided, (1 * crosses[forward] + crosses[forward + 1]) / 2)
        return ratio(self.flux, both_ways / (2 * self.info.frame_time))

    @property
    def why_missing(self) -> str | None:
        if self.samples.frozen >= self.stop:
            return "the bias is still being learned"
        # Shots that stopped early were judged by the committor, so alone they would give a value from that model.
        is_seen = self.samples.shots.whole[self.whole[0]].any() and self.flux[0] > 0
        if self.info.basin_count > 2 and not is_seen:
            return f"no shots have yet joined {self.network.pair.both} by any route"
        return None if is_seen else "no shot has yet been followed from one basin into the other"

    @property
    def crossings(self) -> np.ndarray:
        """The crossings of the biased walkers in each direction, from the start of the run."""
        return self.network.crossings(self.samples.walks.crossings[: self.stop].sum(axis=(0, 1)))

    def estimates(self, doubt: str | None) -> dict[str, Any]:
        """`flux_ab`, `flux_ba`, `rate_ab`, `rate_ba` and `p_last_a`. `doubt` is a reason to give no interval."""
        missing = self.why_missing
        unknown = Estimate(reason=missing or "the walkers have not reached both basins")
        flux, rate_ab, rate_ba = (
            positive_estimate(values, doubt) if not missing and values[0] > 0 else unknown
            for values in (self.flux, *self.rates)
        )
        known, (last_a, last_b) = unknown not in (rate_ab, rate_ba), self.network.pair_last
        share = share_estimate(last_a, last_b, doubt) if known else unknown
        return {"flux_ab": flux, "rate_ab": rate_ab, "flux_ba": flux, "rate_ba": rate_ba, "p_last_a": share}


def whole_run(samples: Samples, committor: Committor, pair: Pair | None = None) -> Window:
    """Windows that are made from this one keep its pair, even if their own slowest process is another."""
    stop = samples.log.iterations
    window = Window(samples, committor, Populations(samples, committor), samples.burn_in, stop, stop, pair)
    return replace(window, pair=window.network.pair)
