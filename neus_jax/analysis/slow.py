"""Holding a run to its slow coordinates: do walkers pass between the wells of the CVs that are not stratified?

A jackknife cannot see what no walker did. So this counts the passages, and compares the time that a CV takes to forget
its well with the time that a lineage of walkers has had. The wells are the survey's, or else those of the run's frames.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from neus_jax.analysis.diagnostics import add_cv
from neus_jax.analysis.findings import Finding, with_findings
from neus_jax.analysis.frames import Frames, stream
from neus_jax.analysis.results import Results
from neus_jax.analysis.weights.intervals import ratio
from neus_jax.numerics.batches import joined
from neus_jax.regions.axis import Axis
from neus_jax.regions.grid import Grid
from neus_jax.regions.mesh import Mesh
from neus_jax.regions.tree import evenly_filled
from neus_jax.regions.wells import Well, core_of, find_wells, well_of
from neus_jax.storage.log import BIASED, SegmentLog
from neus_jax.storage.survey import Survey, read_survey

LEAST_RELAXATIONS = 12.0
"""A CV is slow unless a lineage has had so many of its relaxation times after the burn-in."""
_SAME_RATE = 1.3
"""A slow CV matters if walkers cross between the basins more often than this in one of its wells than in another."""
_BINS, _LEAST_BARRIER, _HIGHEST_WELL = 48, 2.5, 4.0
"""A well of the sampled frames counts if it has this barrier in kT, and lies at most so far above the deepest."""
_SAMPLED_ITERATIONS, _CELLS, _LEAST_HIDDEN = 64, 64, 0.25
"""Wells are hidden if knowing the stratified CVs still leaves this share of the doubt about which one a frame is in."""
_PATH_TIMES = ("path_time_ab", "path_time_ba")


class Mixing(NamedTuple):
    passages: float
    """How often a lineage has passed from one well to another."""
    share: np.ndarray
    """The share of the sampled frames in each well."""
    crossing_rate: np.ndarray
    """The crossings between basins in each well, for the time spent there."""

    @property
    def is_slow(self) -> bool:
        return not self.share.all() or self.passages < LEAST_RELAXATIONS * (1 - self.share @ self.share)


def with_survey(results: Results, log: SegmentLog) -> Results:
    """Add what the survey found, and a warning of each slow CV that is not stratified."""
    survey = read_survey(log.run) or Survey()
    found = [*map(Finding, survey.warnings), *_slow_cvs(log, results.burn_in, survey)]
    return with_findings(replace(results, notes=(*survey.notes, *results.notes)), found)


def _slow_cvs(log: SegmentLog, burn_in: int, survey: Survey) -> Iterator[Finding]:
    info, recorded = log.info, [axis.name for axis in log.info.axes]
    for name in (name for name in survey.slow if name not in recorded):
        warning = (
            f"The torsion {name} is slow, and this run began without it: the survey found several wells."
        )
        yield Finding(f"{warning} A new run will take it into account.", f"{name} is slow, and not recorded")
    if info.imported or set(recorded) <= set(info.stratified):
        return
    sample = _sample(log, burn_in)
    stratified = sample[:, [recorded.index(name) for name in info.stratified]]
    for column, axis in ((i, axis) for i, axis in enumerate(info.axes) if axis.name not in info.stratified):
        wells = survey.slow.get(axis.name) or _sampled_wells(axis, sample[:, column])
        if not wells[1:] or _follows(stratified, well_of(axis, wells, sample[:, column]), len(wells)):
            continue
        if (mixing := _mixing(log, burn_in, column, wells)).is_slow:
            yield _finding(log, axis, wells, mixing)


def _finding(log: SegmentLog, axis: Axis, wells: list[Well], mixing: Mixing) -> Finding:
    places = [f"{well.bottom:.3g}" for well in wells]
    seen = f"a walker has passed between its wells, at {', '.join(places)}, only {mixing.passages:.2g} times"
    if not mixing.share.all():
        seen = f"no walker has been in its well at {places[mixing.share.argmin()]}, where the transition may be faster"
    rates = mixing.crossing_rate
    # The weights of different strata do not compare, so their crossings cannot show that the wells are alike.
    is_alike = rates.max() < _SAME_RATE * rates.min() and not log.info.ensemble.per_stratum
    harm = (
        "The rates are alike in all wells, but pathways and maps may not be."
        if is_alike
        else "The rates depend on it."
    )
    warning = (
        f"{axis.name} is slow, and not stratified: {seen}. {harm} Run much longer, or {add_cv(log.info)}."
    )
    finding = Finding(warning, f"{axis.name} is slow, and not stratified")
    return finding._replace(estimates=_PATH_TIMES) if is_alike else finding


def _of_walkers(frames: Frames) -> np.ndarray:
    """Which segments belong to the run's lineages of walkers, and not to shots from them."""
    segments = frames.segments
    return (
        segments["kind"] <= BIASED if "kind" in (segments.dtype.names or ()) else np.ones(len(segments), bool)
    )


def _sample(log: SegmentLog, burn_in: int) -> np.ndarray:
    chosen = np.unique(np.linspace(burn_in, log.iterations - 1, _SAMPLED_ITERATIONS).astype(int))
    blocks = (Frames(log.read(each, each + 1), log.info) for each in chosen)
    return np.concatenate([frames.cvs[_of_walkers(frames)[frames.segment]] for frames in blocks])


def _sampled_wells(axis: Axis, values: np.ndarray) -> list[Well]:
    levels = np.unique(values).astype(float)
    if len(levels) < 3:
        return []
    low, high = (-axis.period / 2, axis.period / 2) if axis.period else (levels[0], levels[-1])
    # A bin that is narrower than a lattice's spacing would be empty.
    bins = min(_BINS, int((high - low) / np.diff(levels).min()) + 1)
    mesh = Mesh(Grid((axis,), (np.linspace(low, high, bins + 1),)))
    counts = mesh.smoothed(np.bincount(mesh.cells(values[:, None]), minlength=bins), 0.7)
    return find_wells(axis, mesh.grid.edges[0], -np.log(counts + 1), _LEAST_BARRIER, _HIGHEST_WELL)


def _follows(stratified: np.ndarray, well: np.ndarray, wells: int) -> bool:
    """Whether the stratified CVs tell which well a frame is in, so that the method moves walkers between them."""
    root = np.zeros(len(well), np.int32)
    cell = evenly_filled(1, root, stratified, _CELLS).cells(root, np.ascontiguousarray(stratified))
    counts = np.bincount(cell * wells + well, minlength=(cell.max() + 1) * wells).reshape(-1, wells)
    with_cells, without = len(well) - counts.max(axis=1).sum(), len(well) - counts.sum(axis=0).max()
    return bool(counts.any(axis=0).all() and with_cells < _LEAST_HIDDEN * without)


def _mixing(log: SegmentLog, burn_in: int, column: int, wells: list[Well]) -> Mixing:
    axis, offset, blocks = log.info.axes[column], log.segment_offsets[burn_in], []
    for frames in stream(log, first=burn_in):
        core, segments = core_of(axis, wells, frames.cvs[:, column]), frames.segments
        inside = np.flatnonzero(core >= 0)
        owner, core = frames.segment[inside], core[inside]
        first, last = np.full((2, len(segments)), -1, np.int8)
        first[owner[::-1]], last[owner] = core[::-1], core
        passes = owner[1:][(np.diff(core) != 0) & (np.diff(owner) == 0)]
        blocks.append(
            {name: np.array(segments[name]) for name in ("parent", "weight", "length", "iteration")}
            | {"first": first, "last": last, "passages": np.bincount(passes, minlength=len(segments))}
            | {"own": _of_walkers(frames), "crossings": frames.transitions.sum(axis=(0, 1))}
            | {"well": well_of(axis, wells, frames.cvs[frames.end, column])}
        )
    table = joined(blocks)
    parent, last, own = table["parent"] - offset, table["last"], table["own"]
    # A segment that meets no core has the last one of its nearest ancestor that does.
    link = np.where((last >= 0) | (parent < 0), np.arange(len(last)), parent)
    while not np.array_equal(link, further := link[link]):
        link = further
    before = np.where(parent >= 0, last[link[parent.clip(0)]], -1)
    passages = table["passages"] + ((before >= 0) & (table["first"] >= 0) & (before != table["first"]))
    well, length, weight = table["well"][own], table["length"][own], table["weight"][own]
    iteration = table["iteration"][own] - burn_in
    lineage_frames = np.nansum(ratio(np.bincount(iteration, length), np.bincount(iteration)))
    crossed, spent = (
        np.bincount(well, weight * each, len(wells)) for each in (table["crossings"][own], length)
    )
    return Mixing(
        passages[own].sum() / length.sum() * lineage_frames,
        np.bincount(well, length, len(wells)) / length.sum(),
        np.nan_to_num(ratio(crossed, spent)),
    )
