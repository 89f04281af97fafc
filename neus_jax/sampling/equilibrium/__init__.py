"""Reversible dynamics: sampling under a learned bias, and unbiased shots forward and backward in time."""
