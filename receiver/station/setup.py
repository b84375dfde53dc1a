"""Everything that decides the beams, apart from the samples. A recording carries all of it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from calibration.file import Calibration, load_calibration
from calibration.settings import PATH_KEYS, CalibrationSettings, Wiring
from dsp.arrays import Complexes, Floats, Iq
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.kernel.delay_lines import split_delays
from dsp.manifold.lens import Lens
from hardware.captures.sigmf.large_settings import missing_file
from hardware.radios.settings import channel_map
from hardware.source import Tuning
from receiver.station.errors import CHANGED_SETTINGS, Origin
from receiver.station.file import read_station, station_from
from receiver.station.lens import load_lens, restore_lens, stored_lens, tied_lens
from receiver.station.pulse import read_pulse, restore_pulse, stored_pulse
from receiver.station.tables import Station

_FILE_KEYS = {"lens": {"file"}, "radar": {"file"}, "calibration": {"file", *PATH_KEYS}}
# A table can have megabytes, and every steering makes a new setup.
_stored_lens = lru_cache(2)(stored_lens)


def _without_folders(names: str | list[str]) -> str | list[str]:
    return Path(names).name if isinstance(names, str) else [Path(name).name for name in names]


@dataclass(frozen=True, eq=False)
class Setup:
    station: Station
    origin: Origin
    lens: Lens
    calibration: Calibration | None = None
    inputs: tuple[Path, ...] = ()
    """The files that it was read from or that it names, which no output may replace."""
    formed: bool = False
    """Channel 0 is a beam already, and is handed on as it is. The others are empty."""
    capture_has_dc: bool | None = None
    """Whether a capture may have DC offsets, where the station's sources cannot tell."""
    pulse: Iq | None = None
    """The samples of the file that `[radar]` names."""
    scheduler: str | None = None
    """The address of the Dask scheduler whose workers its sources name."""

    def __post_init__(self) -> None:
        # A surveyed lens depends on the calibration, which is replaced in many places.
        object.__setattr__(self, "lens", tied_lens(self.lens, self.calibration))

    @cached_property
    def geometry(self) -> Geometry:
        return self.station.geometry

    @property
    def tuning(self) -> Tuning:
        """The tuning that the station asks for. A stream's own may differ."""
        table = self.station.tuning
        if table is None:
            raise self.origin.error(
                ("tuning",),
                "missing. Add a [tuning] table with center_hz and sample_rate_hz",
                "missing_key",
            )
        return Tuning(table.center_hz, table.sample_rate_hz)

    @cached_property
    def channel_map(self) -> tuple[tuple[int, ...], ...]:
        """For each radio, the channels that it delivers."""
        try:
            return channel_map(self.station.radios, self.geometry) if self.station.radios else ()
        except InputError as error:
            raise self.origin.error((), error) from None

    @property
    def served(self) -> tuple[int, ...]:
        """The channels that the radios deliver, in the order of the radios and their channels."""
        return tuple(channel for radio in self.channel_map for channel in radio)

    @property
    def calibration_settings(self) -> CalibrationSettings:
        """The `[calibration]` table, with what its paths need to know of the other tables."""
        lo_hz = self.station.tuning.converter_lo_hz if self.station.tuning else None
        return self.station.calibration.wired(Wiring(lo_hz, self.served))

    @cached_property
    def dead(self) -> tuple[int, ...]:
        """The channels that no radio delivers, or that the calibration leaves out."""
        if self.formed:
            return tuple(range(1, self.geometry.channels))
        dead = set(self.calibration.dead if self.calibration else ())
        if self.channel_map:
            dead |= set(range(self.geometry.channels)).difference(*self.channel_map)
        return tuple(sorted(dead))

    @property
    def may_have_dc(self) -> bool:
        """False where a constant in the samples is known to be a wave at the centre frequency."""
        if self.capture_has_dc is not None:
            return self.capture_has_dc
        return self.station.scene is None or self.station.scene.errors.dc_offset_dbfs is not None

    @property
    def dc_corrected(self) -> tuple[int, ...]:
        """The channels whose source has `dc_correction`."""
        if (scene := self.station.scene) is not None:
            return tuple(range(self.geometry.channels)) if scene.dc_correction else ()
        pairs = zip(self.station.radios, self.channel_map, strict=True)
        return tuple(row for radio, rows in pairs if radio.dc_correction for row in rows)

    def corrections(self, tuning: Tuning) -> tuple[NDArray[np.int64], Floats, Complexes]:
        """What undoes each channel's errors: its offset, the rest of its delay, and its factor.

        The offsets are whole samples, and 0 unless radios started far apart. They are taken out of
        the blocks before the kernel, the covariance or the monitor sees them.
        """
        zeros = np.zeros(self.geometry.channels)
        calibration = self.calibration
        delay_samples, factor = (
            calibration.corrections(tuning) if calibration else (zeros, zeros + 1)
        )
        return *split_delays(delay_samples), np.asarray(factor, np.complex128)

    def same_array(self, other: "Setup") -> bool:
        """Whether a beam's weights under this setup hold under the other too."""
        mine, theirs = (
            (s.geometry, s.station.lens, s.station.site, s.calibration, s.dead)
            for s in (self, other)
        )
        return self is other or mine == theirs

    def with_tables(self, **tables: Any) -> "Setup":
        """This setup with some of the station's tables replaced, and checked as a file is."""
        station = station_from(self.station.to_dict() | tables, CHANGED_SETTINGS)
        return replace(self, station=station, origin=CHANGED_SETTINGS)

    @cached_property
    def state(self) -> dict[str, Any]:
        """The setup as plain JSON, which `setup_from_state` reads with no other file."""
        station = self.station.to_dict()
        # A recording is passed on to others, who need not learn the user's folders.
        for table, keys in _FILE_KEYS.items():
            for key in keys & station.get(table, {}).keys():
                station[table][key] = _without_folders(station[table][key])
        pulse = {} if self.pulse is None else {"radar_pulse": stored_pulse(self.pulse)}
        return (
            pulse
            | {
                "station": station,
                "channels": [list(channels) for channels in self.channel_map],
                "lens_table": _stored_lens(self.lens),
                "calibration": self.calibration.to_dict() if self.calibration else None,
            }
            | ({"formed": True} if self.formed else {})
        )


def read_calibration(path: Path, channels: int) -> Calibration:
    calibration = load_calibration(path)
    if len(calibration) != channels:
        raise InputError(
            f"{path}: the calibration has {len(calibration)} channels and the station has "
            f"{channels}. Calibrate this station with `luneburg calibrate`.",
            code="calibration_mismatch",
        )
    return calibration


def load_setup(
    name: str | Path,
    calibration: Path | None = None,
    *,
    calibrated: bool = True,
    text: str | None = None,
    scheduler: str | None = None,
) -> Setup:
    """Read a station file or preset and the files that it names.

    `calibration` takes the place of the station's own file, which is left unread if not
    `calibrated`. A `text` stands for the station's file, which then need not be saved.
    """
    station, origin = read_station(name, text)
    if scheduler is not None and not any(radio.worker for radio in station.radios):
        raise InputError(
            f'{name}: no [[source]] names a worker. Add worker = "NAME" to each radio that is on '
            "another computer, or leave out ‹scheduler›.",
            code="no_worker_named",
            key="scheduler",
        )
    center_hz = station.tuning.center_hz if station.tuning else None
    lens = load_lens(station.lens, station.geometry, center_hz)
    if calibration is None and calibrated and station.calibration.file is not None:
        calibration = Path(station.calibration.file)
    loaded = (
        None if calibration is None else read_calibration(calibration, station.geometry.channels)
    )
    pulse, pulse_file = None, station.radar and station.radar.file
    try:
        if pulse_file:
            rate_hz = station.tuning.sample_rate_hz if station.tuning else None
            pulse = read_pulse(Path(pulse_file), rate_hz)
    except InputError as error:
        raise origin.error(("radar", "file"), error) from None
    named = (name, station.lens.file, calibration, *station.calibration.path_files, pulse_file)
    inputs = tuple(Path(file) for file in named if file)
    return Setup(station, origin, lens, loaded, inputs, pulse=pulse, scheduler=scheduler)


def with_survey(setup: Setup, path: Path) -> Setup:
    """The same setup, with the survey in this file as its lens."""
    table = {"model": "measured", "diameter_m": setup.station.lens.diameter_m}
    changed = setup.with_tables(lens=table | {"file": str(path.absolute())})
    lens = load_lens(changed.station.lens, setup.geometry)
    return replace(changed, lens=lens, inputs=(*setup.inputs, path))


def _stored(state: Mapping[str, Any], key: str, name: str) -> Any:
    if missing := missing_file(state.get(key)):
        raise InputError(
            f"{name}: its {key.replace('_', ' ')} is in {missing}, which is missing or damaged. "
            "Copy that file from the original folder, or give ‹station› and ‹calibration›.",
            code="stored_file_missing",
        )
    return state.get(key)


def calibration_from_state(state: Mapping[str, Any], name: str) -> Calibration | None:
    stored = _stored(state, "calibration", name)
    return None if stored is None else Calibration.from_dict(stored, name)


def setup_from_state(state: Mapping[str, Any], name: str, before: Setup | None = None) -> Setup:
    """Restore the setup that the capture called `name` was made with, but for its calibration.

    The lens of the setup `before` is kept if it is the same, and with it the cached designs.
    """
    origin = Origin(f"{name}, its stored station")
    station = station_from(state.get("station"), origin)
    stored = _stored(state, "lens_table", name)
    if before and station.lens == before.station.lens and stored == before.state["lens_table"]:
        lens = before.lens
    else:
        lens = restore_lens(station.lens, stored)
    pulse = restore_pulse(_stored(state, "radar_pulse", name))
    return Setup(station, origin, lens, formed=state.get("formed") is True, pulse=pulse)
