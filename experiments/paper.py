"""The dipeptide experiment of Vani, Weare and Dinner, from nothing to every data figure.

    python experiments/paper.py runs/paper

Running it again does only what is missing. A is C7eq and B is C7ax, so the paper's transition is B→A here.
The figures go to `figures/` in the folder, and the numbers to `summary.json`.
"""

import argparse
import json
from itertools import cycle
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from scipy.stats import binom, chi2

import neus_jax as neus

BASINS = {"A": (-83, 75), "B": (70, -70)}
GRIDS = ("psi", "omega")
MIDDLE = -57.6 + 7.2 * np.arange(16)
SIDES = -172.8 + 7.2 * np.r_[0:10, 37:50]
"""With `MIDDLE`, the values of φ on the paper's two families of surfaces."""
CROSSINGS = (100, 250, 500, 1000)
LEAST_PATHS = 5
FORMS = {"paper": {"current": "increments", "lag": "2 ps"}, "closed": {"current": "lines", "lag": "100 fs"}}
TITLES = {"paper": "increments over 2 ps", "closed": "closed traceback"}
REFERENCE_FLUX, PAPER_FLUX = 1.8e-6, 1.4e-6
PS_PER_EVENT, FRAMES_PER_TRAJECTORY, EVENTS_PER_BATCH = 5000, 1250, 15


class Analysis:
    """The files of one analysis, which is made unless they are there."""

    def __init__(self, run: Path, form: str, iterations: int, **options: object) -> None:
        self.folder = run.parent / "analyses" / f"{form}-{iterations}"
        if not (self.folder / "results.json").exists():
            neus.analyze(run, iterations=iterations, out=self.folder, report=False, **FORMS[form], **options)
        self.results = json.loads((self.folder / "results.json").read_text())
        self.fields = {cv: dict(np.load(self.folder / f"fields-phi-{cv}.npz")) for cv in GRIDS}
        self.crossings = min(self.results["crossings"].values())
        self.connected = self.results["flux_ba"]["value"] is not None

    def families(self) -> tuple[float, float]:
        """The B→A current through the middle and through the sides, each averaged over its surfaces."""
        fields = self.fields["psi"]
        through = np.nansum(fields["current_ba"][..., 0], axis=1) * np.diff(fields["edges_psi"])
        on_edges = (through + np.roll(through, -1)) / 2
        middle, sides = (np.interp(phi, fields["edges_phi"][1:], on_edges).mean() for phi in (MIDDLE, SIDES))
        return float(-middle), float(sides)


def stratified_run(config: Path, run: Path, steps: float, crossings: int) -> dict:
    path = run / "results.json"
    done = json.loads(path.read_text()) if path.exists() else None
    if not done or done["steps"] < steps or min(done["crossings"].values()) < crossings:
        neus.run(config, run, overrides={"stop.steps": steps, "stop.crossings": crossings})
    return json.loads(path.read_text())


def brute_force(config: Path, folder: Path, events: int) -> dict[str, float]:
    """Plain trajectories from C7ax, each until it reaches A or lasts 125 ps: one stratum, for one iteration."""
    seen, time = 0, 0.0
    for batch, first in enumerate(range(0, events, EVENTS_PER_BATCH)):
        frames = min(events - first, EVENTS_PER_BATCH) * PS_PER_EVENT * 10
        walkers = frames // FRAMES_PER_TRAJECTORY
        run = folder / f"{batch}-of-{walkers}"
        overrides = {
            "seed": 1000 + batch,
            "system.structure": "C7ax.pdb",
            "strata": {"phi": {"count": 1}},
            "sampling": {
                "method": "paper",
                "walkers": walkers,
                "replicas": 1,
                "max_frames": FRAMES_PER_TRAJECTORY,
            },
            "sampling.keep_positions": 0,
            "stop": {"iterations": 1},
            "analysis": {},
        }
        if not (run / "results.json").exists():
            neus.run(config, run, overrides=overrides)
        results = json.loads((run / "results.json").read_text())
        seen, time = seen + results["crossings"]["ba"], time + results["steps"] / 1000
    low, high = np.nan_to_num(chi2.ppf([0.025, 0.975], [2 * seen, 2 * seen + 2]) / 2 / time)
    return {"events": seen, "ps": time, "value": seen / time, "low": low, "high": high}


def shooting(run: Path, states: int, iterations: int) -> dict:
    out = run.parent / "analyses" / f"shooting-{iterations}-{states}"
    if not (path := out / "shooting-phi-psi-omega.json").exists():
        neus.shoot(run, grid=("phi", "psi", "omega"), between=(0.49, 0.51), states=states, shots=20, out=out)
    return json.loads(path.read_text())


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure((4.3 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def plane(panel: Axes, cv: str, title: str) -> None:
    """ω is drawn from 0° to 360°, so that the trans peptide is in one piece."""
    limits = (-180, 180) if cv == "psi" else (120, 240)
    panel.set(xlim=(-180, 180), ylim=limits, xlabel="φ (°)", ylabel="ψ (°)" if cv == "psi" else "ω (°)")
    panel.set(xticks=np.linspace(-180, 180, 5), yticks=np.linspace(*limits, 5), facecolor="0.9")
    panel.set_title(title, fontsize=10)
    for name, center in BASINS.items():
        if cv == "psi":
            panel.add_patch(Circle(center, 20, facecolor="white", edgecolor="black", alpha=0.85, zorder=4))
        box = None if cv == "psi" else {"boxstyle": "circle", "facecolor": "white", "alpha": 0.85}
        panel.text(
            center[0], center[1] if cv == "psi" else 180, name, ha="center", va="center", zorder=5, bbox=box
        )


def placed(cv: str, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bins' centres, and the values with φ across."""
    centers = np.linspace(-180, 180, 2 * len(values) + 1)[1::2]
    if cv == "omega":
        return centers, centers + 180, np.roll(values, len(values) // 2, axis=1).swapaxes(0, 1)
    return centers, centers, values.swapaxes(0, 1)


def heat(panel: Axes, cv: str, values: np.ndarray, title: str, **colors: object) -> None:
    panel.figure.colorbar(panel.pcolormesh(*placed(cv, values), **colors), ax=panel)
    plane(panel, cv, title)


def arrows(panel: Axes, cv: str, current: np.ndarray, title: str, top: float) -> None:
    """Colour gives the size, per ps and degree, on a scale that ends at `top`; arrows give the direction."""
    size = np.linalg.norm(current, axis=-1)
    heat(panel, cv, np.maximum(size, top / 1e3), title, norm=LogNorm(top / 1e3, top), cmap="YlOrRd")
    x, y, vectors = placed(cv, np.where((size > top / 100)[..., None], current, np.nan))
    rows = slice(None, None, 2 if cv == "psi" else 1)
    on_page = vectors[rows, ::2] * (1, 1 if cv == "psi" else 3)
    u, v = np.moveaxis(on_page / np.linalg.norm(on_page, axis=-1, keepdims=True), -1, 0)
    panel.quiver(x[::2], y[rows], u, v, pivot="middle", scale=28, width=0.004)


def current_of(analysis: Analysis, cv: str, way: str) -> np.ndarray:
    fields = analysis.fields[cv]
    traced = analysis.results["current"] == "increments"
    enough = fields[f"paths_{way}"] >= LEAST_PATHS if traced else np.isfinite(fields["probability"])
    return np.where(enough[..., None], fields[f"current_{way}"], np.nan)


def largest_current(final: dict[str, Analysis], cv: str) -> float:
    return float(np.nanmax(np.linalg.norm(final["closed"].fields[cv]["current_ba"], axis=-1)))


def free_energy_figure(analysis: Analysis) -> Figure:
    figure, (row,) = panels(1, 2)
    for panel, cv in zip(row, GRIDS, strict=True):
        heat(panel, cv, analysis.fields[cv]["free_energy"], "free energy (kT)", vmin=0, vmax=25)
    return figure


def committor_figure(final: dict[str, Analysis], cv: str) -> Figure:
    figure, grid = panels(2, 3)
    for row, form, estimator in zip(grid, ("closed", "paper"), ("closed", "traceback"), strict=True):
        title = f"q+ to B, {'closed' if form == 'closed' else 'pure'} traceback"
        heat(
            row[0], cv, final[form].fields[cv][f"q_forward_{estimator}"], title, vmin=0, vmax=1, cmap="RdBu_r"
        )
        for panel, way in zip(row[1:], ("ab", "ba"), strict=True):
            title = f"current {'→'.join(way.upper())}, {TITLES[form]}"
            arrows(panel, cv, current_of(final[form], cv, way), title, largest_current(final, cv))
    return figure


def paths_figure(analysis: Analysis) -> Figure:
    """The shortest, the middle and the longest of the sample paths B→A."""
    paths = np.load(analysis.folder / "paths.npz")
    chosen = np.flatnonzero(paths["direction"] == "ba").tolist()
    figure, ((panel,),) = panels(1, 1)
    panel.contour(
        *placed("psi", analysis.fields["psi"]["free_energy"]), range(2, 20, 2), colors="0.7", linewidths=0.5
    )
    by_length = sorted(chosen, key=lambda i: paths["offsets"][i + 1] - paths["offsets"][i])
    for i in dict.fromkeys(by_length[k] for k in (0, len(chosen) // 2, -1) if chosen):
        points = paths["cvs"][paths["offsets"][i] : paths["offsets"][i + 1], :2]
        seams = np.flatnonzero((np.abs(np.diff(points, axis=0)) > 180).any(axis=1)) + 1
        panel.plot(
            *np.insert(points, seams, np.nan, axis=0).T, linewidth=0.9, label=f"{len(points) / 10:.1f} ps"
        )
    plane(panel, "psi", "paths B→A")
    panel.set_facecolor("white")
    panel.legend(fontsize=8, loc="upper right")
    return figure


def shooting_figure(shots: dict) -> Figure:
    figure, ((panel,),) = panels(1, 1)
    hits, states = np.arange(shots["shots"] + 1), len(shots["hits"])
    panel.bar(hits / hits[-1], np.bincount(shots["hits"], minlength=len(hits)), 0.045, label="shot")
    panel.plot(hits / hits[-1], states * binom.pmf(hits, hits[-1], 0.5), "k.-", label="a perfect committor")
    panel.set(xlabel="share of 20 shots that reach B", ylabel="states")
    panel.set_title(f"{states} states with 0.49 < q+(φ, ψ, ω) < 0.51", fontsize=10)
    panel.legend(fontsize=8)
    return figure


def committor_sum_figure(stages: list[Analysis], cv: str) -> Figure:
    figure, grid = panels(2, len(stages))
    for row, estimator in zip(grid, ("closed", "traceback"), strict=True):
        for panel, stage in zip(row, stages, strict=True):
            excess = stage.fields[cv][f"q_forward_{estimator}"] + stage.fields[cv]["q_backward"] - 1
            title = f"q+ + q− − 1, {estimator}, {stage.crossings:,} crossings"
            title += "" if stage.connected else "\n(A and B not yet connected)"
            heat(panel, cv, excess, title, vmin=-1, vmax=1, cmap="PuOr")
    return figure


def current_sum_figure(final: dict[str, Analysis]) -> Figure:
    figure, grid = panels(2, 2)
    for row, form in zip(grid, ("closed", "paper"), strict=True):
        for panel, cv in zip(row, GRIDS, strict=True):
            both = final[form].fields[cv]["current_ab"] + final[form].fields[cv]["current_ba"]
            shown = np.isfinite(current_of(final[form], cv, "ab")) | np.isfinite(
                current_of(final[form], cv, "ba")
            )
            title = f"A→B + B→A, {TITLES[form]}"
            arrows(panel, cv, np.where(shown, both, np.nan), title, largest_current(final, cv))
    return figure


def rates_figure(series: dict[str, list[Analysis]], direct: dict[str, float]) -> Figure:
    figure, ((flux, currents, constant),) = panels(1, 3)
    series = {
        form: [each for each in stages if each.connected] or stages[-1:] for form, stages in series.items()
    }
    for panel, name in ((flux, "flux_ba"), (constant, "rate_ba")):
        points = [[each.crossings, *each.results[name].values()] for each in series["closed"]]
        crossings, value, low, high = np.array(points, float).T
        panel.plot(crossings, value, "o-", label="from the flux into A")
        panel.fill_between(crossings, low, high, alpha=0.25, label="95% interval")
    for (form, stages), color in zip(series.items(), ("C1", "C0"), strict=True):
        crossings, (middle, sides) = (
            [each.crossings for each in stages],
            np.array([each.families() for each in stages]).T,
        )
        currents.plot(
            crossings, np.where(sides, middle + sides, np.nan), "o-", color=color, label=TITLES[form]
        )
    for panel, title in ((flux, "flux B→A (1/ps)"), (currents, "current B→A through both families (1/ps)")):
        panel.axhline(REFERENCE_FLUX, color="black", linewidth=0.8, label="independent value")
        panel.axhline(PAPER_FLUX, color="black", linewidth=0.8, linestyle="--", label="the paper, direct")
        panel.set_title(title, fontsize=10)
        panel.set_ylim(1e-8, 1e-4)
    constant.set_ylim(1e-6, 1e-2)
    if direct["events"]:
        constant.axhspan(direct["low"], direct["high"], color="0.85", zorder=0)
        constant.axhline(
            direct["value"], color="black", linewidth=0.8, label=f"brute force, {direct['events']} events"
        )
    constant.set_title("rate constant B→A (1/ps)", fontsize=10)
    for panel in (flux, currents, constant):
        panel.set(xscale="log", yscale="log", xlabel="crossings each way")
        panel.legend(fontsize=7, loc="lower right")
    return figure


def summary(final: dict[str, Analysis], stages: list[Analysis], direct: dict, shots: dict) -> dict:
    results = final["paper"].results
    dividing = [each["ratio"] for each in results["surfaces"].values() if each["divides"]]
    ratios = {
        f"{method}_{way}": [each[way][method]["value"] for each in dividing]
        for way in ("ab", "ba")
        for method in ("traceback", "closed", "increments")
    }
    kept = ("steps", "iterations", "crossings", "flux_ba", "rate_ab", "rate_ba", "p_last_a", "path_time_ba")
    return {
        **{key: results[key] for key in (*kept, "ancestry", "channels")},
        "warnings": {form: each.results["warnings"] for form, each in final.items()},
        "current_through_middle_and_sides": {form: each.families() for form, each in final.items()},
        "dividing_surfaces": len(dividing),
        "current_over_flux_least_and_most": {
            key: [min(values), max(values)] for key, values in ratios.items() if values and None not in values
        },
        "rms_committor_sum_by_crossings": {
            each.crossings: committor_sums(each) for each in stages if each.connected
        },
        "brute_force_rate_ba": direct,
        "shooting": {key: shots[key] for key in ("mean", "width", "binomial_width", "error")},
    }


def committor_sums(analysis: Analysis) -> dict[str, float]:
    """The RMS of q+ + q− − 1 over the bins of φψ below 15 kT."""
    fields = analysis.fields["psi"]
    low = fields["free_energy"] < 15
    return {
        estimator: float(
            np.nanmean((fields[f"q_forward_{estimator}"] + fields["q_backward"] - 1)[low] ** 2) ** 0.5
        )
        for estimator in ("closed", "traceback")
    }


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("out", type=Path)
    parser.add_argument("--steps", type=float, default=140e6, help="of the stratified run")
    parser.add_argument("--crossings", type=int, default=1000, help="at least this many each way")
    parser.add_argument("--events", type=int, default=30, help="expected from brute force, at 5 ns each")
    parser.add_argument("--states", type=int, default=137, help="to shoot from")
    arguments = parser.parse_args()
    out, run = arguments.out, arguments.out / "run"

    config = neus.init("alanine-dipeptide-paper", out / "config")
    whole = stratified_run(config, run, arguments.steps, arguments.crossings)
    pairs = zip(cycle(MIDDLE.round(1)), SIDES.round(1))
    surfaces = {f"{a} and {b}": {"cv": "phi", "at": [float(a), float(b)]} for a, b in pairs}
    channels = {"phi = 0": {"cv": "phi", "at": 0}, "phi = 180": {"cv": "phi", "at": 180}}
    final = {
        form: Analysis(run, form, whole["iterations"], surfaces=surfaces, channels=channels, paths=30)
        for form in FORMS
    }

    logged = np.array(
        [(0, 0), *((min(each["crossings"].values()), each["iterations"]) for each in whole["convergence"])]
    )
    wanted = [count for count in (*CROSSINGS, 2000, 4000, 8000) if count < logged[-1, 0]]
    prefixes = [int(np.ceil(np.interp(count, *logged.T))) for count in wanted]
    series = {form: [*(Analysis(run, form, stop) for stop in prefixes), final[form]] for form in FORMS}
    stages = [*series["closed"][:-1][: len(CROSSINGS)], final["closed"]]
    shots = shooting(run, arguments.states, whole["iterations"])
    direct = brute_force(config, out / "brute-force", arguments.events)

    figures = {
        "free-energy": free_energy_figure(final["closed"]),
        **{f"committor-and-currents-phi-{cv}": committor_figure(final, cv) for cv in GRIDS},
        "paths": paths_figure(final["closed"]),
        "shooting": shooting_figure(shots),
        **{f"committor-sum-phi-{cv}": committor_sum_figure(stages, cv) for cv in GRIDS},
        "current-sum": current_sum_figure(final),
        "rates": rates_figure(series, direct),
    }
    (out / "figures").mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(out / "figures" / f"{name}.png", dpi=100)
    text = json.dumps(summary(final, stages, direct, shots), indent=2)
    (out / "summary.json").write_text(text + "\n")
    print(text)


if __name__ == "__main__":
    main()
