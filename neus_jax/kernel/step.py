"""The kernel as a molecule's `Dynamics`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.dynamics.base import Dynamics, Keys, State
from neus_jax.dynamics.integrators import brownian, langevin
from neus_jax.dynamics.mechanics import Mechanics
from neus_jax.kernel.cpu import CpuKernel, native_width
from neus_jax.kernel.cuda import CudaKernel
from neus_jax.kernel.frame import Scheme, write_frame
from neus_jax.kernel.queue import Frame, Job, run_queue
from neus_jax.kernel.tables import shared_tables
from neus_jax.kernel.values import Unsupported
from neus_jax.systems.molecule import Molecule

_CPU_LANES = 32
"""So many lanes spread the fixed cost of a frame, such as its CVs and its bookkeeping."""


@dataclass(frozen=True, eq=False)
class Stepper:
    """A molecule under an integrator, which either the kernel or jax-md can advance."""

    molecule: Molecule
    mechanics: Mechanics
    scheme: Scheme
    platform: str = "cpu"
    width: int | None = None
    """The lanes in a vector on a CPU, by default as many as fit. Width 1 gives the program that a GPU runs."""

    @property
    def fields(self) -> list[str]:
        """The names of the arrays in a state."""
        return ["position", "momentum"][: 1 + self.scheme.inertial]

    def with_force(self, extra: Callable[[Any], Any]) -> "Stepper":
        return replace(self, mechanics=self.mechanics.with_force(extra))

    def by_jax_md(self, kT: Any, steps: int) -> Dynamics:
        inertial, timestep, friction = self.scheme
        settings = {"kT": kT, "timestep": timestep, "friction": friction, "steps_per_frame": steps}
        return (langevin if inertial else brownian)(self.mechanics, **settings)

    def by_kernel(self, kT: Any, steps: int) -> Dynamics:
        """The dynamics that the kernel advances: the same process as `by_jax_md`, with other random numbers."""

        def advance(keys: Keys, state: State) -> State:
            (kernel, tables), lanes = self.compiled, keys.shape[1]
            spare = -lanes % kernel.lanes_at_once
            keys, *fields = (
                jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, spare)], "edge") if spare else array
                for array in (keys, *(jnp.asarray(state[name], np.float32) for name in self.fields))
            )
            operands = [np.array([steps], np.int32), jnp.full(1, kT, np.float32), keys, *tables, *fields]
            results = kernel(operands, [jax.ShapeDtypeStruct(each.shape, np.float32) for each in fields])
            state = {name: array[..., :lanes] for name, array in zip(self.fields, results, strict=True)}
            return state | {"position": self.mechanics.arranged(state["position"])} if is_box else state

        def with_force(extra: Callable[[Any], Any]) -> Dynamics:
            return self.with_force(extra).by_kernel(kT, steps)

        def run_job(job: Job, cores: int) -> tuple[Job, Any]:
            frame = Frame(self.molecule, self.scheme, self._extras(), self.fields, least, steps, kT)
            return run_queue(frame, job, cores)

        general, least = self.by_jax_md(kT, steps), self.width or native_width()
        is_box = self.molecule.bath is not None
        lanes = least if is_box else _CPU_LANES
        return replace(
            general,
            advance=advance,
            with_force=with_force,
            cpu_lanes=lanes,
            cpu_least_lanes=least,
            run_job=run_job if self.platform == "cpu" and not is_box else None,
        )

    @cached_property
    def compiled(self) -> tuple[CpuKernel | CudaKernel, list[Any]]:
        """The kernel, and the traced arrays that the added forces read. It may raise `Unsupported`."""
        extras = self._extras()
        if self.platform not in ("cpu", "cuda"):
            raise Unsupported(f"it runs on CPUs and NVIDIA GPUs, and not on {self.platform}")
        width = 1 if self.platform == "cuda" else self.width or native_width()
        program = write_frame(self.molecule, self.scheme, extras, width)
        kernel = CudaKernel(program) if self.platform == "cuda" else CpuKernel(program, len(self.fields))
        return kernel, shared_tables(extras)

    def _extras(self) -> list[Any]:
        walker = jax.ShapeDtypeStruct((*self.molecule.start.shape, 1), np.float32)
        return [jax.make_jaxpr(extra)(walker) for extra in self.mechanics.added]
