"""Runs in a small box of water: which engine takes them, and that JAX's repeat to the bit."""

import mdtraj
import numpy as np
import pytest

import neus_jax as neus
from neus_jax.config.builders.problem import assemble
from neus_jax.config.load import load_config
from neus_jax.systems.files import bath
from tests import peroxide
from tests.runs import log_bytes


@pytest.fixture
def config(tmp_path):
    return peroxide.config(tmp_path, waters=4)


@pytest.mark.parametrize(
    ("overrides", "line"),
    [
        ({}, "run by JAX, which is faster"),
        ({"dynamics.pressure": "1 bar"}, "run by OpenMM, as it has a barostat"),
        ({"system.platform": "Reference"}, "run by OpenMM, as system.platform asks for it"),
        ({"cvs.shape": {"rmsd": [0, 1, 2, 3]}, "walls.shape.upper": 0.1}, "cannot push along shape, an rmsd"),
    ],
)
def test_the_faster_engine_takes_a_box_and_says_why(config, overrides, line):
    built = assemble(load_config(config, overrides))
    assert line in next(built.problem.engine.describe(built.setup))


def test_a_start_in_another_box_is_refused_by_jax(config, tmp_path):
    (other := tmp_path / "other.pdb").write_text(
        (tmp_path / "start.pdb").read_text().replace("17.000", "17.030")
    )
    with pytest.raises(neus.InputError, match=r"basins\.A\.start has a box of its own"):
        assemble(load_config(config, {"basins.A.start": str(other), "system.engine": "jax"}))


def test_a_run_that_began_in_openmm_stays_there(config, tmp_path, monkeypatch):
    brief = {"stop.iterations": 1, "sampling.max_frames": 1, "dynamics.frame": "1 fs"}
    with monkeypatch.context() as patch:
        patch.setattr(bath, "MAX_BOX_ATOMS", 0)
        patch.setattr("neus_jax.config.builders.molecule._last_read", {})
        neus.run(config, tmp_path / "run", overrides=brief, analyze=False)
    assert assemble(load_config(config, brief)).problem.engine.name == "jax"
    assert (
        assemble(load_config(config, brief, tmp_path / "run"), tmp_path / "run").problem.engine.name
        == "openmm"
    )


@pytest.mark.long
@pytest.mark.parametrize("method", ["guided", "paper", "equilibrium"])
def test_a_resumed_run_has_the_same_bits_and_whole_molecules(config, tmp_path, method):
    own = {"sampling.method": method, "walls.far.upper": 0.6, "cvs.far": {"distance": [1, 4]}}
    neus.run(config, tmp_path / "parts", overrides=own | {"stop.iterations": 5}, analyze=False)
    for name in ("parts", "whole"):
        results = neus.run(
            config, tmp_path / name, overrides=own | {"stop.iterations": 40}, report=name == "whole"
        )
    assert results.info.engine == "jax" and neus.status(tmp_path / "whole").step.startswith("the kernel")
    assert log_bytes(tmp_path / "parts") == log_bytes(tmp_path / "whole")
    paths = tmp_path / "whole/paths"
    path = mdtraj.load(next(paths.glob("*.dcd")), top=paths / "topology.pdb")
    np.testing.assert_allclose(path.unitcell_lengths, 1.7, rtol=1e-6)
    np.testing.assert_allclose(
        mdtraj.compute_distances(path, [[4, 5], [13, 15]], periodic=False), 0.09572, atol=1e-5
    )
