"""`report.html`, with its tables and figures: one file that opens offline."""

import base64
import logging
import re
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from neus_jax.analysis.checks import check_files, check_warning, refresh_warnings
from neus_jax.analysis.results import DIRECTIONS, Estimate, Results, Rows, headline
from neus_jax.analysis.structures import find_structures
from neus_jax.regions.surfaces import Surface
from neus_jax.report import canvas, figures, states, transition_states
from neus_jax.report.answer import Answer, verdict
from neus_jax.report.canvas import Drawing
from neus_jax.report.methods import methods_text
from neus_jax.report.network import network_figure
from neus_jax.report.trajectories import write_trajectories
from neus_jax.storage.files import read_json, replacing, write_json
from neus_jax.storage.info import RunInfo, read_info
from neus_jax.storage.inputs import CONFIG_FILE, kept_molecule

REPORT_FILE, METHODS_FILE = "report.html", "methods.txt"
_CHECKS = re.compile("(?<=<!--checks-->).*?(?=<!--/checks-->)", re.DOTALL)
_WARNINGS = re.compile(r'<ul id="warnings">.*?</ul>|<p>No warnings\.</p>', re.DOTALL)
_VERDICT = re.compile('<p id="verdict".*?</p>', re.DOTALL)
"""Users' text is escaped, so it cannot hold these marks. A report of an earlier release may say "No warnings"."""
_METHODS = {"closed": "closed traceback", "traceback": "pure traceback", "increments": "increments"}


class Picture(NamedTuple):
    name: str
    caption: str
    png: str
    """In base 64."""


def write_report(results: Results, run: Path, out: Path) -> None:
    """Write `figures/`, a molecule's `paths/`, `transition-states/`, `methods.txt` and `report.html` into `out`."""
    molecule, config = kept_molecule(run), run / CONFIG_FILE
    own = _as_recorded(results, read_info(run))
    with ThreadPoolExecutor(1, "neus-structures") as thread:  # it reads the log while the figures are drawn
        finding = thread.submit(find_structures, own, molecule, run, out)
        trajectories = write_trajectories(results, molecule, run, out) if molecule and results.paths else None
        pathways = _saved((*figures.path_time_figure(results), *figures.channel_figure(results)), out)
        convergence = _saved(figures.convergence_figure(results), out)
        grids = {
            ", ".join(cvs): _saved(figures.field_figures(results, each), out)
            for cvs, each in results.fields.items()
        }
    found, methods = finding.result(), methods_text(own, molecule, run)
    transition_states.write_structures(found, own.info, molecule, out)
    _write(out / METHODS_FILE, methods)
    page = _render(
        "report.html",
        name=run.resolve().name,
        results=results,
        warnings=results.warnings,
        imported=results.info.imported,
        answer=Answer(results),
        verdict=verdict(results.summary()),
        states=_saved(transition_states.states_figure(found, own.info, molecule), out),
        network=_saved(network_figure(results, molecule, found.typical), out),
        state_rows=states.state_rows(results),
        rate_rows=states.rate_rows(results),
        route_rows=states.route_rows(results),
        relaxation_rows=states.relaxation_rows(results),
        undrawn=molecule is not None and not found.typical,
        transition_states=transition_states.description(found, own.info),
        coordinates=transition_states.coordinate_rows(found),
        methods=methods,
        headline=headline(results),
        ancestry=_ancestry(results),
        surfaces=_surfaces(results),
        channels=_channels(results),
        settings=_settings(results),
        convergence=convergence,
        grids=grids,
        pathways=pathways,
        trajectories=trajectories,
        checks=_checks(run, out),
        config=config.read_text("utf-8", "replace") if config.is_file() else None,
        analysed_with=version("neus-jax"),
    )
    _write(out / REPORT_FILE, page)


def _as_recorded(results: Results, info: RunInfo) -> Results:
    """The results without any CVs that were added afterwards, which the log does not hold."""
    fields = {cvs: each for cvs, each in results.fields.items() if set(each.axes) <= set(info.axes)}
    return replace(results, info=info, fields=fields)


def add_check(drawing: Drawing, content: Mapping[str, Any], info: RunInfo, run: Path, folder: Path) -> None:
    """Save a shooting test or a fit, and show it and any warning in the results and report that `folder` has."""
    canvas.save(drawing, folder)
    write_json(folder / f"{drawing.name}.json", content, durable=False)
    if warning := check_warning(content, info):
        logging.getLogger("neus_jax").warning(warning)
    summary = refresh_warnings(info, run, folder)
    if (path := folder / REPORT_FILE).is_file():
        checks = _render("checks.html", checks=_checks(run, folder), imported=info.imported)
        listed = _render("warnings.html", warnings=summary["warnings"]).strip()
        page = _CHECKS.sub(lambda _: checks, path.read_text("utf-8", "replace"))
        if "rate_ab" in summary or summary["warnings"]:  # without `results.json`, only a new warning is known
            page = _VERDICT.sub(lambda _: _render("verdict.html", verdict=verdict(summary)).strip(), page)
        _write(path, _WARNINGS.sub(lambda _: listed, page))


def _render(template: str, /, **values: Any) -> str:
    loader, strict = jinja2.PackageLoader("neus_jax.report"), jinja2.StrictUndefined
    templates = jinja2.Environment(loader=loader, autoescape=True, undefined=strict, trim_blocks=True)
    return templates.get_template(template).render(values)


def _write(path: Path, page: str) -> None:
    with replacing(path, durable=False) as scratch:
        scratch.write_text(page, "utf-8", "replace")


def _picture(png: Path, caption: str) -> Picture:
    return Picture(png.stem, caption, base64.b64encode(png.read_bytes()).decode())


def _saved(drawings: Iterable[Drawing], out: Path) -> list[Picture]:
    return [_picture(canvas.save(drawing, out), drawing.caption) for drawing in drawings]


def _checks(*folders: Path) -> list[Picture]:
    """What `add_check` has left in any of `folders`; a later folder's replaces an earlier one's."""
    pngs = {path: path.parent / "figures" / f"{path.stem}.png" for path in check_files(*folders)}
    return [_picture(png, read_json(path).get("summary", "")) for path, png in pngs.items() if png.is_file()]


def _brief(estimate: Estimate | None) -> str:
    if estimate is None or estimate.value is None:
        return "none"
    return f"{estimate.value:.3g}" if estimate.low is None or estimate.high is None else str(estimate)


def _place(surface: Surface) -> str:
    limits = "".join(f", {cv} from {low:g} to {high:g}" for cv, (low, high) in surface.within.items())
    return f"{surface.cv} = {' and '.join(f'{at:.4g}' for at in surface.at)}{limits}"


def _surfaces(results: Results) -> Rows:
    rows = [
        [name, _place(flux.surface), "yes" if flux.divides else "no", results.between.arrows[way]]
        + [_brief(ratios.get(method)) for method in _METHODS]
        for name, flux in results.surfaces.items()
        for way, ratios in flux.ratio.items()
        if any(ratio.value is not None for ratio in ratios.values())
    ]
    headings = [
        "Surface",
        "Where",
        f"Divides {' from '.join(results.between.labels)}",
        "Direction",
        *map(str.capitalize, _METHODS.values()),
    ]
    return [headings, *rows]


def _channels(results: Results) -> Rows:
    rows = [
        [name, _place(results.options.channels[name]), *(_brief(shares.get(way)) for way in DIRECTIONS)]
        for name, shares in results.channels.items()
    ]
    return [
        ["Channel", "Where", *(f"Share of the flux {results.between.arrows[way]}" for way in DIRECTIONS)],
        *rows,
    ]


def _ancestry(results: Results) -> Rows:
    rows = [
        [
            results.between.arrows[way],
            f"{of.crossings:,}",
            f"{of.ancestors:,.0f}",
            f"{of.complete:.0%}",
            f"{of.span:.3g}",
        ]
        for way, of in results.ancestry.items()
    ]
    titles = "Direction", "Crossings", "Effective ancestors", "Flux traced to its basin", "Iterations a path"
    return [list(titles), *rows]


def _settings(results: Results) -> Rows:
    info, options, unit = results.info, results.options, results.time_unit
    return [
        ["Setting", "Value"],
        ["Sampling", info.ensemble.description.format(strata=info.strata, replicas=info.replicas)],
        ["Burn-in", f"{results.burn_in:,} of {results.iterations:,} iterations"],
        ["Estimator", "probes and shots" if info.ensemble.biased else _METHODS[options.estimator]],
        ["Frame", f"{info.frame_time:g} ({unit})"],
        ["Currents", f"{options.current}, at a lag of {options.lag or info.frame_time:g} ({unit})"],
        *([f"{name} version", number] for name, number in info.versions.items()),
    ]
