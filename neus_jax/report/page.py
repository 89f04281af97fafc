"""Drawing all figures, and `report.html`: one file that opens offline."""

import base64
import re
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from neus_jax.analysis.results import Results
from neus_jax.report import canvas, rate_figures, tables
from neus_jax.report.canvas import Drawing
from neus_jax.report.field_figures import field_figures
from neus_jax.report.trajectories import write_trajectories
from neus_jax.storage.files import read_json, replacing, write_json
from neus_jax.systems.molecule import Molecule

REPORT_FILE = "report.html"
_CONFIG, _MOLECULE = "config.toml", "inputs/molecule.npz"
_CHECKS = re.compile("(?<=<!--checks-->).*?(?=<!--/checks-->)", re.DOTALL)
"""Users' text is escaped, so it cannot hold these marks."""


class Picture(NamedTuple):
    name: str
    caption: str
    png: str
    """In base 64."""


def write_report(results: Results, run: Path, out: Path) -> None:
    """Write `figures/`, a molecule's `paths/` and `report.html` into `out`."""
    trajectories = None
    if results.paths and (run / _MOLECULE).is_file():
        trajectories = write_trajectories(results, Molecule.load(run / _MOLECULE), run, out)
    pathways = (*rate_figures.path_time_figure(results), *rate_figures.channel_figure(results))
    page = (
        _templates()
        .get_template("report.html")
        .render(
            name=run.resolve().name,
            results=results,
            tables=tables,
            convergence=_saved(rate_figures.convergence_figure(results), out),
            grids={
                ", ".join(cvs): _saved(field_figures(results, each), out)
                for cvs, each in results.fields.items()
            },
            pathways=_saved(pathways, out),
            trajectories=trajectories,
            checks=_checks(run, out),
            config=(run / _CONFIG).read_text("utf-8", "replace") if (run / _CONFIG).is_file() else None,
            analysed_with=version("neus-jax"),
        )
    )
    _write(out / REPORT_FILE, page)


def add_check(drawing: Drawing, content: Mapping[str, Any], folder: Path) -> None:
    """Save a shooting test or a fit, and show it in the report that `folder` already has."""
    canvas.save(drawing, folder)
    write_json(folder / f"{drawing.name}.json", content, durable=False)
    if (path := folder / REPORT_FILE).is_file():
        section = _templates().get_template("checks.html").render(checks=_checks(folder))
        _write(path, _CHECKS.sub(lambda _: section, path.read_text("utf-8", "replace")))


@cache
def _templates() -> jinja2.Environment:
    loader = jinja2.PackageLoader("neus_jax.report")
    return jinja2.Environment(
        loader=loader, autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )


def _write(path: Path, page: str) -> None:
    with replacing(path, durable=False) as scratch:
        scratch.write_text(page, "utf-8", "replace")


def _picture(png: Path, caption: str) -> Picture:
    return Picture(png.stem, caption, base64.b64encode(png.read_bytes()).decode())


def _saved(drawings: Iterable[Drawing], out: Path) -> list[Picture]:
    return [_picture(canvas.save(drawing, out), drawing.caption) for drawing in drawings]


def _checks(*folders: Path) -> list[Picture]:
    """What `add_check` has left in any of `folders`; a later folder's replaces an earlier one's."""
    found = {}
    for folder in folders:
        for path in (*folder.glob("fit.json"), *sorted(folder.glob("shooting-*.json"))):
            if (png := folder / "figures" / f"{path.stem}.png").is_file():
                found[path.stem] = _picture(png, read_json(path).get("summary", ""))
    return list(found.values())
