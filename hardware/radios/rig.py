"""All radios of a station: opened, tuned and started together, and held to agree."""

import math
import time
from collections.abc import Callable, Sequence
from threading import Event

import numpy as np

from dsp.errors import InputError, RunError
from hardware.radios.clocks import Clocks
from hardware.radios.link import Link, answers, call_all, close_all, plain
from hardware.radios.radio import Start
from hardware.radios.ring import available_memory_bytes
from hardware.radios.settings import RadioSettings, radio_name

Gains = list[tuple[float | None, ...]]

# Some radios load an FPGA image and calibrate themselves when they are opened.
_OPEN_S = 120.0
_STOP_S = 2.0
# Frequencies this far apart turn two channels against each other by 2° a minute.
_SAME_FREQUENCY_HZ = 1e-4
_SAME_RATE = 1e-12
# A radio that is further from the frequency asked has not rounded it, but stopped at a limit.
_ROUNDING_SHARE_OF_BAND = 0.1
_BLOCK_S, _BLOCK_LIMIT_BYTES = 0.025, 24 << 20
_RING_S, _RING_SHARE_OF_MEMORY, _RING_MIN_BLOCKS = 3.0, 0.25, 8


def _agreed(
    links: Sequence[Link], values: Sequence[Sequence[float]], tolerance: float, what: str
) -> float:
    first = values[0][0]
    for link, own in zip(links, values, strict=True):
        for value in own:
            if not abs(value - first) <= tolerance:
                raise InputError(
                    f"{link.name} has a {what} of {value:.15g} Hz and {links[0].name} one of "
                    f"{first:.15g} Hz, so their channels would drift apart. "
                    f"Choose a {what} that every radio reaches exactly."
                )
    return first


def _asked_gains(source: RadioSettings, gain_db: float | None) -> tuple[float, ...] | None:
    value = source.gain_db if gain_db is None else gain_db
    return (value,) * len(source.channels) if isinstance(value, float | int) else value


class Rig:
    """Not for two threads at once. Frequencies are those of the radios, not of the sky."""

    def __init__(
        self,
        sources: Sequence[RadioSettings],
        frequency_hz: float,
        rate_hz: float,
        closing: Event,
        first_index: int = 0,
    ) -> None:
        self.sources = sources
        self.links: list[Link] = []
        self.clocks = Clocks(closing)
        self.noise_on = False
        self._closing = closing
        self._asked_hz, self._asked_rate_hz = frequency_hz, rate_hz
        self.asked_gains = [_asked_gains(source, None) for source in sources]
        self._origin_ns = self.clocks.offset_ns + time.monotonic_ns()
        self._origin_ns -= self._origin_ns % 1_000_000_000
        self._run = 0
        try:
            for index, source in enumerate(sources, first_index):
                self.links.append(Link(radio_name(index, source), closing))
            self._open(self.links)
            self.rate_hz = self._common_rate()
            self.frequency_hz = self._tune(self.links, frequency_hz)
            self.gains_db = self._set_gains(self.links, self.asked_gains)
        except BaseException:
            self.close()
            raise
        self._size_buffers()

    def _open(self, links: Sequence[Link]) -> None:
        for link in links:
            link.ask("open", plain(self.sources[self.links.index(link)]), self._asked_rate_hz)
        for link, description in zip(links, answers(links, _OPEN_S), strict=True):
            link.description = description
        owners: dict[str | None, Link] = {}
        for link in self.links:
            serial = link.description.serial
            if serial and owners.setdefault(serial, link) is not link:
                raise InputError(
                    f"{owners[serial].name} and {link.name} are the same radio. "
                    "List all its channels in one source."
                )

    def _common_rate(self) -> float:
        rates_hz = [link.description.rates_hz for link in self.links]
        if not 0 < rates_hz[0][0] < math.inf:
            raise InputError(f"{self.links[0].name} has no sample rate. Check sample_rate_hz.")
        return _agreed(self.links, rates_hz, _SAME_RATE * rates_hz[0][0], "sample rate")

    def _size_buffers(self) -> None:
        sample_bytes = sum(
            2 * np.dtype(link.description.dtype).itemsize * len(source.channels)
            for link, source in zip(self.links, self.sources, strict=True)
        )
        block = min(self.rate_hz * _BLOCK_S, _BLOCK_LIMIT_BYTES / sample_bytes)
        self.block_samples = 256 * max(round(block / 256), 1)
        affordable = _RING_SHARE_OF_MEMORY * available_memory_bytes() / sample_bytes
        blocks = math.ceil(min(self.rate_hz * _RING_S, affordable) / self.block_samples)
        self.ring_samples = self.block_samples * max(blocks, _RING_MIN_BLOCKS)

    def _tune(self, links: Sequence[Link], frequency_hz: float) -> float:
        real_hz = call_all(links, "tune", frequency_hz)
        for link, own in zip(links, real_hz, strict=True):
            worst = max(own, key=lambda value: abs(value - frequency_hz))
            if not abs(worst - frequency_hz) <= _ROUNDING_SHARE_OF_BAND * self.rate_hz:
                raise InputError(
                    f"{link.name}: tuned to {frequency_hz:.12g} Hz, it is at {worst:.12g} Hz. "
                    "Choose a center_hz within its range, or check converter_lo_hz."
                )
        return _agreed(links, real_hz, _SAME_FREQUENCY_HZ, "frequency")

    def _set_gains(self, links: Sequence[Link], gains: Sequence[tuple[float, ...] | None]) -> Gains:
        for link in links:
            link.ask("set_gain", gains[self.links.index(link)])
        return answers(links)

    def tune(self, frequency_hz: float) -> None:
        """Tune every radio, or none."""
        try:
            self.frequency_hz = self._tune(self.links, frequency_hz)
            self._asked_hz = frequency_hz
        except (InputError, RunError):
            self._restore(self._apply_frequency)
            raise

    def set_gain(self, gain_db: float) -> None:
        """Set the gain of every radio, or of none."""
        gains = [_asked_gains(source, gain_db) for source in self.sources]
        try:
            self.gains_db, self.asked_gains = self._set_gains(self.links, gains), gains
        except (InputError, RunError):
            self._restore(self._apply_gains)
            raise

    def _restore(self, apply: Callable[[Link], None]) -> None:
        """A radio that does not go back to the value in force is left to be opened again."""
        for link in self.links:
            try:
                if not link.broken:
                    apply(link)
            except (InputError, RunError):
                link.hang_up()

    def _apply_frequency(self, link: Link) -> None:
        real_hz = self._tune([link], self._asked_hz)
        if abs(real_hz - self.frequency_hz) > _SAME_FREQUENCY_HZ:
            raise RunError(f"{link.name} now tunes to {real_hz:.15g} Hz. Start the program again.")

    def _apply_gains(self, link: Link) -> None:
        index = self.links.index(link)
        known = tuple(gain for gain in self.gains_db[index] if gain is not None)
        self.gains_db[index] = link.call("set_gain", self.asked_gains[index] or known or None)

    @property
    def switches(self) -> list[Link]:
        pairs = zip(self.links, self.sources, strict=True)
        return [link for link, source in pairs if source.noise_switch is not None]

    def switch_noise(self, on: bool) -> None:
        """A radio whose switch fails is left to be opened again, with the noise off."""
        self.noise_on = on
        try:
            call_all(self.switches, "switch_noise", on)
        except (InputError, RunError):
            self.noise_on = False
            for link in self.switches:
                link.hang_up()
            raise

    def stop(self) -> None:
        running = [link for link in self.links if not link.broken]
        for link in running:
            link.ask("stop")
        for link in running:
            try:
                link.answer(_STOP_S)
            except (InputError, RunError):
                link.broken = True

    def reopen(self) -> None:
        """Open the broken radios again, in new processes."""
        broken = [link for link in self.links if link.broken]
        close_all(broken)
        failures = []
        for old in broken:
            link = self.links[self.links.index(old)] = Link(old.name, self._closing)
            link.description = before = old.description
            try:
                self._open([link])
                now = link.description
                if (now.rates_hz, now.dtype, now.full_scale) != (
                    before.rates_hz,
                    before.dtype,
                    before.full_scale,
                ):
                    raise RunError(
                        f"{link.name} came back with another sample rate or format. "
                        "Set it up as it was, or start the program again."
                    )
                self._apply_frequency(link)
                self._apply_gains(link)
            except (InputError, RunError) as error:
                link.description = before
                link.hang_up()
                failures.append(error)
        if failures:
            raise failures[0]
        call_all(self.switches, "switch_noise", self.noise_on)

    def time_ns(self, index: int) -> int:
        return self._origin_ns + round(index * 1e9 / self.rate_hz)

    def follow(self, zero_s: float) -> None:
        """Keep the time scale with the samples, whose clock drifts against the computer's."""
        self.clocks.offset_ns = self._origin_ns - round(zero_s * 1e9)

    def start(self, lead_s: float, not_before: int, inverted: bool) -> Start:
        """Have all radios start at the same instant, `lead_s` from now."""
        call_all(self.links, "prepare", self.ring_samples)
        for link, source in zip(self.links, self.sources, strict=True):
            link.map_ring(len(source.channels), self.ring_samples)
        shifts_ns = self.clocks.synchronise(self.links)

        elapsed_s = (time.monotonic_ns() + self.clocks.offset_ns - self._origin_ns) / 1e9
        earliest = max((elapsed_s + lead_s) * self.rate_hz, not_before)
        index = self.block_samples * math.ceil(earliest / self.block_samples)
        start_ns = self.time_ns(index)
        self._run += 1
        for link, shift_ns in zip(self.links, shifts_ns, strict=True):
            start = Start(
                run=self._run,
                index=index,
                monotonic_s=(start_ns - self.clocks.offset_ns) / 1e9,
                clock_ns=None if shift_ns is None else start_ns + shift_ns,
                block_samples=self.block_samples,
                inverted=inverted,
            )
            link.ask("start", start)
        answers(self.links)
        return start

    def close(self) -> None:
        close_all(self.links)
