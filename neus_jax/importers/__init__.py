"""Other samplers' segments, written as a log."""
