"""The figures of each grid: free energy, committors, reactive density, currents, errors and paths."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from neus_jax.analysis.results import DIRECTIONS, Fields, ReactivePath, Results
from neus_jax.report import canvas, maps
from neus_jax.report.basin_marks import mark_basins
from neus_jax.report.canvas import ARROWS, COLORS, Drawing
from neus_jax.report.maps import Quantity, View


def field_figures(results: Results, fields: Fields) -> Iterator[Drawing]:
    views = maps.views(fields, results.info.basins)
    marks = "Bands are 95% intervals." if len(fields.axes) == 1 else "Grey bins have no data."
    for name, caption, quantities in _groups(results, fields):
        if quantities := [each for each in quantities if np.isfinite(fields[each.field]).any()]:
            yield _drawing(f"{name}-{fields.name}", f"{caption} {marks}", views, quantities)
    if results.paths and len(fields.axes) < 3:
        yield _paths(results, views[0])


def _groups(results: Results, fields: Fields) -> Iterator[tuple[str, str, list[Quantity]]]:
    """A field that the run does not support is all NaN, and is left out."""
    energy = Quantity("free_energy", "free energy (kT)", "energy")
    if results.info.weights == "recycled":
        steady = Quantity("probability", "steady-state probability of a bin", "log")
        yield "probability", "Where the recycled ensemble spends its time: not an equilibrium.", [steady]
    yield "free-energy", "Minus the logarithm of each bin's probability.", [energy]
    backward = Quantity("q_backward", "q−", "chance")
    committors = [
        Quantity("q_forward_closed", "q+, closed traceback", "chance"),
        Quantity("q_forward_traceback", "q+, pure traceback", "chance"),
        backward,
    ]
    yield (
        "committor",
        "q+ is the chance of reaching B before A; q− is that of having come from A.",
        committors,
    )
    densities = [Quantity(f"reactive_{way}", f"reactive density {ARROWS[way]}", "log") for way in DIRECTIONS]
    yield "reactive-density", "The share of all time spent in a bin on the way between the basins.", densities
    per = canvas.time_label(results.time_unit)
    currents = [
        Quantity(f"current_{way}", f"current {ARROWS[way]} (per {per})", "current") for way in DIRECTIONS
    ]
    yield "current", "The net flux of reactive paths through a unit of surface in the CVs.", currents
    if len(fields.axes) > 1:
        chosen = [energy, Quantity("q_forward", "q+", "chance"), backward, *densities, *currents]
        errors = [
            Quantity(
                f"{field}_error", f"error of {title}", "log error" if scale in ("log", "current") else "error"
            )
            for field, title, scale in chosen
        ]
        yield "errors", "Standard errors.", errors


def _drawing(name: str, caption: str, views: Sequence[View], quantities: Sequence[Quantity]) -> Drawing:
    """Slices go across; the errors of a sliced grid are shown for the middle slice alone."""
    if len(quantities) > 3:
        views = [views[len(views) // 2]]
    cells = [(view, quantity) for quantity in quantities for view in views]
    columns = len(views) if len(views) > 1 else min(len(cells), 3)
    figure, panels = canvas.panels(columns, -(-len(cells) // columns))
    for panel, cell in zip(panels, cells, strict=False):
        maps.draw(panel, *cell)
    for panel in panels[len(cells) :]:
        panel.remove()
    return Drawing(name, caption, figure)


def _paths(results: Results, view: View) -> Drawing:
    ways = [way for way in DIRECTIONS if any(path.direction == way for path in results.paths)]
    figure, panels = canvas.panels(len(ways))
    columns = [results.info.axes.index(axis) for axis in view.fields.axes]
    for panel, way in zip(panels, ways, strict=True):
        paths = [path for path in results.paths if path.direction == way]
        title = f"{len(paths)} sample path{'s' * (len(paths) > 1)} {ARROWS[way]}"
        if len(columns) == 1:
            _against_time(panel, results, view, paths, title)
        else:
            _on_map(panel, view, [view.points(path.cvs[:, columns]) for path in paths], COLORS[way])
            maps.frame(panel, view, title)
    return Drawing(f"paths-{view.fields.name}", "Whole reactive paths, drawn by their weight.", figure)


def _pieces(points: np.ndarray, periods: Sequence[float | None]) -> list[np.ndarray]:
    """A path, broken where it crosses a periodic seam."""
    half = np.array([period or np.inf for period in periods]) / 2
    return np.split(points, np.flatnonzero((np.abs(np.diff(points, axis=0)) > half).any(axis=1)) + 1)


def _on_map(panel: Axes, view: View, paths: list[np.ndarray], color: str) -> None:
    with np.errstate(divide="ignore"):
        panel.pcolormesh(*view.fields.edges, np.log(view["probability"]).T, cmap="Greys", alpha=0.35)
    periods = [axis.period for axis in view.fields.axes]
    pieces = [piece for path in paths for piece in _pieces(path, periods)]
    panel.add_collection(LineCollection(pieces, colors=color, linewidths=0.7, alpha=0.6))


def _against_time(panel: Axes, results: Results, view: View, paths: list[ReactivePath], title: str) -> None:
    (axis,), step = view.fields.axes, results.info.frame_time
    for number, path in enumerate(paths):
        points = np.column_stack(
            [step * np.arange(len(path.cvs)), view.points(path.cvs[:, [results.info.axes.index(axis)]])]
        )
        pieces = _pieces(points, (None, axis.period))
        panel.add_collection(LineCollection(pieces, colors=f"C{number % 10}", linewidths=0.8))
    panel.set(xlim=(0, step * max(len(path.cvs) for path in paths)), ylim=view.fields.edges[0][[0, -1]])
    canvas.label(panel, title, f"time ({results.time_unit})", canvas.axis_label(axis))
    canvas.degree_ticks(panel.yaxis, axis)
    mark_basins(panel, (None, axis), view.basins)
