"""The runs that go with an observation, their checks, and the reference that they give."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dsp.arrays import Floats, Mask
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import SPEED_OF_LIGHT_KM_S, radio_velocity_km_s
from receiver.procedures.reduce.averaging import (
    Average,
    Loads,
    Reference,
    average,
    make_reference,
    measure_loads,
    shifted_average,
)
from receiver.procedures.reduce.options import COLD_K, HOT_K, ReduceOptions, RowOptions
from receiver.procedures.reduce.rows import RowCalibration, at_cold_sky, quiet_part
from receiver.procedures.reduce.scan import GAIN_TOLERANCE_DB, Scan, beam_file, open_scan
from receiver.procedures.reduce.screening import level_notices, screened
from receiver.procedures.reduce.spectrum import measure_spectrum
from receiver.procedures.reduce.switching import switched_references, throw_bins

Companions = dict[str, tuple[Scan, Average]]
"""By their options: off, hot and cold."""

_OF_THE_PASSBAND = "baseline_misfit", "excess_scatter", "peaks_and_dips", "line_fills_band"


def assumed_loads(options: RowOptions) -> list[Notice]:
    return [
        warning(
            "load_assumed",
            f"The {load} load is taken to be at {default:g} K. If not, give ‹{load}_k›.",
            f"{load}_k",
        )
        for load, given, default in (
            ("hot", options.hot_k, HOT_K),
            ("cold", options.cold_k, COLD_K),
        )
        if options.hot is not None and given is None
    ]


def companion_files(path: Path, options: ReduceOptions) -> dict[str, Path]:
    """The files of the off run and of the loads that go with a beam, by their options."""
    name, files = path.stem, {}
    if options.off is not None or options.off_beam is not None:
        files["off"] = beam_file(options.off or path.parent, options.off_beam or name)
    if options.hot is not None and options.cold is not None:
        files |= {"hot": beam_file(options.hot, name), "cold": beam_file(options.cold, name)}
    return files


def flagged_share(scan: Scan, mean: Average) -> float:
    return float(1 - mean.frames.mean() / scan.rows["FRAMES"].sum())


def run_notices(scan: Scan, mean: Average, role: str, compared: bool) -> list[Notice]:
    """The checks that the observation, the off run and the loads all get."""
    notices = list(scan.notices)
    if compared:
        notices += level_notices(scan, mean, is_load=role in ("hot", "cold"))
    if (share := flagged_share(scan, mean)) > 0.25:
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


def open_companions(on: Scan, options: ReduceOptions) -> tuple[Companions, list[Notice]]:
    path, found, notices = on.file.path, {}, []
    for role, file in companion_files(path, options).items():
        if role == "off" and file.samefile(path):
            text = f"{path} is its own reference. Give another ‹off› run or ‹off_beam›."
            raise InputError(text, code="own_reference")
        scan = open_scan(file, apply_flags=options.apply_flags, like=on, any_center=role == "off")
        other, mean = found[role] = screened(scan)
        notices += run_notices(other, mean, role, True) + _mismatches(on, other, role)
    return found, notices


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


def references(
    on: list[tuple[Scan, Average]],
    others: Companions,
    options: ReduceOptions,
    rest_hz: float,
    correction_km_s: Floats,
) -> tuple[list[tuple[Scan, Average, Reference]], list[Notice]]:
    """Each spectrum that holds the line, with its reference. `on` has one tuning, or two.

    `correction_km_s` is that of the first one's rows.
    """
    (scan, mean), off = on[0], others.get("off")
    if second := on[1] if len(on) > 1 else off if off and throw_bins(scan, off[0]) else None:
        own, back, notices = switched_references((scan, second[0]), (mean, second[1]), len(on) > 1)
        return [(scan, mean, own), *([(*second, back)] if back else [])], notices
    # Another beam has another gain, which the baseline takes out.
    order, line = options.baseline_order, options.line_km_s
    if order is None and off and (options.off_beam or line):
        order = 1
    bins = line and _line_bins(scan, line, rest_hz, correction_km_s)
    return [(scan, mean, make_reference(mean, off and (off[0].file.path, off[1]), order, bins))], []


def loads_of(reference: Reference, others: Companions, options: RowOptions) -> Loads | None:
    if "hot" not in others:
        return None
    hot, cold = ((others[role][0].file.path, others[role][1]) for role in ("hot", "cold"))
    return measure_loads(reference, hot, cold, *options.loads_k)


def calibrate_rows(
    on: list[Scan],
    others: Companions,
    options: ReduceOptions,
    rest_hz: float,
    corrections_km_s: list[Floats] | None = None,
    lines: bool = True,
) -> tuple[list[RowCalibration], list[Notice]]:
    """For one beam at one tuning or two. By default, rows go to the LSRK at the beam's centre.

    Without `lines`, only the rows' levels are wanted.
    """
    quiet = [(part, average(part)) for part in map(quiet_part, on)]
    first_km_s, notices = quiet[0][0].rows["LSRKCORR"], list[Notice]()
    if lines or "off" in others:
        found, notices = references(quiet, others, options, rest_hz, first_km_s)
    else:
        found = [(*each, Reference(each[1].power, 0 * each[1].power, None, None)) for each in quiet]
    scan, mean, reference = found[0]
    if lines and reference.off is None:
        result = shifted_average(scan, mean, reference.power, reference.variance, first_km_s)
        ones, path = np.ones_like(mean.power), scan.file.path
        for doubt in measure_spectrum(result, reference, ones, rest_hz, scan.bin_hz).notices:
            if doubt.code in _OF_THE_PASSBAND:
                notices.append(warning(doubt.code, f"{path}: {doubt}", str(path)))
    parts, scale = [], None
    for number, (whole, (scan, mean, reference)) in enumerate(zip(on, found, strict=False)):
        if "off" not in others:
            reference = at_cold_sky(scan, reference, mean)
        if scale is None:  # the loads need not have been observed at a second tuning
            loads = loads_of(reference, others, options)
            scale = loads.reference_k if loads else np.ones_like(mean.power)
        km_s = corrections_km_s[number] if corrections_km_s else whole.rows["LSRKCORR"]
        part = RowCalibration(whole, reference, scale, rest_hz, km_s, options.line_km_s)
        parts.append(part if lines else replace(part, line_km_s=(np.inf, np.inf), order=0))
    return parts, notices
