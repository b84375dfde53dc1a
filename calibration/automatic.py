"""A running receiver that calibrates itself."""

import math
import threading
from dataclasses import dataclass, field, replace

from calibration.channel import name_channels, name_notes
from calibration.collect import Stretch, joined_samples, refuse_unknown, wanted_channels
from calibration.file import Calibration
from calibration.join import follow, join, references_for
from calibration.measurement import Measurement
from calibration.paths import path_warnings, read_fixed_paths
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError
from hardware.source import Block, LiveSource, Mark, StreamInfo

_FIRST_RETRY_S = 2.0
_LAST_RETRY_S = 300.0
# Seconds of samples, beyond several stretches' worth, for a switch and its radios to settle.
_PATIENCE_S = 10.0
_STALL_S = 10.0
_SWITCH_RETRY_S = 0.5


@dataclass(frozen=True)
class Outcome:
    calibration: Calibration | None
    """None if it failed."""
    epoch: int
    """Of the blocks for which it holds."""
    message: str


@dataclass(eq=False)
class _Job:
    """Shared by the engine's thread, which fills the stretch, and the job's own."""

    stretch: Stretch
    switched: bool
    began: Block
    collecting: bool = False
    offered: int = 0
    gathered: threading.Event = field(default_factory=threading.Event)
    measured_state: object = None
    outcome: Outcome | None = None


def _state(block: Block, info: StreamInfo) -> object:
    """A calibration is void once this changes."""
    return block.epoch, block.tuning, info.gain_db


class AutoCalibrator:
    """Switches and measures in a thread of its own, so that `offer` never waits."""

    def __init__(
        self, source: LiveSource, settings: CalibrationSettings, previous: Calibration | None
    ) -> None:
        self._source, self._settings, self._previous = source, settings, previous
        self._original = previous
        self._automatic = settings.automatic and source.has_noise_switch
        self._requested, self._closed = threading.Event(), threading.Event()
        self._job: _Job | None = None
        self._thread: threading.Thread | None = None
        self._state: object = None
        self._previous_state: object = None
        self._outcome_state: object = None
        self._due: float = 0
        self._retry_s = _FIRST_RETRY_S
        self._before_outcome: tuple[Calibration | None, object, float] = (previous, None, 0)
        self.warnings = self._check(source.info)
        """What to tell the user at the start."""

    def _check(self, info: StreamInfo) -> list[str]:
        # A mistake in the station file should stop the start, not fail all night.
        settings, given = self._settings, self._original
        read_fixed_paths(settings, info.channels, info.tuning)
        refuse_unknown([k for members in settings.locked for k in members], info.channels)
        if self._automatic:
            wanted_channels(info, settings.channels, settings.samples)
            return []
        return path_warnings(settings, given, info.channels, info.tuning)

    @property
    def busy(self) -> bool:
        return self._job is not None or self._requested.is_set()

    def request(self) -> None:
        """Calibrate as soon as possible. Without a switch, the stream is measured as it is."""
        self._requested.set()

    def offer(self, block: Block) -> Outcome | None:
        """Take every block in turn. Returns each calibration or failure once."""
        state = _state(block, self._source.info)
        if self._state is None:
            self._previous_state = state
        if state != self._state:
            self._state, self._due, self._retry_s = state, block.start, _FIRST_RETRY_S
        if (job := self._job) is None:
            wanted = self._requested.is_set() or (self._automatic and block.start >= self._due)
            if wanted and not self._closed.is_set():
                self._begin(block)
            return None
        if job.outcome is not None:
            return self._finish(job, job.outcome, block)
        if job.collecting and not job.gathered.is_set():
            if state != job.measured_state:
                job.stretch.blocks, job.measured_state = [], state
            job.stretch.add(block)
            job.offered += len(block)
            patience = 8 * self._settings.samples + _PATIENCE_S * block.tuning.sample_rate_hz
            if job.stretch.full or job.offered > patience:
                job.gathered.set()
        return None

    def reject(self, block_stop: int) -> float:
        """Count the last outcome as a failure, as the receiver could not apply it.

        Returns the seconds from that sample index to the next try, which are infinite unless
        calibration is automatic. Call it from the thread that calls `offer`.
        """
        self._previous, self._previous_state, self._retry_s = self._before_outcome
        if self._outcome_state != self._state:
            return 0.0 if self._automatic else math.inf  # the next one is due already
        wait_s = self._back_off()
        self._due = block_stop + wait_s * self._source.info.tuning.sample_rate_hz
        return wait_s if self._automatic else math.inf

    def _back_off(self) -> float:
        """The seconds to wait after this failure. The next one waits twice as long."""
        wait_s, self._retry_s = self._retry_s, min(2 * self._retry_s, _LAST_RETRY_S)
        return wait_s

    def close(self) -> None:
        """Give up what is under way and switch the noise off, before the source is closed."""
        self._closed.set()
        if job := self._job:
            job.gathered.set()
        if self._thread:
            self._thread.join()
        self._job = None
        self._requested.clear()

    def _begin(self, block: Block) -> None:
        if self._thread and self._thread.is_alive():
            return  # it is still trying to switch the noise off
        switched = self._source.has_noise_switch
        stretch = Stretch(self._settings.samples, Mark.CALIBRATING if switched else Mark.NONE)
        self._job = _Job(stretch, switched, block)
        self._requested.clear()
        self._thread = threading.Thread(
            target=self._work, args=(self._job,), name="calibration", daemon=True
        )
        self._thread.start()

    def _finish(self, job: _Job, outcome: Outcome, block: Block) -> Outcome | None:
        if outcome.calibration is not None and job.measured_state != self._state:
            self._requested.set()
            self._job = None
            return None
        self._before_outcome = self._previous, self._previous_state, self._retry_s
        self._outcome_state = self._state
        if outcome.calibration is None:
            wait_s = self._back_off()
            if self._automatic:
                outcome = replace(outcome, message=f"{outcome.message} Next try in {wait_s:g} s.")
        else:
            self._previous, self._previous_state = outcome.calibration, self._state
            wait_s, self._retry_s = self._settings.interval_s or math.inf, _FIRST_RETRY_S
        self._due = block.stop + wait_s * block.tuning.sample_rate_hz
        self._job = None
        return outcome

    def _work(self, job: _Job) -> None:
        off = not job.switched
        try:
            try:
                if job.switched:
                    self._source.switch_noise(True)
                job.collecting = True
                seen = -1
                while seen != job.offered and not self._closed.is_set():
                    seen = job.offered
                    if job.gathered.wait(_STALL_S):
                        break
                job.gathered.set()
                info = self._source.info
            finally:
                off = off or self._switch_off()
            if not self._closed.is_set():
                job.outcome = self._measure(job, info)
        except Exception as error:  # whatever it is, the receiver must hear of it and go on
            cause = error if isinstance(error, InputError | RunError) else repr(error)
            job.outcome = Outcome(None, job.began.epoch, f"The calibration failed: {cause}")
        while not off:
            closing = self._closed.wait(_SWITCH_RETRY_S)
            off = self._switch_off() or closing

    def _switch_off(self) -> bool:
        try:
            self._source.switch_noise(False)
        except (InputError, RunError):
            return False
        return True

    def _measure(self, job: _Job, info: StreamInfo) -> Outcome:
        from calibration.estimate import estimate

        settings, previous, blocks = self._settings, self._previous, job.stretch.blocks
        if not job.stretch.full:
            raise RunError(
                f"the stream gave no {settings.samples:,} unbroken samples"
                f"{' with the noise on' if job.switched else ''}. Check it for losses, or lower "
                "`samples` under [calibration]."
            )
        info = replace(info, tuning=blocks[0].tuning)
        wanted = wanted_channels(info, settings.channels, settings.samples)
        paths = read_fixed_paths(
            settings, info.channels, info.tuning, previous.fixed_paths if previous else ()
        )
        references = [*(references_for(previous) if previous else ()), settings.reference, *wanted]
        # One thread, as the other cores have beams to form.
        found = estimate(joined_samples(blocks), wanted, references, settings.max_delay_samples, 1)
        if found.reference is None or len(found.failed) > settings.max_dead_share * len(wanted):
            raise RunError(" ".join(found.causes))
        calibration = found.as_calibration(info, blocks[0].time_ns, paths)
        if self._original and self._holds_for(self._original, info):
            calibration = follow(calibration, self._original, settings.locked)
        # What is still unknown keeps its values, but only while nothing has voided them.
        unreached = set(calibration.uncalibrated)
        kept = set(previous.measured) & unreached if previous else set()
        if previous and kept and self._holds_for(previous, info):
            tied = previous.channels[found.reference].measured
            if tied and job.measured_state == self._previous_state:
                calibration = join(previous, calibration)
        return Outcome(calibration, blocks[0].epoch, _summary(job, found, calibration, unreached))

    @staticmethod
    def _holds_for(calibration: Calibration, info: StreamInfo) -> bool:
        try:
            return not calibration.differences(info)
        except InputError:
            return False


def _summary(job: _Job, found: Measurement, calibration: Calibration, unreached: set[int]) -> str:
    measured = {k: channel for k, channel in enumerate(found.channels) if channel.measured}
    worst_deg = max(channel.phase_sigma_deg for channel in measured.values())
    suspects = name_notes((k, channel.note) for k, channel in measured.items() if channel.note)
    words = [
        f"Calibrated {len(measured)} of {len(calibration)} channels"
        f"{'' if job.switched else ' on the stream as it is'}, to ±{worst_deg:.2f}°.",
        *(f"Left out {cause}" for cause in found.causes),
        *(f"Suspect {note}." for note in suspects[:3]),
    ]
    if kept := unreached & set(calibration.measured):
        words.append(f"Kept unchecked, as the noise does not reach them: {name_channels(kept)}.")
    if calibration.uncalibrated:
        words.append(f"Not calibrated: {name_channels(calibration.uncalibrated)}.")
    return " ".join(words)
