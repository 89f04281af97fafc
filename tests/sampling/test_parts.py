"""Runs that are stored in parts, as several processes begin them. One process samples all the parts here."""

import shutil
from dataclasses import replace

import numpy as np
import pytest

import neus_jax as neus
from neus_jax.dynamics.markov import markov
from neus_jax.engine.hosts import own_parts
from neus_jax.storage.directory import saved_iterations
from neus_jax.storage.log import NO_PARENT, SegmentLog
from neus_jax.storage.positions import StoredPositions
from neus_jax.storage.progress import read_progress
from oracles import well
from tests.runs import log_bytes, sampled, small_problem

PARTS = {"replicas": 3, "parts": 2}


@pytest.mark.parametrize("method", ["guided", "equilibrium"])
def test_the_parts_read_as_one_log_that_gives_the_exact_rates(tmp_path, monkeypatch, method):
    monkeypatch.setattr("neus_jax.config.builders.problem._parts", lambda _: 3)
    config = well.config(0.2, 9e6, timestep=0.004, frame=0.02)
    config["sampling"] = {"method": method, "replicas": 3, "walkers": 4}
    results, log = neus.run(config, tmp_path, report=False), SegmentLog(tmp_path)
    segments, frames, *_ = log.read(0, log.iterations)
    assert neus.status(tmp_path).steps == results.steps == 5 * len(frames)
    assert np.all(np.diff(segments["iteration"]) >= 0)
    assert len(set(segments["replica"])) == {"guided": 3, "equilibrium": 96}[method]
    children = segments[segments["parent"] != NO_PARENT]
    ends = np.cumsum(segments["length"])[children["parent"]] - 1
    assert np.array_equal(log.frames_at(ends)["cvs"], children["start"])
    assert np.array_equal(segments["replica"][children["parent"]], children["replica"])
    if method == "equilibrium":
        firsts = segments[segments["leg"] == np.arange(len(segments))]
        assert len(firsts) == len(set(segments["leg"])) - 1
        assert np.array_equal(frames["cvs"][firsts["origin"]], firsts["start"])
    positions, stored = StoredPositions(tmp_path).at(np.arange(log.frames))
    assert np.array_equal(positions[stored], frames["cvs"][stored]) and stored.all()
    for name in ("flux_ab", "rate_ab", "rate_ba"):
        found, exact = results.estimates[name], well.solve(0.2, 0.02).estimates[name]
        half_width = np.log(found.high / found.low) / 2
        assert abs(np.log(found.value / exact)) < 1.9 * half_width < 0.4  # four standard errors


def test_a_part_is_a_run_of_its_own_replicas_and_differs_from_the_others(tmp_path):
    logs = log_bytes(sampled(small_problem(), tmp_path / "parts", iterations=20, replicas=4, parts=2))
    assert logs[:3] == log_bytes(sampled(small_problem(), tmp_path / "alone", iterations=20, replicas=2))
    assert logs[3] != logs[0]


def test_parts_resume_from_the_latest_checkpoint_that_all_of_them_have(tmp_path):
    whole = sampled(small_problem(), tmp_path / "whole", iterations=30, **PARTS)
    for iterations in (10, 20):
        run = sampled(small_problem(), tmp_path / "run", iterations=iterations, **PARTS)
    shutil.rmtree(run / "parts/1/checkpoints/20")  # as after a kill between the two saves
    with (run / "parts/1/log/index.bin").open("rb+") as index:
        index.truncate(19 * 20)
    assert SegmentLog(run).iterations == 19
    sampled(small_problem(), run, iterations=25, **PARTS)
    with (run / "parts/0/log/frames.bin").open("rb+") as frames:
        frames.seek(-3, 2)
        frames.write(b"\1\2\3")
    progress = read_progress(sampled(small_problem(), run, iterations=30, **PARTS))
    assert "the log in parts/0 is damaged in iteration 24" in progress.warnings[0]
    assert log_bytes(run) == log_bytes(whole)
    assert replace(progress, warnings=(), seconds=0, timed_steps=0, lane_steps=0) == replace(
        read_progress(whole), seconds=0, timed_steps=0, lane_steps=0
    )


def test_a_failure_in_one_part_keeps_a_checkpoint_that_all_share(tmp_path):
    problem = small_problem()
    step = markov(lambda _, site: site + 1 + 0 / (site < 9))
    failing = replace(problem, dynamics=step, starts=problem.starts[:1].astype("float32"))
    with pytest.raises(neus.RunError, match="NaN"):
        sampled(failing, tmp_path, iterations=50, **PARTS)
    assert read_progress(tmp_path).state == "failed"
    assert saved_iterations(tmp_path / "parts/0") == saved_iterations(tmp_path / "parts/1") == [0]


def test_a_lost_part_is_named_and_nothing_is_changed(tmp_path):
    before = log_bytes(sampled(small_problem(), tmp_path, iterations=5, **PARTS))
    shutil.rmtree(tmp_path / "parts/1")
    with pytest.raises(neus.RunError, match=r"lacks .*parts/1/log"):
        SegmentLog(tmp_path)
    with pytest.raises(neus.RunError, match="no checkpoint that all its parts share"):
        sampled(small_problem(), tmp_path, iterations=9, **PARTS)
    assert log_bytes(tmp_path) == before[:3]


def test_fewer_processes_take_several_parts_each_and_more_are_refused(monkeypatch):
    monkeypatch.setattr("jax.process_count", lambda: 3)
    monkeypatch.setattr("jax.process_index", lambda: 1)
    assert [own_parts(parts) for parts in (1, 3, 8)] == [[0], [1], [1, 4, 7]]
    with pytest.raises(neus.InputError, match="begun by 2 processes"):
        own_parts(2)
