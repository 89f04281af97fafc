"""`transition-states/`, and the report's words, tables and drawing of the structures."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from neus_jax.analysis.coordinates import FALSE_ALARMS, Coordinate
from neus_jax.analysis.results import Rows
from neus_jax.analysis.structures import BAND, TRANSITION_STATE, Structures
from neus_jax.report import canvas
from neus_jax.report.canvas import Drawing
from neus_jax.report.molecules import draw_molecules
from neus_jax.report.trajectories import write_pdb, write_table
from neus_jax.report.words import counted, in_unit, measured
from neus_jax.storage.info import RunInfo
from neus_jax.systems.molecule import Molecule

FOLDER = "transition-states"
_SHOWN, _IN_TITLE = 8, 3
"""The most coordinates in the report's table, and the most CVs above a molecule."""


def write_structures(found: Structures, info: RunInfo, molecule: Molecule | None, out: Path) -> None:
    folder, sample = out / FOLDER, found.transition_states
    for pattern in ("ts-[0-9][0-9].*", "structures.csv", "coordinates.csv"):
        for stale in folder.glob(pattern):
            stale.unlink()
    if sample is None:
        return
    folder.mkdir(exist_ok=True)
    names = [""] * len(sample.rows)
    for index, position in enumerate(() if found.positions is None else found.positions):
        names[index] = f"ts-{index:02d}.{'pdb' if molecule else 'npy'}"
        if molecule:
            write_pdb(folder / names[index], molecule.recorded(), position)
        else:
            np.save(folder / names[index], position)
    columns = names, sample.rows, sample.weight, sample.committor.round(4), *sample.cvs.T
    headings = "file", "frame", "weight", "committor", *(axis.name for axis in info.axes)
    write_table(folder / "structures.csv", [headings, *zip(*columns, strict=True)])
    if found.coordinates:
        rows = [
            (each.axis.name, each.axis.unit, *(f"{x:.4g}" for x in each[1:]), each.tells)
            for each in found.coordinates
        ]
        write_table(folder / "coordinates.csv", [("name", "unit", *Coordinate._fields[1:], "tells"), *rows])


def states_figure(found: Structures, info: RunInfo, molecule: Molecule | None) -> Iterator[Drawing]:
    if molecule is None or not found.typical:
        return
    first, last = ([name for name in side if name in found.typical][:1] for side in found.pair)
    titled = {}
    for name in (each for each in (*first, TRANSITION_STATE, *last) if each in found.typical):
        cvs, position = found.typical[name]
        pairs = [
            (axis, value) for axis, value in zip(info.axes, cvs, strict=True) if axis.name in info.mapped
        ]
        place = ", ".join(f"{axis.name} = {measured(axis, value)}" for axis, value in pairs[:_IN_TITLE])
        titled[f"{name}\n{place}"] = position
    if not titled:
        return
    figure, panels = canvas.bare_panels(len(titled))
    note = draw_molecules(panels, molecule.recorded(), titled)
    absent = [label for label, drawn in zip(found.pair.labels, (first, last), strict=True) if not drawn]
    note += f"No stored frame lies in {' or '.join(absent)}. " * bool(absent)
    picked = f"The transition state has q+ near ½ by {found.source}. " * (found.transition_states is not None)
    yield Drawing("states", f"A typical frame of each, by the recorded CVs. {picked}{note}".strip(), figure)


def description(found: Structures, info: RunInfo) -> list[str]:
    """Paragraphs on the transition states, and on the coordinates that tell which way they go."""
    band, sample = f"a committor from {BAND[0]:g} to {BAND[1]:g}", found.transition_states
    target = found.pair.labels[1]
    if not found.source:
        return [
            f"There are no transition states yet: they need a flux {found.pair.from_to(0)}, and a map on recorded CVs."
        ]
    if sample is None:
        more = "" if info.imported else " A larger sampling.keep_positions keeps more of them."
        return [f"None of the latest frames has {band} by {found.source}.{more}"]
    drawn = f"with {band} by {found.source}, drawn by their statistical weight"
    if found.positions is None:
        text = f"{FOLDER}/structures.csv lists {counted(len(sample.rows), 'frame')} {drawn}. "
        text += "No positions are stored for them, so there are no structures."
    else:
        text = f"{FOLDER}/ holds {counted(len(sample.rows), 'structure')} {drawn}, and their table, structures.csv."
    if found.source.startswith("the map"):
        text += " A map averages over all that it leaves out, so a single frame's true committor may be far from ½."
        shots = " or the shots of neus shoot" * (not info.imported)
        text += f" A later analysis uses the network of neus fit{shots} instead, if the run has them."
    elif "neural" in found.source:
        text += " They are alike in all that the network has learned, so any coordinate below is one that it missed."
    if not found.coordinates:
        return [text, "There are too few independent outcomes to tell which coordinates decide their way."]
    whose = (
        f"Of the shots from {found.tested:,} structures near the barrier, {found.reached_b:.0%} reached {target}."
        if found.measured
        else f"The run's own trajectories from {found.tested:,} such frames give a mean committor of "
        f"{found.reached_b:.2f}; those that end between the basins count by the committor there."
    )
    among, telling = (
        counted(len(found.coordinates), "coordinate"),
        [each for each in found.coordinates if each.tells],
    )
    if not telling:
        return [text, f"{whose} Among {among}, none tells the outcome better than noise would."]
    best = telling[0]
    return [
        text,
        f"{whose} Among {among}, {best.axis.name} best tells the outcome: {_toward_b(best)} values lead to {target}. "
        f"Noise alone would put a coordinate in this table in about {FALSE_ALARMS:.0%} of runs. Outcomes are "
        "random, so even a perfect coordinate has a correlation below 1. Those that move together rank together.",
    ]


def _toward_b(coordinate: Coordinate) -> str:
    return "higher" if coordinate.correlation > 0 else "lower"


def _spread(coordinate: Coordinate) -> str:
    decimals = max(1 - math.floor(math.log10(coordinate.spread)), 0)
    return in_unit(coordinate.axis, f"{coordinate.mean:z.{decimals}f} ± {coordinate.spread:.{decimals}f}")


def coordinate_rows(found: Structures) -> Rows:
    target = found.pair.labels[1]
    rows = [
        [
            each.axis.name,
            _spread(each),
            f"{each.correlation:+.2f} ± {each.margin:.2f}",
            _toward_b(each),
        ]
        for each in found.coordinates
        if each.tells
    ]
    return [
        [
            "Coordinate",
            "Mean ± spread",
            f"Correlation with reaching {target}",
            f"Values that lead to {target}",
        ],
        *rows[:_SHOWN],
    ]
