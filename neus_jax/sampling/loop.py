"""The loop of a run: iterate, log, report and checkpoint until the stop rule is met or a stop is asked for."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from neus_jax.engine.base import Problem
from neus_jax.engine.hosts import from_primary, is_primary, on_any_host
from neus_jax.engine.jax_engine import JaxEngine
from neus_jax.errors import RunError
from neus_jax.sampling.equilibrium.iteration import EquilibriumMethod
from neus_jax.sampling.guided.iteration import GuidedMethod
from neus_jax.sampling.method import Method, Records, Totals
from neus_jax.sampling.paper.iteration import PaperMethod
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import MOST_SEGMENTS
from neus_jax.storage import checkpoint
from neus_jax.storage.directory import saved_iterations
from neus_jax.storage.info import read_info, read_step
from neus_jax.storage.log import DamagedLog, LogWriter, SegmentLog
from neus_jax.storage.positions import write_positions
from neus_jax.storage.progress import Progress, write_progress

METHODS: dict[str, Callable[..., Method]] = {
    "guided": GuidedMethod,
    "paper": PaperMethod,
    "equilibrium": EquilibriumMethod,
}
"""By `sampling.method`. Each takes the problem, the settings, the replicas and an `EngineMaker`."""
_REPORT_SECONDS = 0.5
_FIRST_ERROR_CHECK = 50
_ERROR_CHECK_GROWTH = 1.25
"""Few looks: a run that may stop after any iteration tends to stop on an error that is too small by chance."""


@dataclass(frozen=True)
class Hooks:
    """How the caller watches and ends a run."""

    progress: Callable[[Progress], None] = lambda _: None
    interrupted: Callable[[], bool] = lambda: False
    relative_error: Callable[[SegmentLog], float | None] = lambda _: None


def sample(
    problem: Problem,
    settings: SamplingSettings,
    stop: StopRule,
    seed: int,
    run: Path,
    hooks: Hooks | None = None,
) -> Progress:
    """Start or resume the run whose `run.json` is in `run`. The caller holds the folder's lock."""
    method = METHODS[settings.method](problem, settings, read_info(run).replicas, partial(JaxEngine, problem))
    return Loop(method, settings, stop, seed, run, hooks or Hooks()).finish()


class Loop:
    """Runs any `Method`. Every process advances the same state, and only the primary one writes."""

    def __init__(
        self, method: Method, settings: SamplingSettings, stop: StopRule, seed: int, run: Path, hooks: Hooks
    ) -> None:
        self._method, self._settings, self._stop, self._hooks = method, settings, stop, hooks
        self._seed, self._run, self._info = seed, run, read_info(run)
        self._step = read_step(run)
        arrays, self._notices = last_good_state(run)
        for notice in self._notices:
            logging.getLogger("neus_jax").warning(notice)
        on_any_host([False])  # all have read the folder before the primary changes it
        self._state = method.seeded(seed) if arrays is None else method.restored(arrays)
        self._saved = None if arrays is None else self._state.totals.iterations
        self._log: LogWriter | None = None
        self._saved_at = self._reported_at = time.monotonic()

    def finish(self) -> Progress:
        """Run to the end, or to an interruption, and save. The result's `state` says which."""
        with ExitStack() as stack:
            if is_primary():
                checkpoint.discard_after(self._run, -1 if self._saved is None else self._saved)
                self._log = stack.enter_context(LogWriter(self._run, self._state.totals.iterations))
            self._save()
            self._report("running")
            try:
                self._iterate()
            except RunError:
                self._save()
                self._report("failed")
                raise
            except OSError:
                with suppress(OSError):  # the disk that failed may not take this either
                    self._report("failed")
                raise
            self._save()
            return self._report("finished" if self._fraction() >= 1 else "stopped")

    def _iterate(self) -> None:
        totals, clock = self._state.totals, None
        while self._fraction() < 1 and not on_any_host([self._hooks.interrupted()])[0]:
            if totals.segments > MOST_SEGMENTS:
                raise RunError(f"the log is full at {totals.segments} segments; go on with another seed.")
            records = self._method.advance(self._state, self._seed)
            self._write(records)
            self._estimate_error()
            now = time.monotonic()
            if clock is not None:
                totals.seconds += now - clock
                totals.timed_frames += len(records.frames)
            clock = now
            if now - self._saved_at >= self._settings.checkpoint_seconds:
                self._save()
            if now - self._reported_at >= _REPORT_SECONDS:
                self._report("running")

    def _write(self, records: Records) -> None:
        if self._log is not None:
            limit = self._settings.keep_positions
            write_positions(self._run, self._info, limit, self._log.frames, records.positions)
            self._log.append(records.segments, records.frames)

    def _estimate_error(self) -> None:
        totals = self._state.totals
        if self._stop.relative_error is None or totals.iterations < max(
            totals.error_check, _FIRST_ERROR_CHECK
        ):
            return
        totals.error_check = int(totals.iterations * _ERROR_CHECK_GROWTH)
        totals.relative_error = from_primary(
            self._hooks.relative_error(SegmentLog(self._run)) if is_primary() else None
        )

    def _save(self) -> None:
        iterations = self._state.totals.iterations
        if self._log is not None and self._saved != iterations:
            self._log.sync()
            checkpoint.save(self._run, iterations, self._state.to_arrays())
        self._saved, self._saved_at = iterations, time.monotonic()

    def _fraction(self) -> float:
        return fraction_done(self._stop, self._state.totals, self._info.steps_per_frame)

    def _report(self, state: Any) -> Progress:
        totals, steps, fraction = self._state.totals, self._info.steps_per_frame, self._fraction()
        progress = Progress(
            state=state,
            iterations=totals.iterations,
            steps=totals.frames * steps,
            lane_steps=totals.lane_frames * steps,
            crossings_ab=totals.crossings_ab,
            crossings_ba=totals.crossings_ba,
            awake=int(self._state.awake().any(axis=0).sum()),
            strata=2 * self._info.strata,
            replicas=self._info.replicas,
            devices=self._method.device_count,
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
        if is_primary():
            write_progress(self._run, progress)
            self._hooks.progress(progress)
        self._reported_at = time.monotonic()
        return progress


def last_good_state(run: Path) -> tuple[checkpoint.Arrays | None, list[str]]:
    """The checkpoint's arrays, or None for a run that has not begun, and a notice for each one passed over."""
    saved, faults = saved_iterations(run), []
    for iteration in saved:
        try:
            arrays = checkpoint.load(run, iteration)
            log = SegmentLog(run, iteration)
            log.verify()
            if log.iterations < iteration:
                raise DamagedLog(run, log.iterations)
        except checkpoint.DamagedCheckpoint as error:
            faults.append(f"the checkpoint of iteration {iteration} is damaged ({error})")
        except DamagedLog as error:
            faults.append(f"the log is damaged in iteration {error.iteration}, before checkpoint {iteration}")
        else:
            remedy = f"; fell back to the checkpoint of iteration {iteration}, and made what followed again."
            return arrays, [fault + remedy for fault in faults]
    if saved in ([], [0]) and SegmentLog(run).iterations == 0:
        return None, []
    raise RunError(
        f"{run} cannot resume: {'; '.join(faults) or 'it has a log but no checkpoint'}. Nothing was changed. "
        "Restore the folder from a copy, or use `neus analyze` on the intact part of the log."
    )


def fraction_done(stop: StopRule, totals: Totals, steps_per_frame: int) -> float:
    """The share of the work done, which is 1 exactly when the rule is met. Errors fall as 1/√work."""
    shares = [
        min(done / limit, 1.0)
        for done, limit in (
            (totals.frames * steps_per_frame, stop.steps),
            (totals.iterations, stop.iterations),
            (min(totals.crossings_ab, totals.crossings_ba), stop.crossings),
        )
        if limit is not None
    ]
    for error, goal in ((totals.z_change, stop.z_change), (totals.relative_error, stop.relative_error)):
        if goal is not None:
            shares.append(0.0 if error is None else (goal / max(error, goal)) ** 2)
    return (min if stop.require == "all" else max)(shares, default=0.0)
