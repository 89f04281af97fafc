"""The loop of a run, and the methods that decide where walkers start and what they weigh."""
