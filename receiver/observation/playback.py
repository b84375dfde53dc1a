"""An observation that replays a capture, with the changes of settings that it recorded."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

from calibration.paths import path_warnings
from dsp.errors import InputError
from hardware.captures import Capture, CaptureSource, open_capture
from hardware.captures.recorder import existing_parts
from hardware.source import Block
from receiver.observation.observation import Observation, Report
from receiver.observation.schedule import Schedule
from receiver.station.setup import Setup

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

    def open(self) -> tuple[Capture, Schedule]:
        capture = open_capture(self.path, **self.hints)
        try:
            return capture, Schedule(capture, str(self.path), self.station, self.calibration)
        except BaseException:
            capture.close()
            raise


class Playback(Observation):
    source: CaptureSource

    def __init__(
        self,
        replay: Replay,
        report: Report,
        *,
        loop: bool = False,
        speed: float | None = None,
        hold: bool = False,
        opened: tuple[Capture, Schedule] | None = None,
        threads: int | None = None,
    ) -> None:
        self.replay = replay
        self.capture, self.schedule = opened or replay.open()
        try:
            source = CaptureSource(
                self.capture,
                start_s=replay.start_s,
                duration_s=replay.duration_s,
                loop=loop,
                speed=speed,
                hold=hold,
                block_samples=None
                if speed
                else min(_FAST_VALUES // self.capture.channels, 1 << 17),
                unconnected=self.schedule.unconnected,
            )
            warnings = list(self.schedule.warnings)
            if replay.station is not None or replay.calibration is not None:
                # The last, since a receiver that calibrates itself starts without a calibration.
                last, info = self.schedule.setup_at(self.capture.stop), source.info
                warnings += path_warnings(
                    last.station.calibration, last.calibration, info.channels, info.tuning
                )
            for warning in warnings:
                report(f"warning: {warning}")
            self._scheduled = self._first_setup(source)
            super().__init__(source, self._scheduled, report, threads)
        except BaseException:
            self.capture.close()
            raise
        self._cleanup.callback(self.capture.close)
        self._own_beams = False
        self._epoch: int | None = None
        self._shift = 0

    def _first_setup(self, source: CaptureSource) -> Setup:
        """A replay may begin after a retune, where the run had no fitting calibration yet.

        That is no fault of the user's. The calibration then comes in as a change at the first
        sample, and marks the beams as it did in the run.
        """
        setup = self.schedule.setup_at(source.first)
        if setup.calibration is not None and self.schedule.has_recorded_calibration(source.first):
            try:
                setup.calibration.check(source.info)
            except InputError:
                return replace(setup, calibration=None)
        return setup

    @property
    def expected_samples(self) -> int | None:
        return None if self.source.loop else self.source.info.samples

    def describe(self) -> str:
        """The rate, centre and channels in use, and where each came from."""
        info, origins = self.source.info, self.capture.origins
        return (
            f"{self.capture.name}: {info.channels} channels ({origins['channels']}), "
            f"{info.tuning.sample_rate_hz:,.12g} S/s ({origins['sample_rate_hz']}), "
            f"centre {info.tuning.center_hz:,.12g} Hz ({origins['center_hz']})"
        )

    def protect(self, stems: list[Path]) -> None:
        for path in (path for stem in stems for path in existing_parts(stem)):
            if any(
                own.exists() and path.exists() and path.samefile(own) for own in self.capture.paths
            ):
                raise InputError(
                    f"{path} is being replayed. Give another --out, or rename the beam."
                )

    def change(self, label: str, edit: Callable[[Setup], Setup]) -> None:
        """From the user's first change on, the recorded changes of beams are passed over."""
        with self._editing:
            super().change(label, edit)
            self._own_beams = True

    def _take(self, block: Block) -> None:
        if self._epoch not in (None, block.epoch) and self._next is not None:
            # After a seek or a loop the outputs count on, since nothing was lost.
            self._engine.end_run()
            self._shift = self._next - block.start
            note = f"The replay went to sample {block.start:,} of the capture."
            block = replace(block, notes=(*block.notes, note))
        self._epoch = block.epoch
        cuts = self.schedule.cuts(block.start, block.stop)
        for start, stop in pairwise([block.start, *cuts, block.stop]):
            self._follow(self.schedule.setup_at(start))
            super()._take(replace(block.cut(start, stop), start=start + self._shift))

    def _follow(self, scheduled: Setup) -> None:
        if scheduled is self._scheduled:
            return
        self._scheduled = scheduled
        with self._editing:
            self._obey()
            if self._own_beams:
                scheduled = replace(self.setup, calibration=scheduled.calibration)
            self.setup = scheduled
            self._adopt(scheduled, "as recorded")
