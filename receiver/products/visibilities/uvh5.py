"""Writes UVH5 a row at a time, and reads it back. docs/visibilities.md gives the conventions."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from erfa import ufunc as erfa
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Mask
from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.site import Site

LAYOUT = 1
_JULIAN_DATE_1970, _DAY_NS = 2_440_587.5, 86_400 * 10**9
_XX = -5
_CHUNK_BYTES = 1 << 18
_ROWS_AT_A_TIME = 64


def _text(value: Any) -> Any:
    return np.array(value, "S")


def _positions_m(geometry: Geometry, site: Site) -> tuple[Floats, Floats]:
    """Each channel's lens from the middle one: as east, north and up, and on the Earth's axes."""
    heading, latitude, longitude = np.radians(
        [site.heading_deg, site.latitude_deg, site.longitude_deg]
    )
    right_m = np.repeat(geometry.lens_x_m[1] - geometry.lens_x_m, geometry.feeds)
    local_m = np.outer(right_m, [np.cos(heading), -np.sin(heading), 0])
    up, east = erfa.s2c(longitude, latitude), [-np.sin(longitude), np.cos(longitude), 0]
    return local_m, local_m @ np.array([east, np.cross(up, east), up])


def _header(
    geometry: Geometry, site: Site, baselines: int, frequencies_hz: Floats
) -> dict[str, Any]:
    channels, bins = range(geometry.channels), len(frequencies_hz)
    names = [f"A{k // geometry.feeds + 1}-{k % geometry.feeds}" for k in channels]
    centre = {"cat_name": _text("unprojected"), "cat_type": _text("unprojected")}
    centre |= {"cat_lon": 0.0, "cat_lat": np.pi / 2, "cat_frame": _text("altaz")}
    ours = {
        "LAYOUT": LAYOUT,
        "HEADING": site.heading_deg,
        "ELEVATIO": site.elevation_deg,
        "FEEDAZ": geometry.feed_angles_deg,
        "FEEDTILT": geometry.tilts_deg,
    }
    return {
        "version": _text("1.2"),
        "telescope_name": _text("luneburg"),
        "instrument": _text("luneburg"),
        "history": _text("Correlated by luneburg. Each antenna is one feed of one lens."),
        "vis_units": _text("uncalib"),
        "latitude": site.latitude_deg,
        "longitude": site.longitude_deg,
        "altitude": site.height_m,
        "antenna_names": _text(names),
        "antenna_numbers": channels,
        "antenna_positions": _positions_m(geometry, site)[1],
        "feed_array": _text([["x"]] * len(channels)),
        "feed_angle": np.full((len(channels), 1), np.pi / 2),
        "mount_type": _text(["fixed"] * len(channels)),
        "polarization_array": [_XX],
        "freq_array": frequencies_hz,
        "channel_width": np.full(bins, frequencies_hz[1] - frequencies_hz[0]),
        "spw_array": [0],
        "flex_spw_id_array": np.zeros(bins, int),
        "Nants_data": len(channels),
        "Nants_telescope": len(channels),
        "Nbls": baselines,
        "Nfreqs": bins,
        **dict.fromkeys(("Nfeeds", "Nphase", "Npols", "Nspws"), 1),
        **dict.fromkeys(("Nblts", "Ntimes"), 0),
        **{f"phase_center_catalog/0/{key}": value for key, value in centre.items()},
        **{f"extra_keywords/{key}": value for key, value in ours.items()},
    }


class Uvh5Writer:
    """`pairs` is (baseline, 2), of channels. The file is whole after every row."""

    def __init__(
        self,
        path: Path,
        geometry: Geometry,
        site: Site,
        pairs: NDArray[np.intp],
        frequencies_hz: Floats,
    ) -> None:
        self._site, self._pairs, self.rows = site, pairs, 0
        local_m = _positions_m(geometry, site)[0]
        self._uvw_m = local_m[pairs[:, 1]] - local_m[pairs[:, 0]]
        path.unlink(missing_ok=True)
        # HDF5's later formats mark a file as open, which after a kill keeps every reader out.
        self._file = h5py.File(path, "w", libver="earliest", locking=False)
        for key, value in _header(geometry, site, len(pairs), frequencies_hz).items():
            self._file[f"Header/{key}"] = value
        # Datasets that stay open keep their changes in memory until the flush.
        self._counts = self._file["Header/Ntimes"], self._file["Header/Nblts"]
        self._datasets = {}
        empty = np.zeros((len(pairs), len(frequencies_hz)), np.complex128)
        for key, part in self._parts(0, 0, empty, empty != 0, 0).items():
            each = part.shape[1:]
            chunks = (int(np.clip(_CHUNK_BYTES // part[:1].nbytes, 1, 1024)), *each)
            self._datasets[key] = self._file.create_dataset(
                key, (0, *each), part.dtype, maxshape=(None, *each), chunks=chunks
            )
        self._file.flush()

    def _parts(
        self, middle_ns: int, length_s: float, values: Complexes, flags: Mask, share: float
    ) -> dict[str, NDArray[Any]]:
        date = _JULIAN_DATE_1970, middle_ns / _DAY_NS
        sidereal = erfa.anp(erfa.gst00b(*date) + np.radians(self._site.longitude_deg))
        alike = {
            "time_array": sum(date),
            "integration_time": float(length_s),
            "phase_center_id_array": 0,
            "phase_center_app_ra": sidereal,
            "phase_center_app_dec": np.radians(self._site.latitude_deg),
            "phase_center_frame_pa": 0.0,
        }
        return {
            "Data/visdata": values.astype(np.complex64)[..., None],
            "Data/flags": flags[..., None],
            "Data/nsamples": np.full((*values.shape, 1), share, np.float32),
            "Header/ant_1_array": self._pairs[:, 0],
            "Header/ant_2_array": self._pairs[:, 1],
            "Header/uvw_array": self._uvw_m,
            **{f"Header/{key}": np.full(len(values), value) for key, value in alike.items()},
        }

    def write(
        self, middle_ns: int, length_s: float, values: Complexes, flags: Mask, share: float
    ) -> None:
        """`values` and `flags` are (baseline, bin), and rest on this `share` of the interval."""
        first, stop = self.rows * len(values), (self.rows + 1) * len(values)
        for key, part in self._parts(middle_ns, length_s, values, flags, share).items():
            self._datasets[key].resize(stop, 0)
            self._datasets[key][first:] = part
        self.rows += 1
        self._counts[0][()], self._counts[1][()] = self.rows, stop
        self._file.flush()

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True, eq=False)
class Fringes:
    """A file's cross-correlations, averaged over the unflagged bins."""

    site: Site
    center_hz: float
    feeds_deg: Floats
    """(feed, 2): the azimuth and the tilt at which each looks."""
    pairs: NDArray[np.intp]
    lengths_m: Floats
    """As the station gave them."""
    time_ns: NDArray[np.int64]
    values: Complexes
    """(row, baseline), and NaN where all is flagged."""
    noise: Floats
    """The RMS error of each of those."""


def _read(header: Any, data: Any) -> Fringes:
    ours, count = header["extra_keywords"], int(header["Nbls"][()])
    if ours["LAYOUT"][()] != LAYOUT:
        raise ValueError("a later release wrote it")
    rows = min(len(each) for each in (*data.values(), header["time_array"])) // count
    if not rows:
        raise ValueError("it holds no integrations")
    means, seconds = [], []
    for first in range(0, rows * count, _ROWS_AT_A_TIME * count):
        span = slice(first, min(first + _ROWS_AT_A_TIME * count, rows * count))
        weights = data["nsamples"][span, :, 0] * ~data["flags"][span, :, 0]
        total = np.where(weights.any(axis=1), weights.sum(axis=1), np.nan)
        with np.errstate(invalid="ignore"):
            means.append((data["visdata"][span, :, 0] * weights).sum(axis=1) / total)
        seconds.append(total * header["integration_time"][span])
    values, exposure_s = (np.concatenate(each).reshape(rows, count) for each in (means, seconds))
    pairs = np.column_stack([header[f"ant_{n}_array"][:count] for n in (1, 2)])
    cross = pairs[:, 0] != pairs[:, 1]
    power = values[:, ~cross].real[:, np.argsort(pairs[~cross, 0])]
    variance = power[:, pairs].prod(axis=2) / (exposure_s * header["channel_width"][0])
    days = header["time_array"][: rows * count : count] - _JULIAN_DATE_1970
    site = Site(
        latitude_deg=float(header["latitude"][()]),
        longitude_deg=float(header["longitude"][()]),
        height_m=float(header["altitude"][()]),
        heading_deg=float(ours["HEADING"][()]),
        elevation_deg=float(ours["ELEVATIO"][()]),
    )
    frequencies_hz = header["freq_array"][:]
    return Fringes(
        site,
        float(frequencies_hz[~data["flags"][:count, :, 0].all(axis=0)].mean()),
        np.column_stack([ours["FEEDAZ"][:], ours["FEEDTILT"][:]]),
        pairs[cross],
        np.linalg.norm(header["uvw_array"][:count], axis=1)[cross],
        (days * _DAY_NS).astype(np.int64),
        values[:, cross],
        np.sqrt(variance[:, cross]),
    )


def read_fringes(path: Path) -> Fringes:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return _read(file["Header"], file["Data"])
    except (OSError, KeyError, ValueError) as error:
        text = f"{path} gives no fringes: {error}. Run or replay with ‹visibilities› again."
        raise InputError(text, code="bad_visibilities") from None
