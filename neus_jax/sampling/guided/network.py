"""A small neural network that estimates the logarithm of a walker's progress from its features.

It is fitted in NumPy, since compiling a fit would take longer than all the fits of a short run.
"""

from typing import Any, NamedTuple, Self

import jax
import numpy as np

from neus_jax.dynamics.rows import materialize

UNITS, BATCH = 32, 256
_RATE, _WARM_UP = 0.006, 20
"""Adam's step rises to this rate over so many steps, and then falls to 0."""
_MOST_SURPRISE = 2.5
"""An outcome that beats its estimate by more than this logarithm pulls no harder."""
_CHUNK = 1024
"""The activations of so many walkers fit in a processor's cache."""
_ZEROS = np.zeros(_CHUNK, np.float32)
"""NumPy's `maximum` is vectorised between two arrays, and not against a number."""


class Network(NamedTuple):
    """Two layers of rectified units, which all last basins share. Each basin has its own first biases and output."""

    center: Any
    spread: Any
    """The features are standardised by their mean and standard deviation."""
    first: Any
    first_bias: Any
    second: Any
    second_bias: Any
    output: Any
    output_bias: Any

    @classmethod
    def untrained(cls, features: int, basins: int) -> Self:
        normal = np.random.default_rng(0).normal
        arrays = (
            np.zeros(features),
            np.ones(features),
            normal(size=(features, UNITS)) / np.sqrt(features),
            normal(size=(basins, UNITS)) / 2,
            normal(size=(UNITS, UNITS)) * np.sqrt(2 / UNITS),
            np.zeros(UNITS),
            np.zeros((basins, UNITS)),
            np.zeros(basins),
        )
        return cls._make(array.astype(np.float32) for array in arrays)

    def __call__(self, basin: Any, features: Any) -> Any:
        """The estimates for [features, walkers], which are a NumPy or a JAX array."""
        if isinstance(features, jax.Array):
            return self._traced(basin, features)
        found, own = np.empty(len(basin), np.float32), self._replace(first=self.first / self.spread[:, None])
        for first in range(0, len(basin), _CHUNK):
            rows = slice(first, first + _CHUNK)
            found[rows] = own._layers(self._one_hot(basin[rows]), features[:, rows] - self.center[:, None])[
                -1
            ]
        return found

    def _standardised(self, features: Any) -> Any:
        return (features - self.center[:, None]) / self.spread[:, None]

    def _one_hot(self, basin: np.ndarray) -> np.ndarray:
        return (basin == np.arange(len(self.output))[:, None]).astype(np.float32)

    def _layers(self, of_basin: np.ndarray, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arguments and both layers have a column for each walker, which makes NumPy's loops long."""
        first = self.first.T @ inputs
        first += self.first_bias.T @ of_basin
        np.maximum(first, _ZEROS[: inputs.shape[1]], out=first)
        second = self.second.T @ first
        second += self.second_bias[:, None]
        np.maximum(second, _ZEROS[: inputs.shape[1]], out=second)
        return first, second, ((self.output @ second + self.output_bias[:, None]) * of_basin).sum(axis=0)

    def _traced(self, basin: Any, features: Any) -> Any:
        """These are plain sums, because a matrix product rounds differently on batches of different widths."""

        def in_turn(total: Any, left: Any, right: Any) -> Any:
            """The kernel keeps this as a loop, and XLA writes it out as one fused sum."""

            def add(total: Any, pair: Any) -> Any:
                return total + pair[0] * pair[1], None

            return jax.lax.scan(add, total, (left, right), unroll=True)[0]

        def at_once(total: Any, left: Any, right: Any) -> Any:
            """A GPU would spend a launch on each term of a wide batch."""
            return total + (left * right[:, None]).sum(axis=0)

        def summed(total: Any, left: Any, right: Any) -> Any:
            left = left.reshape(*left.shape[:2], -1)
            return materialize(
                jax.lax.platform_dependent(total, left, materialize(right), cpu=in_turn, default=at_once)
            )

        first_bias, output, output_bias = (
            array.take(basin, axis=0, mode="clip").T
            for array in (self.first_bias, self.output, self.output_bias)
        )
        first = summed(first_bias, self.first, self._standardised(features)).clip(0)
        second_bias = jax.numpy.broadcast_to(self.second_bias[:, None], first.shape)
        second = summed(second_bias, self.second, first).clip(0)
        return summed(output_bias[None], output[:, None], second)[0]

    def fitted(
        self, basin: np.ndarray, features: np.ndarray, columns: np.ndarray, outcome: np.ndarray
    ) -> Self:
        """Go on from this network toward `ln E[exp(outcome)]`, with one step of Adam for each `BATCH` of examples.

        The examples are these `columns` of the features, and each has a `basin` and an `outcome`. The loss is that
        of gamma regression, `exp(r) − r` for a residual `r`. Least squares would estimate the mean logarithm, which
        hardly sees the few walkers that leap ahead.
        """
        inputs = features.T.take(columns, axis=0)
        moments = (moment(inputs[: 64 * BATCH], axis=0, dtype=float) for moment in (np.mean, np.std))
        center, spread = (each.astype(np.float32) for each in moments)
        spread = np.where(spread > 1e-6 * np.abs(center) + 1e-30, spread, 1)
        # The outputs are in units of the outcomes' range, so that one learning rate suits any barrier.
        unit = np.float32(max(outcome.std(), 1))
        own = self._replace(
            center=center, spread=spread, output=self.output / unit, output_bias=self.output_bias / unit
        )
        inputs -= center
        inputs /= spread
        # The outcomes shift together whenever the rate is revised, which small steps would take long to follow.
        some, of_basin = slice(8 * BATCH), self._one_hot(basin)
        missed = outcome[some] / unit - own(basin[some], features[:, columns[some]])
        count = np.bincount(basin[some], minlength=len(self.output))
        own.output_bias[:] += np.bincount(basin[some], missed, len(count)) / np.maximum(count, 1)
        flat = np.concatenate([array.ravel() for array in own[2:]])
        parts = np.split(flat, np.cumsum([array.size for array in own[2:-1]]))
        views = (part.reshape(array.shape) for part, array in zip(parts, own[2:], strict=True))
        own = type(self)(center, spread, *views)  # a step on `flat` moves all its arrays
        mean, square, steps = np.zeros_like(flat), np.zeros_like(flat), len(basin) // BATCH
        for step in range(steps):
            rows = slice(step * BATCH, (step + 1) * BATCH)
            gradient = own._gradient(of_basin[:, rows], inputs[rows].T, outcome[rows], unit)
            mean += 0.1 * (gradient - mean)
            square += max(0.01, 1 / (step + 1)) * (gradient**2 - square)
            flat -= _RATE * min((step + 1) / _WARM_UP, 1 - step / steps) * mean / (np.sqrt(square) + 1e-8)
        return own._replace(output=own.output * unit, output_bias=own.output_bias * unit)

    def _gradient(
        self, of_basin: np.ndarray, inputs: np.ndarray, outcome: np.ndarray, unit: Any
    ) -> np.ndarray:
        first, second, estimate = self._layers(of_basin, inputs)
        pulls = of_basin * (1 - np.exp(np.minimum(outcome - unit * estimate, _MOST_SURPRISE)))
        on_second = self.output.T @ pulls
        on_second *= second > 0
        on_first = self.second @ on_second
        on_first *= first > 0
        parts = (
            inputs @ on_first.T,
            of_basin @ on_first.T,
            first @ on_second.T,
            on_second @ of_basin.sum(axis=0),
            pulls @ second.T,
            pulls.sum(axis=1),
        )
        return np.concatenate([part.ravel() for part in parts])
