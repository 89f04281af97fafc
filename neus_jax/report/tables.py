"""The report's tables, as rows of plain text under a row of headings."""

import math

from neus_jax.analysis.options import Surface
from neus_jax.analysis.results import DIRECTIONS, Estimate, Results
from neus_jax.report.canvas import ARROWS, time_label

Rows = list[list[str]]

_METHODS = {"closed": "closed traceback", "traceback": "pure traceback", "increments": "increments"}


def headline(results: Results) -> Rows:
    per, time = f"per {time_label(results.time_unit)}", results.time_unit
    named = [
        *((f"Rate constant {ARROWS[way]}", f"rate_{way}", per) for way in DIRECTIONS),
        *((f"Flux {ARROWS[way]}", f"flux_{way}", per) for way in DIRECTIONS),
        ("Share of time last in A", "p_last_a", ""),
        *((f"Mean path time {ARROWS[way]}", f"path_time_{way}", time) for way in DIRECTIONS),
    ]
    rows = [[title, *_cells(results.estimates[key], share=not unit), unit] for title, key, unit in named]
    return [["Estimate", "Value", "95% interval", "Unit"], *rows]


def _cells(estimate: Estimate, *, share: bool) -> tuple[str, str]:
    value = "none" if estimate.value is None else _number(estimate.value, share)
    if estimate.low is None or estimate.high is None:
        return value, estimate.reason or "none"
    return value, f"{_number(estimate.low, share)} to {_number(estimate.high, share)}"


def _number(value: float, share: bool) -> str:
    """Three figures; for a share near 1, three of its distance from 1."""
    if share and 0.9 < value < 1:
        return f"{value:.{2 - math.floor(math.log10(1 - value))}f}"
    return f"{value:.2e}" if 0 < abs(value) < 0.01 else f"{value:.3g}"


def _brief(estimate: Estimate | None) -> str:
    if estimate is None or estimate.value is None:
        return "none"
    return f"{estimate.value:.3g}" if estimate.low is None or estimate.high is None else str(estimate)


def _place(surface: Surface) -> str:
    limits = "".join(f", {cv} from {low:g} to {high:g}" for cv, (low, high) in surface.within.items())
    return f"{surface.cv} = {' and '.join(f'{at:.4g}' for at in surface.at)}{limits}"


def surfaces(results: Results) -> Rows:
    rows = [
        [name, _place(flux.surface), "yes" if flux.divides else "no", ARROWS[way]]
        + [_brief(ratios.get(method)) for method in _METHODS]
        for name, flux in results.surfaces.items()
        for way, ratios in flux.ratio.items()
        if any(ratio.value is not None for ratio in ratios.values())
    ]
    return [
        ["Surface", "Where", "Divides A from B", "Direction", *map(str.capitalize, _METHODS.values())],
        *rows,
    ]


def channels(results: Results) -> Rows:
    rows = [
        [name, _place(results.options.channels[name]), *(_brief(shares.get(way)) for way in DIRECTIONS)]
        for name, shares in results.channels.items()
    ]
    return [["Channel", "Where", *(f"Share of the flux {ARROWS[way]}" for way in DIRECTIONS)], *rows]


def ancestry(results: Results) -> Rows:
    rows = [
        [
            ARROWS[way],
            f"{each.crossings:,}",
            f"{each.ancestors:,.0f}",
            f"{each.complete:.0%}",
            f"{each.span:.3g}",
        ]
        for way, each in results.ancestry.items()
    ]
    return [
        ["Direction", "Crossings", "Effective ancestors", "Flux traced to its basin", "Iterations a path"],
        *rows,
    ]


def settings(results: Results) -> Rows:
    info, options, unit = results.info, results.options, results.time_unit
    source = {"given": "imported", "recycled": "imported, with recycling from B to A"}
    return [
        ["Setting", "Value"],
        ["Sampling", source.get(info.weights, f"{info.strata} strata; replicas: {info.replicas}")],
        ["Burn-in", f"{results.burn_in:,} of {results.iterations:,} iterations"],
        ["Estimator", _METHODS[options.estimator]],
        ["Frame", f"{info.frame_time:g} ({unit})"],
        ["Currents", f"{options.current}, at a lag of {options.lag or info.frame_time:g} ({unit})"],
        *([f"{name} version", number] for name, number in info.versions.items()),
    ]
