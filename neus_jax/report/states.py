"""The tables and sentences on a network's states, which the page and the terminal share."""

import math
from collections.abc import Iterator

from neus_jax.analysis.results import Estimate, Results, Rows, time_label
from neus_jax.report.words import PERCENT, listing, measured, phrase, timed

_MOST_CVS, _MOST_NAMED = 4, 3
"""The most CVs that place a state in its table, and the most states that the opening answer names."""


def _cell(estimate: Estimate, text: str) -> str:
    return "none" if estimate.value is None else text


def state_rows(results: Results) -> Rows:
    """The most populated state comes first."""
    info = results.info
    defining = {
        cv for basin in info.basins.values() for x in basin for cv in x.get("center") or x.get("range") or ()
    }
    axes = [axis for axis in info.axes if axis.name in (defining or info.mapped)][:_MOST_CVS]
    energy = "Free energy" if info.reversible else "−ln population"
    rows = [["State", *(axis.name for axis in axes), "Population", energy, "Lifetime", "q+"]]
    for name, state in sorted(results.states.items(), key=lambda each: -(each[1].population.value or 0)):
        places = [(axis, state.center[axis.name]) for axis in axes]
        height = phrase(state.free_energy, ("kT" if info.reversible else "", 1.0), linear=True)
        rows.append(
            [
                name,
                *(measured(axis, value) if math.isfinite(value) else "none" for axis, value in places),
                _cell(state.population, phrase(state.population, PERCENT)),
                _cell(state.free_energy, height),
                _cell(state.lifetime, timed(state.lifetime, results.time_unit)),
                f"{state.committor:.3g}" if math.isfinite(state.committor) else "none",
            ]
        )
    return rows


def rate_rows(results: Results) -> Rows:
    """Each pair of states that some path joins directly, the busiest first."""
    per = f"per {time_label(results.time_unit)}"
    links = [(a, b) for a, row in results.rates.items() for b, rate in row.items() if rate.value is not None]
    links.sort(key=lambda link: -(results.fluxes[link[0]][link[1]].value or 0))
    rows = [
        [a, b, str(results.rates[a][b]), str(results.fluxes[a][b]).partition(" (no")[0]] for a, b in links
    ]
    return [["From", "To", f"Direct rate ({per})", f"Direct flux ({per})"], *rows]


def route_rows(results: Results) -> Rows:
    """Under reversible dynamics the routes back are the same ones, and are left out."""
    ways = ("ab",) if results.info.reversible else ("ab", "ba")
    rows = [
        [results.between.arrows[way], " → ".join(route.states), _share(results, way, route.share)]
        for way in ways
        for route in results.routes[way]
    ]
    return [["Direction", "Route", "Share of the flux"], *rows]


def _share(results: Results, way: str, share: Estimate) -> str:
    return phrase(share, PERCENT) if results.routes[way][1:] else "all that was found"


def relaxation_rows(results: Results) -> Rows:
    rows = [
        [str(rank), timed(each, results.time_unit)] for rank, each in enumerate(results.relaxation_times, 1)
    ]
    return [["Process", "Relaxation time"], *rows]


def on_states(results: Results) -> Iterator[str]:
    """Sentences on the whole network. The first begins in lower case."""
    known = [(name, state.population) for name, state in results.states.items() if state.population.value]
    known.sort(key=lambda each: -(each[1].value or 0))
    yield f"there are {len(results.states)} states."
    if known:
        (name, share), *others = known[:_MOST_NAMED]
        shares = (f"{other} {phrase(each, PERCENT)}" for other, each in others)
        yield f"{listing([f'{name} holds {phrase(share, PERCENT)} of the population', *shares])}."
    if results.relaxation_times:
        yield f"The slowest relaxation takes {timed(results.relaxation_times[0], results.time_unit)}."


def on_routes(results: Results) -> Iterator[str]:
    if routes := results.routes["ab"]:
        way = " → ".join(routes[0].states)
        share = phrase(routes[0].share, PERCENT)
        yield (
            f"The main route, {way}, carries {share} of the flux."
            if routes[1:]
            else f"The only route is {way}."
        )
