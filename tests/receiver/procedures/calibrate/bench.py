"""A simulated station with planted errors, and the check of a calibration against them."""

from pathlib import Path

import numpy as np

from calibration.file import load_calibration
from hardware.simulator.errors import planted_errors
from hardware.simulator.scene import Scene
from tests.calibration.signals import errors
from tests.stations import scene, write_station

ERRORS = {"delay_samples": 20, "phase_deg": 180, "gain_db": 3}
NINE = {"spacing_m": [150.0, 300.0], "feeds": 3, "span_deg": [-30, 30]}
TOLERANCE = np.array([0.004, 0.35, 0.06])


def station(*emitters, name="s.toml", tables=None, **keys):
    """Writes nine channels with planted errors, at 20 dB SNR, and returns the errors."""
    keys = {"seed": 5, "noise_dbfs": -40, "errors": ERRORS, "noise_source": {}} | keys
    (source,) = scene(*emitters, **{key: v for key, v in keys.items() if v is not None})
    tables = {"array": NINE, "calibration": {"samples": 8192}} | (tables or {})
    write_station(name, source=[source], **tables)
    return np.transpose(planted_errors(Scene(**source), 3 * tables["array"]["feeds"]))


def assert_right(path, truth, channels=None, tolerance=TOLERANCE):
    calibration = load_calibration(Path(path))
    assert calibration.measured == tuple(range(len(truth)) if channels is None else channels)
    error, _ = errors(calibration.channels, truth, calibration.reference)
    assert (np.abs(error[list(calibration.measured)]) < tolerance).all()
