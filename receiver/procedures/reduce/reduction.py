"""Reduces one beam: flags, a reference, kelvin, the shift to the LSRK, and fits."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import (
    SPEED_OF_LIGHT_KM_S,
    Sun,
    Target,
    lsrk_correction_km_s,
    radio_velocity_km_s,
)
from dsp.spectral.profiles import Gaussian, GaussianFit, find_peaks, fit_gaussian
from receiver.procedures.reduce.averaging import (
    DEFAULT_ORDER,
    Loads,
    ShiftedAverage,
    average,
    divide,
    make_reference,
    measure_loads,
    shifted_average,
)
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.reduce.scan import Scan, beam_file, open_scan
from receiver.procedures.reduce.transit import Transit, check_target, fit_transit

_LEAST_STEP_DB = 0.4


@dataclass(frozen=True, eq=False)
class ReducedSpectrum:
    """In ascending frequency. Values are in kelvin with loads, and else shares of the reference."""

    frame: str
    """As FITS names it: LSRK or TOPOCENT."""
    rest_hz: float
    frequency_hz: Floats
    values: Floats
    sigma: Floats
    """By the radiometer equation."""
    exposure_s: Floats

    @property
    def velocity_km_s(self) -> Floats:
        return radio_velocity_km_s(self.frequency_hz, self.rest_hz)


@dataclass(frozen=True, eq=False)
class Reduction:
    scan: Scan
    reference: str
    """In words."""
    spectrum: ReducedSpectrum
    waterfall: Floats
    """(time, frequency), in the spectrum's unit."""
    drift_power: Floats
    """Each row's unflagged power in the beam's band, where full scale is 1."""
    drift_k: Floats | None
    flagged_share: float
    noise: float
    """The RMS of the spectrum away from its lines."""
    radiometer_noise: float
    loads: Loads | None
    line: GaussianFit | None
    """Against velocity."""
    transit: Transit | None
    """Fitted to `drift`."""
    notices: list[Notice]

    @property
    def name(self) -> str:
        return self.scan.file.path.stem

    @property
    def drift(self) -> Floats:
        return self.drift_power if self.drift_k is None else self.drift_k


def companion_files(path: Path, options: ReduceOptions) -> dict[str, Path]:
    """The files of the off run and of the loads that go with a beam, by their options."""
    name, files = path.stem, {}
    if options.off is not None or options.off_beam is not None:
        files["off"] = beam_file(options.off or path.parent, options.off_beam or name)
    if options.hot is not None and options.cold is not None:
        files |= {"hot": beam_file(options.hot, name), "cold": beam_file(options.cold, name)}
    return files


def _companion_notices(on: Scan, others: dict[str, Scan]) -> list[Notice]:
    notices = []
    for role, other in others.items():
        notices += other.notices
        on_db, other_db = on.file.gain_db, other.file.gain_db
        if on_db is not None and other_db is not None and abs(on_db - other_db) > 0.05:
            text = (
                f"{other.file.path} was taken at a gain of {other_db:g} dB and {on.file.path} "
                f"at {on_db:g} dB, so the scale is wrong. Observe both at one gain."
            )
            notices.append(warning("other_gain", text))
        apart_deg = np.abs(on.rows["STEER"] - np.median(other.rows["STEER"])).max()
        if role == "hot" and apart_deg > on.rows["HPBW"][0] / 2:
            text = (
                f"The beam was steered up to {apart_deg:.0f}° from where its loads were measured. "
                "Its gain changes with its steering, and so the scale in kelvin is approximate."
            )
            notices.append(warning("steered_from_loads", text))
    return notices


def _rise(level_db: Floats, first: int, last: int) -> Floats:
    """For each row, the change of level between two rows near it."""
    rows = np.arange(len(level_db))
    return np.take(level_db, rows + last, mode="clip") - level_db.take(rows + first, mode="clip")


def _step_notices(scan: Scan, result: ShiftedAverage) -> list[Notice]:
    """A step lasts, unlike a burst, and lies between steady levels, unlike a transit's flank."""
    good = result.row_values > 0
    level_db = ndimage.median_filter(10 * np.log10(result.levels[good]), 5, mode="mirror")
    # Over two rows, since the change may fall within one.
    step_db = _rise(level_db, -1, 1)
    beside_db = np.abs(_rise(level_db, -3, -1)) + np.abs(_rise(level_db, 1, 3))
    noise_db = 10 / np.log(10) / np.sqrt(np.median(result.row_values[good]))
    excess_db = np.abs(step_db) - 2 * beside_db - 6 * noise_db
    if excess_db[row := excess_db.argmax()] < _LEAST_STEP_DB:
        return []
    text = (
        f"The level steps by {step_db[row]:+.1f} dB near {scan.rows['START'][good][row]:g} s. If "
        "the gain was changed there, the scale is wrong. Choose the part that was taken like the "
        "other runs, with ‹start_s› and ‹duration_s›."
    )
    return [warning("level_step", text, str(scan.file.path))]


def _frame(on: Scan, target: Target | None) -> tuple[str, Floats, list[Notice]]:
    """The frame of rest, each row's velocity correction to it, and notices.

    The correction is towards the target if there is one, as it may lie degrees from the beam.
    """
    if isinstance(target, Sun):
        return "TOPOCENT", np.zeros(len(on.rows)), []
    correction_km_s = on.rows["LSRKCORR"].astype(np.float64)
    if target is not None:
        correction_km_s = on.at_each_row(partial(lsrk_correction_km_s, on.file.site, target))
    drift_hz = np.ptp(correction_km_s) / SPEED_OF_LIGHT_KM_S * on.frequency_hz.mean()
    if drift_hz < len(on.frequency_hz) * on.bin_hz:
        return "LSRK", correction_km_s, []
    text = (
        f"The LSRK correction changes by {np.ptp(correction_km_s):.3g} km/s, which is more than "
        "the band, so the spectrum is left topocentric. For the LSRK, choose a shorter part with "
        "‹start_s› and ‹duration_s›."
    )
    return "TOPOCENT", np.zeros(len(on.rows)), [warning("left_topocentric", text)]


def _line_bins(
    on: Scan, line_km_s: tuple[float, float], rest_hz: float, correction_km_s: Floats
) -> Mask:
    """The topocentric bins that the velocities of ‹line_km_s› fall in at any time."""
    slowest, fastest = (
        radio_velocity_km_s(on.frequency_hz * (1 - km_s / SPEED_OF_LIGHT_KM_S), rest_hz)
        for km_s in (correction_km_s.min(), correction_km_s.max())
    )
    mask = (fastest >= line_km_s[0]) & (slowest <= line_km_s[1])
    if not 0 < mask.mean() < 0.9:
        raise InputError(
            f"‹line_km_s› covers {mask.mean():.0%} of the band of {on.file.path}, which runs from "
            f"{slowest.min():.1f} to {fastest.max():.1f} km/s. Give a part of that range.",
            code="line_outside_band",
        )
    return mask


def _measure(spectrum: ReducedSpectrum) -> tuple[GaussianFit | None, float, float, bool]:
    """The strongest line, the noise as measured and as expected, and whether there is a dip."""
    x, y, sigma = spectrum.velocity_km_s[::-1], spectrum.values[::-1], spectrum.sigma[::-1]
    peaks = find_peaks(x, y, sigma**2, 0)
    # The mask spares the edges of the band, even where a line reaches them.
    clear = np.isfinite(y) & ~peaks.mask & (np.abs(peaks.profile) < sigma)
    if not clear.any():
        clear = np.isfinite(y)
    expected = float(np.median(sigma[clear]))
    offset = np.average(y[clear], weights=sigma[clear] ** -2)
    noise = expected * float(np.sqrt(np.mean(((y - offset) / sigma)[clear] ** 2)))
    height, depth = float(peaks.profile.max()), -float(peaks.profile.min())
    # Emission comes first, as a dip beside it is more often a line in the reference.
    line, peak = None, height if height > depth / 4 else -depth
    if peak:
        shape = peaks.profile / peak
        width = np.sum(shape > 0.5) * float(x[1] - x[0])
        guess = Gaussian(peak, float(x[shape.argmax()]), width)
        line = fit_gaussian(x, y, sigma**2, guess, offset=True)
    if line is not None and not (x[0] < line.value.center < x[-1] and line.value.height * peak > 0):
        line = None
    return line, noise, expected, depth > max(height / 4, expected)


def _is_at_the_edge(line: Gaussian, spectrum: ReducedSpectrum) -> bool:
    """Whether too little of the band lies beyond a line for a baseline to rest on."""
    return bool(np.abs(spectrum.velocity_km_s[[0, -1]] - line.center).min() < 1.5 * line.width)


def reduce_beam(path: Path, options: ReduceOptions, named: Target | None) -> Reduction:
    """`named` is the target of ‹target›."""
    flags = options.apply_flags
    on = open_scan(path, apply_flags=flags, start_s=options.start_s, duration_s=options.duration_s)
    others = {
        role: open_scan(file, apply_flags=flags, like=on)
        for role, file in companion_files(path, options).items()
    }
    off, notices = others.get("off"), on.notices + _companion_notices(on, others)
    if off is not None and off.file.path.samefile(path):
        text = f"{path} is its own reference. Give another ‹off› run or ‹off_beam›."
        raise InputError(text, code="own_reference")
    if named is not None:
        check_target(on, named)
    rest_hz = options.rest_hz or float(on.rows["RESTFREQ"][0])
    frame, correction_km_s, frame_notices = _frame(on, named or on.tracked)
    notices += frame_notices

    # Another beam has another gain, which the baseline takes out.
    order = options.baseline_order
    if order is None and (off is None or options.off_beam or options.line_km_s):
        order = DEFAULT_ORDER if off is None else 1
    line_bins = options.line_km_s and _line_bins(on, options.line_km_s, rest_hz, correction_km_s)
    mean = average(on, on.band)
    reference = make_reference(mean, average(off, on.band) if off else None, order, line_bins)
    loads, scale = None, np.ones_like(mean.power)
    if "hot" in others:
        hot, cold = others["hot"], others["cold"]
        loads = measure_loads(reference, on.band, hot, cold, *options.loads_k)
        scale = loads.reference_k

    result = shifted_average(on, mean, reference.power, reference.variance, correction_km_s)
    ratio = result.ratio
    spectrum = ReducedSpectrum(
        frame,
        rest_hz,
        result.frequency_hz,
        (ratio.power - 1) * scale,
        ratio.power * np.sqrt(ratio.variance + result.reference_variance) * scale,
        ratio.frames / on.bin_hz,
    )
    line, noise, expected, dip = _measure(spectrum)
    drift_power = result.levels * np.nanmean(mean.power) * len(scale)
    system_k = np.nanmean(mean.power / reference.power * scale)
    drift_k = result.levels * system_k if loads else None
    drift = drift_power if drift_k is None else drift_k
    transit = fit_transit(on, drift, divide(drift**2, result.row_values), named)
    flagged_share = 1 - result.row_values.sum() / (on.rows["FRAMES"].sum() * len(scale))

    if others:
        notices += _step_notices(on, result)
    if dip and off is not None:
        text = (
            f"The spectrum dips below its baseline. Unless that is absorption, {off.file.path} "
            "holds a line of its own. Take the off run on a load, or leave it out."
        )
        notices.append(warning("line_in_reference", text))
    elif noise > 1.5 * expected:
        text = (
            f"The spectrum scatters {noise / expected:.1f} times as much as noise would. Try "
            "another ‹baseline_order› order, or an ‹off› run to remove the passband's ripple."
        )
        notices.append(warning("excess_scatter", text))
    if line is not None and order and _is_at_the_edge(line.value, spectrum):
        text = (
            "The line reaches the edge of the band, so the baseline takes a part of it, and it "
            "comes out too weak and too narrow. Observe a wider band, or divide by an ‹off› run."
        )
        notices.append(warning("line_at_edge", text))
    if flagged_share > 0.25:
        text = (
            f"{flagged_share:.0%} of the data are flagged as interference. A level that changes "
            "within a row is flagged too: use a shorter --integrate, or ‹apply_flags›."
        )
        notices.append(warning("much_flagged", text))
    if transit is not None:
        notices += transit.notices
    elif named is not None and on.tracked is None and np.ptp(on.middle_ns) > 600e9:
        text = (
            "No transit was found. It needs a peak above the noise, and a run that goes on until "
            "the source is more than a beam's width from the beam's centre."
        )
        notices.append(warning("no_transit", text))
    sources = [str(off.file.path)] if off else []
    sources += [f"a baseline of order {order}"] * (order is not None)
    column_scale = np.interp(
        np.linspace(0, len(scale) - 1, result.waterfall.shape[1]), np.arange(len(scale)), scale
    )
    return Reduction(
        on,
        " and ".join(sources),
        spectrum,
        (result.waterfall - 1) * column_scale,
        drift_power,
        drift_k,
        float(flagged_share),
        noise,
        expected,
        loads,
        line,
        transit,
        notices,
    )
