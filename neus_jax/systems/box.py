"""Molecules in a periodic box, in NumPy. A box is its three edge vectors as rows, in OpenMM's reduced form."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components


def nearest_image(apart: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Of separations [..., 3]. In a slanted box it is exact up to half the box's least width."""
    for axis in (2, 1, 0):
        apart = apart - np.round(apart[..., axis, None] / box[axis, axis]) * box[axis]
    return apart


def least_width(box: np.ndarray) -> float:
    return float(np.diag(box).min())


def volume(box: np.ndarray) -> float:
    return float(np.diag(box).prod())


def connected(links: np.ndarray, atoms: int) -> np.ndarray:
    """For each atom, the number of the piece that `links` [pairs, 2] join it to."""
    return connected_components(_graph(links, atoms), directed=False)[1].astype(np.int32)


def made_whole(positions: np.ndarray, box: np.ndarray, links: np.ndarray) -> np.ndarray:
    """With each atom at the image nearest to the one that it is linked to. A piece's first atom stays."""
    atoms = len(positions)
    firsts = np.unique(connected(links, atoms), return_index=True)[1]
    to_root = np.stack([firsts, np.full(len(firsts), atoms)], axis=1)
    parent = breadth_first_order(_graph(np.concatenate([links, to_root]), atoms + 1), atoms, False)[1][:-1]
    parent[firsts] = firsts
    apart = positions - positions[parent]
    shift = nearest_image(apart, box) - apart
    while (parent != parent[parent]).any():  # each atom adds up its ancestors' shifts, by pointer doubling
        shift, parent = shift + shift[parent], parent[parent]
    return positions + shift


def _graph(links: np.ndarray, atoms: int) -> coo_array:
    return coo_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), shape=(atoms, atoms)).tocsr()
