"""The check that the gradient which JAX finds for a user's energy is the slope of its values."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.dynamics.tracing import uses_transform
from neus_jax.errors import InputError
from neus_jax.systems.system import System

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""The energies and gradients of positions on the first axis. Each number of them is compiled apart."""

_LINES, _POINTS, _MOST_WRONG = 128, 8, 3
"""So many short lines are tried, each along one coordinate. A few may be wrong by chance."""
_TOLERANCE, _NEGLIGIBLE = 0.005, 1e-3
"""The allowed error in a change of energy: as a share of it, and in kT."""
_ROUNDING = 4 * np.finfo(np.float32).eps


def evaluator(energy: Callable[[Any], Any]) -> Evaluate:
    """With all of float32's digits, which a GPU's matrix products drop by default."""
    compiled = repeatable_jit(jax.vmap(jax.value_and_grad(lambda position: energy(position).reshape(()))))

    def evaluate(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with jax.default_matmul_precision("highest"):
            energies, gradients = compiled(positions)
        return np.asarray(energies), np.asarray(gradients)

    return evaluate


def require_true_gradient(system: System, evaluate: Evaluate) -> None:
    """Between two close points, the change in energy over the distance lies between the slopes at the two.

    A line counts as wrong only if all its steps miss on the same side, which a jump at a cutoff does not cause.
    """
    points, along = _lines(system)
    batches = np.resize(points, (-(-_LINES * _POINTS // len(system.given)), len(system.given), *system.shape))
    try:
        found = [evaluate(batch) for batch in batches]
    except (RuntimeError, ValueError):  # a callback may refuse points that a run never visits
        return
    energies, gradients = (
        np.concatenate(each, dtype=float)[: _LINES * _POINTS] for each in zip(*found, strict=True)
    )
    energies = energies.reshape(_LINES, _POINTS)
    places, slopes = (
        each.reshape(_LINES, _POINTS, -1)[np.arange(_LINES), :, along] for each in (points, gradients)
    )
    with np.errstate(all="ignore"):
        changes, steps = np.diff(energies), np.diff(places.astype(float))
        least, most = np.sort([slopes[:, :-1] * steps, slopes[:, 1:] * steps], axis=0)
        slack = _TOLERANCE * abs(changes) + _NEGLIGIBLE * system.conditions.kT
        slack += _ROUNDING * (abs(energies) + abs(slopes * places))[:, 1:]
        wrong = (changes < least - slack).all(axis=1) | (changes > most + slack).all(axis=1)
        if wrong.sum() > _MOST_WRONG:
            ratio = np.median(((least + most) / 2).sum(axis=1)[wrong] / changes.sum(axis=1)[wrong])
            raise InputError(
                f"system.energy: its gradient is not the slope of its values, but about {ratio:.3g} times that "
                f"where they differ, so the forces would be wrong. {_cause(system)}"
            )


def _lines(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Points [lines, points, coordinates] near the starts at many scales, and the coordinate that each line follows."""
    assert system.mechanics is not None
    random, starts = np.random.default_rng(0), np.moveaxis(system.batch, -1, 0).reshape(len(system.given), -1)
    moving = np.broadcast_to(system.mechanics.moving(np.zeros((*system.shape, 1))), (*system.shape, 1))
    along = random.choice(np.flatnonzero(moving), _LINES)
    farthest = 0.1 if system.molecule else 0.3 * max(np.abs(starts).max(), 1)
    reach = farthest * np.geomspace(0.01, 1, _LINES) * random.choice([-1, 1], _LINES)
    points = np.repeat(starts[random.integers(len(starts), size=_LINES), None], _POINTS, axis=1)
    points[np.arange(_LINES), :, along] += reach[:, None] * np.linspace(0.9, 1, _POINTS)
    return points, along


def _cause(system: System) -> str:
    assert system.energy is not None
    if not uses_transform(system.energy, system.batch[..., 0]):
        return (
            "Look for stop_gradient, a custom derivative, rounding or a table, and make it smooth. To hold atoms "
            "still, use system.frozen; to give the force yourself, use system.force."
        )
    if system.fractional:
        return (
            "Make system.box the box of its periodic_general: the edges are rows here, and columns in jax-md. "
            "Let every term read positions through that space's displacement or space.transform."
        )
    remedy = (
        "Set system.fractional = true and give system.box its real size, or pass"
        if not system.molecule
        else "Pass"
    )
    return (
        "It uses jax-md's periodic_general, which by default takes fractional coordinates but differentiates with "
        f"respect to real ones. {remedy} fractional_coordinates=False."
    )
