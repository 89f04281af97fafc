"""Whether a config's functions still compute what they did when a run began.

A function's source does not tell: it may read objects, modules, files or the environment. So a run keeps a hash
of the program that JAX makes of it, constants included. Another release of JAX, or another processor, may make
another program of the same function. There the function's values at fixed probe points decide.
"""

import hashlib
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from neus_jax.config.builders.starts import Started, start_system
from neus_jax.config.code import Code, blaming
from neus_jax.config.load import Config, as_surveyed, log
from neus_jax.config.snapshot import require_unchanged
from neus_jax.dynamics.compiler import given_precision
from neus_jax.engine.devices import prepare_devices
from neus_jax.errors import InputError
from neus_jax.regions.cvs import takes_momentum
from neus_jax.storage.directory import has_started
from neus_jax.storage.inputs import Fingerprints, read_manifest

_POINTS, _CHAINS, _STEPS = 64, 1024, 8
_ROUNDING_HERE, _ROUNDING_ELSEWHERE = 1e-5, 2e-3
"""The relative differences that rounding may cause. A GPU may multiply matrices with 10 bits of mantissa."""
_STANDARD_ERRORS = 6


@dataclass(frozen=True, eq=False)
class Probe:
    """A user's function on fixed inputs. `compute` returns [points, samples, ...]; only a step has many samples."""

    key: str
    code: Code
    compute: Callable[[Any], Any]
    inputs: np.ndarray

    @cached_property
    def _lowered(self) -> Any:
        # The hash must be that of the user's own program, whatever precision the run then asks for.
        with blaming(self.key, self.code), jax.default_matmul_precision(given_precision()):
            return jax.jit(self.compute).lower(self.inputs)

    @cached_property
    def program(self) -> str:
        """A hash of the StableHLO, in which functions are numbered so that their names do not matter."""
        numbers: dict[str, int] = {}
        text = re.sub(
            r'@(?:"[^"]*"|[\w.$]+)',
            lambda name: f"@{numbers.setdefault(name[0], len(numbers))}",
            self._lowered.as_text(),
        )
        libraries = re.findall(r"custom_call @([\w.$]+)", self._lowered.as_text())
        return hashlib.sha256(f"{text}{libraries}".encode()).hexdigest()[:16]

    @property
    def calls_python(self) -> bool:
        """A callback's work is not in the program."""
        return "callback" in self._lowered.as_text()

    @cached_property
    def values(self) -> list[list[float] | None]:
        """For each point, a random sum of the outputs, the size of its terms and its standard error, if finite."""
        try:
            outputs = np.asarray(self._lowered.compile()(self.inputs), float)
        except (RuntimeError, ValueError):  # a callback may refuse points that a run never visits
            return []
        outputs = outputs.reshape(*outputs.shape[:2], -1)
        with np.errstate(invalid="ignore"):
            terms = outputs * _random().uniform(0.5, 1.5, outputs.shape[-1])
            sums, sizes = terms.sum(axis=-1), np.abs(terms).sum(axis=-1)
            rows = np.stack([sums.mean(1), sizes.mean(1), sums.std(1) / np.sqrt(sums.shape[1])], axis=1)
        return [row.tolist() if np.isfinite(row).all() else None for row in rows]

    def agrees(self, before: list[list[float] | None], rounding: float) -> bool:
        if [row is None for row in before] != [row is None for row in self.values]:
            return False
        old, new = (np.reshape([row for row in rows if row], (-1, 3)).T for rows in (before, self.values))
        typical = np.median(old[1]) if old.size else 0
        # A release of JAX may draw other random numbers from the same key.
        allowed = rounding * (old[1] + typical) + _STANDARD_ERRORS * np.hypot(old[2], new[2])
        return bool((np.abs(old[0] - new[0]) <= allowed).all())


def checked_fingerprints(probes: list[Probe], run: Path) -> Fingerprints:
    """What `run` should keep of its functions. Refuses one that has changed since the run began."""
    kept, here = read_manifest(run).functions if has_started(run) else {}, _environment()
    for probe in probes:
        seen = kept.setdefault(probe.key, {})
        if seen and not _is_same(probe, seen, here):
            raise InputError(
                f"{run} was started with a different config: {probe.key} ({probe.code}) no longer computes the "
                "same, so its code has changed, or a parameter, module, file or environment variable that it "
                "reads. Restore that, or give --out a new folder."
            )
        if here not in seen:
            seen[here] = {"program": probe.program, "values": probe.values}
    return kept


def _is_same(probe: Probe, seen: dict[str, Any], here: str) -> bool:
    if here in seen:
        return probe.program == seen[here]["program"] and (
            not probe.calls_python or probe.agrees(seen[here]["values"], _ROUNDING_HERE)
        )
    if not probe.calls_python and any(probe.program == each["program"] for each in seen.values()):
        return True
    first, before = next(iter(seen.items()))
    if same := probe.agrees(before["values"], _ROUNDING_ELSEWHERE):
        log.warning(
            f"The run began with {first}, and this is {here}, so {probe.key} was compared only by its values "
            "at a few points. They agree."
        )
    return same


def _environment() -> str:
    """What may change a function's program, or the last digits of constants that it computes."""
    packages = [f"{name} {version(name)}" for name in ("jax", "jaxlib", "jax-md", "numpy", "scipy")]
    instructions = np.show_config(mode="dicts").get("SIMD Extensions", {}).get("found", [])
    device = " ".join([jax.local_devices()[0].device_kind, *instructions[-1:]])
    return ", ".join([*packages, device, *(["x64"] if jax.config.values["jax_enable_x64"] else [])])


def probes_of(functions: Mapping[str, Code], started: Started) -> list[Probe]:
    def loaded(key: str, code: Code) -> Callable[..., Any]:
        function, mechanics = code.load(key), started.system.mechanics
        if key.startswith("system.") and "system.neighbors" in functions:
            assert mechanics is not None and mechanics.listed is not None
            lists = mechanics.listed.lists  # with their update, the program shows their cutoff and size
            return lambda position: function(position, neighbor=lists.update(jax.lax.stop_gradient(position)))
        return started.system.on_positions(function) if key.startswith("cvs.") else function

    return [
        Probe(key, code, *_on_fixed_inputs(key, loaded(key, code), started))
        for key, code in functions.items()
        if key != "system.neighbors"
    ]


def _on_fixed_inputs(
    key: str, function: Callable[..., Any], started: Started
) -> tuple[Callable[[Any], Any], np.ndarray]:
    """Stored runs hold hashes and values of exactly these computations, so they must stay as they are."""
    starts, values = np.stack(list(started.system.starts.values())), started.values
    if key == "system.step":
        return _chains(function), starts[[0, -1]]

    def one(x: Any) -> Any:
        if key == "system.energy":
            return jax.grad(lambda at: function(at).reshape(()))(x)
        if key.startswith("basins."):
            return function(dict(zip(started.built, x, strict=True)))
        return (
            function(x, jnp.flip(x)) if key.startswith("cvs.") and takes_momentum(function) else function(x)
        )

    # Rounding keeps the last digits of the starts' CVs, which vary between processors, out of the points.
    around = np.float32(np.float16(np.clip(values, -6e4, 6e4))) if key.startswith("basins.") else starts
    return jax.vmap(lambda x: jnp.asarray(one(x))[None]), _scattered(np.asarray(around))


def _chains(step: Callable[..., Any]) -> Callable[[Any], Any]:
    """The drift and the squared moves of short chains from starts: other points might not be states of the chain."""

    def chain(key: Any, start: Any) -> Any:
        def advance(state: tuple[Any, Any], key: Any) -> tuple[tuple[Any, Any], None]:
            position, squares = state
            moved = jnp.asarray(step(key, position)).astype(position.dtype)
            return (moved, squares + (moved - position) ** 2), None

        (end, squares), _ = jax.lax.scan(
            advance, (start, jnp.zeros_like(start)), jax.random.split(key, _STEPS)
        )
        return jnp.stack([end - start, squares])

    def compute(starts: Any) -> Any:
        keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), _CHAINS)
        return jnp.concatenate(jax.vmap(jax.vmap(chain, (0, None), out_axes=1), (None, 0))(keys, starts))

    return compute


def _scattered(starts: np.ndarray) -> np.ndarray:
    """Points between the starts, moved by from a hundredth of the starts' range to all of it."""
    random, column = _random(), (_POINTS,) + (1,) * (starts.ndim - 1)
    first, second = starts[random.randint(len(starts), size=(2, _POINTS))]
    between = first + random.uniform(size=column) * (second - first)
    reach = np.geomspace(0.01, 1, _POINTS).reshape(column) * (np.ptp(starts) or 1)
    return (between + reach * random.normal(size=first.shape)).astype(starts.dtype)


def _random() -> np.random.RandomState:
    """NumPy promises that this generator's numbers stay the same in every release."""
    return np.random.RandomState(0)


def require_resumable(config: Config, runs: Mapping[int, Path]) -> None:
    """Refuse a config that one of a sweep's runs, by seed, was not started with."""
    begun = {seed: run for seed, run in runs.items() if has_started(run)}
    for seed, run in begun.items():
        require_unchanged(as_surveyed(config.model_copy(update={"seed": seed}), run), run)
    if begun and config.functions:
        prepare_devices()
        for run in begun.values():
            own = as_surveyed(config, run)  # the probes lie around the starts, which a survey may add to
            checked_fingerprints(probes_of(own.functions, start_system(own, run)), run)
