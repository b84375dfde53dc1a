"""A source on the sky as the transmitter of a calibration or a survey: where it is, and when."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from calibration.beacon import ILLUMINATED_DB
from dsp.arrays import Complexes, Floats, Mask
from dsp.errors import InputError
from dsp.geometry import LENSES, angles_deg, around, wavenumber
from dsp.manifold.response import feed_width_deg, manifold
from dsp.notices import Notice, info, warning
from dsp.sky.coordinates import SIDEREAL_DEG_S, Sun, Target, locate
from hardware.times import format_utc
from receiver.station.setup import Setup

SUN_DEG = 0.533
"""The width of the Sun's disc, which is taken to be evenly bright."""
# Two rings of six points, at Gauss's nodes in the area, stand for a disc of radius 1.
_RADII = np.repeat(np.sqrt(0.5 + np.array([-1, 1]) / math.sqrt(12)), 6)
_TURNS_DEG = np.r_[0:360:60, 30:360:60].astype(float)
# Visibilities of the disc between the outer lenses. Below the first, its true width matters.
_DOUBTFUL_VISIBILITY, _LEAST_VISIBILITY = 0.7, 0.25
_MINUTE_NS = 60 * 10**9


class Transit:
    """`key` is the option that names the target."""

    def __init__(self, setup: Setup, target: Target, frequency_hz: float, key: str) -> None:
        if setup.station.site is None:
            text = f"‹{key}›: to find {target}, the station needs a [site]. Add one."
            raise InputError(text, code="site_missing", key=key)
        self.target, self._setup, self._site = target, setup, setup.station.site
        self._frequency_hz, self._key = frequency_hz, key
        self.width_deg = feed_width_deg(setup.geometry, setup.lens, frequency_hz)
        self.radius_deg = SUN_DEG / 2 if isinstance(target, Sun) else 0.0

    def disc_notices(self) -> list[Notice]:
        """How far the array resolves the source. Refuses one that it resolves too well."""
        length_m = sum(self._setup.geometry.spacing_m)
        rim_rad = wavenumber(self._frequency_hz) * length_m * math.radians(self.radius_deg)
        # The rings hold up to the first null, at 3.83.
        turns = min(rim_rad, 3.83) * _RADII * np.cos(np.radians(_TURNS_DEG))
        visibility = float(np.cos(turns).mean())
        if visibility < _LEAST_VISIBILITY:
            raise InputError(
                f"‹{self._key}›: over {length_m:g} m at this frequency, the fringes are about as "
                "fine as the Sun's disc or finer, so the outer lenses have too little of it in "
                "common. Use a smaller source, such as cyg-a, or a transmitter.",
                code="sun_resolved",
                key=self._key,
            )
        if visibility > 0.98:
            return []
        text = (
            f"The Sun's disc lowers the outer lenses' visibility by {1 - visibility:.0%}. That is "
            f"allowed for, with an even disc of {SUN_DEG:.2f}°."
        )
        if visibility > _DOUBTFUL_VISIBILITY:
            return [info("sun_resolved", text)]
        text += " Its true width and its spots may leave errors. A smaller source would not."
        return [warning("sun_resolved", text, self._key)]

    def known(self, time_ns: int | None) -> int:
        if time_ns is None:
            raise InputError(
                f"The capture does not say when it was taken, so {self.target} cannot be placed. "
                "Give the time of its first sample with ‹start_utc›.",
                code="time_unknown",
                key="start_utc",
            )
        return time_ns

    @staticmethod
    def drift_ns(angle_deg: float) -> int:
        """The least time in which a source drifts so far."""
        return round(1e9 * angle_deg / SIDEREAL_DEG_S)

    def place_deg(self, time_ns: ArrayLike) -> tuple[Floats, Floats]:
        """Its azimuth and tilt."""
        seen = locate(self._site, self.target, time_ns)
        components_deg = np.stack([seen.ahead_deg, seen.azimuth_deg, seen.off_plane_deg], axis=-1)
        return angles_deg(np.sin(np.radians(components_deg)))

    def visible(self, time_ns: ArrayLike) -> Mask:
        return locate(self._site, self.target, time_ns).visible

    def voltages(self, azimuth_deg: Floats, tilt_deg: Floats) -> Complexes:
        """The lens model's (direction, channel), for a point."""
        geometry, lens, frequency_hz = self._setup.geometry, self._setup.lens, self._frequency_hz
        return manifold(geometry, lens, azimuth_deg, frequency_hz, tilt_deg=tilt_deg)

    def covariance(self, time_ns: int, spread_s: float = 0.0) -> Complexes:
        """What the lens model makes of its whole disc, in samples with this RMS spread in time."""
        ends_ns = np.unique(time_ns + np.array([-1, 1]) * round(1e9 * spread_s))
        patches = [
            around(azimuth_deg, tilt_deg, self.radius_deg * _RADII, _TURNS_DEG)
            for azimuth_deg, tilt_deg in zip(*self.place_deg(ends_ns), strict=True)
        ]
        voltages = self.voltages(*angles_deg(np.unique(np.concatenate(patches), axis=0)))
        return np.asarray(voltages.T @ voltages.conj() / len(voltages))

    @cached_property
    def on_axes(self) -> Complexes:
        """The voltages (feed, channel) on each feed's axis."""
        geometry = self._setup.geometry
        return self.voltages(np.array(geometry.feed_angles_deg), geometry.tilts_deg)

    def lit_db(self, time_ns: ArrayLike) -> Floats:
        """Its level (time, channel) from the peak of each feed's pattern."""
        times_ns = np.atleast_1d(time_ns)
        peaks = np.abs(np.tile(self.on_axes, (LENSES, 1)).diagonal()).clip(1e-6)
        levels = np.abs(self.voltages(*self.place_deg(times_ns))) / peaks
        levels *= self.visible(times_ns)[:, None]
        return np.asarray(20 * np.log10(levels.clip(1e-6)))

    def lit(self, time_ns: int) -> list[int]:
        """The channels that it illuminates, the brightest first."""
        level_db = self.lit_db(time_ns)[0].round(6)
        order = np.argsort(-level_db, kind="stable").tolist()
        return [k for k in order if level_db[k] >= -ILLUMINATED_DB]

    def unseen(self, time_ns: int) -> InputError:
        """The refusal for samples in which it lit no feed. It says when the next chance is."""
        times_ns = time_ns + np.arange(1440) * _MINUTE_NS
        lit = self.lit_db(times_ns).max(axis=1) >= -ILLUMINATED_DB
        remedy = "It lights none within a day. Check heading_deg and elevation_deg under [site]."
        if lit.any():
            first = int(lit.argmax())
            remedy = (
                f"It lights the feeds from {format_utc(int(times_ns[first]), 0)}, for "
                f"{np.append(lit[first:], False).argmin()} minutes. Observe then, or wait for it "
                "with ‹duration_s›."
            )
        seen = locate(self._site, self.target, time_ns)
        return InputError(
            f"At {format_utc(time_ns, 0)}, {self.target} lights too few of the feeds: it is at "
            f"azimuth {seen.azimuth_deg:z.1f}°, {seen.off_plane_deg:z.1f}° off their plane and "
            f"{seen.elevation_deg:z.1f}° above the horizon. {remedy}",
            code="beacon_unseen",
            key=self._key,
        )
