"""The survey: it looks for a system's slow coordinates and its states, before a method samples them."""
