"""Devices and checks of array shapes for all tests."""

import gc
import os

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

import tests.shapes  # noqa: F401 (the hook finds its checker by name)

SHAPE_CHECKED = ["dynamics", "systems", "regions", "engine", "analysis.tpt", "committor"]
MOSTLY_COMPILING = (
    "api/test_combinations",
    "api/test_stored_formats",
    "config/",
    "regions/",
    "api/test_added_cvs",
    "engine/openmm/",
    "sweeps/",
    "report/",
    "sampling/test_faults",
    "sampling/test_seeding",
)
LONG = (
    "test_every_check_passes",
    "test_rates_across_a_slanted_box_and_under_a_wall_match_brute_force",
    "test_a_trial_that_is_extended_is_surveyed_then_and_warns_of_the_slow_cv",
    "test_intervals_hold_the_exact_rates_and_are_not_too_wide[paper-replicas]",
    "test_intervals_hold_the_exact_rates_and_are_not_too_wide[equilibrium]",
    "test_a_third_of_the_dipeptide_example_finds_the_reference_rates",
    "test_every_sample_path_has_a_trajectory_though_few_positions_are_kept",
    "test_after_a_sigkill_and_a_full_disk_every_method_gives_the_uninterrupted_log[guided]",
    "test_a_killed_sweep_finishes_with_the_rows_of_uninterrupted_runs",
    "test_shots_and_a_fit_are_for_the_pair",
    "test_shoot_and_fit_find_the_exact_committor",
    "test_a_run_stops_at_a_relative_error",
    "test_a_sweep_compares_the_methods",
    "test_the_parts_read_as_one_log_that_gives_the_exact_rates[guided]",
    "test_thousands_of_lanes_make_the_segments_that_a_few_make",
    "test_muller_brown_agrees_with_finite_elements",
    "test_the_parts_read_as_one_log_that_gives_the_exact_rates[equilibrium]",
    "test_after_a_sigkill_and_a_full_disk_every_method_gives_the_uninterrupted_log[equilibrium]",
    "test_processes_started_by_hand_mpi_and_slurm_make_the_run_that_one_makes",
    "test_the_papers_rate_formula_fails_where_ours_holds",
    "test_null_roots_bias_neither_the_flux_nor_the_traced_path_time",
    "test_a_guide_on_eight_cvs_crosses_a_barrier_that_lies_along_one",
    "test_two_channels_round_a_periodic_cv_share_the_flux_by_their_conductance",
)
"""These run only with `-m long`, which keeps the others within twenty minutes on two cores."""
install_import_hook([f"neus_jax.{package}" for package in SHAPE_CHECKED], "tests.shapes.only_shapes")

gc.set_threshold(
    50_000, 20, 100
)  # tracing makes many objects, and a full collection walks all of JAX's caches
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    os.environ.setdefault("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The last files by name are slow ones, and would leave the other core idle at the end."""
    items.sort(key=lambda item: item.path.parent.name != "tests")
    for item in items:
        if item.name in LONG:
            item.add_marker(pytest.mark.long)


@pytest.fixture(scope="module", autouse=True)
def quick_compiling(request):
    """Where tests compile much and simulate little, XLA's optimisations would take a third of their time."""
    place = request.path.relative_to(request.config.rootpath / "tests").as_posix()
    exact = "fingerprint" in place  # it compares bits with another process
    jax.config.update("jax_disable_most_optimizations", place.startswith(MOSTLY_COMPILING) and not exact)
