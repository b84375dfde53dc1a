"""A capture as a source that also knows the settings of each block."""

from collections import deque
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from dsp.notices import Report, info
from hardware.captures import CaptureSource, open_capture
from hardware.source import Block
from receiver.beams.warnings import waiting_notices
from receiver.engine.engine import Engine
from receiver.observation.observation import Observation
from receiver.replay.schedule import Schedule

# Channels × samples in a block at full speed: enough for the work between two blocks, which one
# core does alone, to be a small part. Memory grows with it.
_FAST_VALUES = 1 << 24


@dataclass(frozen=True)
class Replay:
    """What to replay. It names files and holds no samples, so it can be sent to a worker."""

    path: Path
    station: str | Path | None = None
    calibration: Path | None = None
    start_s: float | None = None
    duration_s: float | None = None
    hints: dict[str, Any] = field(default_factory=dict)
    """What the capture does not say: the keywords of `open_capture`."""
    as_recorded: bool = False
    """Apply each calibration only from where the run did, and not to its whole sync period."""
    dc_correction: bool | None = None
    """True takes every channel's mean out, and False takes it for a wave at the centre."""

    def open(self) -> Schedule:
        capture = open_capture(self.path, **self.hints)
        try:
            given = self.station, self.calibration, self.as_recorded, self.dc_correction
            return Schedule(capture, str(self.path), *given)
        except BaseException:
            capture.close()
            raise


class ReplaySource(CaptureSource):
    """Blocks end where the recorded settings change, and their indices count on after a seek."""

    def __init__(self, replay: Replay, schedule: Schedule | None = None, **controls: Any) -> None:
        """`schedule` is that of `replay`, if it is open already."""
        self.schedule = schedule = schedule or replay.open()
        capture = schedule.capture
        fast = min(_FAST_VALUES // capture.channels, 1 << 17)
        try:
            super().__init__(
                capture,
                start_s=replay.start_s,
                duration_s=replay.duration_s,
                block_samples=None if controls.get("speed") else fast,
                unconnected=schedule.unconnected,
                **controls,
            )
            warnings = (*schedule.check(self.first, self._info), *self._info.warnings)
            dc_channels, forced = schedule.dc_channels, bool(replay.dc_correction)
            if dc_channels and not (forced or capture.states):
                text = (
                    "The channels hold constants, which are taken for the radios' DC offsets and "
                    "removed. If they are a weak wave exactly at the centre, give ‹keep_dc›."
                )
                warnings += (info("dc_removed", text, "dc_correction", dc_channels),)
            self._info = replace(
                self._info, warnings=warnings, dc_channels=dc_channels, dc_forced=forced
            )
            self.setup = schedule.setup_at(self.first)
            """The recorded settings of the latest block."""
        except BaseException:
            capture.close()
            raise
        self.inputs = [*capture.paths, *self.setup.inputs, *filter(None, [replay.calibration])]
        self._parts: deque[Block] = deque()
        self._seeks = self._shift = 0
        self._stop: int | None = None

    def describe(self) -> str:
        """The rate, centre and channels in use, and where each came from."""
        stream, origins = self.info, self.origins
        return (
            f"{self.capture.name}: {stream.channels} channels ({origins['channels']}), "
            f"{stream.tuning.sample_rate_hz:,.12g} S/s ({origins['sample_rate_hz']}), "
            f"centre {stream.tuning.center_hz:,.12g} Hz ({origins['center_hz']})"
        )

    def read(self) -> Block | None:
        if not self._parts:
            if not (block := super().read()):
                return None
            edges = [block.start, *self.schedule.cuts(block.start, block.stop), block.stop]
            self._parts.extend(block.cut(*pair) for pair in pairwise(edges))
        part = self._parts.popleft()
        if part.gain_db != self._info.gain_db:
            self._info = replace(self._info, gain_db=part.gain_db)
        self.setup, notes = self.schedule.setup_at(part.start), part.notes
        if jumped := part.epoch != self._seeks and self._stop is not None:
            self._shift = (self._stop or 0) - part.start
            if part.epoch != self._repeated:
                # Not the index, which counts from the start of the run that was recorded.
                position_s = self.capture.seconds_at(part.start) - self._zero_s
                text = f"The replay went to {position_s:,.3f} s of {self._length_s:,.3f} s."
                notes += (info("replay_jumped", text),)
        self._seeks, self._stop = part.epoch, part.stop + self._shift
        flags, epoch = self.schedule.flags(part), self.capture.epoch_at(part.start)
        start = part.start + self._shift
        return replace(part, start=start, marks=flags, epoch=epoch, notes=notes, jumped=jumped)

    def close(self) -> None:
        super().close()
        self.capture.close()

    def observe(self, report: Report, engine: Engine | None = None) -> Observation:
        """An observation of this source, which follows the recorded settings."""
        return Observation(self, self.setup, report, recorded=lambda: self.setup, engine=engine)


def open_replay(replay: Replay, report: Report, **controls: Any) -> Observation:
    """Observe a capture. The keywords are `loop`, `speed` and `hold`, as in `CaptureSource`."""
    source = ReplaySource(replay, **controls)
    for notice in waiting_notices(source.setup, source.info.tuning, replay=True):
        report(notice)
    return source.observe(report)
