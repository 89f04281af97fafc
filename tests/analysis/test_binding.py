"""Binding constants: the volume that a wall or a box leaves, and K_d against quadrature."""

import json
from dataclasses import replace
from math import pi

import numpy as np
import pytest
from scipy.integrate import quad

import neus_jax as neus
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.options import AnalysisOptions, Unbound
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.config.builders.binding import unbound_space
from neus_jax.config.builders.molecule import molecule_of
from neus_jax.config.load import load_config
from neus_jax.storage.log import SegmentLog
from oracles import dissolved_ions, well
from tests.runs import FIXTURES

IONS = dissolved_ions.config(1.2, start=0.26) | {
    "sampling": {"walkers": 2},
    "stop": {"steps": 8e6},
    "analysis": {"binding": {"bound": "B"}},
}
QUADRATURE = 0.1178
"""In M, from `dissolved_ions.dissociation_constant`, which takes too long to repeat here."""


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ions")
    return folder, neus.run(IONS, folder, report=False)


def test_a_run_from_a_bound_start_gives_the_dissociation_constant_of_quadrature(run):
    folder, results = run
    K_d, k_on, k_off, free_energy = (
        results.binding[name] for name in ("K_d", "k_on", "k_off", "free_energy")
    )
    width = np.log(K_d.high / K_d.low)  # some four standard errors
    assert abs(np.log(K_d.value / QUADRATURE)) < width < 0.8
    assert k_off.value == pytest.approx(1e12 * results.rate_ba.value)
    assert k_off.value / k_on.value == pytest.approx(K_d.value, rel=1e-3)
    assert free_energy.high == pytest.approx(2.4943 * np.log(K_d.high), rel=1e-4)
    assert json.loads((folder / "results.json").read_text())["binding"]["K_d"]["low"] == K_d.low


def test_a_basin_that_is_not_evenly_filled_warns_and_costs_k_on_its_interval(run):
    folder, results = run
    inner, outer = (space := results.options.unbound).volumes
    wrong = replace(results.options, unbound=space._replace(volumes=(inner, 3 * outer)))
    found = analyze_log(SegmentLog(folder), wrong)
    assert "not evenly filled" in found.warnings[-1] and "not evenly filled" not in str(results.warnings)
    assert [name for name, each in found.binding.items() if each.low is not None] == ["k_off"]


def test_the_equilibrium_method_measures_the_share_of_the_time_in_the_unbound_basin(tmp_path):
    """The volumes of the two parts of a well's basin B are their exact shares, so its concentration is 1 / nm³."""
    neus.run(well.config(0.2, 4e6, timestep=0.004, frame=0.02), tmp_path, analyze=False)
    exact = well.solve(0.2, frame=0.02)
    free, far = (np.trapezoid(exact.density * (exact.x >= edge), exact.x) for edge in (well.EDGE, 1))
    options = AnalysisOptions(paths=0, unbound=Unbound(1, "x", 1, (free - far, far), True))
    K_d = analyze_log(SegmentLog(tmp_path), options).binding["K_d"]
    assert abs(np.log(K_d.value * 0.602214 * exact.estimates["p_last_a"])) < np.log(K_d.high / K_d.low) < 0.8
    turned = analyze_log(SegmentLog(tmp_path), replace(options, between=Pair(("B",), ("A",))))
    assert turned.binding["K_d"].value == pytest.approx(K_d.value)


def test_the_volume_counts_the_soft_wall_and_the_attraction_of_the_ions():
    config, radii = load_config(IONS), np.linspace(1, 1.5, 201)
    wall = np.maximum(radii - 1.2, 0) ** 2 / 0.05**2 / 2
    exact = np.trapezoid(4 * pi * radii**2 * np.exp(-wall - dissolved_ions.potential(radii)), radii)
    inner, outer = unbound_space(config, molecule_of(config, None), None).volumes
    assert (inner, outer) == pytest.approx((exact / 2, exact / 2), rel=3e-3)


def test_a_box_leaves_its_volume_less_the_sphere_inside_the_basin(monkeypatch):
    config = load_config(IONS, {"walls": None})
    boxed = replace(molecule_of(config, None), box=np.diag([3.0, 4, 5]), beyond_jax="it has a box")
    swollen = np.vstack([np.zeros((2, 3)), np.diag([3.0, 4, 6])])
    monkeypatch.setattr(
        "neus_jax.storage.positions.StoredPositions.at", lambda _, rows: (swollen[None], [True])
    )
    space = unbound_space(config, boxed, FIXTURES / "format-2-openmm")
    assert space.ideal and sum(space.volumes) == pytest.approx(72 - quad(lambda r: 4 * pi * r**2, 0, 1)[0])
    with pytest.raises(neus.InputError, match="past half the box's width"):
        unbound_space(load_config(IONS, {"walls.d.upper": 1.4}), boxed, None)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"walls": None}, "nothing keeps the partners together; add a wall"),
        ({"analysis.binding.bound": "A"}, 'basin B has the smaller d; set bound = "B"'),
        ({"analysis.binding.bound": "C"}, r"analysis\.binding\.bound"),
        ({"basins.A": {"center": {"d": 1.1}, "radius": 0.1}}, "only if it is a range of one distance"),
        ({"cvs.x.position": 0, "walls.x": {"upper": 1}}, r"walls\.x may narrow"),
    ],
)
def test_check_refuses_a_pair_whose_volume_is_not_known(overrides, message):
    with pytest.raises(neus.InputError, match=message):
        neus.check(IONS, overrides=overrides)


def test_a_model_has_no_molar_constants():
    with pytest.raises(neus.InputError, match="need a molecule"):
        neus.check(well.config(0.3, 1e6), overrides={"analysis.binding.bound": "A"})


def test_a_bias_that_ends_far_short_of_its_wall_gets_a_warning():
    short = {"sampling.method": "equilibrium", "walls.d.upper": 2}
    (warning,) = neus.check(IONS, overrides=short).warnings
    assert "extend strata.d.range to 2" in warning
    assert not neus.check(IONS, overrides=short | {"strata.d.range": [0.25, 2]}).warnings
