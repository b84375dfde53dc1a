"""Reading fixed paths from CSV tables and Touchstone files."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from calibration.channel import DB_PER_NEPER, MAX_GAIN_DB, FixedPath
from calibration.equaliser import deviation
from calibration.file import Calibration
from calibration.settings import CalibrationSettings, Wiring
from calibration.touchstone import MAX_DELAY_S, channels_in_name, fit_line, read_touchstone
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice, Report, warning
from hardware.source import Tuning
from hardware.tables.reader import DECIBELS, DEGREES, HERTZ, Column, Table, of_s21, read_table

_Carries = Literal["sky", "noise"]

_SECONDS = {"ns": 1e-9, "ps": 1e-12, "us": 1e-6, "s": 1.0}
_COLUMNS = (
    Column("channel", ("ch", "chan", "port"), whole=True),
    Column("delay", of_s21("delay", "group delay"), _SECONDS, required=False),
    Column("phase", (*of_s21("phase"), "s21 deg"), DEGREES, required=False),
    Column("gain", (*of_s21("gain", "mag", "log mag"), "s21 db"), DECIBELS, required=False),
    Column("loss", ("attenuation", "insertion loss"), DECIBELS, required=False),
    Column("frequency", ("freq",), HERTZ, required=False, blank=math.nan),
)
_METRES = {"m": 1.0, "cm": 0.01, "mm": 1e-3, "ft": 0.3048, "in": 0.0254}
_CABLE_COLUMNS = (
    Column("length", ("cable length", "len"), _METRES, required=False),
    Column("velocity_factor", ("vf", "vop", "velocity"), required=False),
)
# A word in a heading, the columns that may give that quantity, and the heading to suggest.
_QUANTITIES = {
    "delay": ({"delay"}, "delay_ns"),
    "phase": ({"phase"}, "phase_deg"),
    "gain": ({"gain", "loss"}, "gain_db"),
    "loss": ({"gain", "loss"}, "loss_db"),
}


def read_fixed_paths(
    settings: CalibrationSettings,
    channels: int,
    tuning: Tuning,
    stored: Sequence[FixedPath] = (),
    tell: Report = lambda _: None,
) -> tuple[FixedPath, ...]:
    """The paths that `settings` names. Where it names none of a kind, those `stored` stay."""
    paths = [path for path in stored if path.carries == "beacon"]
    kinds: dict[_Carries, tuple[tuple[str, ...], tuple[str, ...]]] = {
        "sky": (settings.fixed_paths, settings.if_paths),
        "noise": (settings.noise_paths, settings.if_noise_paths),
    }
    # Whoever names a path after the converter knows that the others lie before it.
    placed = bool(settings.if_paths or settings.if_noise_paths)
    for carries, (before, after) in kinds.items():
        files = [Path(name) for name in (*before, *after)]
        if not files:
            paths += [path for path in stored if path.carries == carries]
        for number, file in enumerate(files):
            if file.resolve() in [earlier.resolve() for earlier in files[:number]]:
                text = f"{file}: named twice, so it would count twice. Name it once."
                raise InputError(text, code="named_twice")
            at_if = number >= len(before) or (False if placed else None)
            found = _read_file(file, carries, at_if, settings.wiring, tuning, tell)
            if (last := max(path.channel for path in found)) >= channels:
                raise InputError(
                    f"{file}: there is no channel {last}. Channels count from 0 to {channels - 1}.",
                    code="no_such_channel",
                )
            paths += found
    return tuple(paths)


def _read_file(
    file: Path, carries: _Carries, at_if: bool | None, wiring: Wiring, tuning: Tuning, tell: Report
) -> list[FixedPath]:
    """`at_if` says whether the file's paths lie after the converter. None leaves it open."""
    lo_hz, is_sweep = wiring.converter_lo_hz or 0.0, re.fullmatch(r"(?i)\.(s\d+p|ts)", file.suffix)
    if at_if and not lo_hz:
        raise InputError(
            f"{file}: a path after the converter needs a station with converter_lo_hz in [tuning].",
            code="no_converter",
        )
    if (is_sweep or at_if) and math.isnan(tuning.center_hz + tuning.sample_rate_hz):
        text = f"{file}: the stream's band is unknown. Give ‹center_hz› and ‹sample_rate_hz›."
        raise InputError(text, code="unknown_tuning")
    if_hz, doubtful = abs(tuning.center_hz - lo_hz), at_if is None and bool(lo_hz)
    if is_sweep:
        frequency_hz, responses = read_touchstone(file)
        covered = [frequency_hz[0] <= hz <= frequency_hz[-1] for hz in (tuning.center_hz, if_hz)]
        if doubtful and sum(covered) == 1:
            at_if, doubtful = covered[1], False
        band = Tuning(if_hz if at_if else tuning.center_hz, tuning.sample_rate_hz)
        paths = _swept_paths(file, carries, frequency_hz, responses, band, wiring, tell)
    else:
        paths = _read_csv(file, carries, if_hz if at_if else tuning.center_hz)
    if doubtful and any(path.delay_s or path.phase_deg for path in paths):
        key = "if_paths" if carries == "sky" else "if_noise_paths"
        text = (
            f"{file}: its paths are taken to lie before the converter, and to carry the sky's "
            f"frequency. If they lie after it, their phases are wrong: give the file as ‹{key}›."
        )
        tell(warning("paths_before_converter", text, key))
    return [_seen_from_sky(p, lo_hz, tuning.center_hz) for p in paths] if at_if else paths


def _seen_from_sky(path: FixedPath, lo_hz: float, center_hz: float) -> FixedPath:
    """The path at the sky's frequency that acts as this one does after the converter.

    An oscillator above the sky mirrors the band. That turns the phase's sign, but not the delay's.
    """
    sign = -1 if lo_hz > center_hz else 1
    sky_hz = lo_hz + sign * path.frequency_hz
    # A file holds no negative frequency, which a converter that goes upward would give.
    phase_deg = sign * path.phase_deg + 360 * (min(sky_hz, 0) * path.delay_s % 1)
    return replace(path, phase_deg=phase_deg, frequency_hz=max(sky_hz, 0))


def path_warnings(
    settings: CalibrationSettings, calibration: Calibration | None, channels: int, tuning: Tuning
) -> list[Notice]:
    """Paths are applied only as part of a calibration. Warn of those that it lacks."""
    stored = calibration.fixed_paths if calibration else ()
    if calibration and not math.isnan(calibration.tuning.center_hz):
        tuning = Tuning(calibration.tuning.center_hz, tuning.sample_rate_hz)
    try:
        if set(read_fixed_paths(settings, channels, tuning, stored)) == set(stored):
            return []
    except InputError as error:
        text = f"The station's fixed paths cannot be compared with those applied: {error}"
        return [warning("paths_unreadable", text, "fixed_paths")]
    text = (
        "The station's fixed paths are not applied, as no calibration was made with them. "
        "Run `luneburg calibrate` with this station."
    )
    return [warning("paths_not_applied", text, "fixed_paths")]


def _columns(headings: list[str]) -> tuple[Column, ...]:
    """A measured delay is better than one from a length, which is then only a remark."""
    delay = _COLUMNS[1]
    measured = any(delay.unit_in(heading) is not None for heading in headings)
    return _COLUMNS if measured else _COLUMNS + _CABLE_COLUMNS


def _add_cable_delays(file: Path, table: Table) -> None:
    """Give the table a column of delays, if it has the lengths of cables in place of one."""
    lengths = [heading for heading in table.ignored if "length" in heading.lower()]
    if "delay" in table.values or not (lengths or "length" in table.values):
        return
    if not table.values.keys() >= {"length", "velocity_factor"}:
        raise InputError(
            f"{file}: a length gives a delay only as length_m, beside the cable's "
            "velocity_factor, such as 0.66. Give both, or delay_ns.",
            code="length_alone",
        )
    length_m, factor = table.values["length"], table.values["velocity_factor"]
    factor = np.where(factor > 1, factor / 100, factor)  # Data sheets give it in per cent.
    for row in np.flatnonzero((factor < 0.3) | (factor > 1) | (length_m < 0))[:1]:
        raise InputError(
            f"{file}, line {table.lines[row]}: give a length of 0 or more, and a velocity factor "
            "from 0.3 to 1, or from 30 to 100 per cent."
        )
    table.values["delay"] = length_m / (factor * SPEED_OF_LIGHT_M_S)


def _rounding(table: Table, name: str) -> float:
    """The RMS error of a column that is rounded to the last decimal place that any row uses."""
    if name not in table.units or not table.values[name].any():
        return 0.0
    (column,) = (each for each in _COLUMNS + _CABLE_COLUMNS if each.name == name)
    steps = column.units[table.units[name]] * 10.0 ** -np.arange(20)
    counts = table.values[name][:, None] / steps
    whole = np.isclose(counts, counts.round(), rtol=1e-12, atol=0).all(axis=0)
    return float(steps[whole.argmax()] / math.sqrt(12))


def _rounding_errors(table: Table, carried_hz: float) -> Floats:
    """The RMS complex error of each row that its digits leave open, at this frequency."""
    values, error_s = table.values, np.full(len(table.lines), _rounding(table, "delay"))
    if "velocity_factor" in values:
        factor, delay_s = values["velocity_factor"], values["delay"]
        speed_m_s = np.where(factor > 1, factor / 100, factor) * SPEED_OF_LIGHT_M_S
        # All cables of a kind share the factor's error, so only their differences count.
        of_factor_s = (delay_s - delay_s.mean()) * _rounding(table, "velocity_factor") / factor
        error_s = np.hypot(_rounding(table, "length") / speed_m_s, of_factor_s)
    read_hz = np.nan_to_num(values.get("frequency", 0.0)) * ("phase" in values)
    of_delay = 2 * np.pi * error_s * np.nan_to_num(carried_hz - read_hz)
    nepers = math.hypot(_rounding(table, "gain"), _rounding(table, "loss")) / DB_PER_NEPER
    others = math.hypot(math.radians(_rounding(table, "phase")), nepers)
    return np.asarray(np.minimum(np.hypot(of_delay, others), math.sqrt(2)).round(7))


def _read_csv(file: Path, carries: _Carries, carried_hz: float) -> list[FixedPath]:
    table = read_table(file, _COLUMNS, _columns)
    _add_cable_delays(file, table)
    # Leaving such a column out would give a calibration that is wrong and looks right.
    for heading in table.ignored:
        for word, (names, spelling) in _QUANTITIES.items():
            if re.search(rf"(?<![a-z]){word}(?![a-z])", heading.lower()) and not names & {
                *table.values
            }:
                raise InputError(
                    f"{file}: the heading {heading!r} is not understood. If it is the path's "
                    f"{word}, write {spelling}; if not, remove that column."
                )
    if not table.values.keys() & {"delay", "phase", "gain", "loss"}:
        raise InputError(f"{file}: no column describes a path. Add delay_ns, phase_deg or gain_db.")
    paths: dict[int, FixedPath] = {}
    errors = _rounding_errors(table, carried_hz).tolist()
    for index, line in enumerate(table.lines):
        row = {name: float(values[index]) for name, values in table.values.items()}
        channel, delay_s = int(row["channel"]), row.get("delay", 0.0)
        phase_deg, frequency_hz = row.get("phase", 0.0), row.get("frequency", math.nan)
        gain_db = row.get("gain", 0.0) - row.get("loss", 0.0)
        for wrong, cause in (
            (channel < 0, "a channel below 0. Count them from 0."),
            (channel in paths, f"channel {channel} is there twice. Keep one row."),
            (abs(delay_s) > MAX_DELAY_S, "a delay of over 1 ms. Check its unit."),
            (abs(gain_db) > MAX_GAIN_DB / 3, "a gain beyond ±100 dB. Check its unit."),
            (row.get("loss", 0) < 0, "a loss below 0. Head the column gain_db if it is S21."),
            (frequency_hz < 0 or frequency_hz > 1e13, "no such frequency. Check its unit."),
            (
                bool(delay_s and phase_deg) and math.isnan(frequency_hz),
                "a delay turns the phase with frequency. Add frequency_hz, at which the phase "
                "was read; 0 makes it a phase on top of the delay's own.",
            ),
        ):
            if wrong:
                raise InputError(f"{file}, line {line}: {cause}")
        # Without a phase, the delay alone sets it, as from 0 Hz.
        if math.isnan(frequency_hz) or "phase" not in row:
            frequency_hz = 0.0
        paths[channel] = FixedPath(
            channel, carries, delay_s, phase_deg, gain_db, frequency_hz, error=errors[index]
        )
    return list(paths.values())


def _swept_paths(
    file: Path,
    carries: _Carries,
    frequency_hz: Floats,
    responses: Complexes,
    band: Tuning,
    wiring: Wiring,
    tell: Report,
) -> list[FixedPath]:
    """Port 1 is the input. The others lead to consecutive channels."""
    ports, named = responses.shape[1], channels_in_name(file)
    # Any other file of one port holds a reflection, which has passed the cable twice if at all.
    if ports == 1 and not re.fullmatch(r"cable_ch\d+", file.stem.lower()):
        raise InputError(
            f"{file}: one port gives a reflection, and not a path. Measure S21, and save it as "
            ".s2p. Only Heimdall's cable_ch0.s1p and so on are known to hold a transmission.",
            code="one_port",
        )
    if len(named) > 1 or (ports <= 2 and not named):
        raise InputError(
            f"{file}: its name must say which one channel it is for, as in cable-ch7{file.suffix}.",
            code="channel_not_named",
        )
    if not frequency_hz[0] <= band.center_hz <= frequency_hz[-1]:
        raise InputError(
            f"{file}: it covers {frequency_hz[0]:,.12g} to {frequency_hz[-1]:,.12g} Hz, and the "
            f"path carries {band.center_hz:,.12g} Hz. Measure it over that band.",
            code="band_not_covered",
        )
    first = min(named, default=0)
    if ports == 1 and wiring.served:  # Heimdall counts the radio's connectors.
        if first >= len(wiring.served):
            text = f"{file}: the station's radios have only {len(wiring.served)} channels."
            raise InputError(text, code="no_such_channel")
        first = wiring.served[first]
    paths = []
    for number, port in enumerate(range(1, ports) or [0]):
        fitted = fit_line(f"{file}, S{port + 1}1", frequency_hz, responses[:, port], band, tell)
        path = FixedPath(first + number, carries, *fitted, band.center_hz)
        paths.append(replace(path, error=_ripple(path, frequency_hz, responses[:, port], band)))
    return paths


def _ripple(path: FixedPath, frequency_hz: Floats, through: Complexes, band: Tuning) -> float:
    """The RMS by which a sweep departs from the path that was fitted to it, in the band."""
    offset_hz = frequency_hz - band.center_hz
    low, high = np.searchsorted(offset_hz, np.array([-1, 1]) * USABLE_BAND * band.sample_rate_hz)
    near = slice(low, high) if high - low > 2 else slice(max(low - 1, 0), high + 1)
    turn = np.radians(path.phase_deg) - 2 * np.pi * offset_hz[near] * path.delay_s
    return round(deviation(through[near] / np.exp(path.gain_db / DB_PER_NEPER + 1j * turn)), 7)
