import logging
import re
import shutil
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.dynamics.markov import markov
from neus_jax.engine.base import MEMORY
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax.engine import JaxEngine
from neus_jax.errors import RunError
from neus_jax.regions.axis import OUTSIDE
from neus_jax.sampling.checkpoints import to_arrays
from neus_jax.sampling.guided.iteration import GuidedMethod
from neus_jax.sampling.guided.levels import PROGRESS
from neus_jax.sampling.guided.readings import Reader
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.storage.directory import saved_iterations
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.progress import read_progress
from oracles.lattice import Lattice
from tests.runs import SMALL, compiled, log_bytes, sampled

LATTICE = Lattice(**SMALL)
CONFIG = LATTICE.config((4, 3)) | {"sampling": {"method": "guided", "walkers": 2}, "stop": {"iterations": 20}}

INERTIAL = {
    "system": {"energy": lambda r: 14 * r[0] ** 2 * (r[0] ** 2 - 1) ** 2},
    "dynamics": {"integrator": "langevin", "kT": 1.0, "timestep": 0.01, "friction": 1.5, "frame": 0.05},
    "cvs": {"x": {"position": 0}},
    "basins": {
        name: {"range": {"x": [x - 0.1, x + 0.1]}, "start": [x]}
        for name, x in zip("ABC", (-1.0, 1.0, 0.0), strict=True)
    },
    "strata": {"x": "auto"},
    "sampling": {"method": "guided", "walkers": 2},
    "stop": {"iterations": 40},
}


@cache
def method(devices):
    built = assemble(load_config(CONFIG))
    engine = partial(JaxEngine, built.problem, devices=Devices(jax.devices()[:devices]))
    return GuidedMethod(built.problem, built.settings, 1, engine)


def in_bytes(records):
    return [b"".join(each[n][:].tobytes() for each in records) for n in range(3)]


def made(sampler, iterations, most):
    state, records = sampler.seeded(1), []
    while state.totals.iterations < iterations:
        state = sampler.restored(to_arrays(state))
        records.append(sampler.advance_many(state, 1, min(most, iterations - state.totals.iterations)))
    return state, records


def test_a_checkpoint_goes_on_to_the_same_bits_on_other_devices_and_a_new_guide_compiles_nothing(caplog):
    made(method(1), 2, 1), made(method(3), 2, 1)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        (whole, singly), (_, together) = made(method(1), 60, 1), made(method(3), 60, 100)
    assert in_bytes(singly) == in_bytes(together) and len(together) < 15
    assert np.ptp(whole.guide.log_importance) > 1 and whole.totals.z_change < 1
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_an_engine_that_makes_one_batch_at_a_time_gives_the_same_run(monkeypatch):
    expected = made(method(1), 30, 100)[1]
    monkeypatch.delattr(JaxEngine, "cycler")
    found = made(method.__wrapped__(1), 30, 100)[1]
    assert len(found) == 30 and in_bytes(found) == in_bytes(expected)


@pytest.mark.parametrize(
    ("stop", "met"),
    [
        (StopRule(steps=50_000), lambda p: p.steps >= 50_000),
        (StopRule(crossings=400), lambda p: min(p.crossings_ab, p.crossings_ba) >= 400),
        (StopRule(z_change=0.3), lambda p: p.z_change is not None and p.z_change <= 0.3),
        (StopRule(crossings=2, least_iterations=45), lambda p: p.iterations >= 45),
    ],
)
def test_rounds_of_many_iterations_stop_at_the_first_that_meets_the_rule(tmp_path, stop, met):
    options = {"sampler": method(1), "method": "guided", "walkers": 2}
    final = read_progress(sampled(method(1).problem, tmp_path / "a", stop=stop, iterations=999, **options))
    before = read_progress(
        sampled(method(1).problem, tmp_path / "b", iterations=final.iterations - 1, **options)
    )
    assert (final.state, met(final), met(before)) == ("finished", True, False) and 12 < final.iterations < 999


def test_a_walker_that_fails_within_a_call_loses_no_earlier_iteration(tmp_path):
    def step(key, position):
        moved = (position + jax.random.randint(key, (2,), -1, 2)).clip(0, LATTICE.size - 1)
        return jnp.where(jax.random.uniform(jax.random.fold_in(key, 1)) < 4e-6, jnp.nan, moved)

    dynamics = markov(step, steps_per_frame=1, timestep=1.0)
    problem = replace(method(1).problem, dynamics=dynamics, starts=np.float32(LATTICE.centers))
    state = (sampler := compiled(problem, SamplingSettings(method="guided", walkers=2))).seeded(1)
    with pytest.raises(RunError, match="turned NaN") as one_by_one:
        for _ in range(1000):
            sampler.advance(state, 1)
    with pytest.raises(RunError, match=re.escape(str(one_by_one.value))):
        sampled(problem, tmp_path, iterations=1000, method="guided", walkers=2)
    last = state.totals.iterations
    assert (
        last
        == SegmentLog(tmp_path).iterations
        == read_progress(tmp_path).iterations
        == max(saved_iterations(tmp_path))
    )
    assert last > 20


def test_a_guide_with_velocities_among_three_basins_resumes_to_the_same_bits_and_an_older_run_has_none():
    built = assemble(load_config(INERTIAL))
    inertial = GuidedMethod(built.problem, built.settings, 1, partial(JaxEngine, built.problem))
    whole, parts = inertial.seeded(1), inertial.seeded(1)
    for _ in range(40):
        parts = inertial.restored(to_arrays(parts))
        records = inertial.advance(whole, 1), inertial.advance(parts, 1)
        assert records[0].segments.tobytes() == records[1].segments.tobytes()
    assert (whole.guide.fine.levels.aim == PROGRESS).all()
    # The memory of a walker that ran for two frames or more holds its last change.
    last, ran = np.cumsum(records[0].segments["length"]) - 1, records[0].segments["length"] > 1
    x, memory = records[0].frames["cvs"][:, 0], np.asarray(whole.walkers.state[MEMORY])[: len(last)]
    np.testing.assert_array_equal(memory[ran, :2].T, [x[last][ran], (x[last] - x[last - 1])[ran]])
    damped = replace(built.problem, dynamics=replace(built.problem.dynamics, friction=5.0))
    assert Reader.of(damped).velocities and not Reader.of(replace(damped, format=4)).velocities
    assert not Reader.of(replace(damped, starts=np.zeros((3, 4)))).velocities
    assert Reader.of(replace(damped, dynamics=replace(damped.dynamics, friction=20.0))).width == 1
    older = Reader.of(replace(built.problem, format=3))
    assert older.width == 1 and not older.has_network


def test_a_run_that_is_killed_and_has_other_strata_is_the_run_that_was_left_alone(tmp_path):
    neus.run(CONFIG | {"strata": {"x": "auto", "y": "auto"}}, tmp_path / "whole", analyze=False)
    voronoi = CONFIG | {"strata": {"voronoi": {"points": [{"x": 2, "y": 4}, {"x": 6, "y": 9}]}}}
    neus.run(voronoi, tmp_path / "parts", overrides={"stop.iterations": 9}, analyze=False)
    shutil.rmtree(tmp_path / "parts" / "checkpoints" / "9")  # as after a kill before that save
    neus.run(voronoi, tmp_path / "parts", analyze=False)
    assert log_bytes(tmp_path / "parts")[1] == log_bytes(tmp_path / "whole")[1]
    whole, parts = (SegmentLog(tmp_path / name).read(0, 20).segments for name in ("whole", "parts"))
    assert (whole["weight"] == parts["weight"]).all() and (whole["stratum"] != parts["stratum"]).any()


def test_a_start_outside_the_basins_runs_until_it_is_in_one(tmp_path):
    starts = {"basins.A.start": [6, 9], "basins.B.start": None, "stop.iterations": 1}
    neus.run(CONFIG, tmp_path, overrides=starts, analyze=False)
    first = SegmentLog(tmp_path).read(0, 1).segments
    assert (first["start_label"] != OUTSIDE).all() and first["weight"].sum() == pytest.approx(1)


def test_check_says_how_many_walkers_run():
    assert "guided NEUS, which finds its own cells on x, y\n  about 80 walkers" in str(neus.check(CONFIG))
