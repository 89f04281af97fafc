"""A CV that is computed from stored positions gives the maps that recording it gives, or says why it cannot."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import t as student

import neus_jax
from neus_jax.analysis.pipeline import analyze_log
from neus_jax.cli.main import main
from neus_jax.config.added import added_cvs
from neus_jax.config.builders.problem import assemble, run_info
from neus_jax.config.document import read_document
from neus_jax.config.load import load_config
from neus_jax.config.snapshot import store
from neus_jax.errors import InputError
from neus_jax.storage.info import read_info, write_info
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions, write_path_positions, write_positions
from neus_jax.systems import layout
from oracles import well
from tests.runs import FIXTURES

KT, AGAIN = 0.3, {"again": {"position": 1}}
GRID = {"bins": 8, "report": False}
TRACED = {"q_forward_traceback", "paths", "paths_ab", "paths_ba"}


@pytest.fixture(scope="module", params=["equilibrium", "guided", "paper"])
def recorded(request, tmp_path_factory):
    """A run that records y and keeps all positions. `again` is the same CV, added afterwards."""
    folder, config = tmp_path_factory.mktemp("valley"), well.valley_config(KT, 1.5e6)
    config["cvs"]["y"] = AGAIN["again"]
    config["sampling"] = {"method": request.param}
    if request.param != "equilibrium":
        config["sampling"] |= {"replicas": 8, "walkers": 4}
    neus_jax.run(config, folder, analyze=False)
    return folder


def with_positions(run, folder, first, stop):
    """A copy with the latest positions of only these iterations and half of the one before. All are kept as paths."""
    copy, log = shutil.copytree(run, folder / "copy"), SegmentLog(run)
    rows = np.arange(log.frames)
    positions = StoredPositions(run).at(rows)[0]
    low, high = log.frame_offsets[first - 1 : first + 1].sum() // 2 if first else 0, log.frame_offsets[stop]
    (copy / "positions.bin").unlink()
    write_positions(copy, log.info, 10**9, low, positions[low:high])
    write_path_positions(copy, log.info, 10**9, 0, rows, positions)
    return copy


def assert_same(found, expected, withheld=()):
    for name, array in expected.arrays.items():
        if name.removesuffix("_error") in withheld:
            assert np.isnan(found[name]).all(), name
        else:
            assert np.isfinite(array).any() or "traceback" in name, name
            np.testing.assert_allclose(found[name], array, rtol=1e-9, atol=1e-15, err_msg=name)


def test_with_all_positions_every_field_is_that_of_the_recorded_cv(recorded, tmp_path):
    grids = [["x", "y"], ["x", "again"]]
    channels = {name: {"cv": "x", "at": 0, "within": {name: [0, 9]}} for name in ("y", "again")}
    results = neus_jax.analyze(recorded, cvs=AGAIN, grids=grids, channels=channels, out=tmp_path, **GRID)
    assert_same(results.fields["x", "again"], results.fields["x", "y"])
    assert results.channels["again"]["ab"].value == pytest.approx(results.channels["y"]["ab"].value)
    assert json.loads((tmp_path / "results.json").read_text())["stored_share"] == 1


def test_late_positions_give_the_exact_map_and_leave_the_rates(recorded, tmp_path):
    log, ranges = SegmentLog(recorded), dict.fromkeys(("y", "again"), (-1.0, 1.0))
    copy = with_positions(recorded, tmp_path, first := 3 * log.iterations // 4, log.iterations)
    results = neus_jax.analyze(copy, cvs=AGAIN, grids=[["y"], ["again"]], ranges=ranges, **GRID)
    whole = neus_jax.analyze(copy, grids=[["y"]], ranges={"y": ranges["y"]}, **GRID)
    assert results.estimates == whole.estimates
    assert_same(results.fields["y",], whole.fields["y",])

    fields, exact = results.fields["again",], well.valley_probability(KT, np.linspace(-1, 1, 9))
    # Each of eight bins may miss by chance, with a probability of 0.1%. A jackknife has eight groups or more.
    assert (abs(fields["probability"] - exact) < student.ppf(0.9995, 7) * fields["probability_error"]).all()
    assert (fields["probability_error"] < 0.25 * exact).all()

    # The same frames of the recorded CV give the same fields, so none rests on a position that is gone.
    start = int(results.notes[-1].split("from iterations ")[1].split()[0].replace(",", ""))
    assert first <= start < (first + log.iterations) / 2
    same_frames = analyze_log(log, replace(whole.options, burn_in=start, moves_from=whole.burn_in))
    # The paper's method keeps old starts in its flux lists, and a step from one has no known displacement.
    withheld = {"equilibrium": set(), "guided": TRACED}.get(
        log.info.weights, TRACED | {"current_ab", "current_ba"}
    )
    assert_same(fields, same_frames.fields["y",], withheld)
    assert any("withheld: q_forward_traceback" in each for each in results.warnings) == bool(withheld)
    assert results.stored_share == pytest.approx(
        (log.iterations - start) / (log.iterations - whole.burn_in), 0.2
    )
    assert all((path.cvs[1:, 2] == path.cvs[1:, 1]).all() for path in results.paths) and results.paths


@pytest.mark.parametrize("recorded", ["guided"], indirect=True)
class TestOneMethod:
    def test_positions_that_lag_behind_the_log_end_the_maps_early(self, recorded, tmp_path):
        stop = SegmentLog(recorded).iterations - 5
        results = neus_jax.analyze(with_positions(recorded, tmp_path, 0, stop), cvs=AGAIN, **GRID)
        shorter = analyze_log(
            SegmentLog(recorded, stop),
            replace(results.options, grids=(("y",),), burn_in=results.burn_in),
        )
        assert list(results.fields) == [("x",), ("again",)] and results.iterations == stop + 5
        assert_same(results.fields["again",], shorter.fields["y",])

    def test_what_needs_the_lost_positions_is_withheld_or_refused(self, recorded, tmp_path):
        stop = SegmentLog(recorded).iterations
        copy = with_positions(recorded, tmp_path, first := 3 * stop // 4, stop)
        fields = neus_jax.analyze(copy, cvs=AGAIN, estimator="traceback", **GRID).fields["again",]
        kept = {
            name for name, array in fields.arrays.items() if np.isfinite(array).any() and "error" not in name
        }
        assert kept == {"probability", "free_energy", "q_backward", "q_forward_closed", "in_a", "in_b"}
        with pytest.raises(InputError, match=r"channels.up: a flux along again needs all positions"):
            neus_jax.analyze(copy, cvs=AGAIN, channels={"up": {"cv": "again", "at": 0}})
        with pytest.raises(InputError, match=r"again cannot be mapped.*0% of the weight"):
            neus_jax.analyze(copy, cvs=AGAIN, iterations=first)
        write_info(copy, replace(read_info(copy), replicas=1))
        results = neus_jax.analyze(copy, cvs=AGAIN, **GRID)
        assert np.isnan(results.fields["again",]["free_energy_error"]).all()
        assert f"needs 24 stored iterations for them and has {stop - first - 1}" in results.warnings[-1]

    @pytest.mark.parametrize(
        ("cvs", "message"),
        [
            ({"X": {"position": 1}}, "cvs.X: the run has recorded a CV of that name"),
            ({"p": {"momentum": 0}}, "cvs.p reads momenta"),
            ({"e": {"function": lambda x, p: p[0] ** 2}}, "cvs.e reads momenta"),
            ({"r": {"function": lambda x: x[0] ** 0.5}}, "cvs.r is not finite"),
            ({"cvs": {"z": {"positon": 1}}}, "cvs.z.positon: there is no such key"),
        ],
    )
    def test_a_cv_that_cannot_be_added_is_refused_by_name(self, recorded, cvs, message):
        with pytest.raises(InputError, match=message):
            neus_jax.analyze(recorded, cvs=cvs)

    def test_the_command_executes_the_new_code_and_none_of_the_runs(
        self, recorded, tmp_path, monkeypatch, capsys
    ):
        copy = with_positions(recorded, tmp_path, 0, SegmentLog(recorded).iterations)
        (copy / "trap.py").write_text("raise SystemExit('the code of the run was executed')")
        text = (copy / "config.toml").read_text()
        energy = text.split("energy = ")[1].split("\n")[0]
        (copy / "config.toml").write_text(text.replace(energy, '"trap.py:energy"'))
        monkeypatch.setattr("neus_jax.config.snapshot.require_unchanged", lambda *_, **__: None)
        (tmp_path / "mine.py").write_text("def doubled(position):\n    return 2 * position[1]\n")
        (tmp_path / "more.toml").write_text('[cvs]\ntwice = { function = "mine.py:doubled" }\n')
        monkeypatch.setattr("neus_jax.report.page.write_report", lambda *_: None)
        grids = "--grid", "y", "--grid", "twice"
        assert main(["analyze", str(copy), "--cvs", str(tmp_path / "more.toml"), *grids]) == 0
        twice, once = (np.load(copy / f"fields-{name}.npz") for name in ("twice", "y"))
        np.testing.assert_allclose(twice["edges_twice"], 2 * once["edges_y"])
        np.testing.assert_allclose(twice["probability"], once["probability"])
        assert "100% of the weight" in capsys.readouterr().err


@pytest.mark.parametrize("fixture", ["format-2-parts", "format-2-openmm"])
def test_a_stored_molecule_gives_the_dihedral_that_it_recorded(fixture):
    """The runs have several parts, or come from OpenMM."""
    log = SegmentLog(FIXTURES / fixture)
    table = read_document(log.run / "config.toml")["cvs"][log.info.axes[0].name]
    added, _ = added_cvs(log.run, {"again": table})
    values = added.at(log, np.arange(log.frames))[:, 0]
    stored = np.flatnonzero(np.isfinite(values))
    assert added.axes[0][1:] == (360, "deg") and 0 < len(stored) < log.frames
    np.testing.assert_allclose(values[stored], log.frames_at(stored)["cvs"][:, 0], atol=1e-3)
    root = log.read(0, 1).segments["start"][:1]
    assert added.at_roots(root)[0, 0] == pytest.approx(
        root[0, 0], abs=0.36
    )  # constraints move a start a little
    assert np.isnan(added.at_roots(root + 10)).all()


def test_a_cv_of_solvent_that_was_not_stored_is_refused(tmp_path, monkeypatch):
    """The run is only begun. Its frames would hold the two ions and the box."""
    monkeypatch.setattr(layout, "_RECORDED_WHOLE", 0)
    config = load_config(neus_jax.init("ion-pair-water", tmp_path), {"system.engine": "openmm"})
    built, run = assemble(config), tmp_path / "run"
    system = built.setup.system
    run.mkdir()
    store(config, run, system.molecule, {})
    write_info(run, run_info(config, built))
    frame, recorded = np.moveaxis(system.batch, -1, 0)[:, system.recorded_rows], built.problem.start_values
    assert frame.shape[1:] == (5, 3)

    def measured(table):
        return added_cvs(run, {"new": table})[0].measure(frame, recorded)[:, 0]

    ions, water = system.recorded_rows[:2].tolist(), int(system.molecule.water.argmax())
    np.testing.assert_allclose(measured({"distance": ions}), recorded[:, 0], rtol=1e-6)
    np.testing.assert_array_equal(measured({"function": lambda x: x[ions[1], 0]}), frame[:, 1, 0])
    for table in ({"distance": [ions[0], water]}, {"function": lambda x: (x[:, 0] > 0.1).sum()}):
        with pytest.raises(InputError, match=r"cvs\.new reads atoms of the solvent"):
            measured(table)
