"""Refusing a run that is too wide for the sampler or too large for this machine's memory."""

import os
from contextlib import suppress
from pathlib import Path

from neus_jax.config.load import Config
from neus_jax.errors import InputError
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import Sizes, estimate_sizes

MAX_WALKERS = 2**24
"""In one iteration: 2K × walkers × replicas."""


def require_fit(config: Config, settings: SamplingSettings, stop: StopRule, coordinates: int) -> Sizes:
    strata = config.make_strata()
    sizes = estimate_sizes(
        settings,
        stop,
        strata=strata.count,
        dimensions=len(strata.names),
        cvs=len(config.cvs),
        coordinates=coordinates,
        steps_per_frame=config.dynamics.steps_per_frame,
    )
    keys = [key for key in ("replicas", "ring", "max_frames") if key in config.sampling.given()]
    asked = ", ".join(f"sampling.{key} = {getattr(settings, key):,}" for key in ("walkers", *keys))
    need = f"{asked} in 2 × {strata.count:,} strata needs at least {readable(sizes.memory)} of memory"
    if (walkers := 2 * strata.count * settings.walkers * (settings.replicas or 1)) > MAX_WALKERS:
        raise InputError(f"{need}, for {walkers:,} walkers at once; the limit is {MAX_WALKERS:,}. Use fewer.")
    if sizes.memory > (available := machine_memory()):
        raise InputError(f"{need}, and this machine has {readable(available)}. Use fewer walkers or strata.")
    return sizes


def machine_memory() -> float:
    """Bytes: the physical memory, or a container's share of it."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(OSError, ValueError):  # no control groups, or a limit of "max"
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def readable(size: float) -> str:
    unit, scale = next((pair for pair in (("GB", 1e9), ("MB", 1e6)) if size >= pair[1]), ("kB", 1e3))
    return f"{size / scale:,.1f} {unit}"
