"""Adding up one block of the log on other threads while the next is read and swept."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

Block = TypeVar("Block")


def feed(blocks: Iterable[Block], consumers: Sequence[Callable[[Block], None]]) -> None:
    """Hand every block to every consumer. Each gets them one at a time and in order, so its sums repeat exactly.

    At most two blocks are alive at once. The work is NumPy's and XLA's, which both release the interpreter's lock.
    """
    with ThreadPoolExecutor(len(consumers), "neus-analysis") as threads:
        pending: list[Future[None]] = []
        for block in blocks:
            for each in pending:
                each.result()
            pending = [threads.submit(consumer, block) for consumer in consumers]
        for each in pending:
            each.result()
