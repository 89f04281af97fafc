"""What can be shown of the GPU path without one."""

import jax
import numpy as np
import pytest

import neus_jax
from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.base import Walkers
from neus_jax.engine.devices import Devices
from neus_jax.engine.engines import ENGINES
from neus_jax.engine.jax.lanes import Queue
from neus_jax.numerics.batches import gather
from neus_jax.sampling.facts import Scale
from neus_jax.sampling.methods import METHODS
from neus_jax.sampling.paper import flux_lists
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import default_replicas
from tests.runs import compiled, method_on, small_problem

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
    assert lanes(StopRule(steps=10**13), 64) > 2_000_000
    assert lanes(StopRule(steps=140_000_000), 1) <= 288 * 8 * 3
    assert lanes(StopRule(steps=10**12), 1, "equilibrium") == 8192
    assert lanes(StopRule(steps=70_000_000), 1, "equilibrium") <= 128


@pytest.mark.parametrize("system", ["lattice", "alanine-dipeptide", "ion-pair-water"])
def test_the_kernels_lower_for_cuda_with_no_transfer_callback_or_loose_product(system, tmp_path):
    problem = (
        small_problem()
        if system == "lattice"
        else assemble(load_config(neus_jax.init(system, tmp_path))).problem
    )
    batch = as_on_gpus(problem, 22 if system == "lattice" else 1).engine
    assert len(batch.widths) == (2 if system == "lattice" else 1)
    position = jax.ShapeDtypeStruct(
        (batch.capacity, *problem.starts.shape[1:]), jax.numpy.asarray(problem.starts).dtype
    )
    rows = jax.ShapeDtypeStruct((batch.capacity,), np.int32)
    starts = Walkers(
        {"position": position} | ({} if system == "lattice" else {"momentum": position}),
        jax.ShapeDtypeStruct((batch.capacity, len(problem.cvs.axes)), np.float32),
        jax.ShapeDtypeStruct((batch.capacity,), np.int8),
        rows,
    )
    queue = Queue(rows, rows, rows, rows, jax.ShapeDtypeStruct((batch.capacity, 2), np.uint32))
    for kernel, arguments in (
        (batch.program, (starts, queue, None)),
        (flux_lists.scatter, (starts, rows, starts)),
        (gather, (starts, rows)),
    ):
        lines = jax.export.export(kernel, platforms=["cuda"])(*arguments).mlir_module().splitlines()
        code = [line for line in lines if not line.startswith("#loc")]
        forbidden = ("callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv", "pinned_host")
        assert not [line for line in code if any(word in line for word in forbidden)]
        assert all("HIGHEST" in line for line in code if "dot_general" in line)
        assert all("unique_indices = true" in line for line in code if '"stablehlo.scatter"' in line)
        assert any("stablehlo.gather" in line or "stablehlo.scatter" in line for line in code)
