"""One step of each integrator as a matrix on a grid. It shares no code with the product."""

import numpy as np
from scipy import ndimage
from scipy.sparse import coo_array, diags_array
from scipy.special import ndtr, roots_hermitenorm

from oracles.stepped.chain import Chain
from oracles.stepped.model import Model

_TAIL = {1: 8.0, 2: 6.0}
"""By dimension, the standard deviations at which a step's noise is cut off."""
_STENCIL = np.arange(-2, 4)


def euler_maruyama(model: Model, refine: float) -> Chain:
    """The trapezoid rule integrates a Gaussian to five digits on nodes that are 1.25 standard deviations apart."""
    dimensions, mobility = len(model.names), model.timestep / model.friction
    noise = np.sqrt(2 * model.kT * mobility)
    spacing = (
        np.clip(0.045, noise / 1.5, 1.25 * noise) if dimensions == 2 else np.clip(0.01, noise / 12, noise / 5)
    )
    axes = model.axes(spacing / refine)
    cell = [axis[1] - axis[0] for axis in axes]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"))
    kept = model.energy(*grid) < model.ceiling()
    points, number = grid[:, kept], np.where(kept, np.cumsum(kept).reshape(kept.shape) - 1, -1)
    means = points + mobility * model.force(points)

    indices, squares = [], 0.0
    for which, (axis, mean, width) in enumerate(zip(axes, means, cell, strict=True)):
        span = int(np.ceil(_TAIL[dimensions] * noise / width))
        index = np.rint((mean - axis[0]) / width).astype(int)[:, None] + np.arange(-span, span + 1)
        square = ((axis[0] + index * width - mean[:, None]) / noise) ** 2
        if which == 0 and model.period:
            index %= len(axis)
        square[(index < 0) | (index >= len(axis))] = np.inf
        others = tuple(1 + other for other in range(dimensions) if other != which)
        indices.append(np.expand_dims(index.clip(0, len(axis) - 1), others))
        squares = squares + np.expand_dims(square, others)
    targets = number[tuple(indices)]
    valid = (targets >= 0) & (squares < _TAIL[dimensions] ** 2)
    shape = (points.shape[1],) * 2
    moves = coo_array((np.exp(-squares[valid] / 2), (np.nonzero(valid)[0], targets[valid])), shape).tocsr()
    moves = diags_array(1 / np.maximum(moves.sum(axis=1), 1e-300)) @ moves

    energy = model.energy(*points)
    weight = np.exp((energy.min() - energy) / model.kT)
    in_a, in_b = (model.share(basin, points, cell) for basin in (model.a, model.b))
    arrived = (in_b > 0).astype(float)
    gain = np.where(in_b > 0, -(moves @ (1 - arrived)), moves @ arrived)
    anchors = np.argmax(weight * in_a), np.argmax(weight * in_b)
    step = (diags_array(1 / weight) @ moves.T @ diags_array(weight)).tocsr()
    return Chain(step, weight, in_a, in_b, gain, anchors, counts_arrivals=True)


def baoab(model: Model, refine: float) -> Chain:
    """Each node is traced one step back, for each point of a quadrature over the noise, and interpolated there.

    The noise is too narrow for a grid to resolve, but the ratio to Boltzmann's density is smooth. That ratio grows by
    exp(work / kT), where the work is the change of energy in the kicks and drifts.
    """
    if len(model.names) > 1:
        raise ValueError("Langevin dynamics is solved only for one coordinate.")
    kT, half, thermal = model.kT, model.timestep / 2, np.sqrt(model.kT)
    # Cells must resolve the distance over which a velocity is lost, but need not be far shorter than a step.
    coarsest = np.clip(thermal * half, 0.02, 0.04)
    (positions,) = model.axes(np.clip(0.25 * thermal / model.friction, 0.006, coarsest) / refine)
    ceiling, lowest = model.ceiling(), model.energy(positions).min()
    spacing = np.clip(0.2 * np.sqrt(model.friction), 0.14, 0.6) * thermal / refine
    count = int(np.sqrt(2 * (ceiling - lowest)) / spacing) + 1
    momenta, width = np.arange(-count, count + 1) * spacing, positions[1] - positions[0]
    total = model.energy(positions)[:, None] + momenta**2 / 2
    kept = total < ceiling
    x, p = (each[kept] for each in np.meshgrid(positions, momenta, indexing="ij"))
    nearest = ndimage.distance_transform_edt(~kept, return_distances=False, return_indices=True)
    number = (np.cumsum(kept).reshape(kept.shape) - 1)[tuple(nearest)]

    def kick(x):
        return half * model.force(x[None])[0]

    memory = np.exp(-model.friction * model.timestep)
    draws, chances = roots_hermitenorm(11 if model.friction > 2 else 5)
    draws, chances = draws * thermal * np.sqrt(1 - memory**2), chances / chances.sum()
    step, after = 0, p - kick(x)
    for draw, chance in zip(draws, chances, strict=True):
        before = memory * after + draw
        x0 = x - half * (after + before)
        p0 = before - kick(x0)
        work = total[kept] - model.energy(x0) - (p0**2 + after**2 - before**2) / 2
        (rows, along), (columns, across) = (
            _lagrange(positions, x0, bool(model.period)),
            _lagrange(momenta, p0),
        )
        values = (chance * np.exp(work / kT))[:, None, None] * along[:, :, None] * across[:, None]
        sources = number[rows[:, :, None], columns[:, None]].ravel()
        targets = np.repeat(np.arange(len(x)), len(_STENCIL) ** 2)
        step = step + coo_array((values.ravel(), (targets, sources)), (len(x), len(x))).tocsr()

    in_a, in_b = (model.share(basin, x[None], [width]) for basin in (model.a, model.b))
    progress = _progress(model, x, in_a, in_b, width)
    ends = x + half * ((1 + memory) * (p + kick(x)) + draws[:, None])
    # Each side takes the tail of `progress` that is near 0, since rounding in a well would swamp the current.
    side = np.where(progress(x) > 0, -1, 1)
    gain = side * (chances @ (ndtr(side * progress(ends)) - ndtr(side * progress(x))))
    weight = np.exp((lowest - total[kept]) / kT)
    anchors = np.argmax(weight * (side > 0)), np.argmax(weight * (side < 0))
    return Chain(step, weight, in_a, in_b, gain, anchors, counts_arrivals=False)


def _progress(model: Model, x: np.ndarray, in_a: np.ndarray, in_b: np.ndarray, width: float):
    """The distance from the nearest pass between the basins, in units that make it below −4 on A and above 4 on B.

    A line has one pass, and a ring has one each way round.
    """
    blur, passes = 1.2 * width, []
    for sign in (1, -1):
        along = sign * (x - x[in_a.argmax()])
        along = along % model.period if model.period else along
        if along[in_b > 0].min() < 0:
            continue
        entry = along[in_b > 0].min()
        between = (along > along[(in_a > 0) & (along < entry)].max() + 4 * blur) & (along < entry - 4 * blur)
        if not between.any():
            raise ValueError("The basins are too close together for this grid; raise `refine`.")
        passes.append((sign, x[between][np.argmax(model.energy(x[between]))]))

    def progress(x):
        past = np.array([sign * model.apart("x", x, top) for sign, top in passes])
        return np.take_along_axis(past, np.abs(past).argmin(axis=0)[None], axis=0)[0] / blur

    return progress


def _lagrange(axis: np.ndarray, values: np.ndarray, ring: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The six nodes around each value, and their weights in the polynomial through them."""
    place = (values - axis[0]) / (axis[1] - axis[0])
    left = np.floor(place).astype(int)
    apart = (place - left)[:, None] - _STENCIL
    weights = [
        np.prod(apart[:, node != _STENCIL] / (node - _STENCIL[node != _STENCIL]), axis=1) for node in _STENCIL
    ]
    nodes = left[:, None] + _STENCIL
    return nodes % len(axis) if ring else nodes.clip(0, len(axis) - 1), np.stack(weights, axis=1)
