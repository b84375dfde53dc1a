"""What a station file holds. docs/station.md describes each key."""

from itertools import pairwise
from typing import Annotated, Any, Self

import numpy as np
from pydantic import (
    Discriminator,
    Field,
    Tag,
    TypeAdapter,
    ValidationInfo,
    WrapValidator,
    field_validator,
    model_validator,
)

from calibration.settings import CalibrationSettings
from dsp.geometry import Geometry
from hardware.radar import Radar
from hardware.radios.settings import IioSettings, RadioSettings, SoapySettings
from hardware.settings import KeyedError, Metres, Settings, check_tilts
from hardware.simulator.scene import Azimuth, Scene
from hardware.site import Site
from receiver.station.beam import Beam
from receiver.station.lens import LensTable

VERSION = 1
MAX_FEEDS = 1024
MAX_BEAMS = 64
SOURCE_KINDS = ("simulated", "soapy", "iio")


class ArrayTable(Settings):
    spacing_m: tuple[Metres, Metres]
    """Two distances: from lens A1 to A2, and from A2 to A3. Each is at least a lens's diameter."""
    feeds: Annotated[int, Field(ge=1, le=MAX_FEEDS)] | None = None
    """On each lens, evenly over the span."""
    span_deg: tuple[Azimuth, Azimuth] | None = None
    """The azimuths of the first and the last feed. The default is ±90°."""
    feed_angles_deg: (
        Annotated[tuple[Azimuth, ...], Field(min_length=1, max_length=MAX_FEEDS)] | None
    ) = None
    """In place of feeds and span: the azimuth of each feed, in ascending order."""
    feed_tilts_deg: Annotated[tuple[Azimuth, ...], Field(max_length=MAX_FEEDS)] | None = None
    """For each feed, its angle above the plane of the lenses."""

    @model_validator(mode="after")
    def _one_layout(self) -> Self:
        listed = self.feed_angles_deg
        if listed is None and self.feeds is None:
            raise ValueError("the feeds are missing. Give feeds and span_deg, or feed_angles_deg")
        if listed is not None and self.span_deg is not None:
            raise KeyedError(("span_deg",), "feed_angles_deg places the feeds already. Remove one")
        if listed is not None and self.feeds not in (None, len(listed)):
            raise KeyedError(("feeds",), f"feed_angles_deg lists {len(listed)}. Make them agree")
        if self.feed_tilts_deg is not None:
            check_tilts("feed_tilts_deg", self.angles_deg, self.feed_tilts_deg)
        if self.tilts_deg:
            if len(set(zip(self.angles_deg, self.tilts_deg, strict=True))) < len(self.tilts_deg):
                raise KeyedError(("feed_tilts_deg",), "two feeds are in one place. Move one")
        elif any(a >= b for a, b in pairwise(self.angles_deg)):
            key = "span_deg" if listed is None else "feed_angles_deg"
            raise KeyedError((key,), "channels count in ascending azimuth. Put the lowest first")
        return self

    @property
    def tilts_deg(self) -> tuple[float, ...]:
        """Empty for a row in the plane of the lenses."""
        return self.feed_tilts_deg if self.feed_tilts_deg and any(self.feed_tilts_deg) else ()

    @property
    def angles_deg(self) -> tuple[float, ...]:
        if self.feed_angles_deg is not None:
            return self.feed_angles_deg
        low, high = self.span_deg or (-90.0, 90.0)
        if self.feeds == 1:
            return ((low + high) / 2,)
        return tuple(np.linspace(low, high, self.feeds or 0).tolist())


class TuningTable(Settings):
    center_hz: Annotated[float, Field(ge=0, le=1e13)]
    """The sky frequency at the centre of the band."""
    sample_rate_hz: Annotated[float, Field(ge=1, le=1e11)]
    """Of each channel. Beams are true within ±0.4 of it."""
    converter_lo_hz: Annotated[float, Field(ge=-1e13, le=1e13)] | None = None
    """The oscillator of a converter before the radios, if there is one."""
    inverted: bool | None = None


def _kind(source: Any) -> str:
    kind = source.get("kind") if isinstance(source, dict) else getattr(source, "kind", None)
    return str(kind).strip().lower()


_Source = Annotated[
    Annotated[Scene, Tag("simulated")]
    | Annotated[SoapySettings, Tag("soapy")]
    | Annotated[IioSettings, Tag("iio")],
    Discriminator(_kind),
]


def _fan_angles(table: Any) -> list[Any] | None:
    angles = table.get("steer_deg") if isinstance(table, dict) else None
    return list(angles) if isinstance(angles, list | tuple) else None


def _expand_fan(table: Any, validate: Any) -> list[Beam]:
    """The beams of one table. Those of a fan are named by their angles: main-10, main+0."""
    angles = _fan_angles(table)
    if angles is None:
        return [validate(table)]
    if not 1 <= len(angles) <= MAX_BEAMS:
        raise KeyedError(
            ("steer_deg",), f"the list has {len(angles)} angles. Give 1 to {MAX_BEAMS}"
        )
    beams = [validate(table | {"steer_deg": angle}) for angle in angles]
    names = [f"{beam.name}{beam.steer_deg:+zg}" for beam in beams]
    if len(set(names)) < len(names):
        raise KeyedError(("steer_deg",), "an angle is listed twice. Give each one once")
    return [
        validate(table | {"name": name, "steer_deg": angle})
        for name, angle in zip(names, angles, strict=True)
    ]


_BEAM_TABLES: TypeAdapter[Any] = TypeAdapter(
    tuple[Annotated[Beam, WrapValidator(_expand_fan)], ...]
)


def beam_table_numbers(data: dict[str, Any]) -> tuple[int, ...]:
    """For each beam of a valid station, the number of the `[[beam]]` table that it came from."""
    tables = enumerate(data.get("beam", ()))
    return tuple(number for number, table in tables for _ in _fan_angles(table) or [None])


class Station(Settings):
    version: int = VERSION
    array: ArrayTable
    lens: LensTable = LensTable()
    site: Site | None = None
    tuning: TuningTable | None = None
    beam: Annotated[tuple[Beam, ...], Field(min_length=1, max_length=MAX_BEAMS)] = (Beam(),)
    source: tuple[_Source, ...] = ()
    calibration: CalibrationSettings = CalibrationSettings()
    radar: Radar | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _known_version(cls, table: Any, validate: Any) -> Any:
        # Ahead of all else, since a newer file would otherwise be refused for its new keys.
        if isinstance(table, dict) and table.get("version", VERSION) != VERSION:
            raise KeyedError(
                ("version",),
                f"this program reads version {VERSION}, not {table['version']!r}. "
                + (
                    "Update luneburg-receiver"
                    if isinstance(table["version"], int) and table["version"] > VERSION
                    else f"Write version = {VERSION}"
                ),
            )
        return validate(table)

    @field_validator("beam", mode="before")
    @classmethod
    def _expand_beams(cls, tables: Any, info: ValidationInfo) -> list[Beam]:
        """Beams are checked here, while each is still known by the number of its table."""
        beams: dict[str, Beam] = {}
        for number, fan in enumerate(_BEAM_TABLES.validate_python(tables)):
            for beam in fan:
                if beam.name.casefold() in beams:
                    raise KeyedError(
                        (number, "name"),
                        f"another beam is called {beam.name!r}. Give each its own name",
                    )
                if beam.tracked is not None and info.data.get("site", "invalid") is None:
                    raise KeyedError(
                        (number, "target" if beam.target else "ra_deg"),
                        "a tracking beam must know where the array stands. Add a [site] table "
                        "with latitude_deg, longitude_deg, heading_deg and elevation_deg",
                    )
                beams[beam.name.casefold()] = beam
            if len(beams) > MAX_BEAMS:
                raise KeyedError(
                    (number,), f"this makes {len(beams)} beams. Give at most {MAX_BEAMS}"
                )
        return list(beams.values())

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        diameter_m = self.lens.diameter_m or 0
        if min(self.array.spacing_m) < diameter_m:
            raise KeyedError(
                ("array", "spacing_m"),
                f"lenses of diameter_m = {diameter_m:g} would overlap. "
                f"Space them at least {diameter_m:g} m apart",
            )
        if self.array.tilts_deg and self.lens.model == "ideal":
            raise KeyedError(
                ("array", "feed_tilts_deg"),
                'ideal lenses have no pattern out of their plane. Give [lens] model = "aperture" '
                'or "wave", with diameter_m',
            )
        if self.scene is not None and len(self.source) > 1:
            raise KeyedError(
                ("source", 1), "the simulator feeds all channels. Keep it alone, or remove it"
            )
        return self

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.array.spacing_m, self.array.angles_deg, self.array.tilts_deg)

    @property
    def scene(self) -> Scene | None:
        return next((source for source in self.source if isinstance(source, Scene)), None)

    @property
    def radios(self) -> tuple[RadioSettings, ...]:
        return tuple(source for source in self.source if not isinstance(source, Scene))

    @property
    def calibrates_itself(self) -> bool:
        noise = self.scene.noise_source if self.scene else None
        switched = (noise and noise.switched) or any(radio.noise_switch for radio in self.radios)
        return self.calibration.automatic and bool(switched)

    def to_dict(self) -> dict[str, Any]:
        """Every value, defaults too, so that a later change of default cannot alter it."""
        return self.model_dump(mode="json", exclude_none=True)
