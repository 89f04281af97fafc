"""One iteration of the equilibrium method: biased walkers advance, and probes and shots start from their frames.

The schedule follows from what the walkers have done and never from the stop rule, so a run that is extended is the
run that would have been made with the larger limit. The bias grows in each iteration until the walkers have crossed
between the basins once each on average. From then on it is fixed, but for a refinement each time that the run has
grown by a quarter, when the slab is drawn again too.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from neus_jax.engine.base import EngineMaker, Orders, Problem, Rule, Segments, Snapshots, Walkers
from neus_jax.numerics.batches import joined, select
from neus_jax.regions.axis import IN_A, OUTSIDE
from neus_jax.regions.basins import last_basin as basin_index
from neus_jax.sampling.checkpoints import from_arrays, within
from neus_jax.sampling.equilibrium import launching
from neus_jax.sampling.equilibrium.bias import MOST_DEPTH, Bias
from neus_jax.sampling.equilibrium.facts import FINER, UNBIASED_WALKERS, biased_walkers, iteration_frames
from neus_jax.sampling.equilibrium.layout import layout_of
from neus_jax.sampling.equilibrium.ridges import Ridges
from neus_jax.sampling.equilibrium.slab import Slab
from neus_jax.sampling.equilibrium.state import EquilibriumState, gauges_dtype
from neus_jax.sampling.method import Records, Totals, Watch, relative_change
from neus_jax.sampling.seeding import chosen_starts, unwatched
from neus_jax.sampling.settings import SamplingSettings
from neus_jax.sampling.streams import Stream, device_key, host_generator
from neus_jax.storage.log import (
    BACKWARD,
    BIASED,
    DECIDED,
    FORWARD,
    LEARNING,
    LONG_PROBE,
    NO_PARENT,
    PROBE,
    UNDECIDED,
    frame_dtype,
    segment_dtype,
    zone_depth,
)

_TO_BASIN, _TO_DECISION, _STOPPED = 0, 1, 2
"""The `Rule` index of an unbiased walker says how far it is to run, or that it has got there."""
_GAIN, _GAIN_ITERATIONS, _LEAST_SETTLING = 1.5, 6, 8
"""The bias grows by about `_GAIN` kT an iteration. That halves in `_GAIN_ITERATIONS` once the basins connect."""
_RETURN_ITERATIONS = 24
"""If no walker has come back by then, the first well was overfilled, and the other needs the full gain to catch up."""
_MOST_SETTLING = 200
"""Among more than two basins, the bias is fixed after so many iterations even if some basin is still out of reach."""
_GROWTH, _LEAST_EPOCH = 1.25, 10
_RIDGE_DIP = 1.2
"""The bias makes a ridge a dip of so many kT. A table on one CV flattens only its mean profile, and walkers whose
other coordinates give them a higher barrier would otherwise stay in one well for much of the run."""
_PROBE_CELLS = 3.0
"""The RMS distance that a probe should cover along a CV. Over less, the cells would blur the committor."""
_WHOLE_BYTES = 2**23
"""A biased walker keeps about so many bytes of whole positions in an iteration, for probes and shots to start from."""


class EquilibriumMethod:
    """The `Method` of a learned bias and shots. All replicas share one bias and one slab."""

    def __init__(
        self, problem: Problem, settings: SamplingSettings, replicas: int, make_engine: EngineMaker
    ) -> None:
        self._problem, self._basins, (self._meshes, bands) = problem, len(problem.basins), layout_of(problem)
        self._blank = Ridges.unknown(bands) if bands else Slab.unknown(self._meshes.terms[0], self._basins)
        self._walkers = replicas * biased_walkers(settings)
        self._frames = iteration_frames(problem.dynamics.steps_per_frame)
        self._leg_frames = -(-3 * self._frames // 5)
        self._columns = [problem.cvs.axes.index(axis) for axis in self._meshes.axes]
        self._dtypes = [
            dtype(len(problem.cvs.axes), equilibrium=True) for dtype in (segment_dtype, frame_dtype)
        ]
        needed = -(-self._frames * problem.starts[0].nbytes // _WHOLE_BYTES)
        self._stride = min(needed, self._frames) if problem.engine.keeps_snapshots else 1
        biased = Rule(
            lambda index, *_: index, lambda _: "a biased walker", self._meshes, snapshot_stride=self._stride
        )
        self.biased = make_engine(biased, self._walkers, self._frames)
        self.unbiased = make_engine(
            Rule(self._next_index, lambda _: "a shot"), UNBIASED_WALKERS * self._walkers, self._leg_frames
        )
        correction = problem.step_effect.correction
        self._correction = correction and correction(self._meshes, self._walkers)
        self.device_count = self.biased.device_count

    def _next_index(self, index: Any, cvs: Any, label: Any, table: Any) -> Any:
        stops = label != OUTSIDE
        if isinstance(slab := self._blank, Slab) and slab.stops_early:
            stops |= (zone_depth(table[slab.cells(cvs[:, self._columns])]) == DECIDED) & (
                index == _TO_DECISION
            )
        return cvs.__array_namespace__().where(stops, _STOPPED, index)

    def seeded(self, seed: int, watch: Watch = unwatched) -> EquilibriumState:
        starts = self._problem.starts[chosen_starts(self._problem, self._walkers)]
        strata = self._problem.strata.count
        # Consecutive walkers lie in different groups of the jackknife, so each group gets every start.
        positions = starts[np.arange(self._walkers) * len(starts) // self._walkers]
        walkers = self.biased.start(positions, device_key(seed, Stream.MOMENTA))
        gauges = np.zeros((), gauges_dtype(self._basins))
        gauges["probe_frames"], gauges["started"] = self._leg_frames / 4, 4
        gauges["frames_run"] = (
            4 * self._leg_frames * np.array([1, 3, 2])
        )  # a guess, which a few shots outweigh
        return EquilibriumState(
            totals=Totals.of_basins(self._basins),
            bias=Bias.flat(self._meshes, self._basins),
            slab=self._slab(self._blank.stored()),
            walkers=walkers,
            legs=select(walkers, slice(0)),
            leg_records=np.zeros(0, self._dtypes[0]),
            leg_slabs=np.zeros(0, np.int64),
            last_basin=walkers.label.copy(),
            z=np.zeros((2, strata)),
            reached=np.zeros((1, self._problem.indices), bool),
            gauges=gauges,
        )

    def restored(self, arrays: dict[str, np.ndarray]) -> EquilibriumState:
        if "bias_basins" in arrays:  # format 2 has a bit for each basin
            arrays = arrays | {"bias_seen": arrays["bias_basins"] & np.arange(3)[:, None] != 0}
        if (
            "slab_committor" in arrays and (q := arrays["slab_committor"]).ndim == 1
        ):  # to B alone, before format 4
            arrays = arrays | {"slab_committor": np.stack([1 - q, q])}
        return from_arrays(
            EquilibriumState,
            arrays,
            bias=from_arrays(Bias, {"bias_scale": np.zeros(3)} | arrays, "bias", meshes=self._meshes),
            slab=self._slab(within(arrays, "slab")),
            leg_records=arrays["leg_records"].view(self._dtypes[0]).copy(),
            gauges=arrays["gauges"].view(gauges_dtype(self._basins)).reshape(()).copy(),
        )

    def _slab(self, arrays: dict[str, Any]) -> Slab | Ridges:
        return replace(self._blank, **{name: each.copy() for name, each in arrays.items()})

    def advance(self, state: EquilibriumState, seed: int) -> Records:
        totals, key, gauges = state.totals, device_key(seed, Stream.NOISE), state.gauges.copy()
        orders = Orders(
            np.zeros(self._walkers, int), totals.segments + np.arange(self._walkers), self._frames
        )
        walkers, walked = self.biased.run(state.walkers, orders, key, state.bias.table)
        biased, last_basin = self._biased_records(state, walked)
        rng = host_generator(seed, Stream.DRAWS, totals.iterations)
        starts, legs = self._launch(state, gauges, biased.frames, walked.whole, rng)
        slabs = np.append(
            state.leg_slabs, np.full(len(legs) - len(state.leg_slabs), len(state.slab.zones) - 1)
        )
        records, lane_frames = biased, walked.lane_frames

        if len(legs):
            is_probe, numbers = legs["kind"] == PROBE, totals.segments + self._walkers + np.arange(len(legs))
            cap = np.where(is_probe, round(float(gauges["probe_frames"])), self._leg_frames)
            indices = np.where(is_probe | (legs["completion"] > 0), _TO_BASIN, _TO_DECISION)
            orders = Orders(indices, numbers, cap, np.where(indices == _TO_BASIN, cap, cap // 2))
            exits, shot = self.unbiased.run(starts, orders, key, state.slab.zones[-1])
            # No walker can fail from here on, so `state` may change.
            unbiased = self._follow_legs(state, gauges, legs, slabs, starts, exits, shot)
            records, lane_frames = joined([biased, unbiased]), lane_frames + shot.lane_frames

        records = records._replace(snapshots=self._stored_snapshots(walked, rng))
        records.segments["iteration"] = totals.iterations
        before, after = last_basin[:, :-1], last_basin[:, 1:]
        totals.add_iteration(len(records.segments), len(records.frames), lane_frames)
        totals.add_crossings(before - IN_A, after - IN_A)
        state.walkers, state.last_basin, state.gauges = walkers, last_basin[:, -1].copy(), gauges
        self._learn(state, biased, after.ravel())
        return records

    def _stored_snapshots(self, walked: Segments, rng: np.random.Generator) -> Snapshots | None:
        """Only biased frames have a weight. Where frames lack the solvent, about one is stored for each walker."""
        if walked.snapshots is None or walked.position.shape[1:] == self._problem.starts.shape[1:]:
            return walked.snapshots
        every = -(-self._frames // self._stride)
        return select(walked.snapshots, slice(rng.integers(every), None, every))

    def _biased_records(self, state: EquilibriumState, walked: Segments) -> tuple[Records, np.ndarray]:
        """The records of the biased walkers, and each one's last basin at its start and after each frame."""
        records = Records.of(state.walkers, walked._replace(snapshots=None), *self._dtypes)
        segments, frames, values = records.segments, records.frames, walked.cvs[:, self._columns]
        labels = np.column_stack([state.last_basin, walked.label.reshape(self._walkers, -1)])
        latest = np.maximum.accumulate((labels != OUTSIDE) * np.arange(self._frames + 1), axis=1)
        last_basin = np.take_along_axis(labels, latest, axis=1)
        segments["kind"], segments["weight"] = BIASED if state.gauges["frozen"] else LEARNING, 1
        segments["replica"], segments["last_basin"] = np.arange(self._walkers), state.last_basin
        segments["origin"] = segments["leg"] = NO_PARENT
        frames["log_weight"] = state.bias.log_weights(values)
        if (correction := self._correction) is not None and state.gauges["connected"]:
            frames["log_weight"] += correction(state.bias.table, walked.position)
        if state.slab.is_drawn and state.gauges["frozen"]:
            frames["zone"] = state.slab.zones_at(values, walked.label)
        return records, last_basin

    def _launch(
        self,
        state: EquilibriumState,
        gauges: np.ndarray,
        frames: np.ndarray,
        whole: Snapshots,
        rng: np.random.Generator,
    ) -> tuple[Walkers, np.ndarray]:
        """The starts and the first records of the unbiased segments: legs that go on, and then the new ones."""
        if not gauges["connected"]:
            return state.legs, state.leg_records
        slab = state.slab
        outlook = slab.outlook(frames["cvs"][:, self._columns])
        share = slab.probe_share + slab.shot_share * (not frames["zone"].any())
        probes = min(share * len(frames) / gauges["probe_frames"], launching.MOST_PROBES * self._walkers)
        chance = launching.completion_chance(gauges) if slab.stops_early else 1.0
        shots = launching.affordable_shots(slab.shot_share * len(frames), chance, gauges, self._walkers)
        numbers = np.stack(
            [
                launching.probe_numbers(frames, outlook.doubt, probes),
                launching.long_probe_numbers(frames, outlook, gauges, self._walkers),
                launching.shot_numbers(frames, outlook, gauges, shots),
            ]
        )
        boost = self._stride * np.bincount(whole.frames, minlength=len(frames))
        new = launching.launch(frames, numbers, boost, chance, self._dtypes[0], rng)
        positions = whole.position[np.searchsorted(whole.frames, new["origin"])]
        parts = [state.legs, *self._thermal_starts(positions, new["kind"], rng)]
        new["replica"] = new["origin"] // self._frames
        new["origin"] += state.totals.frames
        new["leg"] = state.totals.segments + self._walkers + len(state.leg_records) + np.arange(len(new))
        return joined(parts), np.concatenate([state.leg_records, new])

    def _thermal_starts(
        self, positions: np.ndarray, kind: np.ndarray, rng: np.random.Generator
    ) -> list[Walkers]:
        """Walkers with fresh momenta. A backward leg gets those of the forward leg before it, reversed."""
        if not len(kind):
            return []
        size, parts = 2 * self._walkers, []
        own = positions[kind != BACKWARD]
        for first in range(0, len(own), size):  # in batches of one size, which compile once
            batch = own[np.arange(first, first + size) % len(own)]
            parts.append(self.unbiased.start(batch, rng.integers(2**32, size=2, dtype=np.uint32)))
        starts = select(joined(parts), np.cumsum(kind != BACKWARD) - 1)
        if "momentum" in starts.state and (backward := kind == BACKWARD).any():
            forward = select(starts.state, backward)
            starts.state["momentum"][backward] = self._problem.engine.reversed_momenta(self.unbiased, forward)
        return [starts]

    def _follow_legs(
        self,
        state: EquilibriumState,
        gauges: np.ndarray,
        legs: np.ndarray,
        slabs: np.ndarray,
        starts: Walkers,
        exits: Walkers,
        shot: Segments,
    ) -> Records:
        """Record the unbiased segments, learn from the new ones, and keep the legs that have further to go."""
        records = Records.of(starts, shot._replace(snapshots=None), *self._dtypes)
        for name in ("kind", "start_zone", "origin", "leg", "replica", "weight", "shot_weight", "completion"):
            records.segments[name] = legs[name]
        values, first = shot.cvs[:, self._columns], np.cumsum(shot.length) - shot.length
        records.frames["zone"] = zones = state.slab.zones_at(
            values, shot.label, np.repeat(slabs, shot.length)
        )

        new, is_probe, whole = starts.parent == NO_PARENT, legs["kind"] == PROBE, legs["completion"] > 0
        start, end = starts.cvs[:, self._columns], exits.cvs[:, self._columns]
        points = np.stack([start, values[first], end])[:, new]
        state.slab.observe(
            points, np.stack([starts.label, shot.label[first], exits.label])[:, new], records.segments[new]
        )
        if (timed := is_probe & (exits.label == OUTSIDE)).any():
            mesh, _, columns = next(iter(self._meshes))
            covered = np.mean(mesh.moves(start[timed][:, columns], end[timed][:, columns]) ** 2)
            frames = gauges["probe_frames"] * np.clip(_PROBE_CELLS**2 / max(covered, 1e-9), 0.5, 2) ** 0.3
            gauges["probe_frames"] = np.clip(frames, max(self._frames / 12, 1), self._leg_frames)
        sort = np.where(legs["kind"] == LONG_PROBE, 2, whole)
        gauges["started"] += np.bincount(
            sort[new & np.isin(legs["kind"], (LONG_PROBE, FORWARD))], minlength=3
        )
        gauges["frames_run"] += np.bincount(sort[~is_probe], shot.length[~is_probe], 3)

        decided = np.logical_or.reduceat(zone_depth(zones) == DECIDED, first)
        going = ~is_probe & np.where(whole, exits.label == OUTSIDE, ~decided)
        state.legs, state.leg_records, state.leg_slabs = select((exits, records.segments, slabs), going)
        state.leg_records["start_zone"] = zones[first + shot.length - 1][going]
        return records

    def _learn(self, state: EquilibriumState, biased: Records, last_basin: np.ndarray) -> None:
        totals, gauges, frames = state.totals, state.gauges, biased.frames
        values, stratum = frames["cvs"][:, self._columns], self._problem.strata.nearest(frames["cvs"])
        weights = np.exp(frames["log_weight"].astype(float))
        state.bias.observe(values, frames["label"], weights.sum() * bool(gauges["frozen"]))
        state.reached[0, stratum + state.z.shape[1] * basin_index(0, last_basin)] = True
        if gauges["frozen"]:
            state.z[0] += np.bincount(stratum, weights, state.z.shape[1])
            if totals.iterations >= totals.renewal:
                state.bias.refine(values, self._wanted(state.slab))
                totals.z_change, state.z[1] = (
                    relative_change(*(z / max(z.sum(), 1e-300) for z in state.z)),
                    state.z[0],
                )
                self._renew(state)
            return
        if not gauges["connected"] and totals.crossings.any():
            gauges["connected"] = totals.iterations
        settling = totals.iterations - gauges["connected"] if gauges["connected"] else 0
        is_one_way = settling > _RETURN_ITERATIONS and not totals.least_crossings
        gain = _GAIN if is_one_way else _GAIN / (1 + settling / _GAIN_ITERATIONS)
        paths = values.reshape(self._walkers, self._frames, -1)
        state.bias.grow(gain, paths, None if gauges["connected"] else MOST_DEPTH)
        all_left = totals.least_crossings >= self._walkers / (2 * self._basins)
        has_waited = self._basins > 2 and settling >= _MOST_SETTLING
        if (
            settling >= _LEAST_SETTLING
            and totals.crossings.sum() >= self._walkers
            and (all_left or has_waited)
        ):
            gauges["frozen"] = totals.iterations
            self._renew(state)

    def _wanted(self, slab: Slab | Ridges) -> np.ndarray:
        """The histogram to aim at, on the cells of the bias. It is flat, but for a rise on any ridges."""
        wanted = np.ones(self._meshes.size)
        if isinstance(slab, Ridges):
            for column, ((mesh, part, _), fine) in enumerate(
                zip(self._meshes, slab.bands.meshes, strict=False)
            ):
                layer = fine.smoothed(slab.zones[-1, 2, column] < UNDECIDED, 2 * FINER)
                wanted[part] = np.exp(_RIDGE_DIP * layer[fine.cells(mesh.grid.centers)])
        return wanted

    def _renew(self, state: EquilibriumState) -> None:
        slab, bias, gauges = state.slab, state.bias, state.gauges
        if isinstance(slab, Ridges):
            terms = zip(self._meshes, slab.bands.meshes, strict=False)  # the couplings come last
            slab.redraw(
                [-mesh.spline(bias.table[part], fine.grid.centers) for (mesh, part, _), fine in terms]
            )
        else:
            slab.redraw()
        gauges["score_cap"] = np.inf
        if isinstance(slab, Slab) and slab.stops_early:
            gauges["slab_score"] = 0
            if len(self._meshes.terms) == 1:
                outlook = slab.outlook(centers := slab.fine.grid.centers)
                middle = outlook.doubt >= min(0.3, outlook.doubt.max())
                gauges["score_cap"] = np.max(
                    np.exp(bias.log_weights(centers[middle])) * outlook.value[middle]
                )
        state.totals.renewal = max(
            int(state.totals.iterations * _GROWTH), state.totals.iterations + _LEAST_EPOCH
        )
