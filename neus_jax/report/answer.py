"""The answer in a chemist's terms: a few sentences, a table that defines each number, and whether to trust them."""

from collections.abc import Iterator, Mapping
from typing import Any

from neus_jax.analysis import energetics
from neus_jax.analysis.network.pair import Pair
from neus_jax.analysis.results import DIRECTIONS, Estimate, Results, Rows
from neus_jax.numerics.constants import BOLTZMANN, KCAL
from neus_jax.report.states import on_routes, on_states
from neus_jax.report.words import PERCENT, Scale, counted, listing, measured, number, phrase, timed

_ROUGH = 3.0
"""A rate whose interval spans more than this factor is called an order of magnitude."""
_MOLAR = {"M": 1.0, "mM": 1e-3, "µM": 1e-6, "nM": 1e-9, "pM": 1e-12, "fM": 1e-15}


class Answer:
    """What a run says of its states, and of the pair among them. A number that it does not support is left out."""

    def __init__(self, results: Results) -> None:
        info, self._results = results.info, results
        self._pair, self._is_network = results.between, len(results.states) > 2
        self._origins = dict(zip(DIRECTIONS, self._pair.labels, strict=True))
        rates = {way: results.estimates[f"rate_{way}"] for way in DIRECTIONS}
        self._lifetimes = {way: energetics.lifetime(rate) for way, rate in rates.items()}
        self._scales: list[Scale] = [("kT", 1.0)]
        self._difference, self._pass, self._eyring = Estimate(), None, {}
        self._fields, self._temperature = energetics.main_fields(results), ""
        if info.reversible and results.p_last_a.value is not None:
            self._difference = energetics.free_energy_difference(results.p_last_a)
            found = energetics.lowest_pass(self._fields)
            self._pass = found if found and found.is_resolved else None
        if info.kT and info.time_unit == "ps":
            self._scales = [("kJ/mol", info.kT), ("kcal/mol", info.kT / KCAL)]
            self._temperature = f"At {info.kT / BOLTZMANN:g} K, "
            if self._difference.value is not None:
                self._eyring = {way: energetics.eyring_barrier(rate, info.kT) for way, rate in rates.items()}

    def __str__(self) -> str:
        on_pair = self._on_network() if self._is_network else self._on_lifetimes()
        return " ".join([*self._on_binding()] or [*on_pair, *self._on_energies()])

    def _on_network(self) -> Iterator[str]:
        first, *others = on_states(self._results)
        yield self._temperature + first if self._temperature else first.capitalize()
        yield from others
        for direction, each in enumerate(self._lifetimes.values()):
            way = self._pair.from_to(direction)
            yield (
                f"Getting {way} takes {self._time(each)}."
                if each.value
                else f"There is no rate {way}: {each.reason}."
            )
        yield from on_routes(self._results)

    def _on_lifetimes(self) -> Iterator[str]:
        known = {self._origins[way]: self._time(each) for way, each in self._lifetimes.items() if each.value}
        if not known:
            yield f"This run gives no lifetimes or free energies yet: {self._lifetimes['ab'].reason}."
            return
        yield f"{self._temperature}{listing(f'{state} lives for {time}' for state, time in known.items())}."
        for way, each in self._lifetimes.items():
            if each.value is None:
                yield f"{self._origins[way]} gets no lifetime: {each.reason}."

    def _on_energies(self) -> Iterator[str]:
        results, difference, (a, b) = self._results, self._difference, self._pair.labels
        if self._is_network:  # the table has the pair's, which count the states on the way too
            return
        if difference.value is not None:
            gap = difference if difference.value >= 0 else energetics.mapped(difference, lambda value: -value)
            if gap.low is not None and gap.low < 0:
                yield f"The free energy of {b} less that of {a} is {self._energy(difference)}: either may be lower."
            else:
                yield f"{b} lies {self._energy(gap)} {'above' if gap is difference else 'below'} {a} in free energy."
            barriers = []
            if self._pass:
                barriers.append(f"{self._energy(Estimate(self._pass.heights[0]), 'about')} on {self._map}")
            if self._eyring:
                barriers.append(f"{self._energy(self._eyring['ab'])} by Eyring's equation")
            if barriers:
                yield f"The barrier from {a} is {', and '.join(barriers)}."
        elif results.p_last_a.value is not None and not results.info.reversible:
            state, share = self._rarer_state()
            whose = "An imported run" if results.info.imported else "This dynamics"
            yield f"{state} holds {phrase(share, PERCENT)} of the population."
            yield f"{whose} is not known to be at equilibrium, so no free energy or barrier is given."

    def _on_binding(self) -> Iterator[str]:
        """These replace the other sentences, whose numbers depend on the volume that the pair was left."""
        binding, kT, bound = self._results.binding, self._results.info.kT, self._results.options.binding
        if not binding or not kT or (K_d := binding["K_d"]).value is None:
            return
        name, size = next((each for each in _MOLAR.items() if each[1] <= K_d.value), ("M", 1.0))
        energy = self._energy(energetics.mapped(binding["free_energy"], lambda value: value / kT))
        lifetime = self._time(self._lifetimes["ab" if bound in self._pair.a else "ba"])
        yield f"{self._temperature}the bound pair, {bound}, lives for {lifetime}."
        yield f"K_d is {phrase(K_d, (name, 1 / size))}, so at 1 M the free energy of binding is {energy}."

    def rows(self) -> Rows:
        """Each number with its interval and its definition, under a row of headings."""
        return [["Quantity", "Value (95% interval)", "What it is"], *self._rows()]

    def _rows(self) -> Iterator[list[str]]:
        a, b = self._pair.labels
        for (way, each), target in zip(self._lifetimes.items(), (b, a), strict=True):
            if each.value is not None and self._is_network:
                meaning = f"The mean time from arriving in {self._origins[way]} until first entering {target}: 1 / k."
                yield [f"Passage time {self._pair.arrows[way]}", self._time(each), meaning]
            elif each.value is not None:
                meaning = f"The mean time from arriving there until first entering {target}: 1 / k."
                yield [f"Lifetime of {self._origins[way]}", self._time(each), meaning]
        last = "the later of the two to be visited" if self._is_network else "the last basin visited"
        if self._difference.value is not None:
            meaning = (
                f"kT ln(p({a}) / p({b})), where each state has all the time for which it was {last}. "
                "Any walls are part of it, and it has no standard-state correction."
            )
            sides = "'s side" * self._is_network
            yield [
                f"Free energy of {b}{sides} less that of {a}{sides}",
                self._energies(self._difference),
                meaning,
            ]
            yield from self._barrier_rows()
        elif self._results.p_last_a.value is not None:
            state, share = self._rarer_state()
            meaning = f"The share of time for which it was {last}."
            yield [
                f"{'Time last in' if self._is_network else 'Population of'} {state}",
                phrase(share, PERCENT),
                meaning,
            ]

    def _barrier_rows(self) -> Iterator[list[str]]:
        (a, b), arrows = self._pair.labels, self._pair.arrows
        if self._pass:
            where = zip(self._fields.axes, self._pass.place, strict=True)
            place = ", ".join(f"{axis.name} = {measured(axis, axis.wrap(value))}" for axis, value in where)
            unit, factor = self._scales[0]
            meanings = [
                f"The lowest pass on {self._map}, at {place}, above the lowest bin on {a}'s side. It changes with "
                "the CVs and the bins, and has no interval. The pass's own standard error is "
                f"{number(self._pass.error * factor, 1)} {unit}.",
                f"The same pass, above the lowest bin on {b}'s side.",
            ]
            for way, height, meaning in zip(DIRECTIONS, self._pass.heights, meanings, strict=True):
                yield [
                    f"Barrier {arrows[way]} on the map",
                    self._energies(Estimate(height), "about"),
                    meaning,
                ]
        else:
            yield [
                "Barrier on the map",
                "none",
                f"No pass between {a} and {b} stands out from the noise on {self._map}.",
            ]
        meanings = [
            "kT ln(kT / hk): the rate constant restated as an energy, as experiments report it. It absorbs "
            "friction and recrossing, so it is not the height of any surface.",
            f"The same, from the rate constant {arrows['ba']}.",
        ]
        for (way, each), meaning in zip(self._eyring.items(), meanings, strict=False):
            yield [f"Eyring barrier {arrows[way]}", self._energies(each), meaning]

    @property
    def _map(self) -> str:
        return f"the free-energy map of {listing(axis.name for axis in self._fields.axes)}"

    def _rarer_state(self) -> tuple[str, Estimate]:
        share, (a, b) = self._results.p_last_a, self._pair.labels
        return (a, share) if (share.value or 0) <= 0.5 else (b, energetics.mapped(share, lambda p: 1 - p))

    def _time(self, estimate: Estimate) -> str:
        return timed(estimate, self._results.time_unit)

    def _energy(self, estimate: Estimate, hedge: str = "roughly") -> str:
        first, *others = (phrase(estimate, scale, hedge, linear=True) for scale in self._scales)
        if not others:
            return first
        other = others[0].removeprefix(hedge).partition(" (")[0].strip()
        return f"{first[:-1]}; {other})" if first.endswith(")") else f"{first} ({other})"

    def _energies(self, estimate: Estimate, hedge: str = "roughly") -> str:
        return "\n".join(phrase(estimate, scale, hedge, linear=True) for scale in self._scales)


def verdict(summary: Mapping[str, Any]) -> tuple[bool, str]:
    """Whether nothing speaks against the answer, and a sentence that says so or why not.

    It reads only the content of `results.json`, since a shooting test or a fit that warns later has no more.
    """
    rates = {name: each for name in ("rate_ab", "rate_ba") if (each := summary.get(name, {})).get("value")}
    count = len(summary["warnings"])
    warnings = "the warning" if count == 1 else f"the {counted(count, 'warning')}"
    pair = Pair.of(summary.get("between"))
    is_network = len(summary.get("states", ())) > 2
    times = [f"the time {pair.from_to(d)}" if is_network else f"{pair.labels[d]}'s lifetime" for d in (0, 1)]
    names = {"rate_ab": times[0], "rate_ba": times[1], "p_last_a": f"the balance of {pair.both}"}
    given = [name for name in names if summary.get(name, {}).get("value")]
    if bare := [name for name in given if summary[name]["low"] is None]:
        reasons = "; ".join(dict.fromkeys(summary["missing"][name] for name in bare))
        which = (
            "these numbers" if bare == given and not is_network else " or ".join(names[name] for name in bare)
        )
        see = f" See {warnings}." * bool(count)
        return False, f"Do not rely on {which} yet. The run gives no interval: {reasons}.{see}"
    if count or not rates:
        read = f"Read {warnings} before you rely on {'these numbers' if rates else 'this run'}."
        return False, read if count else "There is nothing to rely on yet."
    if any(each["high"] > _ROUGH * each["low"] for each in rates.values()):
        return False, "No check warns, but an interval is so wide that it gives only an order of magnitude."
    return (
        True,
        "No check warns: trust these 95% intervals, unless the CVs hide a pathway that no walker found.",
    )
