"""The program's end of one radio's process."""

import os
import pickle
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from threading import Event
from types import SimpleNamespace
from typing import Any

from dsp.errors import InputError, RunError
from hardware.radios.radio import Chunk, Description, RunEnd
from hardware.settings import Settings

# Not multiprocessing, which would run the user's script again, or fork a threaded program.
_LAUNCH = (
    "import sys; sys.path.append(sys.argv[1]); from hardware.radios.worker import main; main()"
)
_ANSWER_S = 40.0
_EXIT_S = 2.0


def plain(settings: Settings) -> SimpleNamespace:
    """The same attributes without pydantic, whose import would double a process's start-up."""
    return SimpleNamespace(
        **{key: plain(value) if isinstance(value, Settings) else value for key, value in settings}
    )


class RadioProcess:
    description: Description

    def __init__(self, name: str, closing: Event, ring_file: int) -> None:
        self.name = name
        self.broken = False
        """The radio has to be opened again."""
        self._closing = closing
        self._asked = 0
        self._received = bytearray()
        # Drivers print, and the program's output is for its results.
        self._log = tempfile.TemporaryFile()  # noqa: SIM115
        (control, their_control), (self.events, their_events) = (socket.socketpair() for _ in "12")
        self._control = Connection(control.detach())
        self.events.setblocking(False)
        # The reports of a whole ring have to fit.
        their_events.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        with their_control, their_events:
            files = (their_control.fileno(), their_events.fileno(), ring_file)
            root = Path(__file__).resolve().parents[2]
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _LAUNCH, *map(str, (root, os.getpid(), *files))],
                stdin=subprocess.DEVNULL,
                stdout=self._log,
                stderr=self._log,
                pass_fds=files,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                # Away from the terminal, whose Ctrl-C and Ctrl-Z are for the program.
                start_new_session=True,
            )

    def ask(self, name: str, *arguments: Any) -> None:
        """Call a method of the radio's `Worker`. `answer` has the result."""
        self._asked += 1
        with suppress(OSError):
            self._control.send((self._asked, name, arguments))

    def answer(self, timeout_s: float = _ANSWER_S) -> Any:
        """A radio that fails, as opposed to refusing, is left to be opened again."""
        deadline = time.monotonic() + timeout_s
        cause = f"the driver gave no answer in {timeout_s:g} s"
        try:
            while time.monotonic() < deadline:
                if self._closing.is_set():
                    raise RunError("the radios are closed.")
                number, result = self._control.recv() if self._control.poll(0.1) else (0, None)
                if number != self._asked:
                    continue
                if isinstance(result, RunError):
                    self.disconnect()
                if isinstance(result, InputError | RunError):
                    raise type(result)(f"{self.name}: {result}")
                return result
        except (EOFError, OSError):
            cause = self.exit_reason()
        self.disconnect()
        raise RunError(f"{self.name}: {cause}. Check the radio's power, its link and its driver.")

    def call(self, name: str, *arguments: Any) -> Any:
        self.ask(name, *arguments)
        return self.answer()

    def receive(self) -> list[Chunk | RunEnd]:
        """What has come since the last call. Raises EOFError once the process has ended."""
        try:
            data = self.events.recv(1 << 18)
        except BlockingIOError:
            return []
        if not data:
            raise EOFError
        self._received += data
        events = []
        while len(self._received) >= (end := 4 + int.from_bytes(self._received[:4], "little")):
            events.append(pickle.loads(self._received[4:end]))
            del self._received[:end]
        return events

    def exit_reason(self) -> str:
        """Why the process ended."""
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(0.1)
        size = os.fstat(self._log.fileno()).st_size
        lines = os.pread(self._log.fileno(), 300, max(size - 300, 0)).decode(errors="replace")
        said = "".join(f": {line}" for line in lines.strip().splitlines()[-1:])
        return f"the driver crashed (status {self._process.returncode}{said})"

    def disconnect(self) -> None:
        """Have the process switch the noise source off, release the radio and end."""
        self.broken = True
        self._control.close()
        # A process that waits to report a chunk could not be stopped otherwise.
        with suppress(OSError):
            self.events.shutdown(socket.SHUT_RDWR)

    def reap(self, deadline: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(max(deadline - time.monotonic(), 0))
        self._process.kill()
        # A process that is stuck in the kernel ends only when its device lets it go.
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_EXIT_S)
        if not self._log.closed:
            self.events.close()
            self._log.close()


def answers(radios: Sequence[RadioProcess], timeout_s: float = _ANSWER_S) -> list[Any]:
    """The answer of every radio, or the first error once all have answered."""
    results, errors = [], []
    for radio in radios:
        try:
            results.append(radio.answer(timeout_s))
        except (InputError, RunError) as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return results


def call_all(radios: Sequence[RadioProcess], name: str, *arguments: Any) -> list[Any]:
    """Call all radios at once."""
    for radio in radios:
        radio.ask(name, *arguments)
    return answers(radios)


def close_all(radios: Iterable[RadioProcess]) -> None:
    radios = list(radios)
    for radio in radios:
        radio.disconnect()
    deadline = time.monotonic() + _EXIT_S
    for radio in radios:
        radio.reap(deadline)
