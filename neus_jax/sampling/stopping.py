"""When a run is finished, and how far along it is."""

from neus_jax.sampling.settings import StopRule
from neus_jax.sampling.state import Tally


def fraction_done(stop: StopRule, tally: Tally, steps_per_frame: int) -> float:
    """The share of the work done, which is 1 exactly when the rule is met. Errors fall as 1/√work."""
    shares = [
        min(done / limit, 1.0)
        for done, limit in (
            (tally.frames * steps_per_frame, stop.steps),
            (tally.iterations, stop.iterations),
            (min(tally.crossings_ab, tally.crossings_ba), stop.crossings),
        )
        if limit is not None
    ]
    for error, goal in ((tally.z_change, stop.z_change), (tally.relative_error, stop.relative_error)):
        if goal is not None:
            shares.append(0.0 if error is None else (goal / max(error, goal)) ** 2)
    return (min if stop.require == "all" else max)(shares, default=0.0)
