"""Checking the kernel against the jax-md step on this device, and timing both."""

import hashlib
import json
from collections.abc import Callable
from functools import partial
from timeit import timeit
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from neus_jax.dynamics.base import Keys, State
from neus_jax.dynamics.compiler import compiler_options
from neus_jax.kernel.step import Stepper
from neus_jax.kernel.values import Unsupported
from neus_jax.storage.cache import cached
from neus_jax.systems.box import nearest_image

_STEPS, _TIMINGS = 10, 3
_GPU_LANES = 32, 8192
"""On a GPU the trial has as many lanes as the run, within these limits. A few walkers leave most of its threads idle
under the kernel, which has one for each walker, and far fewer under the jax-md step."""
_TOLERANCE = 2e-3
"""The allowed error, as a share of the distance moved. Rounding leaves about 1e-5, and the constraints up to 1e-4."""
_SIGMAS = 6
_LONG_TIMING = 0.2
"""A frame of so many seconds is timed only once."""
_TRIED_PAIRS = 1e7
"""A large box makes fewer steps, so that the jax-md step computes about so many pairs for each walker."""


class Verdict(NamedTuple):
    fault: str | None
    """Why the kernel cannot be used, as a clause."""
    speedup: float = 0.0


class Push(NamedTuple):
    """A further force to try the kernel with, from a batch of positions and the `table`."""

    force: Callable[[Any, Any], Any]
    table: np.ndarray


def try_kernel(
    stepper: Stepper, kT: float, start: np.ndarray, push: Push | None = None, walkers: int = 1
) -> Verdict:
    """Check and time the kernel. The verdict is cached for the same code, constants, start and kind of device."""
    steps = int(np.clip(_TRIED_PAIRS / len(start) ** 2, 1, _STEPS))

    def advance(by: Callable[..., Any], kT: Any, keys: Keys, state: State, table: Any) -> State:
        pushed = stepper.with_force(lambda position: push.force(position, table)) if push else stepper
        return by(pushed, kT, steps).advance(keys, state)

    general, table = stepper.by_jax_md(kT, steps), push.table if push else None
    lanes = general.cpu_lanes if stepper.platform == "cpu" else int(np.clip(walkers, *_GPU_LANES))
    keys = np.arange(2 * lanes, dtype=np.uint32).reshape(2, lanes)
    batch = np.repeat(start[..., None], lanes, axis=-1)
    # A run traces its step inside `shard_map`, where JAX adds operations that a plain `jit` does not show.
    mesh, whole = Mesh(np.array(jax.local_devices()[:1]), ("walkers",)), PartitionSpec()
    on_mesh = partial(jax.shard_map, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)
    kernel = jax.jit(on_mesh(partial(advance, Stepper.by_kernel)))
    oracle = jax.jit(partial(advance, Stepper.by_jax_md), compiler_options=compiler_options())

    def judged() -> bytes:
        state = jax.jit(general.start)(keys, batch)

        def frame(step: Any, kT: float) -> dict[str, np.ndarray]:
            return jax.device_get(step(np.float32(kT), keys, state, table))

        ours, theirs = partial(frame, kernel), partial(frame, oracle)
        fault = disagreement(stepper, jax.device_get(state), (ours(0), ours(kT)), (theirs(0), theirs(kT)))
        fastest = np.full(2, np.inf)
        for _ in range(_TIMINGS):
            fastest = np.minimum(fastest, [timeit(partial(step, kT), number=1) for step in (ours, theirs)])
            if fastest[1] > _LONG_TIMING:
                break
        return json.dumps(Verdict(fault, fastest[1] / fastest[0])).encode()

    try:
        shapes = {name: jax.ShapeDtypeStruct(batch.shape, np.float32) for name in stepper.fields}
        program = kernel.lower(np.float32(kT), keys, shapes, table).as_text()
        device = jax.local_devices()[0].device_kind
        described = f"{jaxlib.__version__} {device} {kT} {start.tolist()} {program}"
        name = hashlib.sha256(described.encode()).hexdigest()[:32]
        return Verdict(*json.loads(cached(f"neus_{name}.verdict", judged)))
    except Unsupported as reason:
        return Verdict(str(reason))
    except Exception as error:  # of LLVM, a driver or another release of JAX, none of which need stop the run
        cause = str(error).strip().partition("\n")[0][:200]
        return Verdict(f"it did not compile or launch ({type(error).__name__}: {cause})")


def disagreement(stepper: Stepper, start: Any, ours: tuple[Any, Any], theirs: tuple[Any, Any]) -> str | None:
    """How the kernel differs from the jax-md step, if it does. Each pair holds a state without noise and one with it.

    The two steps draw different numbers. So their paths must agree without noise, and the noise in its strength.
    """
    molecule = stepper.molecule

    def apart(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The difference of two batches of positions, whichever images of the molecules they hold."""
        moved = (first - second).swapaxes(1, 2)
        return (moved if molecule.box is None else nearest_image(moved, molecule.box)).swapaxes(1, 2)

    for name, before in start.items():
        difference = apart if name == "position" else np.subtract
        error, moved = (
            np.linalg.norm(difference(theirs[0][name], other)) for other in (ours[0][name], before)
        )
        if not error <= _TOLERANCE * moved:
            return f"its {name} differs from the jax-md step's by {error / moved:.2g} of the change"

    def scatter(cold: Any, warm: Any) -> float:
        """The centre of mass is left out. In a box it moves with the solute, whose noise is that of a few atoms."""
        moved = apart(warm["position"], cold["position"])[: len(molecule.masses)]
        moved = moved - np.average(moved, axis=0, weights=molecule.masses)
        return float(np.sum(molecule.masses[:, None, None] * moved**2))

    found, wanted = scatter(*ours), scatter(*theirs)
    draws = (
        max(3 * np.count_nonzero(molecule.masses) - len(molecule.constrained) - 3, 1)
        * start["position"].shape[-1]
    )
    if not abs(np.log(found / wanted)) <= _SIGMAS * 2 / np.sqrt(draws):
        return f"its noise has {found / wanted:.3g} times the variance of the jax-md step's"
    return None
