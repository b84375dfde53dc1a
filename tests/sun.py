"""A station whose feeds the Sun drifts through, and what its simulator has planted."""

from pathlib import Path

import numpy as np
import tomlkit

from calibration.file import load_calibration
from hardware.simulator.errors import planted_errors
from receiver.station.setup import load_setup

NOON = "2026-03-20T10:23:54Z"
SUN = {"kind": "noise", "target": "sun", "temperature_k": 400}


def sun_station(feeds=5, elevation_deg=46.2, tables=None, **scene):
    """Writes s.toml. Returns each channel's planted factor."""
    source = {
        "kind": "simulated",
        "paced": False,
        "seed": 1,
        "start_utc": NOON,
        "noise_dbfs": -40,
        "receiver_k": 100,
        "errors": {"delay_samples": 2, "phase_deg": 180, "gain_db": 1},
        "emitter": [SUN],
    }
    reach_deg = 3 * (feeds - 1)
    station = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": feeds, "span_deg": [-reach_deg, reach_deg]},
        "lens": {"model": "aperture", "diameter_m": 2.0},
        "site": {
            "latitude_deg": 43.8,
            "longitude_deg": 25.9,
            "heading_deg": 180,
            "elevation_deg": elevation_deg,
        },
        "tuning": {"center_hz": 1420.3e6, "sample_rate_hz": 600e3},
        "beam": [{"method": "cosine-wideband"}],
        "source": [source | scene],
    }
    Path("s.toml").write_text(tomlkit.dumps(station | (tables or {})))
    _, phase_deg, gain_db = planted_errors(load_setup("s.toml").station.scene, 3 * feeds)
    return 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))


def left_over(name, planted):
    """The phases in degrees and the gains in dB that a calibration leaves, about their mean."""
    calibration = load_calibration(Path(name))
    left = (calibration.corrections(calibration.tuning)[1] * planted)[list(calibration.measured)]
    left /= left.mean()
    return np.angle(left, deg=True), 20 * np.log10(np.abs(left))
