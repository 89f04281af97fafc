"""Walkers, flux lists, stratum weights, seeding and the iteration."""
