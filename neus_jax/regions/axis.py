"""The name, unit and periodicity of a collective variable. `neus status` loads this, so it needs no NumPy."""

from typing import Any, NamedTuple

OUTSIDE, IN_A, IN_B = 0, 1, 2
"""Basin labels: that of basin number `b`, which counts from 0, is `IN_A + b`. As a record of the last basin visited,
`OUTSIDE` means that it is not known."""
MOST_BASINS = 32
"""The log has one byte for a frame's zone, and each basin takes four of its values."""


class Axis(NamedTuple):
    """One collective variable (CV). Values of a periodic one lie in [−period/2, period/2)."""

    name: str
    period: float | None = None
    unit: str = ""

    def wrap(self, value: Any) -> Any:
        """The image nearest to zero of a value or a difference, as NumPy, JAX or plain numbers."""
        if self.period is None:
            return value
        return (value + self.period / 2) % self.period - self.period / 2
