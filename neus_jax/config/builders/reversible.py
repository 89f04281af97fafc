"""Whether a built system looks the same backward in time, and the refusal of a method that needs it to."""

from collections.abc import Iterator, Mapping

import jax
import numpy as np

from neus_jax.engine.base import Problem
from neus_jax.engine.facts import Setup
from neus_jax.errors import InputError
from neus_jax.regions.cell import FixedCell
from neus_jax.regions.cvs import CV, BuiltCV, CVs
from neus_jax.sampling.facts import MethodFacts
from neus_jax.sampling.methods import DEFAULT
from neus_jax.systems.models import MODELS
from neus_jax.systems.system import System

_LINES, _POINTS = 16, 64
"""A CV's gradient is integrated along so many random lines from the starts, with so many points on each."""
_OTHER = f'use NEUS, sampling.method = "{DEFAULT.name}"'


def why_irreversible(system: System, cvs: Mapping[str, BuiltCV]) -> str | None:
    """A clause that says why the dynamics or a CV is not known to be reversible, if that is so."""
    if system.step is not None:
        return f"{system.source} is a Markov step, with no forces"
    if system.mechanics is not None and not system.mechanics.conservative:
        return f"{system.source} {'is driven' if system.source in MODELS else 'may be driven, unlike a system.energy'}"
    if system.molecule is not None and 'type="DrudeForce"' in system.molecule.system:
        return "Drude particles have a colder bath of their own, so heat flows through the system"
    for key in _driven_periods(system, cvs):
        if isinstance(system.sides, FixedCell):
            raise InputError(
                "system.box: system.energy does not repeat along its edges. Give the box that the energy uses, with "
                "the edges as rows, where jax-md has columns; for a drive round the box, use system.force."
            )
        return f"the energy does not repeat after {key}, so it drives a current round that period"
    for name in (name for name, each in cvs.items() if each.reads_momentum):
        return f"cvs.{name} is a momentum CV, which changes when time is reversed"
    return None


def require_suitable(method: MethodFacts, problem: Problem, setup: Setup, irreversible: str | None) -> None:
    """Refuse what the method would get wrong with no sign of it."""
    named = f'sampling.method: "{method.name}"'
    if len(problem.basins) > method.most_basins:
        raise InputError(
            f"{named} takes {method.most_basins} basins, and [basins] has {len(problem.basins)}; join some with "
            f"`union`, or {_OTHER}."
        )
    if not method.needs_equilibrium:
        return
    if irreversible:
        raise InputError(f"{named} needs reversible dynamics, and {irreversible}; {_OTHER}.")
    for name in problem.strata.names:
        if reason := problem.engine.why_unpushable(setup, name):
            raise InputError(f"{named} pushes along cvs.{name}, and {reason}, or {_OTHER}.")
        if setup.cvs[name].kind == "function" and not has_true_gradient(setup.cvs[name].cv, setup.system):
            raise InputError(
                f"{named} pushes along the gradient of cvs.{name}, which does not account for its changes, as with "
                f"rounding, a table or stop_gradient; make it smooth, or {_OTHER}."
            )


def _driven_periods(system: System, cvs: Mapping[str, BuiltCV]) -> Iterator[str]:
    """The keys of those periods after which a model's energy has changed."""
    start = system.batch[..., 0]
    if system.energy is None:
        return
    unit = np.eye(start.size, dtype=np.float32)
    periods = [
        (f"cvs.{name}.period", unit[each.element] * each.cv.axis.period)
        for name, each in cvs.items()
        if each.kind == "position" and each.cv.axis.period and system.sides is None
    ]
    if isinstance(system.sides, FixedCell):
        edges = np.kron(np.eye(start.size // start.shape[-1]), system.sides.periods)
        periods = [("system.box", edge) for edge in edges]
    elif system.sides is not None:
        periods = [("system.box", edge) for edge in unit * np.broadcast_to(system.sides, start.shape).ravel()]
    if not periods:
        return
    shifted = start.ravel() + np.array([*(shift for _, shift in periods), 0 * unit[0]], np.float32)
    *moved, before = np.ravel(jax.jit(jax.vmap(system.energy))(shifted.reshape(-1, *start.shape)))
    for (key, _), after in zip(periods, moved, strict=True):
        if abs(after - before) > 0.01 * system.conditions.kT + 1e-4 * abs(before):
            yield key


def has_true_gradient(cv: CV, system: System) -> bool:
    """Whether the integral of the gradient along short lines gives the CV's change over them."""
    random, cvs, starts = np.random.default_rng(0), CVs([cv]), system.batch
    reach = (
        0.02 if system.molecule else 0.25 * (np.ptp(starts, axis=-1).max() or max(np.abs(starts).max(), 1))
    )
    first = starts[..., np.arange(_LINES) % starts.shape[-1], None]
    line = reach * random.standard_normal(first.shape)
    points = (first + line * np.linspace(0, 1, _POINTS)).astype(np.float32)
    lanes = points.reshape(*starts.shape[:-1], -1)
    try:
        values, force = jax.jit(
            lambda at: (cvs.evaluate({"position": at}), cvs.force(lambda each: each[:, 0], at))
        )(lanes)
    except (ValueError, TypeError, NotImplementedError):  # as from a while loop or a callback
        return False
    changes = cv.axis.wrap(np.diff(np.reshape(values, (_LINES, _POINTS)), axis=1)).sum(axis=1)
    slopes = -(np.reshape(force, points.shape) * line).reshape(-1, _LINES, _POINTS).sum(axis=0)
    misfit = np.abs(np.trapezoid(slopes, dx=1 / (_POINTS - 1), axis=1) - changes)
    return bool(np.nansum(misfit) <= 0.1 * np.nansum(np.abs(changes)))
