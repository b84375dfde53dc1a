"""A beam's response against azimuth, predicted and measured, and its place on the sky."""

from dataclasses import dataclass, replace

import numpy as np

from calibration.equaliser import frequency_response
from dsp.arrays import Complexes, Floats, Iq
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, Geometry
from dsp.kernel.branches import USABLE_BAND
from dsp.manifold.figures import Lobe, decibels, highest_lobe, highest_sidelobe_db, width_deg
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.response import manifold, resolving_step_deg
from dsp.notices import Notice, info
from dsp.sky.coordinates import SkyPosition, Sun, Target, locate, sky_position
from hardware.source import Mark
from receiver.server.messages import PROBE_SAMPLES, View
from receiver.station.beam import Beam

_FRAME = 2 * PROBE_SAMPLES // 3
_HANN = np.hanning(_FRAME + 1)[:-1].astype(np.float32)
_DOTS_A_DEGREE = 4
_GRID_VALUES = 2_000_000
# A measurement counts if one plane wave explains this share of what the feeds hold at its
# frequency, and if two frames in a row agree on that wave this well.
_ONE_WAVE = 0.9
_STEADY = 0.97
# The measurements of a tracking beam are dropped once it has moved by this share of its width.
_MOVED_WIDTHS = 0.02


@dataclass(frozen=True)
class ResponseFigures:
    width_deg: float
    lobe: Lobe
    sidelobe_db: float
    between_feeds_db: float | None
    """For ideal lenses, whose other figures hold at the feeds: the sidelobe between the feeds."""


@dataclass(frozen=True, eq=False)
class Response:
    """Levels are in dB against a wave at the feed that looks at it."""

    beam: Beam
    steer_deg: float
    tilt_deg: float
    draft: bool
    """The weights are provisional, until a design or an adaptation is ready."""
    azimuth_deg: Floats
    predicted_db: Floats
    at_feeds: tuple[Floats, Floats] | None
    """For ideal lenses, the azimuths and levels of the published pattern."""
    figures: ResponseFigures | Notice
    """Or why there are none."""
    measured: tuple[Floats, Floats]
    """Azimuths and levels, the newest last."""


class ResponseAnalyser:
    """For one array and lens model at one frequency and tilt, whose manifold it evaluates once.

    It keeps the latest measurement at each azimuth.
    """

    def __init__(
        self, geometry: Geometry, lens: Lens, frequency_hz: float, tilt_deg: float
    ) -> None:
        self._frequency_hz, self._tilt_deg = frequency_hz, tilt_deg
        # Their pattern holds at the feeds of a row, and one point is no curve.
        self._ideal = isinstance(lens, IdealLens) and geometry.feeds > 1 and geometry.in_plane(0)
        needed = 180 / resolving_step_deg(geometry, lens, frequency_hz)
        points = min(max(1801, round(2 * needed)), _GRID_VALUES // geometry.channels) | 1
        self._resolved = points >= needed
        even_deg = np.linspace(-90, 90, points)
        self._grid_deg: Floats = np.unique(np.r_[even_deg, geometry.feed_angles_deg].round(9))
        self._feeds = np.searchsorted(self._grid_deg, np.round(geometry.feed_angles_deg, 9))
        self._manifold = manifold(geometry, lens, self._grid_deg, frequency_hz, tilt_deg=tilt_deg)
        # As (lens, azimuth, feed), in the single precision that suffices to fit a wave.
        by_lens = self._manifold.reshape(-1, LENSES, geometry.feeds).swapaxes(0, 1)
        self._by_lens = np.ascontiguousarray(by_lens, np.complex64)
        sines = np.sin(np.radians(self._grid_deg))
        self._late_s = np.outer(geometry.lens_x_m, sines) / SPEED_OF_LIGHT_M_S
        self._dead: tuple[int, ...] | None = None
        self._dots: dict[int, tuple[float, float]] = {}
        self._dots_of: object = None
        self._dots_steer_deg = 0.0
        self._predicted: tuple[object, Response] | None = None

    def look(self, view: View) -> Response:
        """The prediction, with the measurements so far. Other settings start them afresh."""
        setup, beam, steer_deg = view.setup, view.beam, view.steer_deg[view.beam.name]
        if self._dead != setup.dead:
            self._dead, self._predicted = setup.dead, None
            self._live = 1.0 - np.isin(np.arange(setup.geometry.channels), setup.dead)
            self._power = np.maximum(np.abs(self._manifold) ** 2 @ self._live, 1e-12)
        settings = beam, view.flags, view.tuning, setup.calibration
        moved = abs(steer_deg - self._dots_steer_deg) > _MOVED_WIDTHS * beam.hpbw_deg
        if self._dots_of != settings or moved:
            self._dots_of, self._dots_steer_deg, self._dots = settings, steer_deg, {}
            self._predicted = None
            _, self._delay_samples, self._factor = setup.corrections(view.tuning)
            self._taps = setup.calibration.equalisers(view.tuning) if setup.calibration else None
        changed = self._predicted is None or self._predicted[0] is not view.weights
        if self._predicted is None or changed:
            self._predicted = view.weights, self._predict(view, steer_deg)
        probe = None if setup.formed else view.probe  # One channel shows no direction.
        if (probe is not None and self._measure(view, probe)) or changed:
            azimuth_deg, level_db = np.reshape(list(self._dots.values()), (-1, 2)).T
            response = replace(self._predicted[1], measured=(azimuth_deg, level_db))
            self._predicted = view.weights, response
        return self._predicted[1]

    def _predict(self, view: View, steer_deg: float) -> Response:
        beam = view.beam
        curve = self._manifold @ (view.weights.at(self._frequency_hz) * self._live)
        fine = self._grid_deg, curve
        # Ideal lenses make a staircase, whose figures are those of the points at the feeds.
        coarse = (self._grid_deg[self._feeds], curve[self._feeds]) if self._ideal else fine
        figures: ResponseFigures | Notice
        if not view.on_target:
            text = f"This beam is not on {beam.tracked} now, and its samples are flagged."
            figures = info("off_target", text)
        elif not (self._resolved or self._ideal):
            text = "The fringes are finer than this plot can show, so it gives no figures."
            figures = info("fringes_unresolved", text)
        else:
            between = self._ideal and self._resolved
            figures = ResponseFigures(
                width_deg(*coarse, steer_deg),
                highest_lobe(*coarse, steer_deg),
                highest_sidelobe_db(*coarse, beam.hpbw_deg, steer_deg),
                highest_sidelobe_db(*fine, beam.hpbw_deg, steer_deg) if between else None,
            )
        return Response(
            beam,
            steer_deg,
            self._tilt_deg,
            Mark.SETTLING in view.flags,
            self._grid_deg,
            decibels(curve),
            (coarse[0], decibels(coarse[1])) if self._ideal else None,
            figures,
            (np.zeros(0), np.zeros(0)),
        )

    def _fit(self, voltages: Complexes, frequency_hz: float) -> Floats:
        """|Σ manifold · conj(voltages)| for every azimuth, at a frequency near the beam's."""
        columns = voltages.conj().astype(np.complex64).reshape(LENSES, -1, 1)
        turns = (frequency_hz - self._frequency_hz) * self._late_s
        phase = (-2 * np.pi * (turns - np.rint(turns))).astype(np.float32)
        of_lenses = (self._by_lens @ columns)[..., 0] * (np.cos(phase) + 1j * np.sin(phase))
        return np.asarray(np.abs(of_lenses.sum(axis=0)), np.float64)

    def _measure(self, view: View, probe: Iq) -> bool:
        """Find the strongest wave in the beam's band, and note what the kernel made of it."""
        from scipy.fft import fft

        beam, tuning = view.beam, view.tuning
        cycles = np.fft.fftfreq(_FRAME)
        sky_hz = tuning.center_hz + cycles * tuning.sample_rate_hz
        inside = np.abs(cycles) <= USABLE_BAND
        if beam.bandwidth_hz is not None:
            reach_hz = max(beam.bandwidth_hz, tuning.sample_rate_hz / _FRAME) / 2
            inside = np.abs(sky_hz - self._frequency_hz) <= reach_hz
        spectra = fft(probe[:, :_FRAME] * _HANN, overwrite_x=True)
        power = (np.abs(spectra[:-1]) ** 2).sum(axis=0)
        peak = int((power * inside * (sky_hz > 0)).argmax())
        one_bin = _HANN * np.exp(-2j * np.pi * cycles[peak] * np.arange(_FRAME))
        first, output = spectra[:-1, peak].astype(complex), complex(spectra[-1, peak])
        second = (probe[:-1, -_FRAME:] @ one_bin.astype(np.complex64)).astype(complex)

        # The turn of phase from one frame to the next gives the frequency within the bin.
        turn = np.vdot(first, second)
        if not abs(turn) ** 2 > _STEADY * np.vdot(first, first).real * np.vdot(second, second).real:
            return False
        fine = cycles[peak] + np.angle(turn * (-1) ** peak) / (np.pi * _FRAME)
        # The probe has the whole samples of the calibration's delays taken out already.
        fraction = self._delay_samples - np.rint(self._delay_samples)
        voltages = first * self._live * self._factor * np.exp(-2j * np.pi * fine * fraction)
        if self._taps is not None:
            voltages *= frequency_response(self._taps, np.array([fine]))[:, 0]
        fit = self._fit(voltages, tuning.center_hz + fine * tuning.sample_rate_hz)
        best = int((fit**2 / self._power).argmax())
        explained = fit[best] ** 2 / self._power[best]
        if not explained > _ONE_WAVE * np.vdot(voltages, voltages).real > 0:
            return False
        azimuth_deg, gain = float(self._grid_deg[best]), abs(output) * self._power[best] / fit[best]
        place = round(azimuth_deg * _DOTS_A_DEGREE)
        self._dots.pop(place, None)
        self._dots[place] = azimuth_deg, float(decibels(gain))
        return True


@dataclass(frozen=True)
class Marker:
    name: str
    azimuth_deg: float
    off_plane_deg: float
    """From the plane of the feeds, positive above it."""


@dataclass(frozen=True, eq=False)
class Sky:
    position: SkyPosition | None
    """None while a tracking beam is not on its target."""
    markers: tuple[Marker, ...]
    """Of those that are above the horizon and in front of the array."""


def look_at_sky(view: View) -> Sky | None:
    """None without a site, or without the time of the samples."""
    station, time_ns = view.setup.station, view.time_ns
    if station.site is None or time_ns is None:
        return None
    names: dict[Target, str] = {Sun(): "Sun"}
    for beam in station.beam:
        if beam.tracked:
            names.setdefault(beam.tracked, beam.name)
    markers = []
    for target, name in names.items():
        if (seen := locate(station.site, target, time_ns)).visible:
            markers.append(Marker(name, float(seen.azimuth_deg), float(seen.off_plane_deg)))
    steer_deg = view.steer_deg[view.beam.name]
    position = (
        sky_position(station.site, steer_deg, time_ns, view.tilt_deg) if view.on_target else None
    )
    return Sky(position, tuple(markers))
