"""Many runs of one config, with some keys varied."""
