"""The commands: what they pass on, what they print, and their exit statuses."""

import io
import json
import shlex
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace

import pytest

import neus_jax
from neus_jax.cli import commands, display
from neus_jax.cli.main import main
from neus_jax.config.load import load_config
from neus_jax.errors import RunError, StoppedEarly
from neus_jax.storage.progress import Progress


@pytest.fixture
def neus(capsys):
    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return call


def test_init_lists_copies_and_never_overwrites(neus, tmp_path):
    status, out, _ = neus("init")
    assert status == 0
    assert {"alanine-dipeptide", "alanine-dipeptide-paper", "muller-brown", "lj7"} <= set(out.split())
    assert (
        neus("init", "alanine-dipeptide-paper", tmp_path)[0]
        == neus("init", "alanine-dipeptide-paper", tmp_path)[0]
        == 0
    )
    assert {path.name for path in tmp_path.iterdir()} == {"config.toml", "C7eq.pdb", "C7ax.pdb"}
    status, _, err = neus("init", "muller-brown", tmp_path)
    assert status == 2 and "config.toml exists" in err
    assert "seeding" in (tmp_path / "config.toml").read_text()
    assert "did you mean muller-brown?" in neus("init", "muler-brown", tmp_path)[2]


@pytest.mark.parametrize("name", ["[/bold] kT[0.2]", "a\\b*?", "{0} 100%s 'x\" |#$", "gs://å"])
def test_messages_give_a_path_as_it_is(neus, tmp_path, name):
    folder = tmp_path / name
    command = neus("init", "double-well", folder)[1].partition("with: ")[2]
    assert shlex.split(command) == ["neus", "run", str(folder / "config.toml"), "--out", str(folder / "run")]
    assert f"{folder} is not a run" in neus("status", folder)[2]
    status, _, err = neus("status", folder, folder)
    assert status == 2 and "Traceback" not in err


def test_make_run_gives_the_command_a_config_whose_files_exist(neus, monkeypatch):
    root, loaded = Path(__file__).parents[2], []
    recipe = subprocess.run(
        ["make", "--dry-run", "run"], cwd=root, capture_output=True, text=True, check=True
    )
    (line,) = (line for line in recipe.stdout.splitlines() if "/neus " in line)
    monkeypatch.chdir(root)
    monkeypatch.setattr(neus_jax, "run", lambda config, *_, **__: loaded.append(load_config(config, {})))
    monkeypatch.setattr(display, "show_results", lambda *_: None)
    assert neus(*line.split()[1:])[0] == 0
    assert {"phi", "psi"} <= set(loaded[0].cvs)
    assert "ALA" in loaded[0].system.structure.read_text()


def test_the_version_is_the_installed_one(neus):
    assert neus("--version")[1].strip() == version("neus-jax")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "CONFIG"], "--out"),
        (
            ["run", "CONFIG", "--out", "RUN", "--set", "stop.stepz=5"],
            "stop.stepz: there is no such key; did you mean",
        ),
        (["run", "CONFIG", "--out", "RUN", "--set", "stop.steps"], "write KEY=VALUE"),
        (["run", "CONFIG", "--out", "RUN", "--set", "cvs.x.position=4"], "cvs.x.position"),
        (["run", "gone.toml", "--out", "RUN"], "gone.toml: there is no such file"),
        (["sweep", "CONFIG", "--out", "RUN", "--vary", "strata.*.widht=1,2"], "did you mean width?"),
        (["sweep", "CONFIG", "--out", "RUN", "--seeds", "0"], "seeds: 0"),
        (["status", "RUN"], "is not a run"),
        (["analyze", "RUN"], "is not a run"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_bad_input_gets_a_message_and_status_2_and_writes_nothing(neus, tmp_path, arguments, message):
    names = {"CONFIG": neus_jax.init("double-well", tmp_path), "RUN": tmp_path / "run"}
    status, out, err = neus(*(names.get(word, word) for word in arguments))
    assert (status, out) == (2, "")
    assert message in err and "Traceback" not in err
    assert not names["RUN"].exists()


@pytest.mark.parametrize(("error", "status"), [(RunError("broken"), 1), (StoppedEarly("saved"), 75)])
def test_failures_and_stops_have_their_statuses(neus, monkeypatch, error, status):
    def run(*_, **__):
        raise error

    monkeypatch.setattr("neus_jax.run", run)
    found, _, err = neus("run", "config.toml", "--out", "run")
    assert found == status and str(error) in err


def test_options_reach_the_api(neus, monkeypatch):
    calls = []

    def record(*_, **keywords):
        calls.append(keywords)
        return SimpleNamespace(summary=lambda: "", raise_failures=lambda: None)

    for name in ("analyze", "shoot", "fit", "sweep", "import_westpa"):
        monkeypatch.setattr(neus_jax, name, record)
    monkeypatch.setattr(display, "show_results", lambda *_: None)
    cases = {
        "analyze R --grid phi,psi --grid phi --bins phi=7,psi=9 --lag 2ps --burn-in 0.5": {
            "grids": [["phi", "psi"], ["phi"]],
            "bins": {"phi": 7, "psi": 9},
            "lag": "2ps",
            "burn_in": 0.5,
        },
        "shoot R --between 0.49,0.51 --grid a,b": {"between": [0.49, 0.51], "grid": ["a", "b"]},
        "fit R --inputs phi,dihedrals --hidden 8,4": {"inputs": ["phi", "dihedrals"], "hidden": [8, 4]},
        "import W --config C --out R --set import.iteration=5ps": {"overrides": {"import.iteration": "5ps"}},
        "sweep C --out D --vary a.*.b=45,6e1 --vary c=1fs,2fs --seeds 3 --slurm --sbatch time=1:00 --sbatch hold": {
            "vary": {"a.*.b": [45, 60], "c": ["1fs", "2fs"]},
            "seeds": 3,
            "slurm": {"time": "1:00", "hold": True},
        },
    }
    for command, expected in cases.items():
        assert neus(*command.split())[0] == 0
        assert {key: calls[-1][key] for key in expected} == expected


def test_lists_are_split_outside_brackets_and_quotes():
    assert commands._values("[-1, 1], {a = 1, b = 2}, 'x,y', 2 fs") == [
        [-1, 1],
        {"a": 1, "b": 2},
        "x,y",
        "2 fs",
    ]


def test_help_and_status_load_nothing_heavy(tmp_path):
    (tmp_path / ".neus-run").touch()
    script = (
        "import json, sys; from neus_jax.cli.main import main\n"
        "print(json.dumps([main(['--help']), main(['status', sys.argv[1]]), list(sys.modules)]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, tmp_path], capture_output=True, text=True, check=True
    )
    *statuses, modules = json.loads(done.stdout.splitlines()[-1])
    assert statuses == [0, 0]
    assert not {"jax", "numpy", "scipy", "pint", "matplotlib", "pydantic"} & set(modules)


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_shows_the_time_left_and_a_log_gets_few_plain_lines(monkeypatch, terminal):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("COLUMNS", "100")
    with display.progress_bar("sampling") as show:
        for step in range(100):
            show(0.25, display.brief(Progress("running", steps=step * 10**6, seconds_left=3725)))
    text = stream.getvalue()
    assert "25%" in text and "1:02:05 left" in text
    assert terminal or (text.count("\n") == 1 and "\x1b" not in text)
