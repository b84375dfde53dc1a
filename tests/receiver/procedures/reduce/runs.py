"""Runs whose rows are written directly, with known contents."""

import csv
from pathlib import Path

import numpy as np
from astropy.time import Time

from dsp.spectral.spectrometer import MeanSpectrum
from hardware.site import Site
from hardware.source import Tuning
from receiver.products.framer import Interval
from receiver.products.spectra.product import RowSetting, SpectraFiles
from receiver.station.beam import Beam
from tests.skies import SITE

TUNING, BINS, FRAMES = Tuning(1420.405751768e6, 1e6), 256, 10_000
UTC = "2020-03-20T08:54:00"
CYCLES = np.arange(BINS) / BINS - 0.5


def write(folder, power, name="main", *, rows=4, row_s=1, flags=0, frames=FRAMES, **each_row):
    """Noisy rows of this mean power. `beams`, `tunings`, `gain_db` and `tuner_hz` may vary."""
    Path(folder).mkdir(exist_ok=True)
    rng = np.random.default_rng(list(f"{folder}{name}".encode()))
    power = power * rng.gamma(frames, 1 / frames, (rows, np.shape(power)[-1]))
    files = SpectraFiles(Path(folder), name, power.shape[1], TUNING, Site(**SITE), live=False)
    flags = np.broadcast_to(flags, power.shape).astype(np.uint8)
    beams = each_row.get("beams", [Beam()] * rows)
    tunings = each_row.get("tunings", [TUNING] * rows)
    gains_db = np.broadcast_to(each_row.get("gain_db"), rows)
    start_ns = round(Time(UTC).unix) * 10**9
    for n, tuning in enumerate(tunings):
        setting = RowSetting(beams[n], each_row.get("tuner_hz", tuning.center_hz), gains_db[n])
        length = round(row_s * tuning.sample_rate_hz)
        row = Interval(
            setting, tuning, n * length, (n + 1) * length, start_ns + n * row_s * 10**9, 1
        )
        files.write(row, 1.0, MeanSpectrum(power[n], flags[n], frames))
    files.close()


def column(path, name):
    with Path(path).open(newline="") as file:
        return np.array([float(row[name] or "nan") for row in csv.DictReader(file)])
