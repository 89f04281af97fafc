"""Whether the states forget their past, as the Markov model on them assumes.

In that model, where a walker goes from a state does not depend on where it came from. A log of lineages holds the
state before each leg, which gives a model with a memory of one state. The two should carry the same flux.
"""

import numpy as np
from scipy.sparse import csr_array, eye_array

from neus_jax.analysis.findings import Finding
from neus_jax.analysis.network.model import Network
from neus_jax.analysis.results import Estimate
from neus_jax.analysis.weights.intervals import differ, positive_estimate, ratio
from neus_jax.numerics.chains import solver
from neus_jax.regions.axis import IN_A, OUTSIDE

MEMORY_FACTOR = 1.1
"""Memory matters if it changes the flux by this factor, and significantly."""
_REMEDY = (
    "Make its basin smaller, so that only walkers which have settled reach it, or leave it out, or join it to a "
    "neighbour, in a new run. The direct rates and the populations do not rest on that assumption."
)
_DOUBT = "a state on the way does not forget its past"
_SETTLING, _ON_THE_WAY = 2.0, 0.1
"""A walker must stay in a state this many times as long as it takes to leave, if memory there could change this
share of the flux."""
_DAMPING = 1.5
"""With inertia, the friction times the mean time of a state's legs must be at least this. Below it, in a row of three
wells, walkers that fly through the middle one add over a tenth to the flux."""


def passes_states(network: Network) -> bool:
    """Whether some of the flux between the pair goes through another state."""
    return bool((network.flux * network.reactive[0])[:, network.intermediate, 0].any())


def tested_memory(network: Network, triples: np.ndarray | None) -> tuple[list[str], list[Finding]]:
    """A note on the test, or a finding if it fails. `triples` is that of a `Forest`."""
    if triples is None or not passes_states(network):
        return [], []
    before = _came_from(network.flux, triples)
    pooled = ratio(np.sum(before * network.flux, axis=2), network.flux.sum(axis=1))[:, :, None]
    forgetful = np.broadcast_to(np.nan_to_num(pooled), before.shape)
    with_memory, without = (_flux(network, each) for each in (before, forgetful))
    factor: Estimate = positive_estimate(ratio(with_memory, without))
    if not differ(with_memory, without, MEMORY_FACTOR):
        note = (
            f"The rates between {network.pair.both} assume that the states on the way forget their past. On the run's "
            f"own paths, allowing for the state before changes the flux by a factor of {factor}."
        )
        return [note], []
    change = np.abs(before - forgetful)[..., 0] * (network.flux[..., 0] * network.ahead[1, :, 0])
    worst = network.names[np.argmax(change.sum(axis=(0, 2)) * network.intermediate)]
    warning = (
        f"State {worst} does not forget its past: where walkers go from it depends on where they came from, which "
        f"changes the flux between {network.pair.both} by a factor of {factor}. {_REMEDY}"
    )
    return [], [Finding(warning, _DOUBT, direct=False)]


def _came_from(flux: np.ndarray, triples: np.ndarray) -> np.ndarray:
    """[before, left, reached, replicates]: the chance that a leg follows one from each basin.

    A lineage that has stayed in one state since the run began stands for the arrivals that were not seen to leave.
    """
    known = triples[IN_A:]
    staying = (flux - known.sum(axis=2)).clip(0)
    staying = np.where(staying.any(axis=0), staying, flux)
    filled = known + triples[OUTSIDE] * np.nan_to_num(ratio(staying, staying.sum(axis=0)))[:, :, None]
    return np.nan_to_num(ratio(filled, filled.sum(axis=0)))


def _flux(network: Network, before: np.ndarray) -> np.ndarray:
    """[replicates]: the flux of the legs into B, each times its chance of leading back to A."""
    count, (in_a, in_b) = len(network.names), network.sides
    on_the_way, found = network.intermediate & network.connected, []
    for flux, chances in zip(np.moveaxis(network.flux, -1, 0), np.moveaxis(before, -1, 0), strict=True):
        i, j, k = np.nonzero(chances * on_the_way[:, None])
        earlier = csr_array((chances[i, j, k], (j * count + k, i * count + j)), shape=(count**2,) * 2)
        try:
            from_a = solver(eye_array(count**2) - earlier)(np.repeat(1.0 * in_a, count))
        except RuntimeError:  # in this replicate, some legs lead back to neither side
            from_a = np.full(count**2, np.nan)
        found.append(np.sum((flux * from_a.reshape(count, count))[:, in_b]))
    return np.array(found)


def untested_memory(
    network: Network, leg_time: np.ndarray, friction: float
) -> tuple[list[str], list[Finding]]:
    """For a log whose paths end at the first basin: a note that says so, or a finding if walkers cannot settle.

    `leg_time` is the share of all time that is spent on the legs out of each basin. `friction` is the
    rate at which a walker forgets its momentum, which is infinite if that is not known to matter.
    """
    if not passes_states(network):
        return [], []
    through = np.einsum("ij,j->i", network.flux[..., 0], network.ahead[1, :, 0]) * network.behind[0, :, 0]
    undecided = network.ahead[..., 0].min(axis=0) > _ON_THE_WAY
    matters = undecided & (through > _ON_THE_WAY * network.pair_flux[0, 0])
    stay = ratio(network.last[:, 0] - leg_time, leg_time)
    damping = friction * np.nan_to_num(ratio(leg_time, network.flux[..., 0].sum(axis=1))).clip(
        np.finfo(float).tiny
    )
    if (flying := matters & (damping < _DAMPING)).any():
        worst = int(np.where(flying, damping, np.inf).argmin())
        cause = "the friction is so low that walkers may fly through it"
        remedy = 'Start a new run with sampling.method = "guided", which tests that, or which can do without the state.'
    elif (brief := matters & (stay < _SETTLING)).any():
        worst = int(np.where(brief, stay, np.inf).argmin())
        cause, remedy = (
            f"walkers stay in it only {max(stay[worst], 0):.2g} times as long as they take to leave",
            _REMEDY,
        )
    else:
        note = (
            f"The rates between {network.pair.both} assume that the states on the way forget their past. Shots end at "
            "the first basin, so this method's paths cannot test that; those of guided NEUS can."
        )
        return [note], []
    warning = (
        f"State {network.names[worst]} may not forget its past: {cause}, and the rates between {network.pair.both} "
        f"assume that they settle. {remedy}"
    )
    return [], [Finding(warning, "a state on the way may not forget its past", direct=False)]
