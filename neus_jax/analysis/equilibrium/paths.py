"""The whole legs of reactive paths: shots that were run into two basins, and joined them.

The dynamics is reversible, so each serves both directions: from A to B, and backward from B to A. Each is turned to
run from the basin with the lower `Q+` to that with the higher. With `ΔQ` the difference, the shot and its reverse
together carry a net reactive flux of `ΔQ` times its weight. They add `ΔQ²` times its weight to the reactive density
that the frames would have if each returned to its last basin.
"""

from collections.abc import Iterator

import numpy as np

from neus_jax.analysis.equilibrium.rates import Window
from neus_jax.analysis.equilibrium.samples import GROUPS, KEPT
from neus_jax.analysis.network.routes import Leg, systematic_draw
from neus_jax.analysis.network.times import path_times
from neus_jax.analysis.results import Ancestry, Estimate, PathTimes
from neus_jax.analysis.tpt.paths import Paths, batches, worth_sampling
from neus_jax.analysis.weights.intervals import effective_number, positive_estimate, ratio
from neus_jax.numerics.batches import numbered
from neus_jax.regions.axis import IN_A

MIN_PATHS = 10
NO_PATH = "no shot has yet been followed into both basins"


class WholePaths:
    def __init__(self, window: Window) -> None:
        self._samples, self._network = samples, network = window.samples, window.network
        shots, legs, count = samples.shots, samples.legs, len(network.names)
        self._shot = shot = np.flatnonzero(window.whole[0] & (shots.whole > 0) & (not window.why_missing))
        forward, ends = shots.forward[shot], shots.ends[:, shot].astype(int) - IN_A
        rank = np.argsort(np.argsort(network.ahead[1, :, 0] - network.ahead[0, :, 0], kind="stable"))
        turned = rank[ends[0]] < rank[ends[1]]
        self._to_b, self._to_a = forward + turned, forward + ~turned
        self.ends = np.where(turned, ends, ends[::-1]).T
        """[paths, 2]: the basins that each leaves and reaches."""
        weight = (shots.weight * ratio(shots.whole, shots.completion))[shot, None] * KEPT[
            shots.walker[shot] % GROUPS
        ]
        totals = np.zeros((count, count, GROUPS + 1))
        np.add.at(totals, tuple(self.ends.T), weight)
        self._direct = weight * np.nan_to_num(ratio(network.flux, totals))[*self.ends.T]
        """[paths, replicates]. They are scaled to carry the flux, which all the shots together give more exactly."""
        self._rise = (network.reactive[0] - network.reactive[0].swapaxes(0, 1))[*self.ends.T]
        self.weight = self._direct * self._rise
        leg, _, length = samples.pieces.T
        self._lengths = np.bincount(leg, length, len(legs.side)).astype(int)
        self._first_piece = np.searchsorted(leg, np.arange(len(legs.side) + 1))
        self.between = self._lengths[self._to_a] + self._lengths[self._to_b] - 1
        """Each path's frames outside the basins."""

    def __len__(self) -> int:
        return len(self._shot)

    @property
    def _independent(self) -> float:
        return effective_number((self.weight * self._rise)[:, 0])

    @property
    def why_no_interval(self) -> str | None:
        count = self._independent
        return f"only {count:.1f} independent paths of the {MIN_PATHS} needed" if count < MIN_PATHS else None

    @property
    def leg_time(self) -> np.ndarray:
        """The share of all time that is spent on the legs out of each basin."""
        time = self._direct[:, 0] * self.between * self._samples.log.info.frame_time
        return np.bincount(self.ends.ravel(), np.repeat(time, 2), len(self._network.names))

    def path_time(self, doubt: str | None) -> Estimate:
        if not len(self):
            return Estimate(reason=NO_PATH)
        network, parts = self._network, self.weight * self._rise
        legs = ratio(np.einsum("p,pr->r", self.between, parts), parts.sum(axis=0))
        stays = ratio(np.einsum("br,bbr->r", network.last, network.reactive[0]), network.pair_flux[0])
        return positive_estimate(
            legs * self._samples.log.info.frame_time + stays, doubt or self.why_no_interval
        )

    def distribution(self) -> PathTimes:
        """That of the paths' times, which is the same in both directions."""
        ends = np.concatenate([self.ends, self.ends[:, ::-1]])
        weight = np.tile(self._direct[:, 0], 2) * self._network.reactive[0, *ends.T, 0]
        ends, frames, weight = (each[weight > 0] for each in (ends, np.tile(self.between, 2), weight))
        return path_times(self._network, 0, ends, frames, weight, self._samples.log.info.frame_time)

    def ancestry(self) -> Ancestry:
        """No two paths share a frame, so each is its own ancestor."""
        shots, weight = self._samples.shots, self.weight[:, 0]
        span = np.average((shots.arrived - shots.launched)[self._shot], weights=weight)
        return Ancestry(int(np.count_nonzero(weight)), 1.0, self._independent, float(span))

    def all_paths(self) -> Iterator[Paths]:
        log, used = self._samples.log, np.flatnonzero(self.weight.any(axis=1))
        for chosen in (used[each] for each in batches(self.between[used] + 2)):
            cvs = np.array(log.frames_at(self._rows(chosen))["cvs"])
            steps, weight, ends = self.between[chosen] + 1, self.weight[chosen], self.ends[chosen]
            yield Paths(0, log.info.axes, cvs, steps, weight, ends)
            yield Paths(1, log.info.axes, cvs[::-1], steps[::-1], weight[::-1], ends[::-1, ::-1])

    def draw(self, direction: int, origin: int, target: int, count: int) -> list[Leg]:
        """The legs between two basins that `count` draws by weight pick: not the same ones both ways, if it can be."""
        way, found = 1 - 2 * direction, list[Leg]()
        among = np.flatnonzero((self.ends == (origin, target)[::way]).all(axis=1))
        if not len(among):
            return found
        origins = self._samples.legs.first["origin"][self._to_b[among]]
        among = among[
            worth_sampling(self._samples.log, origins, origins)
        ]  # later frames are stored for longer
        drawn, repeats = systematic_draw(self._direct[among, 0], count, (3 - 2 * direction) / 4)
        for path, times in zip(among[drawn], repeats.tolist(), strict=True):
            rows = self._rows(np.array([path]))[::way]
            found.append((np.array(self._samples.log.frames_at(rows)["cvs"]), rows, times))
        return found

    def _rows(self, chosen: np.ndarray) -> np.ndarray:
        """The log's rows for the `chosen` paths from A to B, end to end."""
        origin = np.cumsum(self.between[chosen] + 2) - self._lengths[self._to_b[chosen]] - 1
        rows = np.empty((self.between[chosen] + 2).sum(), np.int64)
        rows[origin] = self._samples.legs.first["origin"][self._to_b[chosen]]
        for legs, way in ((self._to_a[chosen], -1), (self._to_b[chosen], 1)):
            counts = np.diff(self._first_piece)[legs]
            pieces = np.repeat(self._first_piece[legs], counts) + numbered(counts)
            _, first, length = self._samples.pieces[pieces].T
            places = np.repeat(origin, self._lengths[legs]) + way * (1 + numbered(self._lengths[legs]))
            rows[places] = np.repeat(first, length) + numbered(length)
        return rows
