"""What the reader of each format returns: what the file states, before any option is applied."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dsp.errors import InputError
from hardware.captures.model.files import File
from hardware.captures.model.site import Geolocation
from hardware.captures.model.stores import Store
from hardware.source import Mark

MAX_CHANNELS = 4096
MAX_HZ = 1e12
MIN_RATE_HZ = 1e-3
# Samples stamped by a computer's clock disagree with their stamps by this much with none lost.
CLOCK_JITTER_NS = 20_000_000

State = dict[str, Any]


@dataclass(frozen=True, slots=True)
class Segment:
    """Stored samples with no gap, retune or change of flags among them."""

    start: int
    """Stream index of the first sample."""
    length: int
    store: Store
    position: int = 0
    """Where the first sample is in the store."""
    sample_rate_hz: float | None = None
    center_hz: float | None = None
    time_ns: int | None = None
    marks: Mark = Mark.NONE
    clipped: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    epoch: int | None = None
    """The `Block.epoch` that was recorded, if any was."""

    @property
    def stop(self) -> int:
        return self.start + self.length

    def time_at(self, index: int) -> int | None:
        if index == self.start or self.time_ns is None:
            return self.time_ns
        if self.sample_rate_hz is None:
            return None
        return self.time_ns + round((index - self.start) * 1e9 / self.sample_rate_hz)

    def cut(self, start: int, stop: int) -> "Segment":
        return replace(
            self,
            start=start,
            length=stop - start,
            position=self.position + start - self.start,
            time_ns=self.time_at(start),
            notes=self.notes if start == self.start else (),
        )

    def after_loss(self, *notes: str) -> list["Segment"]:
        """This segment with its first sample flagged as following a loss of unknown length."""
        first = self.cut(self.start, self.start + 1)
        first = replace(first, marks=self.marks | Mark.LOST, notes=self.notes + notes)
        return [first, self.cut(self.start + 1, self.stop)] if self.length > 1 else [first]

    def after_time_jump(self, jump_ns: int) -> list["Segment"]:
        return self.after_loss(f"The time jumps by {jump_ns / 1e9:+.6g} s.")


@dataclass(frozen=True)
class Change:
    """The recorder's whole state from one stream index on."""

    index: int
    label: str
    state: State


@dataclass(frozen=True)
class Contents:
    name: str
    format: str
    datatype: str
    channels: int
    real: bool
    segments: list[Segment]
    """In order, none of them empty."""
    warnings: list[str] = field(default_factory=list)
    channels_origin: str = "the file"
    description: str = ""
    changes: list[Change] = field(default_factory=list)
    checksums: list[tuple[File, str]] = field(default_factory=list)
    """Files with the SHA-512 that their metadata states."""
    paths: list[Path] = field(default_factory=list)
    """The files that it is read from."""
    clock_ns: int | None = None
    """The time of the first sample by a radio's own clock, which is not UTC."""
    site: Geolocation | None = None


def check_channels(name: str, channels: int) -> int:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(
            f"{name}: {channels:,} channels, where 1 to {MAX_CHANNELS:,} can be read. "
            "Check that the file is whole and that this is its format."
        )
    return channels


def stated_hz(value: object, what: str, warnings: list[str], *, rate: bool) -> float | None:
    """A rate or a centre from a file, or None, with a warning if it was there but unusable."""
    if value is None:
        return None
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        try:
            if (MIN_RATE_HZ if rate else 0) <= float(value) <= MAX_HZ:
                return float(value)
        except (ValueError, OverflowError):
            pass
    warnings.append(f"{what} is {value!r:.40}, which cannot be right, so it counts as unknown.")
    return None


def whole_frames(name: str, size: int, frame_bytes: int, warnings: list[str]) -> int:
    """The number of samples of every channel that `size` bytes hold."""
    if size % frame_bytes:
        warnings.append(
            f"{name}: the last {size % frame_bytes:,} bytes are less than one sample of every "
            "channel and are left out. The file was cut, or its format or channel count is wrong."
        )
    return size // frame_bytes
