"""Each beam's total power and spectrum, averaged over intervals, as CSV and SDFITS."""

import math
from collections import deque
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dsp.errors import InputError, explain
from dsp.geometry import Geometry, channel_ranges
from dsp.notices import Notice, warning
from dsp.sky.coordinates import HYDROGEN_HZ, FixedTarget, SkyPosition, Sun, sky_position
from dsp.spectral.channeliser import TAPS
from dsp.spectral.kurtosis import Interference
from dsp.spectral.spectra import bin_offsets_hz, energy, power_db
from dsp.spectral.spectrometer import MeanSpectrum, Spectrometer
from hardware.runtime.worker import BoundedWorker
from hardware.site import Site
from hardware.source import Block, StreamInfo, Tuning
from receiver.beams.plan import Plan
from receiver.products.csv_log import CsvLog, RowLog, utc_text
from receiver.products.framer import Framer, Interval
from receiver.products.options import ProductOptions
from receiver.products.per_beam import PerBeam
from receiver.station.beam import Beam
from receiver.station.setup import Setup

MAX_BINS = 1 << 16
# Samples of one beam that may wait for its spectrometer. Beyond that a live run skips blocks, and
# any other waits.
_LIVE_BACKLOG = 1 << 22
_BACKLOG = 1 << 18
_COLUMNS = ("utc", "start_s", "length_s", "center_hz", "steer_deg")
_SKY_COLUMNS = ("ra_deg", "dec_deg", "l_deg", "b_deg", "lsrk_km_s")
_FLAGS = {"steady_bins": Interference.STEADY, "intermittent_bins": Interference.INTERMITTENT}
_NEAR_HYDROGEN = 0.05
"""Further from the line than this share of it, velocities count from the centre of the band."""


class RowSetting(NamedTuple):
    """A row ends early where one of these changes."""

    beam: Beam
    tuner_hz: float
    """The centre of the radios' band, which a narrow beam need not share."""
    gain_db: float | None = None
    """The mean of the radios' gains."""
    geometry: Geometry | None = None
    """With feeds in two dimensions, a tracking beam follows its target's tilt too."""


def file_paths(folder: Path, name: str, site: Site | None, csv: bool = True) -> list[Path]:
    endings = ["power.csv", "spectra.csv", "flags.csv"] * csv + ["fits"] * (site is not None)
    return [folder / f"{name}.{ending}" for ending in endings]


def row_bytes(bins: int) -> tuple[int, int]:
    """What a row takes in the three CSV files, roughly, and in SDFITS."""
    return 14 * bins + 330, 5 * bins + 365


def _sdfits_row(
    row: Interval[RowSetting],
    spectrum: MeanSpectrum,
    steer_deg: float,
    tilt_deg: float,
    position: SkyPosition,
) -> dict[str, Any]:
    beam, tuning, target = row.setting.beam, row.tuning, row.setting.beam.tracked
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
        "GAIN": math.nan if row.setting.gain_db is None else row.setting.gain_db,
        "BEAMTILT": tilt_deg,
        "TUNEFREQ": row.setting.tuner_hz,
        "FREQRES": bin_hz,
    }


class SpectraFiles:
    def __init__(
        self,
        folder: Path,
        name: str,
        bins: int,
        tuning: Tuning,
        site: Site | None,
        live: bool,
        csv: bool = True,
    ) -> None:
        self._site, self._csv, self.paths = site, csv, file_paths(folder, name, site, csv)
        offsets = (f"{offset:.10g}" for offset in bin_offsets_hz(bins, tuning.sample_rate_hz))
        headers = (
            (
                *_COLUMNS,
                "samples",
                "power",
                "power_dbfs",
                *(_SKY_COLUMNS if site else ()),
                "gain_db",
            ),
            (*_COLUMNS, "frames", *offsets),
            (*_COLUMNS, "frames", *_FLAGS),
        )
        with ExitStack() as stack:
            self._logs: list[RowLog[Any]] = [
                stack.enter_context(closing(CsvLog(path, header, live=live)))
                for path, header in zip(self.paths, headers * csv, strict=False)
            ]
            if site is not None:
                from receiver.products.spectra.sdfits import SdfitsLog  # astropy is slow to import

                log = SdfitsLog(self.paths[-1], name, bins, site, live=live)
                self._logs.append(stack.enter_context(closing(log)))
            self.close = stack.pop_all().close

    @property
    def notices(self) -> list[Notice]:
        return [notice for log in self._logs for notice in log.notices]

    def write(self, row: Interval[RowSetting], energy: float, spectrum: MeanSpectrum) -> None:
        """`energy` is Σ|x|² over the unflagged samples."""
        beam, gain_db, position = row.setting.beam, row.setting.gain_db, None
        steer_deg: float | str = beam.steer_deg
        tilt_deg = beam.tilt_deg
        if beam.tracked is not None and not row.unflagged:
            steer_deg = ""  # its target may be out of reach, and the beam then points elsewhere
        elif self._site is not None and row.time_ns is not None:
            middle_ns = row.time_ns + round(row.length_s * 5e8)
            steer_deg = beam.azimuth_at(self._site, middle_ns)
            if geometry := row.setting.geometry:
                tilt_deg = beam.tilt_at(geometry, self._site, middle_ns)
            position = sky_position(self._site, steer_deg, middle_ns, tilt_deg)
        if position is not None:
            self._logs[-1].write(_sdfits_row(row, spectrum, float(steer_deg), tilt_deg, position))
        if not self._csv:
            return
        exact = map(repr, (row.start_s, row.length_s, row.tuning.center_hz))
        head = (utc_text(row.time_ns), *exact, steer_deg)
        power = energy / max(row.unflagged, 1)
        levels = (power, float(power_db(power))) if row.unflagged else ("", "")
        sky = (getattr(position, key, "") for key in _SKY_COLUMNS if self._site)
        powers = spectrum.power.tolist() if spectrum.frames else [""] * len(spectrum.power)
        flagged = (np.flatnonzero(spectrum.flags == kind).tolist() for kind in _FLAGS.values())
        self._logs[0].write((*head, row.unflagged, *levels, *sky, gain_db))
        self._logs[1].write((*head, spectrum.frames, *powers))
        self._logs[2].write((*head, spectrum.frames, *map(channel_ranges, flagged)))


class _Integrator:
    """Integrates one beam in a worker thread, so that the engine only queues its blocks."""

    def __init__(self, files: SpectraFiles, bins: int, length: int, live: bool) -> None:
        self.paths, self._files = files.paths, files
        self.without_spectrum = 0
        """Rows that hold as many samples as there are bins, and yet no frame."""
        self._framer = Framer(length, self._finish_row, self._add_part)
        self._spectrometer, self._energy = Spectrometer(bins), 0.0
        self._expected: tuple[RowSetting, Tuning, int] | None = None
        """What a part must have to continue the spectrometer's frames."""
        capacity = _LIVE_BACKLOG if live else _BACKLOG
        self.worker = BoundedWorker("spectrometer", live=live, capacity=capacity)

    @property
    def notices(self) -> list[Notice]:
        found = self._files.notices
        if self.worker.failure:
            found.append(explain(self.worker.failure))
        if self.worker.dropped:
            path = self.paths[:2][-1]  # the file that holds the spectra
            text = (
                f"{path}: the spectrometer cannot keep up, and has skipped "
                f"{self.worker.dropped:,} samples. Use fewer beams, or narrow them with "
                "bandwidth_hz."
            )
            found.append(warning("spectrometer_too_slow", text, str(path)))
        return found

    def add(self, setting: RowSetting, block: Block) -> None:
        self.worker.submit(partial(self._framer.add, block, setting), len(block))

    def _add_part(self, row: Interval[RowSetting], part: Block) -> None:
        if part.marks:
            return
        if (row.setting, row.tuning, part.start) != self._expected:
            self._spectrometer.restart()
        self._expected = row.setting, row.tuning, part.stop
        self._energy += energy(part.samples[0])
        self._spectrometer.add(part.samples[0])

    def _finish_row(self, row: Interval[RowSetting]) -> None:
        spectrum, total, self._energy = self._spectrometer.take(), self._energy, 0.0
        self.without_spectrum += not spectrum.frames and row.unflagged >= len(spectrum.power)
        self._files.write(row, total, spectrum)

    def close(self) -> None:
        with closing(self._files), closing(self.worker):
            self.worker.submit(self._framer.flush, size=0)


class Spectra(PerBeam[_Integrator]):
    """Flagged samples are left out, and each row says how many it holds."""

    @staticmethod
    def planned(options: ProductOptions, setup: Setup, info: StreamInfo) -> list[Path]:
        bins, beams, site = options.bins, setup.station.beam, setup.station.site
        if bins % 2 or not 2 <= bins <= MAX_BINS:
            raise InputError(
                f"‹bins› is {bins}. Give an even number from 2 to {MAX_BINS:,}.", key="bins"
            )
        for beam in beams:
            least_s = bins / beam.output_tuning(info.tuning).sample_rate_hz
            if not least_s <= (options.integrate_s or 0) <= 1e9:
                raise InputError(
                    f"One spectrum of {bins} bins takes {least_s:.4g} s of the beam "
                    f"{beam.name}. Give a longer ‹integrate_s›, or fewer ‹bins›.",
                    code="interval_too_short",
                    key="integrate_s",
                )
        if site is None and not options.csv:
            text = "SDFITS needs a [site] table, so ‹csv› would leave nothing. Add one."
            raise InputError(text, code="bad_option", key="csv")
        if site is not None and not info.timed:
            raise InputError(
                "The capture does not say when it was taken, so its integrations cannot be placed "
                "on the sky. Give the time of its first sample with ‹start_utc›, or use a station "
                "without [site].",
                code="time_unknown",
                key="start_utc",
            )
        each = (file_paths(options.folder, beam.name, site, options.csv) for beam in beams)
        return [path for paths in each for path in paths]

    def __init__(self, options: ProductOptions, setup: Setup, info: StreamInfo) -> None:
        super().__init__(options.folder)
        self._options, self._info, self._site = options, info, setup.station.site
        self._tuners = deque([(-math.inf, info.tuning.center_hz)], 8)
        """The latest centres, and from which second they hold. The beams trail the feeds."""
        beams = {beam.name: beam for beam in setup.station.beam}
        streams = {name: beam.identity for name, beam in beams.items()}
        self.begin(streams, lambda name: self._open(name, beams[name].output_tuning(info.tuning)))

    def _open(self, name: str, tuning: Tuning) -> _Integrator:
        options, info = self._options, self._info
        files = SpectraFiles(
            self.folder.present(), name, options.bins, tuning, self._site, info.live, options.csv
        )
        length = max(round((options.integrate_s or 0) * tuning.sample_rate_hz), 1)
        return _Integrator(files, options.bins, length, info.live)

    def is_taken(self, name: str) -> bool:
        return any(path.exists() for path in file_paths(self.folder.anchor, name, self._site))

    def summary(self) -> dict[str, Any]:
        writers = list(self.writers.values())
        return {
            "unintegrated_samples": max((each.worker.dropped for each in writers), default=0),
            "rows_without_spectrum": sum(each.without_spectrum for each in writers),
        }

    def lines(self) -> list[str]:
        if not (rows := self.summary()["rows_without_spectrum"]):
            return []
        bins = self._options.bins
        return [
            f"Rows with a power but no spectrum: {rows:,}. The filter bank's first frame of "
            f"{bins} bins takes {TAPS * bins:,} unbroken samples, at the start and after each gap, "
            "flag or change. Give a longer ‹integrate_s› or run, or fewer ‹bins›."
        ]

    def raw(self, block: Block, plan: Plan) -> None:
        if block.tuning.center_hz != self._tuners[-1][1]:
            self._tuners.append((block.start / block.tuning.sample_rate_hz, block.tuning.center_hz))

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if integrator := self.writer(beam, lambda name: self._open(name, block.tuning)):
            stop_s = block.stop / block.tuning.sample_rate_hz
            begun = [hz for from_s, hz in self._tuners if from_s < stop_s] or [self._tuners[0][1]]
            tuner_hz = block.tuning.center_hz if beam.bandwidth_hz is None else begun[-1]
            integrator.add(
                RowSetting(beam, tuner_hz, next(iter(block.gain_db), None), setup.geometry), block
            )
