"""A batch of states and the step that advances it."""
