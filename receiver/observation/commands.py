"""What can be asked of a running observation, by the window, a script or remote control.

Commands are data, so they can cross processes. These classes are also the schema of their JSON.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import ConfigDict, Field, PlainValidator, TypeAdapter, ValidationError
from pydantic_core import from_json

from calibration.file import Calibration
from dsp.errors import InputError
from hardware.source import Tuning
from receiver.options import USUAL_SWITCH_S, SwitchOptions
from receiver.station.beam import Beam
from receiver.station.setup import Setup


@dataclass(frozen=True)
class Command:
    __pydantic_config__ = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    verb: ClassVar[str | None] = None
    """The value of "command" in its JSON."""
    activity: ClassVar[str] = "Working…"
    """What the controller is busy with meanwhile."""

    @property
    def subject(self) -> object:
        """Its kind and what it acts on. A queued command gives way to a later one of the same."""
        return type(self), *map(vars(self).get, ("name", "at_sample", "number", "beam"))


@dataclass(frozen=True)
class BeamCommand(Command):
    name: Annotated[str | None, Field(alias="beam")] = None
    """None stands for the first beam."""
    at_sample: int | None = field(default=None, kw_only=True)
    """The sample of the feeds from which it holds. Without one, it holds from the next block."""

    def __post_init__(self) -> None:
        if not isinstance(self.at_sample, Integral | None):
            text = f"at_sample is {self.at_sample!r:.40}. Give a whole number."
            raise InputError(text, code="bad_value", key="at_sample")


@dataclass(frozen=True)
class SetBeam(BeamCommand):
    """Change some keys of a `[[beam]]`, or add a beam of this name."""

    verb, activity = "steer", "Forming the beam…"
    keys: Mapping[str, Any] = field(default_factory=dict)
    draft: bool = False
    """Do not wait for a design: follow at once with approximate weights, flagged as settling.

    The design then follows in the background. If it is refused, the beam goes back.
    """

    @property
    def subject(self) -> object:
        return self.name, self.at_sample, *self.keys


@dataclass(frozen=True)
class RemoveBeam(BeamCommand):
    activity = "Removing the beam…"


@dataclass(frozen=True)
class Tune(Command):
    verb, activity = "tune", "Tuning…"
    center_hz: float


@dataclass(frozen=True)
class Switch(Command):
    """Alternate with a second tuning, `switch_hz` from the station's. None ends that."""

    verb, activity = "switch", "Tuning…"
    switch_hz: float | None
    switch_s: float = USUAL_SWITCH_S
    """Of usable samples at each tuning. A calibration after a switch comes on top."""

    def __post_init__(self) -> None:
        SwitchOptions(self.switch_hz or 0.0, self.switch_s)  # which checks the ranges

    @classmethod
    def of(cls, options: SwitchOptions) -> "Switch":
        return cls(options.switch_hz, options.switch_s or USUAL_SWITCH_S)


@dataclass(frozen=True)
class SetGain(Command):
    verb, activity = "gain", "Setting the gain…"
    gain_db: float


@dataclass(frozen=True)
class Calibrate(Command):
    """Calibrate as soon as possible. Without a noise switch, the stream is measured as it is."""

    verb = "calibrate"


def _folder(name: object) -> Path | None:
    if name is not None and not (isinstance(name, str) and name and "\0" not in name):
        raise ValueError("give the name of a folder, or null")
    return None if name is None else Path(name)


@dataclass(frozen=True)
class Record(Command):
    """Record into `folder` in place of any recording so far. None only ends that one."""

    verb, activity = "record", "Writing…"
    folder: Annotated[Path | None, PlainValidator(_folder)]
    feeds: bool = True
    spectra: bool = False
    """Also write each beam's spectra, as `reduce` and `map` take them."""
    beams: bool = True
    """Write the beams' samples."""
    visibilities: bool = False
    """Also write the visibilities, and the spectra with them."""
    integrate_s: float | None = None
    """Of a row of spectra or visibilities. A second if not given."""


@dataclass(frozen=True)
class AskStatus(Command):
    """Changes nothing. Remote control answers every command with the status."""

    verb = "status"


@dataclass(frozen=True)
class Stop(Command):
    verb = "stop"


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


@dataclass(frozen=True)
class CoverFeeds(Command):
    """Put a load at this temperature over the simulator's feeds. None takes it away."""

    load_k: float | None


@dataclass(frozen=True)
class ApplyCalibration(Command):
    """From the synchroniser: what it has measured."""

    activity = "Applying the calibration…"
    calibration: Calibration


@dataclass(frozen=True)
class Hop(Command):
    """From the switcher: go to the other of the two tunings."""

    activity = "Switching…"


@dataclass(frozen=True)
class EndDraft(Command):
    """From the background design of a beam that is in draft: it is ready, or why it is not."""

    beam: Beam
    failure: str | None


@dataclass(frozen=True)
class Follow(Command):
    """From the stream: it has come to this tuning and, in a replay, to these recorded settings."""

    tuning: Tuning
    recorded: Setup | None = None


@cache
def _schemas() -> dict[str | None, TypeAdapter[Any]]:
    kinds = (*Command.__subclasses__(), *BeamCommand.__subclasses__())
    return {kind.verb: TypeAdapter(kind) for kind in kinds if kind.verb}


def parse_command(text: bytes) -> Command:
    """The command in a JSON object, whose other keys are the command's fields."""
    try:
        keys = from_json(text)
        verb = keys.pop("command", None) if isinstance(keys, dict) else None
        if isinstance(verb, str) and verb in _schemas():
            command: Command = _schemas()[verb].validate_json(json.dumps(keys))
            return command
        cause = f"command: give one of {', '.join(map(str, _schemas()))}"
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, (verb, *first['loc']))):.80}: {first['msg']:.300}"
    except ValueError as error:
        cause = f"request: Invalid JSON: {error}"
    example = 'Send one JSON object, such as {"command": "status"}.'
    raise InputError(f"{cause.rstrip('.')}. {example}", code="bad_request")
