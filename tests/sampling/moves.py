"""Dense tables, which tests write down, as the sparse ones that the solvers take."""

import numpy as np

from neus_jax.sampling.stationary import Moves


def moves(table):
    return Moves(*np.nonzero(table), table[table > 0], len(table))
