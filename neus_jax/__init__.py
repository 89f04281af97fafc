"""Rates, committors and reactive currents of rare transitions."""
