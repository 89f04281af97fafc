"""Holding BLAS to one thread while small systems are solved."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


def one_thread() -> AbstractContextManager[Any]:
    """NumPy and SciPy each bring a pool of threads that spin between calls, against each other and the walkers.

    With one thread, the last digits of a solve also do not depend on the number of cores.
    """
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # the controller sees only the libraries that are loaded

    return ThreadpoolController()
