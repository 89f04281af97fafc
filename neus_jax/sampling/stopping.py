"""When a run has met its `[stop]` table, and when it is time to give up on `stop.relative_error`."""

import math
import sys
from typing import NamedTuple

from neus_jax.sampling.method import Totals
from neus_jax.sampling.settings import StopRule

_FIRST_CHECK, _CHECK_GROWTH = 50, 1.25
"""The error is estimated after so many iterations, and again whenever the run has grown by this factor. The looks are
few because a run that may stop after any iteration tends to stop on an error that is too small by chance."""
_ENOUGH_CROSSINGS, _ENOUGH_ITERATIONS = 250, 5000
"""With this much sampling, a run should have an error to show."""
_LEAST_WAIT, _WAIT_GROWTH = 1000, 4
"""Once a run should have had an interval, it waits until it has so many iterations and has grown by this factor."""


class Precision(NamedTuple):
    """How well a run knows its flux and rate constants."""

    error: float
    """The largest of their relative standard errors, or infinity if one has none."""
    withheld: str | None = None
    """Why one of them gets no interval, so that `error` cannot be trusted."""


def fraction_done(stop: StopRule, totals: Totals, steps_per_frame: int) -> float:
    """The share of the work done, which is 1 exactly when the rule is met. Errors fall as 1/√work."""
    budgets = (totals.frames * steps_per_frame, stop.steps), (totals.iterations, stop.iterations)
    shares = [min(done / limit, 1.0) for done, limit in budgets if limit is not None]
    goals = [] if stop.crossings is None else [totals.least_crossings / stop.crossings]
    relative_error = 0.0 if gave_up(stop, totals) else totals.relative_error
    for error, goal in ((totals.z_change, stop.z_change), (relative_error, stop.relative_error)):
        if goal is not None:
            goals.append(0.0 if error is None else (goal / max(error, goal)) ** 2)
    matured = totals.iterations / stop.least_iterations if stop.least_iterations else 1.0
    shares += [min(share, matured, 1.0) for share in goals]
    return (min if stop.require == "all" else max)(shares, default=0.0)


def unwatched_iterations(
    stop: StopRule, totals: Totals, most_steps: int, most_segments: int, steps: int
) -> int:
    """So many iterations can be made before anything could end the run, if none exceeds the two limits.

    `steps` is the number so far. `z_change` moves only with a renewal, which the caller must allow for.
    """
    rooms = [
        -((done - limit) // most)
        for done, limit, most in (
            (steps, stop.steps, most_steps),
            (totals.iterations, stop.iterations, 1),
            (totals.iterations, stop.least_iterations, 1),
            (totals.least_crossings, stop.crossings, most_segments),
            (totals.iterations, _next_check(stop, totals) if stop.relative_error else None, 1),
        )
        if limit is not None and done < limit
    ]
    return min(rooms, default=sys.maxsize)


def is_error_due(stop: StopRule, totals: Totals) -> bool:
    return stop.relative_error is not None and totals.iterations >= _next_check(stop, totals)


def _next_check(stop: StopRule, totals: Totals) -> int:
    return max(totals.error_check, _FIRST_CHECK, stop.least_iterations)


def note_precision(stop: StopRule, totals: Totals, found: Precision) -> None:
    """Record an estimate of the error, and since when a run that is long enough has had no interval."""
    totals.error_check = int(totals.iterations * _CHECK_GROWTH)
    has_error = math.isfinite(found.error)
    totals.relative_error = found.error if has_error and not found.withheld else None
    if not found.withheld:
        totals.withheld = None
        return
    crossed = totals.least_crossings >= _ENOUGH_CROSSINGS
    enough = found.error <= (stop.relative_error or 0) if has_error else crossed
    if totals.withheld and totals.withheld["goal"] == stop.relative_error:
        totals.withheld = totals.withheld | {"reason": found.withheld, "seen": totals.iterations}
    elif enough or totals.iterations >= _ENOUGH_ITERATIONS:
        now = {"since": totals.iterations, "seen": totals.iterations}
        totals.withheld = {"goal": stop.relative_error, "reason": found.withheld} | now


def gave_up(stop: StopRule, totals: Totals) -> str | None:
    """A warning, if the run has waited long enough for an interval and no other limit would end it."""
    withheld, bounded = totals.withheld, stop.require == "any" and (stop.steps or stop.iterations)
    if bounded or not withheld or withheld["goal"] != stop.relative_error:
        return None
    if withheld["seen"] < max(_WAIT_GROWTH * withheld["since"], _LEAST_WAIT):
        return None
    return (
        f"The run ended without reaching stop.relative_error: from iteration {withheld['since']:,} to "
        f"{withheld['seen']:,} its rates had no interval ({withheld['reason']}). Remove that cause in a new run, or "
        "go on with a limit on stop.steps."
    )
