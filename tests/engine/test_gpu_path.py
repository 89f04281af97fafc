"""What can be shown of the GPU path without one."""

import jax
import numpy as np

from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.devices import Devices
from neus_jax.engine.engines import ENGINES
from neus_jax.sampling.facts import Scale
from neus_jax.sampling.methods import METHODS
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import default_replicas
from oracles.lattice import Lattice
from tests.runs import SMALL, compiled, log_bytes, method_on, sampled, small_problem

REPLICAS = 64


def as_on_gpus(problem, replicas):
    devices = Devices(jax.devices()[:2])
    devices.on_cpu = False
    return method_on(problem, SamplingSettings(replicas=replicas), devices)


def test_thousands_of_lanes_advancing_at_once_make_the_segments_that_a_few_make():
    wide, narrow = (
        as_on_gpus(small_problem(), REPLICAS),
        compiled(small_problem(), SamplingSettings(replicas=REPLICAS)),
    )
    assert (wide.engine.widths, narrow.engine.widths) == ((6144, 3072, 1536), (64,))
    states = wide.seeded(1), narrow.seeded(1)
    for _ in range(15):
        before = states[0].totals.lane_frames
        ours, theirs = wide.advance(states[0], 1), narrow.advance(states[1], 1)
        assert [part.tobytes() for part in jax.tree.leaves(ours)] == [
            part.tobytes() for part in jax.tree.leaves(theirs)
        ]
    assert len(ours.segments) > 6144
    # Each frame takes the narrowest width that holds the walkers that are left, which two devices share.
    left = (ours.segments["length"] > np.arange(ours.segments["length"].max())[:, None]).sum(axis=1) / 2
    least, most = (
        sum(min(w for w in (6144, 3072, 1536) if w >= min(n + d, 6144)) for n in left) for d in (-100, 100)
    )
    assert 2 * least <= states[0].totals.lane_frames - before <= 2 * most < 2 * 6144 * len(left)


def test_defaults_fill_a_gpu_unless_that_starves_the_replicas_of_iterations(monkeypatch):
    def lanes(stop, gpus, name="paper"):
        monkeypatch.setattr(ENGINES["jax"], "wanted_walkers", lambda costly: gpus * 32_768)
        demand = METHODS[name].demand(SamplingSettings(), Scale(144, 2, 2, 2, 50))
        return demand.walkers * default_replicas(METHODS[name], ENGINES["jax"], demand, stop, 50, 1)

    assert 30_000 < lanes(StopRule(relative_error=0.01), 1) <= 32_768
    assert lanes(StopRule(relative_error=0.2), 1) == lanes(StopRule(crossings=50), 1) == 288 * 8
    assert lanes(StopRule(steps=10**13), 64) > 2_000_000
    assert lanes(StopRule(steps=140_000_000), 1) <= 288 * 8 * 3
    assert lanes(StopRule(steps=10**12), 1, "equilibrium") == 8192
    assert lanes(StopRule(steps=70_000_000), 1, "equilibrium") <= 128


def test_replicas_that_fill_a_gpu_get_their_iterations_whatever_ends_the_run(monkeypatch):
    config = Lattice(**SMALL).config((4, 3)) | {"stop": {"crossings": 4000}}
    on_cpu = assemble(load_config(config))
    monkeypatch.setattr(ENGINES["jax"], "wanted_walkers", lambda costly: 32_768)
    on_gpu, asked = (assemble(load_config(config, changes)) for changes in ({}, {"sampling.replicas": 20}))
    assert [(each.settings.replicas, each.stop.least_iterations) for each in (on_cpu, on_gpu, asked)] == [
        (1, 0),
        (20, 200),
        (20, 0),
    ]
    assert on_gpu.setup.walkers == 20 * on_cpu.setup.walkers
    monkeypatch.undo()
    assert on_gpu.sizes.memory > assemble(load_config(config, {"sampling.replicas": 20})).sizes.memory


def test_a_guided_run_that_fetches_as_from_gpus_stores_what_any_other_does(tmp_path):
    options, devices = (
        {"method": "guided", "walkers": 2, "keep_positions": 20_000},
        Devices(jax.devices()[:2]),
    )
    devices.on_cpu, stored = False, []
    for name, sampler in (
        ("cpu", None),
        ("gpu", method_on(small_problem(), SamplingSettings(**options), devices)),
    ):
        run = sampled(small_problem(), tmp_path / name, iterations=90, sampler=sampler, **options)
        stored.append([*log_bytes(run), (run / "positions.bin").read_bytes()])
    assert stored[0] == stored[1] and len(stored[0][-1]) == 20_000
