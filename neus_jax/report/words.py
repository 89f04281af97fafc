"""Numbers, units and lists as a reader expects them. The terminal uses this, so it needs no matplotlib."""

import math
from collections.abc import Iterable

from neus_jax.analysis.results import Estimate
from neus_jax.regions.axis import Axis

Scale = tuple[str, float]
"""A unit's name, and the factor that converts to it."""
PERCENT = "%", 100.0
_TIMES = {"fs": 1e-3, "ps": 1.0, "ns": 1e3, "µs": 1e6, "ms": 1e9, "s": 1e12}
_TIMES |= {"min": 6e13, "h": 3.6e15, "days": 8.64e16, "years": 3.15576e19}


def number(value: float, digits: int = 3) -> str:
    """So many significant figures, with an exponent only for what is very large or small."""
    rounded = float(f"{value:.{digits}g}")
    if rounded and 1e-3 <= abs(rounded) < 1e9:
        return f"{rounded:,.{max(digits - 1 - math.floor(math.log10(abs(rounded))), 0)}f}"
    return f"{rounded:.{digits}g}"


def time_scale(time: float, time_unit: str) -> tuple[str, float]:
    """The unit in which to give a time, and its length in the run's own `time_unit`."""
    if time_unit != "ps":
        return "time units", 1.0
    name = max((name for name, size in _TIMES.items() if size <= time), key=_TIMES.__getitem__, default="fs")
    return name, _TIMES[name]


def duration(time: float, time_unit: str) -> str:
    """A time that is known exactly, such as a setting."""
    name, size = time_scale(time, time_unit)
    return f"{time / size:,.6g} {'time unit' if time == 1 and time_unit != 'ps' else name}"


def in_unit(axis: Axis, text: str) -> str:
    return f"{text}°" if axis.unit == "deg" else f"{text} {axis.unit}".rstrip()


def measured(axis: Axis, value: float) -> str:
    """A rounded value of a CV, with its unit."""
    return in_unit(axis, f"{value:z.0f}" if axis.unit == "deg" else f"{value:.3g}")


def listing(words: Iterable[str]) -> str:
    *most, last = words
    return f"{', '.join(most)} and {last}" if most else last


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def phrase(estimate: Estimate, scale: Scale, hedge: str = "roughly", *, linear: bool = False) -> str:
    """A value with its unit and interval, and with no more digits than the interval supports.

    The error of a `linear` quantity, such as an energy, decides its decimals. That of any other is relative.
    """
    (name, factor), value, low, high = scale, estimate.value or 0, estimate.low, estimate.high
    unit = name if name in ("%", "") else f" {name}"
    if low is None or high is None:
        size = value * factor
        return f"{hedge} {f'{size:z.{int(abs(size) < 10)}f}' if linear else number(size, 2)}{unit}"
    sizes = [each * factor for each in (value, low, high)]
    if linear:
        texts = [f"{size:z.{1 + (sizes[2] - sizes[1] < 0.3)}f}" for size in sizes]
    else:
        texts = [number(size, 2 + (high < 1.2 * low)) for size in sizes]
    return f"{texts[0]}{unit} ({texts[1]} to {texts[2]})"


def timed(estimate: Estimate, time_unit: str) -> str:
    """The `phrase` for a time, in the unit that suits it."""
    name, size = time_scale(estimate.value or 0, time_unit)
    return phrase(estimate, (name, 1 / size))
