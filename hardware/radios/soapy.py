"""The SoapySDR adapter.

Drivers round what they are given, and accept what they do not implement without a word.
So everything that is set here is looked up first and read back afterwards.
"""

import time
from collections.abc import Sequence
from contextlib import suppress
from ctypes import byref, c_double, c_int, c_longlong, c_size_t
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dsp.arrays import Samples
from dsp.errors import InputError, RunError
from hardware.radios import soapy_library as soapy
from hardware.radios.radio import Description, Read, StreamError, as_text, parse_args
from hardware.radios.soapy_library import RX, Device, DriverError

if TYPE_CHECKING:
    from hardware.radios.settings import SoapySettings

_DTYPES = {"CS8": "int8", "CS16": "int16", "CF32": "float32"}
_READ_TIMEOUT_US = 100_000
_LOCK_TIMEOUT_S = 3.0
_PULSE_TIMEOUT_S = 1.5
_NO_PULSE = ("internal", "none")
# It flags as hardware time what it has counted on the host, after the losses on USB.
_COUNTING_DRIVERS = ("rtlsdr",)
_ERRORS = {
    soapy.STREAM_ERROR: "a stream error",
    soapy.CORRUPTION: "corrupt or misaligned samples",
    soapy.TIME_ERROR: "a start that came too late",
}


def _make(args: str) -> Device:
    wanted = parse_args(args)
    found = soapy.matches(args)
    if len(found) > 1 and wanted.keys() == {"driver"}:
        serials = ", ".join(radio.get("serial", "?") for radio in found)
        raise InputError(f"args fits {len(found)} radios. Add serial= with one of {serials}.")
    try:
        # Finding nothing, SoapySDR still calls the driver, which may then take any radio.
        if "serial" in wanted and not found:
            raise DriverError("the driver finds no radio with this serial")
        return Device(args)
    except DriverError as error:
        installed = ", ".join(Path(path).stem for path in soapy.modules()) or "none"
        raise RunError(
            f"cannot be opened: {error}. Check its power, its link and args, that no other "
            f"program has it, and that its driver is among the SoapySDR modules: {installed}."
        ) from None


class SoapyRadio:
    stops_to_change = False

    def __init__(self, settings: "SoapySettings", rate_hz: float) -> None:
        self._settings = settings
        self._channels = settings.channels
        self._device = _make(settings.args)
        self._choices: list[str] = []
        self._warnings: list[str] = []
        self._flags, self._time_ns = c_int(), c_longlong()
        self._read_stream = soapy.library().SoapySDRDevice_readStream
        try:
            self.description = self._configure(rate_hz)
        except BaseException:
            self._device("unmake")
            raise

    def _configure(self, rate_hz: float) -> Description:
        settings, device = self._settings, self._device
        count = device("getNumChannels", RX)
        if max(self._channels) >= count:
            raise InputError(
                f"channels names {max(self._channels)}, but the radio has {count}, counted from 0."
            )
        self._select("clock_source", "ClockSource", settings.clock_source)
        self._select("time_source", "TimeSource", settings.time_source)
        self._await_lock()
        for key, value in settings.settings.items():
            self._write_setting(key, as_text(value))
            self._choices.append(f"{key}={as_text(value)}")
        self.switch_noise(False)
        rates_hz = self._set_each("sample_rate_hz", "SampleRate", [rate_hz] * len(self._channels))
        self._configure_channels()

        self._format, full_scale = self._choose_format()
        self._set_up_stream()

        has_clock = device("hasHardwareTime", "")
        pps = settings.time_source is not None and settings.time_source.lower() not in _NO_PULSE
        if pps and not has_clock:
            raise InputError("it has no clock that a pulse could set. Remove time_source.")
        args = parse_args(settings.args)
        serial = device("getHardwareInfo").get("serial") or args.get("serial")
        return Description(
            identity=f"{device('getHardwareKey') or args['driver']} ({settings.args})",
            serial=serial and f"{args['driver']} {serial}",
            rates_hz=rates_hz,
            dtype=_DTYPES[self._format],
            full_scale=full_scale,
            has_clock=has_clock,
            pps=pps,
            timestamps=settings.timestamps and args["driver"] not in _COUNTING_DRIVERS,
            latency_s=device("getStreamMTU", self._stream) / max(rates_hz[0], 1.0),
            settings=tuple(dict.fromkeys(self._choices)),
            warnings=tuple(dict.fromkeys(self._warnings)),
        )

    def _configure_channels(self) -> None:
        settings, device = self._settings, self._device
        for n, channel in enumerate(self._channels):
            antenna = settings.antenna
            antenna = antenna[n] if isinstance(antenna, tuple) else antenna
            self._select("antenna", "Antenna", antenna, RX, channel)
            for key, mode, automatic in (
                ("agc", "GainMode", False),
                ("dc_correction", "DCOffsetMode", settings.dc_correction),
                ("iq_correction", "IQBalanceMode", settings.iq_correction),
            ):
                if device(f"has{mode}", RX, channel):
                    device(f"set{mode}", RX, channel, automatic)
                    # Drivers that cannot tell answer False, so only True says anything.
                    if device(f"get{mode}", RX, channel) and not automatic:
                        self._warnings.append(f"{key} stays on, and may move gains and phases.")
                        automatic = True
                    self._choices.append(f"{key}={as_text(automatic)}")
        if settings.bandwidth_hz is not None:
            asked_hz = [settings.bandwidth_hz] * len(self._channels)
            real_hz = self._set_each("bandwidth_hz", "Bandwidth", asked_hz)
            if not all(real_hz):
                raise InputError("its bandwidth cannot be set. Remove bandwidth_hz.")
            self._choices += [f"bandwidth_hz={value:.12g}" for value in real_hz]

    def _select(self, key: str, what: str, wanted: str | None, *where: int) -> None:
        if wanted is None:
            return
        offered = self._device.names(f"list{what}s", *where)
        choice = next((name for name in offered if name.lower() == wanted.lower()), None)
        if choice is None:
            remedy = f"Use one of {', '.join(offered)}" if offered else f"Remove {key}"
            raise InputError(f"it has no {key} {wanted!r}. {remedy}.")
        self._device(f"set{what}", *where, choice)
        if (real := self._device(f"get{what}", *where)) != choice:
            raise RunError(f"{key} stays at {real!r} when set to {choice!r}. Check its cable.")
        self._choices.append(f"{key}={choice}")

    def _await_lock(self) -> None:
        source = (self._settings.clock_source or "internal").lower()
        if source == "internal" or "ref_locked" not in self._device.names("listSensors"):
            return
        deadline = time.monotonic() + _LOCK_TIMEOUT_S
        while self._device("readSensor", "ref_locked") != "true":
            if time.monotonic() > deadline:
                raise RunError("it does not lock to its reference. Check the 10 MHz and its level.")
            time.sleep(0.05)

    def _write_setting(self, key: str, value: str) -> None:
        self._device("writeSetting", key, value)
        real = self._device("readSetting", key)
        if real.lower() == value.lower():
            return
        with suppress(ValueError):
            truth = {"true": "1", "false": "0"}
            if float(truth.get(real, real)) == float(truth.get(value, value)):
                return
        known = self._device.names("getSettingInfo")
        if real:
            raise InputError(f"its setting {key} stays at {real!r} when set to {value!r}.")
        if key not in known:
            raise InputError(f"it has no setting {key!r}. It has: {', '.join(known) or 'none'}.")

    def _set_each(
        self, key: str, what: str, values: Sequence[float], *more: None
    ) -> tuple[float, ...]:
        for channel, value in zip(self._channels, values, strict=True):
            try:
                self._device(f"set{what}", RX, channel, value, *more)
            except DriverError as error:
                raise InputError(
                    f"it refuses {value:.12g} as {key}: {error}. Choose a value within its range."
                ) from None
        # Only now: channels that share an oscillator or a clock move one another.
        return tuple(self._device(f"get{what}", RX, channel) for channel in self._channels)

    def _set_up_stream(self) -> None:
        numbers = (c_size_t * len(self._channels))(*self._channels)
        options = soapy.keywords(self._settings.stream_args)
        try:
            self._stream = self._device(
                "setupStream", RX, self._format, numbers, len(numbers), options
            )
        except DriverError as error:
            raise InputError(
                f"it cannot stream channels {list(self._channels)} as {self._format}: {error}. "
                "Check channels, sample_format and stream_args."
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
        return self._set_each("its frequency in Hz", "Frequency", wanted_hz, None)

    def set_gain(self, gain_db: Sequence[float] | None) -> tuple[float | None, ...]:
        if gain_db is None:
            return tuple(self._device("getGain", RX, channel) for channel in self._channels)
        for channel, wanted in zip(self._channels, gain_db, strict=True):
            span = self._device("getGainRange", RX, channel)
            if span.minimum < span.maximum and not span.minimum <= wanted <= span.maximum:
                raise InputError(
                    f"gain_db {wanted:g} is beyond its range. "
                    f"Choose {span.minimum:g} to {span.maximum:g}."
                )
        return self._set_each("gain_db", "Gain", gain_db)

    def switch_noise(self, on: bool) -> None:
        switch, device = self._settings.noise_switch, self._device
        if switch is None:
            return
        value = switch.on if on else switch.off
        if switch.setting is not None:
            self._write_setting(switch.setting, as_text(value))
            return
        bank, banks = switch.gpio_bank, device.names("listGPIOBanks")
        if bank not in banks:
            raise InputError(f"it has no gpio_bank {bank!r}. It has: {', '.join(banks) or 'none'}.")
        mask = 1 << (switch.gpio_pin or 0)
        level = mask if value else 0
        device("writeGPIOMasked", bank, level, mask)
        device("writeGPIODirMasked", bank, mask, mask)
        if device("readGPIO", bank) & mask != level:
            raise RunError(
                f"pin {switch.gpio_pin} of {bank} does not follow noise_switch. Check its wiring."
            )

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
        raise RunError("no PPS pulse reaches it. Check the PPS cable and time_source.")

    def start_at(self, clock_ns: int) -> bool:
        try:
            return bool(
                self._device("activateStream", self._stream, soapy.HAS_TIME, clock_ns, 0) == 0
            )
        except DriverError:
            return False

    def start(self) -> None:
        if code := self._device("activateStream", self._stream, 0, 0, 0):
            raise StreamError(f"its stream does not start (SoapySDR code {code})", reopen=True)

    def read(self, into: Samples, offset: int, limit: int) -> Read:
        # The driver is given bare addresses, and checks nothing.
        assert into.flags.c_contiguous
        assert (into.dtype.name, len(into)) == (self.description.dtype, len(self._channels))
        assert 0 <= offset <= into.shape[1] - limit
        first = into.ctypes.data + offset * into.strides[1]
        rows = np.arange(first, first + into.nbytes, into.strides[0], dtype=np.uintp)
        self._flags.value = 0
        count = self._read_stream(
            self._device.handle,
            self._stream,
            rows.ctypes.data,
            limit,
            byref(self._flags),
            byref(self._time_ns),
            _READ_TIMEOUT_US,
        )
        if count > 0:
            flags = self._flags.value
            time_ns = self._time_ns.value if flags & soapy.HAS_TIME else None
            return Read(count, time_ns, overflow=bool(flags & soapy.END_ABRUPT))
        if count in (0, soapy.TIMEOUT, soapy.OVERFLOW):
            return Read(0, overflow=count == soapy.OVERFLOW)
        if thrown := self._device.last_error():
            raise StreamError(f"the driver failed: {thrown}", reopen=True)
        raise StreamError(f"it reports {_ERRORS.get(count, f'SoapySDR error {count}')}")

    def stop(self) -> None:
        self._device("deactivateStream", self._stream, 0, 0)
        # What the driver still holds of the old stream would lead the next run.
        self._device("closeStream", self._stream)
        self._set_up_stream()

    def close(self) -> None:
        self._device("closeStream", self._stream)
        self._device("unmake")
