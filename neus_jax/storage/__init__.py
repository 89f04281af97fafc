"""The run directory: segment log, checkpoints, format version and lock."""
