"""What the JAX engine declares about itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

from neus_jax.engine.facts import EngineFacts, Setup
from neus_jax.systems.bath import MAX_BOX_ATOMS

_GPU_LANES, _GPU_BOXES = 32_768, 256
"""The walkers for each GPU. A box of water has a thread for each of its atoms, so fewer of those fill one."""


class Jax(EngineFacts):
    name, title, keys, takes_bias = "jax", "JAX", ("dynamics.kernel",), True
    splitting = "baoab"

    def obstacle(self, molecule: Any) -> str | None:
        return molecule.beyond_jax if molecule else None

    def wanted_walkers(self, costly: bool) -> int:
        import jax

        return (
            0
            if jax.default_backend() == "cpu"
            else (_GPU_BOXES if costly else _GPU_LANES) * jax.device_count()
        )

    def dynamics(self, setup: Setup) -> Any:
        from neus_jax.engine.jax.step import general_dynamics

        return general_dynamics(setup)

    def chosen_step(self, setup: Setup, *arguments: Any) -> Any:
        from neus_jax.engine.jax.step import chosen_step

        dynamics, step = chosen_step(setup, *arguments)
        molecule = setup.system.molecule
        return replace(dynamics, bonds=molecule.bonds if molecule else None), step

    def describe(self, setup: Setup) -> Iterator[str]:
        if (molecule := setup.system.molecule) and molecule.bath:
            yield (
                f"run by JAX, which is faster than OpenMM for a rectangular box of up to {MAX_BOX_ATOMS:,} atoms at "
                "constant volume"
            )

    def step_effect(self, *arguments: Any) -> Any:
        from neus_jax.engine.jax.timestep import step_effect

        return step_effect(*arguments)

    @contextmanager
    def opened(self, problem: Any, entropy: Any, alone: bool) -> Iterator[Any]:
        from neus_jax.engine.devices import Devices
        from neus_jax.engine.jax.engine import JaxEngine

        yield partial(JaxEngine, problem, devices=Devices.of_run(alone))
