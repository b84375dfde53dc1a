"""The FITS and CSV files of `map`."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from dsp.sky.rotation import Tangent
from receiver.procedures.map.building import SkyMap
from receiver.procedures.reduce.files import velocity_cards
from receiver.products.csv_log import write_table

VERSION = 1
NAMES = (
    *("cube.fits", "intensity.fits", "continuum.fits", "rotation.csv"),
    *("intensity.png", "position-velocity.png", "continuum.png", "rotation.png"),
)


def _header(sky: SkyMap, unit: str, more: list[tuple[Any, ...]]) -> fits.Header:
    """With its reference on the equator, a plate carrée is linear in longitude and latitude."""
    grid, middle = sky.grid, (sky.grid.shape[1] - 1) / 2
    axes = ("GLON-CAR", "GLAT-CAR") if sky.galactic else ("RA---CAR", "DEC--CAR")
    cards: list[tuple[Any, ...]] = [
        ("CREATOR", "luneburg map"),
        ("LUNEVERS", VERSION, "version of this layout"),
        ("BUNIT", unit, "antenna temperature" if sky.kelvin else "over the system temperature"),
        ("BMAJ", sky.beam_deg, "[deg] half-power width, after gridding"),
        ("BMIN", sky.beam_deg),
        ("BPA", 0.0),
        ("CTYPE1", axes[0]),
        ("CUNIT1", "deg"),
        ("CRPIX1", middle + 1),
        ("CRVAL1", (grid.longitude_deg[0] - middle * grid.step_deg) % 360),
        ("CDELT1", -grid.step_deg),
        ("CTYPE2", axes[1]),
        ("CUNIT2", "deg"),
        ("CRPIX2", 1 - grid.latitude_deg[0] / grid.step_deg),
        ("CRVAL2", 0.0),
        ("CDELT2", grid.step_deg),
    ]
    return fits.Header(cards + [("RADESYS", "ICRS")] * (not sky.galactic) + more)


def _write_image(path: Path, header: fits.Header, values: Any, sigma: Any = None) -> None:
    parts = fits.HDUList([fits.PrimaryHDU(np.asarray(values, np.float32), header)])
    if sigma is not None:
        parts.append(fits.ImageHDU(np.asarray(sigma, np.float32), header, "NOISE"))
    parts.writeto(path)


def write(folder: Path, sky: SkyMap) -> list[Path]:
    from receiver.procedures.map import plots

    for name in NAMES:  # an earlier map's would be taken for this one's
        (folder / name).unlink(missing_ok=True)
    unit = "K" if sky.kelvin else ""
    if spectral := sky.spectral:
        axis = velocity_cards(3, spectral.edges_km_s[:2], spectral.rest_hz, "LSRK")
        cube = spectral.cube
        _write_image(folder / "cube.fits", _header(sky, unit, axis), cube.values, cube.sigma)
        header = _header(sky, f"{unit} km/s".strip(), [])
        _write_image(folder / "intensity.fits", header, spectral.intensity)
        plots.plot_image(sky, spectral.intensity, True, folder / "intensity.png")
        plots.plot_position_velocity(sky, spectral, folder / "position-velocity.png")
        if spectral.curve:
            columns = dict(zip(Tangent._fields, np.array(spectral.curve).T, strict=True))
            write_table(folder / "rotation.csv", columns, 5)
            plots.plot_rotation(spectral.curve, folder / "rotation.png")
    if total := sky.continuum:
        header = _header(sky, unit, [])
        _write_image(folder / "continuum.fits", header, total.values[0], total.sigma[0])
        plots.plot_image(sky, total.values[0], False, folder / "continuum.png")
    return [folder / name for name in NAMES if (folder / name).exists()]
