"""How the time step distorts the Boltzmann distribution, which the weights of biased frames assume.

To first order in the step `h`, an Euler–Maruyama chain with mobility `μ` and force `F` has the Boltzmann density times
`exp(Σ h μ (F² ÷ 4kT + ∂F/∂x ÷ 2))`, summed over the coordinates. A bias changes `F`, so that factor differs between the
chain that is sampled and the one whose rates are wanted. Their ratio corrects the weights.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.dynamics.mechanics import shifted
from neus_jax.engine.base import StepEffect
from neus_jax.engine.facts import Setup
from neus_jax.engine.jax.lanes import bias_force, lanes_last
from neus_jax.engine.jax.step import walled
from neus_jax.regions.cell import FixedCell
from neus_jax.regions.cvs import CVs
from neus_jax.regions.mesh import Meshes

_NEGLIGIBLE = 0.004
"""An error of the rates that is not worth the forces that correcting it takes."""
_SECOND_ORDER, _LANGEVIN = 0.5, 0.6
"""The error of a rate, over the square of the stiffness after the correction, and over the stiffness for BAOAB.
Both were measured on quartic double wells, against the exact rates of the stepped chains."""
_STEPS_TO_A_CELL = 3.0
"""An inertial walker takes so many steps to cross a cell of the bias, at its thermal speed."""
Correction = Callable[[np.ndarray, np.ndarray], np.ndarray]


def step_effect(setup: Setup, names: Sequence[str]) -> StepEffect:
    """The effect of the step on a bias along these CVs.

    A molecule under Langevin dynamics counts as exact. Its bonds limit the step to a small part of the period of any
    motion that crosses a barrier, and BAOAB samples the positions of stiff harmonic motions exactly.
    """
    system, mechanics = setup.system, setup.system.mechanics
    if mechanics is None or (system.molecule and system.conditions.inertial):
        return StepEffect()
    stiffness, moves = _along_cvs(setup, CVs([setup.cvs[name].cv for name in names]))
    if system.conditions.inertial:
        return StepEffect(
            _LANGEVIN * stiffness, None, dict(zip(names, _STEPS_TO_A_CELL * moves, strict=True))
        )
    if mechanics.constraints or isinstance(mechanics.box, FixedCell) or stiffness / 2 < _NEGLIGIBLE:
        return StepEffect(stiffness / 2)
    return StepEffect(_SECOND_ORDER * stiffness**2, partial(_correction, setup))


def _forces(setup: Setup, position: Any) -> Any:
    mechanics = walled(setup)
    return mechanics.held(mechanics.forces(position, mechanics.memory(position))[0])


def _step_mobility(setup: Setup, position: Any) -> np.ndarray:
    """How far a unit of force moves each coordinate in one step: `h μ`, or `h² ÷ m` with inertia."""
    inertial, _, timestep, friction, *_ = setup.system.conditions
    mechanics = walled(setup)
    return (
        timestep
        * (timestep if inertial else 1 / friction)
        / mechanics.masses(position)
        * mechanics.moving(position)
    )


def _along_cvs(setup: Setup, cvs: CVs) -> tuple[float, np.ndarray]:
    """The *stiffness*, and how far one step moves each CV, at whichever start gives the most.

    The stiffness is the greatest curvature of the energy along a CV, times the step's mobility.
    """
    kT, mechanics = setup.system.conditions.kT, walled(setup)

    def along(position: Any, column: int) -> Any:
        mobility, coordinates = _step_mobility(setup, position), tuple(range(position.ndim - 1))
        slope = CVs([cvs.members[column]]).force(lambda values: values[:, 0], position)
        slope = mechanics.box.real_force(slope) if isinstance(mechanics.box, FixedCell) else slope
        moved = jnp.sqrt(kT * jnp.sum(mobility * slope**2, coordinates))
        move = mobility * slope * kT / moved
        ahead, behind = (_forces(setup, shifted(mechanics.box, position, way * move)) for way in (1, -1))
        return jnp.abs(jnp.sum(move * (behind - ahead), coordinates)) / (2 * kT), moved

    found = repeatable_jit(lambda at: [along(at, column) for column in range(len(cvs.members))])(
        setup.system.batch
    )
    stiffness, moves = np.nan_to_num(np.array(found, float), posinf=0).max(axis=-1).T
    return float(stiffness.max()), moves


def _correction(setup: Setup, bias: Meshes, walkers: int) -> Correction:
    kT, cvs = setup.system.conditions.kT, CVs([each.cv for each in setup.cvs.values()])
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), (*setup.system.shape, walkers))

    def of_batch(table: Any, rows: Any) -> Any:
        position, push = lanes_last(rows), partial(bias_force, cvs, kT, bias, table)
        mobility, force, added = _step_mobility(setup, position), _forces(setup, position), push(position)
        # The divergence is a difference along random directions, over a step's length, since the bias is rough.
        move = signs * np.sqrt(mobility * kT, dtype=np.float32)
        divergence = move * (push(position + move) - push(position - move)) / (2 * kT)
        terms = -mobility * added * (2 * force + added) / (4 * kT) - divergence / 2
        return jnp.nan_to_num(terms.reshape(-1, walkers).sum(axis=0)).clip(-1, 1)

    @repeatable_jit
    def correction(table: Any, positions: Any) -> Any:
        batches = positions.reshape(-1, walkers, *positions.shape[1:])
        return jax.lax.map(partial(of_batch, table), batches).ravel()

    return lambda table, positions: np.asarray(correction(table, positions))
