"""Shots: trajectories with fresh momenta, each run until it reaches a basin."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from neus_jax.engine.base import EngineMaker, Orders, Problem, Rule, Walkers, select
from neus_jax.engine.jax_engine import JaxEngine
from neus_jax.regions.axis import OUTSIDE

_STREAM = 0x5407
"""Keeps the shots' noise apart from that of a run with the same seed."""
_SEGMENT_STEPS, _SEGMENT_FRAMES, _BATCH_NUMBERS = 5000, 64, 4_000_000
"""The most steps and frames between reports of progress, and the most coordinates that a batch records."""


class Shots:
    """One shot from each of `positions`. In JAX, a shot's noise depends on the seed and on its row alone."""

    def __init__(
        self, problem: Problem, positions: np.ndarray, seed: int, make_engine: EngineMaker | None = None
    ) -> None:
        self._frames = min(-(-_SEGMENT_STEPS // problem.dynamics.steps_per_frame), _SEGMENT_FRAMES)
        capacity = min(len(positions), max(_BATCH_NUMBERS // (self._frames * positions[0].size), 256))
        rule = Rule(lambda index, cvs, label, table: label, lambda index: "a shot")
        self._engine = (make_engine or partial(JaxEngine, problem))(rule, capacity, self._frames)
        key = jax.random.fold_in(jax.random.key(seed, impl="threefry2x32"), _STREAM)
        self._key = np.asarray(jax.random.key_data(key))
        self.starts: Walkers = self._engine.start(positions, self._key)

    def first_basins(self, progress: Callable[[int, int], None] | None = None) -> np.ndarray:
        """The label of the basin that each shot reaches first. However long a shot takes, it is waited for."""
        walkers, basin, frame = self.starts, np.full(len(self.starts.label), OUTSIDE, np.int8), 1
        while len(going := np.flatnonzero(basin == OUTSIDE)):
            orders = Orders(basin[going], going, self._frames, first_frame=frame)
            walkers, _ = self._engine.run(walkers, orders, self._key)
            basin[going], frame = walkers.label, frame + self._frames
            walkers = select(walkers, walkers.label == OUTSIDE)
            if progress:
                progress(int(np.count_nonzero(basin)), len(basin))
        return basin
