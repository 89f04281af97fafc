"""The energy of the CVs' motion, where friction is so low that it changes far more slowly than they do.

The log has neither momenta nor a potential. So a step's kinetic energy comes from how far it moves the CVs, and the
potential is the smooth function of the CVs that best keeps the sum of the two constant along a segment.
"""

from itertools import product
from typing import NamedTuple, Self

import numpy as np

from neus_jax.analysis.frames import Frames, stream
from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import displacements
from neus_jax.storage.log import SegmentLog

_CONSERVED = 0.15
"""The energy is slow if the mean square of its change along a segment is below this share of its kinetic part's."""
_HIGHEST_WAVE = {1: 10, 2: 5, 3: 3}
"""For each number of CVs, the length of the longest wave vector in the potential."""
_LEAST_FRAMES, _LEAST_SEGMENTS = 3, 1000
"""The fit needs so many segments that have at least so many frames."""
_FROM_AN_ITERATION, _MOST_FITTED = 512, 4000
"""The masses come from at most so many segments of each iteration, and the potential from so many in all."""
_TURN = 1.2 * np.pi
"""The range of a CV that is not periodic spans this angle, so that the potential need not match at its two ends."""


class Steps(NamedTuple):
    """The CVs before and after some steps of one frame, as [steps, CVs]."""

    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, frames: Frames, rows: np.ndarray) -> Self:
        return cls(frames.before[rows].astype(float), frames.cvs[rows].astype(float))


class _Terms(NamedTuple):
    """What an energy is made of. The arrays have an entry for each of the CVs in `columns`."""

    axes: tuple[Axis, ...]
    columns: list[int]
    mass: np.ndarray
    """The inverse of the mean square step, which by equipartition gives the kinetic energy in kT."""
    span: np.ndarray
    """The lowest and the highest values, beyond which the potential is not known."""

    def kinetic(self, steps: Steps) -> np.ndarray:
        return displacements(self.axes, *(each[:, self.columns] for each in steps)) ** 2 @ self.mass / 2

    def waves(self, steps: Steps) -> np.ndarray:
        """[steps, waves]: the sines and cosines that the potential is a sum of, averaged over both ends of a step."""
        highest, (low, high) = _HIGHEST_WAVE[len(self.axes)], self.span
        every = product(range(-highest, highest + 1), repeat=len(self.axes))
        vectors = np.array([k for k in every if k > (0,) * len(k) and np.dot(k, k) <= highest**2])
        period = np.array([axis.period or 0 for axis in self.axes])
        radians = np.where(period > 0, 2 * np.pi, _TURN) / np.where(period > 0, period, high - low)
        ends = [((each[:, self.columns].clip(low, high) - low) * radians) @ vectors.T for each in steps]
        return np.hstack([(wave(ends[0]) + wave(ends[1])) / 2 for wave in (np.cos, np.sin)])


def slow_energies(log: SegmentLog, sampled: np.ndarray) -> np.ndarray | None:
    """The energy in kT of each segment's last step, or None if it is not slow in the `sampled` iterations.

    It is that of the stratified CVs if they keep their own, and else that of all the recorded ones.
    """
    first, last, weight = _ends(log, sampled)
    if len(weight) < _LEAST_SEGMENTS:
        return None
    recorded = [axis.name for axis in log.info.axes]
    for names in dict.fromkeys([log.info.stratified, tuple(recorded)]):
        terms = _terms(log.info.axes, [recorded.index(name) for name in names], first, weight)
        if terms is not None and (potential := _potential(terms, first, last)) is not None:
            ends = (Steps.of(frames, frames.end) for frames in stream(log))
            return np.concatenate(
                [terms.kinetic(each) + terms.waves(each) @ potential for each in ends], dtype=np.float32
            )
    return None


def _ends(log: SegmentLog, iterations: np.ndarray) -> tuple[Steps, Steps, np.ndarray]:
    """The first and the last steps of the longer segments, and the weight of each segment's time."""
    parts = []
    for iteration in iterations:
        frames = Frames(log.read(iteration, iteration + 1), log.info)
        rows = np.flatnonzero(frames.length >= _LEAST_FRAMES)
        rows = rows[:: len(rows) // _FROM_AN_ITERATION + 1]
        weight = (frames.segments["weight"] * frames.length)[rows]
        parts.append((*Steps.of(frames, frames.first[rows]), *Steps.of(frames, frames.end[rows]), weight))
    *steps, weight = map(np.concatenate, zip(*parts, strict=True))
    return Steps(*steps[:2]), Steps(*steps[2:]), weight


def _terms(axes: tuple[Axis, ...], columns: list[int], steps: Steps, weight: np.ndarray) -> _Terms | None:
    """None if the CVs are too many for a potential, or if one of them stands still."""
    axes, (before, after) = tuple(axes[n] for n in columns), (each[:, columns] for each in steps)
    square = np.average(displacements(axes, before, after) ** 2, axis=0, weights=weight)
    span = np.array([after.min(axis=0), after.max(axis=0)])
    if len(columns) not in _HIGHEST_WAVE or not (square.all() and np.diff(span, axis=0).all()):
        return None
    return _Terms(axes, columns, 1 / square, span)


def _potential(terms: _Terms, first: Steps, last: Steps) -> np.ndarray | None:
    """The amplitudes of the waves that best make up for the change in kinetic energy, or None if they fail to."""
    stride = -(-len(first.before) // _MOST_FITTED)
    first, last = (Steps._make(each[::stride] for each in steps) for steps in (first, last))
    lost, change = terms.kinetic(first) - terms.kinetic(last), terms.waves(last) - terms.waves(first)
    amplitudes = np.linalg.lstsq(change, lost, rcond=1e-4)[0]
    left = np.square(lost - change @ amplitudes).sum()
    return amplitudes if left < _CONSERVED * np.square(lost).sum() else None
