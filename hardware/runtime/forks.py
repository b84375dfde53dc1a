"""Many children that share one interpreter's memory and start in milliseconds: the radios'.

The program is never forked, since it has threads. One ordinary child, the launcher, imports what
the others need, and forks them. It opens no device, so it does not hang, and it ends any fork that
outlasts the program.
"""

import gc
import importlib
import os
import signal
import socket
import subprocess
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from threading import Lock
from types import ModuleType
from typing import Any, NoReturn

from hardware.runtime import child
from hardware.runtime.child import Child
from hardware.runtime.link import Link

_ANSWER_S = 40.0
_POLL_S = 0.005
_MOST_FILES = 8


class Launcher:
    """The program's end, for any thread.

    The launcher calls `preload(*arguments)` of the module, and each fork `main(link, *files)`.
    """

    def __init__(self, module: str, *arguments: Any) -> None:
        self._files, theirs = socket.socketpair()
        with theirs:
            own = theirs.fileno()
            self._child = Child(__name__, own, module, arguments, files=[own])
        self._asking = Lock()

    @property
    def alive(self) -> bool:
        return self._child.process.poll() is None

    def call(self, name: str, *arguments: Any, files: Sequence[int] = ()) -> Any:
        """Call a method of `_Forks`. Raises OSError if it fails, or if the launcher has ended."""
        with self._asking:
            if not self.alive:
                raise ChildProcessError("the launcher of processes has ended")
            if files:
                with suppress(ConnectionError):
                    socket.send_fds(self._files, [b"."], files)
            self._child.ask(name, *arguments)
            try:
                answer = self._child.answer(_ANSWER_S)
            except (EOFError, TimeoutError):
                self._child.process.kill()
                words = self._child.last_words()
                raise ChildProcessError(f"the launcher of processes has ended ({words})") from None
        if isinstance(answer, OSError):
            raise answer
        return answer

    def close(self) -> None:
        self._child.link.close()
        self._child.end(child.EXIT_S)
        self._files.close()


class _ForkedProcess:
    """Stands for a `subprocess.Popen`. Only its real parent can wait for a process."""

    def __init__(self, launcher: Launcher, files: Sequence[int]) -> None:
        self._launcher = launcher
        self.pid: int = launcher.call("fork", files=files)
        self.returncode: int | None = None

    def poll(self) -> int | None:
        if self.returncode is None:
            try:
                self.returncode = self._launcher.call("status", self.pid)
            except OSError:  # the launcher has ended, and has taken its forks with it
                self.returncode = -signal.SIGKILL
        return self.returncode

    def wait(self, timeout: float) -> int:
        deadline = time.monotonic() + timeout
        while (status := self.poll()) is None:
            if time.monotonic() > deadline:
                raise subprocess.TimeoutExpired("fork", timeout)
            time.sleep(_POLL_S)
        return status

    def kill(self) -> None:
        if self.returncode is None:
            with suppress(OSError):
                self._launcher.call("kill", self.pid)


class Fork(Child):
    """A child that a launcher starts. It gets copies of the descriptors in `files`."""

    def __init__(self, launcher: Launcher, files: Sequence[int]) -> None:
        with self._connect() as theirs:
            self.process = _ForkedProcess(launcher, [self._log.fileno(), theirs.fileno(), *files])


class _Forks:
    """In the launcher. A pid stays in use until its status is taken, so no stranger is killed."""

    def __init__(self, link: Link, files: socket.socket, module: ModuleType) -> None:
        self._link, self._files, self._module = link, files, module
        self._running: set[int] = set()
        self._ended: dict[int, int] = {}

    def answer(self, name: str, *arguments: Any) -> Any:
        try:
            return getattr(self, name)(*arguments)
        except OSError as error:
            return error

    def fork(self) -> int:
        _, files, _, _ = socket.recv_fds(self._files, 1, _MOST_FILES)
        launcher = os.getpid()
        try:
            if not (pid := os.fork()):
                self._run(launcher, *files)
        finally:
            for file in files:
                os.close(file)
        self._running.add(pid)
        return pid

    def _run(self, launcher: int, log: int, link: int, *files: int) -> NoReturn:
        """In the fork. It runs no exit handlers, which are a known place for drivers to hang."""
        status = 1
        try:
            os.close(self._link.fileno())
            os.close(self._files.fileno())
            os.dup2(log, 1)
            os.dup2(log, 2)
            # Linux gives each session an equal share of time, so a busy program delays no fork.
            os.setsid()
            child.end_with_parent()
            if os.getppid() == launcher:
                self._module.main(Link(socket.socket(fileno=link)), *files)
                status = 0
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(status)

    def status(self, pid: int) -> int | None:
        if pid in self._running:
            ended, status = os.waitpid(pid, os.WNOHANG)
            if not ended:
                return None
            self._running.remove(pid)
            self._ended[pid] = os.waitstatus_to_exitcode(status)
        return self._ended[pid]

    def kill(self, pid: int) -> None:
        if pid in self._running:
            os.kill(pid, signal.SIGKILL)

    def end(self) -> None:
        """The program is gone, which the forks see too. Give them time to release their radios."""
        deadline = time.monotonic() + child.EXIT_S
        for pid in list(self._running):
            while self.status(pid) is None and time.monotonic() < deadline:
                time.sleep(_POLL_S)
        for pid in self._running:
            self.kill(pid)


def main(link: Link, files: int, name: str, arguments: Sequence[Any]) -> None:
    module = importlib.import_module(name)
    module.preload(*arguments)
    # A collection would write to every object, and so give each fork a copy of it.
    gc.freeze()
    forks = _Forks(link, socket.socket(fileno=files), module)
    child.answer_questions(link, forks.answer)
    forks.end()
    os._exit(0)
