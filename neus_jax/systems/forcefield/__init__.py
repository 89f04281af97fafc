"""A molecule's force terms."""
