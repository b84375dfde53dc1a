"""Direction finding for one setup at one tuning."""

from dsp.bearings import Method, Sky, find_directions, scan_grid_deg
from dsp.covariance import Covariance
from hardware.source import Tuning
from receiver.beams.covariance import CovarianceEstimator
from receiver.beams.weights import channel_errors, left_out
from receiver.station.setup import Setup


class Directions:
    """Raises InputError if the lenses are too far apart for their fringes to be scanned."""

    def __init__(self, setup: Setup, tuning: Tuning, real: bool = False) -> None:
        self.setup, self.tuning = setup, tuning
        half_hz = tuning.sample_rate_hz / 2
        band_hz = max(tuning.center_hz - (0 if real else half_hz), 0), tuning.center_hz + half_hz
        self._middle_hz = sum(band_hz) / 2
        self.estimator = CovarianceEstimator.of(setup, tuning, band_hz)
        """Its `measure` gives the covariance that `sky` takes."""
        self.azimuth_deg = scan_grid_deg(setup.geometry, setup.lens, band_hz[1])

    def sky(
        self, covariance: Covariance, method: Method, emitters: int | None = None
    ) -> Sky | None:
        """The spectra and the bearings, or None if the covariance has too few samples."""
        setup = self.setup
        return find_directions(
            setup.geometry,
            setup.lens,
            self.azimuth_deg,
            covariance,
            self._middle_hz,
            methods=(method,),
            emitters=emitters,
            dead=left_out(setup),
            errors=channel_errors(setup),
        )
