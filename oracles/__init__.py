"""Exact solutions and independently built inputs, which tests, experiments and benchmarks share."""
