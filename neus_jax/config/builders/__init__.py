"""From a checked config to the problem that a sampler takes."""
