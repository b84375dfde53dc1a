"""Runs a procedure for a page, off the window's thread, with its progress, questions and Cancel."""

import queue
import threading
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from PySide6.QtCore import Qt, Signal
from PySide6.QtWidgets import QFrame, QHBoxLayout, QProgressBar, QPushButton, QVBoxLayout

from dsp.errors import InputError, explain
from dsp.notices import Level, Notice, info
from receiver.procedures.procedure import Cancelled, Context, Progress, Question, Result
from receiver.server.messages import StartRequest, StopRequest
from receiver.window.shell import Shell
from receiver.window.widgets import theme
from receiver.window.widgets.panel import shortened
from receiver.window.widgets.theme import plain_label, styled
from receiver.window.wording import in_controls

_Options = TypeVar("_Options")
_Result = TypeVar("_Result", bound=Result)

_SHOWN_NOTICES = 4
_NOTICE_CHARACTERS = 400
MARKS = {
    Level.INFO: ("", theme.MUTED),
    Level.WARNING: ("! ", theme.YELLOW),
    Level.ERROR: ("✖ ", theme.RED),
}


class Runner(QFrame):
    """A page lays one out below its buttons. It is hidden while it has nothing to say."""

    busy_changed = Signal(bool)
    line = Signal(str)
    """One of the result's lines, which the procedure hands on early."""
    progressed = Signal(object)
    """A `Progress`."""
    asked = Signal(object)
    """A `Question` that has come on view."""
    failed = Signal(object)
    """The `Notice` of why there is no result. Its code is "cancelled" if the user stopped it."""
    _call = Signal(object)

    def __init__(self, shell: Shell) -> None:
        super().__init__()
        styled(self, "card")
        self._shell = shell
        self.busy = False
        self.notices: list[Notice] = []
        """Of the latest procedure. The last few are on view, and all are in the log."""
        self.question: Question | None = None
        self.answers: dict[str, QPushButton] = {}
        """The buttons of the present question, by its choices."""
        self._context, self._answer = Context(), queue.SimpleQueue[str | None]()
        self._waiting: Callable[[], None] | None = None
        self._has_radios = self._reopen = False

        self.status = plain_label(wrap=True)
        self.progress = QProgressBar()
        self.progress.setTextVisible(False)
        self.cancel_button = QPushButton("Cancel")
        self.cancel_button.clicked.connect(self.cancel)
        self._buttons = QHBoxLayout()
        self._buttons.addStretch()
        self._buttons.addWidget(self.cancel_button)
        self._labels = [plain_label(wrap=True) for _ in range(_SHOWN_NOTICES)]
        column = QVBoxLayout(self)
        for widget in (self.status, self.progress, *self._labels):
            column.addWidget(widget)
        column.addLayout(self._buttons)
        self._call.connect(self._carry_out, Qt.ConnectionType.QueuedConnection)
        shell.followed.connect(self._begin_when_released)
        self.hide()

    def start(
        self,
        procedure: Callable[[_Options, Context], _Result],
        options: _Options,
        done: Callable[[_Result], object],
        *,
        radios: bool = False,
    ) -> bool:
        """`done` gets the result in the window's thread, even one with a fault.

        With `radios`, the stream is stopped first and started again afterwards, unless `done` opens
        something else. False says that the user would rather go on recording.
        """
        shell = self._shell
        if self.busy or (radios and shell.radios_lent):
            raise InputError("A procedure is running. Wait for it, or cancel it.", code="busy")
        if radios and not shell.may_end_run():
            return False
        self._answer = queue.SimpleQueue()
        self._context = context = Context(
            partial(self._post, self.tell),
            partial(self._post, self._show_progress),
            partial(self._post, self.line.emit),
            self._ask,
        )

        def work() -> None:
            try:
                result = context.run(procedure, options)
            except Exception as error:
                self._post(self._fail, explain(error))
            else:
                self._post(self._succeed, result, done)

        self._waiting = threading.Thread(target=work, name="procedure", daemon=True).start
        self._has_radios, self.notices = radios, []
        self._set_busy(True)
        self._show_progress(Progress(0, 0, "Releasing the radios…"))
        if radios:
            self._reopen = not (shell.settled and shell.state and shell.state.stopped)
            shell.radios_lent = True
            shell.monitor.send(StopRequest())
        self._begin_when_released()
        return True

    def cancel(self) -> None:
        if self.busy:
            self._context.cancelled.set()
            self._answer.put(None)
            self._show_question(None)
            self.status.setText("Stopping…")
            if self._waiting is not None:
                self._waiting = None
                self._fail(info("cancelled", "Stopped."))

    def tell(self, notice: Notice) -> None:
        """Show a notice here, and log it. A page may add its own, such as a refused option."""
        self.notices.append(notice)
        self._shell.tell(notice)
        self._show_notices()

    def _post(self, action: Callable[..., object], *arguments: object) -> None:
        """Have it done in the window's thread."""
        self._call.emit(partial(action, *arguments))

    def _carry_out(self, action: Callable[[], object]) -> None:
        action()

    def _begin_when_released(self) -> None:
        shell = self._shell
        released = shell.settled and shell.state is not None and shell.state.stopped
        if self._waiting is not None and (released or not self._has_radios):
            begin, self._waiting = self._waiting, None
            self.status.setText("Working…")
            begin()

    def _ask(self, question: Question) -> str:
        """In the procedure's thread."""
        self._post(self._show_question, question)
        if (choice := self._answer.get()) is None:
            raise Cancelled
        return choice

    def _show_question(self, question: Question | None) -> None:
        for button in self.answers.values():
            button.hide()
            button.deleteLater()
        self.question, self.answers = None, {}
        if question is None or self._context.cancelled.is_set():
            return
        self.question = question
        self.status.setText(in_controls(question.text))
        for place, (choice, does) in enumerate(question.choices.items()):
            button = styled(QPushButton(does[:1].upper() + does[1:]), "" if choice else "primary")
            button.setAutoDefault(True)  # so that Enter presses it
            button.clicked.connect(partial(self._answered, choice))
            self._buttons.insertWidget(place, button)
            self.answers[choice] = button
        self.progress.setMaximum(self.progress.maximum() or 1)  # nothing moves while it waits
        if usual := self.answers.get(""):
            usual.show()
            usual.setFocus()
        self.asked.emit(question)

    def _answered(self, choice: str, *_: object) -> None:
        self._show_question(None)
        self.status.setText("Working…")
        self._answer.put(choice)

    def _show_progress(self, progress: Progress) -> None:
        self.progress.setRange(0, progress.total)
        self.progress.setValue(progress.done)
        if not self._context.cancelled.is_set() and self.question is None:
            steps = f"{progress.done} of {progress.total}. " * bool(progress.total)
            self.status.setText(steps + in_controls(progress.remark))
        self.progressed.emit(progress)

    def _show_notices(self) -> None:
        """Warnings and errors are not pushed out by mere information."""
        places = sorted(
            range(len(self.notices)), key=lambda n: self.notices[n].level is not Level.INFO
        )
        shown = [self.notices[n] for n in sorted(places[-_SHOWN_NOTICES:])]
        for number, label in enumerate(self._labels):
            label.setVisible(number < len(shown))
        for label, notice in zip(self._labels, shown, strict=False):
            mark, colour = MARKS[notice.level]
            label.setText(mark + shortened(in_controls(notice), _NOTICE_CHARACTERS))
            label.setStyleSheet(f"color: {colour}")
        self.setVisible(self.busy or bool(shown))

    def _set_busy(self, busy: bool) -> None:
        self.busy = busy
        if busy:
            self._shell.running_procedures[self] = self.cancel
        else:
            del self._shell.running_procedures[self]
        for widget in (self.status, self.progress, self.cancel_button):
            widget.setVisible(busy)
        self._show_question(None)
        self._show_notices()
        self.busy_changed.emit(busy)

    def _succeed(self, result: Result, done: Callable[[Any], object]) -> None:
        if result.fault is not None:
            self.tell(explain(result.fault))
        self._finish(lambda: done(result))

    def _fail(self, notice: Notice) -> None:
        self.tell(info(notice.code, notice) if notice.code == "cancelled" else notice)
        self._finish(lambda: self.failed.emit(notice))

    def _finish(self, conclude: Callable[[], object]) -> None:
        shell, had_radios, reopen = self._shell, self._has_radios, self._reopen
        shell.radios_lent &= not had_radios
        self._set_busy(False)
        try:
            shell.attempt(conclude)
        finally:
            if had_radios and shell.radios_lent:  # the page has begun its next step
                self._reopen |= reopen
            elif had_radios and reopen and not shell.quitting:
                shell.monitor.send(StartRequest())
