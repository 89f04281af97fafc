"""The figures that need no grid: convergence, path times and channels."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes

from neus_jax.analysis.results import DIRECTIONS, Estimate, Results
from neus_jax.report import canvas
from neus_jax.report.canvas import ARROWS, COLORS, Drawing


def _columns(estimates: Sequence[Estimate]) -> np.ndarray:
    """Rows of values, lower and upper ends, with NaN for what is missing."""
    return np.array([(each.value, each.low, each.high) for each in estimates], float).reshape(-1, 3).T


def convergence_figure(results: Results) -> Iterator[Drawing]:
    per = canvas.time_label(results.time_unit)
    wanted = [("flux", DIRECTIONS), ("rate", ("ab",)), ("rate", ("ba",))]
    shown = [
        (kind, found)
        for kind, ways in wanted
        if (
            found := [
                way for way in ways if any(p.estimates[f"{kind}_{way}"].value for p in results.convergence)
            ]
        )
    ]
    if not shown:
        return
    figure, panels = canvas.panels(len(shown))
    for panel, (kind, ways) in zip(panels, shown, strict=True):
        _history(panel, results, kind, ways)
        name = "flux" if kind == "flux" else "rate constant"
        canvas.label(panel, f"{name} (per {per})", "walker-steps (millions)", "")
    caption = "Each point is the analysis of the run up to there, with its 95% interval."
    yield Drawing("convergence", caption, figure)


def _history(panel: Axes, results: Results, kind: str, ways: Sequence[str]) -> None:
    steps = np.array([prefix.steps for prefix in results.convergence]) / 1e6
    values: list[np.ndarray] = []
    for way in ways:
        columns = _columns([prefix.estimates[f"{kind}_{way}"] for prefix in results.convergence])
        value, low, high = np.where(columns > 0, columns, np.nan)
        panel.fill_between(steps, low, high, color=COLORS[way], alpha=0.2, linewidth=0)
        panel.plot(
            steps, value, ".--" if values else "o-", markersize=4, color=COLORS[way], label=ARROWS[way]
        )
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
        canvas.label(panel, f"path times {ARROWS[way]}", f"time ({results.time_unit})", "share of the flux")
    yield Drawing("path-times", "The time that traced paths spend between the basins.", figure)


def channel_figure(results: Results) -> Iterator[Drawing]:
    if not any(each.value is not None for shares in results.channels.values() for each in shares.values()):
        return
    figure, (panel,) = canvas.panels(1)
    places = np.arange(len(results.channels))
    for shift, way in zip((-0.2, 0.2), DIRECTIONS, strict=True):
        value, low, high = _columns([shares.get(way, Estimate()) for shares in results.channels.values()])
        if np.isfinite(value).any():
            panel.bar(places + shift, value, 0.4, color=COLORS[way], label=ARROWS[way])
            panel.vlines(places + shift, low, high, color="black")
    panel.set_xticks(places, list(results.channels), parse_math=False, rotation=20 * (len(places) > 3))
    panel.set_ylim(0, 1.2 * panel.get_ylim()[1])
    panel.legend(frameon=False, ncols=2, loc="upper center")
    canvas.label(panel, "channels", "", "share of the flux")
    yield Drawing("channels", "The share of the flux through each channel, with its 95% interval.", figure)
