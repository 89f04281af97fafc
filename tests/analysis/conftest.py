"""Runs of a small driven lattice, and their analyses, that several tests share."""

import pytest

from neus_jax.analysis.options import Surface
from neus_jax.analysis.pipeline import analyze_log
from oracles.paper_formulas import GROWING, LATTICE, lattice_log, on_sites

_CHANNELS = {"low": Surface("x", (7.5,), {"y": (-1, 7.5)}), "high": Surface("x", (7.5,), {"y": (7.5, 15)})}


@pytest.fixture(scope="session")
def healthy_log(tmp_path_factory):
    return lattice_log(tmp_path_factory.mktemp("rings"))


@pytest.fixture(scope="session")
def closed(healthy_log):
    return analyze_log(healthy_log, on_sites(LATTICE["size"], channels=_CHANNELS))


@pytest.fixture(scope="session")
def traced(healthy_log):
    return analyze_log(healthy_log, on_sites(LATTICE["size"], channels=_CHANNELS, estimator="traceback"))


@pytest.fixture(scope="session")
def growing(tmp_path_factory):
    """The same run with flux lists that are never overwritten."""
    log = lattice_log(tmp_path_factory.mktemp("growing"), ring=GROWING)
    return analyze_log(log, on_sites(LATTICE["size"], estimator="traceback"))
