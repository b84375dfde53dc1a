"""A small array with building errors, and captures of sweeps that no part of the receiver made."""

import math
from functools import cache
from pathlib import Path

import numpy as np

from calibration.survey.fit import Prior
from dsp.geometry import Geometry
from dsp.manifold.modes import highest_mode, model_modes, phasors, reach_m
from dsp.manifold.response import manifold
from dsp.manifold.wave_lens import BuildingErrors, WaveLens
from tests.stations import scene, write_station

GEOMETRY = Geometry((0.22, 0.3), (-16.0, 0.0, 16.0))
DIAMETER_M, FREQUENCY_HZ, RATE_HZ = 0.2, 5.8e9, 200e3
NEAR_M = 1.55
"""2D²/λ."""
ORDER = highest_mode(reach_m(GEOMETRY, DIAMETER_M), FREQUENCY_HZ)
BEAM = {"name": "main", "method": "designed", "hpbw_deg": 20, "main_lobe": "fringes"}
TABLES = {
    "array": {"spacing_m": list(GEOMETRY.spacing_m), "feeds": 3, "span_deg": [-16, 16]},
    "lens": {"model": "wave", "diameter_m": DIAMETER_M},
    "tuning": {"center_hz": FREQUENCY_HZ, "sample_rate_hz": RATE_HZ},
    "beam": [BEAM],
}
AS_BUILT = {
    "diameter_m": DIAMETER_M,
    "permittivity_error": 0.01,
    "feed_error_deg": 0.3,
    "coupling_db": -26,
    "cable_phase_deg": 180,
}

_draw = np.random.default_rng(5)
TRUE_LENS = WaveLens(
    DIAMETER_M,
    errors=BuildingErrors(
        tuple(_draw.normal(0, 0.01, 30)),
        tuple(_draw.normal(0, 0.3, 9)),
        tuple(0.05 * np.exp(2j * np.pi * _draw.random(6))),
    ),
)
CABLES = 10 ** (_draw.uniform(-1, 1, 9) / 20) * np.exp(2j * np.pi * _draw.random(9))


def station(path="station.toml", emitter=None, source=None, **tables):
    """A station whose simulator receives through lenses that its own model does not know."""
    emitter = {"level_dbfs": -20} | (emitter or {})
    sources = scene(emitter, **{"noise_dbfs": -55, "array": AS_BUILT} | (source or {}))
    return write_station(path, **TABLES | {"source": sources} | tables)


def measured(file="survey.json"):
    return {"model": "measured", "diameter_m": DIAMETER_M, "file": file}


def true_voltages(azimuth_deg, distance_m=math.inf):
    return manifold(GEOMETRY, TRUE_LENS, azimuth_deg, FREQUENCY_HZ, distance_m) * CABLES


@cache
def prior(distance_m=math.inf):
    near, far = (
        model_modes(GEOMETRY, WaveLens(DIAMETER_M), ORDER, FREQUENCY_HZ, at_m)
        for at_m in (distance_m, math.inf)
    )
    return Prior(GEOMETRY, DIAMETER_M, FREQUENCY_HZ, distance_m, near, far)


def error_db(voltages, true):
    """Of one manifold against another, with any one gain and any phase at each azimuth."""
    voltages = voltages * np.exp(1j * np.angle(np.sum(voltages.conj() * true, 1, keepdims=True)))
    voltages *= np.linalg.norm(true) / np.linalg.norm(voltages)
    return 20 * np.log10(np.linalg.norm(voltages - true) / np.linalg.norm(true))


def modes_error_db(modes):
    azimuth_deg = np.linspace(-90, 90, 361)
    return error_db(phasors(azimuth_deg, len(modes)) @ modes, true_voltages(azimuth_deg))


def complex_noise(random, *shape):
    return (random.normal(size=shape) + 1j * random.normal(size=shape)) / math.sqrt(2)


STEPS_DEG = np.arange(-104.0, 105, 2)
DWELL = 128


def sweep(azimuth_deg=STEPS_DEG, distance_m=math.inf, noise=3e-3, seed=0):
    """Samples (azimuth, sample, channel) of a free-running tone, 30 kHz above the centre."""
    random = np.random.default_rng(seed)
    tone = np.exp(2j * np.pi * (0.15 * np.arange(DWELL) + random.random((len(azimuth_deg), 1))))
    samples = tone[:, :, None] * true_voltages(azimuth_deg, distance_m)[:, None]
    return 0.3 * (samples + noise * complex_noise(random, *samples.shape))


def write_sweep(samples, angles_deg=STEPS_DEG):
    """Write a raw capture and its table, and return the command that surveys them."""
    samples.astype("<c8").tofile("sweep.cf32")
    rows = [
        f"{(number + edge) * DWELL / RATE_HZ:.7f},{angle_deg:.4f}"
        for number, angle_deg in enumerate(angles_deg)
        for edge in (0, 1)
    ]
    Path("angles.csv").write_text("\n".join(["time_s,azimuth_deg", *rows]))
    return [
        *("survey", station(), "--capture", "sweep.cf32", "--angles", "angles.csv"),
        *("--sample-rate", RATE_HZ, "--center", FREQUENCY_HZ, "--channels", 9),
        *("--out", "survey.json"),
    ]
