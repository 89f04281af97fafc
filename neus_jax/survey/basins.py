"""The basins of the states that were found, as tables of a config."""

import math
from typing import Any

from neus_jax.regions.basins import Basins, Indicator, Rectangle, shapes_meet
from neus_jax.survey.states import Conformation, Landscape, State

Box = dict[str, list[float]]
"""A range for each of some CVs."""


def core_box(landscape: Landscape, conformation: Conformation, names: list[str]) -> Box:
    wells = {name: own[well] for (name, own), well in zip(landscape.wells.items(), conformation, strict=True)}
    periods = {axis.name: axis.period for axis in landscape.scout.meshes.axes}
    return {name: rounded(*wells[name].core, periods[name]) for name in names}


def basin_table(boxes: list[Box]) -> dict[str, Any]:
    shapes = [{"range": box} for box in {str(box): box for box in boxes}.values()]
    return {"union": shapes} if shapes[1:] else shapes[0]


def rounded(low: float, high: float, period: float | None = None) -> list[float]:
    """A range with no more digits than its length deserves."""
    digits = 1 - math.floor(math.log10((high - low) % period if period else high - low) - 0.3)
    return [round(low, digits), round(high, digits)]


def telling_apart(states: list[State], landscape: Landscape) -> list[str]:
    """The CVs that the basins need. One whose wells only follow those of the others is left out, the fastest first."""
    names = list(landscape.wells)
    needed = list(range(len(names)))
    for column in sorted(needed, key=lambda i: min(well.barrier for well in landscape.wells[names[i]])):
        others = [each for each in needed if each != column]
        seen = [{tuple(each[i] for i in others) for each in state.conformations} for state in states]
        if sum(map(len, seen)) == len(set().union(*seen)):
            needed = others
    return [names[column] for column in needed]


def meets(basins: Basins, box: Box) -> bool:
    """Whether a box may overlap one of the basins. A basin that is a function may overlap any."""
    axes, shapes = (
        {axis.name: axis for axis in basins.axes},
        (x for each in basins.shapes.values() for x in each),
    )
    return any(isinstance(shape, Indicator) or shapes_meet(axes, Rectangle(box), shape) for shape in shapes)


def kept_clear(basins: Basins, box: Box) -> Box:
    """The box without the part that lies near one of the basins, from where a walker could reach it in one frame."""
    cleared = {}
    for axis in (axis for axis in basins.axes if axis.name in box):
        low, high = box[axis.name]
        length = (high - low) % axis.period if axis.period else high - low
        below, above = (
            meets(basins, box | {axis.name: [axis.wrap(first), axis.wrap(first + length / 2)]})
            for first in (low - length / 2, high)
        )
        cut = (0.4 if below and above else 0.55) * length
        cleared[axis.name] = rounded(axis.wrap(low + cut * below), axis.wrap(high - cut * above), axis.period)
    return cleared
