"""Choosing the entries that an iteration's walkers start from."""

import numpy as np


def draw(
    destination: np.ndarray, flux: np.ndarray, fill: np.ndarray, walkers: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A slot and an entry for each of `walkers[j]` walkers in every stratum `j`, in the order of the strata.

    A source's chance is in proportion to its `flux`, z_i G_ij, and its entries are equally likely. One comb of
    evenly spaced teeth picks both, so an entry is drawn as nearly as often as it should be as whole numbers
    allow. A stratum whose sources have no weight yet draws evenly from all their entries.
    """
    strata = len(walkers)
    flux = np.where(np.bincount(destination, flux, strata)[destination] > 0, flux, fill)
    share = flux / np.bincount(destination, flux, strata)[destination]
    order = np.flatnonzero(share > 0)
    order = order[np.argsort(destination[order], kind="stable")]
    edges = np.concatenate([[0.0], np.cumsum(share[order])])
    bounds = np.searchsorted(destination[order], np.arange(strata + 1))

    stratum = np.repeat(np.arange(strata), walkers)
    tooth = np.arange(len(stratum)) - (np.cumsum(walkers) - walkers)[stratum]
    point = edges[bounds[stratum]] + (tooth + rng.random(strata)[stratum]) / walkers[stratum]
    # Rounding in the running sum must not push a tooth into the next stratum's sources.
    picked = np.minimum(np.searchsorted(edges, point, "right"), bounds[stratum + 1]) - 1
    slot = order[picked]
    within = np.minimum((point - edges[picked]) / share[slot], 1.0)
    return slot, np.minimum((within * fill[slot]).astype(np.int64), fill[slot] - 1)
