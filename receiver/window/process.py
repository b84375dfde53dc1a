"""Starts and ends the window's process. It imports no Qt, since the receiver's process uses it."""

import ctypes
import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

from receiver.server.link import Link

# Beside a busy process the window still gets a sixth of a core, and so stays usable.
_NICENESS = 7
_PR_SET_PDEATHSIG = 1


def lower_priority() -> None:
    """Called in the window's process once it has loaded. On Linux it also binds its life.

    A window that hangs would not notice that its link has closed, so the kernel is told to kill
    it when the receiver ends.
    """
    niceness = os.getpriority(os.PRIO_PROCESS, 0) + _NICENESS
    threads = [0]
    if sys.platform == "linux":  # where each thread has a priority of its own
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        threads = [int(task.name) for task in Path("/proc/self/task").iterdir()]
    for thread in threads:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, niceness)


class WindowProcess:
    def __init__(self, screenshot: Path | None, *, remember: bool) -> None:
        """`remember` keeps the layout from one run to the next."""
        ours, theirs = socket.socketpair()
        self.link = Link(ours)
        command = [sys.executable, "-P", "-m", "receiver.window.app", str(theirs.fileno())]
        command += [f"--screenshot={screenshot}"] * bool(screenshot) + ["--remember"] * remember
        with theirs:
            self.child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                # In a group of its own, Ctrl-C passes it by. In a session of its own, Linux would
                # give it as much time as the receiver, whatever its priority.
                process_group=0,
            )

    def end(self, patience_s: float) -> bool:
        """Wait for it, and kill it if it takes too long. Returns whether it ended well."""
        try:
            self.child.wait(patience_s)
        except subprocess.TimeoutExpired:
            self.child.kill()
        return self.child.wait() == 0
