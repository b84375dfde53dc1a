"""From a scan and its reference to a spectrum in one frame of rest, and the line in it."""

from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.ndimage import uniform_filter1d

from dsp.arrays import Floats
from dsp.notices import Notice, warning
from dsp.sky.coordinates import radio_velocity_km_s
from dsp.spectral.channeliser import WIDE_NOISE
from dsp.spectral.decomposition import Decomposition, decompose
from dsp.spectral.lines import Line, UpperLimit, measure_line, upper_limit
from dsp.spectral.profiles import Gaussian
from receiver.procedures.reduce.averaging import Reference, ShiftedAverage, divide

_USUAL_WIDTH_KM_S = 20.0
_AREA_TOLERANCE = 0.25
_FEW_FRAMES = 300
_ON_A_LOAD = "an ‹off› run on a load"


@dataclass(frozen=True, eq=False)
class ReducedSpectrum:
    """In ascending frequency. Values are in kelvin with loads, and else shares of the reference."""

    frequency_hz: Floats
    velocity_km_s: Floats
    values: Floats
    sigma: Floats
    """By the radiometer equation."""
    exposure_s: Floats
    continuum: Floats
    """What the line stands on."""
    line: Line | None
    """Against velocity, and so with its profile in the reverse order."""
    limit: UpperLimit | None
    """Where there is no line."""
    noise: float
    """The RMS away from lines."""
    radiometer_noise: float
    notices: list[Notice]


def _is_doubtful(fit: Decomposition, unit_area: float, area_sigma: float) -> bool:
    """Whether a rival of the baseline leaves another area. `unit_area` converts the fit's."""
    own, *rivals = np.array(fit.rival_areas) * unit_area
    return any(abs(area - own) > max(_AREA_TOLERANCE * own, 2 * area_sigma) for area in rivals)


def _is_beyond_chance(found: Gaussian, x: Floats, ratio: Floats, frames: Floats) -> bool:
    """The power of few frames has a long upper tail, which the fit's normal noise lacks."""
    distance = np.where(np.isfinite(ratio), np.abs(x - found.center), np.inf)
    near = distance <= max(found.width / 2, distance.min())
    if found.height < 0 or frames[near].sum() > _FEW_FRAMES:
        return True
    return bool(special.gammaincc(frames[near].sum(), frames[near] @ ratio[near]) < 1e-7)


def _line_notices(line: Line, reference: Reference, noise: float) -> list[Notice]:
    notices, baseline, bins = [], reference.baseline, len(line.profile)
    first, last = np.flatnonzero(line.extent)[[0, -1]] if line.extent.any() else (bins // 2,) * 2
    covered = line.extent.mean()
    cramped = min(first, bins - 1 - last) < min(0.1, covered / 2) * bins
    curved = baseline is not None and (baseline.order > 1 or baseline.ripple_periods)
    cut = np.abs(line.profile[[0, -1]]).max() > 0.2 * abs(line.value.height)
    if baseline is not None and (cramped or covered > (0.5 if curved else 0.75)):
        text = (
            "The line fills the band or reaches its edge, so the baseline has too little to rest "
            f"on, and the line's height and area may be wrong. Observe a wider band, or divide "
            f"by {_ON_A_LOAD}."
        )
        notices.append(warning("line_fills_band", text))
    elif cut:
        text = (
            "The line goes on beyond the band, and its area lacks that part. Observe a wider band."
        )
        notices.append(warning("line_beyond_band", text))
    height, depth = line.profile.max(), -line.profile.min()
    if reference.off is not None and depth > max(height / 4, noise):
        text = (
            f"The spectrum dips below its baseline. Unless that is absorption, {reference.off} "
            "holds a line of its own. Take the off run on a load, or leave it out."
        )
        notices.append(warning("line_in_reference", text, str(reference.off)))
    elif min(height, depth) > max(height, depth) / 4:
        text = (
            "The spectrum has both peaks and dips, as an uneven passband gives. Unless they are "
            f"real, divide by {_ON_A_LOAD}."
        )
        notices.append(warning("peaks_and_dips", text))
    return notices


def measure_spectrum(
    result: ShiftedAverage, reference: Reference, scale: Floats, rest_hz: float, bin_hz: float
) -> ReducedSpectrum:
    """`scale` is what the reference stands for in each bin: kelvin, or 1."""
    ratio, baseline = result.ratio, reference.baseline
    velocity_km_s, values = (
        radio_velocity_km_s(result.frequency_hz, rest_hz),
        (ratio.power - 1) * scale,
    )
    good, relative = np.isfinite(ratio.power), ratio.variance + result.reference_variance
    # A bin that is low by chance must not seem precise, so a noisy level is first smoothed.
    size = 1 + 2 * int(200 * np.nanmedian(relative))
    level = divide(*(uniform_filter1d(v, size) for v in (np.nan_to_num(ratio.power), 1.0 * good)))
    sigma = np.where(good, level * np.sqrt(relative) * scale, np.nan)

    x, y, variance = velocity_km_s[::-1], values[::-1], WIDE_NOISE * sigma[::-1] ** 2
    # An off run without a baseline leaves the continuum in, and its slope.
    fit = decompose(x, y, variance, int(baseline is None), rivals=baseline is None)
    freedom, unit_area = fit.freedom, 1.0
    if baseline is not None:
        freedom = (baseline.freedom * scale[:, None])[::-1]
        unit_area = float(np.ptp(x) / max(len(x) - 1, 1) * np.mean(scale))
    y, line, limit = y - fit.baseline, None, None
    above, frames = 1 + y / (scale[::-1] + fit.baseline), 1 / relative[::-1]
    if found := [each for each in fit.components if _is_beyond_chance(each, x, above, frames)]:
        line = measure_line(x, y, variance, found, freedom)
        y = y - line.profile
    else:
        wary = freedom if baseline is None else (baseline.wary_freedom * scale[:, None])[::-1]
        limit = upper_limit(x, y, variance, wary, _USUAL_WIDTH_KM_S)

    clear = good & (np.abs(line.profile[::-1]) < sigma) if line else good
    clear = clear if clear.sum() > len(clear) / 10 else good
    expected = float(np.median(sigma[clear]))
    noise = expected * float(np.sqrt(np.mean((y[::-1] / sigma)[clear] ** 2)))
    notices = _line_notices(line, reference, expected) if line else []
    area_sigma = line.area_sigma if line else limit.area / 2 if limit else np.inf
    if (baseline or fit).outdone:
        remedy = "Leave ‹baseline_order› out" if baseline else "Give ‹baseline_order› too"
        text = (
            f"The baseline does not follow the passband, whose shape may pass for a line. {remedy}."
        )
        notices.append(warning("baseline_misfit", text))
    elif _is_doubtful(baseline or fit, unit_area, area_sigma):
        outcome = "gives the line another area" if line else "leaves a line"
        text = (
            f"Another baseline fits nearly as well, and {outcome}. Observe a wider band, name the "
            f"line's velocities with ‹line_km_s›, or divide by {_ON_A_LOAD}."
        )
        notices.append(warning("baseline_ambiguous", text))
    if noise > 1.5 * expected and noise > (1 + 3 / clear.sum() ** 0.5) * expected:
        text = (
            f"The spectrum scatters {noise / expected:.1f} times as much as noise would. The cause "
            "may be interference, or an uneven passband, which an ‹off› run removes."
        )
        notices.append(warning("excess_scatter", text))
    return ReducedSpectrum(
        result.frequency_hz,
        velocity_km_s,
        values,
        sigma,
        ratio.frames / bin_hz,
        fit.baseline[::-1],
        line,
        limit,
        noise,
        expected,
        notices,
    )
