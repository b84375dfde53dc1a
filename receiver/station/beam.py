"""A `[[beam]]` table."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from dsp.geometry import Geometry
from dsp.kernel.branches import USABLE_BAND
from dsp.kernel.decimator import decimation
from dsp.sky.coordinates import FixedTarget, Observer, Target, locate
from dsp.sky.targets import TARGETS, TargetName, target_name
from hardware.settings import KeyedError, Settings, check_tilts
from hardware.source import Tuning

BeamMethod = Literal["cosine", "cosine-wideband", "designed", "adaptive"]
Identity = tuple[str, float | None, float | None]

FEEDS_NAME = "feeds"
MAX_NULLS = 64
_Azimuth = Annotated[float, Field(ge=-90, le=90)]
_PLAIN_NAME = re.compile(r"\w([\w .+-]{0,58}[\w+-])?")
# Devices on Windows, and the parts of a split recording.
_RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?|.*\.part\d+", re.IGNORECASE)


_POINTINGS = ({"steer_deg", "tilt_deg", "distance_m"}, {"ra_deg", "dec_deg"}, {"target"})


def without_other_pointing(table: Mapping[str, Any], keys: Mapping[str, Any]) -> dict[str, Any]:
    """A beam's table, ready for new `keys`: one way to point the beam replaces the others."""
    given = {key for key, value in keys.items() if value is not None}
    others = [way for way in _POINTINGS if not way & given]
    dropped = set().union(*others) if len(others) < len(_POINTINGS) else set()
    return {key: value for key, value in table.items() if key not in dropped}


class Beam(Settings):
    name: str = "main"
    """Also the name of its files."""
    method: BeamMethod = "cosine"
    """The published cosine suits ideal lenses. Real ones need a designed or adaptive beam."""
    hpbw_deg: Annotated[float, Field(ge=0.01, le=90)] = 10.0
    """The half-power width that is asked for."""
    steer_deg: _Azimuth = 0.0
    """0 is broadside, and a wave from above 0 reaches A1 first. A list gives a fan of beams."""
    tilt_deg: _Azimuth = 0.0
    distance_m: Annotated[float, Field(gt=0, le=1e12)] | None = None
    """Focuses the beam on a source this far from A2."""
    # To track a source, in place of steer_deg and tilt_deg:
    ra_deg: Annotated[float, Field(ge=0, le=360)] | None = None
    dec_deg: Annotated[float, Field(ge=-90, le=90)] | None = None
    target: TargetName | None = None
    frequency_hz: Annotated[float, Field(ge=1, le=1e13)] | None = None
    """The frequency that it is made for. The default is the centre."""
    bandwidth_hz: Annotated[float, Field(gt=0)] | None = None
    """Cuts this band out, and lowers the sample rate."""
    # For "designed":
    main_lobe: Literal["smooth", "fringes"] = "smooth"
    max_snr_loss_db: Annotated[float, Field(gt=0, le=40)] | None = None
    nulls_deg: Annotated[tuple[_Azimuth, ...], Field(max_length=MAX_NULLS)] = ()
    null_tilts_deg: Annotated[tuple[_Azimuth, ...], Field(max_length=MAX_NULLS)] | None = None
    sidelobes: Literal["plane", "sphere"] | None = None
    # For "adaptive":
    pointing_error_deg: Annotated[float, Field(ge=0, le=45)] | None = None
    adapt_s: Annotated[float, Field(ge=1e-6, le=1e6)] | None = None

    _spelt = field_validator("target", mode="before")(target_name)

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

    @model_validator(mode="after")
    def _one_pointing(self) -> Self:
        if (self.ra_deg is None) != (self.dec_deg is None):
            key = "ra_deg" if self.ra_deg is None else "dec_deg"
            raise KeyedError((key,), "missing. A source needs both ra_deg and dec_deg")
        if self.target is not None and self.ra_deg is not None:
            raise KeyedError(("target",), "ra_deg and dec_deg name a source already. Remove one")
        for key in ("steer_deg", "tilt_deg", "distance_m"):
            if self.tracked and getattr(self, key):
                raise KeyedError((key,), f"the beam tracks {self.tracked}. Remove one")
        check_tilts("tilt_deg", [self.steer_deg], [self.tilt_deg])
        if self.null_tilts_deg is not None:
            check_tilts("null_tilts_deg", self.nulls_deg, self.null_tilts_deg)
        return self

    def over_sphere(self, geometry: Geometry) -> bool:
        """Whether a design counts its sidelobes over the whole sphere."""
        return self.sidelobes == "sphere" if self.sidelobes else bool(geometry.feed_tilts_deg)

    @property
    def tracked(self) -> Target | None:
        if self.ra_deg is not None and self.dec_deg is not None:
            return FixedTarget(self.ra_deg, self.dec_deg)
        return TARGETS[self.target] if self.target else None

    def azimuth_at(self, site: Observer | None, time_ns: int | None) -> float:
        """Where it points at a time: at its target's azimuth, or at `steer_deg`."""
        if self.tracked is None or site is None or time_ns is None:
            return self.steer_deg
        return float(locate(site, self.tracked, time_ns).azimuth_deg)

    def tilt_at(self, geometry: Geometry, site: Observer | None, time_ns: int | None) -> float:
        """The same for its tilt. Feeds in one row cannot follow a target out of their plane."""
        if self.tracked is None or site is None or time_ns is None or not geometry.feed_tilts_deg:
            return self.tilt_deg
        return float(locate(site, self.tracked, time_ns).off_plane_deg)

    def steered(self, steer_deg: float, tilt_deg: float | None = None) -> Self:
        """This beam, held at one azimuth, and at its own tilt unless one is given."""
        held = {"steer_deg": steer_deg, "ra_deg": None, "dec_deg": None, "target": None}
        return self.model_copy(update=held | ({} if tilt_deg is None else {"tilt_deg": tilt_deg}))

    @property
    def identity(self) -> Identity:
        """Beams of the same name and band continue one stream, however they are steered."""
        return self.name, self.bandwidth_hz, self.frequency_hz if self.bandwidth_hz else None

    def frequency_at(self, tuning: Tuning) -> float:
        """The sky frequency that the beam is made for."""
        return tuning.center_hz if self.frequency_hz is None else self.frequency_hz

    def band_at(self, tuning: Tuning) -> tuple[float, float]:
        """The lowest and the highest sky frequency that the beam must cover."""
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
