"""A weighted ensemble on a double-well jump chain, its exact answers, and the file that WESTPA would write."""

from typing import NamedTuple

import h5py
import numpy as np

SITES, FRAMES = 15, 4
A_EDGE, B_EDGE = 1, 13
_ENERGY = 5 * (np.linspace(-1, 1, SITES) ** 2 - 1) ** 2
UP = np.append(np.minimum(1, np.exp(-np.diff(_ENERGY))) / 2, 0)
DOWN = np.insert(np.minimum(1, np.exp(np.diff(_ENERGY))) / 2, 0, 0)
STEP = np.diag(UP[:-1], 1) + np.diag(DOWN[1:], -1) + np.diag(1 - UP - DOWN)
CONFIG = {
    "import": {"iteration": "2 ps"},
    "cvs": {"x": {"pcoord": 0}},
    "basins": {"A": {"range": {"x": [-np.inf, A_EDGE + 0.5]}}, "B": {"range": {"x": [B_EDGE - 0.5, np.inf]}}},
}
SEG_INDEX = np.dtype(
    [
        ("weight", "f8"),
        ("parent_id", "i8"),
        ("wtg_n_parents", "u8"),
        ("wtg_offset", "u8"),
        ("cputime", "f8"),
        ("walltime", "f8"),
        ("endpoint_type", "u1"),
        ("status", "u1"),
    ]
)


class Iteration(NamedTuple):
    paths: np.ndarray
    weights: np.ndarray
    parents: np.ndarray
    recycled: np.ndarray


def exact_committor():
    resistance = np.cumsum(np.exp(_ENERGY)[A_EDGE:B_EDGE] / UP[A_EDGE:B_EDGE])
    return np.concatenate([np.zeros(A_EDGE + 1), resistance / resistance[-1], np.ones(SITES - B_EDGE - 1)])


def exact_recycled_flux():
    """An iteration: one over the mean number that it takes to end one in B."""
    free = np.linalg.matrix_power(STEP, FRAMES)[:B_EDGE, :B_EDGE]
    return 1 / np.linalg.solve(np.eye(B_EDGE) - free, np.ones(B_EDGE))[0]


def simulate(iterations, *, walkers=10, recycle=True, seed=0):
    """Each site's walkers are resampled by weight, to children whose weights differ."""
    random, done = np.random.default_rng(seed), []
    sites, weights, parents = np.zeros(walkers, int), np.full(walkers, 1 / walkers), np.full(walkers, -1)
    for _ in range(iterations):
        path = [sites]
        for draw in random.random((FRAMES, len(sites))):
            path.append(path[-1] + (draw < UP[path[-1]]) - (draw > 1 - DOWN[path[-1]]))
        recycled = (path[-1] >= B_EDGE) & recycle
        done.append(Iteration(np.transpose(path), weights, parents, recycled))
        ends, chosen, shares = np.where(recycled, 0, path[-1]), [], []
        for site in np.unique(ends):
            own = np.flatnonzero(ends == site)
            chosen.append(random.choice(own, walkers, p=weights[own] / weights[own].sum()))
            shares.append(weights[own].sum() * random.dirichlet(np.full(walkers, 4)))
        chosen, weights = np.concatenate(chosen), np.concatenate(shares)
        sites, parents = ends[chosen], np.where(recycled[chosen], -1 - np.arange(len(chosen)), chosen)
    return done


def write_west(path, iterations, *, holder="iterations/"):
    """The last iteration is left as WESTPA leaves it: prepared, with only its starts filled in."""
    with h5py.File(path, "w") as file:
        file.attrs["west_current_iteration"] = len(iterations)
        for number, (paths, weights, parents, recycled) in enumerate(iterations, 1):
            finished = number < len(iterations)
            index = np.zeros(len(paths), SEG_INDEX)
            index["weight"], index["parent_id"], index["status"] = weights, parents, 1 + finished
            pcoord = paths[..., None].astype("f4")
            if finished:
                continued = np.isin(np.arange(len(paths)), iterations[number].parents)
                index["endpoint_type"] = np.where(recycled, 3, np.where(continued, 1, 2))
            else:
                pcoord[:, 1:] = 0
            group = file.create_group(f"{holder}iter_{number:08d}")
            group["seg_index"], group["pcoord"] = index, pcoord
    return path
