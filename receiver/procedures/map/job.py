"""Maps the beams of some runs, and writes the results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from receiver.procedures.map import files
from receiver.procedures.map.building import SkyMap, build_map, input_files
from receiver.procedures.map.options import MapOptions
from receiver.procedures.procedure import Context, Result, aligned, check_outputs
from receiver.procedures.reduce.companions import assumed_loads
from receiver.products.folder import locked


@dataclass
class MapResult(Result):
    sky: SkyMap
    files: Sequence[Path] = ()

    def to_dict(self) -> dict[str, Any]:
        sky, grid, spectral = self.sky, self.sky.grid, self.sky.spectral
        cube, seen = spectral.cube if spectral else sky.continuum, np.isfinite(sky.image)
        assert cube is not None
        areas = np.cos(np.radians(grid.latitude_deg))[:, None] * grid.step_deg**2
        row, column = np.unravel_index(np.nan_to_num(sky.image, nan=-np.inf).argmax(), seen.shape)
        return {
            "frame": "galactic" if sky.galactic else "icrs",
            "unit": "K" if sky.kelvin else "ratio",
            "scans": sky.scans,
            "rows": sky.rows,
            "exposure_s": sky.exposure_s,
            "shape": cube.values.shape[::-1],
            "pixel_deg": grid.step_deg,
            "beam_deg": sky.beam_deg,
            "area_deg2": float((areas * seen).sum()),
            "noise": float(np.nanmedian(cube.sigma)),
            "peak": {
                "value": float(sky.image[row, column]),
                "longitude_deg": float(grid.longitude_deg[column] % 360),
                "latitude_deg": float(grid.latitude_deg[row]),
            },
            "stripe_factors": [
                {"file": path, "first_row": row, "factor": factor}
                for (path, row), factor in sky.factors.items()
            ],
            "rest_hz": spectral and spectral.rest_hz,
            "channel_km_s": spectral and float(spectral.edges_km_s[1] - spectral.edges_km_s[0]),
            "line_km_s": spectral and spectral.line_km_s,
            "rotation_curve": [each._asdict() for each in spectral.curve] if spectral else [],
            "files": self.files,
        }

    def lines(self) -> Iterator[str]:
        facts, sky, unit = self.to_dict(), self.sky, " K" if self.sky.kelvin else ""
        (width, height, channels), peak = facts["shape"], facts["peak"]
        yield f"data      {sky.rows:,} rows in {sky.scans} scans, {sky.exposure_s:,.5g} s in all"
        yield (
            f"map       {width} × {height} pixels of {sky.grid.step_deg:.3g}°, "
            f"{facts['area_deg2']:,.0f} square degrees seen by a beam of {sky.beam_deg:.3g}°"
        )
        if sky.spectral:
            low, high = sky.spectral.line_km_s
            yield (
                f"velocity  {channels} channels of {facts['channel_km_s']:.3g} km/s in the LSRK, "
                f"integrated from {low:+.0f} to {high:+.0f} km/s"
            )
        scale = unit or " of the system temperature"
        yield f"noise     {facts['noise']:.3g}{scale} in a pixel" + " and channel" * (channels > 1)
        if factors := sky.factors.values():
            yield (
                f"stripes   taken out with factors from {min(factors):.2f} to {max(factors):.2f}, "
                "which the sky in common gave"
            )
        first, second = ("l =", "b =") if sky.galactic else ("RA", "Dec")
        yield (
            f"peak      {peak['value']:,.5g}{unit}{' km/s' * bool(sky.spectral)} at "
            f"{first} {peak['longitude_deg']:.1f}°, {second} {peak['latitude_deg']:+.1f}°"
        )
        if sky.spectral and sky.spectral.curve:
            yield from aligned(
                [
                    {
                        "l (°)": f"{each.l_deg:.1f}",
                        "terminal (km/s)": f"{each.terminal_km_s:.0f}",
                        "radius (kpc)": f"{each.radius_kpc:.2f}",
                        "rotation (km/s)": f"{each.rotation_km_s:.0f} ± {each.sigma_km_s:.0f}",
                    }
                    for each in sky.spectral.curve
                ]
            )
        if self.files:
            yield f"wrote {len(self.files)} files to {self.files[0].parent}"


def preview(options: MapOptions, context: Context) -> MapResult:
    """The map as the runs stand now, without its files. They may still be growing."""
    context.tell(*assumed_loads(options))
    return MapResult(build_map(options, context))


def map(options: MapOptions, context: Context) -> MapResult:
    inputs = input_files(options)
    out = options.out or inputs[0].parent / "map"
    check_outputs([out / name for name in files.NAMES], options.overwrite, inputs, out)
    sky = preview(options, context).sky
    with locked(out) as folder:
        return MapResult(sky, files.write(folder.present(), sky))
