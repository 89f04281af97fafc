"""The commands that work on a log. Each imports what it needs, so that others start fast."""

from pathlib import Path

from neus_jax.cli import display, options
from neus_jax.config.document import parse_value


def analyze(
    run: Path,
    /,
    *,
    grid: tuple[str, ...] = (),
    bins: str = "",
    lag: str | None = None,
    burn_in: float | None = None,
    estimator: str | None = None,
    current: str | None = None,
    committor: str | None = None,
    iterations: int | None = None,
    out: Path | None = None,
) -> None:
    """Analyse a run again from its log. Options left out are those of its config.

    Parameters
    ----------
    run
        The run's folder. None of its code is executed.
    grid
        One to three CVs, as in phi,psi. May be repeated.
    bins
        Bins along each CV: 50, or phi=72,psi=36.
    lag
        The lag of the currents, a whole number of frames: "2 ps", or a number in reduced units.
    burn_in
        Iterations that get no weight: a number of them, or a share below 1.
    estimator
        closed or traceback.
    current
        lines, or the paper's increments.
    committor
        The model that closes the traceback: grid, neural, or the path of a committor.npz.
    iterations
        Analyse only this many of the first iterations.
    out
        Where the results go; by default the run.
    """
    from neus_jax.api import analyze as api

    counts = options.overrides(options.items(bins), "--bins") if "=" in bins else parse_value(bins)
    results = api.analyze(
        run,
        grids=[options.items(names) for names in grid] or None,
        bins=counts,
        lag=lag,
        burn_in=burn_in,
        estimator=estimator,
        current=current,
        committor=committor,
        iterations=iterations,
        out=out,
    )
    display.show_results(results, out or run)


def shoot(
    run: Path,
    /,
    *,
    committor: str = "grid",
    grid: str | None = None,
    bins: int | None = None,
    between: str = "0.4,0.6",
    states: int = 100,
    shots: int = 20,
    seed: int = 0,
    out: Path | None = None,
) -> None:
    """Test a committor by shooting from stored states.

    Parameters
    ----------
    run
        The run's folder. This simulates, so any file.py:name in its config is executed.
    committor
        grid (the default), neural, or the path of a committor.npz.
    grid
        The CVs of the grid committor, as in phi,psi; by default the stratified ones.
    bins
        Bins along each CV of that grid.
    between
        LOW,HIGH: the committor of the states to shoot from; 0.4,0.6 by default.
    states
        How many states; 100 by default.
    shots
        Trajectories from each state; 20 by default.
    seed
        Of the choice of states and of the shots.
    out
        Where the results go; by default the run.
    """
    from neus_jax.api import shoot as api

    with display.counting("shooting") as progress:
        shooting = api.shoot(
            run,
            committor=committor,
            grid=options.items(grid) if grid else None,
            bins=bins,
            between=options.values(between),
            states=states,
            shots=shots,
            seed=seed,
            out=out,
            progress=progress,
        )
    print(shooting.summary())


def fit(
    run: Path,
    /,
    *,
    inputs: str | None = None,
    hidden: str = "32,32",
    steps: int = 4000,
    seed: int = 0,
    out: Path | None = None,
) -> None:
    """Train a neural committor on a run's log.

    Parameters
    ----------
    run
        The run's folder. None of its code is executed.
    inputs
        Recorded CVs (by default all) and any of dihedrals, distances and positions, with commas between.
    hidden
        The widths of the hidden layers; 32,32 by default.
    steps
        Steps of gradient descent; 4000 by default.
    seed
        Of the initial weights and of the held-out data.
    out
        Where committor.npz goes; by default the run.
    """
    from neus_jax.api import fit as api

    names = options.items(inputs) if inputs else None
    with display.counting("training") as progress:
        fitted = api.fit(
            run,
            inputs=names,
            hidden=options.values(hidden),
            steps=steps,
            seed=seed,
            out=out,
            progress=progress,
        )
    print(fitted.summary())


def import_(west_h5: Path, /, *, config: Path, out: Path, settings: options.Settings = ()) -> None:
    """Convert a WESTPA file to a run, and analyse it.

    Parameters
    ----------
    west_h5
        The west.h5 of a weighted-ensemble simulation.
    config
        A TOML file that names the CVs and the basins.
    out
        The new run's folder.
    """
    from neus_jax.api import imports as api

    display.show_results(api.import_westpa(west_h5, config, out, overrides=options.overrides(settings)), out)
