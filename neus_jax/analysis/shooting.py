"""The shooting test's statistics: picking stored states by their committor, and scoring it by their shots."""

from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
from scipy.special import stdtrit
from scipy.stats import binom

from neus_jax.analysis.frames import stream
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.pipeline import analysis_of
from neus_jax.analysis.results import Estimate, as_json
from neus_jax.committor.grid import GridCommittor
from neus_jax.committor.neural import NeuralCommittor
from neus_jax.errors import InputError
from neus_jax.numerics.draws import systematic
from neus_jax.regions.axis import OUTSIDE
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

Committor = GridCommittor | NeuralCommittor


def pick_states(
    log: SegmentLog,
    burn_in: float | None,
    committor: Committor,
    between: tuple[float, float],
    count: int,
    seed: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of `count` stored frames outside the basins, drawn systematically by weight, and their q+.

    A heavy frame can be picked more than once.
    """
    first, weigh = analysis_of(log).weigh_frames(log, burn_in)
    stored, any_stored = StoredPositions(log.run), False
    found = [(np.zeros(0, int), np.zeros(0), np.zeros(0))]
    for frames in stream(log, first=first, reverse=True):
        outside = np.flatnonzero(frames.label == OUTSIDE)
        own = outside[stored.has_whole(frames.block.first_frame + outside)]
        # Only the latest positions are stored, but snapshots have gaps.
        if len(outside) and not len(own) and any_stored and not log.info.snapshot_shape:
            break
        any_stored |= len(own) > 0
        rows, weight = frames.block.first_frame + own, weigh(frames)[own]
        q = committor.on_log(log, rows, frames.cvs[own])
        fits = (q >= between[0]) & (q <= between[1]) & (weight > 0)
        found.append((rows[fits], q[fits], weight[fits]))
    rows, q, weight = map(np.concatenate, zip(*found, strict=True))
    if not any_stored:
        raise InputError(
            f"{log.run} has no stored positions to shoot from; start a run with sampling.keep_positions > 0."
        )
    if not len(rows):
        raise InputError(
            f"between: no stored state has q+ from {between[0]:g} to {between[1]:g}; "
            f"widen the range, {'use more bins, ' * isinstance(committor, GridCommittor)}or run until A and B are "
            "connected."
        )
    picked = systematic(weight * (count / weight.sum()), 1 - np.random.default_rng(seed).random())
    return rows[picked], q[picked].astype(float)


@dataclass(frozen=True, eq=False)
class Shooting:
    """States that a committor puts in the range `between`, and where shots from them went."""

    name: str
    """The committor's name: `neural`, or the CVs of its grid."""
    between: tuple[float, float]
    shots: int
    frames: np.ndarray = field(repr=False)
    """Each state's row in the log."""
    predicted: np.ndarray = field(repr=False)
    hits: np.ndarray = field(repr=False)
    """How many of each state's shots reached B first."""
    pair: Pair = field(default=Pair(), repr=False)
    """The states that stand for A and B."""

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
        return binom.pmf(np.arange(self.shots + 1), self.shots, self.predicted[:, None]).mean(axis=0)

    @property
    def binomial_width(self) -> float:
        q = self.predicted
        return float(np.sqrt(q.var() + np.mean(q * (1 - q)) / self.shots))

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
            f"Share of shots that reach {self.pair.labels[1]}: {self.mean}; predicted {self.predicted.mean():.3g}.\n"
            f"Width of the histogram: {self.width:.3f}; a perfect committor gives {self.binomial_width:.3f}.\n"
            f"RMS error of this committor, without the shots' own noise: {error}."
        )

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

    def content(self) -> dict[str, Any]:
        """The content of `shooting-<name>.json`."""
        scores = "mean", "name", "between", "shots", "width", "binomial_width", "error"
        content = {key: getattr(self, key) for key in (*scores, "pair", "frames", "predicted", "hits")}
        return as_json({"summary": self.summary(), **content})
