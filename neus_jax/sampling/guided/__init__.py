"""Guided NEUS: walkers carry their weights, and are split and merged by an importance that the run learns."""
