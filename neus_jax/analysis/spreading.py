"""Finding a CV that keeps spreading, as the distance of an unbound pair does. Such a process has no steady state.

There are two tests. Growth sees even one long trajectory, and a CV that has no bearing on the rates. Outflow sees a
run whose far walkers descend from so few lineages that their width rises and falls by chance.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from neus_jax.analysis.diagnostics import run_longer
from neus_jax.analysis.extent import Extent
from neus_jax.analysis.findings import FLUXES, Finding
from neus_jax.analysis.frames import Frames
from neus_jax.analysis.results import DIRECTIONS, Results
from neus_jax.analysis.tpt.traceback import Traced
from neus_jax.analysis.weights.tally import FRAMES, WEIGHT
from neus_jax.analysis.weights.weighting import Weighting
from neus_jax.numerics.batches import joined, numbered
from neus_jax.regions.axis import IN_A, OUTSIDE, Axis
from neus_jax.storage.log import SegmentLog

SAMPLE_FRAMES, _SAMPLE_SEGMENTS = 2**17, 2**20
_PREFIXES = (1 / 16, 1 / 4, 1)
_GROWTH = (1.1, 1.2, 2.0)
"""The least factors from the first prefix to the second, from that to the third, and over both. Free diffusion has
2, 2 and 4. Asking for all three rules out a well that fills early, and a single late jump."""
_MIN_FRAMES = 8
"""The least effective number of frames in the first prefix."""
_OUTFLOW, _OUTFLOW_SIGMAS = 0.25, 2.0
"""The least outflow, which is 1 for free diffusion and 0 in a steady state, and the least in standard errors."""
_MAX_LATE_WEIGHT = 0.01


class Visits(NamedTuple):
    """Weighted frames, in the order in which they were sampled. Include those of the burn-in."""

    cvs: np.ndarray
    weight: np.ndarray
    label: np.ndarray
    last: np.ndarray
    """The label of the last basin visited, or `OUTSIDE` if it is not known."""
    stratum: np.ndarray
    """A sampler that has no strata gives zeros."""


class Moves(NamedTuple):
    """Weighted segments after the burn-in: their CVs at both ends, and their labels and last basins at the start."""

    start: np.ndarray
    end: np.ndarray
    weight: np.ndarray
    label: np.ndarray
    last: np.ndarray

    @classmethod
    def of(cls, frames: Frames, segments: np.ndarray, weight: np.ndarray) -> "Moves":
        first, end = frames.first[segments], frames.cvs[frames.end[segments]]
        return cls(frames.before[first], end, weight, frames.label_before[first], frames.last_before[first])


class Spreading(NamedTuple):
    axis: Axis
    last: int
    """The last basin of the walkers that spread."""
    width: float
    """How far they have spread so far."""
    outside: bool
    """Whether they spread outside the basins, where reactive paths run."""
    escapes: bool
    """Whether they leave behind the place where transitions happen. If not, the rates do not depend on it."""

    def affected(self, results: Results) -> tuple[str, ...]:
        """The estimates that depend on the run's length. The rate out of the other side is not among them."""
        if not self.escapes or self.last == OUTSIDE:
            return ()
        name = list(results.states)[self.last - IN_A]
        ways = [way for way, side in zip(DIRECTIONS, results.between, strict=True) if name in side]
        kinds = ("rate", "path_time") if self.outside or not ways else ("rate",)
        return (*FLUXES, *(f"{kind}_{way}" for way in ways or DIRECTIONS for kind in kinds))


def find_spreading(
    visits: Visits, moves: Moves, extent: Extent, arrivals: Sequence[np.ndarray]
) -> list[Spreading]:
    """`arrivals` holds, for each basin, the CVs of the frames at which paths from another end.

    With the facing edges of the basins, they mark the range of a CV in which transitions happen.
    """
    found: list[Spreading] = []
    for column, axis in enumerate(extent.axes.values()):
        gap, ends = extent.gap(axis.name), [each[:, column] for each in arrivals if len(each)]
        if axis.period is not None or gap is None or not (gap or ends):
            continue
        transitions = np.concatenate([*ends, gap])
        # In a CV that defines a basin, paths end on its edges. In any other they also end in mid-range.
        middle, span = (transitions.min() + transitions.max()) / 2, np.ptp(transitions)
        scattered = not gap and all(np.mean(np.abs(each - middle) < span / 4) > 0.1 for each in ends)
        found += _growth(visits, column, axis, transitions, scattered)
        found += _outflow(moves, column, axis, transitions)
    return found


def _growth(
    visits: Visits, column: int, axis: Axis, transitions: np.ndarray, scattered: bool
) -> Iterator[Spreading]:
    """The standard deviation of all values so far settles if a CV is confined, and grows as √time if it is free.

    It is measured within each stratum, from that stratum's first frame on, so reaching new strata is not growth.
    """
    for last in np.unique(visits.last[visits.weight > 0]).tolist():
        own = np.flatnonzero((visits.last == last) & (visits.weight > 0))
        values, weight = visits.cvs[own, column].astype(float), visits.weight[own] / visits.weight[own].sum()
        keys, group = np.unique(2 * visits.stratum[own] + (visits.label[own] == OUTSIDE), return_inverse=True)
        prefixes = _prefix_weights(group, weight)
        variance = np.array([_variance(group, each, values) for each in prefixes])
        growing = (variance[[1, 2, 2]] > np.square(_GROWTH)[:, None] * variance[[0, 1, 0]]).all(axis=0)
        growing &= np.bincount(group, prefixes[0] ** 2) * _MIN_FRAMES <= 1
        parts = variance[-1] * np.bincount(group, weight) * growing
        width, overall = np.sqrt([parts.sum(), _variance(np.zeros_like(group), weight, values)[0]])
        followed = scattered and transitions.std() > width / 2
        # Walkers that are only filling the space between the basins cannot be wider than half of it.
        if width > overall / 2 and (followed or width > np.ptp(transitions) / 2):
            yield Spreading(axis, last, width, bool(parts @ (keys % 2) > 0.1 * width**2), not followed)


def _outflow(moves: Moves, column: int, axis: Axis, transitions: np.ndarray) -> Iterator[Spreading]:
    """Let `e` be the distance beyond the range of `transitions`. The outflow is `⟨Δ(e²)⟩ / ⟨(Δe)²⟩` over segments.

    In a steady state no mean changes. If nothing pulls walkers back, `⟨e Δe⟩ = 0`, and the ratio is 1.
    """
    low, high = transitions.min(), transitions.max()
    for last in np.unique(moves.last[moves.weight > 0]).tolist():
        own = moves.last == last
        weight = moves.weight[own] / moves.weight[own].sum()
        start, end = (each[own, column].astype(float) for each in (moves.start, moves.end))
        start, end = start - np.clip(start, low, high), end - np.clip(end, low, high)
        gain, parts = weight * (end**2 - start**2), weight * start**2
        least = max(_OUTFLOW * weight @ (end - start) ** 2, _OUTFLOW_SIGMAS * np.linalg.norm(gain))
        if gain.sum() > least and (width := np.sqrt(parts.sum())) > (high - low) / 2:
            outside = bool(parts @ (moves.label[own] == OUTSIDE) > 0.1 * width**2)
            yield Spreading(axis, last, width, outside, escapes=True)


def _prefix_weights(group: np.ndarray, weight: np.ndarray) -> list[np.ndarray]:
    """For each prefix, weights that add up to 1 over that first share of each group's frames."""
    count, order = np.bincount(group), np.argsort(group, kind="stable")
    rank = np.empty(len(group), int)
    rank[order] = numbered(count)
    kept = [weight * (rank < share * count[group]) for share in _PREFIXES]
    return [each / np.maximum(np.bincount(group, each), np.finfo(float).tiny)[group] for each in kept]


def _variance(group: np.ndarray, weight: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(group, weight * (values - np.bincount(group, weight * values)[group]) ** 2)


class SpreadingSample:
    """Takes evenly spaced frames and segments, and every crossing, from the blocks of a log, which come last first."""

    def __init__(self, log: SegmentLog, weighting: Weighting) -> None:
        self._weighting = weighting
        self._strides = log.frames // SAMPLE_FRAMES + 1, log.segments // _SAMPLE_SEGMENTS + 1
        self._blocks: list[tuple[Visits, Moves, list[np.ndarray]]] = []

    def add_block(self, traced: Traced) -> None:
        frames, (frame_stride, segment_stride) = traced.frames, self._strides
        rows = np.arange(-frames.block.first_frame % frame_stride, len(frames.label), frame_stride)
        stratum, weight = (frames.segments[key][frames.segment[rows]] for key in ("stratum", "weight"))
        if self._weighting.info.ensemble.carried:  # such weights compare across a whole last basin
            stratum = np.zeros_like(stratum)
        else:
            weight = weight * self._weighting.scale[0, stratum]
        visits = Visits(frames.cvs[rows], weight, frames.label[rows], frames.last[rows], stratum)
        chosen = np.arange(-frames.block.first_segment % segment_stride, len(frames.length), segment_stride)
        moves = Moves.of(frames, chosen, traced.weight[chosen])
        self._blocks.append((visits, moves, frames.arrival_cvs()))

    def find(self, extent: Extent) -> list[Spreading]:
        visits, moves, arrivals = joined(self._blocks[::-1])
        return [] if self._is_waking() else find_spreading(visits, moves, extent, arrivals)

    def _is_waking(self) -> bool:
        """Whether strata that the first third of the run did not reach hold weight, which is then still moving."""
        weighting, tally = self._weighting, self._weighting.tally
        late = ~tally.sums[tally.tiles.between(0, tally.iterations // 3), WEIGHT].any(axis=0)
        time = weighting.scale[0] * tally.sums[weighting.chosen[0], FRAMES].sum(axis=0)
        return tally.info.ensemble.per_stratum and time[late].sum() > _MAX_LATE_WEIGHT * time.sum()


def no_steady_state(results: Results, found: Sequence[Spreading]) -> Iterator[Finding]:
    """A finding for each CV that spreads."""
    known = [name for name, estimate in results.estimates.items() if estimate.value is not None]
    for axis in dict.fromkeys(each.axis for each in found):
        own = [each for each in found if each.axis == axis]
        affected = tuple(name for each in own for name in each.affected(results))
        listed = ", ".join(name for name in known if name in affected)
        harm = f"So do {listed}, which get no interval. " if listed else ""
        width = f"{max(each.width for each in own):.2g} {axis.unit}".strip()
        warning = (
            f"There is no steady state: {axis.name} keeps spreading, by {width} so far, so its maps depend on the "
            f"run's length. {harm}{_remedy(axis.name, results)}"
        )
        yield Finding(warning, f"{axis.name} has no steady state", affected)


def _remedy(name: str, results: Results) -> str:
    info, longer = results.info, f"{run_longer(results.info)}, perhaps many times as long"
    unbounded = f"If {name} can grow without limit, as the distance of an unbound pair can, confine it"
    match results.options.confinement.get(name):
        case "bounded":
            return (
                f"{name} has a finite range, which the walkers are still exploring, as in a chain that unfolds. A wall "
                f"would cut off real states and change the rates. {longer}."
            )
        case "walled":
            return (
                f"{longer}, so that the walkers fill the space that walls.{name} leaves them, or start a new run in "
                "which it leaves less."
            )
        case "forceless":
            remedy = f"No wall can act on {name}, so limit it in the dynamics itself, and start a new run"
        case _ if info.imported:
            remedy = f"{unbounded} in the simulation"
        case _:
            remedy = (
                f"{unbounded} with a [walls] table, as in {name} = {{ upper = ... }}, and start a new run"
            )
    return f"{remedy}. If its range is finite, the walkers are still exploring it. {longer}."
