"""The equilibrium method and the biased survey on OpenMM's workers."""

import json

import numpy as np
import openmm
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble, build_problem
from neus_jax.config.builders.scouting import scouting_for
from neus_jax.config.load import load_config
from neus_jax.engine.base import Orders, Rule
from neus_jax.engine.openmm import pool
from neus_jax.errors import InputError
from neus_jax.sampling.equilibrium import iteration, launching
from neus_jax.storage.log import FORWARD, SegmentLog, frame_dtype, segment_dtype
from neus_jax.storage.positions import StoredPositions
from neus_jax.systems import layout
from neus_jax.systems.box import nearest_image
from oracles import dimer
from tests import peroxide

OURS = {"system.engine": "openmm", "sampling.method": "equilibrium"}
ENDLESS = Rule(lambda index, cvs, label, table: index, lambda index: "a walker")
KEY = np.array([1, 2], np.uint32)


@pytest.fixture(autouse=True)
def one_worker(monkeypatch):
    """So that a seed gives the same run each time."""
    monkeypatch.setattr(pool, "cpu_workers", lambda: 1)


def test_a_reversed_walker_goes_back_the_way_that_it_came(tmp_path):
    """With hardly any friction, it is after one frame where the forward walker was a frame before its start."""
    overrides = {"system.constraints": "h-bonds", "dynamics.friction": "1e-12 / ps"}
    problem = build_problem(load_config(peroxide.config(tmp_path), OURS | overrides))
    orders = Orders(np.zeros(4, int), np.arange(4), 1)
    with problem.engine.opened(problem, [0], False) as make_engine:
        engine = make_engine(ENDLESS, 4, 1)
        starts = engine.start(problem.starts[[0] * 4], KEY)
        there = engine.run(starts, orders, KEY)[0]
        misses = []
        for momentum in (problem.engine.reversed_momenta(engine, there.state), -there.state["momentum"]):
            back = engine.run(there._replace(state=there.state | {"momentum": momentum}), orders, KEY)[0]
            misses.append(np.abs(back.state["position"] - starts.state["position"]).max())
    assert misses[0] < 1e-5 and misses[1] > 1e-4  # nm. The constraints' tolerance is 1e-5 of a bond.


def test_shots_from_a_share_of_the_frames_stand_for_the_weight_of_all():
    random, frames = np.random.default_rng(0), np.zeros(12, frame_dtype(1, equilibrium=True))
    frames["log_weight"], numbers, totals = random.normal(size=12), random.uniform(0.1, 1, (3, 12)), []
    for trial in range(900):
        boost = 3 * (np.arange(12) % 3 == trial % 3)
        new = launching.launch(frames, numbers, boost, 1.0, segment_dtype(1, equilibrium=True), random)
        assert boost[new["origin"]].all()
        totals.append(new["shot_weight"][new["kind"] == FORWARD].sum())
    assert abs(np.mean(totals) - np.exp(frames["log_weight"]).sum()) < 4 * np.std(totals) / np.sqrt(900)


def assert_rates_match_brute_force(results, pairs, frames, own_error, widest):
    for estimate, expected in zip(
        (results.rate_ab, results.rate_ba), dimer.brute_force(pairs, frames), strict=True
    ):
        error = np.hypot(np.log(estimate.high / estimate.low) / 4, own_error)
        assert abs(np.log(estimate.value / expected)) < 3 * error < widest


def test_a_resumed_run_shoots_from_whole_systems_and_matches_brute_force(tmp_path, monkeypatch):
    """The dimer lies among free atoms that count as solvent and are not recorded. One frame in four is kept whole."""
    in_workers = "; import neus_jax.systems.layout as layout; layout._RECORDED_WHOLE = 0; serve"
    monkeypatch.setattr(pool, "_COMMAND", pool._COMMAND.replace("; serve", in_workers))
    monkeypatch.setattr(layout, "_RECORDED_WHOLE", 0)
    monkeypatch.setattr(iteration, "_WHOLE_BYTES", 25 * 55 * 12)
    config = dimer.config(bystanders=50) | {"analysis": {"bins": 8, "paths": 0}}
    neus.run(config, tmp_path, overrides=OURS | {"stop.iterations": 11}, analyze=False)
    results = neus.run(config, tmp_path, overrides=OURS | {"stop.iterations": 15}, report=False)
    assert_rates_match_brute_force(results, 1000, 600, 0.02, 0.6)
    assert (results.info.position_shape, results.info.snapshot_shape) == ((5, 3), (55, 3))
    rows = np.arange(SegmentLog(tmp_path).frames)
    (recorded, _), (whole, kept) = StoredPositions(tmp_path).at(rows), StoredPositions(tmp_path).whole(rows)
    assert kept.sum() == 15 * 16
    apart = nearest_image(whole[kept, 1] - whole[kept, 0], dimer.BOX)
    np.testing.assert_allclose(recorded[kept, 1] - recorded[kept, 0], apart, atol=1e-4)


@pytest.mark.long
def test_the_rates_under_a_barostat_match_brute_force(tmp_path):
    overrides = OURS | {"dynamics.pressure": "100 bar", "stop": {"iterations": 60}}
    results = neus.run(dimer.config(bystanders=20), tmp_path, overrides=overrides, report=False)
    assert_rates_match_brute_force(results, 2000, 1000, 0.02, 0.25)


@pytest.mark.long
def test_a_molecule_needs_only_its_system(tmp_path):
    config = {
        key: table
        for key, table in peroxide.config(tmp_path).items()
        if key in ("system", "dynamics", "stop")
    }
    force_field = tmp_path / "peroxide.xml"
    force_field.write_text(force_field.read_text().replace('k1="4"', 'k1="12"'))
    neus.run(config, tmp_path / "run", overrides={"system.engine": "openmm"}, analyze=False)
    assert "pushes along O1_O2" in json.loads((tmp_path / "run" / "survey.json").read_text())["notes"][0]
    angles = [start["O1_O2"] for start in neus.check(tmp_path / "run" / "found.toml").starts.values()]
    assert np.abs(angles) == pytest.approx([90, 90], abs=30) and angles[0] * angles[1] < 0


def test_the_brownian_step_error_is_half_the_stiffness_at_the_starts():
    overrides = {"dynamics.integrator": "brownian", "dynamics.friction": "500 / ps"}
    x = 1.1  # at both starts, in units of the wells' distance from the barrier
    curvature = dimer.HEIGHT * (12 * x**2 - 4) / 0.1**2
    mobility = dimer.TIMESTEP / (500 * dimer.MASS / 2)
    error = assemble(load_config(dimer.config(), OURS | overrides)).problem.step_effect.error
    assert error == pytest.approx(curvature * mobility / 2, rel=0.01)


def test_what_the_bias_or_the_reversal_would_get_wrong_is_refused():
    function = {"cvs.d": {"function": lambda x: x[0, 0] + 0.2}, "walls": None}
    with pytest.raises(InputError, match=r'pushes along cvs\.d, and OpenMM cannot exert.*"guided"'):
        assemble(load_config(dimer.config(), OURS | function))
    config = dimer.config()
    config["system"]["topology"].addForce(openmm.DrudeForce())
    with pytest.raises(InputError, match="needs reversible dynamics, and Drude particles"):
        assemble(load_config(config, OURS))


@pytest.mark.parametrize(
    ("named", "told"),
    [
        (
            "d",
            [
                "The survey pushes along d",
                "It cannot push along own, since OpenMM cannot exert the force of a function CV here",
            ],
        ),
        ("own", ["The survey splits walkers along d, own"]),
    ],
)
def test_the_survey_leaves_out_a_cv_that_openmm_cannot_push_unless_the_basins_need_it(named, told):
    config = dimer.config()
    config["cvs"]["own"] = {"function": lambda x: abs(x[0, 2] - x[1, 2])}
    for basin in config["basins"].values():
        basin["range"] = {named: basin["range"]["d"]}
    loaded = load_config(config, OURS | {"sampling.method": "guided", "strata": None})
    assert list(scouting_for(loaded, None, None).describe()) == told
