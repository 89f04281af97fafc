"""A bias as OpenMM's forces: `Meshes.spline` written as a formula of the CVs, with tables that a worker can change.

OpenMM's continuous tabulated functions are cubic splines through their values, and so would exert another force than
the one that the frames' weights assume. The formula here looks up the B-spline's coefficients in a discrete table.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import openmm

from neus_jax.engine.facts import Setup
from neus_jax.engine.openmm.cvs import as_variables
from neus_jax.engine.openmm.simulation import Simulation, Tables
from neus_jax.errors import InputError
from neus_jax.regions.mesh import Mesh, Meshes
from neus_jax.systems.contexts import deserialized

_GROUPS, _MOST_VARIABLES = 32, 32
"""OpenMM's limits on the force groups of a System, and on the variables of one `CustomCVForce`."""
_Term = tuple[Mesh, slice]


def with_bias(simulation: Simulation, setup: Setup, bias: Meshes) -> Simulation:
    """Add the bias's forces, in a group of their own so that unbiased walkers do not pay for them."""
    system = deserialized(simulation.system)
    taken = {force.getForceGroup() for force in system.getForces()}
    taken |= {
        x.getReciprocalSpaceForceGroup() for x in system.getForces() if isinstance(x, openmm.NonbondedForce)
    }
    if (group := max(set(range(_GROUPS)) - taken, default=None)) is None:
        raise InputError(
            f"system.topology: its forces use all {_GROUPS} force groups; leave one for the bias."
        )
    entries = {}
    for terms in _shared_out(bias, setup):
        force, own = _force(terms, setup)
        force.setForceGroup(group)
        entries[system.addForce(force)] = own
    return replace(simulation, system=openmm.XmlSerializer.serialize(system), bias=Tables(group, entries))


def _shared_out(bias: Meshes, setup: Setup) -> Iterator[list[_Term]]:
    """The terms of each force. As many as possible share one, which evaluates each of their CVs only once."""
    assert setup.system.molecule is not None
    variables = {x: len(as_variables(setup.cvs[x.name], setup.system.molecule)[1]) for x in bias.axes}
    terms: list[_Term] = []
    for mesh, part, _ in bias:
        axes = {axis for each, _ in [*terms, (mesh, part)] for axis in each.grid.axes}
        if sum(variables[axis] for axis in axes) > _MOST_VARIABLES:
            yield terms
            terms = []
        terms.append((mesh, part))
    yield terms


def _force(terms: list[_Term], setup: Setup) -> tuple[openmm.Force, np.ndarray]:
    """The force of some terms with a table of zeros, and the entries of the bias's table that fill that one."""
    assert setup.system.molecule is not None
    axes = list(dict.fromkeys(axis for mesh, _ in terms for axis in mesh.grid.axes))
    force, sums, definitions, entries = openmm.CustomCVForce(""), [], [], list[int]()
    for number, (mesh, part) in enumerate(terms):
        padded = _padded(mesh, part)
        names = [f"t{number}a{i}" for i in range(padded.ndim)]
        strides = [int(np.prod(padded.shape[i + 1 :])) for i in range(padded.ndim)]
        sums.append(_spline(f"corner{number}", list(zip(names, strides, strict=True)), len(entries)))
        corner = "+".join(f"{stride}*cell{name}" for name, stride in zip(names, strides, strict=True))
        definitions.append(f"corner{number}={corner}")
        for i, (name, axis) in enumerate(zip(names, mesh.grid.axes, strict=True)):
            definitions += _along(mesh, i, name, f"cv{axes.index(axis)}")
        entries += padded.ravel().tolist()
    for number, axis in enumerate(axes):
        value, parts = as_variables(setup.cvs[axis.name], setup.system.molecule, f"cv{number}part")
        definitions.append(f"cv{number}={value}")
        for name, each in parts.items():
            force.addCollectiveVariable(name, each)
    force.setEnergyFunction("; ".join([f"{setup.system.conditions.kT}*({'+'.join(sums)})", *definitions]))
    force.addTabulatedFunction("table", openmm.Discrete1DFunction([0.0] * len(entries)))
    return force, np.array(entries)


def _padded(mesh: Mesh, part: slice) -> np.ndarray:
    """The term's entries of the table, with those that the spline reads beyond each end: one below and two above."""
    entries = np.arange(part.start, part.stop).reshape(mesh.grid.shape)
    for i, axis in enumerate(mesh.grid.axes):
        beyond = np.arange(-1, entries.shape[i] + 2)
        entries = entries.take(beyond, i, mode="wrap" if axis.period else "clip")
    return entries


def _along(mesh: Mesh, i: int, name: str, value: str) -> list[str]:
    """The definitions of the cell that `value` lies in along the mesh's CV `i`, and of how far past its edge."""
    size, free = mesh.grid.shape[i], f"free{name}"
    place = (
        f"{free}-{size}*floor({free}/{size})" if mesh.grid.axes[i].period else f"min(max({free},0),{size})"
    )
    return [
        f"past{name}=place{name}-cell{name}",
        f"cell{name}=floor(place{name})",
        f"place{name}={place}",
        f"{free}=({value}-({float(mesh.grid.edges[i][0])}))/{float(mesh.grid.widths[i])}",
    ]


def _spline(corner: str, along: list[tuple[str, int]], offset: int) -> str:
    """The sum over three cells along each CV, which is given by its name and its stride in the table."""
    if not along:
        return f"table({corner}+{offset})"
    (name, stride), *others = along
    shares = f"(1-past{name})^2/2", f"(0.5+past{name}*(1-past{name}))", f"past{name}^2/2"
    return "+".join(
        f"{share}*({_spline(corner, others, offset + step * stride)})" for step, share in enumerate(shares)
    )
