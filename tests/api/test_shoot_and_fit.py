"""On a double well in x with a harmonic y, whose committor is a quadrature in x alone."""

import json
import shutil

import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import neus_jax
from neus_jax.analysis.shooting import pick_states
from neus_jax.analysis.tpt.outcomes import Stretch
from neus_jax.errors import InputError
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

KT = 0.2
MODEL = """
def energy(r):
    return (r[0] ** 2 - 1) ** 2 + 2 * r[1] ** 2

def skew(r):
    return r[0] + r[1]
"""


def exact(x):
    points = np.linspace(-0.8, 0.8, 2001)
    integral = cumulative_trapezoid(np.exp((points**2 - 1) ** 2 / KT), points, initial=0)
    return np.interp(x, points, integral / integral[-1])


def config(folder):
    (folder / "model.py").write_text(MODEL)
    return {
        "system": {"energy": f"{folder}/model.py:energy"},
        "dynamics": {"integrator": "brownian", "kT": KT, "timestep": 0.002, "friction": 1, "frame": 0.01},
        "cvs": {"x": {"position": 0}, "skew": {"function": f"{folder}/model.py:skew"}},
        "basins": {
            "A": {"range": {"x": [-np.inf, -0.8]}, "start": [-1.0, 0.0]},
            "B": {"range": {"x": [0.8, np.inf]}, "start": [1.0, 0.0]},
        },
        "strata": {"x": {"range": [-1, 1], "count": 8}},
        "sampling": {"method": "paper", "walkers": 32, "replicas": 1},
        "stop": {"iterations": 200},
    }


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("well")
    neus_jax.run(config(folder), folder / "run")
    return folder / "run"


@pytest.fixture(scope="module")
def fitted(run):
    return neus_jax.fit(run, inputs=["positions"], steps=1500)


@pytest.fixture
def unanalysed(monkeypatch):
    """Makes `run` return its log."""
    monkeypatch.setattr("neus_jax.api.run.analyze_run", lambda folder, **_: SegmentLog(folder))


def x_of(run, shooting):
    return StoredPositions(run).at(shooting.frames)[0][:, 0]


def test_the_network_learns_the_exact_committor_and_which_input_matters(fitted):
    x, y = np.meshgrid(np.linspace(-0.7, 0.7, 29), [-0.2, 0, 0.2])
    q = fitted.committor(positions=np.column_stack([x.ravel(), y.ravel()]))
    assert np.sqrt(np.mean((q - exact(x.ravel())) ** 2)) < 0.02
    assert fitted.importance["position 0"] > 0.2
    assert abs(fitted.importance["position 1"]) < 0.005
    assert fitted.held_out_error == pytest.approx(fitted.training_error, rel=0.1)
    assert np.abs(np.diff(fitted.calibration)).max() < 0.05


def test_a_poor_input_has_a_larger_held_out_error(run, fitted, tmp_path):
    poor = neus_jax.fit(run, inputs=["skew"], steps=300, out=tmp_path)
    # The outcomes' noise is common to both, so the squares differ by the poor committor's own squared error.
    assert poor.grid_error == fitted.grid_error
    assert poor.held_out_error**2 - fitted.held_out_error**2 > 0.1**2
    assert json.loads((tmp_path / "fit.json").read_text())["held_out_error"] == poor.held_out_error


def test_traced_outcomes_are_unbiased_given_the_exact_model(run):
    stretch = Stretch(SegmentLog(run), 100, 200, np.array([0.0, 1.0]))
    x, rows = stretch.frames.cvs[:, 0], np.flatnonzero(stretch.departures(stretch.frames.segments["weight"]))
    rows = rows[(x[rows] > 0.05) & (x[rows] < 0.3)]
    missed = stretch.outcomes(rows, exact(x[stretch.open_ends])) - exact(x[rows])
    parts = [part.mean() for part in np.array_split(missed, 10)]
    assert missed.std() > 0.05
    assert abs(np.mean(parts)) < 4 * np.std(parts) / 3 < 0.03


def test_shooting_tells_a_good_committor_from_a_poor_one(run, fitted, caplog):
    poor = neus_jax.shoot(run, grid=["skew"], states=200)
    good = neus_jax.shoot(run, committor="neural", states=200)
    for shooting in (poor, good):
        assert 0.4 <= shooting.predicted.min() <= shooting.predicted.max() <= 0.6
        q = exact(x_of(run, shooting))
        chi_square = np.sum((shooting.measured - q) ** 2) / np.sum(q * (1 - q) / shooting.shots)
        assert 0.6 < chi_square < 1.5
    assert good.width == pytest.approx(good.binomial_width, rel=0.2)
    assert poor.width > 2 * good.width
    assert poor.error == pytest.approx(spread_at_equilibrium(run, poor), rel=0.1)
    page = (run / "report.html").read_text()
    assert all(f'alt="{name}"' in page for name in ("fit", "shooting-neural", "shooting-skew"))
    (warning,) = [each for each in stored_warnings(run) if "contradict" in each]
    assert "(skew)" in warning and f"{poor.error:.2f} RMS" in warning and warning in caplog.messages
    assert "No check warns" not in page and page.count("<li>Shots contradict the committor (skew)") == 1
    assert neus_jax.analyze(run, report=False).warnings.count(warning) == 1


def stored_warnings(run):
    return json.loads((run / "results.json").read_text())["warnings"]


def test_states_are_picked_by_weight(run, fitted):
    log = SegmentLog(run)
    rows, _ = pick_states(log, None, fitted.committor, (0, 1), 5000, seed=0)
    x = np.linspace(-0.8, 0.8, 801)
    expected = np.average(np.abs(x), weights=np.exp(-((x**2 - 1) ** 2) / KT))
    sampled = np.abs(log.read(100, 200).frames["cvs"][:, 0])
    assert sampled[sampled < 0.8].mean() < expected - 0.1
    assert np.abs(log.frames_at(rows)["cvs"][:, 0]).mean() == pytest.approx(expected, abs=0.02)


def spread_at_equilibrium(run, shooting):
    x = np.linspace(-0.8, 0.8, 801)
    skew = StoredPositions(run).at(shooting.frames)[0].sum(axis=1, keepdims=True)
    density = np.exp(-((x**2 - 1) ** 2 + 2 * (skew - x) ** 2) / KT)
    squares = (exact(x) - shooting.predicted[:, None]) ** 2
    return np.sqrt(np.mean((density * squares).sum(axis=1) / density.sum(axis=1)))


def test_the_network_closes_traceback(run, fitted, tmp_path):
    options = {"grids": [["x"]], "out": tmp_path, "report": False}
    neural, grid = (
        neus_jax.analyze(run, committor=name, **options).fields["x",] for name in ("neural", "grid")
    )
    assert np.nanmax(np.abs(neural["q_forward"] - exact(neural.centers[0]))) < 0.04
    assert np.nanmax(np.abs(neural["q_forward"] - grid["q_forward"])) > 1e-4


@pytest.mark.usefixtures("unanalysed")
def test_the_network_stratifies_a_new_run(run, fitted, tmp_path):
    second = config(tmp_path)
    second["cvs"]["q"] = {"committor": str(run / "committor.npz")}
    second |= {"strata": {"q": {"range": [0, 1], "count": 6}}, "stop": {"iterations": 10}}
    log = neus_jax.run(second, tmp_path / "run")
    x, _, q = log.read(0, 10).frames["cvs"].T
    assert log.info.stratified == ("q",)
    assert np.abs(q - exact(x)).mean() < 0.02


@pytest.mark.usefixtures("unanalysed")
def test_a_committor_of_momentum_is_not_shot_with_fresh_velocities(tmp_path):
    inertial = config(tmp_path)
    inertial["dynamics"] |= {"integrator": "langevin", "timestep": 0.01, "frame": 0.1}
    inertial["cvs"]["p"], inertial["stop"] = {"momentum": 0}, {"iterations": 10}
    neus_jax.run(inertial, tmp_path / "run")
    with pytest.raises(InputError, match="depends on p, which changes when velocities"):
        neus_jax.shoot(tmp_path / "run", grid=["x", "p"], between=(0, 1))


def test_without_positions_only_cvs_can_be_fitted(run, fitted, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run", ignore=shutil.ignore_patterns("positions.bin"))
    with pytest.raises(InputError, match="no stored positions"):
        neus_jax.shoot(copy, committor="neural")
    with pytest.raises(InputError, match="keep_positions"):
        neus_jax.fit(copy, inputs=["positions"])


@pytest.mark.parametrize(
    ("verb", "arguments", "message"),
    [
        ("shoot", {"between": (0.6, 0.4)}, "between: .* low first"),
        ("shoot", {"between": (0.5, 0.5 + 1e-12), "committor": "neural"}, "no stored state has q"),
        ("shoot", {"shots": 1}, "shots: 1"),
        ("shoot", {"states": 10**6}, "limit for this system"),
        ("shoot", {"grid": ["z"]}, "z"),
        ("shoot", {"committor": "missing.npz"}, "no such file"),
        ("shoot", {"committor": "neural", "bins": 5}, "describe the grid committor"),
        ("fit", {"hidden": [0]}, "hidden: 0"),
        ("fit", {"steps": 2.5}, "steps: 2.5"),
        ("fit", {"inputs": ["skw"]}, "did you mean skew"),
    ],
)
def test_bad_arguments_are_refused(run, fitted, verb, arguments, message):
    with pytest.raises(InputError, match=message):
        getattr(neus_jax, verb)(run, **arguments)
