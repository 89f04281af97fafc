"""The routes through the network that carry the reactive flux, and whole paths along them."""

from collections import Counter
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from neus_jax.analysis.network.model import Network
from neus_jax.analysis.results import DIRECTIONS, ReactivePath
from neus_jax.numerics.draws import systematic

_MOST_ROUTES, _LEAST_SHARE = 64, 1e-4
Leg = tuple[np.ndarray, np.ndarray, int]
"""A leg's CVs, its rows in the log, and how often it was drawn."""


def main_routes(network: Network, direction: int) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """Each route's basins, and its flux in each replicate. The route with the most flux comes first.

    The net reactive flux is taken apart as by Metzner, Schütte and Vanden-Eijnden: the route with the widest
    bottleneck gets the flux of that bottleneck, which is then taken from all its legs. Every replicate uses the routes
    that all the data give, in the same order.
    """
    gross = np.nan_to_num(network.flux * network.reactive[direction])
    net, found = (gross - gross.swapaxes(0, 1)).clip(0), list[tuple[tuple[int, ...], np.ndarray]]()
    origins, targets = network.sides[direction], network.sides[1 - direction]
    while len(found) < _MOST_ROUTES and (route := _widest(net[..., 0], origins, targets)):
        flux = net[route[:-1], route[1:]].min(axis=0)
        if flux[0] < _LEAST_SHARE * network.pair_flux[direction, 0]:
            break
        net[route[:-1], route[1:]] -= flux
        found.append((route, flux))
    return found


def _widest(net: np.ndarray, origins: np.ndarray, targets: np.ndarray) -> tuple[int, ...]:
    """The route whose narrowest leg is widest, by Dijkstra's search. It is empty if no route is left."""
    width, done = np.where(origins, np.inf, 0), np.zeros(len(net), bool)
    routes: list[tuple[int, ...]] = [(state,) for state in range(len(net))]
    while (waiting := np.where(done, 0, width)).any():
        state = int(waiting.argmax())
        if targets[state]:
            return routes[state]
        done[state], through = True, np.minimum(width[state], net[state])
        for other in np.flatnonzero(through > width).tolist():
            width[other], routes[other] = through[other], (*routes[state], other)
    return ()


def systematic_draw(weight: np.ndarray, count: int, phase: float = 0.5) -> tuple[np.ndarray, np.ndarray]:
    """The rows that `count` draws by weight pick, and how often. The draws are evenly spaced, so need no seed."""
    return np.unique(systematic(weight * (count / weight.sum()), phase), return_counts=True)


def sample_paths(
    network: Network, count: int, draw: Callable[[int, int, int, int], list[Leg]]
) -> tuple[ReactivePath, ...]:
    """Up to `count` paths each way. Each takes a route that is drawn by its flux, and leaves out the stays on the way.

    `draw(direction, origin, target, times)` draws legs between two basins by weight. A path that is drawn twice has
    twice the weight.
    """
    found = []
    for direction, name in enumerate(DIRECTIONS):
        if not count or not (routes := main_routes(network, direction)):
            continue
        for row, times in zip(
            *systematic_draw(np.array([flux[0] for _, flux in routes]), count), strict=True
        ):
            drawn = [draw(direction, *ends, int(times)) for ends in pairwise(routes[row][0])]
            choices = [[i for i, leg in enumerate(legs) for _ in range(leg[2])] for legs in drawn]
            for chosen, repeats in Counter(zip(*choices, strict=False)).items():
                own = [legs[i] for legs, i in zip(drawn, chosen, strict=True)]
                cvs, rows = np.concatenate([leg[0] for leg in own]), np.concatenate([leg[1] for leg in own])
                kept = (rows >= 0) | (
                    np.arange(len(rows)) == 0
                )  # only the first frame may be a starting structure
                found.append(ReactivePath(name, repeats / count, cvs[kept], rows[kept]))
    return tuple(found)
