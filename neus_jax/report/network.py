"""The drawing of a network: its states on a ring, with an arrow for each direct rate that matters."""

from collections.abc import Iterator, Mapping
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch

from neus_jax.analysis.results import Results, time_label
from neus_jax.report.canvas import COLORS, DPI, Drawing
from neus_jax.report.molecules import draw_molecules
from neus_jax.report.words import number
from neus_jax.systems.molecule import Molecule

_MAIN_ROUTE, _MINOR = 0.05, 0.01
"""A route is coloured from this share of the flux on. A link is drawn from this share of either state's exits on."""
_MOST_LABELS, _WIDEST = 32, 14.0
"""The most arrows that carry their rates, and the widest figure in inches."""
_BOX = {"boxstyle": "round,pad=0.12", "facecolor": "white", "edgecolor": "none", "alpha": 0.9}


def network_figure(
    results: Results, molecule: Molecule | None, typical: Mapping[str, tuple[np.ndarray, np.ndarray]]
) -> Iterator[Drawing]:
    """`typical` holds the CVs and the position of a frame of each state. Two states get no drawing."""
    names = list(results.states)
    if len(names) < 3:
        return
    rates = np.array([[0 if a == b else results.rates[a][b].value or 0 for b in names] for a in names], float)
    routes = (each.states for each in results.routes["ab"] if (each.share.value or 0) >= _MAIN_ROUTE)
    main = {(names.index(a), names.index(b)) for states in routes for a, b in pairwise(states)}
    shown = rates > _MINOR * rates.sum(axis=1, keepdims=True)
    shown[tuple(np.array([*main], int).reshape(-1, 2).T)] = True
    shown = (shown | shown.T) & (rates > 0)

    positions = {name: typical[name][1] for name in names if name in typical} if molecule else {}
    size = 1.0 if positions else 0.55  # a state's radius, in inches
    ring = max((size + 0.75) / np.sin(np.pi / len(names)), 2.4)
    half = ring + size + (0.6 if positions else 0.15)
    shrink = min(_WIDEST / (2 * half), 1)
    places = ring * _ring(1.0 * shown + shown.T, names.index(results.between.a[0]))
    low, high = (pick(places.imag) + sign * (half - ring) for pick, sign in ((np.min, -1), (np.max, 1)))
    figure = Figure((2 * half * shrink, (high - low) * shrink), dpi=DPI)
    panel = figure.add_axes((0, 0, 1, 1), xlim=(-half, half), ylim=(low, high))
    panel.set_axis_off()
    _links(panel, places, rates * shown, main, size)
    insets = {}
    for name, place in zip(names, places, strict=True):
        _state(panel, results, name, place, size, outside=bool(positions), font=10 * shrink**0.5)
        corner = place - 0.86 * size * (1 + 1j)
        if name in positions:
            insets[name] = panel.inset_axes(
                (corner.real, corner.imag, 1.72 * size, 1.72 * size), transform=panel.transData
            )
            insets[name].set_axis_off()
    note = ""
    if molecule and positions:
        note = draw_molecules(list(insets.values()), molecule.recorded(), positions, small=True)
        for inset in insets.values():
            inset.set_title("")
    labelled = f", and has its value per {time_label(results.time_unit)} near its tail" * int(
        shown.sum() <= _MOST_LABELS
    )
    hidden = f" Links with under {_MINOR:.0%} of the exits of both states are left out." * int(
        (rates[~shown] > 0).any()
    )
    caption = (
        f"The states, with their populations. An arrow's width grows with the logarithm of its direct rate{labelled}. "
        f"The main routes {results.between.from_to(0)} are blue.{hidden} {note}"
    )
    yield Drawing("network", caption.strip(), figure)


def _ring(links: np.ndarray, first: int) -> np.ndarray:
    """Places on the unit circle, as complex numbers, that keep the links short. The state `first` is on the left."""
    count = len(links)
    points, seat = -np.exp(-2j * np.pi * np.arange(count) / count), np.arange(count)
    apart, improved = np.abs(points[:, None] - points), True

    def length(seats: np.ndarray) -> float:
        return float(np.sum(links * apart[np.ix_(seats, seats)]))

    while improved:
        improved = False
        for i, j in combinations(range(count), 2):
            swapped = np.select([seat == i, seat == j], [j, i], seat)
            mirrored = np.where((seat >= i) & (seat <= j), i + j - seat, seat)
            if length(best := min(swapped, mirrored, key=length)) < length(seat) - 1e-9:
                seat, improved = best, True
    return points[(seat - seat[first]) % count]


def _links(
    panel: Axes, places: np.ndarray, rates: np.ndarray, main: set[tuple[int, int]], size: float
) -> None:
    logs = np.log(rates[rates > 0])
    for i, j in zip(*np.nonzero(rates), strict=True):
        along = (places[j] - places[i]) / abs(places[j] - places[i])
        side, margin = -0.08j * along, (size + 0.04) * along
        start, end = places[i] + margin + side, places[j] - margin + side
        width = 0.7 + 2.8 * (np.log(rates[i, j]) - logs.min()) / max(np.ptp(logs), 1)
        color = COLORS["ab"] if (i, j) in main else "0.55"
        ends = [(each.real, each.imag) for each in (start, end)]
        panel.add_patch(
            FancyArrowPatch(*ends, arrowstyle="-|>", mutation_scale=12, linewidth=width, color=color)
        )
        if len(logs) <= _MOST_LABELS:
            at, angle = start + 0.46 * along + 1.6 * side, (np.degrees(np.angle(along)) + 90) % 180 - 90
            style: dict[str, Any] = {
                "ha": "center",
                "va": "center",
                "rotation": angle,
                "rotation_mode": "anchor",
                "bbox": _BOX,
            }
            panel.annotate(f"{rates[i, j]:.1e}".replace("e-0", "e-"), (at.real, at.imag), fontsize=9, **style)


def _state(
    panel: Axes, results: Results, name: str, place: complex, size: float, *, outside: bool, font: float
) -> None:
    """A disc with the state's name and population, which go `outside` it if it holds a molecule."""
    color = next(
        (COLORS[way] for way, side in zip(COLORS, results.between, strict=True) if name in side), "0.6"
    )
    panel.add_patch(Circle((place.real, place.imag), size, facecolor="white", edgecolor=color, linewidth=1.8))
    share = results.states[name].population.value
    text = f"{name}\n{'no weight' if share is None else f'{number(100 * share, 2)}%'}"
    at = place + outside * (size + 0.24) * (1j if place.imag > -1e-9 else -1j)
    font *= 1 if outside else min(1, 9 / len(name))
    panel.text(
        at.real, at.imag, text, ha="center", va="center", fontsize=font, weight="bold", parse_math=False
    )
