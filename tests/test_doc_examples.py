"""The examples of the tutorial, the Python page and the config reference work as written."""

import json
import re
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

import neus_jax
from neus_jax.analysis.options import MAX_CELLS
from neus_jax.cli.main import main
from neus_jax.config.builders.problem import MAX_WALKERS
from neus_jax.config.regions import MAX_STRATA
from neus_jax.config.schema import analysis
from neus_jax.config.schema import regions as region_schema
from neus_jax.config.schema import simulation as schema
from neus_jax.config.schema.table import Table
from neus_jax.systems.bath import MAX_BOX_ATOMS
from neus_jax.systems.files.reader import read_molecule
from neus_jax.systems.molecule import MAX_ATOMS

DOCS = Path(__file__).parents[1] / "docs"


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


def test_the_tutorial_leads_to_a_report(tmp_path, monkeypatch, capsys):
    """With a few iterations at each `neus run`."""
    monkeypatch.chdir(tmp_path)
    # A run at each temperature would compile anew, so the sweep is planned and summed up without its runs.
    monkeypatch.setattr("neus_jax.sweeps.launch.run_locally", lambda *_: None)
    iterations = 0
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        program, *arguments = shlex.split(line)
        if {"tetra/run", "water/run"} & set(
            arguments
        ):  # these take a minute, and other tests have cheaper ones
            continue
        if program == "cd":
            monkeypatch.chdir(*arguments)
            Path("mine.toml").write_text(*blocks("tutorial.md", "toml"))
            continue
        if program == "echo":
            Path(arguments[-1]).write_text(arguments[0])
            continue
        if arguments[:2] == ["run", "mine.toml"]:
            iterations += 3
            arguments += ["--set", f"stop.iterations={iterations}"]
        assert main(arguments) == (75 if arguments[0] == "sweep" else 0), line
    assert json.loads(Path("run/results.json").read_text())["iterations"] == 6
    assert Path("run/report.html").is_file()
    assert np.load("along-phi/fields-phi.npz")["free_energy"].shape == (72,)
    omega = np.load("with-omega/fields-phi-omega.npz")
    assert np.nansum(omega["probability"][:, abs(omega["edges_omega"][1:]) > 120]) > 0.99  # the bond is trans
    assert Path("amide/heat/activation.csv").is_file()
    printed = capsys.readouterr().out
    assert "in basin A" in printed and "The survey pushes along phi_2, psi_2, phi_3" in printed
    assert "run by JAX" in printed


def test_the_tutorials_recipe_gives_a_box_that_jax_takes(tmp_path, monkeypatch):
    config = tomllib.loads(neus_jax.init("tetrapeptide", tmp_path / "tetra").read_text(encoding="utf-8"))
    (tmp_path / "tutorial").mkdir()
    monkeypatch.chdir(tmp_path / "tutorial")
    (recipe,) = blocks("tutorial.md", "python")
    exec(recipe.replace("25_000", "25").replace("maxIterations=100", "maxIterations=10"), {})
    molecule = read_molecule(
        Path("wet.pdb"), forcefield=[*config["system"]["forcefield"], "amber14/tip3p.xml"]
    )
    assert molecule.bath.solute == 42 and molecule.masses.sum() / np.linalg.det(molecule.box) / 602.2 > 0.9


def test_the_python_page_finds_the_exact_rate(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks("python.md", "python"):
        exec(block, names)

    def integral(sign, low, high):
        return quad(lambda x: np.exp(sign * (x**2 - 1) ** 2 / 0.2), low, high)[0]

    exact, rate = 0.2 / (integral(1, -0.8, 0.8) * integral(-1, -3, 0)), names["rate"]
    assert abs(np.log(rate.value / exact)) < np.log(rate.high / rate.low) < 1  # within twice its half-width
    assert "finished\nstrata.x.width: 0.2 leaves gaps between centres 0.3 apart" in capsys.readouterr().out


@pytest.mark.parametrize("block", blocks("config.md", "toml"), ids=lambda block: block.split()[0])
def test_each_table_of_the_reference_fits_the_dipeptide(block, tmp_path):
    config = neus_jax.init("alanine-dipeptide", tmp_path)
    tables = tomllib.loads(block)
    method = {"sampling.method": "paper"} if "strata" in tables else {}
    assert neus_jax.check(config, overrides=tables | method).warnings == ()


def test_the_reference_has_every_key_and_limit():
    text = (DOCS / "config.md").read_text(encoding="utf-8")
    members = [member for module in (schema, region_schema, analysis) for member in vars(module).values()]
    tables = [each for each in members if isinstance(each, type) and issubclass(each, Table)]
    keys = {field.alias or name for table in tables for name, field in table.model_fields.items()}
    rows = [line.split("|") for line in text.splitlines() if line.startswith("| `")]
    # A key has a row of its own, or is in the third column, which lists a CV's further keys.
    documented = set(re.findall(r"`(\w+)(?: = \w+)?`", " ".join(row[1] + row[3] for row in rows)))
    assert documented == keys - {"A", "B", "grid", "voronoi"}
    assert all(
        f"| {limit:,} |" in text for limit in (MAX_STRATA, MAX_WALKERS, MAX_CELLS, MAX_ATOMS, MAX_BOX_ATOMS)
    )
