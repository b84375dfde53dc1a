"""Frames of KrakenSDR's Heimdall firmware: a header of 1,024 bytes, then each channel in turn."""

import statistics
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from dsp.errors import InputError
from dsp.notices import info
from hardware.captures.model.contents import MAX_HZ, Contents, Segment
from hardware.captures.model.encoding import Encoding, encoding_of
from hardware.captures.model.files import File
from hardware.captures.model.stores import Planar
from hardware.source import Mark

SYNC_WORD = struct.pack("<I", 0x2BF7B95A)

_HEADER_BYTES = 1024
# The header is a C struct with natural alignment. What is not needed is skipped with the padding.
_HEADER = struct.Struct("<4xI20xI8xQ8xQI4xQII12xII128sII4xI")
_DATA, _CALIBRATION, _LAST_TYPE = 0, 3, 4
_MAX_CHANNELS = 32
_ENCODINGS = {32: encoding_of("f", 4, True), 8: Encoding("u", 1, True, scale=1 / 128, zero=127.5)}
# A counter that moves further than this has been reset.
_MAX_LOST_FRAMES = 1 << 20
_GAIN_NOTE = info("phases_changed", "The gain changes.")


@dataclass(frozen=True, slots=True)
class _Frame:
    payload: File
    type: int
    channels: int
    center_hz: int
    sample_rate_hz: int
    length: int
    end_ms: int
    """The computer's clock when the frame's last sample had arrived."""
    block_index: int
    frame_index: int
    bits: int
    overdriven: int
    gains: bytes
    delay_sync: int
    iq_sync: int
    noise_source: int

    @property
    def counter(self) -> int:
        """Frames are numbered only once they have been converted to floats."""
        return self.frame_index if self.bits == 32 else self.block_index

    @property
    def marks(self) -> Mark:
        marks = Mark.NONE if self.delay_sync and self.iq_sync else Mark.OUT_OF_SYNC
        if self.noise_source or self.type == _CALIBRATION:
            marks |= Mark.CALIBRATING
        return marks | Mark.CLIPPED if self.clipped else marks

    @property
    def gain_db(self) -> tuple[float, ...]:
        return tuple(tenths / 10 for tenths in struct.unpack_from(f"<{self.channels}I", self.gains))

    @property
    def clipped(self) -> tuple[int, ...]:
        return tuple(n for n in range(self.channels) if self.overdriven >> n & 1)


def _frames(file: File, contents: Contents) -> Iterator[_Frame]:
    at = 0
    while at < file.size:
        head = file.read(at, _HEADER_BYTES)
        damaged = InputError(
            f"{file.name}: no valid Heimdall frame begins at byte {at:,}. The file is damaged or "
            "in another format. Copy it again, or cut it before the damage."
        )
        if not SYNC_WORD.startswith(head[:4]):
            raise damaged
        fields = _HEADER.unpack_from(head.ljust(_HEADER_BYTES, b"\0"))
        frame = _Frame(file, *fields)
        size = frame.length * frame.channels * frame.bits // 4
        if len(head) == _HEADER_BYTES and (frame.type > _LAST_TYPE or frame.length):
            sane = frame.type <= _LAST_TYPE and 0 < frame.channels <= _MAX_CHANNELS
            tuned = 0 < frame.sample_rate_hz <= MAX_HZ and frame.center_hz <= MAX_HZ
            if not (sane and tuned and frame.bits in _ENCODINGS):
                raise damaged
        at += _HEADER_BYTES + size
        if at > file.size:
            text = f"the frame at byte {at - _HEADER_BYTES - size:,} is cut short, and is left out."
            contents.warn("cut_short", text, file.name)
            return
        if frame.length and frame.type in (_DATA, _CALIBRATION):
            yield _Frame(file.part(at - size, size), *fields)
        elif frame.length:
            contents.warn("idle_frames", "its dummy, ramp and trigger-wait frames are left out.")


def _lost(before: _Frame, frame: _Frame, usual_blocks: float) -> int | None:
    """Samples lost between two frames, or None where they cannot be counted."""
    missing = (frame.counter - before.counter - 1) % (1 << 32)
    blocks = (frame.block_index - before.block_index) % (1 << 32)
    elapsed = (frame.end_ms - before.end_ms) * frame.sample_rate_hz / 1000
    if not missing:
        # A frame dropped before the numbering shows only in the blocks and the time that passed.
        return None if blocks > usual_blocks and elapsed > 1.5 * frame.length else 0
    # The missing frames may have been of another length, which the clock would show.
    alike = (before.length, before.sample_rate_hz) == (frame.length, frame.sample_rate_hz)
    slack = frame.length / 2 + frame.sample_rate_hz / 1000
    on_time = not frame.end_ms or abs(elapsed - (missing + 1) * frame.length) <= slack
    return missing * frame.length if alike and on_time and missing < _MAX_LOST_FRAMES else None


def read_heimdall(name: str, files: list[File]) -> Contents:
    contents = Contents(name, "Heimdall")
    frames = [frame for file in files for frame in _frames(file, contents)]
    if not frames:
        raise InputError(f"{name}: it holds no whole frame of samples. Record or copy it again.")
    if rates := {frame.sample_rate_hz for frame in frames if frame.type == _DATA}:
        kept = [frame for frame in frames if frame.sample_rate_hz in rates]
        if len(kept) < len(frames):
            contents.warn(
                "calibration_frames",
                f"{len(frames) - len(kept):,} calibration frames are left out, because they are "
                "not decimated to the rate of the data.",
            )
        frames = kept
    first = frames[0]
    if any((frame.channels, frame.bits) != (first.channels, first.bits) for frame in frames):
        raise InputError(f"{name}: its frames differ in channels or sample type. Split it there.")
    steps = [b.block_index - a.block_index for a, b in pairwise(frames)]
    usual_blocks = statistics.median_low(steps or [1])
    contents.set_layout(_ENCODINGS[first.bits].name, first.channels)
    segments = contents.segments
    for before, frame in pairwise([first, *frames]):
        lost = _lost(before, frame, usual_blocks) if segments else 0
        start = segments[-1].stop + (lost or 0) if segments else 0
        # The stamps jitter, so within an unbroken run the samples are the better clock.
        if segments and lost is not None and before.sample_rate_hz == frame.sample_rate_hz:
            time_ns = segments[-1].time_at(start)
        elif 0 < frame.end_ms < 2**63 // 10**6:
            time_ns = frame.end_ms * 10**6 - frame.length * 10**9 // frame.sample_rate_hz
        else:
            time_ns = None
        segment = Segment(
            start,
            frame.length,
            Planar(frame.payload, frame.channels, _ENCODINGS[frame.bits]),
            sample_rate_hz=float(frame.sample_rate_hz),
            center_hz=float(frame.center_hz),
            time_ns=time_ns,
            marks=frame.marks,
            clipped=frame.clipped,
            gain_db=frame.gain_db,
            notes=(_GAIN_NOTE,) * (frame.gains != before.gains),
        )
        segments += segment.after_loss("Frames are missing.") if lost is None else [segment]
    return contents
