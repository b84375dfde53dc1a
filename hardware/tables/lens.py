"""The table of the `measured` lens model: a feed's complex response against offset angle."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.figures import width_deg
from dsp.manifold.lens import FeedPattern, MeasuredLens
from dsp.notices import Notice, warning
from hardware.tables import far_field
from hardware.tables.far_field import Cut
from hardware.tables.reader import (
    DECIBELS,
    DEGREES,
    HERTZ,
    LIMIT_BYTES,
    Column,
    Table,
    of_s21,
    read_table,
)
from hardware.tables.text import read_text

# With three steps to a half-power width, a cubic spline stays about 55 dB from the true pattern.
STEPS_PER_WIDTH = 3
# Two readings of one angle may differ by this share of the peak voltage, and are averaged.
REPEAT_TOLERANCE = 0.05
LARGEST_PHASE_STEP_DEG = 45
# A pattern narrows in proportion to the frequency. Beyond this share, its nulls are misplaced.
FREQUENCY_TOLERANCE = 0.02
# A smaller number without a unit is not in hertz.
_LEAST_BARE_HZ = 1e6

_GAIN_UNITS = DECIBELS | dict.fromkeys(("dbi", "dbic", "dbm", "dbv"), 1.0)


_MAGNITUDE = ("gain", "amplitude", "amp", "magnitude", "mag", "log mag", "log magnitude", "level")
_RESPONSE = (
    Column(
        "gain",
        (*of_s21(*_MAGNITUDE, "power"), "s21", "s12", "db trc1 s21"),
        _GAIN_UNITS,
        required=False,
    ),
    Column(
        "phase",
        (*of_s21("phase", "phs", "arg"), "s21 deg", "s12 deg", "s21 ang", "ang trc1 s21"),
        DEGREES,
        required=False,
    ),
    Column("real", of_s21("real", "re"), required=False),
    Column("imag", of_s21("imag", "im", "imaginary"), required=False),
)
_PHI = Column("phi", ("φ",), DEGREES, required=False)
_PLACE = (
    Column("offset", ("offset angle", "angle", "theta", "θ", "azimuth", "az"), DEGREES),
    Column("feed", ("feed number",), required=False, whole=True),
    Column("channel", ("channel number",), required=False, whole=True),
    Column("frequency", ("freq",), {"": 1.0} | HERTZ, required=False),
)


@dataclass(frozen=True, eq=False)
class LensFromFile(MeasuredLens):
    name: str
    frequency_hz: float | None
    """At which the patterns were taken, if the file says."""

    def notices(self, frequency_hz: float) -> list[Notice]:
        """A warning if the patterns do not hold at this frequency."""
        ratio = frequency_hz / self.frequency_hz if self.frequency_hz else 1
        if abs(ratio - 1) <= FREQUENCY_TOLERANCE:
            return []
        text = (
            f"{self.name}: its pattern is that of {frequency_hz / ratio / 1e6:.6g} MHz, and is "
            f"used at {frequency_hz / 1e6:.6g} MHz, where the lobes are {1 / ratio:.0%} as wide. "
            "Widths, sidelobes and bearings will be off. Give a table for this frequency."
        )
        return [warning("lens_table_frequency", text, "lens.file")]


def _voltages(path: Path, table: Table) -> Complexes:
    """Each row's voltage, with the greatest of them 1."""
    values = table.values
    if any(" " in name for name in values):
        return far_field.copolar_voltage(path, table)
    if "real" in values and "imag" in values:
        voltage = values["real"] + 1j * values["imag"]
        if not voltage.any():
            raise InputError(f"{path}: every response is 0. Export the table again.")
        return np.asarray(voltage / np.abs(voltage).max())
    if "gain" not in values:
        raise InputError(
            f"{path}: no column gives the response. Add gain_db and phase_deg, or real and imag."
        )
    if "phase" not in values:
        raise InputError(
            f"{path}: the table has no phase. Feeds are summed as voltages, so add a phase_deg "
            'column, or use model = "aperture".'
        )
    gain_db, phase_deg = values["gain"], values["phase"]
    if not table.units["gain"] and gain_db.min() >= 0:
        raise InputError(f"{path}: the gain may be linear or in dB. Give it in dB, as gain_db.")
    if not table.units["phase"] and 0 < np.abs(phase_deg).max() < 7:
        raise InputError(
            f"{path}: the phase may be in degrees or radians. Head it phase_deg or phase_rad."
        )
    return np.asarray(10 ** ((gain_db - gain_db.max()) / 20) * np.exp(1j * np.radians(phase_deg)))


def _groups(path: Path, table: Table, geometry: Geometry) -> list[tuple[str, NDArray[np.intp]]]:
    """For each pattern, its name in a message and its rows."""
    key = next((key for key in ("channel", "feed") if key in table.values), None)
    if key is None:
        return [(str(path), np.arange(len(table.lines)))]
    count = geometry.channels if key == "channel" else geometry.feeds
    numbers = table.values[key]
    rule = f"Number the {key}s from 0 to {count - 1}, each lens's in ascending azimuth"
    for row in np.flatnonzero((numbers < 0) | (numbers >= count))[:1]:
        raise InputError(
            f"{path}, line {table.lines[row]}: the array has no {key} {numbers[row]:g}. {rule}."
        )
    for missing in np.setdiff1d(np.arange(count), numbers)[:1]:
        raise InputError(
            f"{path}: no rows for {key} {missing}. {rule}, or remove that column to use one "
            "pattern for all."
        )
    return [(f"{path}, {key} {n}", np.flatnonzero(numbers == n)) for n in range(count)]


def _pattern(
    where: str, angle_deg: Floats, voltage: Complexes, lines: NDArray[np.int64]
) -> FeedPattern:
    """The rows in ascending order within ±180°, with repeated angles averaged."""
    # Rounded, so that 359.9 and −0.1 are one angle.
    wrapped_deg = np.round((np.round(angle_deg, 6) + 180) % 360 - 180, 6)
    offset_deg, first, slot, count = np.unique(
        wrapped_deg, return_index=True, return_inverse=True, return_counts=True
    )
    apart = np.abs(voltage - voltage[first][slot]) > REPEAT_TOLERANCE * np.abs(voltage).max()
    for row in np.flatnonzero(apart)[:1]:
        raise InputError(
            f"{where}: lines {lines[first[slot[row]]]} and {lines[row]} give different responses "
            f"at {wrapped_deg[row]:g}°. Keep one cut and one polarisation, or tell the feeds apart "
            "with a feed or channel column."
        )
    mean = np.zeros(len(offset_deg), np.complex128)
    np.add.at(mean, slot, voltage / count[slot])
    if offset_deg[0] == -180:
        offset_deg, mean = np.append(offset_deg, 180.0), np.append(mean, mean[0])
    return FeedPattern(offset_deg, mean)


def _check(where: str, pattern: FeedPattern, needed_deg: tuple[float, float]) -> None:
    """Refuse a pattern from which a design would come out wrong."""
    offset_deg, level = pattern.offset_deg, np.abs(pattern.voltage)
    low, high = max(needed_deg[0], -90), min(needed_deg[1], 90)
    inner = offset_deg[np.abs(offset_deg) < 180]
    reach_deg = np.diff(offset_deg).min(initial=30)
    if len(inner) < 4 or inner[0] > low + reach_deg or inner[-1] < high - reach_deg:
        span = f"{inner[0]:g}° to {inner[-1]:g}°" if len(inner) else "nothing"
        raise InputError(
            f"{where}: {len(inner)} angles cover {span}, and sidelobes come from all of {low:g}° "
            f"to {high:g}°. Measure that range; mirror a symmetric pattern's half."
        )
    peak = int(level.argmax())
    width = width_deg(offset_deg, level, float(offset_deg[peak]))
    if not np.isfinite(width):
        raise InputError(f"{where}: the response has no main lobe. Is the gain in dB?")
    used = (offset_deg[1:] > needed_deg[0]) & (offset_deg[:-1] < needed_deg[1])
    steps_deg = np.diff(offset_deg) * used
    worst = int(steps_deg.argmax())
    if steps_deg[worst] > width / STEPS_PER_WIDTH:
        raise InputError(
            f"{where}: too coarse. It steps from {offset_deg[worst]:g}° to "
            f"{offset_deg[worst + 1]:g}°, and the main lobe is about {width:.2g}° wide. Measure "
            f"in steps of at most 1/{STEPS_PER_WIDTH} of that width."
        )
    if abs(offset_deg[peak]) > width / 2:
        raise InputError(
            f"{where}: the response peaks at {offset_deg[peak]:g}°. Give each angle as the offset "
            "from the feed's own axis, so that the peak is at 0°."
        )
    lobe = pattern.voltage[np.abs(offset_deg - offset_deg[peak]) <= width / 2]
    turn_deg = np.degrees(np.abs(np.angle(lobe[1:] * lobe[:-1].conj()))).max(initial=0)
    if turn_deg > LARGEST_PHASE_STEP_DEG:
        raise InputError(
            f"{where}: too coarse for its phase, which turns by {turn_deg:.0f}° in one step of the "
            "main lobe. Refer the phase to the centre of the lens, and check its unit."
        )
    # A voltage changes sign in a null, so with nulls a constant phase is a column left unfilled.
    beyond = level[peak:]
    has_null = (np.maximum.accumulate(beyond[::-1])[::-1] > 2 * beyond).any()
    if has_null and np.abs(np.angle(pattern.voltage * pattern.voltage[peak].conj())).max() < 1e-6:
        raise InputError(
            f"{where}: the phase is the same at every angle, even across nulls, so the table has "
            'no phase. Measure it, or use model = "aperture".'
        )


def _read(path: Path) -> Table:
    text = read_text(path, LIMIT_BYTES, legacy=True)
    if text.lstrip().startswith("// CST Farfield Source"):
        return far_field.read_cst_source(path, text)
    if far_field.is_grasp(text):
        return far_field.read_grasp_cuts(path, text)

    def columns(headings: list[str]) -> tuple[Column, ...]:
        named = {c.name for c in _RESPONSE if any(c.unit_in(h) is not None for h in headings)}
        plain = named >= {"gain", "phase"} or named >= {"real", "imag"}
        components = [] if plain else far_field.component_columns(path, headings)
        return _PLACE + ((_PHI, *components) if components else _RESPONSE)

    table = read_table(path, _PLACE + _RESPONSE, columns, text)
    return far_field.with_stated_frequencies(table, text)


def _one_frequency(path: Path, table: Table, wanted_hz: float | None) -> tuple[Table, float | None]:
    """The rows of the frequency nearest to the wanted one, and that frequency, if it is known."""
    stated_hz = np.unique(table.values.get("frequency", [0.0]))
    known = stated_hz[0] >= _LEAST_BARE_HZ
    if len(stated_hz) == 1:
        return table, float(stated_hz[0]) if known else None
    if not (known and wanted_hz):
        remedy = "give the station a [tuning]" if known else "write their unit in the heading"
        raise InputError(
            f"{path}: the table holds {len(stated_hz)} frequencies. Keep the rows of the one "
            f"nearest to your beams, or {remedy} to have it chosen.",
            code="several_frequencies",
        )
    nearest_hz = float(stated_hz[np.abs(stated_hz - wanted_hz).argmin()])
    return table.rows(table.values["frequency"] == nearest_hz), nearest_hz


def read_lens_table(
    path: Path, geometry: Geometry, center_hz: float | None = None, cut: Cut | None = None
) -> LensFromFile:
    """Read one pattern for all feeds, or one for each value of a `feed` or `channel` column.

    Of several frequencies, the one nearest to `center_hz` is taken.
    """
    table, frequency_hz = _one_frequency(path, _read(path), center_hz)
    table = far_field.one_cut(path, table, cut or Cut())
    voltage = _voltages(path, table)
    groups = _groups(path, table, geometry)
    patterns = []
    for number, (where, rows) in enumerate(groups):
        points = table.values["offset"][rows], voltage[rows]
        if "phi" in table.values:
            points = far_field.along_cut(points[0], table.values["phi"][rows], points[1])
        pattern = _pattern(where, *points, table.lines[rows])
        feeds_deg = geometry.feed_angles_deg
        if len(groups) > 1:
            feeds_deg = (feeds_deg[number % geometry.feeds],)
        _check(where, pattern, (-90 - max(feeds_deg), 90 - min(feeds_deg)))
        patterns.append(pattern)
    return LensFromFile(tuple(patterns), path.name, frequency_hz)
