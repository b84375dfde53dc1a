"""The shape that all procedures share, so that the command line and the window can run any.

A procedure is a function of its options and a `Context`, and returns a `Result`. It prints
nothing, and refuses bad input with InputError before it touches a radio or a file.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import Any, NamedTuple, TypeVar

from dsp.errors import InputError, RunError
from dsp.notices import CONTINUED, Notice, Report
from receiver.products.files import check_free


class Result(ABC):
    """What a procedure has found. Its files are written by the time that it is returned."""

    files: Sequence[Path] = ()
    fault: RunError | None = None
    """Why it counts as a failure, although there is something to show."""
    notices: Sequence[Notice] = ()
    """Those that `lines` includes, and that were therefore not reported on the way."""

    @abstractmethod
    def lines(self) -> Iterable[str]:
        """For a person to read. They begin with any that went to `Context.show`."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The output of `--json`, without `notices`."""


class Progress(NamedTuple):
    done: int
    total: int
    remark: str = ""
    """A sentence on the latest step, or on the one that begins."""
    found: Any = None
    """What the latest step has found, for a face that draws it."""


@dataclass(frozen=True)
class Question:
    """Something that the user must do or decide before the procedure goes on."""

    code: str
    text: str
    choices: Mapping[str, str]
    """What each answer does, as in {"": "measure", "d": "leave out"}. The usual answer is ""."""
    unattended: str
    """How to do without anybody to answer."""
    channels: Sequence[int] = ()
    """Those that the user is to connect, in the order of their ports."""


class Cancelled(BaseException):
    """Unwinds a procedure. Like KeyboardInterrupt, it passes every `except Exception`."""


_Options = TypeVar("_Options")
_Result = TypeVar("_Result", bound=Result)


@dataclass
class Context:
    """How a procedure reaches its user. The callbacks are called on the procedure's threads."""

    report: Report = lambda notice: None
    on_progress: Callable[[Progress], None] = lambda progress: None
    on_line: Callable[[str], None] = lambda line: None
    answer: Callable[[Question], str] | None = None
    """Waits for the user's choice, or raises Cancelled. None if there is nobody to ask."""
    cancelled: Event = field(default_factory=Event)
    """Any thread may set it. The procedure then ends at its next step."""
    saved: str = ""
    """The procedure says here what would be left if it were stopped, or failed, now."""

    def run(
        self, procedure: Callable[[_Options, "Context"], _Result], options: _Options
    ) -> _Result:
        """Raises RunError with the code "cancelled" if the user stops it."""
        try:
            return procedure(options, self)
        except (Cancelled, KeyboardInterrupt) as stop:
            how = "Stopped." if isinstance(stop, Cancelled) else "Interrupted."
            raise RunError(f"{how} {self.saved}".rstrip(), code="cancelled") from None
        except RunError as error:
            if self.saved:
                error.args = (
                    (" " if "\n" not in str(error) else CONTINUED).join([str(error), self.saved]),
                )
            raise

    def tell(self, *notices: Notice) -> None:
        for notice in notices:
            self.report(notice)

    def show(self, lines: Iterable[str]) -> None:
        """Hand on the result's next lines early, as the rest will take a while."""
        for line in lines:
            self.on_line(line)

    def checkpoint(self, pause_s: float = 0.0) -> None:
        """End here if the user has cancelled, or does so during the pause."""
        if self.cancelled.wait(pause_s):
            raise Cancelled

    def progress(self, done: int, total: int, remark: str = "", found: Any = None) -> None:
        """This is a checkpoint too."""
        self.on_progress(Progress(done, total, remark, found))
        self.checkpoint()

    def ask(self, question: Question) -> str:
        """One of its choices. With nobody to ask, that is the usual one."""
        try:
            choice = self.answer(question) if self.answer else ""
        except EOFError:
            raise RunError(f"Nobody answers. {question.unattended}", code="unanswered") from None
        self.checkpoint()
        return choice if choice in question.choices else ""


def check_outputs(
    paths: Iterable[Path | None],
    overwrite: bool,
    inputs: Sequence[Path],
    new_folder: Path | None = None,
) -> None:
    """Refuse now the files that could not be written after the work, or would replace others.

    Their folders must exist, except for a `new_folder` that the procedure makes itself.
    """
    seen: set[Path] = set()
    for path in filter(None, paths):
        if path.resolve() in seen:
            raise InputError(f"{path} is named for two results. Give two names.", code="same_file")
        seen.add(path.resolve())
        folder = path.parent
        if folder != new_folder and not (folder.is_dir() and os.access(folder, os.W_OK)):
            text = f"{folder}: no such folder to write in. Make it first."
            raise InputError(text, code="no_folder")
        check_free(path, overwrite, inputs)


def aligned(rows: list[dict[str, str]]) -> Iterator[str]:
    """The headings and the rows. The last column, of remarks, is aligned to the left."""
    table = [list(rows[0]), *(list(row.values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for *cells, remark in table:
        yield "  ".join([*map(str.rjust, cells, widths), remark]).rstrip()
