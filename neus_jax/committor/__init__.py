"""Models of the committor, on a grid or neural, which samplers and the analysis both use."""
