"""Opens the outputs that a command asks for, all or none, and sums a run up."""

import shutil
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsp.errors import InputError
from hardware.captures import disk_warnings
from receiver.observation.observation import Observation
from receiver.outputs import Output
from receiver.outputs.files import make_folder
from receiver.outputs.integration import Integration, IntegrationOptions
from receiver.outputs.recording import Recording, RecordingOptions
from receiver.outputs.totals import Totals

if TYPE_CHECKING:
    from receiver.outputs.bearings import BearingFinder

_BEAMS_RESERVE = 0.05


@dataclass(frozen=True)
class OutputOptions:
    """The output options of `run`, `live` and `replay`."""

    out: Path | None = None
    record: bool = False
    iq: bool = True
    overwrite: bool = False
    split_mb: float | None = None
    split_s: float | None = None
    integrate_s: float | None = None
    bins: int = 1024
    zmq: str | None = None
    bearings: str | None = None
    emitters: int | None = None

    def __post_init__(self) -> None:
        for option, given in (
            ("--record", self.record),
            ("--split-size", self.split_mb),
            ("--split-time", self.split_s),
            ("--integrate", self.integrate_s and not self.bearings),
        ):
            if given and self.out is None:
                raise InputError(f"{option} needs a place for its files. Add --out DIR.")
        if self.emitters is not None and self.bearings is None:
            raise InputError("--emitters is a setting of direction finding. Add --bearings music.")

    @property
    def recording(self) -> RecordingOptions | None:
        if self.out is None or not (self.iq or self.record):
            return None
        split_bytes = None if self.split_mb is None else max(round(self.split_mb * 1e6), 1)
        return RecordingOptions(
            self.out, self.record, self.iq, self.overwrite, split_bytes, self.split_s
        )

    @property
    def integration(self) -> IntegrationOptions | None:
        if self.out is None or self.integrate_s is None:
            return None
        return IntegrationOptions(self.out, self.integrate_s, self.bins, self.overwrite)


def start_recording(observation: Observation, options: RecordingOptions) -> Recording:
    """Open a recording, after a warning if the disk is foreseeably too small or too slow."""
    setup, info, samples = observation.setup, observation.source.info, observation.expected_samples
    observation.protect(options.stems(setup))
    options.check_free(setup)
    make_folder(options.folder)
    duration_s = None if samples is None else samples / info.tuning.sample_rate_hz
    bytes_per_s = options.bytes_per_s(setup, info)
    for warning in disk_warnings(options.folder, bytes_per_s, duration_s, live=info.live):
        observation.report(f"warning: {warning}")
    free = shutil.disk_usage(options.folder).free
    fits = duration_s is not None and bytes_per_s * duration_s < free
    reserved = info.live and options.beams and not fits
    return Recording(options, setup, info, int(_BEAMS_RESERVE * free) if reserved else 0)


class OutputGroup:
    def __init__(self, observation: Observation, wanted: OutputOptions) -> None:
        self._observation = observation
        setup, info = observation.setup, observation.source.info
        # Every refusal comes before the first file is touched.
        if wanted.recording:
            observation.protect(wanted.recording.stems(setup))
            wanted.recording.check_free(setup)
        if wanted.integration:
            wanted.integration.check_free(setup, info.tuning)

        self._totals = Totals()
        self.outputs: list[Output] = [self._totals]
        self.recording: Recording | None = None
        self._integration: Integration | None = None
        self._bearings: BearingFinder | None = None
        with ExitStack() as on_failure:

            def add(output: Output) -> None:
                on_failure.callback(output.close)
                self.outputs.append(output)

            if wanted.zmq is not None:
                from receiver.outputs.publisher import Publisher

                add(publisher := Publisher(wanted.zmq, setup))
                for name, address in publisher.addresses.items():
                    observation.report(f"The beam {name} is published at {address}.")
            if wanted.out is not None:
                make_folder(wanted.out)
            if wanted.bearings is not None:
                from receiver.outputs import bearings

                self._bearings = bearings.BearingFinder(
                    wanted.bearings,
                    setup,
                    info,
                    emitters=wanted.emitters,
                    interval_s=wanted.integrate_s,
                    folder=wanted.out,
                    overwrite=wanted.overwrite,
                )
                add(self._bearings)
            if wanted.recording:
                self.recording = start_recording(observation, wanted.recording)
                add(self.recording)
            if wanted.integration:
                self._integration = Integration(
                    wanted.integration, setup, info.tuning, live=info.live
                )
                add(self._integration)
            on_failure.pop_all()
        for output in self.outputs:
            observation.attach(output)

    def summary(self) -> dict[str, Any]:
        """What `--json` prints."""
        status, tuning = self._observation.status, self._observation.plan.tuning
        writers = (self.recording, self._integration, self._bearings)
        return {
            "samples": status.samples,
            "lost_samples": status.lost_samples,
            "uncounted_losses": status.uncounted_losses,
            "unrecorded_samples": self.recording.lost_samples if self.recording else 0,
            "marked_samples": status.marked_samples,
            "duration_s": status.stream_s,
            "realtime_factor": status.realtime_factor,
            "channels": self._observation.source.info.channels,
            "sample_rate_hz": tuning.sample_rate_hz,
            "center_hz": tuning.center_hz,
            "beams": self._totals.rows(),
            "files": [str(path) for writer in writers if writer for path in writer.paths],
            **(self._bearings.result() if self._bearings else {}),
        }

    def remarks(self) -> list[str]:
        """Further lines of the summary, for a person."""
        return self._bearings.lines() if self._bearings else []

    @property
    def faults(self) -> list[str]:
        """Why some of what was asked for is missing."""
        troubles = [self._observation.fault, *(output.trouble for output in self.outputs)]
        return [trouble for trouble in troubles if trouble]
