"""All radios of a station: opened, tuned and started on one time scale, and checked to agree."""

import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from operator import attrgetter
from threading import Event
from typing import NamedTuple

import numpy as np

from dsp.errors import InputError, RunError
from hardware.radios.process import RadioProcess, answers, call_all, close_all, for_each, plain
from hardware.radios.radio import Start
from hardware.radios.ring import RingLayout, RingReader, anonymous_file
from hardware.radios.settings import RadioSettings
from hardware.runtime.forks import Launcher
from hardware.runtime.limits import available_memory_bytes
from hardware.source import Tuning

_SECOND_NS = 1_000_000_000
# A pulse this near to a whole second of the computer's clock is taken to mark that second.
_GPS_NS = 100_000_000
# Clocks that were set by different pulses are whole seconds apart, and one that was set at once
# is most of a second off. So this only has to exceed the error of reading a clock.
_SAME_PULSE_NS = 100_000_000
_SET_WELL_NS = 20_000_000
_PULSE_ATTEMPTS = 3
# Some radios load an FPGA image and calibrate themselves when they are opened.
_OPEN_S = 120.0
_STOP_S = 2.0
# Frequencies this far apart turn two channels against each other by 2° a minute.
_SAME_FREQUENCY_HZ = 1e-4
_SAME_RATE = 1e-12
# A radio that is further from the frequency asked has not rounded it, but stopped at a limit.
_ROUNDING_SHARE_OF_BAND = 0.1
_BLOCK_S, _BLOCK_LIMIT_BYTES = 0.025, 24 << 20
# From this many radios on, blocks are twice as long if the drivers' buffers are that long anyway.
_MANY_RADIOS = 16
_RING_S, _RING_SHARE_OF_MEMORY, _RING_MIN_BLOCKS = 3.0, 0.25, 8
# Blocks that the program may hold in place at once. Any more are copied out of the ring.
_RING_SPARE_BLOCKS = 16
_STREAM_FORMAT = attrgetter("rates_hz", "dtype", "full_scale")


class Clocks:
    """The time scale of all radios: UTC in nanoseconds, as well as it is known."""

    def __init__(self, closing: Event) -> None:
        self.offset_ns = time.time_ns() - time.monotonic_ns()
        """The time scale less the monotonic clock."""
        self.origin_ns = time.time_ns() // _SECOND_NS * _SECOND_NS
        """The time of the sample with index 0."""
        self._closing = closing
        self._pulse_ns: int | None = None
        self._pulse_is_foreign = False
        """Another computer's radios have named the pulse, and these are yet to see it."""

    def adopt(self, origin_ns: int, offset_ns: int, pulse_ns: int | None, exact: bool) -> None:
        """Before the start: take the time scale of radios on other computers, and their pulse.

        An `exact` offset also shows whether these radios see the same pulse.
        """
        self.origin_ns, self.offset_ns, self._pulse_ns = origin_ns, offset_ns, pulse_ns
        self._pulse_is_foreign = exact and pulse_ns is not None

    def find_pulse(self, radios: Sequence[RadioProcess]) -> tuple[int, int]:
        """The time that the next pulse is given, and the offset of a time scale that has it so."""
        seen_ns = max(call_all(radios, "await_pulse"))
        pulse_ns = self._name_pulse(seen_ns + self.offset_ns)
        return pulse_ns, pulse_ns - seen_ns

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
        for _ in range(_PULSE_ATTEMPTS):
            pulse_ns, offset_ns = self.find_pulse(radios)
            if self._pulse_is_foreign and abs(offset_ns - self.offset_ns) > _SAME_PULSE_NS:
                misaligned = list(radios)
                continue
            call_all(radios, "set_clock_at_pulse", pulse_ns + _SECOND_NS)
            self._closing.wait((pulse_ns - offset_ns - time.monotonic_ns()) / 1e9 + 1.05)
            if not (misaligned := self._misaligned(radios, offset_ns)):
                # Only now, as pulses that were seen late could add up to a slip of a whole second.
                self._pulse_ns, self._pulse_is_foreign = pulse_ns, False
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


class Converter:
    """A mixer before the radios. A negative `lo_hz` converts upward, and 0 not at all."""

    def __init__(self, sky_hz: float, lo_hz: float | None, inverted: bool | None) -> None:
        self.lo_hz = lo_hz or 0.0
        self.above_sky = self.lo_hz > sky_hz
        self.inverted = self.above_sky if inverted is None else inverted

    def radio_hz(self, sky_hz: float) -> float:
        if self.lo_hz and (sky_hz == self.lo_hz or (self.lo_hz > sky_hz) != self.above_sky):
            raise InputError(
                f"center_hz {sky_hz:.12g} reaches or crosses the converter's LO of "
                f"{self.lo_hz:.12g} Hz. Stay on one side of it.",
                code="crosses_converter_lo",
            )
        return abs(sky_hz - self.lo_hz)

    def sky_hz(self, radio_hz: float) -> float:
        return self.lo_hz - radio_hz if self.above_sky else self.lo_hz + radio_hz


def common_value(names: Sequence[str], values: Sequence[Sequence[float]], what: str) -> float:
    """The "frequency" or the "sample rate" that all these radios or computers have."""
    first = values[0][0]
    tolerance = _SAME_FREQUENCY_HZ if what == "frequency" else _SAME_RATE * first
    for name, own in zip(names, values, strict=True):
        for value in own:
            if not abs(value - first) <= tolerance:
                raise InputError(
                    f"{name} has a {what} of {value:.15g} Hz and {names[0]} one of "
                    f"{first:.15g} Hz, so their channels would drift apart. "
                    f"Choose a {what} that every radio reaches exactly.",
                    code="radios_disagree",
                )
    return first


class StationPart(NamedTuple):
    """Some of a station's radios. The others are on other computers, or are not opened."""

    indices: Sequence[int]
    """Of each radio among the station's sources."""
    switched: bool = False
    """Some radio of the station has a noise switch."""
    others: bool = False
    """The station has more radios than these."""


def _launcher(sources: Sequence[RadioSettings]) -> Launcher:
    return Launcher("hardware.radios.worker", {source.kind for source in sources})


class RadioGroup:
    """Not for two threads at once. A `Tuning` is on the sky, and a `frequency_hz` at the radios."""

    def __init__(
        self,
        sources: Sequence[RadioSettings],
        rows: Sequence[Sequence[int]],
        asked: Tuning,
        converter: Converter,
        closing: Event,
        part: StationPart | None = None,
    ) -> None:
        frequency_hz = converter.radio_hz(asked.center_hz)
        self.radios: list[RadioProcess] = []
        self.clocks = Clocks(closing)
        self.asked, self.converter = asked, converter
        self.several = len(sources) > 1 or bool(part and part.others)
        self.switched = any(s.noise_switch for s in sources) or bool(part and part.switched)
        """Both tell of the whole station."""
        self.noise_on = False
        self._gain_db: float | None = None
        self._run = 0
        self._padding: tuple[tuple[int, str], ...] = ()
        self.ring: RingReader | None = None
        self._ring_file = os.fdopen(anonymous_file(), "rb", 0)
        self._launcher = _launcher(sources)
        try:
            for own in zip(part.indices if part else count(), sources, rows, strict=False):
                radio = RadioProcess(*own, closing)
                radio.launch(self._launcher, self._ring_file.fileno())
                self.radios.append(radio)
            self._open(self.radios)
            self.rate_hz = self._common_rate()
            self.frequency_hz = self._tune(self.radios, frequency_hz)
            self._set_gains(None)
        except BaseException:
            self.close()
            raise
        self._size_buffers()

    @property
    def tuning(self) -> Tuning:
        return Tuning(self.converter.sky_hz(self.frequency_hz), self.rate_hz)

    def asked_gains(self, radio: RadioProcess, new_db: float | None = None) -> Sequence[float]:
        """For each channel: `new_db`, the gain last set, or the station's. Empty without any."""
        given = (db for db in (new_db, self._gain_db, radio.source.gain_db) if db is not None)
        value = next(given, ())
        return value if isinstance(value, tuple) else (value,) * len(radio.source.channels)

    def _open(self, radios: Sequence[RadioProcess]) -> None:
        # SoapySDR's radios are opened one at a time, because their drivers claim every device
        # that they find while they enumerate.
        together = [radio for radio in radios if radio.source.kind != "soapy"]
        for batch in (together, *([radio] for radio in radios if radio not in together)):
            for radio in batch:
                radio.ask("open", plain(radio.source), self.asked.sample_rate_hz)
            for radio, description in zip(batch, answers(batch, _OPEN_S), strict=True):
                radio.description = description
        owners: dict[str | None, RadioProcess] = {}
        for radio in self.radios:
            serial = radio.description.serial
            if serial and owners.setdefault(serial, radio) is not radio:
                raise InputError(
                    f"{owners[serial].name} and {radio.name} are the same radio. "
                    "List all its channels in one source.",
                    code="same_radio",
                )

    def _common_rate(self) -> float:
        rates_hz = [radio.description.rates_hz for radio in self.radios]
        if not 0 < rates_hz[0][0] < math.inf:
            raise InputError(f"{self.radios[0].name} has no sample rate. Check sample_rate_hz.")
        return common_value([radio.name for radio in self.radios], rates_hz, "sample rate")

    @property
    def _formats(self) -> tuple[tuple[int, str], ...]:
        return tuple((len(radio.source.channels), radio.description.dtype) for radio in self.radios)

    def _size_buffers(self) -> None:
        sample_bytes = sum(2 * np.dtype(dtype).itemsize * n for n, dtype in self._formats)
        block = min(self.rate_hz * _BLOCK_S, _BLOCK_LIMIT_BYTES / sample_bytes)
        self.block_samples = 256 * max(round(block / 256), 1)
        buffer_s = min(radio.description.latency_s for radio in self.radios)
        longest = min(self.rate_hz * buffer_s, _BLOCK_LIMIT_BYTES / sample_bytes)
        if len(self.radios) >= _MANY_RADIOS and 2 * self.block_samples <= longest:
            self.block_samples *= 2
        affordable = _RING_SHARE_OF_MEMORY * available_memory_bytes() / sample_bytes
        blocks = math.ceil(min(self.rate_hz * _RING_S, affordable) / self.block_samples)
        self.ring_samples = self.block_samples * max(blocks, _RING_MIN_BLOCKS)

    @property
    def _layout(self) -> RingLayout:
        blocks = self.ring_samples // self.block_samples
        spares = min(_RING_SPARE_BLOCKS, blocks // 2)
        return RingLayout(self.block_samples, blocks, spares, self._formats + self._padding)

    def allocate(self, channels: int) -> None:
        """Have the radios take their memory while the program gets ready. `start` waits for it."""
        rows, dtype = [row for radio in self.radios for row in radio.rows], self._formats[0][1]
        unserved = channels - len(rows)
        # Rows of zeros for the last few channels let blocks be lent, and save a copy of each.
        if 0 < unserved <= 2 + channels // 16 and rows == [*range(len(rows))] and dtype != "int8":
            self._padding = ((unserved, dtype),)
        layout = self._layout
        for number, radio in enumerate(self.radios):
            radio.ask("allocate", layout, number)

    def _prepare_ring(self) -> None:
        layout = self._layout
        for number, radio in enumerate(self.radios):
            radio.ask("prepare", layout, number)
        answers(self.radios)
        self.ring = self.ring or RingReader(self._ring_file.fileno(), layout)
        self.ring.reset()

    def _tune(self, radios: Sequence[RadioProcess], frequency_hz: float) -> float:
        real_hz = call_all(radios, "tune", frequency_hz)
        for radio, own in zip(radios, real_hz, strict=True):
            worst = max(own, key=lambda value: abs(value - frequency_hz))
            if not abs(worst - frequency_hz) <= _ROUNDING_SHARE_OF_BAND * self.rate_hz:
                raise InputError(
                    f"{radio.name}: tuned to {frequency_hz:.12g} Hz, it is at {worst:.12g} Hz. "
                    "Choose a center_hz within its range, or check converter_lo_hz.",
                    code="out_of_range",
                )
        return common_value([radio.name for radio in radios], real_hz, "frequency")

    def _set_gains(self, gain_db: float | None) -> None:
        for radio in self.radios:
            radio.ask("set_gain", self.asked_gains(radio, gain_db) or None)
        for radio, gains_db in zip(self.radios, answers(self.radios), strict=True):
            radio.gains_db = gains_db
        self._gain_db = gain_db

    def tune(self, center_hz: float) -> None:
        with self._all_or_none(self._apply_frequency):
            self.frequency_hz = self._tune(self.radios, self.converter.radio_hz(center_hz))
            self.asked = replace(self.asked, center_hz=center_hz)

    def set_gain(self, gain_db: float) -> None:
        with self._all_or_none(self._apply_gains):
            self._set_gains(gain_db)

    @contextmanager
    def _all_or_none(self, restore: Callable[[RadioProcess], None]) -> Iterator[None]:
        """After a failure, a radio that does not take the value in force is to be opened again."""
        try:
            yield
        except (InputError, RunError):
            for radio in (radio for radio in self.radios if not radio.broken):
                try:
                    restore(radio)
                except (InputError, RunError):
                    radio.disconnect()
            raise

    def _apply_frequency(self, radio: RadioProcess) -> None:
        real_hz = self._tune([radio], self.converter.radio_hz(self.asked.center_hz))
        if abs(real_hz - self.frequency_hz) > _SAME_FREQUENCY_HZ:
            raise RunError(f"{radio.name} now tunes to {real_hz:.15g} Hz. Start the program again.")

    def _apply_gains(self, radio: RadioProcess) -> None:
        known = tuple(gain for gain in radio.gains_db if gain is not None)
        radio.gains_db = radio.call("set_gain", self.asked_gains(radio) or known or None)

    @property
    def phases_repeat(self) -> bool:
        """Whether a calibration from an earlier start holds, as stated or as known."""
        stated = [radio.source.phases_repeat for radio in self.radios]
        if stated != [None]:
            return all(stated)
        return self.radios[0].description.phases_repeat or len(self.radios[0].rows) == 1

    @property
    def gap_keeps_phases(self) -> bool:
        """Whether a calibration is certain to hold after a radio has dropped samples."""
        return not self.several and self.radios[0].description.gap_keeps_phases

    @property
    def switches(self) -> list[RadioProcess]:
        return [radio for radio in self.radios if radio.source.noise_switch is not None]

    @property
    def broken(self) -> bool:
        return any(radio.broken for radio in self.radios)

    def switch_noise(self, on: bool) -> None:
        """A radio whose switch fails is left to be opened again, with the noise off."""
        self.noise_on = on
        try:
            call_all(self.switches, "switch_noise", on)
        except (InputError, RunError):
            self.noise_on = False
            for radio in self.switches:
                radio.disconnect()
            raise

    def stop(self) -> None:
        running = [radio for radio in self.radios if not radio.broken]
        for radio in running:
            radio.ask("stop")
        for radio in running:
            try:
                radio.answer(_STOP_S)
            except (InputError, RunError):
                radio.broken = True

    def reopen(self) -> None:
        """Open the broken radios again, in new processes."""
        broken = [radio for radio in self.radios if radio.broken]
        close_all(broken)
        for_each(broken, self._reopen)
        call_all(self.switches, "switch_noise", self.noise_on)

    def _reopen(self, radio: RadioProcess) -> None:
        if not self._launcher.alive:
            self._launcher.close()
            self._launcher = _launcher([each.source for each in self.radios])
        radio.launch(self._launcher, self._ring_file.fileno())
        before = radio.description
        try:
            self._open([radio])
            if _STREAM_FORMAT(radio.description) != _STREAM_FORMAT(before):
                raise RunError(
                    f"{radio.name} came back with another sample rate or format. "
                    "Set it up as it was, or start the program again."
                )
            self._apply_frequency(radio)
            self._apply_gains(radio)
        except (InputError, RunError):
            radio.description = before
            radio.disconnect()
            raise

    def time_ns(self, index: int) -> int:
        return self.clocks.origin_ns + round(index * 1e9 / self.rate_hz)

    def start(self, lead_s: float, not_before: int) -> Start:
        """Have all radios start at the same instant, `lead_s` from now."""
        self._prepare_ring()
        shifts_ns = self.clocks.synchronise(self.radios)

        elapsed_s = (time.monotonic_ns() + self.clocks.offset_ns - self.clocks.origin_ns) / 1e9
        earliest = max((elapsed_s + lead_s) * self.rate_hz, not_before)
        index = self.block_samples * math.ceil(earliest / self.block_samples)
        start_ns = self.time_ns(index)
        self._run += 1
        for radio, shift_ns in zip(self.radios, shifts_ns, strict=True):
            start = Start(
                run=self._run,
                index=index,
                monotonic_s=(start_ns - self.clocks.offset_ns) / 1e9,
                clock_ns=None if shift_ns is None else start_ns + shift_ns,
                block_samples=self.block_samples,
                inverted=self.converter.inverted,
            )
            radio.ask("start", start)
        answers(self.radios)
        return start

    def close(self) -> None:
        close_all(self.radios)
        self._launcher.close()
        if self.ring is not None:
            self.ring.close()
        self.ring = None
        self._ring_file.close()
