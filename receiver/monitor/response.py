"""A beam's response against azimuth: predicted, and measured from the stream alone."""

from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Complexes, Floats, Iq, as_iq
from dsp.beamformer import Formed
from dsp.branches import USABLE_BAND
from dsp.figures import decibels, highest_sidelobe_db, width_deg
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S
from dsp.lens import IdealLens
from dsp.response import resolving_step_deg
from dsp.spectra import window
from dsp.weights import Weights
from hardware.source import Block, Mark
from receiver.beams.plan import Plan
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_FRAME = 256
_DOTS_A_DEGREE = 4
_GRID_VALUES = 2_000_000
# A measurement counts if one plane wave explains this share of what the feeds hold at its
# frequency, and if two frames in a row agree on that wave this well.
_ONE_WAVE = 0.9
_STEADY = 0.97


@dataclass(frozen=True, eq=False)
class Response:
    """Levels are in dB against a wave at the feed that looks at it."""

    beam: Beam
    azimuth_deg: Floats
    predicted_db: Floats
    at_feeds: tuple[Floats, Floats] | None
    """For ideal lenses, the azimuths and levels of the published pattern."""
    measured: tuple[Floats, Floats]
    """Azimuths and levels, the newest last."""
    width_deg: float
    sidelobe_db: float
    feed_sidelobe_db: float | None


class Survey:
    """For one array at one frequency. It keeps the latest measurement at each azimuth."""

    def __init__(self, setup: Setup, frequency_hz: float) -> None:
        geometry, lens = setup.geometry, setup.lens
        self._frequency_hz = frequency_hz
        self._ideal = isinstance(lens, IdealLens) and geometry.feeds > 1  # one point is no curve
        points = max(1801, round(360 / resolving_step_deg(geometry, lens, frequency_hz)))
        even_deg = np.linspace(-90, 90, min(points, _GRID_VALUES // geometry.channels) | 1)
        self._grid_deg: Floats = np.unique(np.r_[even_deg, geometry.feed_angles_deg].round(9))
        self._feeds = np.searchsorted(self._grid_deg, np.round(geometry.feed_angles_deg, 9))
        voltages = lens.voltages(geometry, self._grid_deg, frequency_hz)
        self._voltages = np.ascontiguousarray(
            voltages.reshape(-1, LENSES, geometry.feeds).swapaxes(0, 1)
        )
        self._late_s = (
            np.outer(geometry.lens_x_m, np.sin(np.radians(self._grid_deg))) / SPEED_OF_LIGHT_M_S
        )
        self._dots: dict[int, tuple[float, float]] = {}
        self._of: tuple[Beam, object] | None = None
        self._predicted: tuple[Weights, Response] | None = None
        self._live = np.ones(geometry.channels)
        self._power = np.zeros(len(self._grid_deg))

    def _sum(self, factors: Complexes, frequency_hz: float) -> Complexes:
        """Σ manifold · factors over the channels, for every azimuth."""
        of_lenses = (self._voltages @ factors.reshape(LENSES, -1, 1))[..., 0]
        return np.asarray((of_lenses * np.exp(-2j * np.pi * frequency_hz * self._late_s)).sum(0))

    def look(self, setup: Setup, beam: Beam, weights: Weights) -> Response:
        """The prediction, with the measurements so far. Other settings start them afresh."""
        if self._of != (beam, setup.calibration):
            self._of, self._dots, self._predicted = (beam, setup.calibration), {}, None
            self._live[:] = 1
            self._live[list(setup.dead)] = 0
            power = np.abs(self._voltages) ** 2 @ self._live.reshape(LENSES, -1, 1)
            self._power = np.maximum(power.sum(axis=0)[:, 0], 1e-12)
        if self._predicted is None or self._predicted[0] is not weights:
            self._predicted = weights, self._predict(beam, weights)
        azimuth_deg, level_db = np.reshape(list(self._dots.values()), (-1, 2)).T
        return replace(self._predicted[1], measured=(azimuth_deg, level_db))

    def _predict(self, beam: Beam, weights: Weights) -> Response:
        curve = self._sum(weights.at(self._frequency_hz) * self._live, self._frequency_hz)
        fine = self._grid_deg, curve
        # Ideal lenses make a staircase, whose width is that of the points at the feeds.
        coarse = (self._grid_deg[self._feeds], curve[self._feeds]) if self._ideal else fine
        return Response(
            beam,
            self._grid_deg,
            decibels(curve),
            (coarse[0], decibels(coarse[1])) if self._ideal else None,
            (np.zeros(0), np.zeros(0)),
            width_deg(*coarse, beam.steer_deg),
            highest_sidelobe_db(*fine, beam.hpbw_deg, beam.steer_deg),
            highest_sidelobe_db(*coarse, beam.hpbw_deg, beam.steer_deg) if self._ideal else None,
        )

    def measure(self, blocks: list[Block], piece: Formed, plan: Plan, number: int) -> None:
        """Find the strongest wave in the beam's band, and see what the kernel made of it."""
        frames = _frames(blocks, piece, plan, number)
        if frames is None:
            return
        beam, tuning = plan.beams[number], plan.tuning
        spectra = np.fft.fft(frames * window(_FRAME))
        cycles = np.fft.fftfreq(_FRAME)
        sky_hz = tuning.center_hz + cycles * tuning.sample_rate_hz
        inside = np.abs(cycles) <= USABLE_BAND
        if beam.bandwidth_hz is not None:
            reach_hz = max(beam.bandwidth_hz, tuning.sample_rate_hz / _FRAME) / 2
            inside = np.abs(sky_hz - self._frequency_hz) <= reach_hz
        peak = int(((np.abs(spectra[:-1, 0]) ** 2).sum(axis=0) * inside * (sky_hz > 0)).argmax())

        feeds, output = spectra[:-1, :, peak].astype(np.complex128), spectra[-1, 0, peak]
        # The turn of phase from one frame to the next gives the frequency within the bin.
        turn = np.vdot(feeds[:, 0], feeds[:, 1])
        if not abs(turn) ** 2 > _STEADY * np.prod((np.abs(feeds) ** 2).sum(axis=0)):
            return
        fine = cycles[peak] + np.angle(turn * (-1) ** peak) / (np.pi * _FRAME)
        wave = feeds[:, 0] * self._live
        if plan.setup.calibration is not None:
            delay_samples, factor = plan.setup.calibration.corrections(tuning)
            wave *= factor * np.exp(-2j * np.pi * fine * (delay_samples - np.rint(delay_samples)))
        fit = np.abs(self._sum(wave.conj(), tuning.center_hz + fine * tuning.sample_rate_hz))
        best = int((fit**2 / self._power).argmax())
        if fit[best] ** 2 / self._power[best] > _ONE_WAVE * np.vdot(wave, wave).real > 0:
            azimuth_deg = float(self._grid_deg[best])
            place = round(azimuth_deg * _DOTS_A_DEGREE)
            self._dots.pop(place, None)
            self._dots[place] = azimuth_deg, float(decibels(output * self._power[best] / fit[best]))


def _frames(blocks: list[Block], piece: Formed, plan: Plan, number: int) -> Iq | None:
    """Two overlapping frames of every channel and then of the beam, as (row, frame, sample)."""
    shift = np.zeros(plan.setup.geometry.channels, np.int64)
    if plan.setup.calibration is not None:
        shift = np.rint(plan.setup.calibration.corrections(plan.tuning)[0]).astype(np.int64)
    length, behind, ahead = 3 * _FRAME // 2, plan.kernel.behind, plan.kernel.ahead
    for block in reversed(blocks):
        start = min(piece.start + piece.samples.shape[1], block.stop - ahead) - length
        if start >= max(piece.start, block.start + behind) and not block.marks & ~Mark.OUT_OF_SYNC:
            index = np.clip(
                start - block.start - shift[:, None] + np.arange(length), 0, len(block) - 1
            )
            feeds = as_iq(block.samples[np.arange(len(shift))[:, None], index], block.scale)
            rows = np.vstack([feeds, piece.samples[number, start - piece.start :][:length]])
            return np.stack([rows[:, :_FRAME], rows[:, -_FRAME:]], axis=1)
    return None
