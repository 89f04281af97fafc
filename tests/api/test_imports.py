import html
import json
import pickle
import shutil

import h5py
import numpy as np
import pytest
from deeptime.markov import TransitionCountEstimator
from deeptime.markov.msm import MaximumLikelihoodMSM

from neus_jax.api.analyze import analyze
from neus_jax.api.imports import import_segments, import_westpa
from neus_jax.errors import InputError
from neus_jax.storage.log import SegmentLog
from oracles.lattice import Lattice
from tests import ensemble
from tests.ensemble import CONFIG, simulate, write_west

TAU = 2.0


@pytest.fixture(scope="module")
def iterations():
    return simulate(801)


@pytest.fixture(scope="module")
def recycled(iterations, tmp_path_factory):
    folder = tmp_path_factory.mktemp("westpa")
    return folder / "run", import_westpa(write_west(folder / "west.h5", iterations), CONFIG, folder / "run")


@pytest.fixture
def west(iterations, tmp_path):
    return write_west(tmp_path / "west.h5", iterations[:13])


@pytest.fixture
def unanalysed(monkeypatch):
    """Makes an import return its log, for tests of the conversion alone."""
    monkeypatch.setattr("neus_jax.api.imports.analyze", SegmentLog)


def test_the_flux_is_the_weight_that_was_recycled(iterations, recycled):
    _, results = recycled
    weight = [each.weights[each.recycled].sum() for each in iterations[:-1]]
    assert results.iterations == len(weight)
    assert results.time_unit == "ps"
    assert results.flux_ab.value == pytest.approx(np.mean(weight) / TAU, rel=1e-9)


def test_a_recycled_run_gives_the_exact_flux_and_committor(recycled):
    results = analyze(recycled[0], burn_in=50, report=False, out=recycled[0].parent / "later")
    flux, fields = results.flux_ab, results.fields["x",]
    assert abs(flux.value - ensemble.exact_recycled_flux() / TAU) < flux.high - flux.low < 0.5 * flux.value
    sites = np.rint(fields.centers[0]).astype(int)
    for name in ("q_forward_closed", "q_forward_traceback"):
        missed = np.abs(fields[name] - ensemble.exact_committor()[sites])[sites <= 10]
        assert (missed <= 4 * fields[f"{name}_error"][sites <= 10] + 1e-12).all()
    assert np.nanmax(fields["q_forward_closed_error"]) < 0.02


def test_a_recycled_run_reports_nothing_that_needs_equilibrium(recycled):
    run, results = recycled
    written = json.loads((run / "results.json").read_text())
    assert [written[name]["value"] for name in ("flux_ba", "rate_ba", "p_last_a")] == [None] * 3
    assert np.isnan(results.fields["x",]["free_energy"]).all()
    figures = {path.name for path in (run / "figures").iterdir()}
    assert "committor-x.png" in figures
    assert "free-energy-x.png" not in figures


@pytest.mark.usefixtures("unanalysed")
def test_arrays_and_a_westpa_file_give_the_same_log(tmp_path):
    done = simulate(40)
    from_file = import_westpa(write_west(tmp_path / "west.h5", done), CONFIG, tmp_path / "file")
    done = done[:-1]
    sizes = [len(each.paths) for each in done]
    previous = np.cumsum([0, 0, *sizes])
    from_arrays = import_segments(
        {"x": np.concatenate([each.paths for each in done])},
        {**CONFIG, "import": {"frame": "0.5 ps"}},
        tmp_path / "arrays",
        weights=np.concatenate([each.weights for each in done]),
        parents=np.concatenate(
            [np.where(e.parents < 0, -1, e.parents + previous[i]) for i, e in enumerate(done)]
        ),
        iterations=np.repeat(np.arange(len(done)), sizes),
        recycled=np.concatenate([each.recycled for each in done]),
    )
    assert from_file.info == from_arrays.info
    assert from_file.info.weights == "recycled"
    for one, other in zip(from_file.read(0, 39), from_arrays.read(0, 39), strict=True):
        assert np.array_equal(one, other)


def test_one_long_trajectory_agrees_with_deeptime(tmp_path):
    lattice = Lattice(size=11, beta=1.0)
    sites = lattice.trajectory(400_000, seed=0)
    basins = {
        name: {"center": {"x": x, "y": y}, "radius": lattice.site_radius}
        for name, (x, y) in zip("AB", lattice.centers, strict=True)
    }
    ranges = {name: [-0.5, 10.5] for name in "xy"}
    config = {"basins": basins, "analysis": {"bins": 11, "ranges": ranges}}
    results = import_segments({"x": sites[:, 0], "y": sites[:, 1]}, config, tmp_path)

    counts = TransitionCountEstimator(1, "sliding").fit_fetch(sites @ (11, 1)).submodel_largest()
    model, known = MaximumLikelihoodMSM(reversible=False).fit_fetch(counts), counts.state_symbols
    tpt = model.reactive_flux(*(np.flatnonzero(each.ravel()[known]) for each in (lattice.in_a, lattice.in_b)))

    # The chain's model and the count of its crossings differ by less than the count's own error.
    noise = 3 / np.sqrt(results.crossings["ab"])
    assert noise < 0.1
    assert results.flux_ab.value == pytest.approx(tpt.total_flux, rel=noise)
    assert results.rate_ab.value == pytest.approx(tpt.rate, rel=noise)
    fields, density = results.fields["x", "y"], model.stationary_distribution
    assert fields["probability"].ravel()[known] == pytest.approx(density, abs=1e-4)
    for name, theirs in (("q_forward", tpt.forward_committor), ("q_backward", tpt.backward_committor)):
        missed, error = fields[name].ravel()[known] - theirs, fields[f"{name}_error"].ravel()[known]
        assert np.nansum(density * missed**2) < 2 * np.nansum(density * error**2) < 0.03**2
    places = lattice.sites[known]
    along = np.einsum("ij,ijc->c", np.asarray(tpt.net_flux), places - places[:, None])
    assert np.nansum(fields["current_ab"], axis=(0, 1))[0] == pytest.approx(along[0], rel=noise)


def test_a_basin_wider_than_the_target_gives_the_recycled_flux_and_a_warning(iterations, recycled, tmp_path):
    west = write_west(tmp_path / "west.h5", iterations[:31])
    results = import_westpa(west, CONFIG, tmp_path / "run", overrides={"basins.B.range.x": [10.5, 20]})
    weight = [each.weights[each.recycled].sum() for each in iterations[:30]]
    assert results.flux_ab.value == pytest.approx(np.mean(weight) / TAU, rel=1e-9)
    assert "wider than the recycling target" in results.warnings[0]
    assert not any("recycling target" in warning for warning in recycled[1].warnings)


def test_a_path_is_text_to_every_library(iterations, tmp_path):
    name = r"kT[0.2] *? {{ 7 * 7 }} $\x$ %d <i>"
    (folder := tmp_path / name).mkdir()
    west = write_west(folder / f"{name}.h5", iterations[:13])
    assert import_westpa(west, CONFIG, folder / name, overrides={"cvs.x.unit": name}).iterations == 12
    page = (folder / name / "report.html").read_text("utf-8")
    assert f"<h1>{html.escape(name)}</h1>" in page and "figures/committor-x.png" in page


class Trap:
    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return open, (self.path, "w")


def test_pickled_bins_are_never_loaded(west, tmp_path):
    with h5py.File(west, "a") as file:
        file["bin_topologies/pickles"] = np.frombuffer(pickle.dumps(Trap(tmp_path / "sprung")), "u1")[None]
    assert import_westpa(west, CONFIG, tmp_path / "run").iterations == 12
    assert not (tmp_path / "sprung").exists()


@pytest.mark.usefixtures("unanalysed")
class TestConversion:
    def test_a_run_is_recycled_if_it_has_a_target_even_before_reaching_it(self, iterations, tmp_path):
        west = write_west(tmp_path / "west.h5", iterations[:3])
        assert import_westpa(west, CONFIG, tmp_path / "run").info.weights == "given"
        with h5py.File(west, "a") as file:
            file["tstates/index"] = np.array([(1, 1)], [("iter_valid", "u8"), ("n_states", "u8")])
        assert import_westpa(west, CONFIG, tmp_path / "run").info.weights == "recycled"

    def test_old_files_keep_iterations_at_the_root(self, iterations, tmp_path):
        west = write_west(tmp_path / "west.h5", iterations[:5], holder="")
        assert import_westpa(west, CONFIG, tmp_path / "run").iterations == 4

    def test_auxiliary_data_is_a_cv(self, west, tmp_path):
        with h5py.File(west, "a") as file:
            for group in file["iterations"].values():
                group["auxdata/more"] = group["pcoord"][:] * [1, 30]
        more = {"cvs.angle": {"auxdata": "more", "column": 1, "period": 360}}
        x, angle = import_westpa(west, CONFIG, tmp_path / "run", overrides=more).read(0, 12).frames["cvs"].T
        assert np.array_equal(angle, (30 * x + 180) % 360 - 180)

    def test_a_failed_import_leaves_the_earlier_one(self, west, tmp_path):
        import_westpa(west, CONFIG, tmp_path / "run")
        with h5py.File(west, "a") as file:
            file["iterations/iter_00000007/pcoord"][0, 2] = np.nan
        with pytest.raises(InputError, match="NaN or infinite in iteration 7"):
            import_westpa(west, CONFIG, tmp_path / "run")
        assert SegmentLog(tmp_path / "run").iterations == 12

    def test_a_simulated_run_is_not_written_over(self, west, tmp_path):
        import_westpa(west, CONFIG, tmp_path / "run")
        info = tmp_path / "run" / "run.json"
        info.write_text(json.dumps({**json.loads(info.read_text()), "weights": "stratified"}))
        with pytest.raises(InputError, match="holds a simulated run"):
            import_westpa(west, CONFIG, tmp_path / "run")

    @pytest.mark.parametrize(
        ("overrides", "message"),
        [
            ({"cvs.x.pcoord": 1}, "cvs.x: pcoord .* has no column 1"),
            ({"cvs.y": {"auxdata": "rmsd"}}, "cvs.y: .* has no auxdata/rmsd; it has pcoord"),
            ({"basins.B.range.x": [13.5, 20]}, "recycled at x = 13.*widen basins.B"),
        ],
    )
    def test_a_config_that_does_not_fit_the_file_is_refused(self, west, tmp_path, overrides, message):
        with pytest.raises(InputError, match=message):
            import_westpa(west, CONFIG, tmp_path / "run", overrides=overrides)

    @pytest.mark.parametrize(
        ("damage", "message"),
        [
            (lambda file: file.attrs.clear(), "not a WESTPA data file"),
            (lambda file: file.attrs.modify("west_current_iteration", 0), "no finished iteration"),
            (lambda file: file.attrs.modify("west_current_iteration", 14), "were not propagated"),
            (lambda file: file.pop("iterations/iter_00000004"), "lacks iteration 4"),
            (lambda file: file.pop("iterations/iter_00000004/seg_index"), "is damaged"),
        ],
    )
    def test_a_damaged_file_is_refused(self, west, tmp_path, damage, message):
        with h5py.File(west, "a") as file:
            damage(file)
        with pytest.raises(InputError, match=message):
            import_westpa(west, CONFIG, tmp_path / "run")

    def test_a_missing_or_cut_off_file_is_refused_before_the_folder_is_made(self, west, tmp_path):
        cut = shutil.copy(west, tmp_path / "cut.h5")
        cut.write_bytes(west.read_bytes()[:5000])
        for path, message in ((tmp_path / "none.h5", "no such file"), (cut, "is damaged")):
            with pytest.raises(InputError, match=message):
                import_westpa(path, CONFIG, tmp_path / "run")
        assert not (tmp_path / "run").exists()
