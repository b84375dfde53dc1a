"""Which setup holds at which sample of a capture, and which samples that puts in sync.

The channels keep their phases for a whole sync period. So samples that were flagged as out of sync
only because no calibration was ready are good under one that was measured later in that period.
"""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from calibration.channel import wrap_deg
from calibration.file import Calibration
from calibration.paths import path_warnings
from dsp.errors import InputError
from dsp.geometry import name_channels
from dsp.notices import Notice, warning
from hardware.captures import Capture
from hardware.captures.model.contents import RecordedState
from hardware.source import Block, Mark, StreamInfo
from receiver.beams.tracking import no_time
from receiver.engine.dc_correction import shows_offsets
from receiver.replay.few_channels import as_formed_beam, formed_beam_notice, place_served
from receiver.station.setup import (
    Setup,
    calibration_from_state,
    load_setup,
    read_calibration,
    setup_from_state,
)

# Beyond these, two calibrations describe different starts of the radios.
_SAME_PHASE_DEG = 5.0
_SAME_DELAY_SAMPLES = 0.1

Period = tuple[int, int]

# Channels × samples at the start of a capture in which DC offsets are looked for.
_DC_VALUES = 1 << 21


@dataclass
class Recovery:
    spans: list[tuple[int, int, Calibration]] = field(default_factory=list)
    """Between these indices, in order, the samples are in sync under this calibration."""
    home: Period | None = None
    """Where the user's calibration was measured. Elsewhere, the recording's own outranks it."""
    notices: list[Notice] = field(default_factory=list)


def _first_of_each_period(capture: Capture, name: str) -> Iterator[tuple[Period, int, Calibration]]:
    """Each period in which the run calibrated, the index up to which it had none, and that one."""
    latest = None
    for before, change in pairwise(capture.changes):
        stored, earlier = change.state.get("calibration"), before.state.get("calibration")
        if stored is earlier or stored == earlier or not stored:
            continue
        period = capture.sync_period(change.index)
        if period == latest:
            continue
        try:
            calibration = Calibration.from_dict(stored, name)
        except InputError:  # it is told where it is needed, unless the user has given another
            continue
        # A run that ended too early for its calibration notes that one at its last sample.
        at_end = change.index >= capture.stop - 1
        afterwards = at_end and _measured_in(capture, calibration) in (period, None)
        # One that was void by the time it was ready left the stream out of sync.
        if _out_of_sync(capture, change.index) and not afterwards:
            continue
        latest = period
        lacking = earlier is None or _out_of_sync(capture, period[0])
        yield period, change.index + afterwards if lacking else period[0], calibration


def _out_of_sync(capture: Capture, index: int) -> bool:
    return Mark.OUT_OF_SYNC in capture.segment_at(index).marks


def _measured_in(capture: Capture, calibration: Calibration) -> Period | None:
    for segment in capture.segments:
        if segment.time_ns is not None and segment.sample_rate_hz:
            offset = (calibration.time_ns - segment.time_ns) * 1e-9 * segment.sample_rate_hz
            if -1 < offset <= segment.length - 1:
                return capture.sync_period(segment.start)
    return None


def _agree(one: Calibration, other: Calibration) -> bool:
    both = sorted(set(one.measured) & set(other.measured))
    if len(both) < 2:
        return False
    change = np.array([one.channels[k].values - other.channels[k].values for k in both])
    delay, phase = np.abs(change[:, 0] - change[0, 0]), wrap_deg(change[:, 1] - change[0, 1])
    return bool(delay.max() < _SAME_DELAY_SAMPLES and np.abs(phase).max() < _SAME_PHASE_DEG)


def recover(capture: Capture, name: str, given: Calibration | None) -> Recovery:
    """Where the recording's own calibrations hold, or the one `given` in their place."""
    home = None if given is None else _measured_in(capture, given)
    found = Recovery(home=home)
    if given is not None and home is not None:
        found.spans.append((*home, given))
    for period, stop, own in _first_of_each_period(capture, name):
        if period == home:
            continue
        if given is not None and _agree(given, own):
            found.spans.append((*period, given))
        elif given is not None and home is None:
            text = (
                f"{name}: ‹calibration› disagrees with what the run measured from sample "
                f"{period[0]:,} on, so the radios had other phases. Leave ‹calibration› out."
            )
            found.notices.append(warning("calibration_disagrees", text, "calibration"))
        elif stop > period[0]:
            found.spans.append((period[0], stop, own))
    covered = sum(stop - start for start, stop, used in found.spans if used is given)
    if home is not None and covered < capture.stop - capture.start:
        text = (
            f"{name}: the channels may have taken new phases, so ‹calibration› is certain only "
            f"where it was measured, from sample {home[0]:,} to {home[1]:,}. Any calibrations of "
            "the run's own are used for the rest."
        )
        found.notices.append(warning("calibration_partly_certain", text, "calibration"))
    found.spans.sort(key=lambda span: span[0])
    del found.notices[3:]
    return found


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
        dc_correction: bool | None = None,
    ) -> None:
        self.capture, self._name = capture, name
        # Another program's capture is not from the simulator, even if its station is.
        self._has_dc = dc_correction if dc_correction is not None or capture.states else True
        self._dc_correction = dc_correction
        self._states = list(capture.states) or [(capture.start, {})]
        if station is None and not capture.states:
            raise InputError(
                f"{name}: the capture does not say which array it came from. Give ‹station› with "
                "a station file or a preset.",
                code="station_needed",
                key="station",
            )
        self._notices: list[Notice] = []
        self._given = None if station is None else self._load(station, calibration is None)
        if self._given and not capture.states:
            self._notices += place_served(capture, self._given)
        # Another station cannot form other beams from one that we recorded.
        self._formed = capture.channels == 1 and not (self._given and capture.states)
        self._calibration = (
            None if calibration is None else read_calibration(calibration, capture.channels)
        )
        recovers = not (as_recorded or self._formed)
        self._recovery = recover(capture, name, self._calibration) if recovers else Recovery()
        self._notices += self._recovery.notices
        spans = [span[:2] for span in self._recovery.spans]
        self._edges = sorted({index for index, _ in self._states}.union(*spans))
        self._latest: tuple[int, Setup] | None = None

        setup = self.setup_at(capture.start)
        if self._formed:
            array = (self._given or setup).geometry
            self._notices.append(formed_beam_notice(capture, setup, array.channels))
            capture.place((0,), setup.geometry.channels)
            capture.origins["channels"] = "1 in the capture, a formed beam, and the others empty"
        self._check_channels(setup)
        self.unconnected = replace(setup, calibration=None).dead
        # A station that names each radio's feeds leaves the others out on purpose.
        if self.unconnected and not setup.formed and setup.station.radios[0].feeds is None:
            text = f"{name}: no radio of its station serves {name_channels(self.unconnected)}."
            self._notices.append(warning("channels_unserved", text, channels=self.unconnected))

    def _load(self, station: str | Path, calibrated: bool) -> Setup:
        recorded = any(state.get("calibration") for _, state in self._states)
        given = load_setup(station, calibrated=calibrated and not recorded)
        if recorded and calibrated and (file := given.station.calibration.file):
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
            remedy = "This is a beam. Leave out ‹station›, or replay the feeds that ‹record› saves"
        elif capture.origins["channels"] == "assumed":
            remedy = f"If it holds them interleaved, give ‹channels› {geometry.channels}"
        elif 1 < len(setup.served) < geometry.channels:
            remedy = f"Give a capture of all those, or of the {len(setup.served)} that radios serve"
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
        table, given = last.calibration_settings, self._calibration
        if self._given is not None:
            warnings += path_warnings(table, last.calibration, info.channels, info.tuning)
        elif given and table.path_files and not given.fixed_paths:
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

    @cached_property
    def dc_channels(self) -> tuple[int, ...]:
        """The channels to take the DC offsets out of. By default, as the station's sources say."""
        capture = self.capture
        if self._dc_correction is not None:
            return tuple(range(capture.channels)) if self._dc_correction else ()
        # Radios that corrected themselves left nothing to take out, and that saves a pass.
        wanted, length = self.setup_at(capture.start).dc_corrected, _DC_VALUES // capture.channels
        blocks = capture.blocks(capture.start, capture.start + length, length) if wanted else ()
        return wanted if any(shows_offsets(block, wanted) for block in blocks) else ()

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
        if self._formed:
            return as_formed_beam(setup, self.capture)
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
        return replace(setup, calibration=calibration, capture_has_dc=self._has_dc)
