"""What the window and the receiver send each other.

The window sends an `OpenRequest`, a command, a `Notice` for the log or one of the other requests.
The receiver sends only one `Update` for each request, so a slow window builds up no backlog.
"""

from dataclasses import dataclass
from datetime import datetime
from enum import Enum
from pathlib import Path
from typing import NamedTuple

from dsp.arrays import Iq
from dsp.notices import Notice
from dsp.weights import Weights
from hardware.simulator.scene import Emitter
from hardware.source import Block, Mark, Playback, StreamInfo, Tuning
from receiver.observation.commands import Switch
from receiver.products.detections.view import RadarView
from receiver.products.visibilities.view import FringeView
from receiver.replay.player import Replay
from receiver.server.signals import Heard, SignalsRequest
from receiver.station.beam import Beam
from receiver.station.setup import Setup

PROBE_SAMPLES = 384
"""For a measured point of the response: two frames that overlap by half."""
CHANNEL_SAMPLES = 8192
"""For the spectrum of one feed."""
SCAN_SAMPLES, LONGEST_SCAN_SAMPLES = 1024, 8192
"""For finding directions: in the whole band, and at most in a narrow one."""
ROWS = 240
"""Of a waterfall, or of the plot of power against time."""
SPANS_S = (20.0, 600.0, 43_200.0)
"""The times that those rows can cover."""
LAG_WINDOW_S = 0.4
"""The time over which the engine's lag is measured."""


def span_text(seconds: float) -> str:
    """A duration in the unit that suits it."""
    for limit_s, unit_s, unit in ((100, 1, "s"), (6000, 60, "min"), (172_800, 3600, "h")):
        if seconds < limit_s:
            return f"{max(seconds, 0) / unit_s:.0f} {unit}"
    return f"{seconds / 86_400:.0f} days"


@dataclass(frozen=True)
class OpenRequest:
    """A station or a capture to observe, in place of the present one."""

    name: str
    source: Setup | Replay
    duration_s: float | None = None
    """For a station. The next three fields are those of `CaptureSource`."""
    loop: bool = False
    speed: float = 1.0
    hold: bool = True
    switching: Switch | None = None
    """For a station."""


@dataclass(frozen=True)
class StopRequest:
    """End the observation and release its source. The window stays."""


@dataclass(frozen=True)
class StartRequest:
    """Open the last station again, with the settings that it ended with, or the last capture."""


@dataclass(frozen=True)
class Quit:
    """Finish the files and end."""


@dataclass(frozen=True)
class UpdateRequest:
    beam: str | None
    """The beam on view. The first one stands in for a name that no beam has."""
    beam_samples: int
    """The most that the window can use."""
    state: bool
    excerpt: bool
    channel: int
    frames_per_s: float
    """For the summary, which must not depend on the window's living to the end."""
    signals: SignalsRequest | None = None


class Grade(Enum):
    GOOD = "✔"
    IDLE = "–"
    DOUBTFUL = "!"
    BAD = "✖"


@dataclass(frozen=True)
class Indicator:
    """One aspect of the receiver's health, with the cause and the remedy if it is bad."""

    grade: Grade
    text: str
    notice: Notice | None = None


@dataclass(frozen=True)
class ReceiverState:
    """What the controls, the health strip and the log show."""

    name: str
    received: int
    """How many of the window's messages had arrived, not counting requests."""
    indicators: tuple[Indicator, ...]
    notices: tuple[Notice, ...]
    """All that the user should act on, the most urgent first."""
    log: tuple[tuple[datetime, Notice], ...]
    """What was reported since the last state, and when."""
    inputs: tuple[Path, ...]
    """The files that this session has read."""
    ended: bool
    """All files are finished, and the window is to close."""
    opened: bool
    """The command's own opening succeeded, so any screenshot may be saved."""
    station: str | None
    """The file or the preset that the settings began from. None in a replay."""
    replay: Replay | None
    stopped: bool
    """The observation has ended, and its source is released."""
    refused_opening: Notice | None
    """Why the latest `OpenRequest` was not carried out."""
    refusal: tuple[Notice, float] | None
    """The latest request or command that was refused, with a time that tells it from others."""
    running: bool = False
    busy: bool = False
    """A command is being carried out."""
    setup: Setup | None = None
    info: StreamInfo | None = None
    has_noise_switch: bool | None = None
    """None for a capture."""
    player: Playback | None = None
    emitters: tuple[tuple[Emitter, float], ...] | None = None
    """The simulator's, each with its present azimuth."""
    recording: bool = False
    calibration_outcome: Notice | None = None
    radar: RadarView | None = None
    fringes: FringeView | None = None
    switching: Switch | None = None


class Power(NamedTuple):
    """A beam's mean power between two stream times. None if its samples are not the sky's."""

    beam: str
    start_s: float
    stop_s: float
    power: float | None


@dataclass(frozen=True, eq=False)
class Excerpt:
    """The latest samples of the feeds, with the calibration's offsets taken out."""

    block: Block
    channel: int
    channel_samples: Iq
    """A longer run of that one channel."""
    clipping: tuple[int, ...]
    unconnected: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class View:
    """The beam on view as the kernel forms it, and the samples that are new."""

    setup: Setup
    tuning: Tuning
    real: bool
    beam: Beam
    weights: Weights
    flags: Mark
    steer_deg: dict[str, float]
    """Where each beam points now. NaN for a tracking beam that is not on its target."""
    tilt_deg: float
    """Of the beam on view. Its response is drawn along this cut."""
    stale: bool
    """The settings have changed in a paused replay, whose samples were not formed again."""
    stream_s: float
    """The present, as a time of the stream."""
    time_ns: int | None
    """The UTC of the latest sample."""
    lag_s: float
    """How far the engine has lately fallen behind a live source."""
    sequence: int
    """Goes up when the beam's samples are not to be averaged with the earlier ones."""
    blocks: list[Block]
    """Of the beam, the oldest first."""
    skipped: int
    """Samples of the beam that were passed over before those."""
    probe: Iq | None
    """(row, sample): simultaneous samples of every channel, and in the last row of the beam."""
    excerpt: Excerpt | None
    powers: tuple[Power, ...]
    """Of all beams. They too come only when an excerpt is asked for."""
    signals: tuple[Heard, ...] | Notice = ()
    """The intervals that have ended since the last view, if asked for, or why there are none."""

    @property
    def on_target(self) -> bool:
        """False while a tracking beam has no weights for its target."""
        return not (self.beam.tracked and self.flags & (Mark.OFF_TARGET | Mark.SETTLING))


@dataclass(frozen=True, eq=False)
class Update:
    opening: int
    """Counts the stations and captures that have been opened."""
    state: ReceiverState | None
    view: View | None
