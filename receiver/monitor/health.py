"""The receiver's health in a few words each, with the cause and the remedy where it is bad."""

import shutil
import time
from dataclasses import dataclass
from enum import Enum

from hardware.source import Mark
from receiver.observation.observation import Observation
from receiver.observation.status import Status
from receiver.outputs.recording import Recording

_OLD_CALIBRATION_S = 12 * 3600
_HIGH_LOAD = 0.85
_LOW_DISK_S = 600


class Grade(Enum):
    GOOD = "✔"
    IDLE = "–"
    DOUBTFUL = "!"
    BAD = "✖"


@dataclass(frozen=True)
class Sign:
    grade: Grade
    text: str
    advice: str = ""


def span_text(seconds: float) -> str:
    for limit_s, unit_s, unit in ((100, 1, "s"), (6000, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit_s:
            return f"{max(seconds, 0) / unit_s:.0f} {unit}"
    return f"{seconds / 86_400:.0f} days"


def _sync(status: Status) -> Sign:
    if Mark.CALIBRATING in status.marks:
        return Sign(Grade.DOUBTFUL, "Noise source on")
    if Mark.OUT_OF_SYNC in status.marks:
        return Sign(Grade.BAD, "Out of sync")
    return Sign(Grade.GOOD, "In sync")


def _calibration(observation: Observation) -> Sign:
    setup, live = observation.setup, observation.radio is not None
    if observation.sync and observation.sync.busy:
        return Sign(Grade.DOUBTFUL, "Calibrating…")
    if setup.calibration is None:
        if live and setup.station.radios:
            advice = "The channels' phases are unknown, so the beam has no pattern. Calibrate."
            return Sign(Grade.BAD, "Not calibrated", advice)
        return Sign(Grade.IDLE, "No calibration")
    if not live:
        return Sign(Grade.GOOD, f"Calibrated {setup.calibration.time_utc[:16].replace('T', ' ')}")
    age_s = time.time() - setup.calibration.time_ns / 1e9
    text = f"Calibrated {span_text(age_s)} ago"
    if age_s > _OLD_CALIBRATION_S:
        return Sign(Grade.DOUBTFUL, text, "Phases drift with temperature. Calibrate again.")
    return Sign(Grade.GOOD, text)


def _losses(status: Status, live: bool, interrupted: bool) -> Sign:
    if interrupted:  # they can be counted only once the stream is back
        return Sign(Grade.BAD, "Losing samples")
    if not status.lost_samples and not status.uncounted_losses:
        return Sign(Grade.GOOD, "No samples lost")
    advice = "Samples were lost. See the log for where; lower the rate, or check the radios' links."
    text = f"{status.lost_samples:,}{' and more' * bool(status.uncounted_losses)} lost"
    return Sign(Grade.BAD, text, advice if live else "The capture has gaps. The log says where.")


def _clipping(channels: tuple[int, ...], status: Status) -> Sign:
    if channels or Mark.CLIPPED in status.marks:
        return Sign(Grade.BAD, "Clipping", "A converter is overloaded. Lower the gain.")
    return Sign(Grade.GOOD, "No clipping")


def _replay_load(status: Status, speed: float) -> Sign:
    load = status.load * speed
    if load > 1:
        return Sign(Grade.DOUBTFUL, f"Load {load:.0%}: slower than asked")
    return Sign(Grade.GOOD, f"Load {load:.0%}")


def _load(status: Status, live: bool) -> Sign:
    text = f"Load {status.load:.0%}"
    behind = status.pace is not None and status.pace < 0.9 and not status.lost_samples
    if live and (status.load > _HIGH_LOAD or (behind and not status.troubles)):
        advice = "This computer cannot keep up. Use fewer beams or feeds, or a lower sample rate."
        return Sign(Grade.DOUBTFUL, f"{text}, {status.realtime_factor:.2f} × real time", advice)
    return Sign(Grade.GOOD, text)


def _recording(recording: Recording | None) -> Sign:
    if recording is None:
        return Sign(Grade.IDLE, "Not recording")
    try:
        free = shutil.disk_usage(recording.options.folder).free
    except OSError as error:
        advice = f"{recording.options.folder}: {error.strerror}. Record to another folder."
        return Sign(Grade.BAD, "Recording: no disk", advice)
    left_s = free / recording.bytes_per_s
    text = f"Recording, {free / 1e9:,.1f} GB left ({span_text(left_s)})"
    if recording.trouble:
        return Sign(Grade.BAD, text)
    if left_s < _LOW_DISK_S:
        return Sign(Grade.DOUBTFUL, text, "The disk will soon be full. Free some space, or stop.")
    return Sign(Grade.GOOD, text)


def signs(observation: Observation, clipping: tuple[int, ...]) -> tuple[list[Sign], list[str]]:
    """The signs, and all that the user should act on."""
    status, live = observation.status, observation.source.info.live
    found = [
        _sync(status),
        _calibration(observation),
        _losses(status, live, bool(observation.radio and observation.radio.trouble)),
        _clipping(clipping, status),
        _replay_load(status, observation.player.speed or 1.0)
        if observation.player
        else _load(status, live),
        _recording(observation.outputs.recording),
    ]
    advice = [*status.troubles, *(sign.advice for sign in found if sign.advice)]
    if Mark.OUT_OF_SYNC in status.marks and observation.player:
        advice.append("This part was recorded out of sync, so its beams have no pattern. Skip it.")
    return found, advice
