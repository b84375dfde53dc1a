"""What a user must know about a beam before trusting it."""

import math
from collections import Counter
from functools import lru_cache

import numpy as np

from dsp.geometry import LENSES
from dsp.manifold.figures import (
    Lobe,
    highest_lobe,
    highest_sidelobe_db,
    noise_cost_db,
    outside_text,
    sidelobe_edges_deg,
    width_deg,
)
from dsp.manifold.lens import IdealLens
from dsp.manifold.prediction import BeamModel
from dsp.methods.cosine import cosine_weights, wideband_weights
from dsp.weights import Weights
from hardware.source import Tuning
from receiver.beams.pointing import parked
from receiver.beams.survey_limits import survey_warnings
from receiver.beams.weights import beam_model, beam_weights, left_out
from receiver.station.beam import Beam
from receiver.station.setup import Setup

POOR_SIDELOBE_DB = -25
NOTABLE_LOSS_DB = 6.05


@lru_cache(256)
def _cosine_lobes(target: BeamModel, wideband: bool) -> tuple[float, Lobe]:
    """The highest sidelobe, and the highest lobe of all."""
    geometry, shape = target.geometry, (target.hpbw_deg, target.steer_deg)
    weights = (
        wideband_weights(geometry, *shape)
        if wideband
        else cosine_weights(geometry, target.frequency_hz, *shape)
    )
    azimuth_deg = target.fine_deg(most=3601)
    curve = target.parts(weights, azimuth_deg).sum(axis=1)
    lobe = highest_lobe(azimuth_deg, curve, target.steer_deg)
    return highest_sidelobe_db(azimuth_deg, curve, *shape), lobe


def _outside(target: BeamModel) -> str:
    return outside_text(sidelobe_edges_deg(target.hpbw_deg, target.steer_deg))


@lru_cache(256)
def _sidelobe_and_width(target: BeamModel, weights: Weights) -> tuple[float, float]:
    azimuth_deg = target.exact_deg(0.5, most=3601)
    parts = target.parts(weights, azimuth_deg)
    return (
        highest_sidelobe_db(azimuth_deg, parts.sum(axis=1), target.hpbw_deg, target.steer_deg),
        width_deg(azimuth_deg, np.abs(parts).sum(axis=1), target.steer_deg),
    )


def _adaptive_warning(setup: Setup, beam: Beam, tuning: Tuning) -> str | None:
    azimuth_deg = np.array([beam.steer_deg, *setup.geometry.feed_angles_deg])
    voltages = setup.lens.voltages(setup.geometry, azimuth_deg, beam.frequency_at(tuning))
    power = (np.abs(voltages) ** 2).sum(axis=1)
    if power[0] >= 0.1 * power.max():
        return None
    return "it is steered where the feeds receive over 10 dB less. Steer towards the feeds."


def _partly_served(setup: Setup) -> list[float]:
    """The angles of the feeds that radios serve on some lenses, but not on all."""
    geometry = setup.geometry
    lenses = Counter(channel % geometry.feeds for radio in setup.channel_map for channel in radio)
    return [geometry.feed_angles_deg[feed] for feed in sorted(lenses) if lenses[feed] < LENSES]


def _cosine_warning(setup: Setup, beam: Beam, tuning: Tuning) -> str | None:
    if partly_deg := _partly_served(setup):
        angles = ", ".join(f"{angle:g}°" for angle in partly_deg[:5]) + ", …" * (
            len(partly_deg) > 5
        )
        return (
            f'method = "{beam.method}" needs each feed on all three lenses, and so has neither its '
            f'gain nor its nulls at {angles}. Use method = "designed" or "adaptive".'
        )
    if isinstance(setup.lens, IdealLens):
        return None
    # For one steering, so that the warning is not given anew at every step of a drag.
    feeds_deg = setup.geometry.feed_angles_deg
    steer_deg = 0.0 if feeds_deg[0] <= 0 <= feeds_deg[-1] else feeds_deg[len(feeds_deg) // 2]
    target = beam_model(setup, beam.steered(steer_deg), tuning)
    level_db, lobe = _cosine_lobes(target, beam.method == "cosine-wideband")
    if not (level_db > POOR_SIDELOBE_DB or lobe.level_db > POOR_SIDELOBE_DB):
        return None
    found = [f"sidelobes of {level_db:+.1f} dB {_outside(target)}"] * math.isfinite(level_db)
    if not lobe.level_db < level_db + 0.1 and math.isfinite(lobe.level_db):
        found.append(f"a lobe of {lobe.level_db:+.1f} dB at {lobe.azimuth_deg:+.1f}°")
    return (
        f'on these lenses method = "{beam.method}" leaves {" and ".join(found)} (predicted, '
        f'steered to {steer_deg:g}°), as a source reaches several feeds. Use method = "designed"; '
        "`luneburg pattern` compares them."
    )


def _designed_warning(setup: Setup, beam: Beam, tuning: Tuning) -> str | None:
    target, weights = beam_model(setup, beam, tuning), beam_weights(setup, beam, tuning)
    level_db, got_deg = _sidelobe_and_width(target, weights)
    if level_db > POOR_SIDELOBE_DB:
        return (
            f"the design's sidelobes reach {level_db:+.0f} dB {_outside(target)}. Widen the "
            "beam, steer nearer to the middle feeds, or raise max_snr_loss_db."
        )
    if isinstance(setup.lens, IdealLens) and not abs(got_deg / beam.hpbw_deg - 1) < 0.15:
        return "the feeds do not allow this width here. Widen the beam, or steer further inward."
    vector = target.steering_vector()
    vector[list(left_out(setup))] = 0
    loss_db = noise_cost_db(weights.at(target.frequency_hz), vector)
    if beam.max_snr_loss_db is None and loss_db > NOTABLE_LOSS_DB:
        return (
            f"the design gives up about {loss_db:.0f} dB of SNR. Set max_snr_loss_db to limit "
            "that, or to accept it."
        )
    return None


def beam_warnings(setup: Setup, tuning: Tuning) -> list[str]:
    warnings = survey_warnings(setup, tuning)
    for beam in (parked(setup, beam) for beam in setup.station.beam):
        found = []
        if beam.method == "designed":
            found.append(_designed_warning(setup, beam, tuning))
        elif beam.nulls_deg:
            found.append('nulls_deg has no effect without method = "designed".')
        if beam.method == "adaptive":
            found.append(_adaptive_warning(setup, beam, tuning))
        if beam.method.startswith("cosine"):
            found.append(_cosine_warning(setup, beam, tuning))
        warnings += [f"Beam {beam.name}: {text}" for text in found if text]
    return warnings
