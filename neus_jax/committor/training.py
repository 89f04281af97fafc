"""Training a neural committor on the log, and judging it on iterations that it never saw.

The network is fitted by cross-entropy to closed-traceback outcomes, which are traced again with the network as
their model after each round. The fixed point solves q(x) = E[q(later x)], with no need for reversibility.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neus_jax.analysis.options import AnalysisOptions
from neus_jax.analysis.pipeline import grid_committor
from neus_jax.analysis.tpt.outcomes import Examples, Stretch, tenths
from neus_jax.analysis.weights.weighting import Weighting, weigh
from neus_jax.committor.features import Features
from neus_jax.committor.grid import GridCommittor
from neus_jax.committor.neural import Layers, NeuralCommittor, forward, over_frames
from neus_jax.errors import InputError
from neus_jax.regions.grid import OFF_GRID
from neus_jax.storage.log import SegmentLog
from neus_jax.storage.positions import StoredPositions

ROUNDS, HELD_OUT, _JUDGED = 10, 0.2, 50_000
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 512, 5e-3, 0.1
_PENALTY = 1e-3
"""On each input's weights as a group, so that idle inputs drop out. Frames share few ancestors, and without it
a network on many inputs learns to recognise those."""
_MAX_FRAMES, _MAX_NUMBERS = 2_000_000, 150_000_000
"""Only the latest frames are used: this many, and fewer if they would make more numbers than this."""


@dataclass(frozen=True, eq=False)
class Fit:
    """Errors are RMS differences from traced outcomes, so they include the outcomes' own noise."""

    committor: NeuralCommittor = field(repr=False)
    training_error: float
    held_out_error: float
    grid_error: float
    """Of the grid committor of the training iterations, on the same held-out outcomes."""
    importance: dict[str, float] = field(repr=False)
    """How much the held-out error rises when an input is shuffled between frames; the largest first."""
    calibration: np.ndarray = field(repr=False)
    """Rows of the mean prediction and the mean held-out outcome, in each tenth of the predictions' range."""

    def summary(self) -> str:
        top = ", ".join(f"{name}: {rise:z.3f}" for name, rise in list(self.importance.items())[:6])
        return (
            f"RMS difference from held-out outcomes: {self.held_out_error:.4f} "
            f"(training {self.training_error:.4f}; the grid committor {self.grid_error:.4f}).\n"
            f"Its rise when an input is shuffled: {top}."
        )

    def content(self) -> dict[str, Any]:
        """Of `fit.json`."""
        plain = {
            key: getattr(self, key)
            for key in ("training_error", "held_out_error", "grid_error", "importance")
        }
        return {"summary": self.summary(), **plain, "calibration": self.calibration.tolist()}


def train(
    log: SegmentLog,
    options: AnalysisOptions,
    features: Features,
    hidden: Sequence[int],
    steps: int,
    seed: int,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    random, weighting = np.random.default_rng(seed), weigh(log, options.burn_in)
    first, split = _split(log, weighting.burn_in, features)
    grid = grid_committor(SegmentLog(log.run, split), replace(options, burn_in=weighting.burn_in)).filled()
    training, held_out = (
        _examples(log, Stretch(log, *span), weighting, grid, features)
        for span in ((first, split), (split, log.iterations))
    )
    seen, unseen = (each.draw(_JUDGED, random) for each in (training, held_out))
    layers = _optimise(training, hidden, steps, random, progress)
    held_q, outcomes = _predict(layers, held_out.columns[unseen]), held_out.yardstick(unseen)
    tenth = tenths(held_q)
    return Fit(
        NeuralCommittor(features, layers),
        training_error=_rms(_predict(layers, training.columns[seen]) - training.yardstick(seen)),
        held_out_error=_rms(held_q - outcomes),
        grid_error=_rms(held_out.grid[unseen] - outcomes),
        importance=_importance(layers, features, held_out.columns[unseen], outcomes),
        calibration=np.array(
            [(held_q[tenth == n].mean(), outcomes[tenth == n].mean()) for n in np.unique(tenth)]
        ),
    )


def _split(log: SegmentLog, burn_in: int, features: Features) -> tuple[int, int]:
    """The first iteration to train on, and the first to hold out."""
    budget = min(_MAX_FRAMES, _MAX_NUMBERS // len(features.owners))
    first = max(
        burn_in, min(int(np.searchsorted(log.frame_offsets, log.frames - budget)), log.iterations - 2)
    )
    if features.position_shape:
        stored = StoredPositions(log.run).at(log.frame_offsets[first + 1 :] - 1)[1]
        first += int(stored.argmax()) if stored.any() else len(stored)
    if log.iterations - first < 2:
        raise InputError(
            f"{log.run} has under 2 iterations to learn from after the burn-in; run it for longer"
            + (", with a larger sampling.keep_positions." if features.position_shape else ".")
        )
    return first, log.iterations - max(round(HELD_OUT * (log.iterations - first)), 1)


def _examples(
    log: SegmentLog,
    stretch: Stretch,
    weighting: Weighting,
    grid: GridCommittor,
    features: Features,
) -> Examples:
    frames, encode = stretch.frames, jax.jit(features.encode)

    def inputs(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        place = log, frames.block.first_frame + rows, frames.cvs[rows]
        return over_frames(encode, features, *place), np.nan_to_num(grid.on_log(*place), nan=0.5)

    weight = stretch.departures(weighting.of(frames.segments))
    rows = np.flatnonzero(weight)
    columns, by_grid = inputs(rows)
    stored = np.isfinite(columns[:, 0])
    if not stored.any():
        raise InputError(f"{log.run} has too few frames between the basins to learn from; run it for longer.")
    if not stored.all():
        rows, columns, by_grid = rows[stored], columns[stored], by_grid[stored]
    cell = grid.cells(log, frames.cvs[rows]) - OFF_GRID
    return Examples(stretch, rows, weight[rows], cell, columns, by_grid, *inputs(stretch.open_ends))


def _optimise(
    examples: Examples,
    hidden: Sequence[int],
    steps: int,
    random: np.random.Generator,
    progress: Callable[[int, int], None] | None,
) -> Layers:
    typical = examples.columns[examples.draw(_JUDGED, random)].astype(float)
    mean, spread = typical.mean(axis=0), typical.std(axis=0)
    spread = np.where(spread > 1e-4 * np.abs(mean), spread, np.inf)  # a constant input is ignored
    columns = jnp.asarray((examples.columns - mean.astype("f4")) / spread.astype("f4"))
    layers = [
        (random.normal(0, 0.5 / np.sqrt(inputs), (inputs, outputs)).astype("f4"), np.zeros(outputs, "f4"))
        for inputs, outputs in pairwise((len(mean), *hidden, 1))
    ]
    schedule = optax.cosine_decay_schedule(_LEARNING_RATE, steps, alpha=0.01)
    optimiser = optax.adamw(schedule, weight_decay=_WEIGHT_DECAY, mask=[(True, False)] * len(layers))
    descend, state = jax.jit(partial(_descend, optimiser)), optimiser.init(layers)
    model, guess = examples.end_grid, examples.grid
    for finished in range(1, ROUNDS + 1):
        batches = examples.draw(-(-steps // ROUNDS) * _BATCH, random, guess).reshape(-1, _BATCH)
        layers, state = descend(
            layers, state, columns, examples.stretch.outcomes(examples.rows, model), batches
        )
        (weights, biases), *rest = jax.device_get(layers)
        unscaled = [
            ((weights / spread[:, None]).astype("f4"), (biases - mean / spread @ weights).astype("f4")),
            *rest,
        ]
        model, guess = _at_ends(unscaled, examples), np.asarray(_chance(layers, columns))
        if progress:
            progress(steps * finished // ROUNDS, steps)
    return unscaled


def _descend(optimiser: Any, layers: Layers, state: Any, columns: Any, outcomes: Any, batches: Any) -> Any:
    def loss(layers: Layers, batch: Any) -> Any:
        first, *later = (weights**2 for weights, _ in layers)
        size = jnp.sqrt(first.sum(axis=1) + 1e-8).sum() + sum(squares.sum() for squares in later) / 2
        misfit = optax.sigmoid_binary_cross_entropy(forward(layers, columns[batch]), outcomes[batch])
        return misfit.mean() + _PENALTY * size

    def step(carry: Any, batch: Any) -> Any:
        layers, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layers, batch), state, layers)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), batches)[0]


@jax.jit
def _chance(layers: Layers, columns: Any) -> Any:
    return jax.nn.sigmoid(forward(layers, columns))


def _predict(layers: Layers, columns: np.ndarray) -> np.ndarray:
    return np.asarray(_chance(layers, columns))


def _at_ends(layers: Layers, examples: Examples) -> np.ndarray:
    q = _predict(layers, examples.end_columns)
    return np.where(np.isnan(q), examples.end_grid, q)


def _rms(differences: np.ndarray) -> float:
    return float(np.sqrt(np.mean(differences.astype(float) ** 2)))


def _importance(
    layers: Layers, features: Features, columns: np.ndarray, outcomes: np.ndarray
) -> dict[str, float]:
    """The examples come in random order, so moving an input down one row shuffles it."""
    columns, outcomes, rises = columns[:10_000], outcomes[:10_000], {}
    shuffled, intact = np.roll(columns, 1, axis=0), _rms(_predict(layers, columns) - outcomes)
    for number, name in enumerate(features.names):
        mixed = np.where(features.owners == number, shuffled, columns)
        rises[name] = _rms(_predict(layers, mixed) - outcomes) - intact
    return dict(sorted(rises.items(), key=lambda item: -item[1]))
