"""How many independent shots and visits lie behind each estimate of an equilibrium run's network."""

from collections.abc import Iterator

import numpy as np

from neus_jax.analysis.diagnostics import run_longer
from neus_jax.analysis.equilibrium.diagnostics import MIN_REACTIVE
from neus_jax.analysis.equilibrium.rates import Window
from neus_jax.analysis.findings import Finding
from neus_jax.analysis.network.estimates import Support, isolated_states
from neus_jax.analysis.weights.intervals import effective_number, ratio
from neus_jax.analysis.weights.rates import MIN_CROSSINGS
from neus_jax.regions.axis import IN_A


def reactive_shots(window: Window, importance: np.ndarray) -> float:
    """The effective number of shots behind an estimate that depends so much on each direct flux, [basins, basins]."""
    shots, flux = window.samples.shots, window.shot_flux
    left, reached = shots.sides[:, window.decided[0]][:, flux > 0] - IN_A
    parts = np.nan_to_num(ratio(importance + importance.T, window.flux_matrix[..., 0]))
    return effective_number(flux[flux > 0] * parts[left, reached])


def _arrivals(window: Window) -> np.ndarray:
    """How often biased walkers have entered each basin from another, after the burn-in."""
    return window.samples.walks.crossings[window.first : window.stop].sum(axis=(0, 1, 2))


def support(window: Window) -> Support:
    names, arrivals = window.network.names, _arrivals(window)

    def why_no_interval(importance: np.ndarray) -> str | None:
        count = reactive_shots(window, importance)
        few = f"only {count:.1f} independent reactive shots of the {MIN_CROSSINGS} needed"
        return few if count < MIN_CROSSINGS else None

    if len(names) == 2:  # the two weights are known together, or not at all
        share = window.estimates(None)["p_last_a"]
        unweighed = None if share.value is not None else share.reason
        return Support(
            lambda *_: window.why_missing or str(unweighed), why_no_interval, [unweighed] * 2, [None] * 2
        )
    learning = window.why_missing if window.samples.frozen >= window.stop else None
    return Support(
        lambda origin, target: learning or f"no shot has joined {origin} and {target}",
        why_no_interval,
        [
            learning
            or (None if count and last > 0 else f"the walkers have not reached {name} from another state")
            for name, count, last in zip(names, arrivals, window.last[:, 0], strict=True)
        ],
        [f"only {x} of the {MIN_CROSSINGS} visits needed" if x < MIN_CROSSINGS else None for x in arrivals],
    )


def network_findings(window: Window) -> Iterator[Finding]:
    """What only a run of more than two basins can lack."""
    network, longer = window.network, run_longer(window.info)
    if len(network.names) == 2 or window.samples.frozen >= window.stop:
        return
    yield from isolated_states(network, window.samples.walks.last.sum(axis=(0, 1)) > 0, longer)
    if window.why_missing:
        yield Finding(
            f"No shots have yet joined {network.pair.both}, directly or through other states. {longer}."
        )
    elif (count := reactive_shots(window, network.bottlenecks(0))) < MIN_REACTIVE:
        few = f"only {count:.0f} independent reactive shots of the {MIN_REACTIVE} needed"
        warning = (
            f"Few shots cross the barriers between {network.pair.both}: they count as {count:.0f}. {longer}."
        )
        yield Finding(warning, few, direct=False)
