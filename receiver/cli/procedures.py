"""The commands that run a procedure: its notices, progress and questions, and then its result."""

import math
import sys
import time
from importlib import import_module
from itertools import islice
from typing import Any

from receiver.cli import terminal
from receiver.cli.signals import interrupting_on_signals
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.check.options import CheckOptions
from receiver.procedures.map.options import MapOptions
from receiver.procedures.pattern.options import PatternOptions
from receiver.procedures.plan.options import PlanOptions
from receiver.procedures.procedure import Cancelled, Context, Progress, Question, Result
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.survey.options import SurveyOptions

_LOG_INTERVAL_S = 5.0


class _Conversation:
    def __init__(self, as_json: bool) -> None:
        self._as_json, self._answered = as_json, False
        self._first: tuple[int, int, float] | None = None
        self._logged_s = time.monotonic()
        self.shown = 0
        """How many of the result's lines have been printed."""

    def show(self, line: str) -> None:
        self.shown += 1
        if not self._as_json:
            terminal.say(line)

    def answer(self, question: Question) -> str:
        keys = [f"{key or 'Enter'} to {does}" for key, does in question.choices.items()]
        for line in question.text.split("\n"):
            terminal.log(line)
        print(f"{', '.join(keys)}, q to stop: ", end="", file=sys.stderr, flush=True)
        if (choice := input().strip().lower()[:1]) == "q":
            raise Cancelled
        self._answered = True
        return choice

    def progress(self, progress: Progress) -> None:
        """A line after each step that a person took, and otherwise one every few seconds."""
        (done, total, remark, _), now_s = progress, time.monotonic()
        if self._first is None or self._first[1] != total:
            self._first = done, total, now_s
        first, _, began_s = self._first
        if self._answered and remark:
            terminal.log(f"  {remark}")
        elif now_s - self._logged_s >= _LOG_INTERVAL_S:
            self._logged_s, parts = now_s, [f"{done} of {total} done", remark.rstrip(".")]
            if first < done < total:
                left_s = math.ceil((now_s - began_s) * (total - done) / (done - first))
                parts.append(f"{left_s // 60}:{left_s % 60:02} left")
            terminal.log(", ".join(filter(None, parts)))
        self._answered = False


def _run(name: str, options: Any, as_json: bool) -> None:
    procedure = getattr(import_module(f"receiver.procedures.{name}.job"), name)
    user = _Conversation(as_json)
    context = Context(terminal.tell, user.progress, user.show, user.answer)
    with interrupting_on_signals():
        result: Result = context.run(procedure, options)
    terminal.told += result.notices
    if as_json:
        terminal.print_json(result.to_dict(), result.fault)
    else:
        for line in islice(result.lines(), user.shown, None):
            terminal.say(line)
    if result.fault is not None:
        raise result.fault


def pattern(asked: PatternOptions, as_json: bool) -> None:
    """Sweep a wave through the kernel, and compare the methods. --out saves plots and tables."""
    _run("pattern", asked, as_json)


def plan(asked: PlanOptions, as_json: bool) -> None:
    """Compare layouts of feeds before anything is built. --out writes the chosen station."""
    _run("plan", asked, as_json)


def calibrate(asked: CalibrateOptions, as_json: bool) -> None:
    """Measure each channel's delay, phase and gain."""
    _run("calibrate", asked, as_json)


def survey(asked: SurveyOptions, as_json: bool) -> None:
    """Measure the array's response against azimuth."""
    _run("survey", asked, as_json)


def reduce(asked: ReduceOptions, as_json: bool) -> None:
    """Turn a run's integrations into a calibrated spectrum, a drift curve and plots."""
    _run("reduce", asked, as_json)


def map(asked: MapOptions, as_json: bool) -> None:
    """Join the beams of any runs into a cube, a map and a rotation curve."""
    _run("map", asked, as_json)


def check(asked: CheckOptions, as_json: bool) -> None:
    """Test a station's drivers, geometry, targets, radios and coherence, and this computer."""
    _run("check", asked, as_json)
