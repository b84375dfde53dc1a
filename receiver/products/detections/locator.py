"""From the samples of one interval to its detections, for one setup at one tuning."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from calibration.equaliser import frequency_response
from dsp.arrays import Complexes, Floats, Iq, Singles, as_iq
from dsp.directions.bearings import Bearing
from dsp.errors import InputError
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, wavenumber
from dsp.jit import compiled
from dsp.manifold.response import feed_width_deg, manifold
from dsp.notices import Notice, info, warning
from dsp.ranging.compression import Clock, RawCompressor
from dsp.ranging.detection import Detector, Echo
from dsp.ranging.looks import cover
from dsp.ranging.timing import DirectPulse
from dsp.ranging.tracks import Detection, Limits
from hardware.source import Block, Tuning
from receiver.beams.weights import left_out
from receiver.products.bearings.finder import DirectionFinder
from receiver.products.detections.fitting import compressor_for
from receiver.products.detections.view import Picture
from receiver.station.setup import Setup

MOST_BEARINGS = 32
"""In one interval, for the strongest detections."""
PICTURE_SIZE = 256, 600
_LEAST_FEEDS = 7
_COPIED_VALUES = 1 << 16


@dataclass(frozen=True, eq=False)
class Located:
    detections: list[Detection]
    clock: Clock
    power: Singles
    crowded: bool


@compiled
def _scale(counts: NDArray[np.int16], scale: np.float32, out: Singles) -> None:
    for n in range(len(out)):
        out[n] = np.float32(counts[n]) * scale


def _copy(block: Block, out: Iq) -> None:
    """Convert a block into `out`, without a copy that is too large for the processor's cache."""
    if block.samples.dtype == np.int16 and block.samples[0].flags.c_contiguous:
        for counts, row in zip(block.samples, out, strict=True):
            _scale(counts.ravel(), np.float32(block.scale), row.view(np.float32))
        return
    step = max(_COPIED_VALUES // len(out), 1024)
    for first in range(0, len(block), step):
        out[:, first : first + step] = as_iq(block.samples[:, first : first + step], block.scale)


class Locator:
    """Raises InputError if the waveform does not fit. One thread at a time may `locate`."""

    def __init__(self, setup: Setup, tuning: Tuning, real: bool = False) -> None:
        radar, self.setup, self.tuning = setup.station.radar, setup, tuning
        assert radar is not None
        self.radar, rate_hz = radar, tuning.sample_rate_hz
        self.compressor = compressor = compressor_for(setup, tuning, real)
        self._sky_hz = tuning.center_hz + compressor.middle * rate_hz
        self._metres = SPEED_OF_LIGHT_M_S / (2 * rate_hz)
        """Of range, for each sample of delay."""
        folding_m_s = SPEED_OF_LIGHT_M_S / self._sky_hz / (2 * radar.period_s)
        self.limits = Limits(
            compressor.resolution * self._metres,
            folding_m_s / radar.pulses,
            compressor.span * self._metres,
            folding_m_s,
            radar.pulses * radar.period_s,
        )
        self._row_m_s = folding_m_s / compressor.height
        # The far half of a real stream's map is a mirror image.
        seen_m = self.limits.range_ambiguity_m / (2 if real else 1)
        self.reach_m = min(radar.max_range_m or math.inf, seen_m)
        self._live = ~np.isin(np.arange(setup.geometry.channels), left_out(setup))
        self.notices: list[Notice] = []
        self._finder = self._direction_finder()
        self._direct: DirectPulse | None = None
        if radar.hears_direct and isinstance(compressor, RawCompressor):
            self._direct = DirectPulse(compressor, tuning.center_hz / rate_hz, self._response)
        self._responses: tuple[Floats, Complexes] = np.zeros(0), np.zeros(0, complex)

    def _direction_finder(self) -> DirectionFinder | None:
        try:
            if self._live.sum() < 2:
                raise InputError("there is only one channel.")
            return DirectionFinder(self.setup, self.tuning)
        except InputError as error:
            self.notices.append(warning("no_bearings", f"Detections have no bearing: {error}"))
            return None

    def figures(self) -> dict[str, float]:
        """What the waveform can tell apart, and what its windows cost."""
        return vars(self.limits) | {
            "cells": self.compressor.cells,
            "range_loss_db": 10 * math.log10(self.compressor.range_loss),
            "doppler_loss_db": 10 * math.log10(self.compressor.doppler_loss),
            "straddle_loss_db": self.compressor.straddle_loss_db,
        }

    def describe(self) -> Notice:
        limits, figures = self.limits, self.figures()
        half_m_s = limits.velocity_ambiguity_m_s / 2
        start = "" if self._direct else " A pulse is taken to leave with the first sample"
        start += f", {self.radar.offset_s:g} s later." if self.radar.offset_s else "." * bool(start)
        return info(
            "radar_limits",
            f"Ranging resolves {limits.range_resolution_m:,.4g} m and "
            f"{limits.velocity_resolution_m_s:,.3g} m/s in each {limits.interval_s:.3g} s. Range "
            f"repeats at {limits.range_ambiguity_m:,.6g} m, and speed at "
            f"{limits.velocity_ambiguity_m_s:,.4g} m/s, so speeds read within ±{half_m_s:,.4g}. "
            f"The windows cost {figures['range_loss_db'] + figures['doppler_loss_db']:.1f} dB of "
            f"SNR, and {figures['straddle_loss_db']:.1f} dB on average between cells.{start}",
            "radar",
        )

    def direct_pulse(self, clock: Clock, start_s: float) -> dict[str, float]:
        """What was measured of it in the interval that begins then."""
        return {
            "time_s": start_s + clock.zero % clock.period / self.tuning.sample_rate_hz,
            "snr_db": 10 * math.log10(clock.snr),
            "clock_ppm": 1e6 * (self.compressor.period / clock.period - 1),
        }

    def _response(self, cycles: Floats) -> Complexes:
        """The calibration, which is worked out again only when the carrier has moved."""
        known, response = self._responses
        if known.shape != cycles.shape or np.abs(known - cycles).max() > 1e-5:
            _, delay_samples, factor = self.setup.corrections(self.tuning)
            turns = np.outer(delay_samples, (cycles + 0.5) % 1 - 0.5)
            response = (factor * self._live)[:, None] * np.exp(-2j * np.pi * turns)
            calibration = self.setup.calibration
            if calibration and (taps := calibration.equalisers(self.tuning)) is not None:
                response *= frequency_response(taps, cycles)
            self._responses = cycles, response
        return response

    @cached_property
    def _looks(self) -> tuple[Floats, Floats, Complexes]:
        """Their azimuths, their tilts, and their steering vectors (look, lens, feed)."""
        geometry, lens = self.setup.geometry, self.setup.lens
        if self._live.sum() < 2:
            return np.zeros(1), np.zeros(1), self._live.reshape(1, LENSES, -1).astype(complex)
        width_deg = feed_width_deg(geometry, lens, self._sky_hz)
        step_deg = min(max(width_deg / 10, 0.8 if geometry.feed_tilts_deg else 0.05), 2.0)
        grid_deg = np.linspace(-90, 90, math.ceil(180 / step_deg) + 1)
        tilts_deg = grid_deg if geometry.feed_tilts_deg else np.zeros(1)
        azimuth_deg, tilt_deg = (each.ravel() for each in np.meshgrid(grid_deg, tilts_deg))
        if geometry.feed_tilts_deg:
            near = geometry.off_axis_deg(azimuth_deg, tilt_deg).min(axis=1) < 2 * width_deg
            near &= np.abs(azimuth_deg) + np.abs(tilt_deg) <= 90
            azimuth_deg, tilt_deg = azimuth_deg[near], tilt_deg[near]
        vectors = (
            manifold(geometry, lens, azimuth_deg, self._sky_hz, tilt_deg=tilt_deg) * self._live
        )
        vectors = vectors.reshape(len(vectors), LENSES, -1)
        chosen = cover(vectors)
        return azimuth_deg[chosen], tilt_deg[chosen], vectors[chosen]

    @cached_property
    def _detector(self) -> Detector:
        radar, farthest = self.radar, self.reach_m / self._metres
        slowest = radar.min_speed_m_s / self._row_m_s
        carrier, vectors = self._sky_hz / self.tuning.sample_rate_hz, self._looks[2]
        return Detector(self.compressor, carrier, vectors, radar.false_alarm, slowest, farthest)

    @cached_property
    def _buffers(self) -> tuple[Iq, Iq]:
        """The samples and the maps. New memory for each interval would take a fifth of the time."""
        channels, compressor = len(self._live), self.compressor
        maps = np.zeros((channels, compressor.height, compressor.columns), np.complex64)
        return np.zeros((channels, compressor.length), np.complex64), maps

    def warm_up(self) -> None:
        """Compile or load the kernels, so that the first interval need not wait for them."""
        samples, maps = self._buffers
        clock = Clock(self.compressor.period)
        _copy(Block(0, np.zeros((1, 1, 2), np.int16), self.tuning), samples[:1, :1])
        self.compressor.compress(samples[:1], clock, self._response, maps)
        self._detector.find(maps, clock)

    def locate(self, blocks: list[Block]) -> Located | None:
        """The blocks hold one whole interval. None if its direct pulse is not heard."""
        (samples, maps), start, compressor = self._buffers, blocks[0].start, self.compressor
        for block in blocks:
            _copy(block, samples[:, block.start - start : block.stop - start])
        clock: Clock | None = Clock(compressor.period)
        if self._direct:
            clock = self._direct.measure(samples, start, maps)
        elif not (self.radar.dechirped or self.radar.gated):
            zero = self.radar.offset_s * self.tuning.sample_rate_hz - start
            clock = Clock(compressor.period, zero % compressor.period)
        if clock is None:
            return None
        compressor.compress(samples, clock, self._response, maps)
        found = self._detector.find(maps, clock)
        detections = [
            self._detection(echo, self._bearing(echo, found.noise) if n < MOST_BEARINGS else None)
            for n, echo in enumerate(found.echoes)
        ]
        return Located(detections, clock, found.power, found.crowded)

    def _detection(self, echo: Echo, bearing: Bearing | None) -> Detection:
        return Detection(
            echo.delay * self._metres,
            echo.delay_error * self._metres,
            echo.row * self._row_m_s,
            echo.row_error * self._row_m_s,
            bearing.azimuth_deg if bearing else None,
            bearing.uncertainty_deg if bearing else None,
            10 * math.log10(echo.snr),
            alternatives_deg=bearing.alternatives_deg if bearing else (),
            tilt_deg=bearing.tilt_deg if bearing else None,
            tilt_uncertainty_deg=bearing.tilt_uncertainty_deg if bearing else None,
        )

    def _bearing(self, echo: Echo, noise: Floats) -> Bearing | None:
        if self._finder is None:
            return None
        geometry, (azimuths_deg, tilts_deg, vectors) = self.setup.geometry, self._looks
        # Feeds that look elsewhere add only noise, and many of them would outweigh a weak echo.
        ranks = np.linalg.norm(vectors[echo.look], axis=0).argsort()[::-1].argsort()
        heeded = ranks < max(_LEAST_FEEDS, echo.snr / echo.interference / 12)
        range_m = max(echo.delay * self._metres, sum(geometry.spacing_m))
        curvature_rad = wavenumber(self._sky_hz) * max(geometry.spacing_m) ** 2 / (2 * range_m)
        towards_deg, bearing = (azimuths_deg[echo.look], tilts_deg[echo.look]), None
        for _ in range(2 if curvature_rad > 0.1 else 1):
            voltages = echo.values.astype(np.complex128).reshape(LENSES, -1)
            if curvature_rad**2 * echo.snr > 0.01:  # or it is lost in the noise
                voltages = self._as_if_far(voltages, range_m, *towards_deg)
            voltages = (voltages * heeded).reshape(-1, 1)
            bearing = self._finder.locate(voltages, noise * echo.interference, self._sky_hz)
            if bearing is None:
                return None
            towards_deg = bearing.azimuth_deg, bearing.tilt_deg or 0.0
        return bearing

    def _as_if_far(
        self, voltages: Complexes, range_m: float, azimuth_deg: float, tilt_deg: float
    ) -> Complexes:
        """The voltages (lens, feed) of a plane wave, for an echo from about this place.

        Each lens sees a near target at a distance and in a direction of its own.
        """
        setup, at_deg = self.setup, np.array([azimuth_deg])
        far, near = (
            manifold(
                setup.geometry, setup.lens, at_deg, self._sky_hz, distance_m, tilt_deg
            ).reshape(LENSES, -1)
            * self._live.reshape(LENSES, -1)
            for distance_m in (math.inf, range_m)
        )

        def gains(model: Complexes, seen: Complexes) -> Complexes:
            power = np.maximum(np.sum(np.abs(model) ** 2, axis=1, keepdims=True), 1e-300)
            return np.asarray(np.sum(model.conj() * seen, axis=1, keepdims=True) / power)

        gain, turn = gains(near, voltages), np.exp(1j * np.angle(gains(near, far)))
        return np.asarray(gain * far + turn * (voltages - gain * near))

    def picture(self, located: Located) -> Picture:
        """The map from range 0 on, which any thread may ask for."""
        compressor, margin = self.compressor, self.compressor.margin
        cell_m = compressor.cell * self._metres
        first = round(located.clock.zero / compressor.cell)
        columns = first + np.arange(max(round(self.reach_m / cell_m), 2))
        columns = (columns - margin) % round(compressor.span / compressor.cell) + margin
        power = np.fft.fftshift(located.power, axes=0)[:, columns]
        for axis, most in enumerate(PICTURE_SIZE):
            count = power.shape[axis]
            edges = np.linspace(0, count, min(count, most), endpoint=False).round().astype(int)
            power = np.maximum.reduceat(power, edges, axis)
        level_db = 10 * np.log10(np.maximum(power, 1e-3) / max(np.median(power), 1e-3))
        near_m = (first - 0.5 - located.clock.zero / compressor.cell) * cell_m
        low_m_s = (-(compressor.height // 2) - 0.5) * self._row_m_s
        speeds = low_m_s, low_m_s + self.limits.velocity_ambiguity_m_s
        return Picture(level_db, (near_m, near_m + len(columns) * cell_m), speeds)
