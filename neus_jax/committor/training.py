"""Training a neural committor on given examples, and testing it on others.

An example's outcome is an estimate of its committor from the trajectories that follow it. Some of those stop outside
both basins, at "open ends". The network is fitted to the outcomes by cross-entropy, and after each round they are
computed again with its values at the open ends. The fixed point solves q(x) = E[q(later x)], and needs no
reversibility.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from html import escape
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from neus_jax.committor.neural import Features, Layers, NeuralCommittor, forward
from neus_jax.dynamics.compiler import repeatable_jit

ROUNDS, _JUDGED = 10, 50_000
_BATCH, _LEARNING_RATE, _WEIGHT_DECAY = 512, 5e-3, 0.1
_PENALTY = 1e-3
"""The strength of a group lasso on each input's weights, which removes inputs that do not help.

Frames descend from few ancestors, and without it a network on many inputs learns to recognise the ancestors.
"""


@dataclass(frozen=True, eq=False)
class Examples:
    """Weighted states outside the basins, one to a row, and the open ends at which their trajectories stop."""

    columns: np.ndarray
    """The network's input, [examples, columns], from `Features.encode`."""
    weight: np.ndarray
    cell: np.ndarray
    """Each example's cell, counted from 0, on the grid whose committor gives `grid_q`."""
    grid_q: np.ndarray
    end_columns: np.ndarray
    """The network's input at the open ends, [open ends, columns]. It is NaN where positions are no longer stored."""
    end_grid_q: np.ndarray
    outcomes: Callable[[np.ndarray], np.ndarray]
    """A function from q+ at the open ends to the estimate of each example's q+ that the network is trained on."""
    reference: np.ndarray
    """An estimate of each example's q+ that depends on no network. All errors are measured against it."""

    def draw(self, count: int, random: np.random.Generator, *committors: np.ndarray) -> np.ndarray:
        """Draw `count` examples by their weight, times a factor that depends only on their cell and predicted q+.

        Weights alone would draw only from the wells, so one share of the draws goes to the cells as often as they
        were sampled. A further share is spread evenly over ten equal bins of the grid committor, and one over
        those of each of `committors`. That shows a network the rare frames in a well that it takes for the barrier.
        """
        cell, weight = self.cell, self.weight
        shares = [weight / np.bincount(cell, weight)[cell] * np.bincount(cell)[cell]]
        for q in (self.grid_q, *committors):
            tenth = _tenths(q)
            shares.append(weight / np.bincount(tenth, weight)[tenth])
        chance = np.mean([share / share.sum() for share in shares], axis=0)
        drawn = np.repeat(np.arange(len(chance), dtype=np.int32), random.multinomial(count, chance))
        return random.permutation(drawn)


@dataclass(frozen=True, eq=False)
class Fit:
    """A trained committor and its errors. Those are RMS differences from traced outcomes, whose noise they include."""

    committor: NeuralCommittor = field(repr=False)
    training_error: float
    held_out_error: float
    grid_error: float
    """The error of the grid committor of the training iterations, on the same held-out outcomes."""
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

    def _repr_html_(self) -> str:
        return f"<pre>{escape(self.summary())}</pre>"

    def content(self) -> dict[str, Any]:
        """The content of `fit.json`."""
        keys = ("training_error", "held_out_error", "grid_error", "importance")
        plain = {key: getattr(self, key) for key in keys}
        return {
            "summary": self.summary(),
            **plain,
            "pair": self.committor.between,
            "calibration": self.calibration.tolist(),
        }


def train(
    features: Features,
    training: Examples,
    held_out: Examples,
    hidden: Sequence[int],
    steps: int,
    seed: int,
    progress: Callable[[int, int], None] | None = None,
) -> Fit:
    random = np.random.default_rng(seed)
    seen, unseen = (each.draw(_JUDGED, random) for each in (training, held_out))
    layers = _optimise(training, hidden, steps, random, progress)
    held_q, outcomes = _predict(layers, held_out.columns[unseen]), held_out.reference[unseen]
    tenth = _tenths(held_q)
    calibration = [(held_q[tenth == n].mean(), outcomes[tenth == n].mean()) for n in np.unique(tenth)]
    return Fit(
        NeuralCommittor(features, layers),
        training_error=_rms(_predict(layers, training.columns[seen]) - training.reference[seen]),
        held_out_error=_rms(held_q - outcomes),
        grid_error=_rms(held_out.grid_q[unseen] - outcomes),
        importance=_importance(layers, features, held_out.columns[unseen], outcomes),
        calibration=np.array(calibration),
    )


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
    descend, state = repeatable_jit(partial(_descend, optimiser)), optimiser.init(layers)
    at_ends, guess = examples.end_grid_q, examples.grid_q
    for finished in range(1, ROUNDS + 1):
        batches = examples.draw(-(-steps // ROUNDS) * _BATCH, random, guess).reshape(-1, _BATCH)
        layers, state = descend(layers, state, columns, examples.outcomes(at_ends), batches)
        (weights, biases), *rest = jax.device_get(layers)
        first = (weights / spread[:, None]).astype("f4"), (biases - mean / spread @ weights).astype("f4")
        unscaled = [first, *rest]
        at_ends, guess = _predict(unscaled, examples.end_columns), _predict(layers, columns)
        at_ends = np.where(np.isnan(at_ends), examples.end_grid_q, at_ends)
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


def _predict(layers: Layers, columns: Any) -> np.ndarray:
    return np.asarray(_chance(layers, columns))


def _tenths(q: np.ndarray) -> np.ndarray:
    return np.minimum(10 * q, 9).astype(int)


def _rms(differences: np.ndarray) -> float:
    return float(np.sqrt(np.mean(differences.astype(float) ** 2)))


def _importance(
    layers: Layers, features: Features, columns: np.ndarray, outcomes: np.ndarray
) -> dict[str, float]:
    """How much the error rises when each input is shuffled. Rows are in random order, so a shift by one shuffles."""
    columns, outcomes, rises = columns[:10_000], outcomes[:10_000], {}
    shuffled, intact = np.roll(columns, 1, axis=0), _rms(_predict(layers, columns) - outcomes)
    for number, name in enumerate(features.names):
        mixed = np.where(features.owners == number, shuffled, columns)
        rises[name] = _rms(_predict(layers, mixed) - outcomes) - intact
    return dict(sorted(rises.items(), key=lambda item: -item[1]))
