"""The rates of a chain on a grid, whose basins are tested only every few steps.

A density is kept as its ratio to Boltzmann's, which stays near 1 over any barrier.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import LinearOperator, gmres, splu


class Chain(NamedTuple):
    step: csr_array
    """It takes a density one step forward."""
    weight: np.ndarray
    """The Boltzmann weight of each node."""
    in_a: np.ndarray
    """The share of each node's cell that lies in A."""
    in_b: np.ndarray
    gain: np.ndarray
    """The mean change in one step of some function that is 0 on A and 1 on B. Its mean is the net current."""
    anchors: tuple[int, int]
    """A well-populated node at which that function is 0, and one at which it is 1."""
    counts_arrivals: bool
    """Whether the current is measured at the edge of B, where a tiny density must be right to several digits."""


def rates(chain: Chain, steps_per_frame: int, timestep: float) -> dict[str, float]:
    density = _stationary(chain)
    last_in_a = _last_in_a(chain, density, steps_per_frame)
    share = chain.weight @ last_in_a
    flux, moved = 0.0, last_in_a
    for _ in range(steps_per_frame):
        flux += (chain.weight * chain.gain) @ moved / (steps_per_frame * timestep)
        moved = chain.step @ moved
    rest = chain.weight @ (density - last_in_a)
    found = {"flux_ab": flux, "rate_ab": flux / share, "rate_ba": flux / rest, "p_last_a": share}
    return {name: float(value) for name, value in found.items()}


def _solver(chain: Chain, free: np.ndarray):
    """It solves (1 − free × step) u = source. Pivots stay on the diagonal, which keeps tiny entries of u exact."""
    matrix = (eye_array(len(free)) - diags_array(free) @ chain.step).tocsc()
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve


def _stationary(chain: Chain) -> np.ndarray:
    """The densities that last visited either anchor, mixed so that their currents cancel.

    One solve for the whole density would lose the balance of the wells to rounding behind a high barrier.
    """
    sources = np.zeros((len(chain.weight), 2))
    sources[chain.anchors, (0, 1)] = 1
    first, second = _solver(chain, 1 - sources.sum(axis=1))(sources).T
    current = chain.weight * chain.gain
    forward = current @ first
    # Where the current is counted at B's edge, that of `second` is a small difference; count its arrivals instead.
    backward = (
        chain.weight[chain.anchors[0]] * (chain.step @ second)[chain.anchors[0]]
        if chain.counts_arrivals
        else -current @ second
    )
    density = first * backward + second * forward
    return density / (chain.weight @ density)


def _last_in_a(chain: Chain, density: np.ndarray, steps_per_frame: int) -> np.ndarray:
    """The density of frames whose last basin is A. Testing basins at every step gives the first guess."""
    free, source = 1 - chain.in_a - chain.in_b, chain.in_a * density
    solve = _solver(chain, free)
    guess = solve(source)
    if steps_per_frame == 1:
        return guess
    scale = density
    if chain.counts_arrivals:
        scale = guess + np.minimum(density, (chain.weight * chain.gain) @ guess / chain.weight)
    scale = np.maximum(scale, 1e-30 if chain.counts_arrivals else density.mean())

    def residual(relative):
        moved = start = relative * scale
        for _ in range(steps_per_frame):
            moved = chain.step @ moved
        return solve(start - free * moved) / scale

    operator = LinearOperator(chain.step.shape, residual, dtype=float)
    found, failed = gmres(operator, guess / scale, guess / scale, rtol=1e-7, restart=300, maxiter=2)
    if failed:
        raise RuntimeError("The density of the frames that were last in A did not converge.")
    return found * scale
