"""Far-field tables as CST, HFSS and FEKO export them: polarisation components along theta and phi.

Their headings apply a function to a component, as in `Abs(Copol)[dBi]`, `ang_deg(rETheta) [deg]`
or `Re(Etheta)`.
"""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.errors import InputError
from hardware.tables.reader import DEGREES, Column, Table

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


def along_cut(
    where: str, theta_deg: Floats, phi_deg: Floats, voltage: Complexes
) -> tuple[Floats, Complexes]:
    """Offset angles and voltages along the one plane that the rows lie in."""
    if not np.ptp(theta_deg):
        return phi_deg, voltage
    phi_deg = np.round(phi_deg, 4) % 360
    if (planes := len(np.unique(np.round(phi_deg % 180, 4)))) > 1:
        raise InputError(
            f"{where}: it holds {planes} cuts at different phi. Export the one in the plane of "
            "the lens's feeds."
        )
    far = phi_deg >= 180
    if far.all() or not far.any():
        return theta_deg, voltage
    # The unit vectors of theta and phi reverse across the axis, and those of Ludwig 3 do not.
    one, other = (voltage[half][np.abs(theta_deg[half]).argmin()] for half in (far, ~far))
    sign = 1 if (one * other.conj()).real >= 0 else -1
    return np.where(far, -theta_deg, theta_deg), np.where(far, sign * voltage, voltage)
