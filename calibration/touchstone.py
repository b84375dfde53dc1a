"""A path's delay, phase and gain from a network analyser's Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from calibration.channel import MAX_GAIN_DB, wrap_deg
from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.kernel.branches import USABLE_BAND
from dsp.notices import Report, warning
from hardware.source import Tuning
from hardware.tables.reader import numbered_lines
from hardware.tables.text import read_text

MAX_DELAY_S = 1e-3
MAX_BYTES = 64 << 20
# The parser takes about 100 bytes for each. Four ports at 50,000 points stay below this.
MAX_NUMBERS = 2_000_000
_MAX_PORTS = 1024
_WIDEST_STEP_DEG = 120
# Points this far apart cannot tell two paths that differ by 100 ns, or 20 m of cable.
_COARSE_STEP_HZ = 10e6
# A cable's phase follows a straight line within this, and that line passes 0° at 0 Hz.
_CABLE_DEG = 25
_MOST_TURNS = 8

# A count of ports, as in 3port or 4-port-splitter, is no channel, nor is a number with a unit.
_COUNT = r"(?<![a-z0-9])(?:\d\d?(?:port|ch[a-z]*)|(?:\d|two|three|four)-?port(?![0-9]))"
_NUMBER = r"[-_ ]?(\d{1,9})(?![\d]|[.,]\d| ?(?:[kmg]?hz|[cm]?m|ft|db|ns|way)(?![a-z]))"


def channels_in_name(file: Path) -> set[int]:
    """The channels that a name such as cable-ch7 gives, or else the ports."""
    name = re.sub(_COUNT, "", file.stem.lower())
    found = (re.findall(f"(?<![a-z]){word}{_NUMBER}", name) for word in ("ch(?:an|annel)?", "port"))
    return set(map(int, next(filter(None, found), [])))


def read_touchstone(file: Path) -> tuple[Floats, Complexes]:
    """The frequencies, rising, and the S parameters from port 1, as (frequency, to port)."""
    from skrf.io.touchstone import Touchstone

    text = read_text(file, MAX_BYTES, legacy=True)
    remedy = "Export it again from the network analyser, as S parameters."
    # A comma has no other use in this format, and some analysers follow the computer's locale.
    stream, count = io.StringIO(), 0
    for _, line in numbered_lines(text, file):
        if kept := line.partition("!")[0].strip():
            stream.write(kept.replace(",", ".") + "\n")
        if (count := count + len(kept.split())) > MAX_NUMBERS:
            raise InputError(
                f"{file}: over {MAX_NUMBERS:,} numbers. Export fewer points, around your band.",
                code="table_too_large",
            )
    if not re.search(r"^\s*#", text, re.MULTILINE):
        raise InputError(f"{file}: no line such as '# Hz S RI R 50' gives its units. {remedy}")
    stated = re.findall(r"(?i)\[number of ports\]\s*(\d+)", text)
    stated += re.findall(r"(?i)\.s(\d+)p$", file.name)
    if any(len(ports) > 4 or not 1 <= int(ports) <= _MAX_PORTS for ports in stated):
        raise InputError(f"{file}: up to {_MAX_PORTS} ports can be read. {remedy}")
    stream.name = file.name.lower()
    stream.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            # Not skrf.Network, which first tries to unpickle the file.
            frequency_hz, scattering = Touchstone(stream).get_sparameter_arrays()
    except Exception as error:  # its parser raises whatever a damaged line happens to cause
        raise InputError(f"{file}: not valid Touchstone ({error}). {remedy}") from None
    # The segments of a sweep often share the point at which they meet.
    distinct_hz, slot, repeats = np.unique(frequency_hz, return_inverse=True, return_counts=True)
    finite = np.isfinite(scattering).all() and np.isfinite(distinct_hz).all()
    if len(distinct_hz) < 2 or not finite:
        raise InputError(f"{file}: it needs two or more frequencies, and finite values. {remedy}")
    mean = np.zeros((len(distinct_hz), scattering.shape[1]), np.complex128)
    np.add.at(mean, slot, scattering[:, :, 0] / repeats[slot, None])
    return distinct_hz, mean


def _cable_delays_s(frequency_hz: Floats, through: Complexes) -> list[float]:
    """The delays of the cables that this sweep could be of, if it can tell.

    Even points fit any delay that is greater by whole turns a step. Only for some of these does
    the phase also begin at 0° at 0 Hz, which a sweep shows if it begins near there.
    """
    steps_hz = np.diff(frequency_hz)
    step_hz = steps_hz.mean()
    wide = len(steps_hz) >= 8 and frequency_hz[0] < frequency_hz[-1] / 2
    if not wide or np.ptp(steps_hz) > 1e-3 * step_hz:
        return []
    turn = np.angle(np.vdot(through[:-1], through[1:])) / (2 * np.pi)
    steps = np.arange(len(through))
    rest_deg = np.degrees(np.unwrap(np.angle(through * np.exp(-2j * np.pi * turn * steps))))
    slope_deg, first_deg = np.polyfit(steps, rest_deg, 1)
    if np.std(rest_deg - slope_deg * steps) > _CABLE_DEG:
        return []
    delays_s = (np.arange(_MOST_TURNS + 1) - turn - slope_deg / 360) / step_hz
    at_zero_deg = wrap_deg(first_deg + 360 * frequency_hz[0] * delays_s)
    fits = (np.abs(at_zero_deg) < _CABLE_DEG) & (delays_s * step_hz > -10 / 360)
    return list(delays_s[fits])


def fit_line(
    where: str, frequency_hz: Floats, through: Complexes, tuning: Tuning, tell: Report
) -> tuple[float, float, float]:
    """Delay in seconds, phase and gain at the centre, from the points in and around the band."""
    offset_hz = frequency_hz - tuning.center_hz
    low, high = np.searchsorted(offset_hz, np.array([-1, 1]) * USABLE_BAND * tuning.sample_rate_hz)
    near = slice(max(low - 2, 0), high + 2)
    offset_hz, points = offset_hz[near], through[near]
    if not (np.abs(np.log10(np.abs(points) + 1e-30)) < MAX_GAIN_DB / 60).all():
        raise InputError(f"{where}: beyond ±100 dB in the band. Make port 1 the path's input.")
    step_hz, cables_s = np.diff(offset_hz).max(), _cable_delays_s(frequency_hz, through)
    coarse = step_hz > 1.001 * _COARSE_STEP_HZ
    # With close points, a delay of more turns is less likely than an amplifier's own phase.
    known_s = cables_s[0] if cables_s and (coarse or cables_s[0] * step_hz < 0.5) else 0.0
    rest = points * np.exp(2j * np.pi * offset_hz * known_s)
    phase_deg = np.unwrap(np.angle(rest, deg=True), period=360)
    steps_deg = np.diff(phase_deg)
    # A real path's phase falls with frequency. One that rises has wrapped between the points.
    if steps_deg.min() < -_WIDEST_STEP_DEG or steps_deg.mean() > 10 + 360 * step_hz * known_s:
        raise InputError(
            f"{where}: the phase moves too far between points to tell the delay. "
            "Measure with closer points.",
            code="sweep_too_coarse",
        )
    span_hz = offset_hz[-1] - offset_hz[0]
    values = np.column_stack([phase_deg, 20 * np.log10(np.abs(points))])
    (slope_deg, _), (center_deg, gain_db) = np.polyfit(offset_hz / span_hz, values, 1)
    delay_s = float(known_s - slope_deg / span_hz / 360)
    if abs(delay_s) > MAX_DELAY_S:
        raise InputError(f"{where}: a delay of over 1 ms. Check the unit of its frequencies.")
    # By how many turns a step each possible cable differs from the result.
    turns = [round((cable_s - delay_s) * step_hz) for cable_s in cables_s]
    confirmed = turns[:1] == [0] and 1 not in turns and delay_s * step_hz < 1
    if (coarse and not confirmed) or (turns and turns[0]):
        text = (
            f"{where}: taken as {delay_s * 1e9:.4g} ns, but points {step_hz / 1e6:.4g} MHz apart "
            f"fit any delay that differs by a multiple of {1e9 / step_hz:.4g} ns. If the path's "
            "length does not bear that out, measure with closer points."
        )
        tell(warning("delay_ambiguous", text))
    return delay_s, float(wrap_deg(center_deg)), float(gain_db)
