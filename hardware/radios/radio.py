"""The interface of a radio adapter, and what the program tells a radio's process."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from dsp.arrays import Samples
from dsp.notices import Notice, warning


@dataclass(frozen=True)
class Description:
    """An open radio, as read back."""

    identity: str
    serial: str | None
    """Together with the driver, where the radio tells it."""
    rates_hz: tuple[float, ...]
    """Of every channel or chip."""
    dtype: str
    """Of I and of Q."""
    full_scale: float
    has_clock: bool = False
    pps: bool = False
    """Its clock is set by a pulse that other radios can share."""
    timestamps: bool = False
    """Timestamps are to be believed, if they come."""
    reports_loss: bool = False
    """Every loss is reported, although there are no timestamps."""
    latency_s: float = 0.0
    """How long samples may queue in the radio although they are read at once."""
    phases_repeat: bool = False
    """Its channels are known to take the same relative phases at every start."""
    gap_keeps_phases: bool = False
    """Its channels are known to keep their relative phases and delays through an overflow."""
    keeps_dc: bool = False
    """It has no correction of its own for its DC offset."""
    settings: tuple[str, ...] = ()
    notices: tuple[Notice, ...] = ()
    """Those with the code "phases_drift" are told only where there are several radios."""


def shared_full_scale(descriptions: Sequence[Description]) -> float | None:
    """That of the merged stream if it stays in integers, or None if it takes floats."""
    scales = {None if d.dtype == "float32" else d.full_scale for d in descriptions}
    return scales.pop() if len(scales) == 1 else None


class Read(NamedTuple):
    samples: int
    time_ns: int | None = None
    overflow: bool = False
    """Samples were dropped between these and the next."""


class StreamError(Exception):
    """The stream cannot go on as it is, so it has to be started again."""

    def __init__(self, code: str, cause: str, *, reopen: bool = False) -> None:
        super().__init__(cause)
        self.notice, self.reopen = warning(code, f"{cause}."), reopen


class Radio(Protocol):
    """`read` runs in one thread while the controls are called in another."""

    description: Description
    stops_to_change: bool = False
    """Tuning and gain are changed with the stream stopped."""

    def tune(self, frequency_hz: float) -> tuple[float, ...]:
        """Returns the real frequency of every channel or oscillator."""

    def set_gain(self, gain_db: Sequence[float] | None) -> tuple[float | None, ...]:
        """Returns each channel's real gain. None changes nothing."""

    def switch_noise(self, on: bool) -> None: ...

    def prepare(self) -> None:
        """Do the slow part of a start ahead of it, so that all radios start close together."""
        return

    def start_at(self, clock_ns: int) -> bool:
        """Ask for a start at this time of the radio's clock. False if it cannot do that."""
        return False

    def start(self) -> None: ...

    def read(self, into: Samples, offset: int, limit: int) -> Read:
        """Put at most `limit` samples at `offset` of `into`, which is (channel, sample, I/Q)."""

    def stop(self) -> None: ...

    def close(self) -> None: ...


@dataclass(frozen=True)
class Start:
    """The command to stream. Indices count samples on the time scale that all radios share."""

    run: int
    index: int
    """Of the sample that is taken at the start."""
    monotonic_s: float
    clock_ns: int | None
    """The start by the radio's own clock."""
    block_samples: int
    inverted: bool


def as_text(value: str | bool | float) -> str:
    """A value of the station file as drivers spell it."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def parse_args(args: str) -> dict[str, str]:
    """SoapySDR's `key=value,key=value`."""
    pairs = (part.partition("=") for part in args.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}
