"""Puts the clocks of all radios on one time scale: UTC in nanoseconds, as well as it is known."""

import time
from collections.abc import Sequence
from threading import Event

from dsp.errors import RunError
from hardware.radios.process import RadioProcess, call_all

_SECOND_NS = 1_000_000_000
# A pulse this near to a whole second of the computer's clock is taken to mark that second.
_GPS_NS = 100_000_000
# Clocks that were set by different pulses are whole seconds apart, and one that was set at once
# is most of a second off. So this only has to exceed the error of reading a clock.
_SAME_PULSE_NS = 100_000_000
_SET_WELL_NS = 20_000_000
_ATTEMPTS = 3


class Clocks:
    def __init__(self, closing: Event) -> None:
        self.offset_ns = time.time_ns() - time.monotonic_ns()
        """The time scale less the monotonic clock."""
        self.origin_ns = time.time_ns() // _SECOND_NS * _SECOND_NS
        """The time of the sample with index 0."""
        self._closing = closing
        self._pulse_ns: int | None = None

    def follow(self, zero_s: float) -> None:
        """Keep the time scale with the samples, whose clock drifts against the computer's."""
        self.offset_ns = self.origin_ns - round(zero_s * 1e9)

    def synchronise(self, radios: Sequence[RadioProcess]) -> list[int | None]:
        """Returns each radio's clock less the time scale: 0 if it could be set, None if absent."""
        if pulsed := [radio for radio in radios if radio.description.pps]:
            self._set_by_pulse(pulsed)
            self.offset_ns = pulsed[0].call("clock_offset")[0]

        shifts: dict[RadioProcess, int] = dict.fromkeys(pulsed, 0)
        free = [radio for radio in radios if radio.description.has_clock and radio not in shifts]
        call_all(free, "set_clock", self.offset_ns)
        for radio, (offset_ns, error_ns) in zip(free, call_all(free, "clock_offset"), strict=True):
            shift_ns = offset_ns - self.offset_ns
            shifts[radio] = shift_ns if abs(shift_ns) > _SET_WELL_NS + error_ns else 0
        return [shifts.get(radio) for radio in radios]

    def _misaligned(self, radios: Sequence[RadioProcess], wanted_ns: int) -> list[RadioProcess]:
        readings = zip(radios, call_all(radios, "clock_offset"), strict=True)
        return [
            radio
            for radio, (offset_ns, error_ns) in readings
            if abs(offset_ns - wanted_ns) > _SAME_PULSE_NS + error_ns
        ]

    def _set_by_pulse(self, radios: Sequence[RadioProcess]) -> None:
        # A busy computer can let a pulse slip by between one step and the next.
        for _ in range(_ATTEMPTS):
            seen_ns = max(call_all(radios, "await_pulse"))
            pulse_ns = self._name_pulse(seen_ns + self.offset_ns)
            call_all(radios, "set_clock_at_pulse", pulse_ns + _SECOND_NS)
            self._closing.wait((seen_ns - time.monotonic_ns()) / 1e9 + 1.05)
            if not (misaligned := self._misaligned(radios, pulse_ns - seen_ns)):
                # Only now, as pulses that were seen late could add up to a slip of a whole second.
                self._pulse_ns = pulse_ns
                return
        raise RunError(
            f"{misaligned[0].name}: its clock is not set by the same pulse as the others, or not "
            "by a pulse at all. Feed all radios from one PPS, and check time_source.",
            code="pulse_not_shared",
        )

    def _name_pulse(self, about_ns: int) -> int:
        """The time of a pulse. All are whole seconds apart, which keeps losses countable."""
        known_ns = self._pulse_ns or 0
        whole_ns = known_ns + (about_ns - known_ns + _SECOND_NS // 2) // _SECOND_NS * _SECOND_NS
        if self._pulse_ns is not None or abs(whole_ns - about_ns) < _GPS_NS:
            return whole_ns
        return round(about_ns, -7)
