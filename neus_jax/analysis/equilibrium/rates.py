"""The flux, the share of time last in each basin, and the transmission coefficient, from a window of iterations.

Let `n` count a path's frames in the slab's core and its jumps over the core, and `h` be the part of that count which
belongs to the shot's first frame. Each reactive path is then met with a total share of 1, so with `π` the equilibrium
density,

    flux = Σ π(x) × E[(a shot from x joins A and B) × h ÷ n] ÷ (2 Δt), summed over the slab.

Most shots stop once they are decided. A random share `r` runs on into the basins and adds (whole − early) ÷ r, which
makes the mean exact whatever the rule for deciding was.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT, NEVER, Samples, frame_weights, replicated
from neus_jax.analysis.frames import stream
from neus_jax.analysis.results import DIRECTIONS, Estimate
from neus_jax.analysis.tpt.traceback import model_cells
from neus_jax.analysis.weights.intervals import (
    logarithm,
    positive_estimate,
    ratio,
    share_estimate,
    standard_error,
)
from neus_jax.committor.grid import solve_committor
from neus_jax.regions.axis import IN_A, IN_B, OUTSIDE
from neus_jax.storage.log import LONG_PROBE


class Committor:
    """The chances of reaching A and B first, on cells of the stratified CVs, from where probes and shots ended."""

    def __init__(self, samples: Samples) -> None:
        log, legs = samples.log, samples.legs
        self._cells = cells = model_cells(log, samples.extent)
        self._columns = samples.extent.columns(cells.axes)
        used = np.flatnonzero(legs.first["iteration"] >= samples.burn_in)
        source = legs.first["replica"][used] % GROUPS * cells.size + self.places(legs.origin[used])
        flows = coo_array(
            (legs.first["weight"][used], (source, self.places(legs.end[used]))),
            shape=(GROUPS * cells.size, cells.size + 2),
        )
        flows.sum_duplicates()
        in_basins = np.repeat(np.eye(2)[..., None], GROUPS + 1, axis=-1)
        self.chances = np.concatenate([solve_committor(flows, cells, GROUPS), in_basins])
        """[places, basins, replicates]"""

    def places(self, frames: np.ndarray) -> np.ndarray:
        """The cell of each frame record. The two places past the cells are A and B."""
        cell = self._cells.cells(frames["cvs"][:, self._columns])
        return np.where(
            frames["label"] == OUTSIDE, cell, self._cells.size + frames["label"].astype(int) - IN_A
        )


class Populations:
    """The weight that was last in A and in B. By reversibility, that is the weight that goes to each next."""

    def __init__(self, samples: Samples, committor: Committor) -> None:
        self.committor = committor
        sums, weight = [], np.zeros(len(committor.chances))
        for frames in stream(samples.log):
            every, places = frame_weights(frames, 0), committor.places(frames.block.frames)
            toward = np.add.reduceat(every[:, None] * committor.chances[places, :, 0], frames.first)
            sums.append(toward[frames.segments["leg"] < 0])
            weight += np.bincount(places, frame_weights(frames, samples.burn_in), len(weight))
        self.by_segment = np.concatenate(sums).reshape(*samples.walks.weight.shape, 2)
        modelled = np.einsum("p,pbr->br", weight, committor.chances)
        self.model_factor = ratio(modelled, modelled[:, :1])
        """[basins, replicates]: what each replicate's own committor makes of the same frames."""


@dataclass(frozen=True, eq=False)
class Window:
    """The frames and shots of iterations `first` to `stop − 1`, as the log stood after `known` iterations.

    Waiting for only the quick shots would bias the flux. So the shots of an iteration count only when they, and
    all earlier ones, have been decided; and likewise for those that are run into the basins.
    """

    samples: Samples
    populations: Populations
    first: int
    stop: int
    known: int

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

    def total(self, stop: int) -> np.ndarray:
        """[replicates]: the weight of the frames before iteration `stop` from which shots could start."""
        weight = (self.samples.walks.weight * self.samples.shooting)[self.first : stop].sum(axis=0)
        return replicated(np.arange(len(weight)), weight)[0]

    @cached_property
    def long_probes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """[long probes, replicates]: their weights, whether they reached B, and the committor at their starts."""
        legs, used, committor = self.samples.legs, self.long[0], self.populations.committor
        weight = legs.first["shot_weight"][used, None] * KEPT[legs.first["replica"][used] % GROUPS]
        return (
            weight,
            legs.end["label"][used, None] == IN_B,
            committor.chances[committor.places(legs.origin[used]), 1],
        )

    def per_frame(self, chosen: tuple[np.ndarray, int], values: np.ndarray) -> np.ndarray:
        """[replicates]: the equilibrium mean of a value of the `chosen` shots, taken as 0 outside the slab."""
        (mask, stop), shots = chosen, self.samples.shots
        return ratio(replicated(shots.walker[mask], shots.weight[mask] * values[mask])[0], self.total(stop))

    @cached_property
    def flux(self) -> np.ndarray:
        """[replicates]; NaN without shots."""
        shots = self.samples.shots
        correction = self.per_frame(self.whole, ratio(shots.whole - shots.early, shots.completion))
        joins = self.per_frame(self.decided, shots.early) + np.nan_to_num(correction)
        return joins / (2 * self.samples.log.info.frame_time)

    @cached_property
    def last(self) -> np.ndarray:
        """[basins, replicates]: the share of time last in each: the committor's, corrected by the long probes."""
        sums = self.populations.by_segment[self.first : self.stop].sum(axis=0)
        weight = np.stack([replicated(np.arange(len(sums)), each)[0] for each in sums.T])
        weight *= self.populations.model_factor
        share, reached, predicted = self.long_probes
        correction = np.nan_to_num(
            ratio(np.sum(share * (reached - predicted), axis=0), self.total(self.long[1]))
        )
        return ratio(weight, weight.sum(axis=0)) + np.array([[-1], [1]]) * correction

    @property
    def rates(self) -> np.ndarray:
        """[directions, replicates]"""
        return ratio(self.flux, self.last)

    @property
    def transmission(self) -> np.ndarray:
        """The flux over that of all steps from A's side of the slab's middle surface to B's."""
        legs, forward = self.samples.legs, self.samples.shots.forward
        crosses = legs.first_zone * legs.first["start_zone"] < 0
        both_ways = self.per_frame(self.decided, (1 * crosses[forward] + crosses[forward + 1]) / 2)
        return ratio(self.flux, both_ways / (2 * self.samples.log.info.frame_time))

    @property
    def why_missing(self) -> str | None:
        if self.samples.frozen >= self.stop:
            return "the bias is still being learned"
        return None if self.flux[0] > 0 else "no shot has yet joined A and B"

    def estimates(self, doubt: str | None) -> dict[str, Estimate]:
        """`flux_ab`, `flux_ba`, `rate_ab`, `rate_ba` and `p_last_a`. `doubt` is a reason to give no interval."""
        missing, estimates = self.why_missing, {}
        for direction, name in enumerate(DIRECTIONS):
            for kind, values in (("flux", self.flux), ("rate", self.rates[direction])):
                known = not missing and values[0] > 0
                reason = missing or "the walkers have not reached both basins"
                estimates[f"{kind}_{name}"] = (
                    positive_estimate(values, doubt) if known else Estimate(reason=reason)
                )
        known = not missing and (self.rates[:, 0] > 0).all()
        return estimates | {
            "p_last_a": share_estimate(self.last[0], self.last[1], doubt)
            if known
            else Estimate(reason=reason)
        }

    @property
    def relative_error(self) -> float:
        """The largest of the flux and both rate constants."""
        errors = standard_error(logarithm(np.vstack([self.flux, self.rates])))
        return float(errors.max()) if np.isfinite(errors).all() else math.inf


def whole_run(samples: Samples, committor: Committor) -> Window:
    iterations = samples.log.iterations
    return Window(samples, Populations(samples, committor), samples.burn_in, iterations, iterations)
