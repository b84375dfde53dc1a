"""From a survey's points to the far-field response, with the evidence for trusting it."""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibration.survey.checks import Placement, locate, misfit_db, transmitter_level_db
from calibration.survey.fit import Points, Prior, fit_manifold
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.manifold.lens import ApertureLens, Lens, MeasuredLens
from dsp.manifold.modes import model_modes, phasors
from dsp.manifold.wave_lens import WaveLens
from dsp.notices import Level, Notice, warning
from receiver.procedures.survey import faults
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.scale import AngularScales

FOLDS = 4
# A channel whose gain is this far below the median received nothing.
_SILENT = 0.03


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
        raise InputError("\n".join([*severe, remedy]), code=severe[0].code)


def solve(
    points: Points, own: Lens, scale: AngularScales, options: SurveyOptions
) -> SurveySolution:
    """`own` is the station's lens. Raises InputError for an error that is not accepted."""
    model, prior, placement = _best_prior(points, own, scale, options.distance_m)
    notices = faults.placement_notices(prior, points, placement, options, scale)
    # Each of these faults would also show as those after it, so only the first is told.
    _refuse(notices, options)
    notices += faults.echo_notices(prior, points, placement, scale)
    _refuse(notices, options)
    level_db, scatter_db = transmitter_level_db(prior, points, placement)
    notices += faults.level_notices(points.azimuth_deg, level_db, scatter_db, scale)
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
    notices += faults.error_notices(error_db, 20 * math.log10(noise))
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
