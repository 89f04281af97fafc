"""From one structure of Ace-Ala₃-Nme to its eight states and twelve fluxes, against a separate program's.

    python -m experiments.tetrapeptide 300 OUT --structure input.ala4.pdb [--seeds 6]
    python -m experiments.tetrapeptide 500 OUT --structure input.ala4.pdb --seeds 1

The study is the temperature. The structure is that of github.com/invemichele/masterclass-22-03. Running again resumes.
"""

from pathlib import Path

import numpy as np

import neus_jax as neus
from experiments.seeded import parser_of, seeded_runs

# A state is named by the signs of phi_2, phi_3 and phi_4. Each value has its relative standard error. At 300 K they are
# from seven runs of 400 ns of biased sampling and shots, and at 500 K from the events in 1.5 µs of plain dynamics.
POPULATIONS = {
    "---": (0.424, 0.01),
    "+--": (0.362, 0.01),
    "-+-": (0.200, 0.03),
    "--+": (8.98e-3, 0.02),
    "-++": (2.78e-3, 0.02),
    "+-+": (1.83e-3, 0.03),
    "++-": (1.18e-3, 0.08),
    "+++": (8.1e-5, 0.04),
}
FLUXES = {
    "--- +--": (3.15e-4, 0.02),
    "--- -+-": (6.8e-6, 0.03),
    "--- --+": (2.1e-7, 0.07),
    "--+ +-+": (1.59e-6, 0.03),
    "-+- ++-": (1.1e-6, 0.14),
    "+-- ++-": (2.4e-7, 0.06),
    "-++ +++": (1.57e-7, 0.04),
    "--+ -++": (4.6e-8, 0.04),
    "+-- +-+": (2.1e-8, 0.03),
    "-+- -++": (1.5e-8, 0.07),
    "+-+ +++": (5.7e-9, 0.04),
    "++- +++": (7.9e-10, 0.11),
}
FIRST_TO_LAST = {"first to last": (4.45e-8, 0.02)}
HOT_EVENTS = dict(zip(FLUXES, (6757, 1233, 323, 372, 197, 98, 48, 58, 51, 38), strict=False))
REFERENCES = {
    "300": POPULATIONS | FLUXES | FIRST_TO_LAST,
    "500": {pair: (events / 2 / 1.5e6, (2 / events) ** 0.5) for pair, events in HOT_EVENTS.items()},
}
STEPS = {"300": 193e6, "500": 60e6}
"""With the survey's, those at 300 K make 400 ns."""


def estimates(run: neus.Results) -> dict[str, neus.Estimate]:
    signs = {
        name: "".join("-+"[0 < state.center[f"phi_{number}"] < 130] for number in (2, 3, 4))
        for name, state in run.states.items()
    }
    assert sorted(signs.values()) == sorted(POPULATIONS), f"the states that were found are {signs}"
    assert [signs[side[0]] for side in run.between] == ["---", "+++"]
    found = {signs[name]: state.population for name, state in run.states.items()}
    found |= {f"{signs[x]} {signs[y]}": flux for x, row in run.fluxes.items() for y, flux in row.items()}
    return found | dict.fromkeys(FIRST_TO_LAST, run.flux_ab)


def holds(estimate: neus.Estimate, true: float, error: float) -> bool:
    """The reference's own error widens the interval. One that is withheld counts as a miss."""
    if estimate.low is None:
        return False
    end = estimate.high if true > estimate.value else estimate.low
    return abs(np.log(estimate.value / true)) <= np.hypot(np.log(end / estimate.value), 1.96 * error)


def main() -> None:
    parser = parser_of(__doc__, REFERENCES)
    parser.add_argument("--structure", type=Path, required=True)
    args = parser.parse_args()
    config = {
        "system": {"structure": args.structure, "forcefield": ["amber99sb.xml"], "constraints": "h-bonds"},
        "dynamics": {"temperature": f"{args.study} K", "timestep": "2 fs", "friction": "5 / ps"},
        "stop": {"steps": STEPS[args.study]},
        "analysis": {"between": ["S1", "S8"], "grids": [["phi_2"]], "paths": 0},
    }
    runs, scatter, held = [estimates(run) for run in seeded_runs(config, args, 6, {})], {}, []
    print(
        "| estimate | mean ÷ reference | error of the reference | scatter | intervals that hold it |\n"
        + "|---" * 5
        + "|"
    )
    for name, (true, error) in REFERENCES[args.study].items():
        ratios, own = (
            np.array([run[name].value / true for run in runs]),
            [holds(run[name], true, error) for run in runs],
        )
        scatter[name], held = np.log(ratios).std(ddof=1) if runs[1:] else np.nan, held + own
        print(
            f"| {name} | {ratios.mean():.2f} | {error:.0%} | {scatter[name]:.1%} | {sum(own)} of {len(own)} |"
        )
    print(
        f"median scatter of the fluxes: {np.median([scatter[name] for name in FLUXES if name in scatter]):.1%}"
    )
    print(f"intervals that hold the reference: {sum(held)} of {len(held)}")


if __name__ == "__main__":
    main()
