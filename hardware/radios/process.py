"""The program's end of one radio's process."""

import socket
import time
from collections.abc import Callable, Sequence
from threading import Event
from types import SimpleNamespace
from typing import Any

from dsp.errors import InputError, RunError
from dsp.notices import Notice
from hardware.radios.radio import Description
from hardware.radios.reports import Reports
from hardware.radios.settings import RadioSettings, radio_name
from hardware.runtime import child
from hardware.runtime.forks import Fork, Launcher
from hardware.settings import Settings

_ANSWER_S = 40.0


def plain(settings: Settings) -> SimpleNamespace:
    """The same attributes without pydantic, which the radios' processes do not import."""
    return SimpleNamespace(
        **{key: plain(value) if isinstance(value, Settings) else value for key, value in settings}
    )


class RadioProcess:
    """One radio, as the program knows it. Its process is started anew whenever it is reopened."""

    description: Description

    def __init__(
        self, index: int, source: RadioSettings, rows: Sequence[int], closing: Event
    ) -> None:
        self.name, self.source = radio_name(index, source), source
        self.rows = tuple(rows)
        """The station's channel for each of its own."""
        self.gains_db: tuple[float | None, ...] = ()
        """As read back."""
        self._closing = closing

    def launch(self, launcher: Launcher, ring_file: int) -> None:
        ours, theirs = socket.socketpair()
        # The chunks of a whole ring have to fit.
        theirs.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        with ours, theirs:
            self.child = Fork(launcher, [theirs.fileno(), ring_file])
            self.reports = Reports(ours.dup())
        self.broken = False
        """The radio has to be opened again."""

    def about(self, notice: Notice) -> Notice:
        """The notice, as one that names this radio and its channels."""
        return Notice(notice.level, notice.code, f"{self.name}: {notice}", self.name, self.rows)

    def ask(self, name: str, *arguments: Any) -> None:
        """Call a method of the radio's `Worker`. `answer` has the result."""
        self.child.ask(name, *arguments)

    def answer(self, timeout_s: float = _ANSWER_S) -> Any:
        """A radio that fails, as opposed to refusing, is left to be opened again."""
        advice = "Check the radio's power, its link and its driver."
        try:
            result = self.child.answer(timeout_s, self._closing)
        except EOFError:
            result = RunError(f"{self.exit_reason()}. {advice}", code="driver_crashed")
        except TimeoutError:
            if self._closing.is_set():
                raise RunError("the radios are closed.") from None
            text = f"the driver gave no answer in {timeout_s:g} s. {advice}"
            result = RunError(text, code="driver_hangs")
        if isinstance(result, RunError):
            self.disconnect()
        if isinstance(result, InputError | RunError):
            text = f"{self.name}: {result}"
            raise type(result)(text, code=result.code, key=self.name, channels=self.rows)
        return result

    def call(self, name: str, *arguments: Any) -> Any:
        self.ask(name, *arguments)
        return self.answer()

    def exit_reason(self) -> str:
        return f"the driver crashed ({self.child.last_words()})"

    def disconnect(self) -> None:
        """Have the process switch the noise source off, release the radio and end."""
        self.broken = True
        self.child.link.close()
        # A process that waits to report a chunk could not be stopped otherwise.
        self.reports.hang_up()


def for_each(radios: Sequence[RadioProcess], work: Callable[[RadioProcess], Any]) -> list[Any]:
    """The result for every radio, or the first error once all have had their turn."""
    results, errors = [], []
    for radio in radios:
        try:
            results.append(work(radio))
        except (InputError, RunError) as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return results


def answers(radios: Sequence[RadioProcess], timeout_s: float = _ANSWER_S) -> list[Any]:
    return for_each(radios, lambda radio: radio.answer(timeout_s))


def call_all(radios: Sequence[RadioProcess], name: str, *arguments: Any) -> list[Any]:
    """Call all radios at once."""
    for radio in radios:
        radio.ask(name, *arguments)
    return answers(radios)


def close_all(radios: Sequence[RadioProcess]) -> None:
    for radio in radios:
        radio.disconnect()
    deadline = time.monotonic() + child.EXIT_S
    for radio in radios:
        radio.child.end(deadline - time.monotonic())
        radio.reports.close()
