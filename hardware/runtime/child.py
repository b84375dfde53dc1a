"""A child process, with a link to it: the radios' launcher, the designer's and the window's.

A process has a GIL of its own, and a library that hangs or crashes ends there. It is not started
through multiprocessing, which would run the user's script again, or fork a threaded program.
"""

import ctypes
import importlib
import math
import os
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from threading import Event, Thread
from typing import Any, Protocol

from hardware.runtime.link import Link, wait_for_any

EXIT_S = 2.0
"""How long a child has to release what it holds, once it is told to end."""
_PR_SET_PDEATHSIG = 1


class _Process(Protocol):
    pid: int
    returncode: int | None

    def poll(self) -> int | None: ...

    def wait(self, timeout: float) -> int: ...

    def kill(self) -> None: ...


class Child:
    """The parent's end. The child runs `main(link, *arguments)` of a module, and exits with that.

    The child inherits the descriptors in `files`. An `interactive` one writes its errors to the
    parent's terminal; what any other prints is kept for `last_words`.
    """

    process: _Process

    def __init__(
        self, module: str, *arguments: Any, files: Sequence[int] = (), interactive: bool = False
    ) -> None:
        with self._connect() as theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-Pm", __name__, module, str(os.getpid()), str(theirs.fileno())],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=None if interactive else self._log,
                pass_fds=(theirs.fileno(), *files),
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                # Either way the terminal's Ctrl-C passes it by. Linux gives each session an equal
                # share of time, so only a child in the parent's session can yield to the parent.
                start_new_session=not interactive,
                process_group=0 if interactive else None,
            )
        self.link.send(arguments)

    def _connect(self) -> socket.socket:
        """Make the log and the link. Returns the child's end."""
        self._log, self._asked = tempfile.TemporaryFile(), 0  # noqa: SIM115
        ours, theirs = socket.socketpair()
        self.link = Link(ours)
        return theirs

    def ask(self, *question: Any) -> None:
        """Put a question to a child that runs `answer_questions`."""
        self._asked += 1
        self.link.send((self._asked, question))

    def answer(self, timeout_s: float = math.inf, cancel: Event | None = None) -> Any:
        """The answer to the latest question.

        Raises EOFError if the child has ended, and TimeoutError on a timeout or on `cancel`.
        """
        deadline = time.monotonic() + timeout_s
        while time.monotonic() < deadline and not (cancel and cancel.is_set()):
            wait_for_any([self.link], 0.1)
            for number, answer in self.link.arrived():
                if number == self._asked:
                    return answer
        raise TimeoutError

    def last_words(self) -> str:
        """The exit status of a child that has ended, with the last line that it printed."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(0.1)
        size = os.fstat(self._log.fileno()).st_size
        lines = os.pread(self._log.fileno(), 300, max(size - 300, 0)).decode(errors="replace")
        return ": ".join([f"status {self.process.returncode}", *lines.strip().splitlines()[-1:]])

    def end(self, patience_s: float) -> bool:
        """Wait for the child, and kill it if it takes too long. Returns whether it ended well."""
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(max(patience_s, 0))
        self.process.kill()
        # A process that is stuck in the kernel ends only when its device lets it go.
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(EXIT_S)
        self.link.close()
        self._log.close()
        return self.process.returncode == 0


def answer_questions(link: Link, answer: Callable[..., Any]) -> None:
    """In the child: call `answer` with each question, until the parent closes the link."""
    # The parent decides when to stop. It has files to finish first.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    while True:
        try:
            number, question = link.receive()
        except EOFError:
            return
        link.send((number, answer(*question)))


def end_with_parent() -> None:
    """In the child: on Linux, have the kernel kill it with its parent.

    That reaches even a child that is stopped, or hangs with the GIL. The kernel takes the thread
    that started the child for its parent, so that thread has to last.
    """
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def yield_to_parent(niceness: int) -> None:
    """In the child: lower its priority, and `end_with_parent`."""
    end_with_parent()
    niceness += os.getpriority(os.PRIO_PROCESS, 0)
    threads = [0]
    if sys.platform == "linux":  # where each thread has a priority of its own
        threads = [int(task.name) for task in Path("/proc/self/task").iterdir()]
    for thread in threads:
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, thread, niceness)


def _exit_after(parent: int) -> None:
    """End this process soon after its parent, even if its main thread hangs."""
    while os.getppid() == parent:
        time.sleep(0.2)
    time.sleep(EXIT_S)
    os._exit(1)


if __name__ == "__main__":
    Thread(target=_exit_after, args=(int(sys.argv[2]),), daemon=True).start()
    _link = Link(socket.socket(fileno=int(sys.argv[3])))
    sys.exit(importlib.import_module(sys.argv[1]).main(_link, *_link.receive()))
