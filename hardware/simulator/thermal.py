"""The noise of the receivers, and that of the sky, the ground and a load, which feeds share.

What fills the view at the temperature T(s) gives two feeds the covariance ∫ T(s) · a_i · a_j*, in
units of one feed's own integral. Feeds of different lenses are taken to share nothing.
"""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats, Iq
from dsp.geometry import LENSES, Geometry
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import lens_ripple
from hardware.simulator import frontend
from hardware.simulator.emission import Antenna
from hardware.simulator.envelopes import line_profile
from hardware.simulator.frontend import STEP, Filter
from hardware.simulator.scene import Scene

Lines = tuple[tuple[float, float, float], ...]
"""Each line's peak in kelvin, and its centre and width in cycles a sample."""


@lru_cache(maxsize=8)
def _overlaps(
    geometry: Geometry, lens: Lens, frequency_hz: float, elevation_deg: float
) -> Complexes:
    """The integrals over the sky and over the ground, as (2, lens, feed, feed)."""
    size = math.ceil(lens_ripple(geometry, lens, frequency_hz)) + 12
    nodes, node_shares = np.polynomial.legendre.leggauss(size + size // 2)
    overlaps = np.zeros((2, LENSES, geometry.feeds, geometry.feeds), np.complex128)
    # Each half of a ring about the line of lenses lies wholly above the horizon, or wholly below.
    for half, middle in zip(overlaps, (np.pi / 2, -np.pi / 2), strict=True):
        turn = middle - math.radians(elevation_deg) + np.pi / 2 * nodes
        for polar in (np.arange(2 * size) + 0.5) * np.pi / (2 * size):
            azimuth = np.arctan2(math.cos(polar), np.copysign(math.sin(polar), np.cos(turn)))
            tilt = np.arcsin(math.sin(polar) * np.sin(turn))
            voltages = lens.voltages(geometry, np.degrees(azimuth), frequency_hz, np.degrees(tilt))
            by_lens = voltages.T.reshape(LENSES, geometry.feeds, -1)
            half += (by_lens * node_shares * math.sin(polar)) @ by_lens.conj().swapaxes(1, 2)
    own = np.sqrt(overlaps.sum(axis=0).diagonal(axis1=1, axis2=2).real) + 1e-150
    return np.asarray(overlaps / (own[:, :, None] * own[:, None]))


class ThermalNoise:
    """For one scene, centre frequency and set of channels that are connected to their feeds.

    It is drawn in the modes in which both the steady noise and the sky's lines are independent.
    """

    def __init__(
        self, scene: Scene, antenna: Antenna, center_hz: float, connected: tuple[float, ...]
    ) -> None:
        on_feeds = np.array(connected)
        geometry, site, receiver_k = antenna.geometry, antenna.site, scene.receiver_k or 1.0
        self._level = 10 ** ((scene.noise_dbfs or 0) / 20) / math.sqrt(receiver_k)
        self._keys = np.random.default_rng((scene.seed, 1)).integers(
            0, 1 << 64, len(on_feeds), np.uint64
        )
        sky_k = (scene.sky_k or 0.0) if scene.load_k is None else scene.load_k
        ground_k = scene.ground_k if site and scene.load_k is None else sky_k
        lit = sky_k or ground_k or any(emitter.extended for emitter in scene.emitter)
        self._mixing: Complexes | None = None
        self._rms = np.sqrt(receiver_k + sky_k * on_feeds)
        self._rise = on_feeds / self._rms**2
        """What a kelvin of sky adds to the power of each mode."""
        if scene.receiver_k and lit and center_hz and not isinstance(antenna.lens, IdealLens):
            on = on_feeds.reshape(LENSES, -1)
            both = _overlaps(geometry, antenna.lens, center_hz, site.elevation_deg if site else 90)
            sky, ground = both * on[:, :, None] * on[:, None]
            root = np.linalg.cholesky(
                receiver_k * np.eye(geometry.feeds) + sky_k * sky + ground_k * ground
            )
            inverse, seen = np.linalg.inv(root), sky if site else sky + ground
            rise, modes = np.linalg.eigh(inverse @ seen @ inverse.conj().swapaxes(1, 2))
            self._mixing, self._rise, self._rms = root @ modes, rise.ravel(), np.ones(len(on_feeds))
        self._late = np.rint(antenna.error_samples).astype(int)
        fraction = antenna.error_samples - self._late
        self._fractions = None
        if self._mixing is not None and fraction.any():
            self._fractions = Filter(lambda f: np.exp(-2j * np.pi * np.outer(fraction, f)), STEP)
        self._shaping: tuple[Lines, Iq] | None = None
        self._thread = ThreadPoolExecutor(1, "sky") if scene.paced else None
        self._ahead: tuple[object, Future[Iq]] | None = None
        self._last_start = 0

    def _line_sizes(self, lines: Lines) -> Iq:
        """Each mode's amplitude in the bins of a frame that resolves the narrowest line."""
        if self._shaping is None or self._shaping[0] != lines:
            narrowest = min(width for *_, width in lines)
            cycles = np.fft.fftfreq(8 * STEP * math.ceil(6 / narrowest / STEP)).astype(np.float64)
            kelvin = sum(peak * line_profile(cycles, *shape) for peak, *shape in lines)
            self._shaping = lines, np.sqrt(1 + np.outer(self._rise, kelvin)).astype(np.complex64)
        return self._shaping[1]

    def _modes(self, start: int, count: int, rms: Floats, lines: Lines) -> Iq:
        if lines:
            return frontend.coloured_noise(start, count, self._keys, rms, self._line_sizes(lines))
        out = np.empty((len(rms), count), np.complex64)
        frontend.fill_with_noise(out, start, self._keys, rms, frontend.normal_quantiles())
        return out

    def samples(self, start: int, count: int, gain: Complexes, lines: Lines) -> Iq:
        """(channel, sample), through each channel's gain and its planted delay.

        Lines take over half a core. In real time, another thread therefore draws the next block's
        noise in advance, and that is used if nothing has changed by then.
        """
        if self._thread is None or not lines:
            return self._draw(start, count, gain, lines)
        ahead, rest = self._ahead, (count, gain.tobytes(), lines)
        if ahead is None or ahead[0] != (start, rest):
            ahead = None, self._thread.submit(self._draw, start, count, gain, lines)
        after, self._last_start = 2 * start - self._last_start, start
        self._ahead = (after, rest), self._thread.submit(self._draw, after, count, gain, lines)
        return ahead[1].result()

    def _draw(self, start: int, count: int, gain: Complexes, lines: Lines) -> Iq:
        if self._mixing is None:
            return self._modes(start, count, self._level * self._rms * np.abs(gain), lines)
        # Even, as the noise is drawn in pairs of samples.
        before, after = (2 * -(-int(np.max(way * self._late)) // 2) for way in (1, -1))
        reach = self._fractions.reach if self._fractions else 0
        modes = self._modes(
            start - before - reach, count + before + after + 2 * reach, self._rms, lines
        )
        mixing = self._level * gain.reshape(LENSES, -1, 1) * self._mixing
        modes = modes.reshape(LENSES, -1, modes.shape[1])
        if np.abs(mixing.imag).max() > 1e-9 * np.abs(mixing).max():
            out = mixing.astype(np.complex64) @ modes
        else:  # half the work
            out = (mixing.real.astype(np.float32) @ modes.view(np.float32)).view(np.complex64)
        out = out.reshape(len(gain), -1)
        out = self._fractions.apply(out) if self._fractions else out
        if not self._late.any():
            return out
        return np.stack(
            [row[at : at + count] for row, at in zip(out, before - self._late, strict=True)]
        )
