"""Reads a station from a file or a preset, and writes one."""

import difflib
import json
import tomllib
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dsp.errors import InputError
from hardware.tables.text import read_text
from receiver.station.errors import Origin
from receiver.station.tables import Station, beam_table_numbers

MAX_FILE_BYTES = 1 << 20

_PRESETS = files("receiver.station") / "presets"


def preset_names() -> list[str]:
    names = (entry.name for entry in _PRESETS.iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def preset_text(name: str, otherwise: str = "no such preset") -> str:
    names = preset_names()
    if name.lower() not in names:
        near = difflib.get_close_matches(name.lower(), names, n=1)
        hint = f"Did you mean {near[0]}? " if near else ""
        raise InputError(
            f"{name}: {otherwise}. {hint}The presets are {', '.join(names)}.",
            code="no_such_station",
        )
    own = (_PRESETS / f"{name.lower()}.toml").read_text("utf-8")
    if 'kind = "simulated"' not in own:
        return own
    return own + "\n" + (_PRESETS / "radios.txt").read_text("utf-8")


def station_from(data: Any, origin: Origin) -> Station:
    try:
        return Station.model_validate(data)
    except ValidationError as error:
        raise origin.invalid(data, error) from None


def parse_toml(origin: Origin) -> dict[str, Any]:
    try:
        return tomllib.loads(origin.text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{origin.name}: not valid TOML: {error}. Write each key once, as key = value, with "
            'text in "straight quotes" and a point in numbers.',
            code="bad_toml",
        ) from None


def read_origin(name: str | Path) -> tuple[Origin, Path | None]:
    """The text of this file, with its path. If there is none, that of the preset of this name."""
    path = Path(name)
    if not path.exists() or path.is_dir():
        text = preset_text(str(name), "no such station file or preset")
        return Origin(f"preset {name}", text), None
    origin = Origin(str(path), read_text(path, MAX_FILE_BYTES, legacy=True))
    if not json.dumps(parse_toml(origin), ensure_ascii=False, default=str).isascii():
        # A code page does no harm in a comment, but a name must not be guessed at.
        read_text(path, MAX_FILE_BYTES)
    return origin, path


def read_station(name: str | Path, text: str | None = None) -> tuple[Station, Origin]:
    """The station in this file or preset, or in a `text` that is not yet saved under this name.

    The files that it names get absolute paths, taken from the station file's folder.
    """
    path, origin = Path(name), read_origin(name)[0] if text is None else Origin(str(name), text)
    station = station_from(data := parse_toml(origin), origin)
    origin = replace(origin, beam_tables=beam_table_numbers(data))
    lens = station.lens
    if lens.file is not None:
        lens = lens.model_copy(update={"file": str((path.parent / lens.file).absolute())})
    if (radar := station.radar) and radar.file is not None:
        radar = radar.model_copy(update={"file": str((path.parent / radar.file).absolute())})
    tables = {"lens": lens, "calibration": station.calibration.resolved(path.parent)}
    return station.model_copy(update=tables | {"radar": radar}), origin


def station_text(station: Station) -> str:
    """A station file that reads back as `station`."""
    import tomlkit

    data = station.model_dump(mode="json", exclude_none=True, exclude_defaults=True)
    whole = station.to_dict()
    sources = zip(whole["source"], data.get("source", ()), strict=True)
    if station.source:
        data["source"] = [{"kind": full["kind"]} | short for full, short in sources]
    return tomlkit.dumps({"version": station.version} | data | {"beam": whole["beam"]})
