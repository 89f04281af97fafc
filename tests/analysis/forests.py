"""Logs written by hand, and their statistics by plain Python walks that share no code with the product."""

from collections import defaultdict
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from neus_jax.regions.axis import Axis
from neus_jax.storage.info import RunInfo, write_info
from neus_jax.storage.log import SegmentLog, frame_dtype, log_files, segment_dtype
from neus_jax.storage.log_files import LogWriter

A, B = 1, 2
SITES = 6
"""Random forests live on sites 0 to 5 of `x`, where 0 is A and 5 is B; `y` is an angle."""


@dataclass
class Segment:
    iteration: int
    parent: int
    weight: float
    last_basin: int
    points: list
    """Its start and then its frames, as tuples of CVs."""
    labels: list
    stratum: int = 0
    destination: int = 0
    children: list = field(default_factory=list)

    @property
    def start(self):
        return self.points[0], self.labels[0], self.last_basin

    @property
    def last_at_end(self):
        return ([self.last_basin] + [label for label in self.labels if label])[-1]


def write_log(
    folder, segments, axes, *, weights="given", strata=1, frame_time=1.0, stratified=None, states=()
):
    folder.mkdir(parents=True, exist_ok=True)
    names = stratified or (axes[0].name,)
    info = RunInfo(
        axes, names, frame_time, 1, "reduced", strata, weights=weights, basins={x: [] for x in states}
    )
    write_info(folder, info)
    by_iteration = defaultdict(list)
    for each in segments:
        by_iteration[each.iteration].append(each)
    with LogWriter(log_files(folder, info, 0)) as writer:
        for iteration, own in sorted(by_iteration.items()):
            rows = [
                (s.parent, s.weight, iteration, s.stratum, s.destination, len(s.points) - 1, 0, *s.start)
                for s in own
            ]
            frames = [frame for s in own for frame in zip(s.points[1:], s.labels[1:], strict=True)]
            writer.append(np.array(rows, segment_dtype(len(axes))), np.array(frames, frame_dtype(len(axes))))
    return SegmentLog(folder)


def trajectory_log(folder, points, labels, axes, pieces=48, **info):
    """One trajectory, cut into a chain of segments."""
    segments, last = [], int(labels[0])
    cuts = np.linspace(0, len(points) - 1, pieces + 1).astype(int)
    for i, (first, end) in enumerate(pairwise(cuts)):
        own = slice(first, end + 1)
        segments.append(Segment(i, i - 1, 1.0, last, list(map(tuple, points[own])), labels[own].tolist()))
        last = segments[-1].last_at_end
    return write_log(folder, segments, axes, **info)


def read_segments(log):
    block, segments, row = log.read(0, log.iterations), [], 0
    points, labels = list(map(tuple, block.frames["cvs"].tolist())), block.frames["label"].tolist()
    for parent, weight, iteration, stratum, to, length, _, start, label, last in block.segments.tolist():
        own = slice(row, row := row + length)
        path = [tuple(start.tolist()), *points[own]], [label, *labels[own]]
        segments.append(Segment(iteration, parent, weight, last, *path, stratum, to))
        if parent >= 0:
            segments[parent].children.append(len(segments) - 1)
    return segments


def random_forest(folder, seed, *, iterations=12, seeds=True, decades=2.0):
    """Unequal weights, parents of any age, and roots in a basin or, with `seeds`, outside both."""
    rng, segments = np.random.default_rng(seed), []
    label = {0: A, SITES - 1: B}
    for iteration in range(iterations):
        earlier = len(segments)
        for _ in range(rng.integers(1, 9)):
            if earlier and rng.random() < 0.9:
                parent = int(rng.integers(max(earlier - 12, 0) if rng.random() < 0.8 else 0, earlier))
                points, last = [segments[parent].points[-1]], segments[parent].last_at_end
            else:
                x = int(rng.integers(SITES) if seeds else rng.choice([0, SITES - 1]))
                parent, points, last = -1, [(x, 0.0)], label.get(x, int(rng.choice([A, B])))
            for _ in range(rng.integers(1, 5)):
                x = int(np.clip(points[-1][0] + rng.integers(-2, 3), 0, SITES - 1))
                points.append((x, float((points[-1][1] + rng.integers(-170, 171) + 180) % 360 - 180)))
            labels = [label.get(x, 0) for x, _ in points]
            segments.append(Segment(iteration, parent, 10 ** -rng.uniform(0, decades), last, points, labels))
    return write_log(folder, segments, (Axis("x"), Axis("y", 360.0, "degrees")), frame_time=0.5)


def segment_weights(segments, burn_in, frame_time, z=None):
    """With `z`, stratified; without, the logged weights."""
    weights = np.array([s.weight * (s.iteration >= burn_in) for s in segments])
    if z is not None:
        strata = np.array([s.stratum for s in segments])
        weights *= (z / np.maximum(np.bincount(strata, weights, len(z)), 1e-300))[strata]
    return weights / (weights @ [len(s.points) - 1 for s in segments] * frame_time)


def walk_back(segments, index, place):
    """The frames before `place` in a segment, latest first, up to a basin or a root's start."""
    while True:
        place -= 1
        segment = segments[index]
        if place == 0 and segment.parent >= 0:
            index, place = segment.parent, len(segments[segment.parent].points) - 1
            segment = segments[index]
        yield segment.points[place], segment.labels[place], place > 0
        if segment.labels[place] or place == 0:
            return


def traceback(segments, weights):
    """The weight that reaches each basin through each point, and the reactive paths with their weights."""
    toward, paths = {A: defaultdict(float), B: defaultdict(float)}, {A: [], B: []}
    flux = {A: 0.0, B: 0.0}
    for index, (segment, weight) in enumerate(zip(segments, weights, strict=True)):
        last = segment.last_basin
        for place, basin in enumerate(segment.labels):
            if place and basin and weight:
                history = list(walk_back(segments, index, place))
                toward[basin][segment.points[place]] += weight
                for point, label, is_frame in history:
                    toward[basin][point] += weight * (is_frame and not label)
                if last not in (0, basin):
                    flux[basin] += weight
                    if history[-1][1]:
                        points = [point for point, _, _ in reversed(history)] + [segment.points[place]]
                        paths[basin].append((weight, points))
            last = basin or last
    for basin, found in paths.items():
        complete = sum(weight for weight, _ in found)
        paths[basin] = [(weight * flux[basin] / complete, points) for weight, points in found]
    return toward, paths, flux


def chance_of_b(segments, index, place, model):
    """Closed traceback's three rules, for the point at `place` in a segment."""
    segment = segments[index]
    if following := [label for label in segment.labels[place:] if label]:
        return float(following[0] == B)
    if segment.children:
        values = [chance_of_b(segments, child, 1, model) for child in segment.children]
        return np.average(values, weights=[segments[child].weight for child in segment.children])
    return model(segment.points[-1])
