"""Fixed bond lengths."""


class Constraints:
    """Fixed bond lengths."""
