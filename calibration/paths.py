"""Reading fixed paths from CSV tables and Touchstone files."""

import io
import math
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from calibration.channel import MAX_GAIN_DB, FixedPath
from calibration.file import Calibration
from calibration.settings import CalibrationSettings
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Notice, warning
from hardware.source import Tuning
from hardware.tables.reader import DECIBELS, DEGREES, HERTZ, Column, of_s21, read_table
from hardware.tables.text import read_text

_Carries = Literal["sky", "noise"]

MAX_DELAY_S = 1e-3
MAX_TOUCHSTONE_BYTES = 64 << 20
_MAX_PORTS = 1024
_WIDEST_STEP_DEG = 120

_SECONDS = {"ns": 1e-9, "ps": 1e-12, "us": 1e-6, "s": 1.0}
_COLUMNS = (
    Column("channel", ("ch", "chan", "port"), whole=True),
    Column("delay", of_s21("delay", "group delay"), _SECONDS, required=False),
    Column("phase", (*of_s21("phase"), "s21 deg"), DEGREES, required=False),
    Column("gain", (*of_s21("gain", "mag", "log mag"), "s21 db"), DECIBELS, required=False),
    Column("loss", ("attenuation", "insertion loss"), DECIBELS, required=False),
    Column("frequency", ("freq",), HERTZ, required=False, blank=math.nan),
)
# A word in a heading, the columns that may give that quantity, and the heading to suggest.
_QUANTITIES = {
    "delay": ({"delay"}, "delay_ns"),
    "phase": ({"phase"}, "phase_deg"),
    "gain": ({"gain", "loss"}, "gain_db"),
    "loss": ({"gain", "loss"}, "loss_db"),
}


def read_fixed_paths(
    settings: CalibrationSettings, channels: int, tuning: Tuning, stored: Sequence[FixedPath] = ()
) -> tuple[FixedPath, ...]:
    """The paths that `settings` names. Where it names none of a kind, those `stored` stay."""
    paths = [path for path in stored if path.carries == "beacon"]
    kinds: dict[_Carries, tuple[str, ...]] = {
        "sky": settings.fixed_paths,
        "noise": settings.noise_paths,
    }
    for carries, names in kinds.items():
        if not names:
            paths += [path for path in stored if path.carries == carries]
        files = [Path(name) for name in names]
        for number, file in enumerate(files):
            if file.resolve() in [earlier.resolve() for earlier in files[:number]]:
                raise InputError(f"{file}: named twice, so it would count twice. Name it once.")
            if re.fullmatch(r"\.(s\d+p|ts)", file.suffix.lower()):
                found = _read_touchstone(file, carries, tuning)
            else:
                found = _read_csv(file, carries)
            if (last := max(path.channel for path in found)) >= channels:
                raise InputError(
                    f"{file}: there is no channel {last}. Channels count from 0 to {channels - 1}."
                )
            paths += found
    return tuple(paths)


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


def _read_csv(file: Path, carries: _Carries) -> list[FixedPath]:
    table = read_table(file, _COLUMNS)
    lengths = [heading for heading in table.ignored if "length" in heading.lower()]
    if lengths and "delay" not in table.values:
        raise InputError(
            f"{file}: {lengths[0]!r} does not give a delay without the cable's velocity "
            "factor. Add delay_ns, which is 3.3356 × metres / velocity factor."
        )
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
        paths[channel] = FixedPath(channel, carries, delay_s, phase_deg, gain_db, frequency_hz)
    return list(paths.values())


def _read_touchstone(file: Path, carries: _Carries, tuning: Tuning) -> list[FixedPath]:
    """Port 1 is the input. The others lead to consecutive channels."""
    frequency_hz, scattering = _parse_touchstone(file)
    ports = scattering.shape[1]
    named = re.findall(r"(?<![a-z])(?:channel|chan|ch|port)[-_ ]?(\d+)", file.stem.lower())
    if len(named) > 1 or (ports == 2 and not named):
        raise InputError(
            f"{file}: its name must say which one channel it is for, as in cable-ch7{file.suffix}."
        )
    if math.isnan(tuning.center_hz + tuning.sample_rate_hz):
        raise InputError(
            f"{file}: the stream's band is unknown. Give ‹center_hz› and ‹sample_rate_hz›."
        )
    if not frequency_hz[0] <= tuning.center_hz <= frequency_hz[-1]:
        raise InputError(
            f"{file}: it covers {frequency_hz[0]:,.12g} to {frequency_hz[-1]:,.12g} Hz, and the "
            f"receiver is at {tuning.center_hz:,.12g} Hz. Measure the path over that band."
        )
    first = int(named[0]) if named else 0
    return [
        FixedPath(
            first + port - 1,
            carries,
            *_line_fit(f"{file}, S{port + 1}1", frequency_hz, scattering[:, port, 0], tuning),
            tuning.center_hz,
        )
        for port in range(1, ports)
    ]


def _parse_touchstone(file: Path) -> tuple[Floats, Complexes]:
    """The frequencies, and the S parameters as (frequency, to port, from port)."""
    from skrf.io.touchstone import Touchstone

    text = read_text(file, MAX_TOUCHSTONE_BYTES, legacy=True)
    remedy = "Export it again from the network analyser, as S parameters."
    lines = [kept for line in text.split("\n") if (kept := line.partition("!")[0].strip())]
    if not any(line.startswith("#") for line in lines):
        raise InputError(f"{file}: no line such as '# Hz S RI R 50' gives its units. {remedy}")
    stated = re.findall(r"\.s(\d+)p$|\[number of ports\]\s*(\d+)", f"{text}\n{file}".lower())
    if any(not 2 <= int(a or b) <= _MAX_PORTS for a, b in stated):
        raise InputError(f"{file}: a path needs from 2 to {_MAX_PORTS} ports. {remedy}")
    # A comma has no other use in this format, and some analysers follow the computer's locale.
    stream = io.StringIO("\n".join(lines).replace(",", ".") + "\n")
    stream.name = file.name.lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            # Not skrf.Network, which first tries to unpickle the file.
            parsed = Touchstone(stream)
            frequency_hz, scattering = parsed.get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever a damaged line happens to cause
        raise InputError(f"{file}: not valid Touchstone ({error}). {remedy}") from None
    finite = np.isfinite(scattering).all() and np.isfinite(frequency_hz).all()
    if len(frequency_hz) < 2 or not finite or (np.diff(frequency_hz) <= 0).any():
        raise InputError(f"{file}: it needs two or more rising frequencies, all finite. {remedy}")
    return frequency_hz, scattering


def _line_fit(
    where: str, frequency_hz: Floats, through: Complexes, tuning: Tuning
) -> tuple[float, float, float]:
    """Delay in seconds, phase and gain at the centre, from the points in and around the band."""
    offset_hz = frequency_hz - tuning.center_hz
    low, high = np.searchsorted(offset_hz, np.array([-1, 1]) * USABLE_BAND * tuning.sample_rate_hz)
    near = slice(max(low - 2, 0), high + 2)
    offset_hz, through = offset_hz[near], through[near]
    if not (np.abs(np.log10(np.abs(through) + 1e-30)) < MAX_GAIN_DB / 60).all():
        raise InputError(f"{where}: beyond ±100 dB in the band. Make port 1 the path's input.")
    phase_deg = np.unwrap(np.angle(through, deg=True), period=360)
    steps_deg = np.diff(phase_deg)
    # A real path's phase falls with frequency. One that rises has wrapped between the points.
    if steps_deg.min() < -_WIDEST_STEP_DEG or steps_deg.mean() > 10:
        raise InputError(
            f"{where}: the phase moves too far between points to tell the delay. "
            "Measure with closer points."
        )
    span_hz = offset_hz[-1] - offset_hz[0]
    values = np.column_stack([phase_deg, 20 * np.log10(np.abs(through))])
    (slope_deg, _), (center_deg, gain_db) = np.polyfit(offset_hz / span_hz, values, 1)
    delay_s = float(-slope_deg / span_hz / 360)
    if abs(delay_s) > MAX_DELAY_S:
        raise InputError(f"{where}: a delay of over 1 ms. Check the unit of its frequencies.")
    return delay_s, float(center_deg), float(gain_db)
