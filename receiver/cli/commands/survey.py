"""`luneburg survey`: measure the array's response against azimuth."""

import math
import time

from receiver.cli import options
from receiver.cli.signals import interruptible
from receiver.cli.terminal import ask, print_json, say, tell
from receiver.procedures.dialogue import Dialogue
from receiver.procedures.survey.options import SurveyOptions

_LOG_INTERVAL_S = 5.0


class _Progress:
    """A line for each step that a person takes, and otherwise one every few seconds."""

    def __init__(self, every_step: bool) -> None:
        self._every_step = every_step
        self._first: tuple[int, float] | None = None
        self._told_s = -math.inf

    def __call__(self, done: int, total: int, remark: str) -> None:
        now_s = time.monotonic()
        first, began_s = self._first = self._first or (done, now_s)
        if self._every_step:
            tell(f"  {remark}")
        elif done == total or now_s - self._told_s >= _LOG_INTERVAL_S:
            self._told_s, parts = now_s, [f"Point {done} of {total}", remark]
            if first < done < total:
                left_s = round((now_s - began_s) * (total - done) / (done - first))
                parts.append(f"{left_s // 60}:{left_s % 60:02} left")
            tell(", ".join(filter(None, parts)))


def survey(
    station: options.StationName,
    asked: SurveyOptions,
    hints: options.CaptureOptions,
    as_json: options.Json = False,
) -> None:
    """Measure the array's response against azimuth."""
    from receiver.procedures.survey.job import SurveyJob

    by_hand = asked.wait and not (asked.capture or asked.rotator)
    dialogue = Dialogue(tell, ask if asked.wait else None, _Progress(by_hand))
    with interruptible("Interrupted."):
        result = SurveyJob(station, asked, hints.given, dialogue).run()
    dialogue.warn(*result.warnings)
    if as_json:
        print_json(result.report.to_dict() | {"warnings": result.warnings, "files": result.files})
    else:
        use = f'To use it, write model = "measured" and file = "{asked.out}" under [lens].'
        say("\n".join([*result.report.lines(), *(f"wrote {path}" for path in result.files), use]))
