"""Lets a command end in order on Ctrl-C, a kill or a closed terminal."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP


@contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[list[int]]:
    """Call `stop` on Ctrl-C and the like, so that files are finished. Yields the signals seen."""
    seen: list[int] = []

    def handle(number: int, _frame: object) -> None:
        seen.append(number)
        stop()

    # A signal that is ignored stays so: that is how nohup works.
    heeded = [n for n in _SIGNALS if n == signal.SIGINT or signal.getsignal(n) != signal.SIG_IGN]
    before = {number: signal.signal(number, handle) for number in heeded}
    try:
        yield seen
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def interrupting_on_signals() -> Iterator[None]:
    """Raise KeyboardInterrupt on any of the signals."""

    def interrupt() -> None:
        # Only once, so that a second Ctrl-C cannot leave a turntable running or the noise on.
        if len(signals) == 1:
            raise KeyboardInterrupt

    with stopping_on_signals(interrupt) as signals:
        yield
