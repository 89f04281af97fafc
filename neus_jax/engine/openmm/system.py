"""The OpenMM engine's dynamics: the molecule's System, completed with its barostat and walls."""

import numpy as np
import openmm

from neus_jax.engine.facts import Setup
from neus_jax.engine.openmm.platforms import missing_platforms
from neus_jax.engine.openmm.simulation import Simulation
from neus_jax.engine.openmm.walls import wall_force
from neus_jax.errors import InputError, suggestion
from neus_jax.systems.box import rounded
from neus_jax.systems.contexts import deserialized, is_slanted, platform_names
from neus_jax.systems.system import Conditions


def simulation_of(setup: Setup) -> Simulation:
    molecule, conditions, cvs = setup.system.molecule, setup.system.conditions, setup.cvs.values()
    assert molecule is not None
    system = deserialized(molecule.system)
    _set_baths(conditions, system)
    if molecule.box is not None:
        _allow_slants([start[-3:] for start in setup.system.given.values()], system)
    for name, wall in setup.walls.items():
        system.addForce(wall_force(setup.cvs[name], wall, setup.system, setup.start_values[name]))
    read = np.unique([atom for each in cvs for group in each.atoms for atom in group])
    return Simulation(
        openmm.XmlSerializer.serialize(system),
        molecule.layout,
        conditions.inertial,
        conditions.temperature,
        conditions.timestep,
        conditions.friction,
        conditions.steps_per_frame,
        _platform(setup.options.get("system.platform")),
        None if any(each.reads_all for each in cvs) else read,
        any(each.reads_momentum for each in cvs),
    )


def _platform(name: str | None) -> str | None:
    known = {each.casefold(): each for each in platform_names()}
    if name is not None and name.strip().casefold() not in known:
        if clause := {key.casefold(): each for key, each in missing_platforms().items()}.get(
            name.strip().casefold()
        ):
            raise InputError(f"system.platform: {clause}; mend that, or remove the key.")
        raise InputError(
            f"system.platform: this OpenMM has no platform {name!r}; {suggestion(name, known.values())}"
        )
    return name and known[name.strip().casefold()]


def _allow_slants(boxes: list[np.ndarray], system: openmm.System) -> None:
    """Give the System a slanted box if any start has one, since a GPU platform refuses it otherwise."""
    slanted = [box for box in map(rounded, boxes) if np.tril(box, -1).any()]
    if slanted and not is_slanted(system):
        system.setDefaultPeriodicBoxVectors(*slanted[0])


def _set_baths(conditions: Conditions, system: openmm.System) -> None:
    """Add any barostat, and refuse a bath at another temperature, with which a barostat gives the wrong density."""
    pressure, temperature = conditions.pressure, conditions.temperature
    for bath in (each for each in system.getForces() if hasattr(each, "getDefaultTemperature")):
        kind, own = type(bath).__name__, bath.getDefaultTemperature()._value
        if abs(own - temperature) > 0.01:
            raise InputError(
                f"dynamics.temperature is {temperature:g} K, and the System's {kind} has {own:g} K; make them equal."
            )
        if pressure is not None and "Barostat" in kind:
            raise InputError(f"dynamics.pressure: the System has a {kind} already; remove one or the other.")
    if conditions.barostat == "membrane":  # x and y scale together and z by itself, with no surface tension
        membrane = openmm.MonteCarloMembraneBarostat
        system.addForce(membrane(pressure, 0, temperature, membrane.XYIsotropic, membrane.ZFree))
    elif pressure is not None:
        system.addForce(openmm.MonteCarloBarostat(pressure, temperature))
    if not conditions.inertial and any(isinstance(force, openmm.DrudeForce) for force in system.getForces()):
        raise InputError('dynamics.integrator: Drude particles need their own thermostat; use "langevin".')
