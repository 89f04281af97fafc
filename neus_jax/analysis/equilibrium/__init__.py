"""The analysis of biased frames, probes and shots, as the equilibrium method logs them."""
