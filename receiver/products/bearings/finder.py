"""The direction finder that both `--bearings` and the window use."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats
from dsp.directions.bearings import (
    Bearing,
    DirectionEstimate,
    DirectionMethod,
    find_directions,
    locate,
)
from dsp.directions.covariance import Covariance
from dsp.directions.dc_offsets import holds_offsets
from dsp.directions.scan import AzimuthScan
from hardware.source import Tuning
from receiver.beams.covariance import CovarianceEstimator
from receiver.beams.weights import channel_errors, left_out
from receiver.station.setup import Setup


class DirectionFinder:
    """For one setup at one tuning, in `band_hz` or else in the whole band.

    An earlier finder's `scan` brings its cached steering vectors. Without one, this raises
    InputError if the lenses are too far apart for their fringes to be scanned.
    """

    def __init__(
        self,
        setup: Setup,
        tuning: Tuning,
        real: bool = False,
        *,
        band_hz: tuple[float, float] = (0.0, np.inf),
        scan: AzimuthScan | None = None,
    ) -> None:
        self.setup, self.tuning = setup, tuning
        half_hz = tuning.sample_rate_hz / 2
        # The lower half of a real stream's band is a mirror image, with mirrored bearings.
        low_hz = max(band_hz[0], tuning.center_hz - (0 if real else half_hz), 0)
        high_hz = min(band_hz[1], tuning.center_hz + half_hz)
        self.estimator = CovarianceEstimator.of(setup, tuning, (low_hz, high_hz))
        """Its `measure` gives the covariance that `find` takes."""
        self.scan = scan or AzimuthScan(setup.geometry, setup.lens, high_hz)

    def find(
        self,
        covariance: Covariance,
        method: DirectionMethod,
        emitters: int | None = None,
        used: NDArray[np.intp] | None = None,
    ) -> DirectionEstimate | None:
        """The spectra and the bearings, or None if the covariance has too few samples.

        `used` are the channels that were measured, if not all.
        """
        unused = set() if used is None else set(range(self.setup.geometry.channels)) - set(used)
        if offsets := self.holds_offsets(covariance, unused):
            covariance = covariance.without_constants(self.tuning.center_hz)
        found = self.find_in(covariance, self.estimator.band_hz, method, emitters, unused=unused)
        return found and replace(found, dc_offsets=offsets)

    def holds_offsets(self, covariance: Covariance, unused: Iterable[int] = ()) -> bool:
        """Whether the covariance's constants are the radios' DC offsets."""
        dead, center_hz = tuple({*unused, *left_out(self.setup)}), self.tuning.center_hz
        return self.setup.may_have_dc and holds_offsets(covariance, self.scan, center_hz, dead)

    def find_in(
        self,
        covariance: Covariance,
        band_hz: tuple[float, float],
        method: DirectionMethod,
        emitters: int | None,
        *,
        noise: Floats | None = None,
        unused: Iterable[int] = (),
    ) -> DirectionEstimate | None:
        """For the covariance of any part of the band, which must be free of DC offsets."""
        return find_directions(
            self.scan,
            covariance,
            band_hz,
            method,
            emitters=emitters,
            dead=tuple({*unused, *left_out(self.setup)}),
            errors=channel_errors(self.setup),
            noise=noise,
        )

    def locate(self, voltages: Complexes, noise: Floats, frequency_hz: float) -> Bearing | None:
        """The bearing of one far source in a few samples (channel, snapshot) of all channels.

        They are calibrated. `noise` is each one's noise power in a snapshot, from which `snr_db`
        counts. For several sources or echoes, give `find_in` their `Covariance.of` and the noise.
        """
        errors = channel_errors(self.setup)
        return locate(self.scan, voltages, noise, frequency_hz, left_out(self.setup), errors)
