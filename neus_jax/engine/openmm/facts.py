"""What the OpenMM engine declares about itself."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from neus_jax.engine.facts import EngineFacts, Setup
from neus_jax.storage.info import Step

_WALKERS_TO_A_WORKER = 4


class OpenMM(EngineFacts):
    name, title, keys = "openmm", "OpenMM", ("system.platform",)
    repeats, batched, reads_terms, keeps_snapshots, checkpoint_seconds = False, False, False, True, 10.0
    takes_bias, splitting = True, "middle"

    def obstacle(self, molecule: Any) -> str | None:
        return None if molecule else "OpenMM runs only molecules"

    def wanted_walkers(self, costly: bool) -> int:
        import jax

        from neus_jax.engine.openmm.pool import expected_workers

        return _WALKERS_TO_A_WORKER * expected_workers() * jax.process_count()

    def dynamics(self, setup: Setup) -> Any:
        from neus_jax.engine.openmm.system import simulation_of

        return simulation_of(setup)

    def chosen_step(self, setup: Setup, dynamics: Any, bias: Any, *_: Any) -> tuple[Any, Step]:
        from neus_jax.engine.openmm.bias import with_bias

        assert setup.system.molecule is not None
        dynamics = dynamics if bias is None else with_bias(dynamics, setup, bias)
        return dynamics, Step(self.title, f"as {setup.system.molecule.beyond_jax}")

    def why_unpushable(self, setup: Setup, name: str) -> str | None:
        from neus_jax.engine.openmm.cvs import why_unwritable

        return why_unwritable(setup.cvs[name], setup.system, setup.start_values[name])

    def reversed_momenta(self, engine: Any, state: dict[str, Any]) -> Any:
        return engine.reversed_momenta(state)

    def step_effect(self, setup: Setup, names: Sequence[str]) -> Any:
        from neus_jax.engine.openmm.timestep import brownian_effect

        return None if setup.system.conditions.inertial else brownian_effect(setup, names)

    def describe(self, setup: Setup) -> Iterator[str]:
        molecule = setup.system.molecule
        assert molecule is not None
        yield f"run by OpenMM, as {molecule.beyond_jax}"
        if len(recorded := molecule.layout.recorded) < len(molecule.masses):
            yield f"trajectories will hold the {len(recorded):,} atoms that are not solvent"

    def describe_speed(self, problem: Any, steps: int | None) -> Iterator[str]:
        from neus_jax.engine.openmm.speed import describe_speed

        return describe_speed(problem.dynamics, problem.starts[0], steps)

    @contextmanager
    def opened(self, problem: Any, entropy: Any, alone: bool) -> Iterator[Any]:
        from neus_jax.engine.openmm.engine import OpenMMEngine
        from neus_jax.engine.openmm.pool import Pool

        with Pool(problem.dynamics, problem.starts[0], entropy) as pool:
            log = logging.getLogger("neus_jax")
            for failure in pool.failures:
                log.warning(f"{failure}, so the run uses {pool}.")
            if not pool.failures:
                log.info(f"The run uses {pool}.", extra={"label": "engine"})
            yield partial(OpenMMEngine, problem, pool, shared=not alone)
