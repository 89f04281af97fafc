"""Copies of the shipped examples, to be changed by a test."""

import pytest

import neus_jax
from oracles.dipeptide import stratified_example


@pytest.fixture
def well(tmp_path):
    return neus_jax.init("double-well", tmp_path / "well")


@pytest.fixture
def peptide(tmp_path):
    return stratified_example(tmp_path / "peptide")
