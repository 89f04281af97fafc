"""Collective variables, basins, strata and grids: the only place that knows about periodicity."""
