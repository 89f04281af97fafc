"""The commands that set up, run and watch simulations. Each imports what it needs, so that others start fast."""

from pathlib import Path

from neus_jax.cli import display, options
from neus_jax.errors import InputError
from neus_jax.sampling.interrupts import import_patiently


def init(example: str | None = None, folder: Path | None = None, /) -> None:
    """Copy an example to FOLDER/config.toml, or list the examples.

    Parameters
    ----------
    example
        The example's name. Without one, the examples are listed.
    folder
        By default, a folder named after the example.
    """
    from neus_jax.api import init as api

    if example is None:
        display.table(api.examples())
        return
    config = api.init(example, folder or example)
    print(f"Wrote {config}. Run it with: neus run {config} --out {config.parent / 'run'}")


def check(config: Path, /, *, settings: options.Settings = ()) -> None:
    """Validate a config, and print its CVs, strata, starts, and the memory and disk that it needs.

    Parameters
    ----------
    config
        A TOML file. Any file.py:name in it is executed.
    """
    from neus_jax.api import check as api

    print(api.check(config, overrides=options.overrides(settings)))


def run(
    config: Path,
    /,
    *,
    out: Path,
    settings: options.Settings = (),
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    rank: int | None = None,
) -> None:
    """Start or resume a run, then analyse it.

    Parameters
    ----------
    config
        A TOML file. Any file.py:name in it is executed.
    out
        The run's folder: a new one, or one to resume.
    distributed
        Share one run among the processes that Slurm or MPI started.
    coordinator
        HOST:PORT of process 0, to share a run among processes started by hand or by any mpirun.
    processes
        How many processes share the run, with --coordinator.
    rank
        This process's number, from 0, with --coordinator.
    """
    overrides = options.overrides(settings)
    with display.progress_bar("sampling") as show:
        api, is_primary = (
            import_patiently("neus_jax.api.run"),
            import_patiently("neus_jax.engine.hosts").is_primary,
        )
        results = api.run(
            config,
            out,
            overrides=overrides,
            progress=lambda now: show(now.fraction, display.brief(now)) if is_primary() else None,
            distributed=distributed,
            coordinator=coordinator,
            processes=processes,
            rank=rank,
        )
    if is_primary():
        display.show_results(results, out)


def status(run: Path, /) -> None:
    """Print the progress and health of a run, also while it is going.

    Parameters
    ----------
    run
        The run's folder.
    """
    from neus_jax.api import status as api

    display.show_status(api.status(run))


def sweep(
    config: Path,
    /,
    *,
    out: Path,
    vary: tuple[str, ...] = (),
    seeds: int = 1,
    settings: options.Settings = (),
    estimate: str = "flux_ab",
    jobs: int | None = None,
    slurm: bool = False,
    sbatch: tuple[str, ...] = (),
) -> None:
    """Make a run for each value and seed, and compare them in OUT/summary.csv.

    Parameters
    ----------
    config
        A TOML file. Any file.py:name in it is executed.
    out
        The sweep's folder: a new one, or one to finish.
    vary
        KEY=VALUE,VALUE,... as in 'strata.*.width=45,60,100'. Repeat it for every combination of several keys.
    seeds
        Runs of each setting, with seeds that count up from the config's.
    estimate
        The estimate that the settings are compared on; flux_ab by default.
    jobs
        Runs at a time. By default one for each core or GPU, or all of them with --slurm.
    slurm
        Submit the runs as a Slurm array, and wait for it.
    sbatch
        OPTION=VALUE for each task of the array, as in partition=gpu or time=4:00:00. May be repeated.
    """
    api = import_patiently("neus_jax.sweeps.plan")
    if sbatch and not slurm:
        raise InputError("--sbatch applies to a Slurm array; add --slurm.")
    varied = {key: options.values(text) for key, text in options.assignments("--vary", vary).items()}
    with display.counting("runs") as progress:
        result = api.sweep(
            config,
            out,
            vary=varied,
            seeds=seeds,
            overrides=options.overrides(settings),
            estimate=estimate,
            jobs=jobs,
            slurm=options.assignments("--sbatch", sbatch) if slurm else None,
            progress=progress,
        )
    print(result)
    result.raise_failures()
