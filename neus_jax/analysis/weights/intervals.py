"""Standard errors and 95% intervals from jackknife replicates, which lie on the last axis."""

import numpy as np
from scipy.special import stdtrit

from neus_jax.analysis.results import Estimate
from neus_jax.sampling.stopping import Precision
from neus_jax.storage.info import RunInfo

_WARNING_CONFIDENCE = 0.995
_TOO_SHORT = "the run has too few iterations to compare its parts"
_ONE_PART = "the estimate depends wholly on one part of the run"
_MAX_LOG_WIDTH = 7.0
_LEAST_STRETCH, _MOST_STRETCH = 1.15, 2.0
"""The upper half of a long-tailed interval is longer than the lower by the first factor plus the lower's own length,
up to the second factor."""


def is_long_tailed(info: RunInfo) -> bool:
    """Whether the analysis allows for rare heavy arrivals. Runs that began before format 4 keep their old results."""
    return info.ensemble.carried and info.format >= 4


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """The quotient, which is NaN where the denominator is 0."""
    with np.errstate(all="ignore"):
        return np.where(denominator != 0, numerator / denominator, np.nan)


def logarithm(values: np.ndarray) -> np.ndarray:
    """NaN where a value is not positive."""
    return np.log(np.where(values > 0, values, np.nan))


def standard_error(values: np.ndarray) -> np.ndarray:
    """`√((G − 1) / G × Σ (θ_g − mean)²)` over G replicates; NaN if there are none, or one is missing."""
    left_out = values[..., 1:]
    groups = left_out.shape[-1]
    if groups == 0:
        return np.full(values.shape[:-1], np.nan)
    deviation = left_out - left_out.mean(axis=-1, keepdims=True)
    # Squares of very small weights would underflow.
    unit = np.maximum(np.abs(deviation).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    return unit[..., 0] * np.sqrt((groups - 1) / groups * np.square(deviation / unit).sum(axis=-1))


def half_width(values: np.ndarray, confidence: float = 0.95) -> float:
    """Half the width of Student's interval; NaN if there is none."""
    return float(stdtrit(len(values) - 2, (1 + confidence) / 2) * standard_error(values))


def noise(values: np.ndarray) -> float:
    """The largest value that a warning puts down to chance: half the width of the 99.5% interval."""
    return half_width(values, _WARNING_CONFIDENCE)


def differ(one: np.ndarray, other: np.ndarray, factor: float) -> bool:
    """Whether two estimates differ by more than `factor`, and by more than the noise of their ratio."""
    logs = logarithm(ratio(one, other))
    return bool(abs(logs[0]) > np.log(factor) and abs(logs[0]) > noise(logs))


def effective_number(weights: np.ndarray) -> float:
    """Kish's effective sample size, (Σ w)² ÷ Σ w²."""
    return float(weights.sum() ** 2 / np.square(weights).sum()) if weights.any() else 0.0


def linear_estimate(values: np.ndarray, no_interval: str | None = None) -> Estimate:
    """With a symmetric interval, unless `no_interval` is a reason to give none."""
    value, width = float(values[0]), half_width(values)
    reason = no_interval or _why_unbounded(values, width)
    return Estimate(value, reason=reason) if reason else Estimate(value, value - width, value + width)


def positive_estimate(
    values: np.ndarray, no_interval: str | None = None, *, long_tailed: bool = False
) -> Estimate:
    """With an interval that is symmetric on a logarithmic scale, unless the estimate is a `long_tailed` sum.

    A run that lacks the rare large terms of such a sum is too low, and has too small an error as well. So the interval
    reaches further up than down, and the more so the noisier the run.
    """
    value, width = float(values[0]), half_width(logarithm(values))
    if not np.isfinite(value):
        return Estimate(reason=no_interval or "the run has no data for it")
    reason = no_interval or _why_unbounded(values, width) or (_ONE_PART if width > _MAX_LOG_WIDTH else None)
    if reason:
        return Estimate(value, reason=reason)
    stretch = min(_LEAST_STRETCH + width, _MOST_STRETCH) if long_tailed else 1
    return Estimate(value, value * float(np.exp(-width)), value * float(np.exp(stretch * width)))


def share_estimate(part: np.ndarray, rest: np.ndarray, no_interval: str | None = None) -> Estimate:
    """`part / (part + rest)`, with an interval that is symmetric in the logarithm of the odds."""
    odds = positive_estimate(ratio(part, rest), no_interval)
    value = float(part[0] / (part[0] + rest[0]))
    if odds.low is None or odds.high is None:
        return Estimate(value, reason=odds.reason)
    return Estimate(value, min(value, odds.low / (1 + odds.low)), max(value, odds.high / (1 + odds.high)))


def precision_of(replicated: np.ndarray, estimates: dict[str, Estimate]) -> Precision:
    """The largest relative standard error of the fluxes and rates, and the reason why any estimate has no interval."""
    errors = standard_error(logarithm(replicated))
    withheld = next((each.reason for each in estimates.values() if each.low is None), None)
    return Precision(float(errors.max()) if np.isfinite(errors).all() else np.inf, withheld)


def _why_unbounded(values: np.ndarray, width: float) -> str | None:
    if len(values) == 1:
        return _TOO_SHORT
    return None if np.isfinite(width) else _ONE_PART
