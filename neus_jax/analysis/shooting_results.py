"""What a shooting test finds. Importing this does not import JAX."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import betaln, stdtrit, xlog1py, xlogy

from neus_jax.analysis.results import Estimate


@dataclass(frozen=True, eq=False)
class Shooting:
    """States that a committor puts in the range `between`, and where shots from them went."""

    name: str
    """Of the committor: `neural`, or the CVs of its grid."""
    between: tuple[float, float]
    shots: int
    frames: np.ndarray = field(repr=False)
    """Each state's row in the log."""
    predicted: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    """How many of each state's shots reached B first."""

    @property
    def measured(self) -> np.ndarray:
        return self.hits / self.shots

    @property
    def mean(self) -> Estimate:
        """A state that was picked several times counts once toward the interval."""
        mean, (_, state) = float(self.measured.mean()), np.unique(self.frames, return_inverse=True)
        sums = np.bincount(state, self.measured - mean)
        if len(sums) < 2:
            return Estimate(mean, reason="only one state was shot")
        error = np.sqrt((sums**2).sum() * len(sums) / (len(sums) - 1)) / len(state)
        half = float(stdtrit(len(sums) - 1, 0.975) * error)
        return Estimate(mean, max(mean - half, 0.0), min(mean + half, 1.0))

    @property
    def width(self) -> float:
        """The standard deviation of the histogram."""
        return float(self.measured.std())

    @property
    def binomial(self) -> np.ndarray:
        """The histogram, over 0 to `shots` hits, that these states would give if `predicted` were exact."""
        n, k, q = self.shots, np.arange(self.shots + 1), self.predicted[:, None]
        ways = -np.log(n + 1) - betaln(n - k + 1, k + 1)
        return np.exp(ways + xlogy(k, q) + xlog1py(n - k, -q)).mean(axis=0)

    @property
    def binomial_width(self) -> float:
        return float(
            np.sqrt(self.predicted.var() + np.mean(self.predicted * (1 - self.predicted)) / self.shots)
        )

    @property
    def error(self) -> float:
        """The RMS of true minus predicted committor: √⟨(p − q)² − p(1 − p)/(shots − 1)⟩, with p measured."""
        noise = self.measured * (1 - self.measured) / (self.shots - 1)
        return float(np.sqrt(max(np.mean((self.measured - self.predicted) ** 2 - noise), 0)))

    def summary(self) -> str:
        low, high = self.between
        error = f"{self.error:.3f}" if self.error else "too small for these shots to show"
        return (
            f"{len(self.hits)} states with q+ ({self.name}) from {low:g} to {high:g}, {self.shots} shots each.\n"
            f"Share of shots that reach B: {self.mean}; predicted {self.predicted.mean():.3g}.\n"
            f"Width of the histogram: {self.width:.3f}; a perfect committor gives {self.binomial_width:.3f}.\n"
            f"RMS error of this committor, without the shots' own noise: {error}."
        )

    def content(self) -> dict[str, Any]:
        """Of `shooting-<name>.json`."""
        mean = {key: getattr(self.mean, key) for key in ("value", "low", "high")}
        plain = ("name", "between", "shots", "width", "binomial_width", "error")
        return {
            "summary": self.summary(),
            "mean": mean,
            **{key: getattr(self, key) for key in plain},
            **{key: getattr(self, key).tolist() for key in ("frames", "predicted", "hits")},
        }
