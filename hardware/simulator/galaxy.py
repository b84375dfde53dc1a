"""The Milky Way as the feeds receive it: a thin disc of hydrogen in rotation, and a continuum.

Gas at the radius R from the centre, which circles at V(R), has in the LSRK the velocity

    v = (V(R) · R₀ / R − V(R₀)) · sin l · cos b

At each frequency the feeds of a lens get noise of the covariance ∫ T(s) · a_i · a_j*, as in
thermal.py. Feeds of different lenses share nothing, since the gas is wider than their fringes.
"""

import math
from functools import lru_cache

import numpy as np
from erfa import ufunc as erfa
from scipy import fft, ndimage

from dsp.arrays import Complexes, Floats, Ints, Iq, Singles
from dsp.errors import InputError
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, angles_deg
from dsp.jit import compiled
from dsp.manifold.lens import IdealLens
from dsp.manifold.response import feed_width_deg
from dsp.sky.coordinates import HYDROGEN_HZ
from hardware.simulator import frontend
from hardware.simulator.celestial import array_frame
from hardware.simulator.emission import Antenna
from hardware.simulator.scene import Galaxy, Scene
from hardware.source import Tuning

_STEP_DEG = 2.0
_NARROWEST_FEED_DEG = 2 * _STEP_DEG
_REACH_WIDTHS = 2.2  # of a feed's, which takes in its first sidelobe
_STEP_KM_S = 3.0
_DISPERSION_KM_S = 7.0
_HEIGHT_KPC = 0.15  # RMS
_HOLE_KPC, _EDGE_KPC = 2.5, 15.0
_DEPTH_KM_S_KPC = 8.0  # the optical depth, summed over velocity, of 1 kpc in the plane
_ARM_PITCH = math.tan(math.radians(12))
_GLOW_KPC, _GLOW_HEIGHT_KPC = 4.0, 0.3  # in which the continuum's emission falls to 1/e
_SPECTRAL_INDEX = -2.7
_HELD_S = 10  # in which the sky turns by 0.04°


@lru_cache(maxsize=2)
def brightness(galaxy: Galaxy) -> tuple[Floats, Floats, Singles, Floats]:
    """Cells of the sky: directions in the ICRS, solid angles, and kelvin as (cell, velocity).

    The last array holds those velocities, in km/s.
    """
    # The disc is thin, so the cells are flat near it.
    edges = np.radians(np.r_[0, 0.4, 0.9, 1.5, 2.2, 3, 4.2, np.arange(6, 91, _STEP_DEG)])
    longitude = np.radians(np.arange(0, 360, _STEP_DEG))
    ends_kpc = np.r_[0, np.geomspace(0.02, 0.9, 12), np.arange(1, 26, 0.08)]
    along_kpc, sun_kpc = (ends_kpc[1:] + ends_kpc[:-1]) / 2, galaxy.sun_kpc
    curve = galaxy.radius_kpc, galaxy.rotation_km_s
    reach = math.ceil((1.3 * max(curve[1]) + 4 * _DISPERSION_KM_S) / _STEP_KM_S)
    size, rings = 2 * reach + 1, []
    for latitude in (middles := (edges[1:] + edges[:-1]) / 2):
        near = along_kpc * math.sin(latitude) < 4 * _HEIGHT_KPC
        place = sun_kpc - np.outer(np.exp(1j * longitude), along_kpc[near] * math.cos(latitude))
        radius = np.maximum(np.abs(place), 1e-3)
        km_s = np.interp(radius, *curve) * sun_kpc / radius - np.interp(sun_kpc, *curve)
        km_s *= np.sin(longitude)[:, None] * math.cos(latitude)
        density = np.exp(-((along_kpc[near] * math.sin(latitude) / _HEIGHT_KPC) ** 2) / 2)
        density = density * (radius > _HOLE_KPC) / (1 + np.exp(radius - _EDGE_KPC))
        density *= 1 + 0.3 * np.cos(4 * (np.log(radius / sun_kpc) / _ARM_PITCH - np.angle(place)))
        cells = np.clip(np.rint(km_s / _STEP_KM_S).astype(int) + reach, 0, size - 1)
        cells += size * np.arange(len(longitude))[:, None]
        depths = density * np.diff(ends_kpc)[near] * _DEPTH_KM_S_KPC / _STEP_KM_S
        rings.append(np.bincount(cells.ravel(), depths.ravel(), size * len(longitude)))
    depth = ndimage.gaussian_filter1d(np.reshape(rings, (-1, size)), _DISPERSION_KM_S / _STEP_KM_S)
    kelvin = np.tile(-galaxy.spin_k * np.expm1(-depth), (2, 1)).astype(np.float32)
    places = erfa.g2icrs(longitude, np.r_[middles, -middles][:, None])
    areas = np.repeat(np.tile(np.diff(np.sin(edges)), 2), len(longitude)) * math.radians(_STEP_DEG)
    return (
        erfa.s2c(*places).reshape(-1, 3),
        areas,
        kelvin,
        np.asarray(_STEP_KM_S * (np.arange(size) - reach)),
    )


def continuum_k(galaxy: Galaxy, directions: Floats) -> Singles:
    """The brightness of a thicker, exponential disc at the line's frequency, in the ICRS."""
    if not galaxy.continuum_k:
        return np.zeros(len(directions), np.float32)
    towards = np.vstack([erfa.s2c(*erfa.icrs2g(*erfa.c2s(directions))), [1, 0, 0]])
    ends_kpc = np.r_[0:2:0.1, 2:25:0.5]
    x, y, z = towards.T[..., None] * (ends_kpc[1:] + ends_kpc[:-1]) / 2
    emission = np.exp(-np.hypot(x - galaxy.sun_kpc, y) / _GLOW_KPC - np.abs(z) / _GLOW_HEIGHT_KPC)
    sums = emission @ np.diff(ends_kpc)
    return np.asarray(galaxy.continuum_k * sums[:-1] / sums[-1], np.float32)


class GalaxyNoise:
    """It is made of short frames of random spectra, each of which fades into the next."""

    def __init__(self, scene: Scene, antenna: Antenna) -> None:
        assert scene.galaxy is not None
        geometry, lens = antenna.geometry, antenna.lens
        if antenna.site is None:
            raise InputError("[source.galaxy] needs the array's place. Add a [site] table")
        width_deg = feed_width_deg(geometry, lens, HYDROGEN_HZ)
        if isinstance(lens, IdealLens) or width_deg < _NARROWEST_FEED_DEG:
            raise InputError(
                f"[source.galaxy] needs feeds with a pattern at least {_NARROWEST_FEED_DEG:g}° "
                'wide. Give [lens] a model such as "aperture", with a diameter_m of up to 3'
            )
        self._antenna, self._site, self._sky = antenna, antenna.site, brightness(scene.galaxy)
        self._least_cosine = math.cos(min(math.radians(_REACH_WIDTHS * width_deg), math.pi))
        self._level = 10 ** ((scene.noise_dbfs or 0) / 20) / math.sqrt(scene.receiver_k or 1)
        self._seed = scene.seed, 26
        directions, areas, *_ = self._sky
        self._continuum_k = continuum_k(scene.galaxy, directions)
        powers = np.abs(self._voltages(directions)) ** 2
        self._own = np.sqrt(areas @ powers) + 1e-150
        """The root of each feed's own integral over the sphere."""
        self._mixing = lru_cache(2)(self._mixing_at)

    def _voltages(self, directions: Floats) -> Complexes:
        azimuth_deg, tilt_deg = angles_deg(np.clip(directions, -1, 1))
        antenna = self._antenna
        return antenna.lens.voltages(antenna.geometry, azimuth_deg, HYDROGEN_HZ, tilt_deg)

    def _mixing_at(self, tuning: Tuning, length: int, utc_s: float) -> tuple[Ints, Iq | Singles]:
        """The bins of a frame that hold any of it, and for each a root of the feeds' covariance.

        The roots are (lens or 1, bin, feed, feed).
        """
        (directions, areas, kelvin, km_s), geometry = self._sky, self._antenna.geometry
        axes, motion_m_s = array_frame(self._site, utc_s)
        local = directions @ axes.T
        near = (local[:, :3] @ geometry.feed_vectors.T).max(axis=1) > self._least_cosine
        seen = np.flatnonzero(near & (local[:, 3] > 0))
        cycles = np.fft.fftfreq(length)
        sky_hz = tuning.center_hz + tuning.sample_rate_hz * cycles
        observed_km_s = SPEED_OF_LIGHT_M_S / 1e3 * (1 - sky_hz / HYDROGEN_HZ)
        heard = np.abs(observed_km_s) < km_s[-1] + 50
        bins = np.flatnonzero(heard | (self._continuum_k.any() & (sky_hz > 0)))
        at = observed_km_s[bins, None] + directions[seen] @ motion_m_s / 1e3
        at = np.clip((at - km_s[0]) / _STEP_KM_S, 0, len(km_s) - 1.001).astype(np.float32)
        below = at.astype(np.intp)
        low, high = (kelvin.take(below + len(km_s) * seen + step) for step in (0, 1))
        spectra = low + (at - np.floor(at)) * (high - low)
        falling = (sky_hz[bins, None] / HYDROGEN_HZ) ** _SPECTRAL_INDEX
        spectra += falling.astype(np.float32) * self._continuum_k[seen]

        voltages = self._voltages(local[seen, :3]) / self._own * np.sqrt(areas[seen, None])
        lenses = voltages.astype(np.complex64).reshape(len(seen), LENSES, geometry.feeds)
        alike = bool((lenses == lenses[:, :1]).all())
        lenses = lenses if lenses.imag.any() else lenses.real  # half the work
        roots = []
        for own in lenses.swapaxes(0, 1)[: 1 if alike else LENSES]:
            pairs = (own[:, :, None] * own.conj()[:, None]).reshape(len(own), geometry.feeds**2)
            covariance = (spectra @ pairs.view(np.float32)).view(pairs.dtype)
            covariance = covariance.reshape(len(bins), geometry.feeds, geometry.feeds)
            loading = 1e-5 * np.trace(covariance, axis1=1, axis2=2).real + 1e-12
            roots.append(
                np.linalg.cholesky(covariance + loading[:, None, None] * np.eye(geometry.feeds))
            )
        root = np.array(roots)
        fraction = self._antenna.error_samples - np.rint(self._antenna.error_samples)
        if not (fraction.any() or np.iscomplexobj(root)):
            return bins, root.astype(np.float32)
        if fraction.any():
            late = np.exp(-2j * np.pi * cycles[bins, None] * fraction.reshape(LENSES, 1, -1))
            root = root * late[..., None]
        return bins, root.astype(np.complex64)

    def add(self, out: Iq, start: int, tuning: Tuning, gain: Complexes, utc_s: float) -> None:
        """Add it to `out` (channel, sample), through each channel's gain and planted delay."""
        bin_hz = HYDROGEN_HZ * 1e3 * _STEP_KM_S / SPEED_OF_LIGHT_M_S
        length = 1 << max(math.ceil(math.log2(tuning.sample_rate_hz / bin_hz)), 6)
        bins, roots = self._mixing(tuning, length, (utc_s // _HELD_S + 0.5) * _HELD_S)
        if not len(bins):
            return
        (channels, count), fade = out.shape, length // 8
        hop, feeds = length - fade, channels // LENSES
        starts = start - np.rint(self._antenna.error_samples).astype(int)
        # Frames are drawn in pairs. Each bin of each channel has its own stream of noise.
        first = (int(starts.min()) // hop - 1) // 2 * 2
        frames = ((int(starts.max()) + count - 1) // hop + 2 - first) // 2 * 2
        shape = LENSES, length, feeds
        keys = np.random.default_rng(self._seed).integers(0, 1 << 64, shape, np.uint64)[:, bins]
        rising = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade).astype(np.float32)
        white = np.empty((len(bins), feeds, frames), np.complex64)
        flat, quantiles = white.reshape(-1, frames), frontend.normal_quantiles()
        for lens, root in enumerate(np.broadcast_to(roots, (LENSES, *roots.shape[1:]))):
            frontend.fill_with_noise(flat, first, keys[lens].ravel(), np.ones(len(flat)), quantiles)
            spectra = (root @ white.view(root.dtype)).view(np.complex64)
            if len(bins) < length:
                held, spectra = spectra, np.zeros((length, feeds, frames), np.complex64)
                spectra[bins] = held
            waves = fft.ifft(spectra, axis=0, norm="ortho", overwrite_x=True)
            own = slice(lens * feeds, (lens + 1) * feeds)
            scale = (self._level * gain[own]).astype(np.complex64)
            _add_frames(out[own], waves, starts[own] - first * hop, rising, scale)


@compiled
def _add_frames(out: Iq, waves: Iq, skips: Ints, rising: Singles, gains: Iq) -> None:
    """Join `waves` (sample, channel, frame) with fades, and add them from `skips` on to `out`."""
    fade = len(rising)
    hop = len(waves) - fade
    for channel in range(len(out)):
        frame, sample = divmod(skips[channel], hop)
        for index in range(out.shape[1]):
            value = waves[sample, channel, frame]
            if sample < fade:
                before = waves[hop + sample, channel, frame - 1]
                value = value * rising[sample] + before * rising[fade - 1 - sample]
            out[channel, index] += gains[channel] * value
            sample += 1
            if sample == hop:
                frame, sample = frame + 1, 0
