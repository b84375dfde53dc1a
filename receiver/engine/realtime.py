"""The settings of the whole process that streaming needs, for as long as anything streams."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

# The engine waits this long for the GIL while a script is busy. Python's own 5 ms, paid a dozen
# times for each block, would make it fall behind the radios.
SWITCH_INTERVAL_S = 0.0005

_lock = threading.Lock()
_restore = ExitStack()
_users = 0


@contextmanager
def realtime_settings() -> Iterator[None]:
    """Receivers may overlap in any order: the first changes the settings, the last restores."""
    global _users
    with _lock:
        if not _users:
            # The kernel has all the cores. BLAS's threads would only spin against it.
            _restore.enter_context(threadpool_limits(1, "blas"))
            _restore.callback(sys.setswitchinterval, sys.getswitchinterval())
            sys.setswitchinterval(SWITCH_INTERVAL_S)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _restore.close()
