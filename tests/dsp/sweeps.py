"""Sweeps a source over all of ±90°, and judges each result of direction finding by the truth.

The steering vectors come from `scenes`, which is written apart from the code under test.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from dsp.directions.covariance import Covariance
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens, IdealLens
from tests.dsp.scenes import aperture_voltage, noise, steering_vector


@dataclass(frozen=True)
class Array:
    spacing_m: tuple
    feeds_deg: tuple
    diameter_m: float | None
    """None for ideal lenses."""
    center_hz: float
    rate_hz: float

    @property
    def geometry(self):
        return Geometry(self.spacing_m, self.feeds_deg)

    @property
    def lens(self):
        return ApertureLens(self.diameter_m) if self.diameter_m else IdealLens()

    @property
    def band_hz(self):
        return max(self.center_hz - self.rate_hz / 2, 0), self.center_hz + self.rate_hz / 2

    def vector(self, azimuth_deg, frequency_hz):
        def pattern(offset_deg):
            if self.diameter_m:
                return aperture_voltage(offset_deg, self.diameter_m, frequency_hz)
            feeds = len(self.feeds_deg)
            return np.arange(3 * feeds) % feeds == np.abs(offset_deg[:feeds]).argmin()

        return steering_vector(azimuth_deg, frequency_hz, self.geometry, pattern)

    def covariance(self, rng, sources, samples, gains=1.0):
        """That of noise of power 1, and a tone for each (azimuth, SNR in dB, frequency).

        It is built from the bins of a spectrum, and a tone adds to just one of them.
        """
        bins_hz = np.linspace(*self.band_hz, samples)
        spectra = noise(rng, self.geometry.channels, samples)
        for azimuth_deg, snr_db, frequency_hz in sources:
            at = np.abs(bins_hz - frequency_hz).argmin()
            bins_hz[at] = frequency_hz
            amplitude = np.sqrt(samples) * 10 ** (snr_db / 20)
            spectra[:, at] += amplitude * gains * self.vector(azimuth_deg, frequency_hz)
        conjugate = spectra.conj().T
        return Covariance(spectra @ conjugate, (spectra * bins_hz) @ conjugate, samples)


def feeds(count, low_deg, high_deg):
    return tuple(np.linspace(low_deg, high_deg, count).tolist())


ARRAYS = {
    "published": Array((150.0, 300.0), feeds(91, -90, 90), None, 1e6, 200e3),
    "filter-bank": Array((150.0, 300.0), feeds(91, -90, 90), None, 1.6e6, 4e6),
    "hydrogen-line": Array((2.2, 3.3), feeds(15, -42, 42), 2.0, 1420.405752e6, 1e6),
    "bench": Array((0.32, 0.48), feeds(5, -20, 20), 0.3, 5.8e9, 2e6),
    "three antennas 0.94 λ apart": Array((0.07935, 0.07935), (0.0,), None, 3.55e9, 5e6),
    "ideal feeds to one side": Array((150.0, 300.0), feeds(7, 26, 38), None, 1e6, 200e3),
    "two feeds, equal spacing": Array((1.0, 1.0), (10.0, 25.0), 0.6, 2.4e9, 2e6),
    "one feed on each lens": Array((0.4, 0.6), (0.0,), 0.3, 2.4e9, 2e6),
    "long baselines": Array((30.0, 45.0), feeds(3, -6, 6), 2.0, 1420e6, 1e6),
}


def verdict(found, azimuth_deg):
    """For one source: right, named (an alternative is right), withheld or false."""
    if not found.bearings:
        return "withheld"
    verdicts = set()
    for bearing in found.bearings:
        # Grating lobes are equally wide in sin θ.
        error = np.abs(np.sin(np.radians(bearing.alternatives_deg)) - _sine(azimuth_deg))
        around = _sine(bearing.azimuth_deg + np.array([-4, 4]) * bearing.uncertainty_deg)
        if abs(bearing.azimuth_deg - azimuth_deg) <= 4 * bearing.uncertainty_deg:
            verdicts.add("right")
        elif (error <= np.abs(around - _sine(bearing.azimuth_deg)).max()).any():
            verdicts.add("named")
        else:
            verdicts.add("false")
    return min(verdicts, key=["false", "named", "right"].index)


def _sine(azimuth_deg):
    return np.sin(np.radians(np.clip(azimuth_deg, -90, 90)))


class Tally(Counter):
    """Counts the verdicts, and as "missed" the sources in view that got no bearing."""

    def judge(self, found, azimuth_deg, in_view):
        outcome = verdict(found, azimuth_deg)
        self["missed" if outcome == "withheld" and in_view else outcome] += 1
