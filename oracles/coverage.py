"""How the 95% intervals of independent runs compare with a true value."""

from typing import NamedTuple

import numpy as np


class Coverage(NamedTuple):
    held: int
    width: float
    """The mean half-width over 1.96 × the scatter, both of logarithms."""
    scatter: float
    bias: float


def coverage(estimates: list, true: float, *, share: bool = False) -> Coverage:
    """`estimates` holds an `Estimate` from each run. A share is compared by its odds."""
    rows = np.array([(each.value, each.low, each.high, true) for each in estimates], float)
    value, low, high, exact = np.log(rows / (1 - rows) if share else rows).T
    scatter = np.nanstd(value, ddof=1)
    held = np.sum((low <= exact) & (exact <= high))
    width = np.nanmean(high - low) / 2 / (1.96 * scatter) if np.isfinite(low).any() else np.nan
    return Coverage(int(held), width, scatter, np.nanmean(value - exact))
