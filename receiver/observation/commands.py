"""What can be asked of a running observation. Commands are data, so they can cross processes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from calibration.file import Calibration
from hardware.source import Tuning
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass(frozen=True)
class Command:
    activity: ClassVar[str] = "Working…"
    """What the controller is busy with meanwhile."""

    @property
    def subject(self) -> object:
        """A command that is still queued gives way to a later one with the same subject."""
        return type(self)


@dataclass(frozen=True)
class SetBeam(Command):
    """Change some keys of a `[[beam]]`, or add a beam of this name."""

    activity = "Forming the beam…"
    name: str
    keys: Mapping[str, Any] = field(default_factory=dict)
    draft: bool = False
    """Do not wait for a design: follow at once with approximate weights, flagged as settling.

    The design then follows in the background. If it is refused, the beam goes back.
    """

    @property
    def subject(self) -> object:
        return self.name, *self.keys


@dataclass(frozen=True)
class RemoveBeam(Command):
    activity = "Removing the beam…"
    name: str

    @property
    def subject(self) -> object:
        return RemoveBeam, self.name


@dataclass(frozen=True)
class Tune(Command):
    activity = "Tuning…"
    center_hz: float


@dataclass(frozen=True)
class SetGain(Command):
    activity = "Setting the gain…"
    gain_db: float


@dataclass(frozen=True)
class Calibrate(Command):
    """Calibrate as soon as possible. Without a noise switch, the stream is measured as it is."""


@dataclass(frozen=True)
class Record(Command):
    """Record into `folder` in place of any recording so far. None only ends that one."""

    activity = "Writing…"
    folder: Path | None
    feeds: bool = True


@dataclass(frozen=True)
class Play(Command):
    """Set the controls of a replay. What is None stays as it is."""

    paused: bool | None = None
    loop: bool | None = None
    speed: float | None = None
    position_s: float | None = None

    @property
    def subject(self) -> object:
        return Play, *(key for key, value in vars(self).items() if value is not None)


@dataclass(frozen=True)
class MoveEmitter(Command):
    """Hold one of the simulator's emitters, counted from 0, at an azimuth."""

    number: int
    azimuth_deg: float

    @property
    def subject(self) -> object:
        return MoveEmitter, self.number


@dataclass(frozen=True)
class ApplyCalibration(Command):
    """From the automatic calibration: its result, which holds for the blocks of one epoch."""

    activity = "Applying the calibration…"
    calibration: Calibration
    epoch: int


@dataclass(frozen=True)
class EndDraft(Command):
    """From the background design of a beam that is in draft: it is ready, or why it is not."""

    beam: Beam
    failure: str | None

    @property
    def subject(self) -> object:
        return EndDraft, self.beam


@dataclass(frozen=True)
class Follow(Command):
    """From the stream: it has come to this tuning and, in a replay, to these recorded settings."""

    tuning: Tuning
    recorded: Setup | None = None
