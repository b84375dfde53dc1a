"""The band and the angles that matter to a survey, by its options and the array."""

import math
from dataclasses import dataclass
from functools import cached_property

from dsp.errors import InputError
from dsp.geometry import Geometry, wavenumber
from dsp.kernel.branches import USABLE_BAND
from dsp.manifold.lens import ApertureLens
from dsp.manifold.modes import highest_mode, reach_m
from dsp.manifold.response import feed_width_deg
from hardware.source import StreamInfo
from receiver.procedures.survey.options import SurveyOptions
from receiver.station.setup import Setup

MOST_POINTS = 2000
"""The fit holds a few matrices of this many rows and columns."""
MOST_MODES = 4000
MOST_VALUES = 1 << 25
"""Channels × samples at one azimuth, which are held in memory."""


def searched_band_hz(options: SurveyOptions, info: StreamInfo) -> tuple[float, float]:
    """The sky frequencies between which the transmitter is sought."""
    center_hz, rate_hz = info.tuning.center_hz, info.tuning.sample_rate_hz
    low_hz = max(center_hz - (0 if info.real else USABLE_BAND * rate_hz), 0)
    high_hz = center_hz + USABLE_BAND * rate_hz
    if options.frequency_hz is None and options.bandwidth_hz is None:
        return low_hz, high_hz
    middle_hz = options.frequency_hz or center_hz
    if not low_hz <= middle_hz <= high_hz:
        raise InputError(
            f"‹frequency_hz› {middle_hz:,.12g} is outside the usable band, {low_hz:,.12g} to "
            f"{high_hz:,.12g} Hz. Give the transmitter's sky frequency in Hz, or retune.",
            code="outside_band",
        )
    half_hz = (options.bandwidth_hz or rate_hz / 20) / 2
    if half_hz < rate_hz / 2000:
        raise InputError(f"Give ‹bandwidth_hz› of at least {rate_hz / 1000:g} at this sample rate.")
    return max(middle_hz - half_hz, low_hz), min(middle_hz + half_hz, high_hz)


@dataclass(frozen=True)
class AngularScales:
    """The angles that matter on this array at this frequency."""

    geometry: Geometry
    diameter_m: float
    frequency_hz: float

    @classmethod
    def of(cls, setup: Setup, frequency_hz: float, options: SurveyOptions) -> "AngularScales":
        """Refuses an array or a request that cannot be surveyed."""
        diameter_m, channels = setup.station.lens.diameter_m, setup.geometry.channels
        if diameter_m is None:
            raise setup.origin.error(
                ("lens", "model"),
                'a survey needs the size of the lenses. Write model = "wave" and diameter_m',
            )
        if not frequency_hz > 0:
            raise InputError(
                "A survey needs the sky frequency. Give ‹center_hz› or ‹frequency_hz›."
            )
        scale = cls(setup.geometry, diameter_m, frequency_hz)
        if scale.order > MOST_MODES:
            raise setup.origin.error(
                ("array", "spacing_m"),
                f"at {frequency_hz / 1e6:g} MHz the array needs {scale.order:,} azimuth modes, and "
                f"a survey holds {MOST_MODES:,}. Check the spacing and the frequency",
            )
        least_m = max(1.5 * scale.reach_m, scale.order / wavenumber(frequency_hz))
        if options.distance_m < least_m:
            raise InputError(
                f"‹near_m› {options.distance_m:g} is too near for this array. Give it in metres "
                f"from the centre of A2, and keep the transmitter {least_m:.3g} m away at least "
                f"and {scale.lens_far_field_m:.3g} m if you can.",
                code="transmitter_too_near",
            )
        if options.target is None and (options.samples or 0) * channels > MOST_VALUES:
            raise InputError(f"Give ‹samples› up to {MOST_VALUES // channels:,} for this array.")
        return scale

    @property
    def reach_m(self) -> float:
        return reach_m(self.geometry, self.diameter_m)

    @property
    def order(self) -> int:
        return highest_mode(self.reach_m, self.frequency_hz)

    @cached_property
    def width_deg(self) -> float:
        """Of one feed's main lobe."""
        return feed_width_deg(self.geometry, ApertureLens(self.diameter_m), self.frequency_hz)

    @property
    def lens_far_field_m(self) -> float:
        """2D²/λ."""
        return self.diameter_m**2 * wavenumber(self.frequency_hz) / math.pi

    @property
    def smear_deg(self) -> float:
        """The turn within one point that blurs the fastest fringe by less than 2%."""
        return math.degrees(0.6 / self.order)

    @property
    def widest_gap_deg(self) -> float:
        """Points further apart than this no longer sample one lens's own pattern."""
        return 150 / (wavenumber(self.frequency_hz) * self.diameter_m / 2 + 4)

    def parallax_deg(self, distance_m: float) -> float:
        """By how much the furthest lens sees a near source off its azimuth."""
        return math.degrees(math.asin(min(max(self.geometry.spacing_m) / distance_m, 1)))
