"""Transition path theory: traceback, fields, surfaces and paths."""
