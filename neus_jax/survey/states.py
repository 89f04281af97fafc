"""From the wells of the slow CVs to states. A *conformation* has one well of each, and a state is one or more."""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from neus_jax.numerics.batches import joined, select
from neus_jax.regions.wells import Well, core_of, well_of
from neus_jax.survey.exploring import Explored, Sample, Scout
from neus_jax.systems.box import connected

MOST_STATES = 16
_MOST_CONFORMATIONS, _MOST_SOUGHT = 64, 8
"""So many conformations are tested, the likeliest first. Walkers are steered to at most so many that none has met."""
_TILT, _STEERING = 5.0, 3
"""In kT: steering raises the other wells of each CV by this much, for so many iterations."""
_COPIES, _FEW_COPIES, _TEST_STEPS, _LEAST_STAYING = 16, 8, 2500, 0.3
"""A conformation is short-lived if, of so many free walkers, a smaller share is still in it after so many steps.
A `costly` problem gets the fewer copies."""
Conformation = tuple[int, ...]
Swapped = Callable[[np.ndarray], np.ndarray]
"""Gives the CVs, [swaps, positions, CVs], that positions have after each swap of identical atoms."""


class State(NamedTuple):
    conformations: list[Conformation]
    position: np.ndarray
    """A structure in its first conformation."""
    log_weight: float
    """The logarithm of its share of the population, which is only rough."""


class States(NamedTuple):
    kept: list[State]
    short_lived: int
    """The number of conformations that belong to no state, since walkers soon leave them."""
    symmetric: int
    """The number that were joined to another by a swap of identical atoms; `rare` were lumped with a neighbour."""
    rare: int


class Landscape:
    """The wells of some of the surveyed CVs."""

    def __init__(self, scout: Scout, explored: Explored, wells: dict[str, list[Well]]) -> None:
        self.scout, self.explored, self.wells = scout, explored, wells
        self._copies = _FEW_COPIES if scout.problem.costly else _COPIES
        terms = zip(scout.meshes, scout.columns, explored.profiles, strict=True)
        by_name = {
            mesh.grid.axes[0].name: (mesh, part, column, free) for (mesh, part, _), column, free in terms
        }
        self._terms = [(*by_name[name], own) for name, own in wells.items()]

    def only(self, names: list[str]) -> "Landscape":
        return Landscape(self.scout, self.explored, {name: self.wells[name] for name in names})

    def conformations(self, cvs: np.ndarray, by: Callable[..., np.ndarray] = well_of) -> np.ndarray:
        found = [by(mesh.grid.axes[0], wells, cvs[..., column]) for mesh, _, column, _, wells in self._terms]
        return np.stack(found, axis=-1)

    def strain(self, cvs: np.ndarray) -> np.ndarray:
        """The sum of all the profiles at some frames, so it is least at the bottom of each conformation."""
        terms = zip(self.scout.meshes.terms, self.scout.columns, self.explored.profiles, strict=True)
        total = sum(
            np.nan_to_num(free, posinf=1e3)[mesh.cells(cvs[:, [column]])] for mesh, column, free in terms
        )
        return total + 1e4 * (self.conformations(cvs, core_of) < 0).sum(axis=-1)

    def merely_symmetric(self, swapped: Swapped) -> Iterator[str]:
        """The CVs whose wells are all the same but for a swap of identical atoms, as a phenyl ring's two are."""
        sample = self.explored.sample
        before, strain = self.conformations(sample.cvs), self.strain(sample.cvs)
        for column, (name, wells) in enumerate(self.wells.items()):
            rows = [
                np.where(before[:, column] == well, strain, np.inf).argmin() for well in range(len(wells))
            ]
            after = self.conformations(swapped(sample.position[rows]))
            swap, row = np.nonzero(np.delete(after == before[rows], column, axis=-1).all(axis=-1))
            links = np.column_stack([before[rows][row, column], after[swap, row, column]])
            if not connected(links, len(wells)).any():
                yield name

    def states(self, swapped: Swapped, wanted: Callable[[Conformation], bool] = lambda _: True) -> States:
        """The long-lived ones among the `wanted` conformations, joined by symmetry and lumped to `MOST_STATES`."""
        sizes = [len(wells) for wells in self.wells.values()]
        every = (
            list(filter(wanted, product(*map(range, sizes))))
            if math.prod(sizes) <= _MOST_CONFORMATIONS
            else []
        )
        sample = self._completed(every)
        met, number = np.unique(self.conformations(sample.cvs), axis=0, return_inverse=True)
        weight = np.bincount(number, np.exp(sample.log_weight - sample.log_weight.max())).clip(1e-300)
        likeliest = [each for each in np.argsort(-weight) if wanted(tuple(met[each]))][:_MOST_CONFORMATIONS]
        if not likeliest:
            return States([], 0, 0, 0)
        strain = self.strain(sample.cvs)
        rows = [_spread(np.flatnonzero(number == each), strain, self._copies) for each in likeliest]
        staying, positions = self._released(sample.position[np.concatenate(rows)], met[likeliest])
        log_weight = np.log(weight[likeliest] / weight.sum())
        found = list(map(State, [[tuple(each)] for each in met[likeliest].tolist()], positions, log_weight))
        lasting = [state for state, share in zip(found, staying, strict=True) if share >= _LEAST_STAYING]
        distinct = self._joined(lasting, swapped)
        kept, seen = (
            distinct[:MOST_STATES],
            {each for state in found + distinct for each in state.conformations},
        )
        rare = [each for state in distinct[MOST_STATES:] for each in state.conformations]
        rare += [each for each in every if each not in seen] if kept else []
        nearest = [min(kept, key=lambda state, each=each: _distance(state, each)) for each in rare]  # type: ignore[misc]
        symmetric = sum(len(state.conformations) - 1 for state in kept)
        for state, each in zip(nearest, rare, strict=True):
            state.conformations.append(each)
        return States(kept, len(found) - len(lasting), symmetric, len(rare))

    def _completed(self, every: list[Conformation]) -> Sample:
        """The sample, with frames from walkers that were steered to the conformations that it lacks."""
        scout, sample = self.scout, self.explored.sample
        for _ in range(_MOST_SOUGHT * bool(len(scout.table))):
            met = self.conformations(sample.cvs)
            missing = [each for each in every if not (met == each).all(axis=1).any()]
            if not missing:
                break
            goal, table = missing[0], scout.table.copy()
            every = [each for each in every if each != goal]
            for well, (mesh, part, _, _, wells) in zip(goal, self._terms, strict=True):
                elsewhere = well_of(mesh.grid.axes[0], wells, mesh.grid.centers[:, 0]) != well
                table[part] += _TILT * mesh.smoothed(elsewhere, 4.0)
            apart = (met != goal).sum(axis=1)
            near = np.flatnonzero(apart == apart.min())
            walkers = scout.started(
                sample.position[near[np.arange(scout.walkers) * len(near) // scout.walkers]]
            )
            for _ in range(_STEERING):
                walkers, _ = scout.run(walkers, "steering to a state that no walker has met", table)
                steered = Sample(
                    walkers.cvs, walkers.state["position"], np.full(scout.walkers, sample.log_weight.min())
                )
                sample = joined([sample, steered])
        return sample

    def _released(self, positions: np.ndarray, conformations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the free copies of each conformation. Gives the share that stays, and the most relaxed one."""
        scout, ends = self.scout, []
        walkers = scout.started(positions)
        for _ in range(-(-_TEST_STEPS // (scout.frames * scout.problem.dynamics.steps_per_frame))):
            walkers, _ = scout.run(walkers, f"testing how long {len(conformations)} conformations last")
            ends.append(walkers)
        seen, own = joined(ends), np.repeat(np.arange(len(conformations)), self._copies)
        inside = (self.conformations(seen.cvs) == conformations[np.tile(own, len(ends))]).all(axis=1)
        strain = np.where(inside, self.strain(seen.cvs), np.inf)
        best = [np.where(np.tile(own, len(ends)) == each, strain, np.inf).argmin() for each in np.unique(own)]
        return inside[-len(own) :].reshape(-1, self._copies).mean(axis=1), select(seen, best).state[
            "position"
        ]

    def _joined(self, states: list[State], swapped: Swapped) -> list[State]:
        """Join the states that a swap of identical atoms turns into each other. The heaviest come first."""
        if not states:
            return []
        images = self.conformations(swapped(np.array([state.position for state in states])))
        numbers = {state.conformations[0]: number for number, state in enumerate(states)}
        links = [
            (own, numbers.setdefault(tuple(image), len(numbers)))
            for swap in images.tolist()
            for own, image in enumerate(swap)
        ]
        piece, found = connected(np.reshape(links, (-1, 2)), len(numbers)), []
        for each in np.unique(piece):
            members = [state for state, own in zip(states, piece, strict=False) if own == each]
            log_weight = np.logaddexp.reduce([state.log_weight for state in members])
            found.append(
                State(
                    [key for key in numbers if piece[numbers[key]] == each], members[0].position, log_weight
                )
            )
        return sorted(found, key=lambda state: -state.log_weight)


def _spread(rows: np.ndarray, strain: np.ndarray, count: int) -> np.ndarray:
    """So many of the rows, evenly chosen from the more relaxed tenth, so that they come from different walkers."""
    relaxed = np.sort(rows[np.argsort(strain[rows], kind="stable")[: len(rows) // 10 + 1]])
    return relaxed[np.arange(count) * len(relaxed) // count]


def _distance(state: State, conformation: Conformation) -> int:
    return int(np.not_equal(state.conformations, conformation).sum(axis=1).min())
