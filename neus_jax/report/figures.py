"""The figures of an analysis: convergence, path times and channels, and the fields and paths on each grid."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from neus_jax.analysis.results import DIRECTIONS, Estimate, Fields, Results, time_label
from neus_jax.report import canvas, maps
from neus_jax.report.canvas import COLORS, Drawing
from neus_jax.report.maps import Quantity, View


def _columns(estimates: Sequence[Estimate]) -> np.ndarray:
    """Rows of values, lower and upper ends, with NaN for what is missing."""
    return np.array([(each.value, each.low, each.high) for each in estimates], float).reshape(-1, 3).T


def _passes_states(results: Results) -> bool:
    return any(len(route.states) > 2 for routes in results.routes.values() for route in routes)


def convergence_figure(results: Results) -> Iterator[Drawing]:
    per = time_label(results.time_unit)
    wanted = [("flux", DIRECTIONS), ("rate", ("ab",)), ("rate", ("ba",))]
    known = {name for prefix in results.convergence for name, each in prefix.estimates.items() if each.value}
    found = [(kind, [way for way in ways if f"{kind}_{way}" in known]) for kind, ways in wanted]
    shown = [(kind, ways) for kind, ways in found if ways]
    if not shown:
        return
    figure, panels = canvas.panels(len(shown))
    for panel, (kind, ways) in zip(panels, shown, strict=True):
        _history(panel, results, kind, ways)
        name = "flux" if kind == "flux" else "rate constant"
        canvas.label(panel, f"{name} (per {per})", "walker-steps (millions)", "")
    caption = "Each point is the analysis of the run up to there, with its 95% interval if it has one."
    yield Drawing("convergence", caption, figure)


def _history(panel: Axes, results: Results, kind: str, ways: Sequence[str]) -> None:
    steps = np.array([prefix.steps for prefix in results.convergence]) / 1e6
    values: list[np.ndarray] = []
    for way in ways:
        columns = _columns([prefix.estimates[f"{kind}_{way}"] for prefix in results.convergence])
        value, low, high = np.where(columns > 0, columns, np.nan)
        panel.fill_between(steps, low, high, color=COLORS[way], alpha=0.2, linewidth=0)
        style = ".--" if values else "o-"
        panel.plot(steps, value, style, markersize=4, color=COLORS[way], label=results.between.arrows[way])
        values.append(value)
    panel.set_yscale("log")
    # An early interval can span many decades, and would flatten the rest.
    bottom, top = panel.get_ylim()
    limits = max(bottom, float(np.nanmin(values)) / 10), min(top, float(np.nanmax(values)) * 10)
    panel.set(xlim=(0, 1.03 * steps[-1]), ylim=limits)
    canvas.log_ticks(panel.yaxis, *limits)
    panel.legend(frameon=False)


def path_time_figure(results: Results) -> Iterator[Drawing]:
    if not results.path_times:
        return
    figure, panels = canvas.panels(len(results.path_times))
    for panel, (way, times) in zip(panels, results.path_times.items(), strict=True):
        panel.stairs(times.probability, times.edges, fill=True, color=COLORS[way], alpha=0.7)
        panel.axvline(times.mean, color="black", linewidth=1, label=f"mean {times.mean:.3g}")
        panel.axvline(times.median, color="black", linewidth=1, ls=":", label=f"median {times.median:.3g}")
        panel.legend(frameon=False, loc="upper right")
        canvas.label(
            panel,
            f"path times {results.between.arrows[way]}",
            f"time ({results.time_unit})",
            "share of the flux",
        )
    stays = " Their stays in the states on the way are drawn from the rates." * _passes_states(results)
    yield Drawing("path-times", f"The time that traced paths spend between the basins.{stays}", figure)


def channel_figure(results: Results) -> Iterator[Drawing]:
    if not any(each.value is not None for shares in results.channels.values() for each in shares.values()):
        return
    figure, (panel,) = canvas.panels(1)
    places = np.arange(len(results.channels))
    for shift, way in zip((-0.2, 0.2), DIRECTIONS, strict=True):
        value, low, high = _columns([shares.get(way, Estimate()) for shares in results.channels.values()])
        if np.isfinite(value).any():
            panel.bar(places + shift, value, 0.4, color=COLORS[way], label=results.between.arrows[way])
            panel.vlines(places + shift, low, high, color="black")
    panel.set_xticks(places, list(results.channels), parse_math=False, rotation=20 * (len(places) > 3))
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])
    panel.legend(frameon=False, ncols=2, loc="upper center")
    canvas.label(panel, "channels", "", "share of the flux")
    yield Drawing("channels", "The share of the flux through each channel, with its 95% interval.", figure)


def field_figures(results: Results, fields: Fields) -> Iterator[Drawing]:
    views = maps.views(fields, results.info.basins, results.between)
    marks = "Bands are 95% intervals." if len(fields.axes) == 1 else "Grey bins have no data, or are masked."
    for name, caption, quantities in _groups(results, fields):
        if quantities := [each for each in quantities if np.nan_to_num(fields[each.field]).any()]:
            yield _drawing(f"{name}-{fields.name}", f"{caption} {marks}", views, quantities)
    if results.paths and len(fields.axes) < 3:
        yield _paths(results, views[0])


def _groups(results: Results, fields: Fields) -> Iterator[tuple[str, str, list[Quantity]]]:
    """A field that the run does not support is all NaN or zero, and is left out."""
    info, title, meaning = results.info, "free energy (kT)", "Minus the logarithm of each bin's probability."
    if not info.reversible:
        title, meaning = "−ln probability", f"{meaning} It is a free energy in kT only at equilibrium."
    elif info.kT and info.time_unit == "ps":
        meaning += f" kT is {info.kT:.3g} kJ/mol."
    if results.p_last_a.value is None:
        meaning += (
            f" Paths do not yet join {results.between.both} both ways, so the two sides cannot be compared."
        )
    energy = Quantity("free_energy", title, "energy")
    if results.info.ensemble.recycled:
        steady = Quantity("probability", "steady-state probability of a bin", "log")
        yield "probability", "Where the recycled ensemble spends its time: not an equilibrium.", [steady]
    yield "free-energy", meaning, [energy]
    backward = Quantity("q_backward", "q−", "chance")
    titles = ("closed traceback", "pure traceback")
    if results.info.ensemble.biased:
        titles = ("all probes and shots", "whole shots alone")
    closed = Quantity("q_forward_closed", f"q+, {titles[0]}", "chance")
    traced = Quantity("q_forward_traceback", f"q+, {titles[1]}", "chance")
    a, b = results.between.labels
    caption = f"q+ is the chance of reaching {b} before {a}; q− is that of having come from {a}."
    yield "committor", caption, [closed, traced, backward]
    densities = [
        Quantity(f"reactive_{way}", f"reactive density {results.between.arrows[way]}", "log")
        for way in DIRECTIONS
    ]
    yield "reactive-density", "The share of all time spent in a bin on the way between the basins.", densities
    per = time_label(results.time_unit)
    currents = [
        Quantity(f"current_{way}", f"current {results.between.arrows[way]} (per {per})", "current")
        for way in DIRECTIONS
    ]
    across = " Within a state on the way, it is led straight through the centre." * _passes_states(results)
    yield "current", f"The net flux of reactive paths through a unit of surface in the CVs.{across}", currents
    if len(fields.axes) > 1:
        chosen = [energy, Quantity("q_forward", "q+", "chance"), backward, *densities, *currents]
        yield "errors", "Standard errors.", [each.error for each in chosen]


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
        paths = [view.points(path.cvs[:, columns]) for path in results.paths if path.direction == way]
        title = f"{len(paths)} sample path{'s' * (len(paths) > 1)} {results.between.arrows[way]}"
        if len(columns) == 1:
            _against_time(panel, results, view, paths, title)
        else:
            _on_map(panel, view, paths, COLORS[way])
            maps.frame(panel, view, title)
    stays = " Their stays in the states on the way are left out." * _passes_states(results)
    return Drawing(
        f"paths-{view.fields.name}", f"Whole reactive paths, drawn by their weight.{stays}", figure
    )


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


def _against_time(panel: Axes, results: Results, view: View, paths: list[np.ndarray], title: str) -> None:
    (axis,), step = view.fields.axes, results.info.frame_time
    for number, path in enumerate(paths):
        pieces = _pieces(np.column_stack([step * np.arange(len(path)), path]), (None, axis.period))
        panel.add_collection(LineCollection(pieces, colors=f"C{number % 10}", linewidths=0.8))
    panel.set(xlim=(0, step * max(map(len, paths))), ylim=view.fields.edges[0][[0, -1]])
    canvas.label(panel, title, f"time ({results.time_unit})", canvas.axis_label(axis))
    canvas.degree_ticks(panel.yaxis, axis)
    maps.mark_basins(panel, (None, axis), view.basins)
