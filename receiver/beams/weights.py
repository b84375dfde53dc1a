"""From a station's beam to its delays and weights."""

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.focus import focused, refocused
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.prediction import BeamModel
from dsp.methods.adaptive import AdaptiveRequest, matched_weights
from dsp.methods.cosine import cosine_weights, wideband_weights
from dsp.methods.design_request import DesignRequest
from dsp.methods.draft import draft
from dsp.weights import Weights
from hardware.source import Tuning
from receiver.beams.designer import designer
from receiver.station.beam import Beam
from receiver.station.setup import Setup

# What drifts between calibrations, about 0.4° and 0.06 dB. A design allows for at least this.
LEAST_ERROR = 0.01
# A channel that is this uncertain has no phase to speak of.
UNUSABLE_ERROR = 0.5


def left_out(setup: Setup) -> tuple[int, ...]:
    """The channels that no method on the lens model may use: the dead and the uncalibrated."""
    errors = setup.calibration.relative_error if setup.calibration else np.zeros(0)
    return tuple(sorted({*setup.dead, *np.flatnonzero(errors >= UNUSABLE_ERROR).tolist()}))


def channel_errors(setup: Setup) -> tuple[float, ...]:
    """Each channel's RMS error of complex gain by the calibration; empty without one."""
    return tuple(setup.calibration.relative_error.tolist()) if setup.calibration else ()


def beam_lens(setup: Setup, beam: Beam) -> Lens:
    """The lenses as the beam's own source meets them, which may be near."""
    return focused(setup.lens, beam.distance_m)


def beam_model(setup: Setup, beam: Beam, tuning: Tuning) -> BeamModel:
    return BeamModel(
        setup.geometry,
        beam_lens(setup, beam),
        beam.frequency_at(tuning),
        beam.hpbw_deg,
        beam.steer_deg,
        beam.tilt_deg,
    )


def pointing(setup: Setup, beam: Beam, tuning: Tuning) -> AdaptiveRequest:
    error_deg = beam.hpbw_deg / 5 if beam.pointing_error_deg is None else beam.pointing_error_deg
    return AdaptiveRequest(
        beam.frequency_at(tuning),
        beam.steer_deg,
        error_deg,
        left_out(setup),
        channel_errors(setup),
        beam.tilt_deg,
    )


def request(setup: Setup, beam: Beam, tuning: Tuning) -> DesignRequest:
    """Rounded, so that a radio's read-back or a new calibration seldom calls for a new design."""
    frequency_hz = beam.frequency_at(tuning)
    reach_hz = max(abs(edge_hz - frequency_hz) for edge_hz in beam.band_at(tuning))
    errors = channel_errors(setup) or (0.0,) * setup.geometry.channels
    return DesignRequest(
        float(f"{frequency_hz:.6g}"),
        float(f"{min(2 * reach_hz, frequency_hz):.3g}"),
        beam.hpbw_deg,
        beam.steer_deg,
        beam.max_snr_loss_db,
        beam.main_lobe == "smooth",
        beam.nulls_deg,
        left_out(setup),
        tuple(round(math.hypot(error, LEAST_ERROR), 3) for error in errors),
        beam.tilt_deg,
        beam.over_sphere(setup.geometry),
        beam.null_tilts_deg or (),
    )


@lru_cache(256)
def _designed(geometry: Geometry, lens: Lens, asked: DesignRequest) -> Weights:
    return designer.design(geometry, lens, asked)


def _check_tilt(setup: Setup, beam: Beam) -> None:
    if beam.tilt_deg and not setup.geometry.feed_tilts_deg:
        raise InputError(
            "feeds in one row cannot steer out of their plane. Remove ‹tilt_deg›, or give the "
            "feeds feed_tilts_deg.",
            code="tilt_needs_feeds",
        )
    if beam.tilt_deg and beam.method.startswith("cosine"):
        raise InputError(
            f'‹method› = "{beam.method}" steers in azimuth alone. Remove ‹tilt_deg›, or use '
            '‹method› = "designed".',
            code="tilts_unsupported",
        )
    if (
        beam.method == "designed"
        and beam.sidelobes == "sphere"
        and isinstance(setup.lens, IdealLens)
    ):
        raise InputError(
            'ideal lenses have no pattern out of their plane. Use ‹sidelobes› = "plane", or '
            "another lens model.",
            code="tilts_unsupported",
        )


def _in_focus(setup: Setup, beam: Beam, weights_for: Callable[[Lens], Weights]) -> Weights:
    """A method that knows no lens pattern is focused by the delays alone."""
    if beam.distance_m is None:
        return weights_for(setup.lens)
    if beam.distance_m < (length_m := sum(setup.geometry.spacing_m)):
        text = f"‹distance_m› is less than the array's length. Give {length_m:g} or more."
        raise InputError(text, code="too_near")
    ideal = beam.method == "designed" and isinstance(setup.lens, IdealLens)
    if ideal or beam.method.startswith("cosine"):
        return refocused(weights_for(setup.lens), setup.geometry, beam.steer_deg, beam.distance_m)
    return weights_for(beam_lens(setup, beam))


def draft_weights(setup: Setup, beam: Beam, tuning: Tuning) -> Weights:
    """What stands in for a `designed` beam while its design is under way."""
    _check_tilt(setup, beam)
    return _in_focus(
        setup, beam, lambda lens: draft(setup.geometry, lens, request(setup, beam, tuning))
    )


def beam_weights(setup: Setup, beam: Beam, tuning: Tuning) -> Weights:
    """The weights for calibrated channels; for an `adaptive` beam, those that it starts with."""
    geometry = setup.geometry
    if setup.formed:
        return Weights(np.zeros(geometry.channels), np.eye(geometry.channels, dtype=complex)[0])
    _check_tilt(setup, beam)
    return _in_focus(setup, beam, partial(_weights, setup, beam, tuning))


def _weights(setup: Setup, beam: Beam, tuning: Tuning, lens: Lens) -> Weights:
    geometry = setup.geometry
    if beam.method == "cosine":
        return cosine_weights(geometry, beam.frequency_at(tuning), beam.hpbw_deg, beam.steer_deg)
    if beam.method == "cosine-wideband":
        return wideband_weights(geometry, beam.hpbw_deg, beam.steer_deg)
    if beam.method == "designed":
        return _designed(geometry, lens, request(setup, beam, tuning))
    weights = matched_weights(geometry, lens, pointing(setup, beam, tuning))
    if not weights.weight.any():
        raise InputError(
            f"no working feed receives from {beam.steer_deg:g}°. Steer towards the feeds.",
            code="no_feed_receives",
        )
    return weights
