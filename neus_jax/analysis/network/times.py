"""The distribution of the time that reactive paths take, with their stays in the states on the way."""

import numpy as np
from scipy.linalg import expm

from neus_jax.analysis.network.model import Network, absorbed
from neus_jax.analysis.results import PathTimes
from neus_jax.analysis.weights.intervals import ratio
from neus_jax.numerics.draws import systematic

_TIME_BINS = 40
_DRAWS, _GRID, _REACH = 4096, 2048, 16
"""So many paths through other states are drawn. Their times are resolved in so many steps, up to this many times the
longest mean."""
_GOLDEN = (5**0.5 - 1) / 2


def path_times(
    network: Network,
    direction: int,
    ends: np.ndarray,
    frames: np.ndarray,
    weight: np.ndarray,
    frame_time: float,
) -> PathTimes:
    """The histogram of the paths' frames outside A and B. Its last bin also holds the longest thousandth.

    Each leg has its `ends`, its `frames` outside the basins and its reactive `weight`. A path's first leg is taken
    from these. If it ends in a state on the way, the network gives the rest of its time.
    """
    first = network.sides[direction, ends[:, 0]]
    direct, onward = (first & (network.intermediate[ends[:, 1]] == each) for each in (False, True))
    lengths, weights = frames[direct].astype(float), weight[direct]
    if onward.any():
        drawn = np.flatnonzero(onward)[systematic(weight[onward] * (_DRAWS / weight[onward].sum()), 0.5)]
        stays = _stays(network, direction, ends, (frames + 1) * frame_time, weight)
        rest = _remaining(network, direction, stays, ends[drawn, 1]) / frame_time
        lengths = np.concatenate([lengths, frames[drawn] + rest.round()])
        weights = np.concatenate([weights, np.full(len(drawn), weight[onward].sum() / len(drawn))])
    weights = weights / weights.sum() if len(weights) else np.ones(1)
    lengths = lengths if len(lengths) else np.zeros(1)
    median, longest = np.quantile(lengths, [0.5, 0.999], weights=weights, method="inverted_cdf")
    width = longest // _TIME_BINS + 1
    probability = np.bincount((np.minimum(lengths, longest) // width).astype(int), weights)
    edges = np.arange(len(probability) + 1) * width * frame_time
    return PathTimes(edges, probability, float(weights @ lengths * frame_time), float(median * frame_time))


def _stays(
    network: Network, direction: int, ends: np.ndarray, times: np.ndarray, weight: np.ndarray
) -> np.ndarray:
    """The mean time from a reactive path's arrival in each basin to its arrival in the next.

    A path that leads on takes other legs than most walkers do, so their time replaces that of the reactive legs' share
    of all the legs. The time on legs that lead back is not known here, and counts as part of the stay.
    """
    count, lifetime = len(network.names), ratio(np.ones(1), network.rates[..., 0].sum(axis=1))
    leg = ratio(np.bincount(ends[:, 0], weight * times, count), np.bincount(ends[:, 0], weight, count))
    onward = np.nan_to_num(ratio(weight, network.reactive[direction, *ends.T, 0]))
    on_legs = ratio(np.bincount(ends[:, 0], onward * times, count), network.flux[..., 0].sum(axis=1))
    return np.fmax(lifetime - on_legs, 0) + np.where(np.isnan(leg), lifetime, leg)


def _remaining(network: Network, direction: int, stays: np.ndarray, states: np.ndarray) -> np.ndarray:
    """For paths that have arrived in these `states`, evenly spread draws of the time that each still takes."""
    onward = np.nan_to_num(network.flux[..., 0] * network.ahead[1 - direction, :, 0])
    used = network.intermediate & onward.any(axis=1) & (stays > 0)
    rates = onward[used] / (onward.sum(axis=1) * stays)[used, None]
    moves, exits = rates[:, used], rates[:, ~used].sum(axis=1)
    means = absorbed(moves[..., None], exits[:, None], np.ones((used.sum(), 1, 1)))[:, 0, 0]
    step = _REACH * means.max() / _GRID
    transition, going = expm((moves - np.diag(rates.sum(axis=1))) * step), [np.ones(len(moves))]
    for _ in range(_GRID):
        going.append(transition @ going[-1])
    arrived, quantile = 1 - np.array(going).T, (0.5 + np.arange(len(states)) * _GOLDEN) % 1
    times = np.zeros(len(states))
    for state, shares, mean in zip(np.flatnonzero(used), arrived, means, strict=True):
        if (own := states == state).any():
            drawn = np.interp(quantile[own], shares, step * np.arange(_GRID + 1))
            times[own] = (
                drawn * mean / drawn.mean()
            )  # the mean is known exactly, even where the grid is too coarse
    return times
