"""Opens a SoapySDR device, and applies the settings of its `[[source]]`.

Drivers round what they are given, and silently accept what they do not implement. So everything
that is set here is looked up first and read back afterwards.
"""

import os
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from dsp.errors import InputError, RunError
from dsp.notices import Notice, warning
from hardware.radios.drivers import Driver, find_driver
from hardware.radios.radio import as_text, parse_args
from hardware.radios.soapy import library as soapy
from hardware.radios.soapy.bias_tees import switch_pins
from hardware.radios.soapy.library import RX, Device, DriverError

if TYPE_CHECKING:
    from hardware.radios.settings import SoapySettings

_LOCK_TIMEOUT_S = 3.0


def missing_module(driver: Driver) -> str:
    installed = ", ".join(soapy.registered_drivers()) or "none"
    remedy = "Check driver= in args, and install its module."
    if driver.package:
        remedy = f"On Debian: {soapy.INSTALL_MODULE}{driver.package}."
    if driver.coherent_settings:
        remedy += f" {driver.newer_build}"
    return f"SoapySDR has no {driver.name} driver (it has: {installed}). {remedy}"


def _open(args: str, driver: Driver, pins: Sequence[int]) -> tuple[Device, bool]:
    """The device, and whether the driver had to search the network for it."""
    if driver.refusal:
        raise InputError(driver.refusal, code="driver_unfit")
    for name, value in driver.environment.items():
        if not (own := os.environ.get(name, "")).startswith(value):
            os.environ[name] = f"{value}:{own}".rstrip(":")
    wanted, usb = parse_args(args), parse_args(driver.usb_args)
    direct = any(wanted.get(key) for key in driver.direct_keys)
    searches = bool(driver.search_remedy) and not direct
    if searches and usb and all(wanted.get(key, value) == value for key, value in usb.items()):
        on_usb = f"{args},{driver.usb_args}"
        if usb.keys() <= wanted.keys() or soapy.matches(on_usb):
            args, searches = on_usb, False

    found = soapy.matches(args)
    if len(found) > 1 and wanted.keys() == {"driver"}:
        serials = ", ".join(radio.get("serial", "?") for radio in found)
        raise InputError(
            f"args fits {len(found)} radios. Add serial= with one of {serials}.",
            code="several_radios",
        )
    try:
        # Finding nothing, SoapySDR still calls the driver, which may then take any radio.
        if "serial" in wanted and not found:
            raise DriverError("the driver finds no radio with this serial")
        if pins:
            switch_pins(wanted["serial"], pins, True)
        return Device(args), searches
    except DriverError as error:
        if driver.name not in soapy.registered_drivers():
            raise RunError(
                f"cannot be opened: {missing_module(driver)}", code="driver_missing"
            ) from None
        raise RunError(
            f"cannot be opened: {error}. Check its power, its link and args, and that no other "
            f"program has it. {driver.open_advice}".strip(),
            code="radio_unreachable",
        ) from None


class SoapySetup:
    """An open device, with a record of what was set on it and what could not be."""

    def __init__(self, settings: "SoapySettings") -> None:
        self._settings, self._channels = settings, settings.channels
        self.driver = find_driver(parse_args(settings.args)["driver"])
        self.device, searched = _open(settings.args, self.driver, settings.bias_tee_pins)
        self.choices: list[str] = []
        self.notices: list[Notice] = []
        if searched:
            remedy = self.driver.search_remedy
            self.warn(
                "driver_searches", f"its driver searches the network at every start. {remedy}"
            )

    def warn(self, code: str, text: str) -> None:
        self.notices.append(warning(code, text))

    def _will_drift(self, cause: str) -> None:
        self.warn("phases_drift", f"phases will drift between the radios, as {cause}")

    def configure(self, rate_hz: float) -> tuple[float, ...]:
        """Apply all but the frequency and the gain. Returns every channel's real sample rate."""
        settings, device = self._settings, self.device
        hardware = [device("getHardwareKey"), *device("getHardwareInfo").values()]
        self.driver = find_driver(self.driver.name, " ".join(hardware))
        count = device("getNumChannels", RX)
        if max(self._channels) >= count:
            raise InputError(
                f"channels names {max(self._channels)}, but the radio has {count}, counted from 0.",
                code="no_such_channel",
            )
        self._select("clock_source", "ClockSource", settings.clock_source)
        self._select("time_source", "TimeSource", settings.time_source)
        self._check_reference()
        self._write_settings()
        self.switch_noise(False)
        rates_hz = self.set_each("sample_rate_hz", "SampleRate", [rate_hz] * len(self._channels))
        self._check_rate(rates_hz[0])
        for n, channel in enumerate(self._channels):
            antenna = settings.antenna
            antenna = antenna[n] if isinstance(antenna, tuple) else antenna
            self._select("antenna", "Antenna", antenna, RX, channel)
            self._set_corrections(channel)
        if self.driver.shared_connectors:
            self._check_connectors()
        if settings.bandwidth_hz is not None:
            asked_hz = [settings.bandwidth_hz] * len(self._channels)
            real_hz = self.set_each("bandwidth_hz", "Bandwidth", asked_hz)
            if not all(real_hz):
                raise InputError("its bandwidth cannot be set. Remove bandwidth_hz.")
            self.choices += [f"bandwidth_hz={value:.12g}" for value in real_hz]
        return rates_hz

    def _check_rate(self, rate_hz: float) -> None:
        """Some drivers read back any rate, while the radio runs at another."""
        if self.driver.unlisted_rates:
            return
        listed = sorted(self.device.ranges("getSampleRateRange", RX, self._channels[0]))
        if listed and not any(low - 1 <= rate_hz <= high + 1 for low, high in listed):
            names = (f"{low:.12g}" + f" to {high:.12g}" * (high > low) for low, high in listed)
            raise InputError(
                f"its driver does not list a sample rate of {rate_hz:.12g}, and may run at "
                f"another. Set sample_rate_hz to one of {', '.join(names)}.",
                code="rate_not_listed",
            )

    def close(self) -> None:
        self.device("unmake")
        if pins := self._settings.bias_tee_pins:
            with suppress(DriverError):  # a dongle that is unplugged powers nothing
                switch_pins(parse_args(self._settings.args)["serial"], pins, False)

    def _select(self, key: str, what: str, wanted: str | None, *where: int) -> None:
        if wanted is None:
            return
        offered = self.device.names(f"list{what}s", *where)
        choice = next((name for name in offered if name.lower() == wanted.lower()), None)
        if choice is None:
            if offered:
                remedy = f"Use one of {', '.join(offered)}."
            else:
                remedy = self._reference_remedy() if key == "clock_source" else f"Remove {key}."
            raise InputError(f"it has no {key} {wanted!r}. {remedy}", code="not_offered")
        self.device(f"set{what}", *where, choice)
        if (real := self.device(f"get{what}", *where)) != choice:
            raise RunError(
                f"{key} stays at {real!r} when set to {choice!r}. Check its cable.",
                code="setting_ignored",
            )
        self.choices.append(f"{key}={choice}")

    def _reference_remedy(self) -> str:
        """For a driver that lists no clock sources."""
        if self.driver.reference_input:
            return f"This build of its driver cannot select a reference. {self.driver.newer_build}"
        return (
            "Its driver cannot select a reference. Radios are coherent only on a common clock, so "
            "remove clock_source only if their wiring alone gives them one."
        )

    def _check_reference(self) -> None:
        device, external = self.device, self.driver.reference_input
        if not (external or self._settings.clock_source):
            return
        if device("getClockSource").lower() in ("", "internal"):
            if external:
                remedy = f'Unless it supplies their reference, set clock_source = "{external}".'
                if not device.names("listClockSources"):
                    remedy = self._reference_remedy()
                self._will_drift(f"it runs on its own reference clock. {remedy}")
        elif self._settings.clock_source and "ref_locked" in device.names("listSensors"):
            deadline = time.monotonic() + _LOCK_TIMEOUT_S
            while device("readSensor", "ref_locked") != "true":
                if time.monotonic() > deadline:
                    raise RunError(
                        "it does not lock to its reference. Check the 10 MHz and its level.",
                        code="reference_unlocked",
                    )
                time.sleep(0.05)

    def _write_settings(self) -> None:
        values = {key: as_text(value) for key, value in self._settings.settings.items()}
        for key, needed in self.driver.coherent_settings.items():
            if key not in values and key not in self.device.names("getSettingInfo"):
                self._will_drift(
                    f"this build of its driver cannot set {key} = {needed}. "
                    f"{self.driver.newer_build}"
                )
            elif values.setdefault(key, needed) != needed:
                self._will_drift(f"it has {key} = {values[key]}. Set it to {needed}.")
        for key, value in values.items():
            self._write_setting(key, value)
            self.choices.append(f"{key}={value}")

    def _write_setting(self, key: str, value: str) -> None:
        driver, known = self.driver, self.device.names("getSettingInfo")
        if key not in known and key in (*driver.coherent_settings, *driver.unreadable_settings):
            raise InputError(
                f"this build of its driver has no setting {key!r}. {driver.newer_build}",
                code="driver_too_old",
            )
        self.device("writeSetting", key, value)
        real = self.device("readSetting", key)
        if real.lower() == value.lower() or key in driver.unreadable_settings:
            return
        with suppress(ValueError):
            truth = {"true": "1", "false": "0"}
            if float(truth.get(real, real)) == float(truth.get(value, value)):
                return
        if real:
            raise InputError(
                f"its setting {key} stays at {real!r} when set to {value!r}.",
                code="setting_ignored",
            )
        if key not in known:
            raise InputError(
                f"it has no setting {key!r}. It has: {', '.join(known) or 'none'}.",
                code="not_offered",
            )

    def _set_corrections(self, channel: int) -> None:
        device, settings = self.device, self._settings
        for key, mode, automatic in (
            ("agc", "GainMode", False),
            ("dc_correction", "DCOffsetMode", settings.dc_correction),
        ):
            if device(f"has{mode}", RX, channel):
                device(f"set{mode}", RX, channel, automatic)
                # Drivers that cannot tell answer False, so only True says anything.
                if device(f"get{mode}", RX, channel) and not automatic:
                    self.warn("correction_on", f"{key} stays on, and may move gains and phases.")
                    automatic = True
                self.choices.append(f"{key}={as_text(automatic)}")

        # The mode is only read. SoapySDR 0.8.1's C function for setting it calls setIQBalance by
        # mistake (DeviceC.cpp), which would apply the flag as a correction.
        tracking = self.driver.iq_tracking_stays_on
        if device("hasIQBalanceMode", RX, channel):
            tracking = device("getIQBalanceMode", RX, channel)
            self.choices.append(f"iq_correction={as_text(tracking)}")
        if tracking and not settings.iq_correction:
            self.warn(
                "correction_on",
                "its IQ correction cannot be switched off through SoapySDR, and moves phases as "
                "it adapts. Set interval_s under [calibration] to follow that with a noise source, "
                "and iq_correction = true to accept it.",
            )
        elif settings.iq_correction and not tracking:
            self.warn(
                "correction_off",
                "its IQ correction cannot be switched on through SoapySDR. Remove iq_correction.",
            )

    def _check_connectors(self) -> None:
        # The mapping names each channel's daughterboard and front end, as in "A:0 A:1 B:0 B:1".
        slots = [word.partition(":")[0] for word in self.device("getFrontendMapping", RX).split()]
        users: dict[tuple[str, str], int] = {}
        for channel in self._channels:
            antenna = self.device("getAntenna", RX, channel)
            if (other := users.setdefault((slots[channel], antenna), channel)) != channel:
                offered = self.device.names("listAntennas", RX, channel)
                names = ", ".join(f'"{offered[each % len(offered)]}"' for each in self._channels)
                raise InputError(
                    f"its channels {other} and {channel} would both carry the signal of the "
                    f"connector {antenna}. Set antenna = [{names}]."
                )

    def set_each(
        self, key: str, what: str, values: Sequence[float], *more: None
    ) -> tuple[float, ...]:
        """Set a quantity on every channel, and return the real values."""
        for channel, value in zip(self._channels, values, strict=True):
            try:
                self.device(f"set{what}", RX, channel, value, *more)
            except DriverError as error:
                raise InputError(
                    f"it refuses {value:.12g} as {key}: {error}. Choose a value within its range.",
                    code="setting_refused",
                ) from None
        # Read back only now, because channels that share an oscillator or a clock move together.
        return tuple(self.device(f"get{what}", RX, channel) for channel in self._channels)

    def switch_noise(self, on: bool) -> None:
        switch, device = self._settings.noise_switch, self.device
        if switch is None:
            return
        value = switch.on if on else switch.off
        if switch.setting is not None:
            self._write_setting(switch.setting, as_text(value))
            return
        bank, banks = switch.gpio_bank or "", device.names("listGPIOBanks")
        if bank not in banks and (bank := self.driver.gpio_aliases.get(bank, "")) not in banks:
            raise InputError(
                f"it has no gpio_bank {switch.gpio_bank!r}. It has: {', '.join(banks) or 'none'}.",
                code="not_offered",
            )
        mask = 1 << (switch.gpio_pin or 0)
        level = mask if value else 0
        if self.driver.gpio_mode_suffix:
            device("writeGPIOMasked", bank + self.driver.gpio_mode_suffix, 0, mask)
        device("writeGPIOMasked", bank, level, mask)
        device("writeGPIODirMasked", bank, mask, mask)
        if device("readGPIO", bank) & mask != level:
            raise RunError(
                f"pin {switch.gpio_pin} of {bank} does not follow noise_switch. Check its wiring."
            )
