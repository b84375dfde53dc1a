"""From a survey's readings to the far-field response, with each fault that shows on the way."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calibration.survey.checks import (
    Placement,
    locate,
    misfit_db,
    strongest_echo,
    transmitter_level_db,
)
from calibration.survey.file import SurveyCalibration
from calibration.survey.fit import Points, Prior, fit_manifold
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.manifold.figures import decibels
from dsp.manifold.lens import ApertureLens, Lens, MeasuredLens
from dsp.manifold.modes import model_modes, phasors
from dsp.manifold.surveyed_lens import valid_offset_hz
from dsp.manifold.wave_lens import WaveLens
from dsp.notices import CONTINUED, Level, Notice, error, warning
from dsp.sky.coordinates import SIDEREAL_DEG_S
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import Reading
from receiver.procedures.survey.scale import AngularScales

FEWEST_POINTS = 8
# The share of the readings that may have each fault, and be left out.
_TOLERATED = {"clipped": 0.005, "disturbed": 0.1, "unheard": 0.5, "flagged": 0.8}
_UNLIKE_DB = -5.0
# With this much noise, a drift lowered the sidelobes of simulated arrays by about 5 dB.
_USEFUL_NOISE_DB = -53.0
_NOISIEST_DB = -15.0
FOLDS = 4
# A channel whose gain is this far below the median received nothing.
_SILENT = 0.03


def graded(code: str, value: float, notable: float, severe: float, text: str) -> list[Notice]:
    """With an error among its notices, a survey is written only if the user accepts it."""
    return [(error if value > severe else warning)(code, text)] if value > notable else []


def cause_of(readings: Sequence[Reading], basis: SurveyCalibration | None) -> str:
    """The commonest fault of these readings, as a clause with its remedy."""
    fault = Counter(reading.fault for reading in readings).most_common(1)[0][0]
    if fault == "clipped":
        return "the receiver clips. Lower the transmitter's power or the radios' gain."
    if fault == "flagged":
        return (
            "the samples are lost, flagged or too few. `luneburg info` lists the flags. Record the "
            "sweep again, more slowly and with no calibration on the way."
        )
    if fault == "unheard" and readings[0].time_ns:
        return (
            "the source is not heard above the noise. Check the clock and [site]. For a weak "
            "source, use a wide band, leave out ‹samples›, and record more of the drift."
        )
    if fault == "unheard":
        return (
            "the transmitter is not heard above the noise. Check that it is on and within the "
            "band. Raise its power, give its ‹frequency_hz› with a narrow ‹bandwidth_hz›, or give "
            "more ‹samples›."
        )
    signals = [r.signal for r in readings if r.signal and r.fault == fault]
    # Where the transmitter is at its strongest, the weaker signal is surely the other one.
    signal = max(signals, key=lambda signal: signal.level)
    uncalibrated = (
        " A noise transmitter also looks like this through channels with unequal delays, so "
        "calibrate first."
    )
    return (
        f"there is a second signal: beside that at {signal.frequency_hz / 1e6:,.4f} MHz, one at "
        f"{signal.second_hz / 1e6:,.4f} MHz is {-10 * math.log10(signal.second_ratio):.0f} dB "
        "weaker. Switch it off, or select the transmitter with ‹frequency_hz› and ‹bandwidth_hz›."
        + (uncalibrated if basis is None or basis.uncalibrated else "")
    )


def _with_clipping_found(readings: Sequence[Reading]) -> list[Reading]:
    """No signal has exactly the same peak at three azimuths, but a converter's rail has."""
    ceilings = Counter(ceiling for ceiling, _ in {(r.ceiling, r.position_deg) for r in readings})
    return [
        replace(r, fault="clipped") if r.ceiling and ceilings[r.ceiling] >= 3 else r
        for r in readings
    ]


def _wanted_deg(
    readings: Sequence[Reading], azimuth_deg: Floats, scale: AngularScales
) -> tuple[float, float]:
    """The range inside the gaps that do no harm, for readings in ascending azimuth.

    Those are the gaps behind the array, and those that only cut off a stub at either end, as the
    calibration at the start of a recording does.
    """
    good_deg = azimuth_deg[[n for n, reading in enumerate(readings) if reading.fault is None]]
    low_deg, high_deg = good_deg.min(initial=-90), good_deg.max(initial=90)
    widest_deg = scale.widest_gap_deg
    for n in np.flatnonzero(np.diff(good_deg) > widest_deg):
        before_deg, after_deg = good_deg[n : n + 2]
        inside = np.flatnonzero((azimuth_deg > before_deg) & (azimuth_deg < after_deg))
        flagged = {readings[k].fault for k in inside.tolist()} == {"flagged"}
        if after_deg <= -90 or (flagged and before_deg - good_deg[0] < widest_deg):
            low_deg = after_deg
        elif before_deg >= 90 or (flagged and good_deg[-1] - after_deg < widest_deg):
            high_deg = min(high_deg, before_deg)
    return low_deg, high_deg


def usable_points(
    readings: Sequence[Reading],
    options: SurveyOptions,
    scale: AngularScales,
    basis: SurveyCalibration | None,
) -> tuple[Points, float, list[Notice]]:
    """The points to fit and the transmitter's frequency. Refuses what no fit could mend."""
    readings = _with_clipping_found(readings)
    all_deg = options.azimuth_deg(np.array([reading.position_deg for reading in readings]))
    wanted = options.includes(all_deg, scale.smear_deg)
    order = [n for n in np.argsort(all_deg).tolist() if wanted[n]]
    low_deg, high_deg = _wanted_deg([readings[n] for n in order], all_deg[order], scale)
    order = [n for n in order if low_deg <= all_deg[n] <= high_deg]
    readings, all_deg = [readings[n] for n in order], all_deg[order]
    notices = []
    for fault, tolerated in _TOLERATED.items():
        if hit := [n for n, reading in enumerate(readings) if reading.fault == fault]:
            text = (
                f"At {len(hit)} of {len(readings)} points, from {all_deg[hit[0]]:.1f}° to "
                f"{all_deg[hit[-1]]:.1f}°, {cause_of([readings[n] for n in hit], basis)}"
            )
            if len(hit) > tolerated * len(readings):
                raise InputError(text, code=f"points_{fault}")
            notices.append(warning(f"points_{fault}", f"{text} These points are left out."))
    good = [n for n, reading in enumerate(readings) if reading.fault is None]
    azimuth_deg = all_deg[good]
    require_coverage(azimuth_deg, options, scale)
    for n in np.flatnonzero(np.diff(azimuth_deg) > scale.widest_gap_deg)[:1]:
        between = readings[good[n] + 1 : good[n + 1]]
        raise InputError(
            f"The survey has a gap from {azimuth_deg[n]:.1f}° to {azimuth_deg[n + 1]:.1f}°, and "
            f"can bridge only {scale.widest_gap_deg:.1f}°. "
            + (f"There {cause_of(between, basis)}" if between else "Measure those azimuths too.")
            + " Or keep to one side of it with ‹from_deg› or ‹to_deg›.",
            code="survey_gap",
        )
    signals = [signal for n in good if (signal := readings[n].signal)]
    levels = np.array([signal.level for signal in signals])
    heard_hz = np.array([signal.frequency_hz for signal in signals])[levels > levels.max() / 3]
    if np.ptp(heard_hz) > valid_offset_hz(scale.geometry):
        raise InputError(
            f"The strongest signal moves from {heard_hz.min() / 1e6:,.4f} to "
            f"{heard_hz.max() / 1e6:,.4f} MHz. Use a transmitter of one frequency, and select it "
            "with ‹frequency_hz› and ‹bandwidth_hz›.",
            code="transmitter_moves",
        )
    voltages = np.array([signal.voltages for signal in signals])
    points = Points(azimuth_deg, voltages, np.array([signal.noise for signal in signals]))
    return points, float(np.median(heard_hz)), notices


def require_coverage(azimuth_deg: Floats, options: SurveyOptions, scale: AngularScales) -> None:
    feeds_deg, width_deg = np.array(scale.geometry.feed_angles_deg), scale.width_deg
    margin_deg = scale.parallax_deg(options.distance_m) + width_deg
    if len(azimuth_deg) >= FEWEST_POINTS and any(
        (feeds_deg - margin_deg >= azimuth_deg[0]) & (feeds_deg + margin_deg <= azimuth_deg[-1])
    ):
        return
    limit = "‹zero_deg›" if options.target is None else "the clock, [site], ‹duration_s›"
    span = f"from {azimuth_deg[0]:.1f}° to {azimuth_deg[-1]:.1f}°" if len(azimuth_deg) else "at all"
    raise InputError(
        f"{len(azimuth_deg)} usable points {span} are too little coverage. A survey "
        f"needs at least {FEWEST_POINTS}, over {margin_deg:.0f}° to either side of a feed, and "
        f"sidelobes need all of ±90°. Survey a wider range, and check {limit}, ‹from_deg› and "
        "‹to_deg›.",
        code="survey_coverage",
    )


def placement_notices(
    prior: Prior, points: Points, placement: Placement, options: SurveyOptions, scale: AngularScales
) -> list[Notice]:
    """Whether the angles and the distance are those that the points themselves show."""
    angles = f"the times and angles of {options.angles}" if options.angles else "the turntable"
    if options.target is not None:
        angles = "the clock and heading_deg under [site]"
    if misfit_db(prior, points, placement) > _UNLIKE_DB or abs(placement.scale) < 0.02:
        text = (
            "The angles do not match the signal: it does not pass from feed to feed as they say. "
            f"Check {angles}, that the array turned, the order of the channels, and the station's "
            "spacing, feeds and frequency."
        )
        return [error("angles_unlike", text)]
    if placement.scale < 0:
        text = (
            "The angles run the wrong way: a transmitter above 0° must be on the side of A1. "
            f"{'Leave out' if options.reverse else 'Give'} ‹reverse›."
        )
        if options.target is not None:
            text = f"The source drifts the wrong way. Check {angles}, and the channels' order."
        return [error("angles_reversed", text, "reverse")]

    feeds_deg = np.clip(np.sort(scale.geometry.feed_angles_deg), *points.azimuth_deg[[0, -1]])
    middle_deg, width_deg = feeds_deg[[0, -1]].mean(), scale.width_deg
    offset_deg = placement.offset_deg + (placement.scale - 1) * middle_deg
    notices = graded(
        "angles_stretched",
        abs(placement.scale - 1) * max(np.ptp(feeds_deg) / 2, width_deg),
        width_deg / 16,
        width_deg / 6,
        f"The angles do not match the signal: the array turned {placement.scale:.3g}° for each "
        f"degree that they give. Check {angles}, and the station's feed angles.",
    )
    if any(each.level is Level.ERROR for each in notices):
        return notices
    zero_deg = options.position_deg(-offset_deg)
    remedy = f"If broadside is not at their zero, give ‹zero_deg› {zero_deg:.2f}" + (
        "; or correct the table's times." if options.angles else "."
    )
    notable_deg = width_deg / 16
    if options.target is not None:
        # No turntable's scale is to blame, but only the mean of the feeds' own misplacements.
        notable_deg = min(notable_deg, width_deg / 8 / math.sqrt(scale.geometry.channels))
        remedy = (
            f"The sky turns so far in {abs(offset_deg) / SIDEREAL_DEG_S:.0f} s. Check {angles}."
        )
    notices += graded(
        "angles_offset",
        abs(offset_deg),
        notable_deg,
        width_deg / 6,
        f"The angles are off: the transmitter was {offset_deg:+.2f}° from where they put it. "
        + remedy,
    )
    reciprocal = 1 / options.distance_m + placement.curvature
    length_m = sum(scale.geometry.spacing_m)
    near = math.degrees(reciprocal * length_m) > width_deg / 12
    given = math.isfinite(options.distance_m)
    return notices + graded(
        "distance_differs",
        math.degrees(abs(placement.curvature) * length_m),
        width_deg / 12,
        width_deg / 6,
        f"The lenses' parallax puts the transmitter "
        f"{f'about {1 / reciprocal:.3g} m away' if near else 'far away'}, not "
        f"{f'at {options.distance_m:g} m' if given else 'in the far field'}. "
        + ("Measure from the centre of A2, and give ‹near_m›." if near else "Check ‹near_m›.")
        + " Otherwise the feeds of A1 or A3 are turned.",
    )


def level_notices(
    azimuth_deg: Floats, level_db: Floats, scatter_db: float, scale: AngularScales
) -> list[Notice]:
    """Whether the transmitter was steady.

    Beyond the feeds the model's own level is unsure, so there the two sides are compared.
    """
    from scipy.ndimage import median_filter

    remedy = (
        "Use a steady transmitter that has warmed up, keep people out of its path, and switch off "
        "the radios' automatic gain."
    )
    feeds_deg = np.sort(scale.geometry.feed_angles_deg)[[0, -1]]
    lit = np.abs(azimuth_deg - feeds_deg.mean()) <= max(np.ptp(feeds_deg), scale.width_deg) / 2
    notices = []
    if lit.any():
        change_db = float(np.ptp(level_db[lit]))
        notices = graded(
            "transmitter_fades",
            change_db - 2 * scatter_db,
            2,
            3,
            f"The transmitter fades: its level changes by {change_db:.1f} dB, and is lowest at "
            f"{azimuth_deg[lit][level_db[lit].argmin()]:.0f}°. {remedy}",
        )
    size = math.ceil(len(azimuth_deg) * scale.width_deg / np.ptp(azimuth_deg)) | 1
    smooth_db = median_filter(level_db, size, mode="nearest")
    mirrored_deg = feeds_deg.sum() - azimuth_deg
    lower_db = np.interp(mirrored_deg, azimuth_deg, smooth_db, -np.inf, -np.inf) - smooth_db
    lower_db[np.abs(azimuth_deg) > 90] = 0
    worst = int(lower_db.argmax())
    notices += graded(
        "transmitter_fades",
        lower_db[worst],
        4,
        6,
        f"The transmitter fades: it is {lower_db[worst]:.1f} dB weaker at "
        f"{azimuth_deg[worst]:.0f}° than at {mirrored_deg[worst]:.0f}°. {remedy}",
    )
    return sorted(notices, key=lambda each: each.level is not Level.ERROR)[:1]


def echo_notices(
    prior: Prior, points: Points, placement: Placement, scale: AngularScales
) -> list[Notice]:
    level_db, shift_deg = strongest_echo(prior, points, placement, scale.width_deg)
    # The model's own errors make false echoes up to about 17 dB below its misfit.
    if level_db < misfit_db(prior, points, placement) - 13:
        return []
    return graded(
        "echo",
        level_db,
        -38,
        -25,
        f"A second signal, coherent with the transmitter and {-level_db:.0f} dB weaker, comes from "
        f"{shift_deg:+.0f}° beside it. The beams' real sidelobes will be no lower than that. It is "
        "probably a reflection: cover it with absorber, or use a more directive transmitter.",
    )


def _faint_source(points: Points, scale: AngularScales, error_db: float) -> list[Notice]:
    """Whether a source on the sky shows the feeds' sidelobes above the noise."""
    in_width = len(points) * scale.width_deg / np.ptp(points.azimuth_deg)
    noise_db = decibels(np.median(points.noise) / np.abs(points.voltages).max() / in_width**0.5)
    if noise_db <= _USEFUL_NOISE_DB:
        return []
    text = (
        "The points are too noisy to lower the sidelobes much. Over a feed's width their noise is "
        f"{-noise_db:.0f} dB below its peak, where {-_USEFUL_NOISE_DB:.0f} dB are needed. Use a "
        "stronger source or a wider band, leave out ‹samples›, and record more of the drift."
    )
    return [(error if error_db > _NOISIEST_DB else warning)("points_noisy", text)]


def error_notices(error_db: float, noise_db: float) -> list[Notice]:
    """Whether the points agree with each other. Both levels count from the main lobes'."""
    if error_db < noise_db + 6:
        return graded(
            "points_noisy",
            error_db,
            -30,
            _NOISIEST_DB,
            f"The points are noisy: their error is {error_db:.0f} dB. Raise the transmitter's "
            "power, give its ‹frequency_hz› with a narrow ‹bandwidth_hz›, or give more ‹samples›.",
        )
    return graded(
        "points_disagree",
        error_db,
        -24,
        -14,
        f"The points disagree with each other: those left out of the fit miss it by {error_db:.0f} "
        "dB. The angles do not match the samples (backlash, a slipping turntable, or times that "
        "are offset), the transmitter flickers, the radios' phases jumped, or the steps are too "
        "coarse. Sweep once, in one direction, and in smaller steps.",
    )


@dataclass(frozen=True, eq=False)
class SurveySolution:
    """Voltages are scaled so that the median channel has the gain of the lens model."""

    prior: Prior
    model: str
    """The name of the lens model in `prior`."""
    placement: Placement
    modes: Complexes
    """Of the far field."""
    points: Points
    errors: Complexes
    """(point, channel): what each point shows beyond a fit that it was left out of."""
    error_db: float
    level_db: Floats
    """Of the transmitter at each point."""
    azimuths_deg: tuple[float, float]
    """Between which the far field is known."""
    silent: tuple[int, ...]
    notices: list[Notice]

    def far(self, azimuth_deg: Floats) -> Complexes:
        return np.asarray(phasors(azimuth_deg, len(self.modes)) @ self.modes)

    def modelled(self, azimuth_deg: Floats) -> Complexes:
        return np.asarray(phasors(azimuth_deg, len(self.modes)) @ self.prior.far)


def _models(own: Lens, scale: AngularScales, distance_m: float) -> dict[str, Lens]:
    """The lens models that a survey could start from."""
    models: dict[str, Lens] = {}
    wave = own if isinstance(own, WaveLens) else WaveLens(scale.diameter_m)
    with suppress(InputError):
        wave.check(scale.frequency_hz)
        if distance_m >= scale.reach_m + scale.diameter_m / 2:
            models["wave"] = wave
    models["aperture"] = own if isinstance(own, ApertureLens) else ApertureLens(scale.diameter_m)
    if isinstance(own, MeasuredLens):
        models["measured"] = own
    return models


def _best_prior(
    points: Points, own: Lens, scale: AngularScales, distance_m: float
) -> tuple[str, Prior, Placement]:
    geometry, frequency_hz = scale.geometry, scale.frequency_hz
    tried = []
    for name, lens in _models(own, scale, distance_m).items():
        near = far = model_modes(geometry, lens, scale.order, frequency_hz)
        if math.isfinite(distance_m):
            near = model_modes(geometry, lens, scale.order, frequency_hz, distance_m)
        prior = Prior(geometry, scale.diameter_m, frequency_hz, distance_m, near, far)
        tried.append((name, prior, locate(prior, points)))
    return min(tried, key=lambda trial: misfit_db(trial[1], points, trial[2]))


def _left_out_errors(prior: Prior, points: Points) -> Complexes:
    """Every point is left out of one of several fits, but for the two ends, which get no error."""
    errors = np.zeros_like(points.voltages)
    fold = np.r_[-1, np.arange(len(points) - 2) % FOLDS, -1]
    for number in range(FOLDS):
        fit = fit_manifold(prior, points[fold != number], rounds=2)
        errors[fold == number] = fit.errors(points[fold == number])
    return errors


def _refuse(notices: list[Notice], options: SurveyOptions) -> None:
    severe = [each for each in notices if each.level is Level.ERROR]
    if severe and not options.accept:
        remedy = "If the array really is so, ‹accept› writes the survey anyway."
        raise InputError(CONTINUED.join([*severe, remedy]), code=severe[0].code)


def solve(
    points: Points, own: Lens, scale: AngularScales, options: SurveyOptions
) -> SurveySolution:
    """`own` is the station's lens. Raises InputError for an error that is not accepted."""
    model, prior, placement = _best_prior(points, own, scale, options.distance_m)
    notices = placement_notices(prior, points, placement, options, scale)
    # Each of these faults would also show as those after it, so only the first is told.
    _refuse(notices, options)
    notices += echo_notices(prior, points, placement, scale)
    _refuse(notices, options)
    level_db, scatter_db = transmitter_level_db(prior, points, placement)
    notices += level_notices(points.azimuth_deg, level_db, scatter_db, scale)
    _refuse(notices, options)

    expected = phasors(points.azimuth_deg, len(prior.near)) @ prior.near
    gains = np.linalg.norm(points.voltages, axis=0) / np.linalg.norm(expected, axis=0)
    usual = float(np.median(gains[gains > 0]))
    points = Points(points.azimuth_deg, points.voltages / usual, points.noise / usual)
    only_noise = np.linalg.norm(points.voltages, axis=0) < 2 * np.linalg.norm(points.noise)
    silent = (gains < _SILENT * usual) | (only_noise & (gains < usual / 3))

    errors = _left_out_errors(prior, points)
    levels = np.linalg.norm(points.voltages, axis=1)
    lit = levels > levels.max() / 3
    error_db = 20 * math.log10(np.linalg.norm(errors[lit]) / np.linalg.norm(levels[lit]) + 1e-15)
    noise = math.sqrt(len(gains)) * np.linalg.norm(points.noise[lit]) / np.linalg.norm(levels[lit])
    faint = [] if options.target is None else _faint_source(points, scale, error_db)
    notices += faint or error_notices(error_db, 20 * math.log10(noise))
    _refuse(notices, options)

    if options.distance_m < 0.7 * scale.lens_far_field_m:
        text = (
            f"The transmitter is nearer than 2D²/λ = {scale.lens_far_field_m:.3g} m, where one cut "
            "no longer gives a lens's far field, so sidelobes will be higher than reported. Move "
            "it further away if you can."
        )
        notices.append(warning("transmitter_near", text, "near_m"))
    # The parallax of the outer lenses dwindles towards the line of the array.
    ends_deg = points.azimuth_deg[[0, -1]]
    lost_deg = scale.parallax_deg(options.distance_m) * np.cos(np.radians(ends_deg)).clip(0)
    low_deg, high_deg = np.round(ends_deg + lost_deg * [1, -1], 2).tolist()
    return SurveySolution(
        prior,
        model,
        placement,
        fit_manifold(prior, points).far * ~silent,
        points,
        errors,
        error_db,
        level_db - np.median(level_db[lit]),
        (low_deg, high_deg),
        tuple(np.flatnonzero(silent).tolist()),
        notices,
    )
