"""The `neus` command: the only place that prints or exits."""
