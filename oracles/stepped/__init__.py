"""Exact rates of a particle under the integrator that simulates it, with basins tested once a frame.

The time step is part of the answer. To see the error of the grid on a new kind of model, compare with `refine=1.4`.
"""

from oracles.stepped.chain import rates
from oracles.stepped.model import Model
from oracles.stepped.schemes import baoab, euler_maruyama


def solve(model: Model, refine: float = 1.0) -> dict[str, float]:
    """`flux_ab`, `rate_ab`, `rate_ba` and `p_last_a`. The grid's spacing is divided by `refine`."""
    scheme = {"brownian": euler_maruyama, "langevin": baoab}[model.integrator]
    return rates(scheme(model, refine), model.steps_per_frame, model.timestep)
