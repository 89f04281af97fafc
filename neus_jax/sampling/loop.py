"""The loop of a run: iterate, log, report and checkpoint until the stop rule is met or a stop is asked for."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from neus_jax.engine.base import Problem
from neus_jax.engine.hosts import from_each_host, from_primary, is_primary, on_any_host, own_parts
from neus_jax.errors import RunError
from neus_jax.sampling.interrupts import GRACE, Interrupts
from neus_jax.sampling.method import Method, RepeatingMethod, Totals
from neus_jax.sampling.methods import METHODS
from neus_jax.sampling.part import Part, last_good_states
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.stopping import (
    Precision,
    fraction_done,
    gave_up,
    is_error_due,
    note_precision,
    unwatched_iterations,
)
from neus_jax.storage.directory import part_folders, saved_iterations
from neus_jax.storage.info import RunInfo, read_info, read_step
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.progress import Progress, write_progress

MOST_SEGMENTS = 2**31 - 2**25
"""A log with more segments is full: parent ids are 32-bit integers on the device, and a round adds up to 2²⁴."""
_ADDED = ("segments", "frames", "lane_frames", "crossings")
"""The fields of `Totals` that add up over the parts of a run."""
_OF_THE_RUN = ("relative_error", "error_check", "withheld", "seconds", "timed_frames")
"""The fields of `Totals` that belong to the whole run. Every part's checkpoint holds a copy."""
_PART_SEEDS = 2**128
"""The seeds of a run's parts are so far apart that none is the seed of another run."""
_REPORT_SECONDS = 0.5
_ROUND_SECONDS, _ROUND_SEGMENTS = 0.5, 2**24
"""A *round* is the iterations between two looks at the clock, the signals and the stop rule. It takes at most about
so long and has at most so many segments, unless it is a single iteration."""


@dataclass(frozen=True)
class Hooks:
    """How the caller watches and ends a run."""

    progress: Callable[[Progress], None] = lambda _: None
    interrupts: Interrupts = field(default_factory=Interrupts)
    precision: Callable[[SegmentLog], Precision] = lambda _: Precision(math.inf)
    warn: Callable[[str], None] = lambda _: None
    """Gets a warning that belongs with the run's results."""


def sample(
    problem: Problem,
    settings: SamplingSettings,
    stop: StopRule,
    seed: int,
    run: Path,
    hooks: Hooks | None = None,
) -> Progress:
    """Start or resume the run whose `run.json` is in `run`. The caller holds the folder's lock."""
    parts = read_info(run).parts
    # An engine that does not repeat must draw fresh noise after a resume.
    begun = max(saved_iterations(part_folders(run, parts)[0]), default=0)
    with problem.engine.opened(problem, (seed, begun), parts > 1) as make_engine:

        def make_method(replicas: int) -> Method:
            return METHODS[settings.method].sampler(problem, settings, replicas, make_engine)

        return Loop(make_method, settings, stop, seed, run, hooks or Hooks()).finish()


class Loop:
    """Runs any `Method`, which `make_method` gives for some number of replicas.

    Each process advances and stores its own parts, and they exchange only their counts. If the run has one part,
    all processes advance the same state, and the primary one stores it.
    """

    def __init__(
        self,
        make_method: Callable[[int], Method],
        settings: SamplingSettings,
        stop: StopRule,
        seed: int,
        run: Path,
        hooks: Hooks,
    ) -> None:
        self._settings, self._stop, self._hooks, self._run = settings, stop, hooks, run
        self._info = info = read_info(run)
        self._step, own = read_step(run), own_parts(info.parts)
        states, self._notices = last_good_states(run, info, own)
        for notice in self._notices:
            logging.getLogger("neus_jax").warning(notice)
        on_any_host([False])  # all have read the folder before any changes it
        folders = part_folders(run, info.parts)
        replicas = {part: len(range(part, info.replicas, info.parts)) for part in own}
        methods = {count: make_method(count) for count in set(replicas.values())}
        self._devices = methods[replicas[own[0]]].device_count * (
            jax.process_count() if info.parts > 1 else 1
        )
        some = methods[replicas[own[0]]]
        self._most_segments = info.replicas * some.most_walkers if isinstance(some, RepeatingMethod) else None
        """The most segments in an iteration of the whole run, if its method makes several iterations at once."""
        self._pace = self._round = 1
        """The iterations that fit a round in this process, and those that all processes have agreed on."""
        self._parts: list[Part] = []
        self._stores = info.parts > 1 or is_primary()
        self._totals, self._awake, self._saved = Totals(), 0, -1
        self._saved_at = self._reported_at = time.monotonic()
        with self._together():
            for part, arrays in zip(own, states, strict=True):
                method, own_seed = methods[replicas[part]], seed + part * _PART_SEEDS
                self._parts.append(
                    Part(method, settings, own_seed, folders[part], info, arrays, self._watch_seeding)
                )
            self._totals = replace(self._parts[0].state.totals)

    def finish(self) -> Progress:
        """Run to the end, or to an interruption, and save. The result's `state` says which."""
        with self._hooks.interrupts.waiting(GRACE), ExitStack() as stack:
            with self._together():
                for part in self._parts if self._stores else ():
                    part.open(stack)
                self._save()
            self._report("running")
            try:
                self._iterate()
                with self._together():
                    self._save()
            except RunError:
                if self._info.parts == 1:  # otherwise the parts that did not fail are an iteration ahead
                    for name in ("iterations", *_ADDED):  # the round's first iterations may have been made
                        setattr(self._totals, name, getattr(self._parts[0].state.totals, name))
                    self._save()
                self._report("failed")
                raise
            except OSError:
                with suppress(OSError):  # the disk that failed may not take this either
                    self._report("failed")
                raise
            except BaseException:
                if self._hooks.interrupts.cause:
                    self._report("stopped")
                raise
            if (warning := gave_up(self._stop, self._totals)) and is_primary():
                self._hooks.warn(warning)
            return self._report("finished" if self._fraction() >= 1 else "stopped")

    def _iterate(self) -> None:
        totals, interrupts, clock, longest = self._totals, self._hooks.interrupts, None, 0.0
        self._estimate_error_if_due()  # a checkpoint is older than any estimate at its own iteration
        while self._fraction() < 1:
            due = time.monotonic() - self._saved_at >= self._settings.checkpoint_seconds
            interrupted, due = on_any_host([interrupts.requested(), due])
            if interrupted:
                return
            if totals.segments > MOST_SEGMENTS:
                raise RunError(f"the log is full at {totals.segments} segments; go on with another seed.")
            frames, is_saved = totals.frames, due or self._saved == totals.iterations
            # A stop waits for the end of a long iteration only if earlier ones would be lost with it.
            with interrupts.waiting(GRACE if is_saved else GRACE + 2 * longest), self._together():
                if due:
                    self._save()
                began, iterations = time.monotonic(), self._round_iterations()
                for part in self._parts:
                    part.advance(iterations)
                self._set_pace(iterations, time.monotonic() - began)
            longest = max(longest, time.monotonic() - began)
            self._estimate_error_if_due()
            now = time.monotonic()
            if clock is not None:
                totals.seconds += now - clock
                totals.timed_frames += totals.frames - frames
            clock = now
            if now - self._reported_at >= _REPORT_SECONDS:
                self._report("running")

    def _round_iterations(self) -> int:
        """How many iterations to make next. A run ends at the same one however they fall into rounds."""
        if (segments := self._most_segments) is None:
            return 1
        steps, frames = self._info.steps_per_frame, segments * self._settings.max_frames
        free = unwatched_iterations(
            self._stop, self._totals, frames * steps, segments, self._totals.frames * steps
        )
        return max(min(self._round, free, _ROUND_SEGMENTS // segments), 1)

    def _set_pace(self, iterations: int, seconds: float) -> None:
        """Double or halve the round. A renewal makes one round slow, so a greater change would overshoot."""
        if seconds > _ROUND_SECONDS:
            self._pace = max(self._pace // 2, 1)
        elif 2 * self._pace * seconds < iterations * _ROUND_SECONDS:
            self._pace *= 2

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Work on this process's parts, and then add up the counts of all. If that fails in one process, all stop."""
        counts = np.zeros((), _counts_dtype(self._info))
        try:
            yield
        except (RunError, OSError):
            counts["failed"] = True
            from_each_host(counts)
            raise
        to_renewal = (part.state.totals.renewal - part.state.totals.iterations for part in self._parts)
        counts["round"] = min(self._pace, *to_renewal)
        for state in (part.state for part in self._parts if self._stores):
            for name in _ADDED:
                counts[name] += getattr(state.totals, name)
            z_change = state.totals.z_change
            counts["z_change"] = np.maximum(counts["z_change"], np.nan if z_change is None else z_change)
            counts["awake"] |= state.reached.any(axis=0)
        counts = from_each_host(counts)
        if counts["failed"].any():
            raise RunError(f"process {counts['failed'].argmax()} of the run failed; see its message.")
        totals, z_change = self._totals, float(counts["z_change"].max())
        for name in _ADDED:
            setattr(
                totals, name, counts[name].sum(axis=0) if name == "crossings" else int(counts[name].sum())
            )
        totals.iterations = self._parts[0].state.totals.iterations
        totals.z_change = None if math.isnan(z_change) else z_change
        self._awake, self._round = int(counts["awake"].any(axis=0).sum()), int(counts["round"].min())

    def _estimate_error_if_due(self) -> None:
        if not is_error_due(self._stop, self._totals):
            return
        with self._together():
            # A stop may abandon the analysis, and only a save puts the latest iterations in every log.
            self._save()
        found = from_primary(self._hooks.precision(SegmentLog(self._run)) if is_primary() else None)
        note_precision(self._stop, self._totals, Precision(*found))

    def _save(self) -> None:
        with self._hooks.interrupts.waiting():
            for part in self._parts:
                for name in _OF_THE_RUN:
                    setattr(part.state.totals, name, getattr(self._totals, name))
                part.save()
        self._saved_at, self._saved = time.monotonic(), self._totals.iterations

    def _watch_seeding(self, activity: str, work: Totals) -> bool:
        if time.monotonic() - self._reported_at >= _REPORT_SECONDS:
            steps = work.frames * self._info.steps_per_frame
            self._publish(Progress(activity=f"{activity}, {steps:,} steps so far"))
        return fraction_done(self._stop, work, self._info.steps_per_frame) >= 1

    def _fraction(self) -> float:
        return fraction_done(self._stop, self._totals, self._info.steps_per_frame)

    def _report(self, state: Any) -> Progress:
        totals, steps, fraction = self._totals, self._info.steps_per_frame, self._fraction()
        progress = Progress(
            state=state,
            iterations=totals.iterations,
            steps=totals.frames * steps,
            lane_steps=totals.lane_frames * steps,
            crossings_ab=int(totals.crossings[0, 1]),
            crossings_ba=int(totals.crossings[1, 0]),
            departures=dict(zip(self._info.basins, totals.crossings.sum(axis=1).tolist(), strict=False)),
            awake=self._awake,
            strata=self._info.basin_count * self._info.strata,
            replicas=self._info.replicas,
            devices=self._devices,
            z_change=totals.z_change,
            relative_error=totals.relative_error,
            seconds=totals.seconds,
            timed_steps=totals.timed_frames * steps,
            warnings=tuple(self._notices),
            step=str(self._step) if self._step else None,
        )
        if fraction > 0:
            left = totals.frames * (1 / fraction - 1) * totals.seconds / max(totals.timed_frames, 1)
            progress = replace(
                progress, fraction=fraction, seconds_left=left if totals.timed_frames else None
            )
        return self._publish(progress)

    def _publish(self, progress: Progress) -> Progress:
        if is_primary():
            write_progress(self._run, progress)
            self._hooks.progress(progress)
        self._reported_at = time.monotonic()
        return progress


def _counts_dtype(info: RunInfo) -> np.dtype:
    """The record in which a process tells the others about its parts."""
    basins = info.basin_count
    added = [(name, "<i8", (basins, basins) if name == "crossings" else ()) for name in _ADDED]
    awake = "awake", "?", (basins * info.strata,)
    return np.dtype([*added, ("z_change", "<f8"), awake, ("round", "<i8"), ("failed", "?")])
