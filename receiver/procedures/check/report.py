"""What `luneburg check` has found: notices, each under a topic."""

from collections.abc import Iterable
from typing import Any

from dsp.errors import RunError
from dsp.notices import Level, Notice
from receiver.procedures.procedure import Context, Result

STATES = {Level.INFO: "ok", Level.WARNING: "warning", Level.ERROR: "failed"}


def _line(topic: str, notice: Notice) -> str:
    return f"{STATES[notice.level]:<8} {topic:<13} {notice}"


class CheckReport(Result):
    def __init__(self, context: Context) -> None:
        self.context = context
        self.rows: list[tuple[str, Notice]] = []
        self.figures: dict[str, Any] = {}
        """What was measured, under its keys in the output of `--json`."""

    def add(self, topic: str, *notices: Notice, **figures: Any) -> None:
        """Keep these, and show them at once."""
        self.rows += [(topic, notice) for notice in notices]
        self.figures |= figures
        self.notices = [notice for _, notice in self.rows]
        if failed := [notice for notice in self.notices if notice.level is Level.ERROR]:
            text = f"{len(failed)} of {len(self.rows)} checks failed. First: {failed[0]}"
            self.fault = RunError(text, code="check_failed")
        self.context.show(_line(topic, notice) for notice in notices)
        self.context.checkpoint()

    def lines(self) -> Iterable[str]:
        return (_line(*row) for row in self.rows)

    def to_dict(self) -> dict[str, Any]:
        rows = [{"topic": t, "state": STATES[n.level], "text": n.text} for t, n in self.rows]
        return {"ok": self.fault is None, **self.figures, "findings": rows}
