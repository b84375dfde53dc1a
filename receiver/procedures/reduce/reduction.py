"""Reduces one beam: flags, a reference, kelvin, the shift to the LSRK, and fits."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import (
    SIDEREAL_DEG_S,
    SPEED_OF_LIGHT_KM_S,
    Sun,
    Target,
    lsrk_correction_km_s,
)
from receiver.procedures.reduce.averaging import (
    Average,
    Loads,
    Reference,
    ShiftedAverage,
    average,
    divide,
    shifted_average,
)
from receiver.procedures.reduce.companions import (
    calibrate_rows,
    flagged_share,
    loads_of,
    open_companions,
    references,
    run_notices,
)
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.reduce.scan import NoDataError, Scan, open_scan, open_scans
from receiver.procedures.reduce.screening import screened
from receiver.procedures.reduce.spectrum import ReducedSpectrum, measure_spectrum
from receiver.procedures.reduce.strip import Strip, make_strip
from receiver.procedures.reduce.switching import alternate, fold, switching_text, throw_bins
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
    strip: Strip | None
    """With ‹every_s›, in place of `places`."""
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


def _place_rows(on: Scan) -> list[slice]:
    """Runs of rows, each of which stays within half the beam's width of where it began."""
    parts, first, count = list[slice](), 0, len(on.rows)
    while first < count and len(parts) <= _MOST_PLACES:
        beyond = on.separation_deg(first, np.arange(first, count)) > on.rows["HPBW"][0] / 2
        parts.append(slice(first, first + int(beyond.argmax()) if beyond.any() else count))
        first = parts[-1].stop
    return parts


def _moved_notice(on: Scan, places: int, ending: str = "places.csv") -> Notice:
    rows = np.arange(len(on.rows))
    remedy = f"Each of its {places} places has its own spectrum in {on.file.path.stem}.{ending}."
    if not places:
        remedy = "Give ‹every_s›, or choose a part with ‹start_s› and ‹duration_s›."
    text = (
        f"The beam moved by {on.separation_deg(rows[:-1], rows[1:]).sum():.0f}° "
        "on the sky, so the mean spectrum mixes places and dilutes a line in one of them. "
    )
    return warning("beam_moved", text + remedy)


def _reference_text(reference: Reference, bin_hz: float) -> str:
    parts = [str(reference.off)] if reference.off else []
    if fit := reference.baseline:
        periods = ", ".join(f"{bins * bin_hz / 1e3:.4g}" for bins in fit.ripple_periods)
        ripple = f" with a ripple of period {periods} kHz" if periods else ""
        parts.append(f"a baseline of order {fit.order}{ripple}")
    return " and ".join(parts)


def _open_observation(path: Path, options: ReduceOptions) -> list[Scan]:
    """The setting that was held longest, or the two tunings between which the run switched."""
    flags, start_s, duration_s = options.apply_flags, options.start_s, options.duration_s
    on = open_scan(path, apply_flags=flags, start_s=start_s, duration_s=duration_s)
    if options.off or options.off_beam or all(n.code != "setting_changed" for n in on.notices):
        return [on]
    first, *rest = open_scans(path, apply_flags=flags, start_s=start_s, duration_s=duration_s)
    if not (second := next((each for each in rest if alternate(first, each)), None)):
        return [on]
    if left := sum(len(each.rows) for each in rest) - len(second.rows):
        text = f"{path}: left out {left:,} rows with other settings than the two switched ones."
        first.notices.append(warning("setting_changed", text, str(path)))
    return sorted([first, second], key=lambda scan: scan.numbers[0])


def reduce_beam(
    path: Path,
    options: ReduceOptions,
    named: Target | None,
    checkpoint: Callable[[], None] = lambda: None,
) -> Reduction:
    """`named` is the target that the options name. `checkpoint` may end the work."""
    opened = _open_observation(path, options)
    rest_hz, notices = _rest_hz(opened[0], options.rest_hz)
    if named is not None:
        check_target(opened[0], named)
    tunings = [screened(scan) for scan in opened]
    on, mean = tunings[0]
    checkpoint()
    others, of_others = open_companions(on, options)
    notices += [notice for each in tunings for notice in run_notices(*each, "on", bool(others))]
    target = named or on.tracked
    frame, correction_km_s, of_frame = _frame(on, target)

    def correction_of(scan: Scan) -> Floats:
        return _frame(scan, target)[1] * (frame == "LSRK")

    def reduced(
        parts: list[tuple[Scan, Average]], km_s: Floats
    ) -> tuple[ShiftedAverage, Reference, bool, list[Notice]]:
        """The mean over its reference, that reference, whether it was folded, and notices."""
        found, doubts = references(parts, others, options, rest_hz, km_s)
        (scan, own, first), *rest = found
        result = shifted_average(scan, own, first.power, first.variance, km_s)
        for scan, own, back in rest:
            second = shifted_average(scan, own, back.power, back.variance, correction_of(scan))
            result = fold(result, second)
        return result, first, bool(rest), doubts

    result, reference, folded, doubts = reduced(tunings, correction_km_s)
    loads = loads_of(reference, others, options)
    scale = loads.reference_k if loads else np.ones_like(mean.power)
    spectrum = measure_spectrum(result, reference, scale, rest_hz, on.bin_hz)
    in_words, second = _reference_text(reference, on.bin_hz), others.get("off", tunings[-1])[0]
    if throw_bins(on, second):
        in_words = switching_text(on, second, folded)
    notices += of_others + doubts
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
        meanwhile = [(part, average(part))]
        for scan, _ in tunings[1:]:
            first_ns, last_ns = part.middle_ns[[0, -1]]
            slack_ns = 1e9 * on.rows["HPBW"][0] / 8 / SIDEREAL_DEG_S
            near = (scan.middle_ns >= first_ns - slack_ns) & (scan.middle_ns <= last_ns + slack_ns)
            if near.any():
                meanwhile.append((scan.part(near), average(scan.part(near))))
        shifted, own, *_ = reduced(meanwhile, correction_km_s[rows])
        own_scale = scale * np.nan_to_num(own.power / reference.power, nan=1) if loads else scale
        return Place(part, measure_spectrum(shifted, own, own_scale, rest_hz, on.bin_hz))

    parts, places, strip = _place_rows(on), [], None
    if options.every_s is not None:
        scans = [scan for scan, _ in tunings]
        each_km_s = [correction_of(scan) for scan in scans]
        calibrated, of_rows = calibrate_rows(scans, others, options, rest_hz, each_km_s)
        strip = make_strip(calibrated, options.every_s)
        notices += of_rows + [notice for each in calibrated for notice in each.notices]
        if len(parts) > 1:
            notices.append(_moved_notice(on, len(strip.steps), "rows.csv"))
    # A run on the Sun is meant to drift, and has no line.
    elif len(parts) > 1 and not isinstance(target or (transit and transit.target), Sun):
        for rows in parts if len(parts) <= _MOST_PLACES else ():
            checkpoint()
            with suppress(NoDataError):  # all of it is flagged
                places.append(reduce_place(rows))
        notices.append(_moved_notice(on, len(places)))
    columns = np.linspace(0, len(scale) - 1, result.waterfall.shape[1])
    return Reduction(
        on,
        in_words,
        frame,
        rest_hz,
        spectrum,
        len(parts) > 1,
        places,
        strip,
        (result.waterfall - 1) * np.interp(columns, np.arange(len(scale)), scale),
        drift_power,
        drift_k,
        flagged_share(on, mean),
        loads,
        transit,
        list(dict.fromkeys(notices)),
    )
