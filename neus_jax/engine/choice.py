"""The engine that runs a problem."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import jax

from neus_jax.engine.base import EngineMaker, Problem
from neus_jax.engine.devices import Devices
from neus_jax.engine.jax_engine import JaxEngine
from neus_jax.engine.openmm.engine import OpenMMEngine
from neus_jax.engine.openmm.pool import Pool
from neus_jax.engine.openmm.simulation import Simulation


@contextmanager
def engines(problem: Problem, entropy: Sequence[int], *, alone: bool = False) -> Iterator[EngineMaker]:
    """They work until the block ends. Unless this process runs `alone`, all share each batch.

    `entropy` seeds OpenMM's workers, whose noise cannot follow from a batch's key.
    """
    if not isinstance(problem.dynamics, Simulation):
        yield partial(JaxEngine, problem, devices=Devices(jax.local_devices() if alone else None))
        return
    with Pool(problem.dynamics, problem.starts[0], entropy) as pool:
        yield partial(OpenMMEngine, problem, pool, shared=not alone)
