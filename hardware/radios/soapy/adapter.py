"""The SoapySDR adapter: its stream, its controls and its clock."""

import time
from collections.abc import Sequence
from contextlib import suppress
from ctypes import byref, c_double, c_int, c_long, c_longlong, c_size_t, c_void_p
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError, RunError
from hardware.radios.radio import Description, Radio, Read, StreamError, parse_args
from hardware.radios.soapy import library as soapy
from hardware.radios.soapy.library import RX, DriverError
from hardware.radios.soapy.setup import SoapySetup

if TYPE_CHECKING:
    from hardware.radios.settings import SoapySettings

_DTYPES = {"CS8": "int8", "CS16": "int16", "CF32": "float32"}
_READ_TIMEOUT_US = 100_000
_PULSE_TIMEOUT_S = 1.5
_NO_PULSE = ("internal", "none")
_ERRORS = {
    soapy.STREAM_ERROR: "a stream error",
    soapy.CORRUPTION: "corrupt or misaligned samples",
    soapy.TIME_ERROR: "a start that came too late",
}


class SoapyRadio(Radio):
    def __init__(self, settings: "SoapySettings", rate_hz: float) -> None:
        self._settings, self._channels = settings, settings.channels
        self._setup = SoapySetup(settings)
        self._device = self._setup.device
        self._flags, self._time_ns, self._limit = c_int(), c_longlong(), c_size_t()
        self._addresses = (c_size_t * len(self._channels))()
        self._into: Samples | None = None
        # Some drivers stream channels in ascending order only. These are their rows in a read.
        self._rows = np.argsort(self._channels).astype(np.uintp)
        try:
            self.description = self._configure(rate_hz)
        except BaseException:
            self._setup.close()
            raise

    def _configure(self, rate_hz: float) -> Description:
        settings, setup, device = self._settings, self._setup, self._device
        rates_hz = setup.configure(rate_hz)
        driver = setup.driver
        self._format, full_scale = self._choose_format()
        self._set_up_stream()

        timestamps = self._has_timestamps()
        has_clock = timestamps and driver.clock_runs_idle and device("hasHardwareTime", "")
        pps = settings.time_source is not None and settings.time_source.lower() not in _NO_PULSE
        if pps and not has_clock:
            raise InputError(
                "it has no clock that a pulse could set. Remove time_source.", code="not_offered"
            )
        if settings.gain_db is not None and (top_db := self._upright(self._channels[0], 0.0)):
            setup.warn(
                "gain_mirrored",
                f"its driver counts reductions of gain, so it is given {top_db:g} less gain_db. "
                f"Release 0.1 gave it gain_db itself: for that gain, write {top_db:g} less the old "
                "value.",
            )
        serial = device("getHardwareInfo").get(driver.serial_key)
        serial = serial or parse_args(settings.args).get("serial")
        return Description(
            identity=f"{device('getHardwareKey') or driver.name} ({settings.args})",
            serial=serial and f"{driver.name} {serial}",
            rates_hz=rates_hz,
            dtype=_DTYPES[self._format],
            full_scale=full_scale,
            has_clock=has_clock,
            pps=pps,
            timestamps=timestamps and settings.timestamps,
            latency_s=device("getStreamMTU", self._stream) / max(rates_hz[0], 1.0),
            phases_repeat=driver.phases_repeat,
            gap_keeps_phases=driver.gap_keeps_phases,
            keeps_dc=not all(device("hasDCOffsetMode", RX, each) for each in self._channels),
            settings=tuple(dict.fromkeys(setup.choices)),
            notices=tuple(dict.fromkeys(setup.notices)),
        )

    def _has_timestamps(self) -> bool:
        """Whether the hardware stamps this stream. Warns where the driver's build is at fault."""
        driver, several = self._setup.driver, len(self._channels) > 1
        if driver.timestamps_arg is None:
            return driver.timestamps
        key, value = driver.timestamps_arg
        if key in self._device.names("getStreamArgsInfo", RX, self._channels[0]):
            given = parse_args(self._settings.stream_args).get(key, "auto")
            return given == value or (given == "auto" and not several)
        if several:
            self._setup.warn(
                "driver_too_old",
                "this build of its driver always asks for timestamps, with which several channels "
                f"are reported to overflow at every read. {driver.newer_build}",
            )
        return True

    def _set_up_stream(self) -> None:
        self._into = None
        numbers = (c_size_t * len(self._channels))(*sorted(self._channels))
        # Of two values for one key, SoapySDR takes the later.
        options = soapy.keywords(f"{self._setup.driver.stream_args},{self._settings.stream_args}")
        try:
            self._stream = self._device(
                "setupStream", RX, self._format, numbers, len(numbers), options
            )
        except DriverError as error:
            raise InputError(
                f"it cannot stream channels {list(self._channels)} as {self._format}: {error}. "
                + self._setup.driver.stream_advice,
                code="stream_refused",
            ) from None

    def _choose_format(self) -> tuple[str, float]:
        """The radio's own format, where it is one whose full scale the driver tells."""
        full_scale, first = c_double(), self._channels[0]
        name = self._device("getNativeStreamFormat", RX, first, byref(full_scale))
        if (
            self._settings.sample_format == "native"
            and name in ("CS8", "CS16")
            and name in self._device.names("getStreamFormats", RX, first)
            and 1 < full_scale.value <= 32768
        ):
            return name, full_scale.value
        return "CF32", 1.0

    def tune(self, frequency_hz: float) -> tuple[float, ...]:
        wanted_hz = [frequency_hz] * len(self._channels)
        return self._setup.set_each("its frequency in Hz", "Frequency", wanted_hz, None)

    def set_gain(self, gain_db: Sequence[float] | None) -> tuple[float | None, ...]:
        if gain_db is not None:
            for channel, wanted in zip(self._channels, gain_db, strict=True):
                span = self._device("getGainRange", RX, channel)
                if span.minimum < span.maximum and not span.minimum <= wanted <= span.maximum:
                    raise InputError(
                        f"gain_db {wanted:g} is beyond its range. "
                        f"Choose {span.minimum:g} to {span.maximum:g}.",
                        code="setting_refused",
                    )
            self._setup.set_each("gain_db", "Gain", [*map(self._upright, self._channels, gain_db)])
        return tuple(map(self._real_gain_db, self._channels))

    def _upright(self, channel: int, gain_db: float) -> float:
        """Where the driver's gain is a reduction, mirror it in its range, either way."""
        if self._setup.driver.gain_reduction not in self._device.names("listGains", RX, channel):
            return gain_db
        span = self._device("getGainRange", RX, channel)
        return float(span.minimum + span.maximum - gain_db)

    def _real_gain_db(self, channel: int) -> float:
        device, real_gain_db = self._device, self._setup.driver.real_gain_db
        if real_gain_db is None:
            return self._upright(channel, device("getGain", RX, channel))
        names = device.names("listGains", RX, channel)
        return real_gain_db({name: device("getGainElement", RX, channel, name) for name in names})

    def switch_noise(self, on: bool) -> None:
        self._setup.switch_noise(on)

    def clock_offset(self) -> tuple[int, int]:
        """The radio's clock less the monotonic one, and the uncertainty of that, in ns."""
        readings = []
        for _ in range(3):
            before = time.monotonic_ns()
            clock_ns = self._device("getHardwareTime", "")
            half = (time.monotonic_ns() - before) // 2
            readings.append((clock_ns - before - half, half))
        return min(readings, key=lambda reading: reading[1])

    def set_clock(self, offset_ns: int) -> None:
        """Set the clock to the monotonic one plus `offset_ns`, if it can be set."""
        with suppress(DriverError):
            self._device("setHardwareTime", time.monotonic_ns() + offset_ns, "")

    def set_clock_at_pulse(self, clock_ns: int) -> None:
        self._device("setHardwareTime", clock_ns, "PPS")

    def await_pulse(self) -> int:
        """The monotonic time of the next pulse, in ns."""
        last = self._device("getHardwareTime", "PPS")
        deadline = time.monotonic() + _PULSE_TIMEOUT_S
        while time.monotonic() < deadline:
            time.sleep(0.002)
            if self._device("getHardwareTime", "PPS") != last:
                return time.monotonic_ns()
        raise RunError(
            "no PPS pulse reaches it. Check the PPS cable and time_source.", code="no_pulse"
        )

    def prepare(self) -> None:
        if self._setup.driver.slow_first_activation:
            self.start()
            self._device("deactivateStream", self._stream, 0, 0)

    def start_at(self, clock_ns: int) -> bool:
        try:
            return not self._device("activateStream", self._stream, soapy.HAS_TIME, clock_ns, 0)
        except DriverError:
            return False

    def start(self) -> None:
        if code := self._device("activateStream", self._stream, 0, 0, 0):
            cause = f"its stream does not start (SoapySDR code {code})"
            raise StreamError("driver_failed", cause, reopen=True)

    def _aim(self, into: Samples) -> None:
        """Prepare all that is the same for every read into this array."""
        # The driver is given bare addresses, and checks nothing.
        assert into.flags.c_contiguous
        assert (into.dtype.name, len(into)) == (self.description.dtype, len(self._channels))
        self._into, self._columns, self._step = into, into.shape[1], into.strides[1]
        self._first = into.ctypes.data
        self._starts = self._rows * into.strides[0] + self._first
        self._address_array = np.ctypeslib.as_array(self._addresses)
        self._read_stream = partial(
            soapy.unchecked("SoapySDRDevice_readStream"),
            c_void_p(self._device.handle),
            c_void_p(self._stream),
            self._addresses,
            self._limit,
            byref(self._flags),
            byref(self._time_ns),
            c_long(_READ_TIMEOUT_US),
        )

    def read(self, into: Samples, offset: int, limit: int) -> Read:
        if into is not self._into:
            self._aim(into)
        assert 0 <= offset <= self._columns - limit
        if len(self._channels) == 1:  # numpy would cost more than a short read itself
            self._addresses[0] = self._first + offset * self._step
        else:
            np.add(self._starts, offset * self._step, out=self._address_array)
        self._flags.value, self._limit.value = 0, limit
        count = self._read_stream()
        if count > 0:
            flags = self._flags.value
            time_ns = self._time_ns.value if flags & soapy.HAS_TIME else None
            return Read(count, time_ns, flags & soapy.END_ABRUPT != 0)
        if count in (0, soapy.TIMEOUT, soapy.OVERFLOW):
            return Read(0, overflow=count == soapy.OVERFLOW)
        if thrown := self._device.last_error():
            raise StreamError("driver_failed", f"the driver failed: {thrown}", reopen=True)
        raise StreamError(
            "stream_error", f"it reports {_ERRORS.get(count, f'SoapySDR error {count}')}"
        )

    def stop(self) -> None:
        self._device("deactivateStream", self._stream, 0, 0)
        # What the driver still holds of the old stream would lead the next run.
        self._device("closeStream", self._stream)
        self._set_up_stream()

    def close(self) -> None:
        self._device("closeStream", self._stream)
        self._setup.close()
