import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import tomli_w

from neus_jax.config.reversibility import ENERGY_MODELS, known_reversible
from neus_jax.storage.info import read_info, write_info
from neus_jax.systems.models import MODELS

MOLECULE = Path(__file__).parents[1] / "fixtures" / "format-1"
ENERGY, PLAIN = {"energy": "f.py:energy"}, {"position": 0}


def test_a_molecule_is_reversible_unless_its_run_was_imported(tmp_path):
    assert known_reversible(MOLECULE)
    shutil.copy(MOLECULE / "config.toml", tmp_path)
    write_info(tmp_path, replace(read_info(MOLECULE), weights="given"))
    assert not known_reversible(tmp_path)


def test_the_models_with_an_energy_are_all_named():
    assert set(ENERGY_MODELS) == {name for name, model in MODELS.items() if model.energy}


@pytest.mark.parametrize(
    ("system", "integrator", "cv", "reversible"),
    [
        (ENERGY, "langevin", PLAIN, True),
        ({"model": "muller-brown"}, "brownian", {"function": "f.py:cv"}, True),
        (ENERGY, "langevin", {"function": "f.py:cv"}, False),
        (ENERGY, "langevin", {"momentum": 0}, False),
        (ENERGY, "brownian", PLAIN | {"period": 1}, False),
        (ENERGY | {"box": 1}, "brownian", PLAIN, False),
        ({"force": "f.py:force"}, "brownian", PLAIN, False),
        ({"model": "maier-stein"}, "brownian", PLAIN, False),
        ({"model": "driven-lattice"}, "brownian", PLAIN, False),
    ],
)
def test_a_model_is_reversible_only_if_nothing_can_drive_it(tmp_path, system, integrator, cv, reversible):
    write_info(tmp_path, replace(read_info(MOLECULE), time_unit="reduced"))
    config = {"system": system, "dynamics": {"integrator": integrator}, "cvs": {"x": cv}}
    (tmp_path / "config.toml").write_text(tomli_w.dumps(config))
    assert known_reversible(tmp_path) == reversible
