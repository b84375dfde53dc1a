"""A station file that is being edited. It may be wrong or unfinished, and says where."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError

from calibration.settings import PATH_KEYS
from dsp.errors import InputError
from dsp.geometry import LENSES
from dsp.notices import Notice, error, warning
from hardware.radios.settings import SoapySettings, channel_map, same_radio
from hardware.settings import Key, Settings
from hardware.tables.text import write_text
from receiver.station.editing import with_value, without
from receiver.station.errors import Origin, faults, key_path
from receiver.station.file import parse_toml, read_origin, read_station, station_text
from receiver.station.schema import KeySchema, keys_of
from receiver.station.tables import VERSION, Station

FILE_KEYS: tuple[Key, ...] = (
    ("lens", "file"),
    ("radar", "file"),
    *(("calibration", k) for k in ("file", *PATH_KEYS)),
)
"""The keys that name files, counting from the station file's folder."""
_EMPTY = f'version = {VERSION}\n\n[array]\n\n[tuning]\n\n[[beam]]\nname = "main"\n'


@dataclass(frozen=True)
class Table:
    """A table that the file has, or that could be added to it."""

    key: Key
    schema: KeySchema
    values: Mapping[str, Any] | None
    """None if the file does not have it."""

    @property
    def model(self) -> type[Settings] | None:
        return self.schema.model(self.values)

    @property
    def keys(self) -> list[KeySchema]:
        """Those that hold values, the required ones first, and then any that do not belong."""
        known, values = keys_of(self.model) if self.model else {}, self.values or {}
        own = sorted((k for k in known.values() if not k.models), key=lambda k: not k.required)
        odd = (n for n in values if n not in known or not _is_as_declared(known[n], values[n]))
        return own + [KeySchema(name) for name in odd]


def _is_as_declared(key: KeySchema, value: Any) -> bool:
    """False for a value in the place of a table, or a table in the place of a list of them."""
    if not key.models:
        return True
    if key.listed:
        return isinstance(value, list) and all(isinstance(each, dict) for each in value)
    return isinstance(value, dict)


def _tables(table: Table) -> Iterator[Table]:
    yield table
    if table.values is None or table.model is None:
        return
    for name, key in keys_of(table.model).items():
        value = table.values.get(name)
        if key.models and (value is None or _is_as_declared(key, value)):
            if not key.listed:
                yield from _tables(Table((*table.key, name), key, value))
                continue
            for number, each in enumerate([*(value or ()), None]):
                yield from _tables(Table((*table.key, name, number), key, each))


class Draft:
    def __init__(self, text: str = _EMPTY, name: str = "new station", path: Path | None = None):
        self.name, self.path = name, path
        """A preset and a new station have no path."""
        self._saved_text = text
        self._hold(text)

    def _hold(self, text: str) -> None:
        self.data, self.text = parse_toml(Origin(self.name, text)), text
        self.tables = list(_tables(Table((), KeySchema("", models=[Station]), self.data)))
        """In the schema's order, each before those within it. The first one is the whole file."""

    @classmethod
    def unsaved(cls, text: str) -> Self:
        """A new station that has this text."""
        (draft := cls())._hold(text)
        return draft

    @classmethod
    def open(cls, name: str | Path) -> Self:
        """A file or a preset. It must be TOML, but need not be a station that works."""
        origin, path = read_origin(name)
        return cls(origin.text, path.name if path else str(name), path and path.absolute())

    @property
    def changed(self) -> bool:
        return self.text != self._saved_text

    @property
    def changed_elsewhere(self) -> bool:
        """Whether the file is no longer as it was read or saved."""
        with suppress(InputError):
            return bool(self.path and read_origin(self.path)[0].text != self._saved_text)
        return False

    def get(self, key: Key) -> Any:
        value: Any = self.data
        with suppress(KeyError, IndexError, TypeError):
            for part in key:
                value = value[part]
            return value
        return None

    def set(self, key: Key, value: Any) -> None:
        """None removes the key or the table."""
        if value != self.get(key) or isinstance(value, bool) != isinstance(self.get(key), bool):
            text = self.text
            self._hold(without(text, key) if value is None else with_value(text, key, value))

    def add(self, key: Key) -> None:
        """A table with nothing but its defaults. A further beam needs a name of its own."""
        if key[0] != "beam":
            self.set(key, {})
            return
        taken = {str(beam.get("name", "main")).casefold() for beam in self.get(("beam",)) or ()}
        names = ["main", *(f"beam{n}" for n in range(2, len(taken) + 2))]
        self.set(key, {"name": next(name for name in names if name not in taken)})

    @property
    def simulated(self) -> bool:
        return str(self.get(("source", 0, "kind"))).strip().lower() == "simulated"

    def has_radio(self, args: str) -> bool:
        station, radio = self.wiring[0], SoapySettings(args=args)
        return station is not None and any(same_radio(radio, each) for each in station.radios)

    def add_source(self, table: dict[str, Any]) -> Key:
        """A radio takes the place of the simulator, and the simulator that of all radios.

        Where the other radios say which feeds they serve, this one gets the first that is free.
        """
        if self.simulated or table["kind"] == "simulated":
            self.set(("source",), None)
        sources, (station, served) = self.get(("source",)) or [], self.wiring
        if station and any("feeds" in source for source in sources):
            feeds = station.geometry.feeds
            free = set(range(LENSES * feeds)).difference(*served)
            for channel in sorted(free)[:1]:
                table = table | {"lens": f"A{channel // feeds + 1}", "feeds": [channel % feeds]}
        self.set(key := ("source", len(sources)), table)
        return key

    @property
    def station(self) -> Station | None:
        return _valid(self.data)

    @property
    def wiring(self) -> tuple[Station | None, tuple[tuple[int, ...], ...]]:
        """As much as is right so far: the array, and the channels that each radio serves."""
        for names in (
            ("array", "lens", "source"),
            ("array", "lens"),
            ("array", "source"),
            ["array"],
        ):
            if station := _valid({name: self.data[name] for name in names if name in self.data}):
                for count in range(len(station.radios), 0, -1):
                    with suppress(InputError):
                        return station, channel_map(station.radios[:count], station.geometry)
                return station, ()
        return None, ()

    @property
    def notices(self) -> list[Notice]:
        """What the text alone shows to be wrong or missing, each with its key."""
        try:
            station = Station.model_validate(self.data)
            if station.radios:
                channel_map(station.radios, station.geometry)
        except ValidationError as invalid:
            return [
                error(code, text, key_path(key)) for key, text, code in faults(self.data, invalid)
            ]
        except InputError as fault:
            return [error(fault.code, str(fault), fault.key or "source", fault.channels)]
        text = "Only a replay can do without this."
        missing = [name for name in ("tuning", "source") if not getattr(station, name)]
        return [warning("missing_key", text, name) for name in missing]

    def take(self, station: Station, before: Station) -> None:
        """Change whatever differs between two stations, of which `before` is this file's."""
        self._take((), before.to_dict(), station.to_dict(), tomllib.loads(station_text(station)))

    def _take(self, key: Key, old: Any, new: Any, short: Any) -> None:
        """`short` is `new` without its defaults."""
        given = self.get(key)
        if old == new:
            return
        if isinstance(old, dict) and isinstance(new, dict):
            for name in old | new:
                self._take((*key, name), old.get(name), new.get(name), (short or {}).get(name))
        elif not any(isinstance(each, dict) for each in _items(old) + _items(new)):
            self.set(key, new)
        elif not isinstance(old or new, list):
            self.set(key, new and (short or {}))
        elif len(old) == len(new) == len(given or ()) and not _has_fan(given):
            for number, values in enumerate(zip(old, new, short, strict=True)):
                self._take((*key, number), *values)
        else:
            self.set(key, None)
            for number, table in enumerate(short or ()):
                self.set((*key, number), table)

    def name_file(self, key: Key, path: Path) -> None:
        """Have a key name this file, after any that it lists. One nearby gets a relative name."""
        near = self.path is not None and path.is_relative_to(self.path.parent)
        name = str(path.relative_to(self.path.parent) if near and self.path else path)
        self.set(key, [*_items(self.get(key) or []), name] if key[-1] in PATH_KEYS else name)

    def moved_to(self, path: Path) -> Self:
        """A copy for another place, which still names the same files."""
        folder, path = (self.path.parent if self.path else Path.cwd()), path.absolute()
        moved = type(self)(self.text, path.name, path)
        for key in FILE_KEYS if folder != path.parent else ():
            names = [
                os.path.relpath((folder / name).resolve(), path.parent.resolve())
                if isinstance(name, str) and not Path(name).is_absolute()
                else name
                for name in _items(self.get(key))
            ]
            moved.set(key, names if isinstance(self.get(key), list) else names[0])
        return moved

    def save(self, path: Path) -> None:
        moved = self.moved_to(path)
        write_text(path.resolve(), moved.text)
        self.name, self.path, self._saved_text = moved.name, moved.path, moved.text
        self._hold(moved.text)


def commented_text(station: Station, began_from: str | None, path: Path) -> str:
    """A file at `path` for the station, with the comments of the file or preset that it was."""
    if began_from is not None:
        with suppress(InputError):  # that file may be gone or broken by now
            draft = Draft.open(began_from).moved_to(path)
            draft.take(station, read_station(began_from)[0])
            return draft.text
    return station_text(station)


def _items(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _has_fan(tables: list[dict[str, Any]]) -> bool:
    return any(isinstance(table.get("steer_deg"), list) for table in tables)


def _valid(data: dict[str, Any]) -> Station | None:
    with suppress(ValidationError):
        return Station.model_validate(data)
    return None
