"""Estimates as pure functions of the segment log."""
