"""Molecules in a periodic box, in NumPy. A box is its three edge vectors as rows, in OpenMM's reduced form."""

import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

_ROUNDING = 1e-6
"""A slant below this share of its edge is an error of single precision, as from the right angles of a DCD file."""


def rounded(box: np.ndarray) -> np.ndarray:
    """A box without the errors of rounding that make OpenMM refuse it.

    Its GPU platforms take any slant at all for another shape than a rectangular box. Rounding can also make an
    octahedron or a dodecahedron exceed the slant that every platform allows.
    """
    box = np.asarray(box, float)
    edges = np.diag(box)
    slants = np.tril(np.clip(box, -edges / 2, edges / 2), -1)
    return np.diag(edges) + np.where(np.abs(slants) < _ROUNDING * edges[:, None], 0, slants)


def nearest_image(apart: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The shortest images of separations [..., 3]. In a slanted box this is exact up to half its least width."""
    for axis in (2, 1, 0):
        apart = apart - np.round(apart[..., axis, None] / box[axis, axis]) * box[axis]
    return apart


def periodic_mean(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The centre of a cluster of points [n, 3], whichever images of them are given."""
    turns = np.angle(np.exp(2j * np.pi * points @ np.linalg.inv(box)).sum(axis=0)) / (2 * np.pi)
    return turns @ box


def widest_gaps(points: np.ndarray, box: np.ndarray) -> np.ndarray:
    """For each edge of the box, the longest stretch along it in which no point lies."""
    fractions = np.sort(points @ np.linalg.inv(box) % 1, axis=0)
    return np.diff(fractions, axis=0, append=fractions[:1] + 1).max(axis=0) * np.diag(box)


def least_width(box: np.ndarray) -> float:
    return float(np.diag(box).min())


def volume(box: np.ndarray) -> float:
    return float(np.diag(box).prod())


def connected(links: np.ndarray, atoms: int) -> np.ndarray:
    """For each atom, the number of the piece that `links` [pairs, 2] join it to."""
    return connected_components(link_graph(links, atoms), directed=False)[1].astype(np.int32)


def made_whole(positions: np.ndarray, box: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Move each atom to the image nearest to the atom that it is linked to. The first of each molecule stays."""
    atoms = len(positions)
    firsts = np.unique(connected(links, atoms), return_index=True)[1]
    to_root = np.stack([firsts, np.full(len(firsts), atoms)], axis=1)
    tree = link_graph(np.concatenate([links, to_root]), atoms + 1)
    parent = breadth_first_order(tree, atoms, directed=False)[1][:-1]
    parent[firsts] = firsts
    apart = positions - positions[parent]
    shift = nearest_image(apart, box) - apart
    while (parent != parent[parent]).any():  # each atom adds up its ancestors' shifts, by pointer doubling
        shift, parent = shift + shift[parent], parent[parent]
    return positions + shift


def link_graph(links: np.ndarray, atoms: int) -> csr_array:
    return coo_array((np.ones(len(links)), tuple(links.T.astype(np.int32))), shape=(atoms, atoms)).tocsr()
