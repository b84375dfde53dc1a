"""Where a capture was made: a station's `site` table, and SigMF's `core:geolocation`."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Geolocation:
    latitude_deg: float
    longitude_deg: float
    """East is positive."""
    height_m: float | None

    @property
    def geolocation(self) -> dict[str, Any]:
        """As a GeoJSON point, which has the longitude first."""
        height = [] if self.height_m is None else [self.height_m]
        return {"type": "Point", "coordinates": [self.longitude_deg, self.latitude_deg, *height]}


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e9


def _site(latitude_deg: Any, longitude_deg: Any, height_m: Any) -> Geolocation | None:
    if not (_is_number(latitude_deg) and _is_number(longitude_deg) and abs(latitude_deg) <= 90):
        return None
    height_m = float(height_m) if _is_number(height_m) else None
    return Geolocation(float(latitude_deg), math.remainder(longitude_deg, 360), height_m)


def site_in_state(state: dict[str, Any] | None) -> Geolocation | None:
    station = (state or {}).get("station")
    table = station.get("site") if isinstance(station, dict) else None
    if not isinstance(table, dict):
        return None
    return _site(*map(table.get, ("latitude_deg", "longitude_deg", "height_m")))


def site_in_geolocation(point: Any) -> Geolocation | None:
    coordinates = point.get("coordinates") if isinstance(point, dict) else None
    if not isinstance(coordinates, list):
        return None
    longitude_deg, latitude_deg, height_m, *_ = *coordinates, None, None, None
    return _site(latitude_deg, longitude_deg, height_m)
