"""Signals and the wall-time limit, as requests to save and stop."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from types import FrameType, ModuleType

from neus_jax.errors import StoppedEarly

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR1") if hasattr(signal, name)]


class Interrupts:
    """A signal raises `StoppedEarly` at once, except while sampling, when it waits for the iteration's end."""

    def __init__(self) -> None:
        self.cause: str | None = None
        self.wall_seconds: float | None = None
        self._started = self._last_asked = time.monotonic()
        self._last_duration = 0.0
        self._deferred = False

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Handle the signals, where Python allows it: in the main thread."""
        main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, self._handle) for number in _SIGNALS if main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler or signal.SIG_DFL)

    @contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferred = True
        try:
            yield
        finally:
            self._deferred = False

    def requested(self) -> bool:
        """Asked before each iteration. The wall time counts as reached if one more would pass it."""
        now = time.monotonic()
        duration = now - self._last_asked
        # Expect the shorter of the last two iterations, since one may have included compiling or a checkpoint.
        expected, self._last_duration, self._last_asked = min(duration, self._last_duration), duration, now
        if self.wall_seconds is not None and now + expected - self._started >= self.wall_seconds:
            self.cause = self.cause or "stop.wall_time"
        return self.cause is not None

    def error(self) -> StoppedEarly:
        cause = self.cause or "another process of the run"
        return StoppedEarly(f"stopped by {cause}; the run is saved, and the same command resumes it.")

    def _handle(self, number: int, _: FrameType | None) -> None:
        second_ctrl_c = number == signal.SIGINT and self.cause == "SIGINT"
        self.cause = signal.Signals(number).name
        if second_ctrl_c:
            raise StoppedEarly(
                "stopped by a second Ctrl-C; the same command resumes from the last checkpoint."
            )
        if not self._deferred:
            raise self.error()


def import_uninterrupted(name: str) -> ModuleType:
    """Import a slow module, and only then act on a signal: a library may swallow an error raised while it loads."""
    interrupts = Interrupts()
    with interrupts.listening(), interrupts.deferred():
        module = import_module(name)
    if interrupts.cause is not None:
        raise interrupts.error()
    return module
