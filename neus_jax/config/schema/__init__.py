"""The tables of a config, and the kinds of value in them."""
