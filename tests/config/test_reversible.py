import jax
import jax.numpy as jnp
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble, run_info
from neus_jax.config.load import load_config
from neus_jax.storage.info import read_info, write_info
from oracles import well

EQUILIBRIUM = {"sampling.method": "equilibrium"}
GUIDED = {"sampling.method": "guided"}


def ring(position):
    return jnp.cos(jnp.pi * position[0] / 2)


def tilted(position):
    return ring(position) - 0.1 * position[0]


ROUND = {"basins.A.range.x": [-1.2, -0.8], "basins.B.range.x": [0.8, 1.2]}


@pytest.mark.parametrize(
    ("example", "named"),
    [
        ("maier-stein", "maier-stein is driven"),
        ("driven-lattice", "Markov step"),
        ("double-well", "cvs.p is a momentum CV"),
    ],
)
def test_examples_that_are_not_reversible_are_refused_by_name(tmp_path, example, named):
    with pytest.raises(neus.InputError, match=f'{named}.*use NEUS, sampling.method = "guided"'):
        neus.run(neus.init(example, tmp_path), tmp_path / "run", overrides=EQUILIBRIUM)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ({"system": {"force": lambda x: -x}}, "system.force may be driven"),
        ({"system": {"step": lambda key, x: x}, "dynamics": {}}, "system.step is a Markov step"),
        (ROUND | {"system": {"energy": tilted, "box": 4}}, "does not repeat after system.box"),
        (ROUND | {"system.energy": tilted, "cvs.x.period": 4}, "does not repeat after cvs.x.period"),
        ({"cvs.x": {"function": lambda x: jnp.round(20 * x[0]) / 20}}, "gradient of cvs.x"),
        ({"cvs.x": {"function": lambda x: (x[0] + jax.lax.stop_gradient(x[0])) / 2}}, "gradient of cvs.x"),
    ],
)
def test_what_would_make_the_weights_wrong_is_refused(overrides, named):
    with pytest.raises(neus.InputError, match=f"{named}.*NEUS"):
        neus.check(well.config(0.2, 1e6), overrides=overrides)


@pytest.mark.parametrize(
    "overrides",
    [
        ROUND | {"system": {"energy": ring, "box": 4}},
        {"cvs.x": {"function": lambda x: jnp.clip(x[0], -0.9, 0.9) ** 3}},
    ],
)
def test_a_periodic_energy_and_a_cv_with_kinks_are_accepted(overrides):
    assert "64 biased walkers" in str(neus.check(well.config(0.2, 1e6), overrides=overrides))


@pytest.mark.parametrize("example", ["lj7", "muller-brown", "three-hole"])
def test_reversible_examples_need_only_the_method_changed(tmp_path, example):
    assert "biased walkers" in str(neus.check(neus.init(example, tmp_path), overrides=EQUILIBRIUM))


@pytest.mark.parametrize(
    ("example", "overrides", "reversible"),
    [
        ("lj7", {"system.model": "lj7"}, True),
        ("lj7", {"system.model": "Lennard-Jones-7"}, True),
        ("double-well", {}, False),
        ("maier-stein", {}, False),
        (None, ROUND | {"system": {"energy": ring, "Box": 4}}, True),
        (None, ROUND | {"system": {"energy": tilted, "Box": 4}}, False),
        (None, ROUND | {"system": {"energy": tilted, "box": 4}}, False),
    ],
)
def test_a_run_stores_one_verdict_however_its_config_is_spelt(tmp_path, example, overrides, reversible):
    config = load_config(
        neus.init(example, tmp_path) if example else well.config(0.2, 1e6), overrides | GUIDED
    )
    write_info(tmp_path, run_info(config, assemble(config)))
    assert read_info(tmp_path).reversible is reversible
