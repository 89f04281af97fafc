"""A finding is a warning together with the estimates that it bears on, which lose their intervals."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from neus_jax.analysis.results import ESTIMATES, Estimate, Results, SurfaceFlux
from neus_jax.engine.engines import ENGINES

FLUXES = ("flux_ab", "flux_ba", "p_last_a")
"""The estimates that depend on the rates out of both basins."""
RATES = ("rate_ab", "rate_ba")
NOISY = 3.0
"""The equilibrium method is advised if the ends of the flux's interval differ by more than this factor."""


class Finding(NamedTuple):
    warning: str
    """Its first clause stands alone, in the line that sums up a run's health."""
    doubt: str | None = None
    """In a few words, why `estimates` get no interval; None if they keep it."""
    estimates: tuple[str, ...] = ESTIMATES
    direct: bool = True
    """Whether the doubt reaches the states and the direct rates, and not only the Markov model that joins them."""


def with_findings(results: Results, findings: Iterable[Finding]) -> Results:
    """Add the warnings. A surface's current loses its interval with the flux, and a channel's with the path time."""
    found = list(findings)
    stripped = _stripper(found)

    def by_name(estimates: Mapping[str, Estimate]) -> dict:
        return {name: stripped(each, name) for name, each in estimates.items()}

    def surface(flux: SurfaceFlux) -> SurfaceFlux:
        current = {
            way: {method: stripped(each, f"flux_{way}") for method, each in by_method.items()}
            for way, by_method in flux.current.items()
        }
        return replace(flux, current=current)

    return replace(
        results,
        **by_name(results.estimates),
        **_stripped_states(results, _stripper([each for each in found if each.direct])),
        routes={
            way: tuple(replace(each, share=stripped(each.share, f"flux_{way}")) for each in routes)
            for way, routes in results.routes.items()
        },
        relaxation_times=tuple(stripped(each, *RATES) for each in results.relaxation_times),
        warnings=(*results.warnings, *(each.warning for each in found)),
        convergence=tuple(replace(each, estimates=by_name(each.estimates)) for each in results.convergence),
        surfaces={name: surface(each) for name, each in results.surfaces.items()},
        channels={
            name: {way: stripped(share, f"path_time_{way}") for way, share in shares.items()}
            for name, shares in results.channels.items()
        },
    )


def _stripper(found: list[Finding]) -> Callable[..., Estimate]:
    """The function that takes an estimate's interval, if any of the estimates that it is `like` loses its own."""
    reasons = {name: each.doubt for each in reversed(found) if each.doubt for name in each.estimates}

    def stripped(estimate: Estimate, *like: str) -> Estimate:
        reason = next((reasons[name] for name in like if name in reasons), None)
        return Estimate(estimate.value, reason=reason) if reason and estimate.low is not None else estimate

    return stripped


def _stripped_states(results: Results, stripped: Callable[..., Estimate]) -> dict[str, Any]:
    """The rates out of a state of the pair fare like that direction's, and those out of any other like both."""
    own = {name: (rate,) for rate, side in zip(RATES, results.between, strict=True) for name in side}
    states, rates, fluxes = {}, {}, {}
    for name, state in results.states.items():
        like = own.get(name, RATES)
        states[name] = replace(
            state,
            population=stripped(state.population, "p_last_a"),
            free_energy=stripped(state.free_energy, "p_last_a"),
            lifetime=stripped(state.lifetime, *like),
        )
        rates[name] = {to: stripped(each, *like) for to, each in results.rates[name].items()}
        fluxes[name] = {to: stripped(each, "flux_ab", "flux_ba") for to, each in results.fluxes[name].items()}
    return {"states": states, "rates": rates, "fluxes": fluxes}


def with_advice(results: Results) -> Results:
    """Advise the equilibrium method after NEUS on reversible dynamics, if the flux is noisy or has no interval."""
    if not ENGINES[results.info.engine].takes_bias:
        return results
    value, low, high = results.flux_ab.value, results.flux_ab.low, results.flux_ab.high
    if value is None or (low is not None and high is not None and high < NOISY * low):
        return results
    note = (
        'This dynamics is reversible, so try sampling.method = "equilibrium" in a new run. It computes the weights '
        "that NEUS must count, and is usually far more precise for the same number of steps."
    )
    return replace(results, notes=(*results.notes, note))
