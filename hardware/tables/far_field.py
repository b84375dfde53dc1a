"""Far-field files as CST, HFSS, FEKO and GRASP write them: polarisation components along cuts.

A table's headings apply a function to a component, as in `Abs(Copol)[dBi]`, `Re(Etheta)` or
`ang_deg(rETheta) [deg]`. CST's .ffs and GRASP's .cut have no headings, and are read by position.
"""

import math
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from hardware.tables.reader import DEGREES, HERTZ, Column, Line, Table, numbered_lines

# The co-polar component must exceed every other by this much, at their peaks.
LEAST_POLARISATION_DB = 6

_HEADING = re.compile(
    r"\"?(?P<function>abs|mag|db(?:10|20)?(?:normalize)?|phase|c?ang_(?:deg|rad)|re|im)\s*\(\s*"
    r"(?P<quantity>re|e|realizedgain|gain|dir|)"
    r"(?P<component>theta|phi|copol|cross|horiz|verti|left|right|[lr]hcp|l3[xy]|[xyz]|s\(\d+,\d+\))"
    r"\s*\)[^\[]*(?:\[(?P<unit>[^\]]*)\])?"
)
_POWERS = ("realizedgain", "gain", "dir")
_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "v/m": 1.0, "mv/m": 1e-3}
_FREQUENCY_LINE = re.compile(
    r"^[#!%/ \t]+freq(?:uency)? *[:=] *\+?(\d+\.?\d*(?:e[+-]?\d\d?\d?)?) *([kmg]?hz)? *$",
    re.IGNORECASE | re.MULTILINE | re.ASCII,
)
# The pairs of components that GRASP's ICOMP stands for.
_GRASP_COMPONENTS = {1: ("theta", "phi"), 2: ("right", "left"), 3: ("co", "cross")}


@dataclass(frozen=True)
class Cut:
    """The plane to take from a file that holds several. At most one of the two is given."""

    phi_deg: float | None = None
    theta_deg: float | None = None


def _meaning(match: re.Match[str], of_power: bool) -> tuple[str, float] | None:
    """What a column holds (db, voltage, power, phase, real or imag), and its factor."""
    function, unit = match["function"].removesuffix("normalize"), (match["unit"] or "").strip(" .")
    power = match["quantity"] in _POWERS or (of_power and not match["quantity"])
    if function.startswith("db"):
        return "db", (10 if power else 20) / int(function[2:]) if function[2:] else 1.0
    if "ang" in function or function == "phase":
        factor = DEGREES.get(unit or function.partition("_")[2])
        return None if factor is None else ("phase", factor)
    if function in ("abs", "mag") and unit.startswith("db"):
        return "db", 1.0
    if unit and unit not in _VOLTS:
        return None
    kind = {"re": "real", "im": "imag"}.get(function, "power" if power and not unit else "voltage")
    return kind, _VOLTS.get(unit, 1.0)


def component_columns(path: Path, headings: Sequence[str]) -> list[Column]:
    """A column, named as in "copol phase", for each heading of a component."""
    # CST leaves a linear unit empty, and only the heading of the total tells power from voltage.
    of_power = any(re.match(r"abs\s*\(\s*(dir|gain|grlz)", text.lower()) for text in headings)
    columns: dict[str, tuple[Column, str]] = {}
    for position, heading in enumerate(headings):
        if not (match := _HEADING.match(unicodedata.normalize("NFKC", heading).lower())):
            continue
        if (meaning := _meaning(match, of_power)) is None:
            raise InputError(
                f"{path}: the unit of {heading!r} is not understood. Export it in dB or degrees."
            )
        name = f"{match['component']} {meaning[0]}"
        column = Column(name, units={"": meaning[1]}, position=position)
        first, source = columns.setdefault(name, (column, match["function"] + match["quantity"]))
        if first is not column and source == match["function"] + match["quantity"]:
            raise InputError(
                f"{path}: {headings[first.position or 0]!r} and {heading!r} hold different cuts, "
                "frequencies or feeds. Export one, or list the feeds under a feed column."
            )
    return [column for column, _ in columns.values()]


def _field(values: dict[str, Floats], component: str) -> tuple[Floats, Floats | None] | None:
    """A component's level in dB, and its phase in degrees if the table has one."""
    parts = {
        key.rpartition(" ")[2]: v for key, v in values.items() if key.startswith(f"{component} ")
    }
    if "real" in parts and "imag" in parts:
        voltage = parts["real"] + 1j * parts["imag"]
        parts |= {"voltage": np.abs(voltage), "phase": np.angle(voltage, deg=True)}
    if "db" in parts:
        return parts["db"], parts.get("phase")
    for kind, per_decade_db in (("voltage", 20), ("power", 10)):
        if kind in parts:
            return per_decade_db * np.log10(np.maximum(parts[kind], 1e-300)), parts.get("phase")
    return None


def copolar_voltage(path: Path, table: Table) -> Complexes:
    """Each row's voltage in the strongest component, with the greatest of them 1."""
    components = dict.fromkeys(key.partition(" ")[0] for key in table.values if " " in key)
    fields = {name: field for name in components if (field := _field(table.values, name))}
    if not fields:
        raise InputError(
            f"{path}: no column gives the magnitude of one polarisation. Export that of the "
            "co-polar component with its phase, not the total."
        )
    peaks_db = {name: level_db.max() for name, (level_db, _) in fields.items()}
    best, *others = sorted(peaks_db, key=lambda name: -peaks_db[name])
    if others and best != "copol" and peaks_db[best] - peaks_db[others[0]] < LEAST_POLARISATION_DB:
        raise InputError(
            f"{path}: its components {best} and {others[0]} are about equally strong, so neither "
            "is plainly the co-polar one. Keep the columns of the polarisation that you receive."
        )
    level_db, phase_deg = fields[best]
    if phase_deg is None:
        raise InputError(
            f"{path}: its strongest component, {best}, has no phase. Feeds are summed as voltages, "
            "so export its phase too."
        )
    return np.asarray(10 ** ((level_db - peaks_db[best]) / 20) * np.exp(1j * np.radians(phase_deg)))


def one_cut(path: Path, table: Table, cut: Cut) -> Table:
    """The rows that lie in one plane."""
    if "phi" not in table.values:
        return table
    theta_deg = np.round(table.values["offset"], 4)
    plane_deg = np.round(np.round(table.values["phi"], 4) % 180, 4)
    if cut.theta_deg is not None:
        chosen = np.isclose(theta_deg, cut.theta_deg, atol=1e-3)
    elif cut.phi_deg is not None:
        chosen = np.isclose(plane_deg, cut.phi_deg % 180, atol=1e-3)
    else:
        chosen = np.full(len(theta_deg), not (np.ptp(theta_deg) and np.ptp(plane_deg)))
    if not chosen.any():
        planes = np.unique(plane_deg)
        listed = ", ".join(f"{phi:g}°" for phi in planes[:4]) + ", …" * (len(planes) > 4)
        raise InputError(
            f"{path}: it holds {len(planes)} cuts at different phi ({listed}). Under [lens], name "
            "the one in the plane of the feeds with cut_phi_deg, or give cut_theta_deg = 90 if "
            "the feed looks along x.",
            code="cut_needed",
        )
    return table.rows(chosen)


def along_cut(theta_deg: Floats, phi_deg: Floats, voltage: Complexes) -> tuple[Floats, Complexes]:
    """Offset angles and voltages along the one plane that the rows lie in."""
    if not np.ptp(theta_deg):
        return phi_deg, voltage
    far = np.round(phi_deg, 4) % 360 >= 180
    if far.all() or not far.any():
        return theta_deg, voltage
    # The unit vectors of theta and phi reverse across the axis, and those of Ludwig 3 do not.
    one, other = (voltage[half][np.abs(theta_deg[half]).argmin()] for half in (far, ~far))
    sign = 1 if (one * other.conj()).real >= 0 else -1
    return np.where(far, -theta_deg, theta_deg), np.where(far, sign * voltage, voltage)


def with_stated_frequencies(table: Table, text: str) -> Table:
    """The table with the frequency that a comment above each row states, as FEKO's does."""
    lines, stated_hz, line, at = [], [], 1, 0
    for match in _FREQUENCY_LINE.finditer(text):
        line, at = line + text.count("\n", at, match.start()), match.start()
        lines.append(line)
        stated_hz.append(float(match[1]) * HERTZ[(match[2] or "hz").lower()])
    if "frequency" in table.values or not lines or lines[0] > table.lines[0]:
        return table
    frequency_hz = np.array(stated_hz)[np.searchsorted(lines, table.lines) - 1]
    return replace(table, values=table.values | {"frequency": frequency_hz})


def _numbers(line: str) -> list[float]:
    """The numbers of a line, or none if it holds anything else."""
    with suppress(ValueError):
        return [float(word) for word in line.partition("//")[0].replace(",", " ").split()]
    return []


def _damaged(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}. Export the file again.", code="file_damaged")


def _block(path: Path, lines: Iterator[Line], after: int, count: float, width: int) -> Floats:
    """The next `count` rows of `width` numbers, each with its line's number before it."""
    rows = array("d")
    filled = ((number, line) for number, line in lines if line.partition("//")[0].strip())
    for number, line in islice(filled, int(count) if 0 < count < 1e9 else 0):
        rows.extend([number, *(row := _numbers(line))])
        if len(row) != width or not all(map(math.isfinite, row)):
            raise _damaged(path, number, f"this is not a row of {width} finite numbers")
    if not rows or len(rows) != count * (width + 1):
        raise _damaged(path, after, f"the {count:,.0f} rows that it announces do not follow")
    return np.asarray(rows).reshape(-1, width + 1)


def _components(rows: Floats, names: tuple[str, str]) -> Table:
    """From rows of the line, phi, theta, and the real and imaginary parts of two components."""
    keys = ("phi", "offset", *(f"{name} {part}" for name in names for part in ("real", "imag")))
    return Table(dict(zip(keys, rows.T[1:], strict=False)), {}, rows[:, 0].astype(np.int64), ())


def read_cst_source(path: Path, text: str) -> Table:
    """CST's .ffs: a version, a count, three powers and a frequency for each block, the blocks."""
    lines, scalars, blocks = numbered_lines(text, path), array("d"), []
    for number, line in lines:
        if len(numbers := _numbers(line)) == 1:
            scalars.extend(numbers)
        elif len(numbers) == 2:
            blocks.append(_block(path, lines, number, numbers[0] * numbers[1], 6))
    frequencies_hz = scalars[5::4]
    if not blocks or len(blocks) != len(frequencies_hz) or not all(map(math.isfinite, scalars)):
        raise _damaged(path, 1, "it does not hold a far field for each of its frequencies")
    table = _components(np.concatenate(blocks), ("theta", "phi"))
    table.values["frequency"] = np.repeat(frequencies_hz, list(map(len, blocks)))
    return table


def is_grasp(text: str) -> bool:
    """Whether a title and the seven numbers of a cut come before a row of four or six."""
    counts = [len(_numbers(line)) for line in text[:2000].split("\n")[1:3]]
    return counts in ([7, 4], [7, 6])


def read_grasp_cuts(path: Path, text: str) -> Table:
    """GRASP's .cut: for each cut a title, a line that describes it, and its rows."""
    lines = numbered_lines(text, path)
    blocks: dict[tuple[float, float], Floats] = {}
    names = None
    for number, line in lines:
        if len(head := _numbers(line)) != 7:
            continue
        first_deg, step_deg, count, fixed_deg, polarisation, kind, components = head
        these = _GRASP_COMPONENTS.get(int(abs(polarisation)) if abs(polarisation) < 9 else 0)
        known = these and kind in (1, 2) and components in (2, 3) and math.isfinite(sum(head))
        if not known or (names := names or these) != these:
            raise _damaged(path, number, "only polar and conical cuts with ICOMP 1 to 3 are read")
        if (kind, fixed_deg) in blocks:
            raise InputError(
                f"{path}, line {number}: the cut at {fixed_deg:g}° comes again, as it does for "
                "another frequency, and this format does not name them. Export one frequency.",
                code="several_frequencies",
            )
        rows = _block(path, lines, number, count, 2 * int(components))
        angles_deg = np.full(len(rows), fixed_deg), first_deg + step_deg * np.arange(len(rows))
        phi_deg, theta_deg = angles_deg if kind == 1 else angles_deg[::-1]
        blocks[kind, fixed_deg] = np.c_[rows[:, 0], phi_deg, theta_deg, rows[:, 1:5]]
    if names is None:
        raise _damaged(path, 2, "no line of seven numbers describes a cut")
    return _components(np.concatenate(list(blocks.values())), names)
