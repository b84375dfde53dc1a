"""A map's images with their axes, as both the saved pictures and the window show them."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.sky.gridding import Footprint, Grid
from receiver.procedures.map.building import SkyMap, Spectral
from receiver.procedures.reduce.averaging import divide


@dataclass(frozen=True, eq=False)
class View:
    title: str
    values: Floats
    """(y, x), from the bottom left."""
    extent: tuple[float, float, float, float]
    """The left, right, bottom and top edges. Longitudes fall, and may go beyond 0° to 360°."""
    x_label: str
    y_label: str
    unit: str

    @property
    def levels(self) -> tuple[float, float]:
        """For the colours. The Sun in a few pixels must not hide the rest."""
        finite = self.values[np.isfinite(self.values)]
        low, high = np.quantile(finite, [0.01, 0.998]) if len(finite) else (0, 1)
        return float(low), float(high)

    def placed(self, longitude_deg: Floats) -> Floats:
        return (longitude_deg - self.extent[1]) % 360 + self.extent[1]


def _ends(centres: Floats, step: float) -> tuple[float, float]:
    return float(centres[0] - step / 2), float(centres[-1] + step / 2)


def _longitude_label(galactic: bool) -> str:
    return "Galactic longitude (°)" if galactic else "right ascension (°)"


def _unit(sky: SkyMap) -> str:
    return "K" if sky.kelvin else "share of the system temperature"


def sky_view(sky: SkyMap, values: Floats, line: bool) -> View:
    grid = sky.grid
    return View(
        "Integrated intensity" if line else "Continuum",
        values,
        (*_ends(grid.longitude_deg, -grid.step_deg), *_ends(grid.latitude_deg, grid.step_deg)),
        _longitude_label(sky.galactic),
        "Galactic latitude (°)" if sky.galactic else "declination (°)",
        _unit(sky) + " · km/s" * line,
    )


def position_velocity(sky: SkyMap, spectral: Spectral) -> View:
    """Along the Galactic plane if that was seen, and else the mean over the map's latitudes."""
    plane, step_deg = spectral.plane, sky.grid.step_deg
    if along_plane := bool((seen := np.isfinite(plane.values).any(axis=(0, 1))).any()):
        footprint = Footprint()
        footprint.add(plane.grid.longitude_deg[seen] % 360, np.zeros(seen.sum()), step_deg)
        longitude_deg = Grid.covering(footprint, step_deg, 0).longitude_deg
        columns = np.rint((plane.grid.longitude_deg[0] - longitude_deg) / step_deg).astype(int)
        values = plane.values[:, 0].take(columns, axis=1, mode="wrap")
    else:
        cube, longitude_deg = spectral.cube.values, sky.grid.longitude_deg
        values = divide(np.nansum(cube, axis=1), np.isfinite(cube).sum(axis=1))
    return View(
        "Along the Galactic plane" if along_plane else "Mean over the latitudes",
        values,
        (*_ends(longitude_deg, -step_deg), *_ends(spectral.edges_km_s, 0)),
        _longitude_label(along_plane or sky.galactic),
        "radio velocity, LSRK (km/s)",
        _unit(sky),
    )
