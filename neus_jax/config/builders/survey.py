"""Making a survey, and turning what it finds into additions to the config."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from itertools import chain, count
from pathlib import Path
from typing import Any

import numpy as np

from neus_jax.config.builders.scouting import Scouting
from neus_jax.config.document import lookup
from neus_jax.config.load import Config
from neus_jax.dynamics.compiler import repeatable_jit
from neus_jax.engine.base import EngineMaker
from neus_jax.engine.hosts import is_primary
from neus_jax.errors import InputError, RunError
from neus_jax.regions.mesh import Meshes
from neus_jax.regions.strata import listing
from neus_jax.regions.wells import Well, find_wells
from neus_jax.sampling.equilibrium.bias import SLOW_BARRIER
from neus_jax.storage.directory import has_started
from neus_jax.storage.survey import STRUCTURES, Survey
from neus_jax.survey.basins import Box, basin_table, core_box, kept_clear, meets, rounded, telling_apart
from neus_jax.survey.exploring import Explored, Scout, lay_meshes, pushed, split
from neus_jax.survey.states import Conformation, Landscape, State, States
from neus_jax.survey.symmetry import swaps

_HIGHEST_WELL = 15.0
"""A well that lies more kT than this above the deepest of its CV is passed over."""
_TRAP_BARRIER = 2.5
"""A well between the basins can hold shots for long behind a barrier of so many kT."""
_MOST_STRATA_TO_ADD_TO = 200
Tell = Callable[[str], None]
Watch = Callable[[str, int], None]


def surveyed(config: Config, scouting: Scouting, run: Path, watch: Watch, tell: Tell) -> Survey:
    """Survey the system, and `tell` each finding as it is made. A run that has begun gets no additions."""
    problem, scout = scouting.built.problem, Scout(scouting.built.problem, config.seed, watch)
    findings = _Findings(config, scouting, run, tell)
    findings.note(". ".join(scouting.describe()))

    def opened(bias: Meshes | None, *entropy: int) -> AbstractContextManager[EngineMaker]:
        dynamics, _ = problem.engine.chosen_step(scouting.built.setup, problem.dynamics, bias, None)
        return problem.engine.opened(replace(problem, dynamics=dynamics), (config.seed, *entropy), False)

    try:
        lay_meshes(scout, scouting.names, partial(opened, None))
        if not scout.meshes.terms:
            raise RunError(
                f"none of {listing(scouting.names or list(scouting.unpushable))} can be moved along"
            )
        with opened(scout.meshes if scouting.biased else None, 1) as make_engine:
            scout.use(make_engine, biased=scouting.biased)
            findings.read(scout, pushed(scout) if scouting.biased else split(scout))
    except RunError as error:
        if config.missing:
            raise RunError(f"the survey failed: {error}") from error
        cause = str(error).partition(". ")[0]
        warning = f"The survey failed, so a slow coordinate may go unnoticed: {cause}. It drives the system far uphill."
        return Survey(max(scout.steps, 1), warnings=[warning])
    return replace(findings.survey, steps=scout.steps)


class _Findings:
    def __init__(self, config: Config, scouting: Scouting, run: Path, tell: Tell) -> None:
        self._config, self._scouting, self._run, self._tell = config, scouting, run, tell
        self._full, self._molecule = scouting.config, scouting.built.setup.system.molecule
        self._swaps = swaps(self._molecule) if self._molecule else []
        self._evaluate = repeatable_jit(scouting.built.problem.cvs.evaluate)
        self._wells: dict[str, list[Well]] = {}
        self.survey = Survey(additions={"cvs": {}, "strata": {}, "basins": {}, "sampling": {}})

    def note(self, sentence: str) -> None:
        self.survey.notes.append(f"{sentence}.")
        self._tell(f"{sentence}.")

    def read(self, scout: Scout, explored: Explored) -> None:
        self._wells = _wells_of(scout, explored)
        landscape = Landscape(scout, explored, {name: each for name, each in self._wells.items() if each[1:]})
        if self._swaps and landscape.wells:
            own = set(self._full.strata.names)
            if idle := [name for name in landscape.merely_symmetric(self._swapped) if name not in own]:
                self.note(
                    f"The wells of {listing(idle)} differ only by a swap of identical atoms, so they count as one"
                )
                landscape = landscape.only([name for name in landscape.wells if name not in idle])
        self.survey.slow.update(landscape.wells)
        self.note(self._slow_ones())
        if has_started(self._run):
            return
        if not self._full.basins:
            self._add_states(landscape)
        stratified = self._add_strata()
        if self._full.basins and self._full.method.needs_every_well:
            wells = _wells_of(scout, explored, _TRAP_BARRIER)
            self._add_intermediates(
                Landscape(scout, explored, {x: wells[x] for x in stratified if wells.get(x, [])[1:]})
            )
        torsions, additions = self._scouting.torsions, self.survey.additions
        # An amide torsion is recorded only if it is stratified, or the config speaks of it as a wall or a grid may.
        named = str([self._config.origin.document, additions["strata"]])
        wanted = (name for name in torsions if name not in self._scouting.amides or name in named)
        additions["cvs"] |= {
            name: torsions[name]
            for name in wanted
            if not self._config.cvs or name in {*self.survey.slow, *stratified}
        }
        if self._config.missing:
            additions["sampling"]["method"] = self._config.method.name

    def _slow_ones(self) -> str:
        def told(name: str, wells: list[Well]) -> str:
            barrier, unit = min(well.barrier for well in wells), self._full.axes[name].unit
            places = listing(
                [f"{x.bottom:.0f}°" if unit == "deg" else f"{x.bottom:.3g} {unit}".strip() for x in wells]
            )
            return f"{name}, with wells at {places} and a barrier of {barrier:.0f} kT or more"

        slow = self.survey.slow
        return (
            f"Slow: {'; '.join(map(told, slow, slow.values()))}"
            if slow
            else "None of those CVs has a second well"
        )

    def _swapped(self, positions: np.ndarray) -> np.ndarray:
        rows = np.arange(positions.shape[1])
        batches = [
            np.moveaxis(positions[:, np.append(swap, rows[len(swap) :])], 0, -1) for swap in self._swaps
        ]
        values = [self._evaluate({"position": batch, "momentum": 0 * batch}) for batch in batches]
        return np.reshape(values, (len(values), len(positions), len(self._full.cvs)))

    def _add_states(self, landscape: Landscape) -> None:
        states = landscape.states(self._swapped) if landscape.wells else States([], 0, 0, 0)
        if len(states.kept) < 2:
            raise InputError(
                f"the survey found only one long-lived state. {' '.join(self.survey.notes)} Record a CV that tells the "
                "states apart, name an amide bond in [strata], or give [basins]."
            )
        kept = sorted(states.kept, key=lambda state: min(state.conformations))
        if len(kept) == 2:
            at_start = tuple(landscape.conformations(self._scouting.built.problem.start_values[0]).tolist())
            kept.sort(key=lambda state: at_start not in state.conformations)
        labels = ["A", "B"] if len(kept) == 2 else [f"S{number + 1}" for number in range(len(kept))]
        needed = telling_apart(kept, landscape)
        for label, state in zip(labels, kept, strict=True):
            self._add_basin(label, [core_box(landscape, each, needed) for each in state.conformations], state)
        remarks = {
            "are short-lived, and count toward the state that was visited last": states.short_lived,
            "differ from another only by a swap of identical atoms, and are one state with it": states.symmetric,
            "are rare, and are lumped with their nearest state": states.rare,
        }
        others = "".join(
            f". {number} other combinations {what}" for what, number in remarks.items() if number
        )
        self.note(
            f"There are {len(kept)} states, each a combination of the wells of {listing(needed)}{others}"
        )

    def _add_intermediates(self, landscape: Landscape) -> None:
        basins, names = self._scouting.built.problem.basins, list(landscape.wells)
        if not names or self._full.analysis.binding:  # the constants of binding are defined for two basins
            return

        def is_unnamed(conformation: Conformation) -> bool:
            return not meets(basins, core_box(landscape, conformation, names))

        found = landscape.states(self._swapped, is_unnamed).kept[
            : self._full.method.most_basins - len(basins)
        ]
        labels = (f"I{n}" for n in count(1) if lookup(self._full.basins, f"I{n}") is None)
        added = dict(zip(labels, sorted(found, key=lambda state: min(state.conformations)), strict=False))
        for label, state in added.items():
            boxes = (core_box(landscape, each, names) for each in filter(is_unnamed, state.conformations))
            self._add_basin(label, [kept_clear(basins, box) for box in boxes], state)
        if added:
            self.note(f"Long-lived wells outside the basins were added as states: {listing(list(added))}")
        if added and len(basins) == 2:
            self.survey.additions["analysis"] = {"between": basins.names}

    def _add_basin(self, label: str, boxes: list[Box], state: State) -> None:
        self.survey.additions["basins"][label] = basin_table(boxes) | {
            "start": self._start(label, state.position)
        }

    def _start(self, label: str, position: np.ndarray) -> Any:
        if self._molecule is None:
            return position.tolist()
        from neus_jax.report.trajectories import write_pdb  # loads OpenMM

        name = f"{STRUCTURES}/{label}.pdb"
        if is_primary():
            (self._run / STRUCTURES).mkdir(exist_ok=True)
            write_pdb(self._run / name, self._molecule, position.astype(float))
        return name

    def _add_strata(self) -> list[str]:
        """Stratify the slow CVs, or a few of them beside a config's own. Gives all that are then stratified."""
        config, slow = self._full, self.survey.slow
        own, shapes = list(config.strata.names), [x for basin in config.basins.values() for x in basin.shapes]
        named = {name for shape in shapes for name in (*shape.center, *shape.range)} if not own else set()
        new = [name for name in self._wells if name not in own and (name in slow or name in named)]
        if own and config.basins:
            has_room = config.strata.grid and config.built_strata.count <= _MOST_STRATA_TO_ADD_TO
            highest = sorted(new, key=lambda name: -min(well.barrier for well in slow[name]))
            new = [name for name in new if has_room and name in highest[: config.method.most_added_cvs]]
        new += self._helping_amides() if not own else []
        if not own + new:
            raise InputError(
                "strata is missing, and the survey found no slow CV to take instead; add [strata]."
            )
        for name in new if not config.strata.voronoi else ():
            self.survey.additions["strata"][name] = "auto" if config.axes[name].period else self._range(name)
        if own and self.survey.additions["strata"]:
            self.survey.added_strata.extend(new)
            self.note(f"{listing(new)} {'were' if new[1:] else 'was'} added to [strata]")
        return own + new

    def _range(self, name: str) -> dict[str, list[float]]:
        return {"range": rounded(self._wells[name][0].core[0], self._wells[name][-1].core[1])}

    def _helping_amides(self) -> list[str]:
        """The amide torsions next to one with a hidden barrier, which often opens only when the amide twists."""
        axles = {name: set(chain(*each.atoms[1:3])) for name, each in self._scouting.built.setup.cvs.items()}
        hidden = [
            name for name, wells in self.survey.slow.items() if min(x.barrier for x in wells) < SLOW_BARRIER
        ]
        found = [
            amide for amide in self._scouting.amides if any(axles[amide] & axles[name] for name in hidden)
        ]
        if found:
            self.note(
                f"A barrier of {listing(hidden)} lies along something else, so {listing(found)} will be twisted too"
            )
        return found


def _wells_of(scout: Scout, explored: Explored, enough: float = np.inf) -> dict[str, list[Well]]:
    """The wells of each CV. Any well counts whose barrier is `enough`."""
    profiles = zip(scout.meshes.ranges.items(), explored.profiles, explored.least_barriers, strict=True)
    return {
        axis.name: find_wells(axis, edges, profile, np.minimum(least, enough), _HIGHEST_WELL)
        for (axis, edges), profile, least in profiles
    }
