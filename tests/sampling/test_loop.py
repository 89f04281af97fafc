import json
import logging
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pytest

from neus_jax.analysis.pipeline import analysis_of
from neus_jax.analysis.weights.rates import rate_estimates
from neus_jax.analysis.weights.weighting import weigh
from neus_jax.engine.base import Segments, Walkers
from neus_jax.numerics.batches import select
from neus_jax.regions.axis import IN_A, IN_B
from neus_jax.sampling.loop import Hooks
from neus_jax.sampling.paper.iteration import PaperMethod
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.storage.log import NO_PARENT, SegmentLog
from neus_jax.storage.positions import StoredPositions
from neus_jax.storage.progress import read_progress
from oracles.lattice import Lattice
from tests.runs import SMALL, compiled, lattice_problem, log_bytes, sampled, small_problem


def test_segments_continue_their_parents_and_end_at_their_first_change_of_index(tmp_path):
    problem = small_problem()
    log = SegmentLog(sampled(problem, tmp_path, iterations=25, replicas=2))
    segments, frames, *_ = log.read(0, 25)
    ends, count = np.cumsum(segments["length"]), problem.strata.count
    for segment, end in zip(segments[::7], ends[::7], strict=True):
        last_b, k = divmod(int(segment["stratum"]), count)
        indices = []
        for frame in frames[end - segment["length"] : end]:
            k = (
                k
                if problem.strata.contains(np.int32(k), frame["cvs"])
                else problem.strata.nearest(frame["cvs"])
            )
            last_b = {IN_A: 0, IN_B: 1}.get(frame["label"], last_b)
            indices.append(k + count * last_b)
        assert indices == [segment["stratum"]] * (len(indices) - 1) + [segment["destination"]]
        assert segment["destination"] != segment["stratum"] or len(indices) == SamplingSettings().max_frames
    children = segments[segments["parent"] != NO_PARENT]
    parents = segments[children["parent"]]
    assert len(children) > 0.9 * len(segments)
    assert np.array_equal(frames["cvs"][ends[children["parent"]] - 1], children["start"])
    assert np.array_equal(parents["destination"], children["stratum"])
    assert np.array_equal(parents["replica"], children["replica"])
    assert np.all(parents["iteration"] < children["iteration"])
    positions, stored = StoredPositions(tmp_path).at(np.arange(log.frames))
    assert stored.all()
    assert np.array_equal(positions, frames["cvs"])


def test_a_run_resumed_on_other_device_counts_equals_an_uninterrupted_one(tmp_path):
    whole = sampled(small_problem(), tmp_path / "whole", iterations=70, replicas=2)
    for iterations, devices in ((1, 1), (31, 3), (55, 1), (70, 3)):
        parts = sampled(
            small_problem(), tmp_path / "parts", iterations=iterations, devices=devices, replicas=2
        )
    assert log_bytes(parts) == log_bytes(whole)
    assert log_bytes(
        sampled(small_problem(), tmp_path / "other", iterations=70, replicas=2, seed=2)
    ) != log_bytes(whole)


def test_iterations_after_the_first_compile_nothing(caplog):
    iteration = compiled(lattice_problem(), SamplingSettings(walkers=3), devices=2)

    def compilations(work):
        caplog.clear()
        with jax.log_compiles(), caplog.at_level(logging.WARNING):
            result = work()
        return result, sum("Compiling" in record.getMessage() for record in caplog.records)

    state = iteration.seeded(1)
    assert compilations(lambda: iteration.advance(state, 1))[1] > 0
    pairs = len(state.lists.source)
    assert compilations(lambda: [iteration.advance(state, 1) for _ in range(80)])[1] == 0
    assert len(state.lists.source) > 10 * pairs


@pytest.mark.parametrize("outside", [False, True])
def test_one_start_wakes_both_sides(tmp_path, outside):
    problem = small_problem()
    start = np.array([[5, 9]], np.int32) if outside else problem.starts[:1]
    progress = read_progress(sampled(replace(problem, starts=start), tmp_path, iterations=60))
    assert progress.awake > problem.strata.count
    assert min(progress.crossings_ab, progress.crossings_ba) > 0


@pytest.mark.parametrize(
    ("stop", "met"),
    [
        (StopRule(steps=20_000), lambda p: p.steps >= 20_000),
        (StopRule(crossings=30), lambda p: min(p.crossings_ab, p.crossings_ba) >= 30),
        (StopRule(z_change=0.05), lambda p: p.z_change is not None and p.z_change <= 0.05),
        (StopRule(steps=5_000, crossings=300), lambda p: p.steps >= 5_000),
        (
            StopRule(steps=5_000, crossings=99, require="all"),
            lambda p: min(p.crossings_ab, p.crossings_ba) >= 99,
        ),
    ],
)
def test_a_run_stops_at_the_first_iteration_that_meets_its_rule(tmp_path, stop, met):
    final = read_progress(sampled(small_problem(), tmp_path / "a", stop=stop, replicas=2))
    before = read_progress(
        sampled(small_problem(), tmp_path / "b", iterations=final.iterations - 1, replicas=2)
    )
    assert (final.state, met(final), met(before)) == ("finished", True, False)


def precision(log):
    return analysis_of(log).precision(log, None, None)


def test_a_run_stops_at_a_relative_error_and_stays_stopped(tmp_path):
    arguments = {
        "stop": StopRule(relative_error=0.05),
        "hooks": Hooks(precision=precision),
        "replicas": 2,
    }
    log = SegmentLog(sampled(small_problem(), tmp_path, **arguments))
    assert (
        precision(log).error <= 0.05 < precision(SegmentLog(tmp_path, int(log.iterations / 1.25) + 1)).error
    )
    assert SegmentLog(sampled(small_problem(), tmp_path, **arguments)).iterations == log.iterations


def test_progress_is_strict_json_and_counts_the_logged_steps(tmp_path):
    sampled(lattice_problem(), tmp_path, iterations=60, walkers=8, replicas=8, max_frames=32)
    stored = json.loads((tmp_path / "progress.json").read_text(), parse_constant=pytest.fail)
    assert stored["steps"] == SegmentLog(tmp_path).frames
    assert 0.85 < stored["steps"] / stored["lane_steps"] <= 1


class PlainEngine:
    """An engine with no kernel: a Python loop that walks on the lattice's transition matrix."""

    device_count = 1

    def __init__(self, problem, rule, walkers, max_frames):
        self.problem, self.rule, self.capacity, self.home = problem, rule, walkers, jax.devices()[0]
        self.lattice = Lattice(**SMALL)
        self.bounds = np.cumsum(self.lattice.transition, axis=1)

    def start(self, positions, key, parent=NO_PARENT):
        cvs, parent = positions.astype("f4"), np.broadcast_to(np.int32(parent), len(positions)).copy()
        return Walkers({"position": positions.copy()}, cvs, self.problem.basins.label(cvs), parent)

    def run(self, starts, orders, key, table=None):
        count, random = len(orders.indices), np.random.default_rng([*key, orders.segment[0]])
        site = np.asarray(starts.state["position"])[:count] @ (self.lattice.size, 1)
        index, length, visited = orders.indices.copy(), np.zeros(count, int), []
        while (going := (index == orders.indices) & (length < orders.cap)).any():
            site = np.where(going, (self.bounds[site] < random.random((count, 1))).sum(axis=1), site)
            now = self.start(self.lattice.sites[site].astype("i4"), key, orders.segment)
            index = np.where(going, self.rule.next_index(orders.indices, now.cvs, now.label, table), index)
            length += going
            visited.append(now.state["position"])
        frames = self.start(np.stack(visited, axis=1)[np.arange(len(visited)) < length[:, None]], key)
        done = Segments(
            index, length, frames.cvs, frames.label, frames.state["position"], length.sum().item()
        )
        return select(now, np.arange(self.capacity) % count), done


def test_an_engine_that_jax_cannot_trace_gives_the_exact_flux(tmp_path):
    problem, settings = small_problem(), SamplingSettings(replicas=8)
    method = PaperMethod(problem, settings, 8, partial(PlainEngine, problem))
    log = SegmentLog(sampled(problem, tmp_path, iterations=150, sampler=method, replicas=8))
    flux = rate_estimates(weigh(log))["flux_ab"]
    half_width = np.log(flux.high / flux.low) / 2
    assert (
        abs(np.log(flux.value / Lattice(**SMALL).exact.flux)) < 1.7 * half_width < 0.2
    )  # four standard errors
