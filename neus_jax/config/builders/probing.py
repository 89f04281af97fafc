"""Faults that show only once a problem is built: in its CVs and basins, and in its size."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

from neus_jax.config.code import blaming
from neus_jax.config.load import Config
from neus_jax.engine.base import Problem
from neus_jax.errors import InputError
from neus_jax.regions.axis import IN_A, IN_B
from neus_jax.sampling.settings import SamplingSettings, StopRule
from neus_jax.sampling.sizes import Sizes, estimate_sizes

_PROBES = 20_000


def check_starts(config: Config, problem: Problem, starts: dict[str, np.ndarray]) -> None:
    """`starts` has the CVs of each start, by the key that it came from."""
    for key, values in starts.items():
        for name, value in zip(config.cvs, values, strict=True):
            if not np.isfinite(value):
                raise InputError(f"cvs.{name} is {value} at {key}; correct the CV or the start.")
    probes = np.stack(list(starts.values()))
    if _try_functions(config, problem, probes[0]):
        probes = np.concatenate([probes, *_scattered(config, problem, probes)])
    in_a, in_b = problem.basins.membership(probes)
    for values in probes[in_a & in_b]:
        place = ", ".join(
            f"{cv} = {x:.4g}" for cv, x in zip(config.cvs, values, strict=True) if np.isfinite(x)
        )
        raise InputError(
            f"basins.A and basins.B overlap: both hold {place}; make them smaller or move them apart."
        )
    for key, other, label in (("basins.A.start", "B", IN_B), ("basins.B.start", "A", IN_A)):
        if key in starts and problem.basins.label(starts[key]) == label:
            config.warn(
                f"{key} lies in basin {other}; check that the basins or their starts are not swapped."
            )


def _try_functions(config: Config, problem: Problem, values: np.ndarray) -> bool:
    """Call each basin that is a function, and say whether there is one."""
    columns = dict(zip(config.cvs, values, strict=True))
    basins = zip(config.basins, (problem.basins.a, problem.basins.b), strict=True)
    found = False
    for (name, table), shapes in basins:
        for code, shape in ((each.function, shape) for each, shape in zip(table.shapes, shapes, strict=True)):
            if code is not None:
                found = True
                with blaming(f"basins.{name}.function", code):
                    shape.contains(config.axes, columns)
    return found


def _scattered(config: Config, problem: Problem, starts: np.ndarray) -> Iterator[np.ndarray]:
    """Points among the strata and starts. CVs that may depend on each other are never set together."""
    strata, axes = problem.strata, problem.cvs.axes
    centers = [strata.center(k) for k in range(strata.count)]
    columns, random = [], np.random.default_rng(0)
    for axis, at_starts in zip(axes, starts.T, strict=True):
        known = [*at_starts, *(center[axis.name] for center in centers if axis.name in center)]
        low, high = (-axis.period / 2, axis.period / 2) if axis.period else (min(known), max(known))
        columns.append(random.uniform(low, high, _PROBES))
    for together in [config.independent_cvs, *({name} for name in set(config.cvs) - config.independent_cvs)]:
        yield np.where([axis.name in together for axis in axes], np.stack(columns, axis=1), np.nan).astype(
            np.float32
        )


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
