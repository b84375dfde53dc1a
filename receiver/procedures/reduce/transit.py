"""Fits the beam's width and pointing to a source that drifts through it."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import FixedTarget, Sun, Target, locate
from dsp.spectral.fringes import Fringes, fit_fringes
from dsp.spectral.profiles import Gaussian, GaussianFit, fit_gaussian, peak_profile
from receiver.procedures.reduce.scan import Scan

_LOBE_WIDTHS = 0.6  # a real beam is Gaussian only down to a little below half power
_CLEAR_WIDTHS = 1.2
_FAR_WIDTHS = 4.0
_PLAUSIBLE_WIDTHS = 0.05, 5.0  # of the beam's hpbw_deg
_OFF_PLANE_DEG = 20.0


@dataclass(frozen=True, eq=False)
class Transit:
    target: Target | None
    """None if the source is not known, which leaves the pointing error unknown."""
    lobe: GaussianFit
    """Against the source's azimuth less the steering, so its centre is the pointing error."""
    envelope_deg: float | None
    """If `lobe` is the highest of several fringes, the width of the envelope over them."""
    time_ns: int
    ra_deg: float
    dec_deg: float
    """Where the beam pointed at the peak."""
    off_plane_deg: float
    model: Floats
    """The fitted curve at each row, NaN far from the peak."""
    notices: list[Notice]


def _offsets_deg(scan: Scan, target: Target) -> tuple[Floats, Floats]:
    """The target's distance from the beam in each row: in azimuth, and in tilt."""
    site = scan.file.site
    azimuth_deg = scan.at_each_row(lambda times: locate(site, target, times).azimuth_deg)
    off_plane_deg = scan.at_each_row(lambda times: locate(site, target, times).off_plane_deg)
    return azimuth_deg - scan.rows["STEER"], off_plane_deg - scan.rows["BEAMTILT"]


def _distance_deg(scan: Scan, target: Target) -> Floats:
    """The same as one angle, and infinite while the target is hidden."""
    site = scan.file.site
    visible = scan.at_each_row(lambda times: locate(site, target, times).visible.astype(float))
    return np.where(visible > 0, np.hypot(*_offsets_deg(scan, target)), np.inf)


def check_target(scan: Scan, target: Target) -> None:
    nearest_deg = _distance_deg(scan, target).min()
    if nearest_deg > max(2 * scan.rows["HPBW"][0], _OFF_PLANE_DEG):
        where = f"{nearest_deg:.0f}° or more from the beam"
        if np.isinf(nearest_deg):
            where = "below the horizon or behind the array"
        raise InputError(
            f"{scan.file.path}: the target ({target}) was {where} throughout. Check ‹target›, the "
            "station's [site] and the computer's clock, or choose a beam with ‹beams›.",
            code="target_never_near",
        )


def _first_guess(scan: Scan, power: Floats, variance: Floats) -> tuple[int, slice] | None:
    """The row of the strongest peak, and the rows above half its height."""
    numbers = np.arange(len(power), dtype=np.float64)
    profile = peak_profile(numbers, power, variance)
    peak = int(profile.argmax())
    low = np.flatnonzero(profile < profile[peak] / 2)
    if profile[peak] <= 0 or not len(low) or not low[0] < peak < low[-1]:
        return None
    return peak, slice(low[low < peak][-1], low[low > peak][0] + 1)


def _fit_lobe(
    x: Floats, power: Floats, variance: Floats, guess: Gaussian
) -> tuple[GaussianFit, Floats] | None:
    """The lobe, and the whole curve. Its baseline slopes only if both sides show it."""
    for _ in range(3):
        widths = (x - guess.center) / guess.width
        clear = np.isfinite(power) & (abs(widths) > _CLEAR_WIDTHS) & (abs(widths) < _FAR_WIDTHS)
        if clear.sum() < 3:
            return None
        order = int(min(np.sum(widths[clear] < 0), np.sum(widths[clear] > 0)) >= 3)
        baseline = np.polyval(np.polyfit(x[clear], power[clear], order), x)
        lobe = np.where(abs(widths) < _LOBE_WIDTHS, power - baseline, np.nan)
        fit = fit_gaussian(x, lobe, variance, guess)
        if fit is None or fit.value.height <= 0:
            return None
        guess = fit.value
    assert fit is not None
    return fit, np.asarray(baseline + fit.value(x), np.float64)


def _smear_deg(scan: Scan, x: Floats, row: int) -> float:
    """How far the source moves within a row."""
    turn_deg, turn_ns = (float(np.ptp(each[row - 1 : row + 2])) for each in (x, scan.middle_ns))
    return float(turn_deg / max(turn_ns, 1) * 1e9 * scan.rows["DURATION"][row])


def _fit_fringes(
    scan: Scan, x: Floats, power: Floats, variance: Floats, smear_deg: float
) -> Fringes | None:
    """Fringes are evenly spaced in the sine of the azimuth. Near the beam, that is x rescaled."""
    steer = np.radians(scan.rows["STEER"][0])
    even = np.degrees((np.sin(steer + np.radians(x)) - np.sin(steer)) / max(np.cos(steer), 0.1))
    return fit_fringes(even, power, variance, smear_deg)


def fit_transit(
    scan: Scan, power: Floats, variance: Floats, target: Target | None
) -> Transit | None:
    """None unless the drift curve rises and falls as a source in the beam would make it."""
    if scan.tracked is not None or (found := _first_guess(scan, power, variance)) is None:
        return None
    (peak, lobe), hpbw_deg = found, float(scan.rows["HPBW"][0])
    if target is None and _distance_deg(scan, Sun())[peak] < hpbw_deg:
        target = Sun()
    in_beam = FixedTarget(float(scan.rows["CRVAL2"][peak]), float(scan.rows["CRVAL3"][peak]))
    x, off_plane_deg = _offsets_deg(scan, target or in_beam)
    # The same azimuths come round again later in the day.
    hours = np.abs(scan.middle_ns - scan.middle_ns[peak]) / 3600e9
    around = (hours < 6) & (np.abs(x - x[peak]) < _FAR_WIDTHS * hpbw_deg)
    smear_deg = _smear_deg(scan, x, peak)
    fringes = _fit_fringes(scan, x, np.where(around, power, np.nan), variance, smear_deg)
    if fringes and fringes.envelope_width / hpbw_deg < _PLAUSIBLE_WIDTHS[1]:
        fit, model, envelope_deg = fringes.lobe, fringes.model, fringes.envelope_width
        width_deg, near = envelope_deg, around
    else:
        width_deg, envelope_deg = float(np.ptp(x[lobe])), None
        if not _PLAUSIBLE_WIDTHS[0] < width_deg / hpbw_deg < _PLAUSIBLE_WIDTHS[1]:
            return None
        near = abs(np.arange(len(x)) - peak) <= _FAR_WIDTHS * (lobe.stop - lobe.start)
        power = np.where(near, power, np.nan)
        guess = Gaussian(float(np.nanmax(power) - np.nanmin(power)), float(x[peak]), width_deg)
        if (result := _fit_lobe(x, power, variance, guess)) is None:
            return None
        fit, model = result
    widths = np.where(near, abs(x - fit.value.center) / (envelope_deg or fit.value.width), np.inf)
    model = np.where(widths < _FAR_WIDTHS, model, np.nan)

    notices = []
    excess = np.nanmean(((power - model) ** 2 - 4 * variance)[widths < _CLEAR_WIDTHS])
    if excess > (0.1 * fit.value.height) ** 2:
        text = "The transit is not one smooth lobe, so its fit is rough. See the plot."
        notices.append(warning("rough_transit", text))
    if smear_deg > fit.value.width / 2:
        text = (
            f"The source moves by {smear_deg:.2g}° in each row, which is too much to measure so "
            "narrow a lobe. Observe with a shorter --integrate."
        )
        notices.append(warning("rows_too_long", text))
    if np.ptp(off_plane_deg[widths <= max(widths.min(), 0.5)]) > width_deg / 2:
        text = (
            "The source crossed the plane of the feeds at a slant, so the fitted width and "
            "pointing mix both of the beam's axes."
        )
        notices.append(warning("slant_transit", text))
    order = np.flatnonzero(widths < _CLEAR_WIDTHS)
    order = order[x[order].argsort()]
    since_ns = np.interp(fit.value.center, x[order], scan.middle_ns[order] - scan.middle_ns[0])
    row = int(widths.argmin())
    return Transit(
        target,
        fit,
        envelope_deg,
        int(scan.middle_ns[0]) + round(since_ns),
        float(scan.rows["CRVAL2"][row]),
        float(scan.rows["CRVAL3"][row]),
        float(off_plane_deg[row]),
        model,
        notices,
    )
