"""One beam's curves and figures of merit."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.manifold.figures import (
    decibels,
    highest_lobe,
    highest_sidelobe_db,
    lens_shares,
    noise_cost_db,
    sidelobe_edges_deg,
    width_deg,
)
from dsp.manifold.focus import focused
from dsp.manifold.lens import IdealLens
from dsp.manifold.prediction import MOST_AZIMUTHS, BeamModel
from dsp.manifold.whole_sphere import GRID_TURN, GROUND_K, SpherePattern, gain_over_feed_db, overlap
from dsp.weights import Weights
from receiver.beams.weights import beam_model, beam_weights, left_out
from receiver.procedures.pattern.sweep import received_lens, residual_gains, sweep
from receiver.station.beam import Beam
from receiver.station.setup import Setup

STEP_DEG = 0.05
# Channels × samples that a sweep may take. Very long delays leave room for fewer azimuths.
_MOST_VALUES = 500_000_000


@dataclass(frozen=True)
class Conditions:
    """The RMS errors to try on every channel, and the temperatures for G/T."""

    phase_deg: float
    gain_db: float
    receiver_k: float
    sky_k: float
    through_feed: bool
    """Whether `receiver_k` counts the loss in its feed already, as the simulator's does."""


@dataclass(frozen=True)
class Figures:
    """Levels count from the response in the steering direction. NaN is what cannot be had."""

    width_deg: float
    """Between the half-power points of the lobe in the steering direction, through the kernel."""
    highest_sidelobe_db: float
    """From twice the width asked outward, through the kernel."""
    noise_cost_db: float
    gain_db: float
    envelope_width_deg: float
    """That of the lenses' magnitudes added up, under which any fringes lie. Not for `cosine`."""
    lens_shares: list[float]
    sidelobe_across_band_db: float
    sidelobe_with_errors_db: float
    sidelobe_with_calibration_db: float
    """With the errors that the calibration says it leaves."""
    sidelobe_between_feeds_db: float
    """For ideal lenses, whose other figures hold at the feed angles."""
    nulls_db: list[float]
    departure_from_theory: float
    """The greatest difference between the measured and the predicted voltage."""
    sidelobe_edges_deg: tuple[float, float]
    """Every figure of sidelobes holds outside these azimuths."""
    highest_lobe_db: float
    """Beyond the main lobe's first minima, through the kernel."""
    highest_lobe_deg: float
    main_lobe_edges_deg: tuple[float, float]
    """Those minima."""
    sphere_sidelobe_db: float = math.nan
    """Further than twice the width asked from the axis. The figures above hold in one plane."""
    sphere_sidelobe_deg: tuple[float, float] = math.nan, math.nan
    """Its azimuth and its tilt."""
    beam_efficiency: float = math.nan
    directivity_dbi: float = math.nan
    gain_over_feed_db: float = math.nan
    feed_efficiency: float = math.nan
    """The most that feeds can have which overlap as these do."""
    ground_share: float = math.nan
    system_temperature_k: float = math.nan
    """Referred to the sky, ahead of what the overlap of the feeds loses."""
    g_over_t_db: float = math.nan


@dataclass(frozen=True, eq=False)
class Study:
    beam: Beam
    model: BeamModel
    weights: Weights
    azimuth_deg: Floats
    measured: Complexes
    predicted: Complexes
    figures: Figures


def _azimuths_deg(setup: Setup, target: BeamModel, weights: Weights) -> Floats:
    reach = np.ptp(weights.delay_s) * setup.tuning.sample_rate_hz + 40
    most = int(np.clip(_MOST_VALUES / (reach * setup.geometry.channels), 181, MOST_AZIMUTHS))
    return target.exact_deg(STEP_DEG, most)


def _with_calibration_db(
    setup: Setup, target: BeamModel, weights: Weights, azimuth_deg: Floats
) -> float:
    if setup.calibration is None:
        return math.nan
    # Half of the error's power lies in phase, and half in gain.
    each = setup.calibration.relative_error / math.sqrt(2)
    return target.sidelobe_with_errors_db(
        weights, azimuth_deg, np.degrees(each), each * 20 / math.log(10)
    )


def _across_band_db(
    setup: Setup, beam: Beam, actual: BeamModel, weights: Weights, azimuth_deg: Floats
) -> float:
    return max(
        actual.sidelobe_db(
            Weights(weights.delay_s, weights.weight * residual_gains(setup, hz)), azimuth_deg, hz
        )
        for hz in (*np.linspace(*beam.band_at(setup.tuning), 4), actual.frequency_hz)
    )


def sphere_pattern(setup: Setup, beam: Beam, turn: float = GRID_TURN) -> SpherePattern:
    """With the lenses and the channels' errors that the waves of the sweep meet."""
    model = replace(beam_model(setup, beam, setup.tuning), lens=received_lens(setup))
    given, gains = (
        beam_weights(setup, beam, setup.tuning),
        residual_gains(setup, model.frequency_hz),
    )
    return SpherePattern(model, Weights(given.delay_s, given.weight * gains), turn)


def _with_sphere(figures: Figures, setup: Setup, beam: Beam, assumed: Conditions) -> Figures:
    site, model = setup.station.site, beam_model(setup, beam, setup.tuning)
    try:
        pattern = sphere_pattern(setup, beam)
    except InputError:  # the report says that there are no figures
        return figures
    found = pattern.figures(site.elevation_deg if site else None)
    working = ~np.isin(np.arange(setup.geometry.channels), setup.dead)
    factors = beam_weights(setup, beam, setup.tuning).at(model.frequency_hz) * working
    feeds = overlap(setup.geometry, received_lens(setup), model.frequency_hz, setup.dead)
    outside_k = assumed.sky_k + found.ground_share * (GROUND_K - assumed.sky_k)
    receiver_k = assumed.receiver_k * (feeds.efficiency if assumed.through_feed else 1)
    system_k = outside_k + receiver_k / pattern.efficiency(feeds)
    return replace(
        figures,
        sphere_sidelobe_db=found.sidelobe_db,
        sphere_sidelobe_deg=found.sidelobe_deg,
        beam_efficiency=found.efficiency,
        directivity_dbi=found.directivity_dbi,
        gain_over_feed_db=gain_over_feed_db(
            model, factors, setup.station.lens.diameter_m, setup.dead
        ),
        feed_efficiency=feeds.efficiency,
        ground_share=found.ground_share,
        system_temperature_k=system_k,
        g_over_t_db=found.directivity_dbi - 10 * math.log10(system_k or math.nan),
    )


def study(setup: Setup, beam: Beam, assumed: Conditions) -> Study:
    target, shape = beam_model(setup, beam, setup.tuning), (beam.hpbw_deg, beam.steer_deg)
    frequency_hz, given = target.frequency_hz, beam_weights(setup, beam, setup.tuning)
    working = ~np.isin(np.arange(setup.geometry.channels), setup.dead)
    weights = Weights(given.delay_s, given.weight * working)
    actual = replace(target, lens=focused(received_lens(setup), beam.distance_m))
    azimuth_deg = _azimuths_deg(setup, actual, weights)
    nulls_deg = beam.nulls_deg if beam.method == "designed" else ()
    tilts_deg = np.r_[
        [beam.tilt_deg] * len(azimuth_deg), np.resize(beam.null_tilts_deg or 0, len(nulls_deg))
    ]
    swept = sweep(
        setup,
        given,
        np.concatenate([azimuth_deg, nulls_deg]),
        frequency_hz,
        tilts_deg,
        beam.distance_m,
    )
    measured, nulls = np.split(swept, [len(azimuth_deg)])
    parts = target.parts(weights, azimuth_deg)
    on_axis_db = float(decibels(np.interp([beam.steer_deg], azimuth_deg, np.abs(measured)))[0])
    wanted = target.steering_vector()
    modelled = beam.method in ("designed", "adaptive")
    wanted[list(left_out(setup) if modelled else setup.dead)] = 0
    factors, coarse_deg = weights.at(frequency_hz), target.exact_deg(0.25, len(azimuth_deg))
    ideal = isinstance(setup.lens, IdealLens)
    figures = Figures(
        width_deg(azimuth_deg, measured, beam.steer_deg),
        highest_sidelobe_db(azimuth_deg, measured, *shape),
        noise_cost_db(factors, wanted),
        on_axis_db,
        width_deg(azimuth_deg, np.abs(parts).sum(axis=1), beam.steer_deg) if modelled else math.nan,
        lens_shares(factors).tolist(),
        _across_band_db(setup, beam, actual, given, actual.exact_deg(0.25, len(azimuth_deg))),
        target.sidelobe_with_errors_db(weights, coarse_deg, assumed.phase_deg, assumed.gain_db),
        _with_calibration_db(setup, target, weights, coarse_deg),
        target.sidelobe_db(weights, target.fine_deg(STEP_DEG, 3601)) if ideal else math.nan,
        (decibels(nulls) - on_axis_db).tolist(),
        float(np.abs(np.abs(measured) - np.abs(parts.sum(axis=1))).max()),
        sidelobe_edges_deg(*shape),
        *highest_lobe(azimuth_deg, measured, beam.steer_deg),
    )
    figures = _with_sphere(figures, setup, beam, assumed)
    return Study(beam, target, weights, azimuth_deg, measured, parts.sum(axis=1), figures)
