"""The figures of a shooting test and of a neural fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from neus_jax.analysis.shooting import Shooting
from neus_jax.report import canvas
from neus_jax.report.canvas import COLORS, Drawing

_INPUTS_SHOWN = 12


def shooting_figure(shooting: Shooting) -> Drawing:
    figure, (panel,) = canvas.panels(1)
    outcomes = np.arange(shooting.shots + 1) / shooting.shots
    shares = np.bincount(shooting.hits, minlength=len(outcomes)) / len(shooting.hits)
    measured, perfect = f"shots: width {shooting.width:.2f}", f"binomial: width {shooting.binomial_width:.2f}"
    panel.bar(outcomes, shares, 0.9 / shooting.shots, color=COLORS["ab"], alpha=0.7, label=measured)
    panel.plot(outcomes, shooting.binomial, ".-", color="black", linewidth=1, label=perfect)
    panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
    panel.legend(frameon=False, loc="upper left", fontsize=9)
    low, high = shooting.between
    title = f"{low:g} ≤ q+ ({shooting.name}) ≤ {high:g}"
    canvas.label(
        panel, title, f"share of a state's shots that reach {shooting.pair.labels[1]}", "share of states"
    )
    return Drawing(f"shooting-{shooting.name}", shooting.summary(), figure)


def fit_figure(fit: Mapping[str, Any]) -> Drawing:
    figure, (calibration, inputs) = canvas.panels(2)
    calibration.plot([0, 1], [0, 1], color="0.6", linewidth=1)
    calibration.plot(*np.transpose(fit["calibration"]), "o", color=COLORS["ab"])
    canvas.label(calibration, "held-out frames", "neural q+", "mean traced outcome")
    names, rises = zip(*list(fit["importance"].items())[:_INPUTS_SHOWN], strict=True)
    inputs.barh(range(len(names)), rises, 0.3, color=COLORS["ab"])
    for row, name in enumerate(names):
        inputs.text(0, row - 0.2, f" {name}", va="bottom", fontsize=8, parse_math=False)
    inputs.set(yticks=[], ylim=(len(names) - 0.5, -0.9))
    canvas.label(inputs, "inputs that matter most", "rise in held-out error when shuffled", "")
    return Drawing("fit", fit["summary"], figure)
