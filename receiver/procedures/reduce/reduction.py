"""Reduces one beam: flags, a reference, kelvin, the shift to the LSRK, and fits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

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
from receiver.procedures.reduce.averaging import (
    Average,
    Loads,
    Reference,
    average,
    divide,
    make_reference,
    measure_loads,
    shifted_average,
)
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.reduce.scan import (
    GAIN_TOLERANCE_DB,
    NoDataError,
    Scan,
    beam_file,
    open_scan,
)
from receiver.procedures.reduce.screening import level_notices, screened
from receiver.procedures.reduce.spectrum import ReducedSpectrum, measure_spectrum
from receiver.procedures.reduce.transit import Transit, check_target, fit_transit

_MOST_PLACES = 100


@dataclass(frozen=True, eq=False)
class Place:
    """A part of a drift in which the beam moved by less than half its width."""

    scan: Scan
    spectrum: ReducedSpectrum


@dataclass(frozen=True, eq=False)
class Reduction:
    scan: Scan
    reference: str
    """In words."""
    frame: str
    """As FITS names it: LSRK or TOPOCENT."""
    rest_hz: float
    spectrum: ReducedSpectrum
    moved: bool
    """The beam moved by over half its width, so the spectrum belongs to no one position."""
    places: list[Place]
    waterfall: Floats
    """(time, frequency), in the spectrum's unit."""
    drift_power: Floats
    """Each row's unflagged power in the beam's band, where full scale is 1."""
    drift_k: Floats | None
    flagged_share: float
    loads: Loads | None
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


def _flagged_share(scan: Scan, mean: Average) -> float:
    return float(1 - mean.frames.mean() / scan.rows["FRAMES"].sum())


def _run_notices(scan: Scan, mean: Average, role: str, compared: bool) -> list[Notice]:
    """The checks that the observation, the off run and the loads all get."""
    notices = list(scan.notices)
    if compared:
        notices += level_notices(scan, mean, is_load=role in ("hot", "cold"))
    if (share := _flagged_share(scan, mean)) > 0.25:
        text = (
            f"{scan.file.path}: {share:.0%} of the data are flagged as interference. A level that "
            "changes within a row is flagged too: use a shorter --integrate, or ‹apply_flags›."
        )
        notices.append(warning("much_flagged", text, str(scan.file.path)))
    lowest_deg, hpbw_deg = scan.rows["ELEVATIO"].min(), scan.rows["HPBW"][0]
    if role in ("on", "off") and lowest_deg < hpbw_deg:
        text = (
            f"{scan.file.path}: a beam {hpbw_deg:g}° wide was as low as {lowest_deg:z.0f}° of "
            "elevation. The ground then adds noise, and hides part of the sky's signal. "
            "`luneburg pattern` gives its share."
        )
        notices.append(warning("beam_on_ground", text, str(scan.file.path)))
    return notices


def _mismatches(on: Scan, other: Scan, role: str) -> list[Notice]:
    notices, path = [], other.file.path
    if abs(on.gain_db - other.gain_db) > GAIN_TOLERANCE_DB:
        text = (
            f"{path} was taken at a gain of {other.gain_db:g} dB and {on.file.path} at "
            f"{on.gain_db:g} dB, so the scale is wrong. Observe both at one gain."
        )
        notices.append(warning("other_gain", text, str(path)))
    apart = (on.rows[name] - np.median(other.rows[name]) for name in ("STEER", "BEAMTILT"))
    apart_deg = np.hypot(*apart).max()
    if role != "off" and apart_deg > on.rows["HPBW"][0] / 2:
        text = (
            f"The beam was steered up to {apart_deg:.0f}° from where {path} was taken. Its gain "
            "changes with its steering, and so the scale in kelvin is approximate."
        )
        notices.append(warning("steered_from_loads", text, str(path)))
    return notices


def _rest_hz(on: Scan, given_hz: float | None) -> tuple[float, list[Notice]]:
    if given_hz is None:
        return float(np.median(on.rows["RESTFREQ"])), []
    low_hz, high_hz = on.frequency_hz[[0, -1]]
    text = (
        f"‹rest_hz› is {given_hz:,.12g} Hz, far from the band of {on.file.path}, which runs from "
        f"{low_hz:,.0f} to {high_hz:,.0f} Hz."
    )
    if not low_hz / 2 <= given_hz <= 5 * high_hz:
        text += " Give it in hertz, as in 1420.405752e6."
        raise InputError(text, code="rest_far_from_band", key="rest_hz")
    if 0.95 * low_hz <= given_hz <= 1.05 * high_hz:
        return given_hz, []
    text += " Velocities are then above 14,000 km/s. Check it."
    return given_hz, [warning("rest_far_from_band", text, "rest_hz")]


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


def _place_rows(on: Scan) -> list[slice]:
    """Runs of rows, each of which stays within half the beam's width of where it began."""
    parts, first, count = list[slice](), 0, len(on.rows)
    while first < count and len(parts) <= _MOST_PLACES:
        beyond = on.separation_deg(first, np.arange(first, count)) > on.rows["HPBW"][0] / 2
        parts.append(slice(first, first + int(beyond.argmax()) if beyond.any() else count))
        first = parts[-1].stop
    return parts


def _moved_notice(on: Scan, places: int) -> Notice:
    rows = np.arange(len(on.rows))
    remedy = f"Each of its {places} places has its own spectrum in {on.file.path.stem}.places.csv."
    text = (
        f"The beam moved by {on.separation_deg(rows[:-1], rows[1:]).sum():.0f}° "
        "on the sky, so the mean spectrum mixes places and dilutes a line in one of them. "
    )
    return warning(
        "beam_moved",
        text + (remedy if places else "Choose a part with ‹start_s› and ‹duration_s›."),
    )


def _reference_text(reference: Reference, bin_hz: float) -> str:
    parts = [str(reference.off)] if reference.off else []
    if fit := reference.baseline:
        periods = ", ".join(f"{bins * bin_hz / 1e3:.4g}" for bins in fit.ripple_periods)
        ripple = f" with a ripple of period {periods} kHz" if periods else ""
        parts.append(f"a baseline of order {fit.order}{ripple}")
    return " and ".join(parts)


def reduce_beam(
    path: Path,
    options: ReduceOptions,
    named: Target | None,
    checkpoint: Callable[[], None] = lambda: None,
) -> Reduction:
    """`named` is the target that the options name. `checkpoint` may end the work."""
    flags = options.apply_flags
    on = open_scan(path, apply_flags=flags, start_s=options.start_s, duration_s=options.duration_s)
    rest_hz, notices = _rest_hz(on, options.rest_hz)
    if named is not None:
        check_target(on, named)
    companions, (on, mean), means = companion_files(path, options), screened(on), {}
    notices += _run_notices(on, mean, "on", bool(companions))
    for role, file in companions.items():
        checkpoint()
        if role == "off" and file.samefile(path):
            text = f"{path} is its own reference. Give another ‹off› run or ‹off_beam›."
            raise InputError(text, code="own_reference")
        other, other_mean = screened(open_scan(file, apply_flags=flags, like=on))
        notices += _run_notices(other, other_mean, role, True) + _mismatches(on, other, role)
        means[role] = file, other_mean
    frame, correction_km_s, of_frame = _frame(on, named or on.tracked)

    # Another beam has another gain, which the baseline takes out.
    order, off = options.baseline_order, means.get("off")
    if order is None and off and (options.off_beam or options.line_km_s):
        order = 1
    line_bins = options.line_km_s and _line_bins(on, options.line_km_s, rest_hz, correction_km_s)
    reference, loads = make_reference(mean, off, order, line_bins), None
    if "hot" in means:
        loads = measure_loads(reference, means["hot"], means["cold"], *options.loads_k)
    scale = loads.reference_k if loads else np.ones_like(mean.power)
    result = shifted_average(on, mean, reference.power, reference.variance, correction_km_s)
    spectrum = measure_spectrum(result, reference, scale, rest_hz, on.bin_hz)
    notices += of_frame + spectrum.notices

    drift_power = result.levels * np.nanmean(mean.power) * len(scale)
    drift_k = result.levels * np.nanmean(mean.power / reference.power * scale) if loads else None
    drift = drift_power if drift_k is None else drift_k
    transit = fit_transit(on, drift, divide(drift**2, result.row_values), named)
    if transit is not None:
        notices += transit.notices
    elif named is not None and on.tracked is None and np.ptp(on.middle_ns) > 600e9:
        text = (
            "No transit was found. It needs a peak above the noise, and a run that goes on until "
            "the source is more than a beam's width from the beam's centre."
        )
        notices.append(warning("no_transit", text))

    def reduce_place(rows: slice) -> Place:
        part = on.part(rows)
        own_mean = average(part)
        own = make_reference(own_mean, off, order, line_bins)
        shifted = shifted_average(part, own_mean, own.power, own.variance, correction_km_s[rows])
        own_scale = scale * np.nan_to_num(own.power / reference.power, nan=1) if loads else scale
        return Place(part, measure_spectrum(shifted, own, own_scale, rest_hz, on.bin_hz))

    parts, places = _place_rows(on), []
    # A run on the Sun is meant to drift, and has no line.
    if len(parts) > 1 and not isinstance(named or on.tracked or (transit and transit.target), Sun):
        for rows in parts if len(parts) <= _MOST_PLACES else ():
            checkpoint()
            with suppress(NoDataError):  # all of it is flagged
                places.append(reduce_place(rows))
        notices.append(_moved_notice(on, len(places)))
    columns = np.linspace(0, len(scale) - 1, result.waterfall.shape[1])
    return Reduction(
        on,
        _reference_text(reference, on.bin_hz),
        frame,
        rest_hz,
        spectrum,
        len(parts) > 1,
        places,
        (result.waterfall - 1) * np.interp(columns, np.arange(len(scale)), scale),
        drift_power,
        drift_k,
        _flagged_share(on, mean),
        loads,
        transit,
        list(dict.fromkeys(notices)),
    )
