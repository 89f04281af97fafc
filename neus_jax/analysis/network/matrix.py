"""`rate-matrix.npz`: the rates between the states, in the forms that other programs take."""

from pathlib import Path

import numpy as np
from scipy.linalg import expm

from neus_jax.analysis.network.model import largest_class
from neus_jax.analysis.results import Results, write_arrays

MATRIX_FILE = "rate-matrix.npz"
_LAG = 0.01
"""The transition matrix is taken over this share of the shortest lifetime."""


def write_rate_matrix(results: Results, folder: Path) -> None:
    """Only states that lead to each other both ways are written, and no file if there are none."""
    names = [name for name, state in results.states.items() if state.population.value is not None]
    rates = np.array([[0 if a == b else results.rates[a][b].value or 0 for b in names] for a in names], float)
    population = np.array([results.states[name].population.value for name in names])
    if not names or not (kept := largest_class(rates > 0, population)).any():
        (folder / MATRIX_FILE).unlink(missing_ok=True)
        return
    rates = rates[np.ix_(kept, kept)]
    lag, matrix = _LAG / rates.sum(axis=1).max(), rates - np.diag(rates.sum(axis=1))
    arrays = {
        "states": np.array(names)[kept],
        "rate_matrix": matrix,
        "population": population[kept] / population[kept].sum(),
        "transition_matrix": expm(matrix * lag).clip(0),
        "lag": lag,
        "time_unit": results.time_unit,
    }
    write_arrays(folder / MATRIX_FILE, arrays)
