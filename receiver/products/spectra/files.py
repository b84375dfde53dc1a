"""The files of one beam's integrations: power, spectra and flags as CSV, and SDFITS with a site."""

import math
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from dsp.geometry import channel_ranges
from dsp.notices import Notice
from dsp.sky.coordinates import HYDROGEN_HZ, FixedTarget, SkyPosition, Sun, sky_position
from dsp.spectral.kurtosis import Interference
from dsp.spectral.spectra import bin_offsets_hz, power_db
from dsp.spectral.spectrometer import MeanSpectrum
from hardware.site import Site
from hardware.source import StreamInfo, Tuning
from receiver.products.csv_log import CsvLog, utc_text
from receiver.products.framer import Interval
from receiver.products.row_log import RowLog
from receiver.station.beam import Beam

_COLUMNS = ("utc", "start_s", "length_s", "center_hz", "steer_deg")
_SKY_COLUMNS = ("ra_deg", "dec_deg", "l_deg", "b_deg", "lsrk_km_s")
_FLAG_COLUMNS = {"steady_bins": Interference.STEADY, "intermittent_bins": Interference.INTERMITTENT}
_NEAR_HYDROGEN = 0.05
"""Further from the line than this share of it, velocities count from the centre of the band."""


def file_paths(folder: Path, name: str, site: Site | None) -> list[Path]:
    endings = ["power.csv", "spectra.csv", "flags.csv"] + ["fits"] * (site is not None)
    return [folder / f"{name}.{ending}" for ending in endings]


def _sdfits_row(
    row: Interval[Beam], spectrum: MeanSpectrum, steer_deg: float, position: SkyPosition
) -> dict[str, Any]:
    beam, tuning, target = row.setting, row.tuning, row.setting.tracked
    bin_hz, (low_hz, high_hz) = tuning.sample_rate_hz / len(spectrum.power), beam.band_at(tuning)
    hydrogen = abs(tuning.center_hz / HYDROGEN_HZ - 1) < _NEAR_HYDROGEN
    fixed = target if isinstance(target, FixedTarget) else FixedTarget(math.nan, math.nan)
    return {
        "BANDWID": tuning.sample_rate_hz,
        "DATE-OBS": utc_text(row.time_ns).rstrip("Z"),
        "DURATION": row.length_s,
        "EXPOSURE": spectrum.frames / bin_hz,
        "DATA": spectrum.power,
        "FLAGS": spectrum.flags,
        "CRVAL1": tuning.center_hz,
        "CDELT1": bin_hz,
        "CRVAL2": position.ra_deg,
        "CRVAL3": position.dec_deg,
        "RESTFREQ": HYDROGEN_HZ if hydrogen else tuning.center_hz or high_hz / 2,
        "AZIMUTH": position.bearing_deg,
        "ELEVATIO": position.elevation_deg,
        "GLON": position.l_deg,
        "GLAT": position.b_deg,
        "LSRKCORR": position.lsrk_km_s,
        "START": row.start_s,
        "FRAMES": spectrum.frames,
        "FREQLOW": low_hz,
        "FREQHIGH": high_hz,
        "STEER": steer_deg,
        "HPBW": beam.hpbw_deg,
        "TRACKING": "none" if target is None else "sun" if isinstance(target, Sun) else "icrs",
        "TRGTLONG": fixed.ra_deg,
        "TRGTLAT": fixed.dec_deg,
    }


class SpectraFiles:
    def __init__(
        self,
        folder: Path,
        name: str,
        bins: int,
        tuning: Tuning,
        site: Site | None,
        info: StreamInfo,
    ) -> None:
        self._site, self.paths = site, file_paths(folder, name, site)
        offsets = (f"{offset:.10g}" for offset in bin_offsets_hz(bins, tuning.sample_rate_hz))
        headers = (
            (*_COLUMNS, "samples", "power", "power_dbfs", *(_SKY_COLUMNS if site else ())),
            (*_COLUMNS, "frames", *offsets),
            (*_COLUMNS, "frames", *_FLAG_COLUMNS),
        )
        self._logs: list[RowLog[Any]] = []
        with ExitStack() as stack:
            for path, header in zip(self.paths, headers, strict=False):
                self._logs.append(CsvLog(path, header, live=info.live))
                stack.callback(self._logs[-1].close)
            if site is not None:
                from receiver.products.spectra.sdfits import SdfitsLog  # astropy is slow to import

                gains_db = [gain for gain in info.gain_db if gain is not None]
                gain_db = float(np.mean(gains_db)) if gains_db else None
                self._logs.append(
                    SdfitsLog(self.paths[3], name, bins, site, gain_db, live=info.live)
                )
                stack.callback(self._logs[-1].close)
            self.close = stack.pop_all().close

    @property
    def notices(self) -> list[Notice]:
        return [notice for log in self._logs for notice in log.notices]

    def write(self, row: Interval[Beam], energy: float, spectrum: MeanSpectrum) -> None:
        """`energy` is Σ|x|² over the unflagged samples."""
        steer_deg: float | str = row.setting.steer_deg
        position = None
        if row.setting.tracked is not None and not row.unflagged:
            steer_deg = ""  # its target may be out of reach, and the beam then points elsewhere
        elif self._site is not None and row.time_ns is not None:
            middle_ns = row.time_ns + round(row.length_s * 5e8)
            steer_deg = row.setting.azimuth_at(self._site, middle_ns)
            position = sky_position(self._site, steer_deg, middle_ns)
        exact = map(repr, (row.start_s, row.length_s, row.tuning.center_hz))
        head = (utc_text(row.time_ns), *exact, steer_deg)
        power = energy / max(row.unflagged, 1)
        levels = (power, float(power_db(power))) if row.unflagged else ("", "")
        sky = (getattr(position, key, "") for key in _SKY_COLUMNS if self._site)
        powers = spectrum.power.tolist() if spectrum.frames else [""] * len(spectrum.power)
        flagged = (np.flatnonzero(spectrum.flags == kind) for kind in _FLAG_COLUMNS.values())
        self._logs[0].write((*head, row.unflagged, *levels, *sky))
        self._logs[1].write((*head, spectrum.frames, *powers))
        self._logs[2].write(
            (*head, spectrum.frames, *(channel_ranges(n.tolist()) for n in flagged))
        )
        if position is not None:
            self._logs[3].write(_sdfits_row(row, spectrum, float(steer_deg), position))
