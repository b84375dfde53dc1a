"""Which setup holds at which sample of a capture."""

from bisect import bisect_right
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from calibration.channel import name_channels
from dsp.errors import InputError
from hardware.captures import Capture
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
        self, capture: Capture, name: str, station: str | Path | None, calibration: Path | None
    ) -> None:
        self._name, self._states = name, list(capture.states) or [(capture.start, {})]
        self._calibration = (
            None if calibration is None else read_calibration(calibration, capture.channels)
        )
        self._given: Setup | None = None
        self.warnings: list[str] = []
        if station is not None:
            recorded = any(state.get("calibration") for _, state in self._states)
            given = load_setup(station, calibrated=calibration is None and not recorded)
            if recorded and calibration is None and (file := given.station.calibration.file):
                self.warnings.append(
                    f"{name}: its recorded calibration is used, not the station's {file}. "
                    "To use that one, give it as --calibration."
                )
            # A stored station that cannot be read is one reason to give another.
            with suppress(InputError, LookupError, TypeError):
                sources = self._states[0][1]["station"]["source"]
                given = replace(given.with_tables(source=sources), origin=given.origin)
            self._given = given
        elif not capture.states:
            raise InputError(
                f"{name}: the capture does not say which array it came from. Give --station with "
                "a station file or a preset."
            )
        self._indices = [index for index, _ in self._states]
        self._latest: tuple[int, Setup] | None = None

        setup = self.setup_at(capture.start)
        geometry = setup.geometry
        if capture.channels != geometry.channels:
            remedy = "Give the station that it was recorded with, or correct the feeds"
            if capture.channels == 1 and capture.states:
                remedy = "This is a beam; replay the recording of the feeds that --record makes"
            elif capture.origins["channels"] == "assumed":
                remedy = f"If it holds them interleaved, give --channels {geometry.channels}"
            raise setup.origin.error(
                ("array", "feeds"),
                f"3 lenses of {geometry.feeds} feeds are {geometry.channels} channels, but "
                f"{name} has {capture.channels}. {remedy}",
            )
        self.unconnected = replace(setup, calibration=None).dead
        if self.unconnected:
            self.warnings.append(
                f"{name}: no radio of its station serves {name_channels(self.unconnected)}."
            )

    def cuts(self, start: int, stop: int) -> list[int]:
        """The changes strictly between two indices."""
        return self._indices[
            bisect_right(self._indices, start) : bisect_right(self._indices, stop - 1)
        ]

    def _number_at(self, index: int) -> int:
        return max(bisect_right(self._indices, index) - 1, 0)

    def has_recorded_calibration(self, index: int) -> bool:
        """Whether the calibration in force there is the capture's own."""
        state = self._states[self._number_at(index)][1]
        return self._calibration is None and bool(state.get("calibration"))

    def setup_at(self, index: int) -> Setup:
        """The same object for as long as nothing changes."""
        number = self._number_at(index)
        if self._latest is None or self._latest[0] != number:
            setup = self._setup(number)
            if self._latest is not None and self._latest[1].state == setup.state:
                setup = self._latest[1]
            self._latest = number, setup
        return self._latest[1]

    def _setup(self, number: int) -> Setup:
        state = self._states[number][1]
        setup = self._given or setup_from_state(state, self._name)
        recorded = calibration_from_state(state, self._name) if self._given else None
        calibration = self._calibration or recorded or setup.calibration
        if (
            calibration is not None
            and len(calibration) != setup.geometry.channels
            and not self._given
        ):
            raise InputError(
                f"{self._name}: its stored calibration does not fit its station. Give --station "
                "and --calibration."
            )
        return replace(setup, calibration=calibration)
