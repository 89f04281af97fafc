"""A run refuses a function that computes something else, however it is written, and only such a function."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import neus_jax
from neus_jax.config import snapshot
from neus_jax.config.builders import fingerprint
from neus_jax.config.builders.problem import assemble, run_info
from neus_jax.config.builders.starts import start_system
from neus_jax.config.load import load_config
from neus_jax.errors import InputError
from neus_jax.storage.info import write_info

CHAIN = {"dynamics": {}, "cvs.p": None, "analysis": None}


@dataclass
class Well:
    height: float = 1.0

    def __call__(self, x):
        return self.height * (x[0] ** 2 - 1) ** 2

    def step(self, key, x):
        return x + self.height * jax.random.normal(key, x.shape)


def begin(config, run):
    """What `run` does up to its first step, and then the log of one iteration."""
    (run / "log").mkdir(parents=True, exist_ok=True)
    snapshot.require_unchanged(config, run)
    built = assemble(config, run)
    snapshot.store(config, run, None, built.fingerprints)
    write_info(run, run_info(config, built))
    (run / "log" / "index.bin").write_bytes(b"\0" * 20)
    return built


def resume(well, changes, run):
    fingerprint.require_resumable(load_config(well, changes, run), {1: run})


def in_table(well):
    """One entry of a large constant, which no probe point reaches."""
    table = np.zeros(5000, np.float32)

    def energy(x):
        table[-1] = well.height
        return jnp.asarray(table)[jnp.abs(x[0]).astype(int)] * x[0]

    return energy


def by_callback(well):
    def force(x):
        return jax.pure_callback(lambda at: -np.float32(well.height) * at, x, x, vmap_method="expand_dims")

    return force


WAYS = {
    "callable object": lambda well: {"system.energy": well},
    "jitted": lambda well: {"system.energy": jax.jit(lambda x: well(x))},
    "large constant": lambda well: {"system.energy": in_table(well)},
    "callback": lambda well: {"system": {"force": by_callback(well)}},
    "bound method": lambda well: CHAIN | {"system": {"step": well.step}},
    "cv": lambda well: {"cvs.f": {"function": lambda x, p: well.height * p[0]}},
    "basin": lambda well: {"basins.B": {"union": [{"function": lambda cv: cv["x"] > well.height - 0.1}]}},
}


@pytest.mark.parametrize("way", WAYS)
def test_a_changed_parameter_is_refused_and_a_restored_one_resumes(way, well, tmp_path):
    parameters, run = Well(), tmp_path / "run"
    changes = WAYS[way](parameters)
    begin(load_config(well, changes), run)
    parameters.height = 1.001
    with pytest.raises(InputError, match=r"different config: (system|cvs|basins)\..* no longer computes"):
        resume(well, changes, run)
    parameters.height = 1.0
    resume(well, changes, run)


def test_a_sweep_refuses_a_changed_parameter_before_it_runs_anything(well, tmp_path):
    parameters, folder = Well(), tmp_path / "sweep"
    changes = {"system.energy": parameters}
    begin(load_config(well, changes), folder / "seed=1")
    parameters.height = 2.0
    with pytest.raises(InputError, match="no longer computes"):
        neus_jax.sweep(well, folder, overrides=changes)


def test_a_new_run_of_a_jitted_function_has_its_new_parameters(well):
    parameters, at = Well(), np.full((1, 1), 2, np.float32)
    changes = {"system.energy": jax.jit(lambda x: parameters(x))}
    for parameters.height in (1.0, 2.0):
        mechanics = start_system(load_config(well, changes), None).system.mechanics
        assert jax.jit(mechanics.force)(at).item() == -24 * parameters.height


def test_what_a_file_reads_is_part_of_it(well, tmp_path, monkeypatch):
    data, run = tmp_path / "elsewhere.txt", tmp_path / "run"
    (well.parent / "model.py").write_text(
        f"import os\nHEIGHT = float(os.environ['HEIGHT']) * float(open({str(data)!r}).read())\n"
        "def energy(x):\n    return HEIGHT * (x[0] ** 2 - 1) ** 2\n"
    )
    data.write_text("1")
    monkeypatch.setenv("HEIGHT", "1")
    begin(load_config(well), run)
    for variable, text in (("2", "1"), ("1", "2")):
        monkeypatch.setenv("HEIGHT", variable)
        data.write_text(text)
        with pytest.raises(InputError, match="no longer computes"):
            assemble(load_config(well), run)


def test_another_spelling_of_a_function_resumes(well, tmp_path):
    def renamed(position):
        """The same operations."""
        return 1.0 * (position[0] ** 2 - 1) ** 2

    first = begin(load_config(well, {"system.energy": Well()}), tmp_path / "run")
    assert (
        begin(load_config(well, {"system.energy": renamed}), tmp_path / "run").fingerprints
        == first.fingerprints
    )


def test_a_fingerprint_is_the_same_in_another_process(well, tmp_path):
    script = (
        "import json, sys, pathlib; from neus_jax.config.builders.problem import assemble;"
        "from neus_jax.config.load import load_config;"
        "print(json.dumps(assemble(load_config(sys.argv[1]), pathlib.Path(sys.argv[2])).fingerprints))"
    )
    here = begin(load_config(well), tmp_path / "run").fingerprints
    command = [sys.executable, "-c", script, tmp_path / "run" / "config.toml", tmp_path / "new"]
    there = subprocess.run(command, capture_output=True, check=True, env=os.environ | {"PYTHONHASHSEED": "7"})
    assert json.loads(there.stdout) == here


@pytest.mark.parametrize("way", ["energy", "step"])
def test_after_an_upgrade_of_jax_the_values_decide(way, well, tmp_path, monkeypatch, caplog):
    def upgraded(height):
        """Other operations, and other random numbers."""
        if way == "energy":
            return {"system.energy": lambda x: height * (x[0] - 1) ** 2 * (x[0] + 1) ** 2}
        return CHAIN | {"system": {"step": lambda key, x: Well(height).step(jax.random.fold_in(key, 1), x)}}

    run = tmp_path / "run"
    begin(load_config(well, WAYS["callable object" if way == "energy" else "bound method"](Well())), run)
    monkeypatch.setattr(fingerprint, "_environment", lambda: "jax 99")
    with pytest.raises(InputError, match="no longer computes"):
        resume(well, upgraded(1.01 if way == "energy" else 1.2), run)
    begin(load_config(well, upgraded(1.0)), run)
    assert "compared only by its values" in caplog.text
    with pytest.raises(InputError, match="no longer computes"):  # from now on exactly
        resume(well, upgraded(1.00001), run)


def test_a_run_stored_without_fingerprints_resumes_by_its_old_hash_and_gains_them(well, tmp_path):
    def energy(x):
        return parameters(x)

    parameters, run = Well(), tmp_path / "run"
    begin(load_config(well, {"system.energy": energy}), run)
    path = run / "inputs" / "manifest.json"
    manifest = json.loads(path.read_text())
    path.write_text(json.dumps({key: manifest[key] for key in ("config_name", "files", "fixed", "warnings")}))
    with pytest.raises(InputError, match=r"system\.energy was"):
        resume(well, {"system.energy": Well()}, run)
    begin(load_config(well, {"system.energy": energy}), run)
    assert json.loads(path.read_text()) == manifest


def test_an_edit_of_a_file_included_from_another_folder_is_refused(peptide, tmp_path):
    (tmp_path / "library").mkdir()
    included, run = tmp_path / "library" / "bonds.itp", tmp_path / "run"
    included.write_text("1 2 1 0.15 1000\n")
    (peptide.parent / "topol.top").write_text('#include "bonds.itp"\n')
    changes = {"system": {"structure": "C7eq.pdb", "topology": "topol.top", "include_dir": "../library"}}
    (run / "log").mkdir(parents=True)
    snapshot.store(load_config(peptide, changes), run, None, {})
    (run / "log" / "index.bin").write_bytes(b"\0" * 20)
    included.write_text("1 2 1 0.15 2000\n")
    with pytest.raises(InputError, match=r"the included file bonds\.itp changed"):
        snapshot.require_unchanged(load_config(peptide, changes), run)
    included.unlink()
    snapshot.require_unchanged(load_config(peptide, changes), run)
