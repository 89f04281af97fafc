import logging
import shutil
from functools import cache, partial

import jax
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax.engine import JaxEngine
from neus_jax.sampling.checkpoints import to_arrays
from neus_jax.sampling.equilibrium.iteration import EquilibriumMethod
from neus_jax.storage.log import FORWARD
from oracles import well
from tests.runs import log_bytes

CONFIG = well.config(0.2, 4e6, timestep=0.004, frame=0.02)


@cache
def method(devices, replicas=1, on_cpu=True):
    built, chosen = assemble(load_config(CONFIG)), Devices(jax.devices()[:devices])
    chosen.on_cpu = on_cpu
    return EquilibriumMethod(
        built.problem, built.settings, replicas, partial(JaxEngine, built.problem, devices=chosen)
    )


def as_bytes(records):
    return [part.tobytes() for part in jax.tree.leaves(records)]


def test_a_checkpoint_at_any_stage_goes_on_to_the_same_bits_on_other_devices():
    whole, parts = method(1).seeded(1), method(3).seeded(1)
    for _ in range(32):
        parts = method(3).restored(to_arrays(parts))
        assert as_bytes(method(1).advance(whole, 1)) == as_bytes(method(3).advance(parts, 1))
    assert len(parts.slab.zones) > 2 and len(parts.leg_records) > 0


def test_the_bias_grows_at_full_gain_again_if_no_walker_has_come_back():
    heights = []
    for returns in (0, 1):
        state = method(1).seeded(1)
        state.totals.iterations, state.gauges["connected"], state.totals.crossings[:] = (
            31,
            1,
            [[0, 5], [returns, 0]],
        )
        state.bias.seen[:, 0] = True
        method(1).advance(state, 1)
        heights.append(state.bias.table.max())
    assert heights[0] / heights[1] == pytest.approx(1 + 31 / 6)  # the gain halves in six iterations


def test_a_run_that_is_extended_or_killed_is_the_run_that_was_left_alone(tmp_path):
    neus.run(CONFIG, tmp_path / "whole", analyze=False)
    for steps in (3e5, 2e6, 3e6):
        done = neus.run(CONFIG, tmp_path / "parts", overrides={"stop.steps": steps}, analyze=False)
    shutil.rmtree(
        tmp_path / "parts" / "checkpoints" / str(done.iterations)
    )  # as after a kill before that save
    neus.run(CONFIG, tmp_path / "parts", analyze=False)
    assert log_bytes(tmp_path / "parts") == log_bytes(tmp_path / "whole")


def test_a_run_stops_at_a_relative_error(tmp_path):
    results = neus.run(CONFIG | {"stop": {"relative_error": 0.03}}, tmp_path, report=False)
    widest = max(np.log(each.high / each.low) for each in (results.flux_ab, results.rate_ab, results.rate_ba))
    assert 0.015 < widest / (2 * 2.131) <= 0.03


def test_thousands_of_lanes_make_the_segments_that_a_few_make():
    wide, narrow = method(2, 32, on_cpu=False), method(1, 32)
    assert (wide.biased.widths, wide.unbiased.widths[0]) == ((1024,), 12_288)
    states = wide.seeded(1), narrow.seeded(1)
    while True:
        records = wide.advance(states[0], 1)
        assert as_bytes(records) == as_bytes(narrow.advance(states[1], 1))
        if (records.segments["kind"] == FORWARD).any():
            break


def test_a_new_bias_or_slab_compiles_nothing(caplog):
    state = method(1).seeded(2)
    while not state.gauges["frozen"]:
        method(1).advance(state, 2)
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for _ in range(25):
            method(1).advance(state, 2)
    assert len(state.slab.zones) > 2
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.parametrize("overrides", [{"sampling.walkers": 1, "strata.x.count": 200}, {"strata.x.count": 1}])
def test_settings_meant_for_neus_do_not_change_the_answer(tmp_path, overrides):
    flux, exact = neus.run(CONFIG, tmp_path, overrides=overrides, report=False).flux_ab, well.solve(0.2, 0.02)
    half_width = np.log(flux.high / flux.low) / 2
    assert (
        abs(np.log(flux.value / exact.estimates["flux_ab"])) < 1.9 * half_width < 0.3
    )  # four standard errors


def test_a_sweep_compares_the_methods(tmp_path):
    found = neus.sweep(CONFIG, tmp_path, vary={"sampling.method": ["paper", "equilibrium"]})
    for row in found.rows:
        half_width = np.log(row["flux_ab_high"] / row["flux_ab_low"]) / 2
        assert abs(np.log(row["flux_ab"] / well.solve(0.2, 0.02).estimates["flux_ab"])) < 1.9 * half_width
