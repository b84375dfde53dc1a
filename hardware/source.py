"""The source interface: blocks of samples, and what is known to be wrong with them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import Flag, auto
from pathlib import Path
from typing import Any, Protocol

from dsp.arrays import Iq, Samples, as_iq
from dsp.errors import InputError
from dsp.notices import Notice

JUMP_NS = 10**9
"""A clock that is off by this much from one block to the next has jumped, and not just drifted."""


class Mark(Flag):
    """Why samples are not to be trusted."""

    NONE = 0
    LOST = auto()
    """Samples are missing in or just before these, and nobody can count them."""
    CLIPPED = auto()
    OUT_OF_SYNC = auto()
    """The channels' alignment is unknown."""
    CALIBRATING = auto()
    """The noise source is on, or may be."""
    SETTLING = auto()
    """A switch or a retune is taking effect, or a filter reaches past the samples at hand."""
    INVALID = auto()
    """Some values were not finite, or absurdly large, and were replaced with zeros."""
    OFF_TARGET = auto()
    """The source that a beam tracks is out of the array's reach."""
    INCOMPLETE = auto()
    """The channels of one of several computers are missing."""


@dataclass(frozen=True)
class Tuning:
    """The sky frequency at 0 Hz of the baseband and the sample rate, as they really are."""

    center_hz: float
    sample_rate_hz: float


@dataclass(frozen=True, eq=False)
class Block:
    """Consecutive samples of every channel. Once handed on, a block never changes."""

    start: int
    """Index of the first sample. Lost samples keep their indices, so a loss is a jump."""
    samples: Samples
    tuning: Tuning
    scale: float = 1.0
    """Multiplies `samples` so that the converter's full scale is 1."""
    time_ns: int | None = None
    """UTC of the first sample since 1970, where it is known."""
    marks: Mark = Mark.NONE
    clipped: tuple[int, ...] = ()
    """The channels behind `Mark.CLIPPED`, where they are known."""
    epoch: int = 0
    """Goes up whenever the channels' relative delays or phases may have changed.

    The synchroniser flags the stream from then on, until it is calibrated again.
    """
    notes: tuple[Notice, ...] = ()
    """What happened just before this block, in words for the user."""
    jumped: bool = False
    """A replay or the simulator leapt in time just before this block. The indices count on."""
    gain_db: tuple[float | None, ...] = ()
    """Each channel's gain as these samples were taken; empty or None where it is unknown.

    A beam has one value, the mean of its feeds' gains.
    """
    fetcher: "Callable[[Block, Sequence[int] | None], Callable[[], Block]] | None" = None
    """Is set where the channels lie on other computers, and `samples` has no rows."""

    def __len__(self) -> int:
        return int(self.samples.shape[1])

    @property
    def stop(self) -> int:
        return self.start + len(self)

    def iq(self) -> Iq:
        """The samples as complex64 (channel, sample), with a full scale of 1."""
        return as_iq(self.samples, self.scale)

    def fetch(self, rows: Sequence[int] | None = None) -> "Callable[[], Block]":
        """Ask for some or all channels, wherever they lie. What is returned waits for them.

        Other computers keep their samples only briefly, so this is called as the block comes.
        """
        if self.fetcher is not None:
            return self.fetcher(self, rows)
        return lambda: self if rows is None else replace(self, samples=self.samples[list(rows)])

    def time_at(self, index: int) -> int | None:
        """UTC in nanoseconds of any sample index, by this block's clock."""
        if self.time_ns is None:
            return None
        return self.time_ns + round((index - self.start) * 1e9 / self.tuning.sample_rate_hz)

    def cut(self, start: int, stop: int) -> "Block":
        """The part of this block between two sample indices, without a copy."""
        start = min(max(start, self.start), self.stop)
        part = self.samples[:, start - self.start : max(stop, start) - self.start]
        if start == self.start:
            return replace(self, samples=part)
        time_ns = self.time_at(start)
        return replace(self, start=start, samples=part, time_ns=time_ns, notes=(), jumped=False)


class Links(Protocol):
    """The way to the channels of a source whose radios are on several computers."""

    def require_every_sample(self, key: str, beams: int) -> None:
        """Refuse the option `key` unless the links can carry all channels beside the beams."""

    def recorder(self, stem: Path, **options: Any) -> Any:
        """What stands for a `Recorder`, while each computer writes its own channels."""


@dataclass(frozen=True)
class StreamInfo:
    """What an open source delivers at present."""

    channels: int
    tuning: Tuning
    devices: tuple[str, ...] = ()
    """One line that identifies each device."""
    gain_db: tuple[float | None, ...] = ()
    """Each channel's gain as read back; empty or None where it is unknown."""
    device_settings: tuple[str, ...] = ()
    """Other choices on which a calibration depends, each as `device: name=value`."""
    unconnected: tuple[int, ...] = ()
    """Channels that no radio serves. They carry zeros."""
    real: bool = False
    """The samples have no imaginary part, so the band lies above `center_hz` alone."""
    samples: int | None = None
    """Samples per channel that will come, where that is known."""
    live: bool = False
    """Samples are lost unless they are read in time, so nothing may make the reader wait."""
    warnings: tuple[Notice, ...] = ()
    sample_bytes: int | None = None
    """Bytes that one sample of one channel takes in a recording, where that is known."""
    timed: bool = True
    """Blocks carry their UTC."""
    phases_repeat: bool = True
    """The channels take the same relative phases at every start, so a calibration file holds."""
    dc_channels: tuple[int, ...] = ()
    """The channels whose DC offsets the engine is to take out."""
    dc_forced: bool = False
    """It is to take out even a constant that is too strong for an offset."""
    controllable: bool = True
    """The samples are yet to be taken, so they can be tuned and calibrated."""
    links: Links | None = None


@dataclass(frozen=True)
class Playback:
    """The controls of a source that can pause and seek, as they stand."""

    position_s: float
    length_s: float
    paused: bool
    loop: bool
    speed: float
    """Times real time. It reads 1 while the source plays as fast as it can."""

    @property
    def at_end(self) -> bool:
        return self.position_s >= self.length_s


_NO_TUNING = "A capture has no tuning or gain to set. Change a beam instead."


class Source:
    """Radios, the simulator or a capture. It is open, and `info` valid, once constructed.

    Every source has every control, and refuses those that it does not override, so that no caller
    need ask its kind. Any thread may use the controls while another one reads.
    """

    inputs: Sequence[Path] = ()
    """The files that it reads, which no product may replace."""
    origins: Mapping[str, str] = {}
    """Where each fact of `info` came from, if it could have come from several places."""

    @property
    def info(self) -> StreamInfo:
        raise NotImplementedError

    def describe(self) -> str:
        """One line that says what is being read."""
        return "; ".join(self.info.devices)

    def start(self) -> None:
        """Begin to stream."""

    def read(self) -> Block | None:
        """The next block, or None if there was none within about 0.2 s.

        Raises EOFError after the last block.
        """
        raise NotImplementedError

    def close(self) -> None:
        """Release all that it holds."""

    @property
    def trouble(self) -> Notice | None:
        """What keeps samples from coming just now, with the remedy."""
        return None

    @property
    def notices(self) -> list[Notice]:
        """All that is wrong with it just now, even while samples come."""
        return [*filter(None, [self.trouble])]

    def summary(self) -> dict[str, Any]:
        """Its keys in the summary of the run."""
        return {}

    def tune(self, center_hz: float) -> None:
        """Move to another sky frequency. Blocks tell when it took effect, and the real value."""
        raise InputError(_NO_TUNING, code="not_offered")

    def set_gain(self, gain_db: float) -> None:
        """Set the gain of every channel."""
        raise InputError(_NO_TUNING, code="not_offered")

    @property
    def has_noise_switch(self) -> bool:
        return False

    def switch_noise(self, on: bool) -> None:
        """Switch the calibration noise source.

        Every block that may hold its noise is flagged CALIBRATING, and those in which it may not
        be steadily on are flagged SETTLING too.
        """
        raise InputError("A capture has no noise source to switch.", code="not_offered")

    @property
    def playback(self) -> Playback | None:
        """None unless it can `play`."""
        return None

    def play(
        self,
        paused: bool | None = None,
        loop: bool | None = None,
        speed: float | None = None,
        position_s: float | None = None,
    ) -> None:
        """Set the controls of a replay. What is None stays as it is."""
        raise InputError("Only a replay can pause or seek.", code="not_offered")

    def repeat(self) -> None:
        """Deliver the latest samples once more, if it is a replay that stands still."""

    @property
    def emitter_positions(self) -> tuple[tuple[Any, float], ...] | None:
        """The table and the present azimuth of each emitter. None unless it can `move` them."""
        return None

    def move(self, number: int, azimuth_deg: float) -> None:
        """Hold an emitter, counted from 0, at this azimuth."""
        raise InputError("Only the simulator's emitters can be moved.", code="not_offered")

    def cover(self, load_k: float | None) -> None:
        """Put an absorber at this temperature over the feeds, or take it away."""
        raise InputError("Only the simulator's feeds can be covered.", code="not_offered")
