"""The estimates of a network, with their intervals: states, rates, routes and relaxation times."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from neus_jax.analysis.findings import Finding
from neus_jax.analysis.network.model import Network
from neus_jax.analysis.network.routes import main_routes
from neus_jax.analysis.results import DIRECTIONS, Estimate, Route, State
from neus_jax.analysis.weights.intervals import (
    is_long_tailed,
    linear_estimate,
    logarithm,
    positive_estimate,
    ratio,
    share_estimate,
)
from neus_jax.storage.info import RunInfo

MOST_ROUTES, MOST_PROCESSES = 10, 8


class Support(NamedTuple):
    """What a method knows of the evidence for a network. A reason is None if it does not apply."""

    why_missing: Callable[[str, str], str]
    """Why there is no rate from one state to another."""
    why_no_interval: Callable[[np.ndarray], str | None]
    """Why an estimate gets no interval, given how much it depends on each direct flux, [basins, basins]."""
    why_unweighed: Sequence[str | None]
    """For each state, why its weight against the others is not known."""
    why_unsettled: Sequence[str | None]
    """For each state, why that weight gets no interval."""


def network_estimates(
    network: Network, support: Support, info: RunInfo, centers: np.ndarray
) -> dict[str, Any]:
    """The fields of `Results` that describe the network. `centers` is [basins, CVs]."""
    names, count = network.names, len(network.names)
    weighed = np.array([reason is None for reason in support.why_unweighed])
    total = network.last[weighed].sum(axis=0) if not weighed.all() else np.ones(1)
    rates: dict[str, dict[str, Estimate]] = {name: {} for name in names}
    fluxes: dict[str, dict[str, Estimate]] = {name: {} for name in names}
    for i, j in zip(*np.nonzero(1 - np.eye(count)), strict=True):
        rate = flux = Estimate(reason=support.why_missing(names[i], names[j]))
        if network.rates[i, j, 0] > 0:
            unknown = support.why_unweighed[i] or support.why_unweighed[j]
            reason = unknown or support.why_no_interval(_only(count, i, j))
            estimate = partial(positive_estimate, long_tailed=is_long_tailed(info))
            rate = estimate(network.rates[i, j], reason)
            flux = estimate(ratio(network.flux[i, j], total), reason or support.why_unsettled[i])
            flux = Estimate(reason=unknown) if unknown else flux
        rates[names[i]][names[j]], fluxes[names[i]][names[j]] = rate, flux
    places = [dict(zip((axis.name for axis in info.axes), each.tolist(), strict=True)) for each in centers]
    return {
        "between": network.pair,
        "states": {
            name: State(
                places[i],
                *_population(network, support, weighed, i),
                _lifetime(network, support, i),
                float(network.committor[i]),
            )
            for i, name in enumerate(names)
        },
        "rates": rates,
        "fluxes": fluxes,
        "routes": {way: tuple(_routes(network, support, d)) for d, way in enumerate(DIRECTIONS)},
        "relaxation_times": tuple(_relaxation_times(network, support)),
    }


def _only(count: int, origin: Any, target: Any) -> np.ndarray:
    importance = np.zeros((count, count))
    importance[origin, target] = 1
    return importance


def _population(
    network: Network, support: Support, weighed: np.ndarray, state: int
) -> tuple[Estimate, Estimate]:
    """The share of time last in a state, and `−ln` of that, counted from the most populated state.

    Every replicate has the same zero, so the free energy's error is that of `−ln population`.
    """
    if reason := support.why_unweighed[state]:
        return Estimate(reason=reason), Estimate(reason=reason)
    others = weighed & (np.arange(len(weighed)) != state)
    own, rest = network.last[state], network.last[others].sum(axis=0)
    population = share_estimate(own, rest, support.why_unsettled[state])
    most = network.last[weighed, 0].max() / (own + rest)[0]
    energy = np.log(most) - logarithm(ratio(own, own + rest))
    return population, linear_estimate(energy, population.reason)


def _lifetime(network: Network, support: Support, state: int) -> Estimate:
    """The mean time from arriving in a state until first entering another."""
    leaving = network.rates[state].sum(axis=0)
    if not leaving[0] > 0:
        return Estimate(reason=support.why_missing(network.names[state], "another state"))
    importance = network.rates[..., 0] * _only(len(network.names), state, slice(None))
    reason = support.why_unweighed[state] or support.why_no_interval(importance)
    return positive_estimate(ratio(np.ones(1), leaving), reason)


def _routes(network: Network, support: Support, direction: int) -> Iterator[Route]:
    routes, total = main_routes(network, direction), network.pair_flux[direction]
    doubt = support.why_no_interval(network.bottlenecks(direction))
    for states, flux in routes[:MOST_ROUTES]:
        legs = (support.why_no_interval(_only(len(network.names), *ends)) for ends in pairwise(states))
        share = share_estimate(flux, total - flux, doubt or next(filter(None, legs), None))
        if len(routes) == 1:
            share = Estimate(round(float(flux[0] / total[0]), 9), reason="no other route was found")
        yield Route(tuple(network.names[each] for each in states), share)


def _relaxation_times(network: Network, support: Support) -> Iterator[Estimate]:
    for times, shape in zip(*(each[:MOST_PROCESSES] for each in network.processes), strict=True):
        importance = np.nan_to_num(network.flux[..., 0] * (shape - shape[:, None]) ** 2)
        yield positive_estimate(times, support.why_no_interval(importance))


def isolated_states(network: Network, visited: np.ndarray, remedy: str) -> Iterator[Finding]:
    """Name the states that the rest of a network lacks. `visited` says whether any walker has been in each."""
    if len(network.names) == 2 or not network.connected.any():
        return
    causes = {
        "never reached": ~visited,
        "not connected to the others both ways": visited & ~network.connected,
    }
    for cause, chosen in causes.items():
        if names := [name for name, each in zip(network.names, chosen, strict=True) if each]:
            subject = f"State {names[0]} is" if len(names) == 1 else f"States {', '.join(names)} are"
            yield Finding(
                f"{subject} {cause}. The other estimates describe the rest of the network, and lack any route through "
                f"{'it' if len(names) == 1 else 'them'}. {remedy}, and check that the basins are where you meant them "
                "to be."
            )
