"""The receiver's health in a few words each, with the cause and the remedy where it is bad."""

import math
import shutil
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dsp.errors import InputError, explain
from dsp.notices import Notice, info, warning
from hardware.simulator.scene import Scene
from hardware.source import Mark
from receiver.beams.plan import Plan
from receiver.observation.observation import Observation
from receiver.observation.status import Status
from receiver.products.recording import Recording
from receiver.replay.player import Replay
from receiver.server.messages import Grade, Indicator, span_text
from receiver.server.sampler import Tap
from receiver.server.session import Run

_OLD_CALIBRATION_S = 12 * 3600
_HIGH_LOAD = 0.85
_SLOW_PACE = 0.9
_LOW_DISK_S, _FULL_DISK_S = 3600, 300
_OTHER_SETTINGS = {
    "calibration_other_center": "another frequency",
    "calibration_other_gain": "another gain",
}
_COMPILING = info(
    "compiling",
    "The kernels are being compiled for this processor, which may take a minute and is done only "
    "once. The stream begins afterwards.",
)
_LESS_WORK = "Use fewer beams or feeds, or a lower sample rate."
_ADVICE = {
    "not_calibrated": "The channels' phases are unknown, so the beam has no pattern. Calibrate.",
    "calibration_old": "Phases drift with temperature. Calibrate again.",
    "samples_lost": "Samples were lost; the log says where. Lower the rate, or check the links.",
    "capture_has_gaps": "The capture has gaps. The log says where.",
    "clipping": "A converter is overloaded. Lower the gain.",
    "over_full_scale": "The feeds are above full scale, where a converter would clip. Lower the "
    "gain, or check the capture's scale.",
    "too_slow": f"This computer cannot keep up. Close other programs. {_LESS_WORK}",
    "high_load": f"This computer is near its limit. {_LESS_WORK}",
    "invalid_samples": "Some values are not finite, or absurd. They are zeroed and flagged.",
    "disk_low": "The disk will soon be full. Free some space, or stop.",
    "recorded_out_of_sync": "This part was recorded out of sync, and has no pattern. Skip it.",
}


def _advice(code: str, channels: tuple[int, ...] = ()) -> Notice:
    return warning(code, _ADVICE[code], channels=channels)


def _activity(run: Run, leaving: bool) -> Indicator:
    """What the receiver is doing, or waiting for."""
    observation = run.observation
    if run.finished:
        if run.error:
            return Indicator(Grade.BAD, "Stopped", explain(run.error))
        return Indicator(Grade.IDLE, "Stopped" if run.halted else "Finished")
    if leaving or run.finishing:
        return Indicator(Grade.DOUBTFUL, "Finishing…")
    if observation is None:
        replay = isinstance(run.opening.source, Replay)
        return Indicator(Grade.DOUBTFUL, "Opening…" if replay else "Connecting…")
    if not observation.started:
        if run.compiling:
            return Indicator(Grade.DOUBTFUL, "Compiling…", _COMPILING)
        return Indicator(Grade.DOUBTFUL, "Starting…")
    if activity := observation.controller.activity:
        return Indicator(Grade.DOUBTFUL, activity)
    if player := observation.source.playback:
        if player.paused or player.at_end:
            return Indicator(Grade.IDLE, "Paused" if player.paused else "At the end")
        return Indicator(Grade.GOOD, "Replaying")
    if observation.source.trouble:
        return Indicator(Grade.BAD, "Reconnecting…")
    what = "Receiving" if observation.setup.station.radios else "Simulating"
    return Indicator(Grade.GOOD, f"{what}, {span_text(observation.status.stream_s)}")


def _has_planted_errors(scene: Scene) -> bool:
    errors = scene.errors
    return any(np.any(each) for each in (errors.delay_samples, errors.phase_deg, errors.gain_db))


def _calibration(observation: Observation) -> tuple[Indicator, bool]:
    """Also whether there is any ground to call the channels in sync."""
    setup, info = observation.setup, observation.source.info
    scene, calibration = setup.station.scene, setup.calibration
    if observation.sync.busy:
        return Indicator(Grade.DOUBTFUL, "Calibrating…"), False
    if calibration is None:
        if info.controllable and (scene is None or _has_planted_errors(scene)):
            return Indicator(Grade.BAD, "Not calibrated", _advice("not_calibrated")), False
        # A capture may have been calibrated by whatever made it.
        text = "Needs no calibration" if info.controllable else "No calibration"
        return Indicator(Grade.IDLE, text), info.controllable
    try:
        differences = calibration.differences(replace(info, tuning=observation.plan.tuning))
    except InputError:  # which is among the status's notices
        return Indicator(Grade.BAD, "Calibration does not fit"), False
    if differences:
        what = _OTHER_SETTINGS.get(differences[0].code, "other settings")
        return Indicator(Grade.DOUBTFUL, f"Calibrated at {what}", differences[0]), False
    if missing := set(calibration.uncalibrated) - set(setup.dead):
        return Indicator(Grade.DOUBTFUL, f"{len(missing)} channels not calibrated"), False
    if not info.controllable:
        made = calibration.time_utc[:16].replace("T", " ")
        return Indicator(Grade.GOOD, f"Calibrated {made}"), True
    age_s = time.time() - calibration.time_ns / 1e9
    text = f"Calibrated {span_text(age_s)} ago"
    if age_s > _OLD_CALIBRATION_S:
        return Indicator(Grade.DOUBTFUL, text, _advice("calibration_old")), True
    return Indicator(Grade.GOOD, text), True


def _sync_and_calibration(observation: Observation, status: Status) -> Iterator[Indicator]:
    calibration, holds = _calibration(observation)
    if Mark.CALIBRATING in status.marks:
        yield Indicator(Grade.DOUBTFUL, "Noise source on")
    elif Mark.OUT_OF_SYNC in status.marks:
        yield Indicator(Grade.BAD, "Out of sync")
    elif holds:
        yield Indicator(Grade.GOOD, "In sync")
    yield calibration


def _losses(status: Status, live: bool, interrupted: bool) -> Indicator:
    if interrupted:  # they can be counted only once the stream is back
        return Indicator(Grade.BAD, "Losing samples")
    if not status.lost_samples and not status.uncounted_losses:
        return Indicator(Grade.GOOD, "No samples lost")
    text = f"{status.lost_samples:,}{' and more' * bool(status.uncounted_losses)} lost"
    return Indicator(Grade.BAD, text, _advice("samples_lost" if live else "capture_has_gaps"))


def _clipping(tap: Tap, status: Status) -> Indicator:
    if (channels := tap.clipping) or Mark.CLIPPED in status.marks:
        return Indicator(Grade.BAD, "Clipping", _advice("clipping", channels))
    channels, peak_dbfs = tap.over_full_scale()
    if channels:
        text = f"Peak {peak_dbfs:+.1f} dBFS"
        return Indicator(Grade.DOUBTFUL, text, _advice("over_full_scale", channels))
    return Indicator(Grade.GOOD, "No clipping")


def _replay_load(status: Status, speed: float) -> Indicator:
    if (load := status.load * speed) > 1:
        return Indicator(Grade.DOUBTFUL, f"Load {load:.0%}: slower than asked")
    return Indicator(Grade.GOOD, f"Load {load:.0%}")


def load_indicator(status: Status, live: bool) -> Indicator:
    """Judged by the last few seconds, and not before there have been that many."""
    text = f"Load {status.load:.0%}"
    if live and status.pace is not None and not status.notices:
        # The load counts the beams alone, and says nothing of the source or of other programs.
        if status.pace < _SLOW_PACE and not status.lost_samples:
            return Indicator(Grade.DOUBTFUL, f"{status.pace:.2f} × real time", _advice("too_slow"))
        if status.load > _HIGH_LOAD:
            return Indicator(Grade.DOUBTFUL, text, _advice("high_load"))
    return Indicator(Grade.IDLE if status.load > _HIGH_LOAD else Grade.GOOD, text)


def _flags(plan: Plan, status: Status) -> Iterator[Indicator]:
    """The flags that have an indicator only where they occur."""
    count = status.marked_samples.get("invalid", 0)
    if Mark.INVALID in status.marks:
        yield Indicator(Grade.BAD, f"{count:,} invalid", _advice("invalid_samples"))
    elif count:
        yield Indicator(Grade.DOUBTFUL, f"{count:,} invalid")
    if Mark.INCOMPLETE in status.marks:
        yield Indicator(Grade.BAD, "Worker missing")
    elif count := status.marked_samples.get("incomplete", 0):
        yield Indicator(Grade.DOUBTFUL, f"{count:,} incomplete")
    if off := [b.name for b, f in zip(plan.beams, plan.flags, strict=True) if Mark.OFF_TARGET in f]:
        which = off[0][:20] if len(off) == 1 else f"{len(off)} beams"
        yield Indicator(Grade.DOUBTFUL, f"Off target: {which}")


def _recording(recording: Recording | None, to_come_s: float) -> Indicator:
    """`to_come_s` is the time until the run ends by itself."""
    if recording is None:
        return Indicator(Grade.IDLE, "Not recording")
    try:
        free = shutil.disk_usage(recording.folder.path).free
    except OSError as error:
        advice = f"{recording.folder.path}: {error.strerror}. Record to another folder."
        return Indicator(Grade.BAD, "Recording: no disk", warning("no_disk", advice))
    text, left_s = f"Recording, {free / 1e9:,.1f} GB left", math.inf
    if recording.bytes_per_s:  # spectra alone fill no disk soon
        left_s = free / recording.bytes_per_s
        text += f" ({span_text(left_s)})"
    if recording.notices:
        return Indicator(Grade.BAD, text)
    if left_s < min(_LOW_DISK_S, 1.2 * to_come_s):
        grade = Grade.BAD if left_s < _FULL_DISK_S else Grade.DOUBTFUL
        return Indicator(grade, text, _advice("disk_low"))
    return Indicator(Grade.GOOD, text)


def health(run: Run, leaving: bool) -> tuple[tuple[Indicator, ...], tuple[Notice, ...]]:
    """The indicators, and all that the user should act on, the most urgent first."""
    activity, observation = _activity(run, leaving), run.observation
    notices: list[Notice | None] = [activity.notice]
    if observation is None or run.sampler is None or not observation.started or run.halted:
        return (activity,), (*filter(None, notices),)
    status, live = observation.status, observation.source.info.live
    player = observation.source.playback
    to_come = (observation.expected_samples or math.inf) - status.samples
    to_come_s = math.inf if player else to_come / observation.plan.tuning.sample_rate_hz
    found = [
        *_sync_and_calibration(observation, status),
        _losses(status, live, bool(observation.source.trouble)),
        _clipping(run.sampler.tap, status),
        *_flags(observation.plan, status),
        _replay_load(status, player.speed) if player else load_indicator(status, live),
        _recording(observation.products.recording, to_come_s),
    ]
    notices += [*status.notices, *(indicator.notice for indicator in found)]
    if Mark.OUT_OF_SYNC in status.marks and player:
        notices.append(_advice("recorded_out_of_sync"))
    return (activity, *found), (*filter(None, notices),)
