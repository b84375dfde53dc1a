"""An agent's radios, as the command controls them. What goes in and out is plain JSON."""

import time
from collections.abc import Iterable
from typing import Any

from pydantic import TypeAdapter

from dsp.notices import Notice
from hardware.invalid import invalid_values
from hardware.radios.group import StationPart
from hardware.radios.settings import RadioSettings
from hardware.radios.stream import RadioSource
from hardware.source import Block, Tuning
from receiver.hosts.wire import Message, packed

# The command tells of these itself, once for all workers.
_TOLD_BY_COMMAND = ("retuned", "gain_changed", "change_undone")


def settings_of(order: Message) -> list[RadioSettings]:
    return TypeAdapter(list[RadioSettings]).validate_python(order["sources"])


class AgentRadios:
    """The methods that take an `order` are those that the command may ask for."""

    def __init__(self, order: Message) -> None:
        self.rows: list[int] = order["rows"]
        """The station's channel for each of its own."""
        self._center_hz: float = order["center_hz"]
        self._gain_db: float | None = None
        self._shift: int | None = None
        self.source = RadioSource(
            settings_of(order),
            StationPart(order["indices"], order["switched"], order["others"]),
            Tuning(self._center_hz, order["sample_rate_hz"]),
            converter_lo_hz=order["converter_lo_hz"],
            inverted=order["inverted"],
        )

    def packed(self, notices: Iterable[Notice]) -> list[Any]:
        """With the station's numbers for the channels."""
        found = []
        for each in (each for each in notices if each.code not in _TOLD_BY_COMMAND):
            rows = [self.rows[own] for own in each.channels]
            renamed = Notice(each.level, each.code, each.text, each.key, rows)
            found.append(invalid_values(set(rows)) if each.code == "invalid_samples" else renamed)
        return packed(found)

    def index_of(self, block: Block) -> int:
        """Of its first sample, on the time scale that all workers share."""
        if self._shift is None:
            assert block.time_ns is not None
            elapsed_s = (block.time_ns - self.source.clocks.origin_ns) / 1e9
            self._shift = round(elapsed_s * block.tuning.sample_rate_hz) - block.start
        return block.start + self._shift

    def describe(self) -> Message:
        info = self.source.info
        kept = "devices", "gain_db", "device_settings", "sample_bytes", "phases_repeat"
        return {key: getattr(info, key) for key in kept} | {
            **vars(info.tuning),
            "dc_channels": [self.rows[own] for own in info.dc_channels],
            "warnings": self.packed(info.warnings),
            "pulsed": bool(self.source.pulsed),
        }

    def set(self, order: Message) -> Message:
        """Change whatever differs, so that an order may be repeated."""
        if order["center_hz"] != self._center_hz:
            self.source.tune(order["center_hz"])
            self._center_hz = order["center_hz"]
        if order["gain_db"] not in (None, self._gain_db):
            self.source.set_gain(order["gain_db"])
            self._gain_db = order["gain_db"]
        if self.source.has_noise_switch:
            self.source.switch_noise(order["noise_on"])
        return self.describe()

    def settled(self, order: Message) -> Message:
        return {"index": self.source.settled_after(order["delay_s"])}

    def clock(self, order: Message) -> Message:
        return {"monotonic_ns": time.monotonic_ns()}

    def find_pulse(self, order: Message) -> Message:
        clocks = self.source.clocks
        clocks.adopt(order["origin_ns"], order["offset_ns"], None, exact=False)
        pulse_ns, offset_ns = clocks.find_pulse(self.source.pulsed)
        return {"pulse_ns": pulse_ns, "correction_ns": offset_ns - order["offset_ns"]}

    def start(self, order: Message) -> Message:
        scale = order["origin_ns"], order["offset_ns"], order["pulse_ns"], order["exact"]
        self.source.clocks.adopt(*scale)
        self.source.start()
        return {}
