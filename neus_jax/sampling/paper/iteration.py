"""The NEUS iteration: draw walkers from the flux lists, run them, store their exits, and renew the weights."""

from typing import NamedTuple

import jax
import numpy as np

from neus_jax.engine.base import Problem, Stream, device_key, host_generator
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax_engine import Batch, Outcome
from neus_jax.engine.lanes import Entries, select
from neus_jax.errors import RunError
from neus_jax.regions.axis import IN_A
from neus_jax.sampling.paper.allotment import allot, draw, need_for_walkers
from neus_jax.sampling.paper.counts import Counts, next_renewal, window_start
from neus_jax.sampling.paper.flux_lists import FluxLists, gather
from neus_jax.sampling.paper.seeding import Explorer, Seeds, joined, starting_seeds
from neus_jax.sampling.paper.state import SamplerState, Tally
from neus_jax.sampling.paper.steered import steered_seeds
from neus_jax.sampling.settings import SamplingSettings
from neus_jax.sampling.sizes import MOST_SEGMENTS, list_room
from neus_jax.sampling.stationary import Transitions, stationary
from neus_jax.storage.log import frame_dtype, segment_dtype


class Records(NamedTuple):
    """What one iteration adds to the run directory."""

    segments: np.ndarray
    frames: np.ndarray
    positions: np.ndarray


class Iteration:
    """Makes and advances a `SamplerState`. It touches no file and no clock."""

    def __init__(self, problem: Problem, settings: SamplingSettings, replicas: int, devices: Devices) -> None:
        self.problem, self.settings, self.devices = problem, settings, devices
        self._shape = replicas, 2 * problem.strata.count
        self._room = list_room(settings, problem.strata.count, len(problem.strata.names), replicas)
        self.batch = Batch(
            problem, replicas * self._shape[1] * settings.walkers, settings.max_frames, devices
        )

    def seeded(self, seed: int) -> SamplerState:
        """The state before the first iteration."""
        explorer = Explorer(self.batch, seed)
        seeds = starts = starting_seeds(explorer, seed, self._shape[0], self.settings.walkers)
        if self.settings.seeding == "steps":
            seeds = joined([starts, steered_seeds(explorer, starts, self.settings.steps_frames, seed)])
        home = np.zeros(self._shape, bool)
        home[starts.replica, starts.destination] = True
        lists = FluxLists(seeds.entries, self._room, self.devices.home)
        z, need, duration = np.zeros((3, *self._shape))
        state = SamplerState(lists, Counts(), Tally(), home, z, np.zeros(0), need, duration)
        self._plant(state, seeds, seed)
        self._renew(state)
        return state

    def restored(self, arrays: dict[str, np.ndarray]) -> SamplerState:
        return SamplerState.from_arrays(arrays, self._room, self.devices.home)

    def advance(self, state: SamplerState, seed: int) -> Records:
        """One iteration, in place. If a walker fails, `state` is as it was."""
        lists, tally, width = state.lists, state.tally, self._shape[1]
        if tally.segments + self.batch.size > MOST_SEGMENTS:
            raise RunError(
                f"the log is full at {tally.segments} segments; go on in a new run with another seed."
            )
        rng = host_generator(seed, Stream.DRAWS, tally.iterations)
        walkers = allot(state.need, self.awake(state), self.settings.walkers).ravel()
        flux = np.pad(state.flux, (0, len(lists.source) - len(state.flux)))
        slot, entry = draw(lists.destination, flux, lists.fill, walkers, rng)
        source = lists.destination[slot]
        replica, stratum = np.divmod(source, width)

        rows = self.batch.deal(state.duration.ravel()[source])
        starts = gather(lists.stored, self.batch.padded(rows, lists.places(slot, entry)))
        exits, outcome = self.batch.run(starts, rows, stratum, device_key(seed, Stream.NOISE), tally.segments)

        # Each iteration counts equally, however many walkers a stratum was given in it. Otherwise a stratum
        # would weigh most in the iterations in which chance had made it look important.
        weight = self.settings.walkers / walkers[source]
        slots = lists.slots(source, replica * width + outcome.destination)
        lists.add(exits, rows, slots, rng, seeds=False)
        state.counts.add(slots, weight, outcome.length, len(lists.source))
        records = self._records(select(jax.device_get(starts._replace(state={})), rows), outcome)
        for name, values in (("weight", weight), ("replica", replica), ("stratum", stratum)):
            records.segments[name] = values
        records.segments["last_basin"] = IN_A + stratum // (width // 2)
        records.segments["iteration"] = tally.iterations
        self._count(tally, stratum, outcome)
        if tally.iterations >= tally.renewal:
            self._renew(state)
        return records

    def awake(self, state: SamplerState) -> np.ndarray:
        return np.bincount(state.lists.destination, minlength=state.z.size).reshape(self._shape) > 0

    def _plant(self, state: SamplerState, seeds: Seeds, seed: int) -> None:
        """Fill the flux lists. Seeds that crossed between strata give the first `G`."""
        offset, lists = seeds.replica * self._shape[1], state.lists
        slots = lists.slots(offset + seeds.source, offset + seeds.destination)
        lists.add(
            seeds.entries, np.arange(len(slots)), slots, host_generator(seed, Stream.MOMENTA), seeds=True
        )
        state.counts.open_epoch(-1, self.settings.burn_in)
        state.counts.add(
            slots, 1.0 * (seeds.source != seeds.destination), np.ones(len(slots)), len(lists.source)
        )

    def _records(self, starts: Entries, outcome: Outcome) -> Records:
        cvs = outcome.cvs.shape[1]
        segments, frames = (
            np.empty(len(outcome.length), segment_dtype(cvs)),
            np.empty(len(outcome.cvs), frame_dtype(cvs)),
        )
        segments["parent"], segments["start"], segments["start_label"] = (
            starts.parent,
            starts.cvs,
            starts.label,
        )
        segments["destination"], segments["length"] = outcome.destination, outcome.length
        frames["cvs"], frames["label"] = outcome.cvs, outcome.label
        return Records(segments, frames, outcome.position)

    def _count(self, tally: Tally, stratum: np.ndarray, outcome: Outcome) -> None:
        was_b, is_b = stratum >= self._shape[1] // 2, outcome.destination >= self._shape[1] // 2
        tally.iterations += 1
        tally.segments += len(stratum)
        tally.frames += len(outcome.label)
        tally.lane_frames += outcome.lane_frames
        tally.crossings_ab += int(np.sum(is_b & ~was_b))
        tally.crossings_ba += int(np.sum(was_b & ~is_b))

    def _renew(self, state: SamplerState) -> None:
        """Solve each replica's weights from the counts in the window, and with them the next draws."""
        lists, tally, width = state.lists, state.tally, self._shape[1]
        state.counts.forget_before(window_start(tally.iterations, self.settings.burn_in))
        sums = state.counts.table(len(lists.source)).sum(axis=0)
        before = state.z.copy()
        used = np.flatnonzero(sums[0] > 0)
        used = used[np.argsort(lists.source[used], kind="stable")]
        bounds = np.searchsorted(lists.source[used], width * np.arange(1, self._shape[0]))
        for replica, own in enumerate(np.split(used, bounds)):
            weight, frames = sums[:, own]
            counts = Transitions(lists.source[own] % width, lists.destination[own] % width, weight, width)
            state.z[replica] = stationary(counts, np.flatnonzero(state.home[replica]))
            if self.settings.allotment == "sensitivity":
                state.need[replica] = need_for_walkers(counts, frames / weight, state.z[replica])
        total, time = (np.bincount(lists.source, values, state.z.size) for values in sums)
        segments = np.where(total > 0, total, np.inf)
        state.flux = (state.z.ravel() / segments)[lists.source] * sums[0]
        state.duration = (time / segments).reshape(self._shape)
        if tally.crossings_ab and tally.crossings_ba:
            larger = np.maximum(before, state.z)
            change = (state.z - before)[larger > 0] / larger[larger > 0]
            tally.z_change = float(np.sqrt(np.mean(change**2)))
        tally.renewal = next_renewal(tally.iterations, self.settings.burn_in)
        state.counts.open_epoch(tally.iterations, self.settings.burn_in)
