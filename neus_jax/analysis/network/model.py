"""The Markov model on the basins, and transition path theory on it.

With `F_ij` the direct flux from basin i to basin j, the model's rates are `F_ij ÷ P(last in i)`. For a pair of sides,
`Q+` is each basin's chance of reaching B before A, and `Q−` its chance of having come from A rather than from B. A
*leg* runs from one basin straight to another. It is part of a reactive path with the chance `Q−_i Q+_j`, and so is an
excursion from i back to i with the chance `Q−_i Q+_i`. With two basins each of these chances is 0 or 1.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_flow

from neus_jax.analysis.network.pair import Pair, named_pair
from neus_jax.analysis.weights.intervals import ratio
from neus_jax.numerics.chains import LEAK

ONLY_LEAK = LEAK * 1e20
"""A flux or a rate below this counts as none. It comes from strata that no walker has entered, such as seeded ones,
whose only weight is the `LEAK` that keeps `zG = z` solvable."""
_RESOLVED = 1e-12
"""A relaxation time below this share of the slowest is lost in rounding."""
_NEAR_END = 0.1


class Network:
    """`flux` is [basins, basins, replicates], per unit time. `last` is the share of time last in each basin.

    Without a `pair`, that of A and B is taken, or else the two ends of the slowest process.
    """

    def __init__(
        self, names: Sequence[str], flux: np.ndarray, last: np.ndarray, pair: Pair | None = None
    ) -> None:
        self.names, self.flux, self.last = tuple(names), flux, last
        rates = ratio(flux, last[:, None])
        self.rates = np.where(rates > ONLY_LEAK, rates, 0)
        """[basins, basins, replicates], with 0 on the diagonal."""
        pair = pair or named_pair(self.names)
        self.connected = largest_class(self.rates[..., 0] > 0, last[:, 0], pair and self._sides(pair))
        """Which basins lead to each other, both ways. If there are several such classes, this is that of the pair."""
        self.pair = pair or self._slowest_pair()
        self.sides = self._sides(self.pair)
        """[sides, basins]: whether a basin belongs to A, and to B."""
        self.intermediate: np.ndarray = self.sides.sum(axis=0) == 0

    def _sides(self, pair: Pair) -> np.ndarray:
        return np.array([[name in side for name in self.names] for side in pair])

    def _slowest_pair(self) -> Pair:
        """Several states may lie near an end of the eigenvector, in an order that is noise. The heaviest is taken."""
        ends, shapes = [0, 1], self.processes[1]
        if len(shapes):
            place = (shapes[0] - np.nanmin(shapes[0])) / (np.nanmax(shapes[0]) - np.nanmin(shapes[0]))
            ends = sorted(
                int(np.where(each < _NEAR_END, self.last[:, 0], -1).argmax()) for each in (place, 1 - place)
            )
        return Pair((self.names[ends[0]],), (self.names[ends[1]],))

    @cached_property
    def ahead(self) -> np.ndarray:
        """[sides, basins, replicates]: the chance of reaching each side first, `1 − Q+` and `Q+`."""
        return self._first_side(self.flux)

    @cached_property
    def behind(self) -> np.ndarray:
        """[sides, basins, replicates]: the chance of having come from each side, `Q−` and `1 − Q−`."""
        return self._first_side(self.flux.swapaxes(0, 1))

    @property
    def committor(self) -> np.ndarray:
        """`Q+` from all the data, or NaN for a basin that leads to neither side."""
        return np.where(self.ahead[..., 0].any(axis=0), self.ahead[1, :, 0], np.nan)

    def _first_side(self, flux: np.ndarray) -> np.ndarray:
        """A basin that leads to neither side has no chance of either, and moves into it do not count."""
        free, moves = self.intermediate, np.where(flux > 0, flux, 0)
        chances = np.repeat(1.0 * self.sides[..., None], flux.shape[-1], axis=-1)
        arrivals = np.einsum("ijr,sj->isr", moves[free], self.sides)
        found = absorbed(moves[free][:, free], arrivals.sum(axis=1), arrivals).swapaxes(0, 1)
        chances[:, free] = np.nan_to_num(ratio(found, found.sum(axis=0)))
        return chances

    @cached_property
    def reactive(self) -> np.ndarray:
        """[directions, basins, basins, replicates]: the chance that a leg or an excursion is on a reactive path."""
        return self.behind[:, :, None] * self.ahead[::-1, None]

    @cached_property
    def pair_flux(self) -> np.ndarray:
        """[directions, replicates]: `Σ F_ij Q+_j` over the basins i of A, and likewise from B."""
        leaving = np.stack([self.flux[side].sum(axis=0) for side in self.sides])
        return np.sum(leaving * self.ahead[::-1], axis=1)

    @cached_property
    def pair_last(self) -> np.ndarray:
        """[sides, replicates]: `Σ P(last in i) Q−_i`, the share of time last in A, and likewise for B."""
        return np.sum(self.last * self.behind, axis=1)

    def bottlenecks(self, direction: int) -> np.ndarray:
        """[basins, basins]: how much the pair's flux depends on each direct flux, up to a common factor.

        This is `F_ij (Q−_i − Q−_j) (Q+_j − Q+_i)`. For reversible dynamics it is the derivative by `ln F_ij`.
        """
        came, goes = self.behind[direction, :, 0], self.ahead[1 - direction, :, 0]
        progress = (came[:, None] - came).clip(0) * (goes - goes[:, None]).clip(0)
        return np.where(self.flux[..., 0] > 0, self.flux[..., 0], 0) * progress * (came + goes > 0)[:, None]

    def crossings(self, counts: np.ndarray) -> np.ndarray:
        """[directions]: how many whole paths between the pair could be joined from so many legs, [basins, basins]."""
        member = np.vstack([self.sides, np.eye(len(self.names), dtype=bool)[self.intermediate]]).astype(int)
        graph = csr_array((member @ counts @ member.T).clip(0, 2**31 - 1).astype(np.int32))
        return np.array([maximum_flow(graph, side, 1 - side).flow_value for side in (0, 1)])

    @cached_property
    def processes(self) -> tuple[np.ndarray, np.ndarray]:
        """The relaxation times, [processes, replicates], slowest first; and their right eigenvectors.

        They come from the inverse of the rate matrix, in which the slowest processes keep their digits.
        """
        states = np.flatnonzero(self.connected)
        count, replicates = len(states), self.last.shape[-1]
        if count < 2:
            return np.zeros((0, replicates)), np.zeros((0, len(self.names)))
        states = states[np.argsort(-self.last[states, 0], kind="stable")]
        rates, inverse = self.rates[np.ix_(states, states)], np.zeros((count, count, replicates))
        unit = np.repeat(np.eye(count - 1)[..., None], replicates, axis=-1)
        inverse[1:, 1:] = absorbed(rates[1:, 1:], rates[1:, 0], unit)
        share = np.nan_to_num(ratio(self.last[states], self.last[states].sum(axis=0)))
        centring = np.eye(count) - share.T[:, None, :]
        values, vectors = np.linalg.eig(centring @ np.moveaxis(inverse, -1, 0) @ centring)
        times = np.nan_to_num(ratio(np.abs(values), np.cos(np.angle(values))))  # 1 ÷ Re(1 ÷ value)
        times *= np.abs(values) > _RESOLVED * np.abs(values).max(axis=1, keepdims=True)
        order = np.argsort(-times, axis=1, kind="stable")[:, : min(np.count_nonzero(times[0] > 0), count - 1)]
        shapes = np.full((order.shape[1], len(self.names)), np.nan)
        shapes[:, states] = vectors[0][:, order[0]].real.T
        whole = np.isclose(np.einsum("ijr,jr->ir", inverse, rates[:, 0])[1:], 1).all(axis=0)
        return np.where(whole, np.take_along_axis(times, order, axis=1).T, np.nan), shapes


def absorbed(moves: np.ndarray, exits: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Solve `(exits_i + Σ_j moves_ij) x_i − Σ_j moves_ij x_j = sources_i`. The last axis of each is the replicate.

    `sources` and the solution are [states, columns, replicates]. Each pivot is a sum of the ways out of a state, so
    nothing is subtracted and tiny chances keep their digits. A state with no way out gets 0.
    """
    moves, exits, solution = moves.copy(), exits.copy(), sources.astype(float)
    for state in reversed(range(len(moves))):
        pivot = exits[state] + moves[state, :state].sum(axis=0)
        for each in (moves, exits, solution):
            each[state] /= np.where(pivot > 0, pivot, np.inf)
        entering = moves[:state, state]
        exits[:state] += entering * exits[state]
        solution[:state] += entering[:, None] * solution[state]
        moves[:state, :state] += entering[:, None] * moves[state, :state]
    for state in range(len(moves)):
        solution[state] += np.einsum("jr,jcr->cr", moves[state, :state], solution[:state])
    return solution


def largest_class(linked: np.ndarray, weight: np.ndarray, sides: np.ndarray | None = None) -> np.ndarray:
    """The largest set of states that all lead to each other by the `linked` moves, or none if no two do.

    A set with a state of each of the `sides` comes first, and of two equal sets the one with more `weight`.
    """
    count, component = connected_components(csr_array(linked), connection="strong")

    def rank(members: np.ndarray) -> tuple[bool, int, float]:
        joins = sides is not None and bool((sides & members).any(axis=1).all())
        return joins, int(members.sum()), float(np.nansum(weight[members]))

    best = max((component == each for each in range(count)), key=rank)
    return best & (best.sum() > 1)


def effective_count(importance: np.ndarray, counts: np.ndarray) -> float:
    """The number of events that would give an estimate the same error as the `counts` of the legs behind it.

    `importance` is how much it depends on each direct flux. With `s` scaled to a sum of 1, this is `1 ÷ Σ s² ÷ n`.
    """
    used = importance > 0
    if not used.any() or not counts[used].all():
        return 0.0
    shares = importance[used] / importance[used].sum()
    return float(counts[used][0] if len(shares) == 1 else 1 / np.sum(shares**2 / counts[used]))
