"""The guided iteration: split and merge the walkers, run a segment of each, and now and then learn a new guide."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from neus_jax.dynamics.compiler import cpu_options
from neus_jax.engine.base import MEMORY, EngineMaker, Orders, Problem, Walkers
from neus_jax.numerics.batches import as_numpy, select
from neus_jax.numerics.chains import one_thread
from neus_jax.regions.axis import IN_A
from neus_jax.sampling.checkpoints import from_arrays
from neus_jax.sampling.guided.balance import balancing_factors
from neus_jax.sampling.guided.facts import LEAST_EPOCH, replica_walkers
from neus_jax.sampling.guided.guide import Fine, Guide
from neus_jax.sampling.guided.history import History, move_dtype
from neus_jax.sampling.guided.learning import learn
from neus_jax.sampling.guided.levels import Seen
from neus_jax.sampling.guided.readings import Reader
from neus_jax.sampling.guided.resampling import Population, load_rule, resample, unbounded_index
from neus_jax.sampling.method import Records, Totals, Watch, relative_change
from neus_jax.sampling.seeding import Explorer, chosen_starts, unwatched
from neus_jax.sampling.settings import SamplingSettings
from neus_jax.sampling.streams import Stream, device_key
from neus_jax.storage.log import frame_dtype, segment_dtype

_GROWTH, _EARLY_GROWTH = 0.3, 0.1
"""A guide serves until the run has grown by the first share, or by the second while some basin has never been left."""
_OLD_NAMES = {
    "state": "walkers_state",
    "tree": "guide_tree",
    "moves": "history_moves",
    "stride": "history_stride",
}
"""What the names of some arrays began with in format 2, and what they begin with now."""
_REPEATABLE = {"xla_gpu_exclude_nondeterministic_ops": True}
"""Without this option, a GPU adds the terms of a `segment_sum` in no fixed order."""


@dataclass
class GuidedState:
    """The `MethodState` of guided NEUS."""

    walkers: Walkers
    """The exits of the latest iteration, on the device, in the rows of `population`."""
    population: Population
    guide: Guide
    history: History
    basin_weights: np.ndarray
    """The total weight of each last basin when the guide was learned. The log's weights are shares of these."""
    z: np.ndarray
    """The share of the time in each stratum when the guide was learned."""
    reached: np.ndarray
    totals: Totals


class GuidedMethod:
    """The `Method` of guided NEUS. Replicas have walkers of their own, and learn one guide together."""

    def __init__(
        self, problem: Problem, settings: SamplingSettings, replicas: int, make_engine: EngineMaker
    ) -> None:
        self.problem, self.settings, self._replicas, self._basins = (
            problem,
            settings,
            replicas,
            len(problem.basins),
        )
        self._reader = Reader.of(problem)
        self._walkers, rows = replica_walkers(settings)
        self._rows = replicas * rows
        self.engine = make_engine(
            load_rule(self._reader, problem.basins.names), self._rows, settings.max_frames
        )
        self.device_count = self.engine.device_count
        self._resample = jax.jit(self._resampled, compiler_options=cpu_options() or _REPEATABLE)
        self._sent: tuple[Guide | None, Any] = None, None

    def seeded(self, seed: int, watch: Watch = unwatched) -> GuidedState:
        starts, guide = (
            self.problem.starts[chosen_starts(self.problem, self._walkers)],
            Guide.flat(self._reader, self._basins),
        )
        group = np.repeat(np.arange(self._replicas * len(starts)), max(self._walkers // 4 // len(starts), 1))
        explorer = Explorer(self.engine, seed, watch, guide)
        walkers = explorer.started(starts[group % len(starts)])
        if self._reader.velocities:
            walkers.state[MEMORY] = np.ascontiguousarray(self._reader.at_rest(walkers.cvs))
        kept = explorer.settle(walkers, np.full(len(group), unbounded_index(self._basins)), group)
        replica = (group[kept] // len(starts)).astype(np.int32)
        population = Population(1 / np.bincount(replica)[replica], replica, walkers.label[kept] - IN_A)
        return GuidedState(
            self._on_device(select(walkers, kept)),
            jax.tree.map(lambda array: np.pad(array, (0, self._rows - len(kept))), population),
            guide,
            History([np.zeros(0, move_dtype(self._reader.width))]),
            np.ones(self._basins),
            np.zeros(self.problem.indices),
            np.zeros((self._replicas, self.problem.indices), bool),
            replace(Totals.of_basins(self._basins), renewal=LEAST_EPOCH),
        )

    def restored(self, arrays: dict[str, np.ndarray]) -> GuidedState:
        if "population_last_b" in arrays:  # format 2
            arrays = {
                re.sub("^[a-z]+", lambda old: _OLD_NAMES.get(old[0], old[0]), k): x for k, x in arrays.items()
            }
            arrays["population_basin"] = arrays["population_last_b"].astype(np.int8)
        moves = arrays["history_moves"].copy().view(move_dtype(self._reader.width))
        fine = from_arrays(Fine, arrays, "guide_fine") if self._reader.has_network else None
        guide = from_arrays(
            Guide, arrays, "guide", fine=fine, rank=None if fine else arrays["guide_rank"].copy()
        )
        state = from_arrays(
            GuidedState, arrays, guide=guide, history=History([moves], int(arrays["history_stride"]))
        )
        return replace(state, walkers=self._on_device(state.walkers))

    def advance(self, state: GuidedState, seed: int) -> Records:
        totals, strata = state.totals, self.problem.strata
        with jax.enable_x64():
            key, guide = device_key(seed, Stream.DRAWS), self._send(state.guide)
            plan, starts = self._resample(state.population, state.walkers, guide, key, totals.iterations)
            plan = as_numpy(plan)
        count = int(np.count_nonzero(plan.population.weight))
        numbers = totals.segments + np.arange(count)
        orders = Orders(plan.index[:count], numbers, self.settings.max_frames, plan.expected_length[:count])
        exits, done = self.engine.run(starts, orders, device_key(seed, Stream.NOISE), guide)

        weight, replica, before = select(plan.population, slice(count))
        after = (done.destination % self._basins).astype(np.int8)
        readings = [self._readings(each, np.asarray)[:count] for each in (starts, exits)]
        starts = select(as_numpy(starts._replace(state={})), slice(count))
        ends, cvs = done.cvs[np.cumsum(done.length) - 1], done.cvs.shape[1]
        records = Records.of(starts, done, segment_dtype(cvs), frame_dtype(cvs))
        logged = records.segments
        logged["weight"], logged["last_basin"] = weight / state.basin_weights[before], IN_A + before
        logged["replica"], logged["iteration"] = replica, totals.iterations
        points, basins = np.array([starts.cvs, ends]), np.array([before, after], int)
        logged["stratum"], logged["destination"] = strata.nearest(points) + strata.count * basins

        kept = slice(-totals.segments % state.history.stride, None, state.history.stride)
        moves = np.zeros(len(numbers[kept]), move_dtype(self._reader.width))
        moves["start"], moves["end"] = (each[kept] for each in readings)
        moves["weight"], moves["length"], moves["segment"] = weight[kept], done.length[kept], numbers[kept]
        moves["before"], moves["after"], moves["iteration"] = before[kept], after[kept], totals.iterations
        moves["stratum"] = logged["stratum"][kept]
        state.history.chunks.append(moves)
        state.walkers = exits
        state.population = plan.population._replace(
            basin=np.append(after, np.zeros(self._rows - count, np.int8))
        )
        state.reached[replica, logged["destination"]] = True
        totals.add_iteration(count, len(done.cvs), done.lane_frames)
        totals.add_crossings(before, after)
        if totals.iterations >= totals.renewal:
            with one_thread():
                self._renew(state)
        return records

    def _send(self, guide: Guide) -> Guide:
        """The guide on the device, where it stays until another is learned."""
        if guide is not self._sent[0]:
            self._sent = guide, jax.device_put(guide, self.engine.home)
        return self._sent[1]

    def _readings(self, walkers: Walkers, as_array: Callable[[Any], Any]) -> Any:
        if self._reader.velocities:
            return as_array(walkers.state[MEMORY])[: self._rows]
        return self._reader.at_rest(as_array(walkers.cvs)[: self._rows])

    def _resampled(
        self, population: Population, walkers: Walkers, guide: Guide, key: Any, iteration: Any
    ) -> Any:
        key = jax.random.fold_in(jax.random.wrap_key_data(key, impl="threefry2x32"), iteration)
        readings = self._readings(walkers, jax.numpy.asarray)
        plan = resample(
            population, readings, guide, key, self._walkers, reader=self._reader, replicas=self._replicas
        )
        return plan, select(walkers, jax.numpy.resize(plan.source, (self.engine.capacity,)))

    def _renew(self, state: GuidedState) -> None:
        """Balance the slow exchanges of weight, and learn the next guide."""
        totals, (weight, replica, basin) = state.totals, state.population
        growth = _GROWTH if totals.least_crossings else _EARLY_GROWTH
        epoch = max(int(growth * totals.iterations), LEAST_EPOCH)
        moves = state.history.recent(totals.iterations)
        seen = partial(Seen.of, self._reader, state.guide.fine and state.guide.fine.levels)
        ends = seen(moves["before"], moves["start"]), seen(moves["after"], moves["end"])
        walkers = seen(basin, self._readings(state.walkers, np.asarray))
        for_moves, for_walkers = balancing_factors(self._basins, moves, ends, walkers, weight, epoch)
        weight = weight * for_walkers
        total = np.bincount(replica, weight)
        moves["weight"] *= for_moves / total.mean()
        weight /= total[replica]
        state.population = Population(weight, replica, basin)
        held = np.bincount(basin, weight, self._basins) / self._replicas
        state.basin_weights = np.where(held > 0, held, 1.0)
        z = np.bincount(moves["stratum"], moves["weight"] * moves["length"], len(state.z))
        z = z / z.sum()
        totals.z_change, state.z = relative_change(state.z, z), z
        state.guide, totals.renewal = learn(state.guide, self._reader, moves, ends), totals.iterations + epoch

    def _on_device(self, walkers: Walkers) -> Walkers:
        rows = np.resize(np.arange(len(walkers.label)), self.engine.capacity)
        return jax.device_put(select(walkers, rows), self.engine.home)
