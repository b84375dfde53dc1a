"""The station file's `[calibration]` table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, PrivateAttr, field_validator

from hardware.settings import Settings

MIN_SAMPLES = 512
MAX_SAMPLES = 1 << 24
DEFAULT_SAMPLES = 65_536
MAX_OFFSET_SAMPLES = 1 << 26
PATH_KEYS = ("fixed_paths", "noise_paths", "if_paths", "if_noise_paths")

_File = Annotated[str, Field(min_length=1)]
_Channel = Annotated[int, Field(ge=0)]


@dataclass(frozen=True)
class Wiring:
    """What the rest of the station says that bears on its paths."""

    converter_lo_hz: float | None = None
    served: tuple[int, ...] = ()
    """The channel behind each of the radios' own channels."""


class CalibrationSettings(Settings):
    file: _File | None = None
    """The calibration to apply."""
    fixed_paths: tuple[_File, ...] = ()
    """CSV or Touchstone files of what the sky passes through and the noise does not."""
    noise_paths: tuple[_File, ...] = ()
    """The same, of what the noise passes through and the sky does not."""
    if_paths: tuple[_File, ...] = ()
    if_noise_paths: tuple[_File, ...] = ()
    """These two are the same, of paths after the converter, which carry its output frequency."""
    automatic: bool = True
    """Calibrate while running, if the source can switch its noise."""
    interval_s: float = Field(default=600.0, ge=0, le=1e7)
    """Seconds of samples between automatic calibrations. 0 repeats one only when it is void."""
    samples: int | None = Field(default=None, ge=MIN_SAMPLES, le=MAX_SAMPLES)
    """Of each channel. If it is not given, more than the default are taken where that helps."""
    reference: _Channel = 0
    channels: Annotated[tuple[_Channel, ...], Field(min_length=2)] | None = None
    """The channels that the noise reaches, if not all."""
    locked: tuple[tuple[_Channel, ...], ...] = ()
    """Sets of channels that move as one at a restart, so that the noise need reach only one."""
    max_delay_samples: int | None = Field(default=None, ge=1, le=MAX_OFFSET_SAMPLES)
    """The largest offset from the reference to look for, in place of about a second."""
    max_dead_share: float = Field(default=0.1, ge=0, le=1)
    """The share of channels that an automatic calibration may leave out and still succeed."""

    _wiring: Wiring = PrivateAttr(Wiring())

    @field_validator(*PATH_KEYS, mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @property
    def path_files(self) -> list[str]:
        return [name for key in PATH_KEYS for name in getattr(self, key)]

    @property
    def wiring(self) -> Wiring:
        return self._wiring

    def wired(self, wiring: Wiring) -> "CalibrationSettings":
        copy = self.model_copy()
        copy._wiring = wiring
        return copy

    def resolved(self, folder: Path) -> "CalibrationSettings":
        """A copy whose paths are absolute, taking relative ones from `folder`."""

        def absolute(name: str) -> str:
            return str((folder / name).absolute())

        paths = {key: tuple(map(absolute, getattr(self, key))) for key in PATH_KEYS}
        return self.model_copy(update={"file": self.file and absolute(self.file), **paths})
