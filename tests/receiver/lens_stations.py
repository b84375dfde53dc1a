"""The hydrogen-line array as a station file, with some tables changed."""

import json
from pathlib import Path

from tests.dsp.scenes import HYDROGEN_HZ, RATE_HZ
from tests.stations import scene, write_station

DESIGNED = {"name": "main", "method": "designed", "hpbw_deg": 10}
ADAPTIVE = DESIGNED | {"method": "adaptive"}


def hydrogen(*beams, path="station.toml", **tables):
    usual = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 15, "span_deg": [-42, 42]},
        "lens": {"model": "aperture", "diameter_m": 2.0},
        "tuning": {"center_hz": HYDROGEN_HZ, "sample_rate_hz": RATE_HZ},
        "beam": list(beams or [{"method": "adaptive"}]),
        "source": scene(),
    }
    return write_station(path, **usual | tables)


def write_capture(iq, stem="capture"):
    """`iq` (channel, sample) as SigMF, written without our own writer."""
    iq.T.astype("<c8").tofile(f"{stem}.sigmf-data")
    header = {
        "core:datatype": "cf32_le",
        "core:version": "1.2.0",
        "core:num_channels": len(iq),
        "core:sample_rate": RATE_HZ,
    }
    captures = [{"core:sample_start": 0, "core:frequency": HYDROGEN_HZ}]
    path = Path(f"{stem}.sigmf-meta")
    path.write_text(json.dumps({"global": header, "captures": captures, "annotations": []}))
    return path


def write_calibration(delay_samples, phase_deg, gain_db, dead=(), uncalibrated=()):
    """A calibration that found exactly these errors."""
    rows = []
    for k, values in enumerate(zip(delay_samples, phase_deg, gain_db, strict=True)):
        found = dict(
            zip(("delay_samples", "phase_deg", "gain_db"), map(float, values), strict=True)
        )
        state = "dead" if k in dead else "uncalibrated" if k in uncalibrated else "measured"
        rows.append({"channel": k, "state": state} | (found if state == "measured" else {}))
    head = {"format": "luneburg-calibration", "version": 1, "reference": 0, "time_ns": 0}
    tuning = {"center_hz": HYDROGEN_HZ, "sample_rate_hz": RATE_HZ}
    Path("calibration.json").write_text(json.dumps(head | tuning | {"channels": rows}))
    return "calibration.json"
