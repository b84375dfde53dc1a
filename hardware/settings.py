"""The base of every table in a station file: strict about keys and numbers, easy about case."""

import difflib
from collections.abc import Sequence
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator, model_validator

Key = tuple[str | int, ...]
"""The way to a value, such as ("beam", 0, "name")."""

Metres = Annotated[float, Field(gt=0, le=1e6)]


class KeyedError(ValueError):
    """A fault of a whole table. `key` leads from there to the value to change."""

    def __init__(self, key: Key, message: str, code: str = "bad_value") -> None:
        super().__init__(message)
        self.key, self.code = key, code


def check_tilts(key: str, azimuths_deg: Sequence[float], tilts_deg: Sequence[float]) -> None:
    """Refuse tilts that do not make one direction with each azimuth."""
    if len(tilts_deg) != len(azimuths_deg):
        text = f"{len(tilts_deg)} tilts for {len(azimuths_deg)} azimuths. Give one for each"
        raise KeyedError((key,), text)
    for azimuth_deg, tilt_deg in zip(azimuths_deg, tilts_deg, strict=True):
        if abs(tilt_deg) > (most_deg := abs(90 - abs(azimuth_deg))) + 1e-9:
            raise KeyedError(
                (key,),
                f"no direction has an azimuth of {azimuth_deg:g}° and a tilt of {tilt_deg:g}°. "
                f"Keep the tilt within ±{most_deg:g}° there",
            )


def _leaves(annotation: Any) -> list[Any]:
    """The types and literal values that an annotation is made of."""
    inner = get_args(annotation)
    if get_origin(annotation) is Literal:
        return list(inner)
    return [leaf for part in inner for leaf in _leaves(part)] if inner else [annotation]


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, dict):
            known = list(cls.model_fields)
            listed = ", ".join(known)
            for key in (str(key) for key in table if key not in known):
                near = difflib.get_close_matches(key.lower(), known, n=1, cutoff=0.5)
                hint = f"Did you mean {near[0]}?" if near else f"The keys here are {listed}."
                raise KeyedError((key,), f"unknown key. {hint}", "unknown_key")
        return table

    @field_validator("*", mode="before")
    @classmethod
    def _read_value(cls, value: Any, info: ValidationInfo) -> Any:
        leaves = _leaves(cls.model_fields[str(info.field_name)].annotation)
        if isinstance(value, str):
            choices = {leaf.lower(): leaf for leaf in leaves if isinstance(leaf, str)}
            return choices.get(value.strip().lower(), value)
        items = value if isinstance(value, list | tuple) else [value]
        if bool not in leaves and any(isinstance(item, bool) for item in items):
            raise ValueError("true and false have no meaning here. Give a value")
        return value
