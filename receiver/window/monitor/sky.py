"""Where the beam on view points on the sky, and where the Sun and the targets are."""

from dataclasses import dataclass

from dsp.sky.coordinates import SkyPosition, Sun, Target, locate, sky_position
from receiver.server.messages import View


@dataclass(frozen=True)
class Marker:
    name: str
    azimuth_deg: float
    off_plane_deg: float
    """From the plane of the feeds, positive above it."""


@dataclass(frozen=True, eq=False)
class Sky:
    position: SkyPosition | None
    """None while a tracking beam is not on its target."""
    markers: tuple[Marker, ...]
    """Of those that are above the horizon and in front of the array."""


def look_at_sky(view: View) -> Sky | None:
    """None without a site, or without the time of the samples."""
    station, time_ns = view.setup.station, view.time_ns
    if station.site is None or time_ns is None:
        return None
    names: dict[Target, str] = {Sun(): "Sun"}
    for beam in station.beam:
        if beam.tracked:
            names.setdefault(beam.tracked, beam.name)
    markers = []
    for target, name in names.items():
        if (seen := locate(station.site, target, time_ns)).visible:
            markers.append(Marker(name, float(seen.azimuth_deg), float(seen.off_plane_deg)))
    steer_deg = view.steer_deg[view.beam.name]
    position = sky_position(station.site, steer_deg, time_ns) if view.on_target else None
    return Sky(position, tuple(markers))
