"""A `[[beam]]` table."""

import re
import unicodedata
from typing import Annotated, Literal

from pydantic import Field, field_validator

from dsp.branches import USABLE_BAND
from dsp.decimator import decimation
from hardware.settings import Settings
from hardware.source import Tuning

Method = Literal["cosine", "cosine-wideband", "designed", "adaptive"]

FEEDS_NAME = "feeds"
MAX_NULLS = 64
_Azimuth = Annotated[float, Field(ge=-90, le=90)]
_PLAIN_NAME = re.compile(r"\w([\w .+-]{0,58}[\w+-])?")
# Devices on Windows, and the parts of a split recording.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.part\d+", re.IGNORECASE)


class Beam(Settings):
    name: str = "main"
    method: Method = "cosine"
    hpbw_deg: Annotated[float, Field(ge=0.01, le=90)] = 10.0
    steer_deg: _Azimuth = 0.0
    frequency_hz: Annotated[float, Field(ge=1, le=1e13)] | None = None
    bandwidth_hz: Annotated[float, Field(gt=0)] | None = None
    # For "designed":
    main_lobe: Literal["smooth", "fringes"] = "smooth"
    max_snr_loss_db: Annotated[float, Field(gt=0, le=40)] | None = None
    nulls_deg: Annotated[tuple[_Azimuth, ...], Field(max_length=MAX_NULLS)] = ()
    # For "adaptive":
    pointing_error_deg: Annotated[float, Field(ge=0, le=45)] | None = None
    adapt_s: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None

    @field_validator("name")
    @classmethod
    def _plain_file_name(cls, name: str) -> str:
        # macOS writes é as e and an accent, and many scripts have such marks in any form.
        letters = "".join(c for c in name[1:] if not unicodedata.category(c).startswith("M"))
        name = unicodedata.normalize("NFC", name)
        plain = _PLAIN_NAME.fullmatch(name[:1] + letters) and len(name.encode()) <= 240
        if not plain or _RESERVED.fullmatch(name):
            raise ValueError(
                f"{name[:80]!r} is not a plain file name. Use up to 60 letters, digits, spaces "
                "and _ . + -, and begin with a letter or a digit"
            )
        if name.casefold() == FEEDS_NAME:
            raise ValueError(f"{name!r} is the name of the feeds' recording. Choose another")
        return name

    @property
    def identity(self) -> tuple[str, float | None, float | None]:
        """It outlives the steering: beams of one name and band continue each other's stream."""
        return self.name, self.bandwidth_hz, self.frequency_hz if self.bandwidth_hz else None

    def frequency_at(self, tuning: Tuning) -> float:
        """The sky frequency that the beam is made for."""
        return tuning.center_hz if self.frequency_hz is None else self.frequency_hz

    def band_at(self, tuning: Tuning) -> tuple[float, float]:
        """The lowest and the highest sky frequency that the beam must serve."""
        frequency_hz = self.frequency_at(tuning)
        if self.bandwidth_hz is not None:
            return frequency_hz - self.bandwidth_hz / 2, frequency_hz + self.bandwidth_hz / 2
        usable_hz = USABLE_BAND * tuning.sample_rate_hz
        return max(tuning.center_hz - usable_hz, frequency_hz / 2), tuning.center_hz + usable_hz

    def decimation_at(self, tuning: Tuning) -> int:
        """Input samples for each of the beam's."""
        if self.bandwidth_hz is None:
            return 1
        return decimation(self.bandwidth_hz, tuning.sample_rate_hz)

    def output_tuning(self, tuning: Tuning) -> Tuning:
        """The centre and rate of the beam's own samples."""
        if self.bandwidth_hz is None:
            return tuning
        return Tuning(self.frequency_at(tuning), tuning.sample_rate_hz / self.decimation_at(tuning))
