"""A worker: a process that keeps one OpenMM Context and runs in it the walkers that it is sent. It loads no JAX."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from multiprocessing.connection import Connection

import numpy as np
import openmm

from neus_jax.engine.openmm.platforms import Device, devices_of, properties_of
from neus_jax.engine.openmm.simulation import Frame, Simulation, WorkerError
from neus_jax.systems.contexts import is_slanted, place, position_of

_CONSTRAINT_TOLERANCE = 1e-5
_SMALL = 300
"""Up to so many atoms, the Reference platform may be quicker than the CPU platform's handing work to its threads."""
_DRUDE_BATH, _DRUDE_REACH = (1.0, 20.0), 0.02  # a temperature in K and a friction in 1/ps; a distance in nm


class Worker:
    """Its public methods are the requests that it answers."""

    def devices(self, platform: str) -> tuple[list[Device], list[str]]:
        return devices_of(platform)

    def open(self, simulation: Simulation, platform: str, device: int, seed: int) -> None:
        """Make the Context, on the platform's `Device` of this number."""
        self._simulation, masses = simulation, simulation.layout.masses[:, None]
        rows = np.union1d(simulation.read_rows, simulation.recorded_rows)
        self._sent = simulation.layout.subset(rows[rows < len(masses)])
        self._read, self._recorded = (
            np.searchsorted(rows, each) for each in (simulation.read_rows, simulation.recorded_rows)
        )
        self._read_atoms = simulation.read_rows[simulation.read_rows < len(masses)]
        self._masses, self._inverse_masses = masses, 1 / np.where(masses > 0, masses, np.inf)
        self._system, self._seed = openmm.XmlSerializer.deserialize(simulation.system), seed
        for number, force in enumerate(self._system.getForces(), 1):
            if hasattr(force, "setRandomNumberSeed"):  # a barostat's own would be the same in every worker
                force.setRandomNumberSeed(seed + number)
        self._use(platform, device)

    def quickest(self, position: np.ndarray) -> str:
        """Go on with the Reference platform if that beats the CPU platform, which is in use.

        In a slanted box the Reference platform can miss pairs within a cutoff, so it is not tried there.
        """
        has_cutoff = any(hasattr(force, "getCutoffDistance") for force in self._system.getForces())
        if len(position) > _SMALL or (has_cutoff and is_slanted(self._system)):
            return "CPU"
        speed = self.speed(position, 0.05)
        self._use("Reference", 0)
        return "Reference" if self.speed(position, 0.05) > speed else self._use("CPU", 0)

    def speed(self, position: np.ndarray, seconds: float) -> float:
        """Run from `position` for so many `seconds`, and give the steps made in a second."""
        self.thermalize(position, 1)
        self._integrator.step(1)
        began, steps = time.perf_counter(), 0
        while time.perf_counter() - began < seconds:
            self._integrator.step(more := steps // 4 + 1)
            self._context.getState(positions=True)  # waits for a GPU
            steps += more
        return steps / (time.perf_counter() - began)

    def thermalize(self, position: np.ndarray, seed: int) -> Frame:
        place(self._context, position)
        self._context.applyConstraints(_CONSTRAINT_TOLERANCE)
        self._context.computeVirtualSites()
        self._context.setVelocitiesToTemperature(self._simulation.temperature, seed)
        return self._frame(whole=False)

    def reverse(self, state: dict[str, np.ndarray]) -> np.ndarray:
        """The momentum with which a walker goes back the way that it came.

        The integrator's momentum is half a step behind the position, and so lacks half a step's impulse of the force.
        Time is reversed by adding that impulse, negating, and taking it off again.
        """
        place(self._context, state["position"])
        self._context.computeVirtualSites()
        momentum = -state["momentum"] - self._simulation.timestep * self.energy_and_forces()[1]
        self._context.setVelocities(momentum * self._inverse_masses)
        self._context.applyVelocityConstraints(_CONSTRAINT_TOLERANCE)
        return self._momentum()

    def energy_and_forces(self, groups: set[int] | int = -1) -> tuple[float, np.ndarray]:
        """The energy and the forces of these force groups, or of all, at the present position."""
        state = self._context.getState(energy=True, forces=True, groups=groups)
        return state.getPotentialEnergy()._value, state.getForces(asNumpy=True)._value

    def set_bias(self, table: np.ndarray | None) -> None:
        """Run under this table from now on, or under no bias."""
        if (bias := self._simulation.bias) is None:
            return
        # The integrator and a barostat skip a group that is left out. Thermal momenta do not, so the table is zeroed.
        groups = {group for group in range(32) if table is not None or group != bias.group}
        self._integrator.setIntegrationForceGroups(groups)
        for index, entries in bias.entries.items():
            force, values = (
                self._system.getForce(index),
                np.zeros(len(entries)) if table is None else table[entries],
            )
            force.getTabulatedFunction(0).setFunctionParameters(values.tolist())
            force.updateParametersInContext(self._context)

    def begin(self, state: dict[str, np.ndarray], whole: bool) -> Frame:
        place(self._context, state["position"])
        if self._simulation.inertial:
            self._context.setVelocities(state["momentum"] * self._inverse_masses)
        return self.advance(whole)

    def advance(self, whole: bool) -> Frame:
        self._integrator.step(self._simulation.steps_per_frame)
        return self._frame(whole)

    def state(self) -> dict[str, np.ndarray]:
        """The position and any momentum of the last frame."""
        position = {"position": self._position.astype(np.float32)}
        return position | {"momentum": self._momentum()} if self._simulation.inertial else position

    def _frame(self, whole: bool) -> Frame:
        simulation, layout = self._simulation, self._simulation.layout
        self._position = position_of(self._context.getState(positions=True), periodic=layout.periodic)
        if not np.abs(self._position).max() < 1e6:
            raise FloatingPointError("a coordinate is NaN or huge")
        arranged = layout.arranged(self._position, self._sent).astype(np.float32)
        momentum = self._momentum()[self._read_atoms] if simulation.reads_momentum else None
        kept = self._position.astype(np.float32) if whole else None
        return Frame(arranged[self._read], momentum, arranged[self._recorded], kept)

    def _momentum(self) -> np.ndarray:
        velocity = self._context.getState(velocities=True).getVelocities(asNumpy=True)._value
        return (velocity * self._masses).astype(np.float32)

    def _use(self, platform: str, device: int) -> str:
        self._integrator = _integrator(self._simulation, self._system)
        self._integrator.setRandomNumberSeed(self._seed)
        chosen = openmm.Platform.getPlatformByName(platform)
        self._context = openmm.Context(
            self._system, self._integrator, chosen, properties_of(platform, device)
        )
        self.set_bias(None)
        return platform


def _integrator(simulation: Simulation, system: openmm.System) -> openmm.Integrator:
    heat = simulation.temperature, simulation.friction
    if any(isinstance(force, openmm.DrudeForce) for force in system.getForces()):
        integrator = openmm.DrudeLangevinIntegrator(*heat, *_DRUDE_BATH, simulation.timestep)
        integrator.setMaxDrudeDistance(_DRUDE_REACH)
        return integrator
    kind = openmm.LangevinMiddleIntegrator if simulation.inertial else openmm.BrownianIntegrator
    return kind(*heat, simulation.timestep)


def serve(descriptor: int) -> None:
    """Answer requests until the run's process closes the connection, or is gone."""
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # a scheduler sends these to all, and the run needs us to save
    threading.Thread(target=_end_with_the_run, daemon=True).start()
    connection, worker = Connection(descriptor), Worker()
    with suppress(EOFError, OSError):
        while True:
            request, *arguments = connection.recv()
            try:
                answer = getattr(worker, request)(*arguments)
            except Exception as error:
                answer = WorkerError(" ".join(str(error).split()) or type(error).__name__)
            connection.send(answer)
    os._exit(0)


def _end_with_the_run() -> None:
    """Standard input ends when the run's process does, even by SIGKILL and in the middle of a long frame."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)
