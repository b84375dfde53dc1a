"""Which setup holds at which sample of a capture."""

from bisect import bisect_right
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calibration.file import Calibration
from calibration.paths import path_warnings
from dsp.errors import InputError
from dsp.geometry import name_channels
from dsp.notices import Notice, warning
from hardware.captures import Capture
from hardware.captures.model.contents import RecordedState
from hardware.source import Block, Mark, StreamInfo
from receiver.beams.tracking import no_time
from receiver.replay.recovery import Recovery, recover
from receiver.station.setup import (
    Setup,
    calibration_from_state,
    load_setup,
    read_calibration,
    setup_from_state,
)


class Schedule:
    """Follows the changes that the capture recorded, except in what the user gives instead.

    Another station keeps the recorded calibration and radios, which belong to the samples.
    """

    def __init__(
        self,
        capture: Capture,
        name: str,
        station: str | Path | None,
        calibration: Path | None,
        as_recorded: bool = False,
    ) -> None:
        self.capture, self._name = capture, name
        self._states = list(capture.states) or [(capture.start, {})]
        self._calibration = (
            None if calibration is None else read_calibration(calibration, capture.channels)
        )
        self._recovery = Recovery() if as_recorded else recover(capture, name, self._calibration)
        self._notices = list(self._recovery.notices)
        self._given = None if station is None else self._load(station)
        if station is None and not capture.states:
            raise InputError(
                f"{name}: the capture does not say which array it came from. Give ‹station› with "
                "a station file or a preset.",
                code="station_needed",
                key="station",
            )
        spans = [span[:2] for span in self._recovery.spans]
        self._edges = sorted({index for index, _ in self._states}.union(*spans))
        self._latest: tuple[int, Setup] | None = None

        setup = self.setup_at(capture.start)
        self._check_channels(setup)
        self.unconnected = replace(setup, calibration=None).dead
        # A station that names each radio's feeds leaves the others out on purpose.
        if self.unconnected and setup.station.radios[0].feeds is None:
            text = f"{name}: no radio of its station serves {name_channels(self.unconnected)}."
            self._notices.append(warning("channels_unserved", text, channels=self.unconnected))

    def _load(self, station: str | Path) -> Setup:
        recorded = any(state.get("calibration") for _, state in self._states)
        given = load_setup(station, calibrated=self._calibration is None and not recorded)
        if recorded and self._calibration is None and (file := given.station.calibration.file):
            text = (
                f"{self._name}: its recorded calibration is used, not the station's {file}. "
                "To use that one, give it as ‹calibration›."
            )
            self._notices.append(warning("recorded_calibration_used", text, "calibration"))
        # A stored station that cannot be read is one reason to give another.
        with suppress(InputError, LookupError, TypeError):
            sources = self._states[0][1]["station"]["source"]
            given = replace(given.with_tables(source=sources), origin=given.origin)
        return given

    def _check_channels(self, setup: Setup) -> None:
        capture, geometry = self.capture, setup.geometry
        if capture.channels == geometry.channels:
            return
        remedy = "Give the station that it was recorded with, or correct the feeds"
        if capture.channels == 1 and capture.states:
            remedy = "This is a beam; replay the recording of the feeds that ‹record› makes"
        elif capture.origins["channels"] == "assumed":
            remedy = f"If it holds them interleaved, give ‹channels› {geometry.channels}"
        raise setup.origin.error(
            ("array", "feeds"),
            f"3 lenses of {geometry.feeds} feeds are {geometry.channels} channels, but "
            f"{self._name} has {capture.channels}. {remedy}",
            "other_channel_count",
        )

    def check(self, first: int, info: StreamInfo) -> list[Notice]:
        """Warnings for a replay from this index. Refuses a user's calibration that cannot serve.

        A recorded one that does not fit is no fault of the user's: the replay may begin after a
        retune. It then flags the beams, as it did in the run.
        """
        # The last, since a receiver that calibrates itself starts without a calibration.
        last, warnings = self.setup_at(self.capture.stop), list(self._notices)
        table, given = last.station.calibration, self._calibration
        if self._given is not None:
            warnings += path_warnings(table, last.calibration, info.channels, info.tuning)
        elif given and (table.fixed_paths or table.noise_paths) and not given.fixed_paths:
            text = (
                "The station's fixed paths are not applied, as ‹calibration› was made without "
                "them. Run `luneburg calibrate` with the station."
            )
            warnings.append(warning("paths_not_applied", text, "calibration"))
        for beam in self.setup_at(first).station.beam:
            if beam.tracked and not info.timed:
                raise InputError(f"{self._name}: {no_time(beam)}", code="no_time", key="start_utc")
        applied = self.setup_at(first).calibration
        if applied is not None and applied in (given, self._given and self._given.calibration):
            applied.differences(info)
        return warnings

    def cuts(self, start: int, stop: int) -> list[int]:
        """The changes strictly between two indices."""
        return self._edges[bisect_right(self._edges, start) : bisect_right(self._edges, stop - 1)]

    def _recovered(self, index: int) -> Calibration | None:
        """The calibration that is known to put this sample in sync, whatever its flags say."""
        spans = self._recovery.spans
        number = bisect_right(spans, index, key=lambda span: span[0]) - 1
        return spans[number][2] if number >= 0 and index < spans[number][1] else None

    def flags(self, block: Block) -> Mark:
        """The flags of a block between two cuts, under the calibration that it is given."""
        if self._recovered(block.start):
            return block.marks & ~Mark.OUT_OF_SYNC
        if (home := self._recovery.home) and not self._state(block.start).get("calibration"):
            # Only the given calibration is left, and the radios said that they had other phases.
            epochs = {self.capture.segment_at(index).epoch for index in (home[0], block.start)}
            if len(epochs) > 1:
                return block.marks | Mark.OUT_OF_SYNC
        return block.marks

    def setup_at(self, index: int) -> Setup:
        """The same object for as long as nothing changes."""
        number = max(bisect_right(self._edges, index) - 1, 0)
        if self._latest is None or self._latest[0] != number:
            before = self._latest[1] if self._latest else None
            setup = self._setup(self._edges[number], before)
            self._latest = number, before if before and before.state == setup.state else setup
        return self._latest[1]

    def _state(self, index: int) -> RecordedState:
        number = max(bisect_right(self._states, index, key=lambda state: state[0]) - 1, 0)
        return self._states[number][1]

    def _setup(self, index: int, before: Setup | None) -> Setup:
        state = self._state(index)
        setup = self._given or setup_from_state(state, self._name, before)
        calibration = (
            self._recovered(index)
            or (None if self._recovery.home else self._calibration)
            or calibration_from_state(state, self._name)
            or self._calibration
            or setup.calibration
        )
        if calibration and len(calibration) != setup.geometry.channels and not self._given:
            raise InputError(
                f"{self._name}: its stored calibration does not fit its station. Give ‹station› "
                "and ‹calibration›.",
                code="calibration_other_channels",
            )
        return replace(setup, calibration=calibration)
