"""What a user must know about the beams: why they take time, and how far to trust them."""

import math
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from calibration.survey.file import CalibratedSurvey, Pattern
from dsp.geometry import LENSES, SPEED_OF_LIGHT_M_S, elevations_deg, name_channels, unit_vectors
from dsp.manifold.figures import (
    Lobe,
    cut_text,
    highest_lobe,
    highest_sidelobe_db,
    lens_shares,
    noise_cost_db,
    outside_text,
    sidelobe_edges_deg,
    width_deg,
)
from dsp.manifold.lens import IdealLens
from dsp.manifold.prediction import BeamModel
from dsp.manifold.response import feed_width_deg, manifold
from dsp.manifold.surveyed_lens import valid_offset_hz
from dsp.manifold.wave_lens import MOST_WAVELENGTHS, WaveLens
from dsp.manifold.whole_sphere import GROUND_K, feed_ground_share
from dsp.methods.adaptive import share_taken_for_wanted, wide_band_cost_db
from dsp.methods.cosine import cosine_weights, wideband_weights
from dsp.notices import Notice, info, warning
from dsp.weights import Weights
from hardware.source import Tuning
from hardware.tables.lens import LensFromFile
from receiver.beams.pointing import field_of_view, parked
from receiver.beams.weights import beam_lens, beam_model, beam_weights, left_out, pointing, request
from receiver.station.beam import Beam
from receiver.station.setup import Setup

POOR_SIDELOBE_DB = -25
NOTABLE_LOSS_DB = 6.05
CLOSEST_WAVELENGTHS = 0.45
# Across one lens. From here on, the solutions that a beam needs take some seconds.
_SLOW_WAVELENGTHS = 30


def _about(beam: Beam, code: str, text: str) -> Notice:
    return warning(code, f"Beam {beam.name}: {text}", beam.name)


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
    edges_deg = sidelobe_edges_deg(target.hpbw_deg, target.steer_deg)
    return f"{outside_text(edges_deg)} {cut_text(target.tilt_deg)}"


@lru_cache(256)
def _sidelobe_and_width(target: BeamModel, weights: Weights) -> tuple[float, float]:
    azimuth_deg = target.exact_deg(0.5, most=3601)
    parts = target.parts(weights, azimuth_deg)
    return (
        highest_sidelobe_db(azimuth_deg, parts.sum(axis=1), target.hpbw_deg, target.steer_deg),
        width_deg(azimuth_deg, np.abs(parts).sum(axis=1), target.steer_deg),
    )


def _adaptive_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    azimuth_deg = np.array([beam.steer_deg, *setup.geometry.feed_angles_deg])
    tilt_deg = np.r_[beam.tilt_deg, setup.geometry.tilts_deg]
    voltages = beam_lens(setup, beam).voltages(
        setup.geometry, azimuth_deg, beam.frequency_at(tuning), tilt_deg
    )
    power = (np.abs(voltages) ** 2).sum(axis=1)
    if power[0] >= 0.1 * power.max():
        return None
    text = "it is steered where the feeds receive over 10 dB less. Steer towards the feeds."
    return _about(beam, "steered_off_feeds", text)


def _rejection_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    """Whether an adaptive beam can be expected to null an interferer beside it."""
    asked, width_deg = pointing(setup, beam, tuning), min(beam.hpbw_deg, 30)
    inward = -math.copysign(1, beam.steer_deg)
    beside_deg = beam.steer_deg + inward * (asked.error_deg + width_deg * np.linspace(1, 2, 32))
    if share_taken_for_wanted(setup.geometry, beam_lens(setup, beam), asked, beside_deg) > 0.5:
        return _about(
            beam,
            "interferer_ambiguous",
            "it takes most interferers beside it for the wanted signal, and keeps them, as these "
            "feeds give them the pattern of a direction within its pointing error. Use more "
            "feeds, or ‹pointing_error_deg› = 0 if the source's direction is known to a small "
            "part of a fringe.",
        )
    cost_db = wide_band_cost_db(
        setup.geometry, beam_lens(setup, beam), asked, beside_deg[0], beam.band_at(tuning)
    )
    if cost_db < 3:
        return None
    return _about(
        beam,
        "band_too_wide_to_null",
        "its band is too wide for lenses this far apart. Noise across it, 40 dB strong and just "
        f"beside the beam, costs over {cost_db // 3 * 3:.0f} dB more SINR than a tone would. Give "
        "a narrower ‹bandwidth_hz›.",
    )


def _null_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    """The design holds its nulls for exact channels. Calibrated ones are only nearly so."""
    if not (beam.nulls_deg and setup.calibration):
        return None
    asked, frequency_hz = request(setup, beam, tuning), beam.frequency_at(tuning)
    azimuth_deg, tilt_deg = asked.nulls
    waves = manifold(
        setup.geometry, beam_lens(setup, beam), azimuth_deg, frequency_hz, tilt_deg=tilt_deg
    )
    leaks = np.linalg.norm(waves * beam_weights(setup, beam, tuning).weight * asked.errors, axis=1)
    # In steps of 5 dB, so that the warning is not given anew at every calibration.
    level_db = 5 * math.ceil(4 * math.log10(max(leaks.max(), 1e-9)))
    if level_db <= -80:
        return None
    return _about(
        beam,
        "null_limited",
        f"count on −{-level_db} dB at {azimuth_deg[leaks.argmax()]:g}°, not on the design's "
        "−80 dB, as the calibration's errors and its drift fill the null. For a deeper one, use "
        '‹method› = "adaptive".',
    )


def _partly_served(setup: Setup) -> list[float]:
    """The angles of the feeds that radios serve on some lenses, but not on all."""
    geometry = setup.geometry
    lenses = Counter(channel % geometry.feeds for radio in setup.channel_map for channel in radio)
    return [geometry.feed_angles_deg[feed] for feed in sorted(lenses) if lenses[feed] < LENSES]


def _cosine_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    if setup.geometry.feed_tilts_deg:
        text = f'‹method› = "{beam.method}" takes the feeds for a row, and ignores their tilts.'
        return _about(beam, "cosine_with_tilts", f'{text} Use ‹method› = "designed".')
    if partly_deg := _partly_served(setup):
        angles = ", ".join(f"{angle:g}°" for angle in partly_deg[:5]) + ", …" * (
            len(partly_deg) > 5
        )
        return _about(
            beam,
            "feeds_partly_served",
            f'‹method› = "{beam.method}" needs each feed on all three lenses, and so has neither '
            f'its gain nor its nulls at {angles}. Use ‹method› = "designed" or "adaptive".',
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
    fringes = ' with ‹main_lobe› = "fringes"' * (setup.geometry.feeds == 1)
    return _about(
        beam,
        "cosine_sidelobes",
        f'on these lenses ‹method› = "{beam.method}" leaves {" and ".join(found)} (predicted, '
        f"steered to {steer_deg:g}°), as a source reaches several feeds. Use "
        f'‹method› = "designed"{fringes}; `luneburg pattern` compares them.',
    )


def _designed_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    target, weights = beam_model(setup, beam, tuning), beam_weights(setup, beam, tuning)
    level_db, got_deg = _sidelobe_and_width(target, weights)
    if level_db > POOR_SIDELOBE_DB:
        return _about(
            beam,
            "design_sidelobes",
            f"the design's sidelobes reach {level_db:+.0f} dB {_outside(target)}. Widen the "
            "beam, steer nearer to the middle feeds, or raise ‹max_snr_loss_db›.",
        )
    if isinstance(setup.lens, IdealLens) and not abs(got_deg / beam.hpbw_deg - 1) < 0.15:
        text = "the feeds do not allow this width here. Widen the beam, or steer further inward."
        return _about(beam, "design_width", text)
    vector = target.steering_vector()
    vector[list(left_out(setup))] = 0
    unused = np.flatnonzero((lens_shares(weights.weight) < 0.01) & (lens_shares(vector) > 0.1))
    if beam.main_lobe == "fringes" and len(unused):
        names = " and ".join(f"A{lens + 1}" for lens in unused)
        return _about(
            beam,
            "lenses_unused",
            f"the design does without {names}, whose feeds cannot form a lobe {beam.hpbw_deg:g}° "
            'wide, and so loses their SNR. Change ‹hpbw_deg›, or use ‹method› = "adaptive".',
        )
    loss_db = noise_cost_db(weights.at(target.frequency_hz), vector)
    if beam.max_snr_loss_db is None and loss_db > NOTABLE_LOSS_DB:
        return _about(
            beam,
            "design_snr_loss",
            f"the design gives up about {loss_db:.0f} dB of SNR. Set ‹max_snr_loss_db› to limit "
            "that, or to accept it.",
        )
    # Only these designs may miss the width asked.
    free = beam.over_sphere(setup.geometry) or np.count_nonzero(vector) <= LENSES
    if free and (miss := abs(got_deg / beam.hpbw_deg - 1)) > 0.1:
        text = (
            f"Beam {beam.name}: these feeds make it about {got_deg:.2g}° wide here, for the "
            f"{beam.hpbw_deg:g}° asked. Its sidelobes still count from twice the width asked."
        )
        return (warning if miss > 0.2 else info)("design_width", text, beam.name)
    return None


def _ground_warning(setup: Setup, beam: Beam, tuning: Tuning) -> Notice | None:
    """Where the beam, or the feeds that form it, reach the horizon within their width."""
    if setup.station.site is None:
        return None
    array = setup.geometry, setup.lens, beam.frequency_at(tuning)
    axis = unit_vectors(beam.steer_deg, beam.tilt_deg)
    elevation_deg = float(elevations_deg(axis, setup.station.site.elevation_deg))
    ideal = isinstance(setup.lens, IdealLens)
    if elevation_deg >= max(beam.hpbw_deg, 0 if ideal else feed_width_deg(*array)):
        return None
    found = f"it is {beam.hpbw_deg:g}° wide, and so takes in the ground's noise"
    if not ideal:
        share = feed_ground_share(*array, elevation_deg)
        found = (
            f"{share:.0%} of a feed's pattern lies below the horizon. That adds about "
            f"{share * GROUND_K:.0f} K of ground, and takes as large a share of the sky's signal"
        )
    remedy = "Raise the beam, or elevation_deg under [site]."
    return _about(
        beam, "beam_on_ground", f"at {elevation_deg:z.0f}° of elevation, {found}. {remedy}"
    )


def _crowding_warning(setup: Setup, tuning: Tuning) -> Notice | None:
    geometry, diameter_m = setup.geometry, setup.station.lens.diameter_m
    if diameter_m is None or geometry.feeds < 2:
        return None
    lowest_hz = min(beam.frequency_at(tuning) for beam in setup.station.beam)
    one, other = geometry.feed_vectors[geometry.neighbours.T]
    apart_m = float(np.linalg.norm(one - other, axis=1).min()) * diameter_m / 2
    if not 0 < apart_m * lowest_hz / SPEED_OF_LIGHT_M_S < CLOSEST_WAVELENGTHS:
        return None
    needed_m = SPEED_OF_LIGHT_M_S / lowest_hz / 2
    return warning(
        "feeds_too_close",
        f"Feeds {1e3 * apart_m:.3g} mm apart do not fit side by side: at {lowest_hz / 1e6:.7g} MHz "
        f"each needs about {1e3 * needed_m:.3g} mm, half a wavelength. They would also share what "
        f"the lens collects. Keep them {math.degrees(2 * needed_m / diameter_m):.2g}° apart, or "
        "use a larger lens.",
        "array",
    )


def _pattern_warnings(setup: Setup, pattern: Pattern) -> Iterator[Notice]:
    for doubt in pattern.doubts:
        yield warning("survey_doubtful", f"The survey was accepted with this fault: {doubt}")
    low_deg, high_deg = pattern.azimuths_deg
    if low_deg > -89 or high_deg < 89:
        yield warning(
            "survey_partial",
            f"The survey covers {low_deg:.0f}° to {high_deg:.0f}°. Sidelobes and bearings outside "
            "that rest on the lens model alone.",
        )
    if setup.calibration is not None or not setup.station.calibrates_itself:
        yield from pattern.calibration.notices(setup.calibration)
    if unheard := set(pattern.silent) - set(setup.dead):
        yield warning(
            "survey_silent_channels",
            f"The survey received nothing on {name_channels(unheard)}, which beams therefore do "
            "not use. If that has been mended, survey again.",
            channels=sorted(unheard),
        )


def _survey_warnings(setup: Setup, beam: Beam, tuning: Tuning) -> Iterator[Notice]:
    """Where a beam uses a survey beyond what was measured. The texts stay the same in a drag."""
    if not isinstance(setup.lens, CalibratedSurvey):
        return
    survey, valid_hz = setup.lens.survey, valid_offset_hz(setup.geometry)
    pattern = survey.nearest(beam.frequency_at(tuning))
    yield from _pattern_warnings(setup, pattern)
    band_hz = np.linspace(*beam.band_at(tuning), 33).tolist()
    worst_hz = max(band_hz, key=lambda hz: abs(survey.nearest(hz).frequency_hz - hz))
    if abs((nearest_hz := survey.nearest(worst_hz).frequency_hz) - worst_hz) > valid_hz:
        yield _about(
            beam,
            "beyond_survey_band",
            f"it reaches {worst_hz / 1e6:.7g} MHz, and the nearest survey, at "
            f"{nearest_hz / 1e6:.7g} MHz, holds for about ±{valid_hz / 1e6:.2g} MHz. Sidelobes "
            "will be higher than predicted. Survey there too, with `luneburg survey --add`.",
        )
    low_deg, high_deg = pattern.azimuths_deg
    steered_deg = beam.steer_deg, beam.steer_deg
    if beam.tracked:
        field = field_of_view(setup, beam, tuning)
        steered_deg = field.low_deg, field.high_deg
    if steered_deg[0] < low_deg or steered_deg[1] > high_deg:
        yield _about(
            beam,
            "beyond_survey_azimuths",
            f"it {'may track' if beam.tracked else 'is steered'} outside the survey's "
            f"{low_deg:.0f}° to {high_deg:.0f}°. Steer within that, or survey more azimuths.",
        )


def beam_warnings(setup: Setup, tuning: Tuning) -> list[Notice]:
    if setup.formed:
        return []
    found = [_crowding_warning(setup, tuning)]
    for beam in setup.station.beam:
        found += _survey_warnings(setup, beam, tuning)
        if isinstance(setup.lens, LensFromFile):
            found += setup.lens.notices(beam.frequency_at(tuning))
    for beam in (parked(setup, beam) for beam in setup.station.beam):
        found.append(_ground_warning(setup, beam, tuning))
        if beam.method == "designed":
            found += _designed_warning(setup, beam, tuning), _null_warning(setup, beam, tuning)
        elif beam.nulls_deg:
            text = '‹nulls_deg› has no effect without ‹method› = "designed".'
            found.append(_about(beam, "nulls_unused", text))
        if beam.method == "adaptive":
            found += _adaptive_warning(setup, beam, tuning), _rejection_warning(setup, beam, tuning)
        if beam.method.startswith("cosine"):
            found.append(_cosine_warning(setup, beam, tuning))
    return list(dict.fromkeys(filter(None, found)))


def waiting_notices(setup: Setup, tuning: Tuning, *, replay: bool = False) -> list[Notice]:
    """What the user will wait for, told before a plan is made. A replay solves no scene."""
    lens, scene = setup.lens, None if replay else setup.station.scene
    modelled_m = lens.diameter_m if isinstance(lens, WaveLens) else 0
    simulated_m = scene.array.diameter_m if scene and scene.array else 0
    wavelengths = max(modelled_m, simulated_m) * tuning.center_hz / SPEED_OF_LIGHT_M_S
    if not _SLOW_WAVELENGTHS <= wavelengths <= MOST_WAVELENGTHS:
        return []
    text = (
        f"Solving the wave model for lenses {wavelengths:.0f} wavelengths across, which takes "
        "from seconds to minutes."
    )
    return [info("solving_lenses", text)]
