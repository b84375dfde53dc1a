"""Turns the samples taken at one azimuth into a reading."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Literal

import numpy as np

from calibration.file import Calibration
from calibration.survey.file import SurveyCalibration
from calibration.survey.point import Signal, shared_signal, strongest_signal
from dsp.directions.covariance import Covariance
from dsp.directions.dc_offsets import too_strong_for_offsets
from dsp.manifold.lens import IdealLens
from hardware.selection import UNFLAGGED, Run
from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.beams.covariance import CovarianceEstimator
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.scale import searched_band_hz
from receiver.station.beam import Beam
from receiver.station.setup import Setup

# A second signal this far below the first moves the principal eigenvector by under 0.5%.
SECOND_SIGNAL = 0.01
_SEGMENT_SAMPLES = 4096
_CENTRE = 1e-3  # of the sample rate

Fault = Literal["clipped", "flagged", "unheard", "disturbed"]
Piece = tuple[Block, Setup]
"""Samples, and the settings that hold for them."""


@dataclass(frozen=True, eq=False)
class Reading:
    position_deg: float
    """On the turntable's scale, or as the table of angles gives it."""
    signal: Signal | None
    fault: Fault | None = None
    """Why it cannot be used. Without a fault there is a signal."""
    ceiling: float | None = None
    """The greatest value of I or Q, if the samples pile up there as at a converter's rail."""
    time_ns: int = 0
    spread_s: float = 0.0
    """For a source on the sky: the mean time of the samples, and their RMS spread about it."""


def for_survey(setup: Setup) -> Setup:
    """The same channels with one plain beam, as the station's own would only cost designs."""
    station = setup.station.model_copy(update={"beam": (Beam(method="cosine-wideband"),)})
    return replace(setup, station=station, lens=IdealLens())


def _ceiling(block: Block) -> float | None:
    """Recordings of other programs do not flag clipping, so it is found from the values."""
    values = np.abs(
        np.ascontiguousarray(block.cut(block.start, block.start + 1024).iq()).view("f4")
    )
    top = values.max()
    below = values[values < top].max(initial=0)
    return float(top) if np.sum(values == top) > 2 + 2 * np.sum(values == below) else None


def _runs(pieces: Sequence[Piece]) -> Iterator[tuple[Run, Setup]]:
    """The unflagged runs, each under one calibration."""
    for _, group in groupby(pieces, lambda piece: id(piece[1].calibration)):
        blocks, setups = zip(*group, strict=True)
        yield from ((run, setups[-1]) for run in UNFLAGGED.runs(blocks))


def _beside_offsets(covariance: Covariance, middle_hz: float, tuning: Tuning) -> Signal | None:
    """The strongest signal once the channels' means are out, unless those are the transmitter."""
    constants, rest = covariance.constants, covariance.without_constants(tuning.center_hz)
    signal = strongest_signal(rest, middle_hz)
    if signal is None or signal.level > np.linalg.norm(constants):
        return signal
    # A transmitter at the centre that moves or fades leaves a weaker signal about its mean.
    apart = abs(signal.frequency_hz - tuning.center_hz) > _CENTRE * tuning.sample_rate_hz
    strong = too_strong_for_offsets(constants, rest.products.diagonal().real / rest.samples)
    return signal if apart and not strong else None


class PointReader:
    """Gives all readings as the channels would show them under the survey's first calibration."""

    def __init__(self, options: SurveyOptions) -> None:
        self._options, self.band_hz = options, (0.0, 0.0)
        self.basis: SurveyCalibration | None = None
        self.setup: Setup | None = None
        """Of the latest reading."""
        self._estimator: CovarianceEstimator | None = None
        self._calibration: Calibration | None = None

    def listen_to(self, stream: StreamInfo) -> None:
        """Call this before the first reading."""
        self.band_hz = searched_band_hz(self._options, stream)

    def estimator(self, block: Block, setup: Setup) -> CovarianceEstimator:
        """The one for these samples. Its weights include the step back to the first calibration."""
        known, calibration = self._estimator, setup.calibration
        if known and known.tuning == block.tuning and calibration is self._calibration:
            return known
        estimator = CovarianceEstimator.of(setup, block.tuning, self.band_hz)
        middle_hz, channels = sum(self.band_hz) / 2, setup.geometry.channels
        basis = self.basis or SurveyCalibration.of(calibration, channels, middle_hz)
        weight = estimator.weights.weight / basis.factors(calibration, middle_hz)
        weight[list(setup.dead)] = 0
        self._estimator = replace(estimator, weights=replace(estimator.weights, weight=weight))
        self._calibration = calibration
        return self._estimator

    def covariance(
        self, pieces: Sequence[Piece], total: Covariance | None = None
    ) -> Covariance | None:
        """That of the unflagged samples, joined to `total`."""
        for run, setup in _runs(pieces):
            estimator = self.estimator(run[0], setup)
            first, length = run[0].start, run[-1].stop - run[0].start - estimator.spread
            count = max(length // max(_SEGMENT_SAMPLES, estimator.spread), 1)
            edges = np.linspace(first, first + length, count + 1).astype(int)
            for start, stop in zip(edges, edges[1:] + estimator.spread, strict=False):
                segment = [b.cut(start, stop) for b in run if b.start < stop and b.stop > start]
                if segment and (part := estimator.measure(segment)):
                    total = part if total is None else total.joined(part)
                    self.setup = setup
        if self.basis is None and self.setup is not None:
            self.basis = SurveyCalibration.of(
                self.setup.calibration, self.setup.geometry.channels, sum(self.band_hz) / 2
            )
        return total

    def read(self, position_deg: float, pieces: Sequence[Piece], blur: float = 0.0) -> Reading:
        """`blur` is the share of the signal that motion can turn into a seeming second one."""
        if any(Mark.CLIPPED in block.marks for block, _ in pieces):
            return Reading(position_deg, None, "clipped")
        covariance = self.covariance(pieces)
        if covariance is None or self.setup is None:
            return Reading(position_deg, None, "flagged")
        middle_hz = sum(self.band_hz) / 2
        signal = strongest_signal(covariance, middle_hz)
        if self.setup.may_have_dc:
            signal = _beside_offsets(covariance, middle_hz, pieces[0][0].tuning) or signal
        return _judged(position_deg, signal, pieces, blur)


def read_sky(
    position_deg: float, covariance: Covariance, latest: Sequence[Piece], blur: float
) -> Reading:
    """As `PointReader.read`, for a source on the sky. `latest` are some of its samples."""
    signal = shared_signal(covariance.without_constants(latest[0][0].tuning.center_hz))
    return _judged(position_deg, signal, latest, blur)


def _judged(
    position_deg: float, signal: Signal | None, pieces: Sequence[Piece], blur: float
) -> Reading:
    if signal is None:
        return Reading(position_deg, None, "unheard")
    ceiling = _ceiling(max((b for b, _ in pieces if not b.marks), key=len))
    disturbed = signal.second_ratio > SECOND_SIGNAL + blur
    return Reading(position_deg, signal, "disturbed" if disturbed else None, ceiling)
