"""What a capture's files state: its segments of samples, their tuning, and recorded changes."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from dsp.errors import InputError
from dsp.notices import Notice, info, warning
from hardware.captures.model.encoding import Encoding
from hardware.captures.model.files import File
from hardware.captures.model.stores import Interleaved, Placed, Store
from hardware.source import Mark

MAX_CHANNELS = 4096
MAX_HZ = 1e12
MIN_RATE_HZ = 1e-3
# Samples stamped by a computer's clock disagree with their stamps by this much with none lost.
CLOCK_JITTER_NS = 20_000_000

RecordedState = dict[str, Any]
"""The settings that a recording carries: station, calibration, lens table and channel map."""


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
    notes: tuple[Notice, ...] = ()
    epoch: int | None = None
    """The `Block.epoch` that was recorded, if any was."""
    gain_db: tuple[float | None, ...] = ()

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

    def placed(self, rows: tuple[int, ...], channels: int) -> "Segment":
        """With its channels as those `rows` of an array of more, whose others carry zeros."""
        gains = dict(zip(rows, self.gain_db, strict=False))
        return replace(
            self,
            store=Placed(self.store, rows, channels),
            clipped=tuple(sorted(rows[k] for k in self.clipped)),
            gain_db=tuple(map(gains.get, range(channels))) if gains else (),
        )

    def after_loss(self, *causes: str) -> list["Segment"]:
        """This segment with its first sample flagged as following a loss of unknown length."""
        first = self.cut(self.start, self.start + 1)
        notes = (*self.notes, *(info("uncounted_loss", cause) for cause in causes))
        first = replace(first, marks=self.marks | Mark.LOST, notes=notes)
        return [first, self.cut(self.start + 1, self.stop)] if self.length > 1 else [first]

    def after_time_jump(self, jump_ns: int) -> list["Segment"]:
        return self.after_loss(f"The time jumps by {jump_ns / 1e9:+.6g} s.")


@dataclass(frozen=True)
class Change:
    """The recorder's whole state from one stream index on."""

    index: int
    label: str
    state: RecordedState


@dataclass(frozen=True)
class Geolocation:
    """Where a capture was made: a station's `site` table, or SigMF's `core:geolocation`."""

    latitude_deg: float
    longitude_deg: float
    """East is positive."""
    height_m: float | None

    @property
    def point(self) -> dict[str, Any]:
        """As GeoJSON, which has the longitude first."""
        height = [] if self.height_m is None else [self.height_m]
        return {"type": "Point", "coordinates": [self.longitude_deg, self.latitude_deg, *height]}

    @classmethod
    def of(cls, *place: Any) -> "Geolocation | None":
        """From a longitude, a latitude and a height as a file gives them, if they are usable."""
        longitude_deg, latitude_deg, height_m, *_ = (
            float(value) if type(value) in (int, float) and abs(value) < 1e9 else None
            for value in place + (None,) * 3
        )
        if longitude_deg is None or latitude_deg is None or abs(latitude_deg) > 90:
            return None
        return cls(latitude_deg, math.remainder(longitude_deg, 360), height_m)


@dataclass(eq=False)
class Contents:
    """The reader of a format fills this in, and opening adds what the files do not say."""

    name: str
    format: str
    datatype: str = ""
    channels: int = 1
    segments: list[Segment] = field(default_factory=list)
    """In order, none of them empty."""
    notices: list[Notice] = field(default_factory=list)
    origins: dict[str, str] = field(default_factory=lambda: {"channels": "the file"})
    """Where `channels`, `sample_rate_hz` and `center_hz` came from, in words."""
    description: str = ""
    changes: list[Change] = field(default_factory=list)
    """Their states share parts, and must not be altered."""
    checksums: list[tuple[File, str]] = field(default_factory=list)
    """Files with the SHA-512 that their metadata states."""
    paths: list[Path] = field(default_factory=list)
    """The files that it is read from."""
    clock_ns: int | None = None
    """The time of the first sample by a radio's own clock, which is not UTC."""
    site: Geolocation | None = None

    @property
    def real(self) -> bool:
        return self.datatype.startswith("r")

    def warn(self, code: str, text: str, name: str | None = None) -> None:
        """Add a warning about this capture, or about the one of its files that `name` gives."""
        self.notices.append(warning(code, f"{name or self.name}: {text}", name or self.name))

    def emptied(self, name: str, format: str) -> "Contents":
        """A copy without samples, changes, notices or files, to be filled from several parts."""
        kept = {key: getattr(self, key) for key in ("origins", "description", "site")}
        return Contents(name, format, self.datatype, self.channels, **kept)

    def include(self, *parts: "Contents") -> None:
        """Take over the notices and the files of the parts that this capture is made of."""
        for part in parts:
            self.notices += part.notices
            self.checksums += part.checksums
            self.paths += part.paths

    def set_layout(self, datatype: str, channels: int) -> None:
        if not 1 <= channels <= MAX_CHANNELS:
            raise InputError(
                f"{self.name}: {channels:,} channels, where 1 to {MAX_CHANNELS:,} can be read. "
                "Check that the file is whole and that this is its format.",
                code="channel_count",
            )
        self.datatype, self.channels = datatype, channels

    def set_samples(self, file: File, encoding: Encoding, channels: int, **stated: Any) -> None:
        """The file is one run of interleaved samples. `stated` are fields of its `Segment`."""
        self.set_layout(encoding.name, channels)
        length = self.whole_frames(file.size, encoding)
        segment = Segment(0, length, Interleaved(file, channels, encoding))
        self.segments = [replace(segment, **stated)] if length else []

    def whole_frames(self, size: int, encoding: Encoding) -> int:
        """The number of samples of every channel that `size` bytes hold."""
        count, rest = divmod(size, self.channels * encoding.sample_bytes)
        if rest:
            self.warn(
                "partial_sample",
                f"the last {rest:,} bytes are less than one sample of every channel and are left "
                "out. The file was cut, or its format or channel count is wrong.",
            )
        return count

    def stated_hz(self, value: object, what: str, lowest: float = 0) -> float | None:
        """A rate or a centre from a file, or None, with a warning if it was there but unusable."""
        if isinstance(value, int | float | str) and not isinstance(value, bool):
            with suppress(ValueError, OverflowError):
                if lowest <= float(value) <= MAX_HZ:
                    return float(value)
        if value is not None:
            text = f"{what} is {value!r:.40}, which cannot be right, so it counts as unknown."
            self.warn("impossible_value", text)
        return None
