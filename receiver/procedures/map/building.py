"""Builds a map in passes: the first finds its extent, and the second grids each row.

If that shows stripes, a third grids the rows again without them.
"""

import math
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.notices import Notice, warning
from dsp.sky.coordinates import HYDROGEN_HZ
from dsp.sky.gridding import KERNEL_WIDTHS, PIXEL_WIDTHS, Footprint, Grid, Gridder
from dsp.sky.rotation import LONGITUDES_DEG, Tangent, tangent
from dsp.sky.stripes import Destriper, Track
from receiver.procedures.map.options import MapOptions
from receiver.procedures.procedure import Context
from receiver.procedures.reduce.averaging import bridged_sums
from receiver.procedures.reduce.companions import calibrate_rows, open_companions, run_notices
from receiver.procedures.reduce.rows import RowCalibration, range_km_s
from receiver.procedures.reduce.scan import NoDataError, Scan, beam_files, open_scans
from receiver.procedures.reduce.screening import screened
from receiver.procedures.reduce.switching import alternate, throw_bins

_MOST_VALUES = 60_000_000
_NEAR_LINE = 0.05  # of its frequency
_LEAST_DRIFT_WIDTHS = 3
_EMISSION_SIGMAS = 5.5
_LEAST_STRIPE = 0.03  # which is about the error of the factors
_MOST_NAMES = 6

Factors = dict[tuple[Path, int], float]
"""For each scan, by its file and the number of its first row."""


@dataclass(frozen=True, eq=False)
class Cube:
    """Arrays are (channel, latitude, longitude), and NaN where nothing was seen."""

    grid: Grid
    values: Floats
    sigma: Floats


@dataclass(frozen=True, eq=False)
class Spectral:
    rest_hz: float
    edges_km_s: Floats
    """Of the channels, ascending in the LSRK."""
    cube: Cube
    plane: Cube
    """The same along b = 0."""
    line_km_s: tuple[float, float]
    """The range of `intensity`."""
    intensity: Floats
    curve: list[Tangent]

    @property
    def velocity_km_s(self) -> Floats:
        return (self.edges_km_s[1:] + self.edges_km_s[:-1]) / 2


@dataclass(frozen=True, eq=False)
class SkyMap:
    """Values are in kelvin with loads, and else shares of the system temperature."""

    grid: Grid
    galactic: bool
    kelvin: bool
    beam_deg: float
    """The half-power width after gridding."""
    scans: int
    rows: int
    exposure_s: float
    spectral: Spectral | None
    continuum: Cube | None
    factors: Factors
    """That took the stripes out. Empty if none were found, or looked for."""

    @property
    def image(self) -> Floats:
        """The integrated intensity, or else the continuum."""
        if self.spectral:
            return self.spectral.intensity
        assert self.continuum is not None
        return np.asarray(self.continuum.values[0])


def input_files(options: MapOptions) -> list[Path]:
    """Each beam's file once, even if its run is named twice."""
    found = [each for run in options.runs for each in beam_files(run).items()]
    wanted = {unicodedata.normalize("NFC", name) for name in options.beams or ()}
    if missing := wanted - (names := dict(found)).keys():
        text = f"No run has the beam {min(missing)!r}. Their beams are {', '.join(names)}."
        raise InputError(text, code="no_such_beam", key="beams")
    return list({p.resolve(): p for name, p in found if not wanted or name in wanted}.values())


def _places_deg(scan: Scan, galactic: bool) -> tuple[Floats, Floats]:
    longitude, latitude = ("GLON", "GLAT") if galactic else ("CRVAL2", "CRVAL3")
    return scan.rows[longitude].astype(np.float64), scan.rows[latitude].astype(np.float64)


def _holds_line(scan: Scan, rest_hz: float) -> bool:
    return bool(abs(scan.frequency_hz.mean() / rest_hz - 1) < _NEAR_LINE)


@dataclass
class _Extent:
    """What the first pass keeps of some scans."""

    footprint: Footprint = field(default_factory=Footprint)
    facts: list[tuple[float, ...]] = field(default_factory=list)
    """For each: its beam's width, its frequency, and its velocities' two ends and step."""

    def add(self, scan: Scan, galactic: bool, rest_hz: float) -> None:
        width_deg = float(scan.rows["HPBW"][0])
        self.footprint.add(*_places_deg(scan, galactic), width_deg)
        velocities = range_km_s(scan, rest_hz, scan.rows["LSRKCORR"])
        self.facts.append((width_deg, float(scan.frequency_hz.mean()), *velocities))


def _first_pass(paths: list[Path], options: MapOptions, context: Context) -> tuple[_Extent, bool]:
    """The extent, and whether a cube is to be made."""
    rest_hz, of_all, of_line, empty = options.rest_hz or HYDROGEN_HZ, _Extent(), _Extent(), []
    for done, path in enumerate(paths):
        context.progress(done, 9 * len(paths), f"Reading {path}.")
        try:
            for scan in open_scans(path, apply_flags=False):
                for extent in (of_all, of_line)[: 1 + _holds_line(scan, rest_hz)]:
                    extent.add(scan, options.galactic, rest_hz)
        except NoDataError as error:
            empty.append(error)
    if not of_all.facts:
        raise empty[0]
    if options.rest_hz and not of_line.facts:
        text = (
            f"‹rest_hz› is {rest_hz:,.12g} Hz, far from the band of every run. Give it in hertz, "
            "as in 1420.405752e6."
        )
        raise InputError(text, code="rest_far_from_band", key="rest_hz")
    spectral = bool(of_line.facts) and not options.continuum
    return of_line if spectral else of_all, spectral


def _mixture_notices(widths_deg: Floats, frequencies_hz: Floats) -> Iterator[Notice]:
    if widths_deg.max() > 1.25 * widths_deg.min():
        text = (
            f"The beams are from {widths_deg.min():g}° to {widths_deg.max():g}° wide, so the "
            "map's resolution is uneven. Choose beams of one width with ‹beams›."
        )
        yield warning("beams_differ", text, "beams")
    if frequencies_hz.max() > 1.15 * frequencies_hz.min():
        text = (
            f"The map mixes frequencies from {frequencies_hz.min() / 1e6:.6g} to "
            f"{frequencies_hz.max() / 1e6:.6g} MHz. Map the runs of each band by themselves."
        )
        yield warning("bands_differ", text)


def _has_drifted(scan: Scan) -> bool:
    apart_deg = scan.separation_deg(0, np.arange(len(scan.rows)))
    return bool(apart_deg.max() >= _LEAST_DRIFT_WIDTHS * scan.rows["HPBW"][0])


class _Builder:
    def __init__(self, extent: _Extent, spectral: bool, options: MapOptions, factors: Factors):
        """Without `factors` or loads, it looks for stripes as it grids."""
        wanted = options.destripe and not (factors or options.hot)
        self._factors, self.destriper = factors, Destriper[tuple[Path, int]]() if wanted else None
        self._options, self._rest_hz = options, options.rest_hz or HYDROGEN_HZ
        widths_deg, _, lows, highs, steps = np.array(extent.facts).T
        self._width_deg = float(widths_deg.max())
        pixel_deg = options.pixel_deg or min(max(widths_deg.min() / 3, 0.01), 30)
        self._grid = grid = Grid.covering(extent.footprint, pixel_deg, 180 * (not options.galactic))
        low, high = options.range_km_s or (lows.min(), highs.max())
        step = options.channel_km_s or float(steps.max())
        first, last = math.floor(low / step + 0.5), math.ceil(high / step - 0.5)
        channels = max(last - first + 1, 1) if spectral else 1
        plane = Grid(grid.step_deg, np.arange(180, -180, -grid.step_deg), np.zeros(1))
        if (math.prod(grid.shape) + plane.shape[1]) * max(channels, 4) > _MOST_VALUES:
            raise InputError(
                f"A map of {grid.shape[1]:,} × {grid.shape[0]:,} pixels and {channels:,} channels "
                "is too large. Give a larger ‹pixel_deg› or ‹channel_km_s›, or less ‹range_km_s›.",
                code="too_large",
                key="pixel_deg",
            )
        self._edges_km_s = step * (first + np.arange(channels + 1) - 0.5)
        self._continuum = Gridder(grid, 1)
        self._lines = (Gridder(grid, channels), Gridder(plane, channels)) if spectral else None
        self._scans = self._rows = 0
        self._exposure_s = 0.0

    def add_file(self, path: Path, context: Context) -> None:
        options = self._options.for_reduce()
        scans = open_scans(path, apply_flags=options.apply_flags)
        while scans:
            context.checkpoint()
            group = [scans.pop(0)]
            if not options.off and (partners := [s for s in scans if alternate(group[0], s)]):
                scans.remove(partners[0])
                group = sorted([*group, partners[0]], key=lambda scan: scan.numbers[0])
            if self._lines and not _holds_line(group[0], self._rest_hz):
                text = f"{path}: its rows at {group[0].frequency_hz.mean() / 1e6:.6g} MHz are left "
                context.tell(warning("other_band", text + "out, as far from the line.", str(path)))
                continue
            try:
                self._add_group(group, context)
            except NoDataError as why:
                context.tell(warning("beam_left_out", f"Some rows are left out. {why}", str(path)))

    def _add_group(self, group: list[Scan], context: Context) -> None:
        options, notices = self._options.for_reduce(), []
        key = group[0].file.path, int(group[0].numbers[0])
        for number, scan in enumerate(group):
            group[number], mean = screened(scan)
            notices += run_notices(group[number], mean, "on", bool(options.hot))
        others, of_others = open_companions(group[0], options)
        # The continuum's zero is an off run at this tuning, or the sky that the beam drifted over.
        zeroed = ("off" in others and not throw_bins(group[0], others["off"][0])) or _has_drifted(
            group[0]
        )
        if not zeroed and not self._lines:
            raise NoDataError(
                f"{group[0].file.path}: the beam moved by less than {_LEAST_DRIFT_WIDTHS} times "
                "its width, so its continuum has no zero level. Drift for longer, or give ‹off›.",
                code="no_zero_level",
            )
        parts, of_rows = calibrate_rows(
            group, others, options, self._rest_hz, lines=self._lines is not None
        )
        width_deg, channels = float(group[0].rows["HPBW"][0]), len(self._edges_km_s) - 1
        track = Track(self._width_deg, channels, width_deg) if self.destriper else None
        for part in parts:
            part.scale = part.scale * self._factors.get(key, 1.0)
            self._add_rows(part, zeroed, track)
            of_rows += part.notices
        if self.destriper and track:
            self.destriper.add(key, key[0].stem, track)
        context.tell(*dict.fromkeys(notices + of_others + of_rows))

    def _add_rows(self, part: RowCalibration, zeroed: bool, track: Track | None) -> None:
        scan, width_deg = part.scan, float(part.scan.rows["HPBW"][0])
        places = [_places_deg(scan, galactic) for galactic in (self._options.galactic, True, False)]
        for rows in part.rows():
            here = [(each[0][rows.which], each[1][rows.which]) for each in places]
            if self._lines:
                spectra = part.resampled(rows, self._edges_km_s)
                for gridder, place in zip(self._lines, here, strict=False):
                    gridder.add(place, width_deg, *spectra)
            if zeroed:
                # A source's own noise is left out of its weight, or its flanks would count more.
                level = np.nan_to_num(rows.level)[:, None]
                weight = rows.weight.sum(axis=1, keepdims=True) * level**2
                above = (level - 1) * np.mean(part.scale)
                self._continuum.add(here[0], width_deg, weight * above, weight)
            if track:
                track.add(here[2], *(spectra if self._lines else (weight * above, weight)))
        self._scans, self._rows = self._scans + 1, self._rows + len(scan.rows)
        self._exposure_s += float(scan.rows["EXPOSURE"].sum())

    def _spectral(self, cube: Cube, plane: Cube, beam_deg: float) -> Spectral:
        options, edges = self._options, self._edges_km_s
        km_s = (edges[1:] + edges[:-1]) / 2
        bright = km_s[(np.abs(cube.values) > _EMISSION_SIGMAS * cube.sigma).any(axis=(1, 2))]
        low, high = bright[[0, -1]] + np.array([-15, 15]) if len(bright) else edges[[0, -1]]
        low, high = options.line_km_s or (max(low, edges[0]), min(high, edges[-1]))
        within = cube.values[(km_s >= low) & (km_s <= high)]
        spectra = within.reshape(len(within), math.prod(cube.grid.shape)).T
        intensity = bridged_sums(spectra).reshape(cube.grid.shape) * (edges[1] - edges[0])
        intensity[np.isfinite(within).sum(axis=0) <= len(within) / 2] = np.nan

        curve, longitudes = [], plane.grid.longitude_deg
        quadrant = (longitudes >= LONGITUDES_DEG[0]) & (longitudes <= LONGITUDES_DEG[1])
        for at in np.flatnonzero(quadrant)[::-1] if abs(self._rest_hz - HYDROGEN_HZ) < 1e4 else ():
            spectrum = km_s, plane.values[:, 0, at], plane.sigma[:, 0, at]
            sun = options.sun_kpc, options.sun_km_s
            if found := tangent(float(longitudes[at]), spectrum, beam_deg, sun):
                curve.append(found)
        line_km_s = float(low), float(high)
        return Spectral(self._rest_hz, edges, cube, plane, line_km_s, intensity, curve)

    def finish(self) -> SkyMap | None:
        """None if nothing was seen."""
        gridders = self._continuum, *(self._lines or ())
        continuum, *lines = (Cube(each.grid, each.mean(), each.sigma()) for each in gridders)
        if not np.isfinite((lines or [continuum])[0].values).any():
            return None
        kernel_deg = KERNEL_WIDTHS * max(self._width_deg, PIXEL_WIDTHS * self._grid.step_deg)
        beam_deg = math.hypot(self._width_deg, kernel_deg)
        return SkyMap(
            self._grid,
            self._options.galactic,
            self._options.hot is not None,
            beam_deg,
            self._scans,
            self._rows,
            self._exposure_s,
            self._spectral(lines[0], lines[1], beam_deg) if lines else None,
            continuum if np.isfinite(continuum.values).any() else None,
            self._factors,
        )


def _unmatched_notice(beams: list[str]) -> Notice:
    names = ", ".join(beams[:_MOST_NAMES]) + ", …" * (len(beams) > _MOST_NAMES)
    text = (
        f"The map may have stripes: {names} shared too little bright sky with other beams to "
        "compare their system temperatures. Give ‹hot› and ‹cold› runs, or drift for longer with "
        "four or more beams that overlap."
    )
    return warning("stripes_unchecked", text, "hot")


def _grid_files(
    builder: _Builder, paths: list[Path], context: Context, doing: str, before: int
) -> None:
    """`before` steps of the progress are done. A file takes eight."""
    for done, path in enumerate(paths):
        context.progress(before + 8 * done, before + 8 * len(paths), f"{doing} {path}.")
        try:
            builder.add_file(path, context)
        except NoDataError as why:
            context.tell(warning("beam_left_out", f"A beam is left out. {why}", str(path)))


def build_map(options: MapOptions, context: Context) -> SkyMap:
    """It holds one beam of one run at a time, and writes nothing."""
    paths = input_files(options)
    extent, spectral = _first_pass(paths, options, context)
    builder = _Builder(extent, spectral, options, {})
    context.tell(*_mixture_notices(*np.array(extent.facts).T[:2]))
    _grid_files(builder, paths, context, "Gridding", len(paths))
    if builder.destriper:
        factors, unmatched = builder.destriper.finish()
        if unmatched:
            context.tell(_unmatched_notice(unmatched))
        if any(abs(factor - 1) > _LEAST_STRIPE for factor in factors.values()):
            del builder  # or two cubes would be held at once
            builder = _Builder(extent, spectral, options, factors)
            told = replace(context, report=lambda notice: None)
            _grid_files(builder, paths, told, "Taking the stripes out of", 0)
    if found := builder.finish():
        return found
    remedy = "Give a ‹range_km_s› within the band." if options.range_km_s else "See the warnings."
    raise InputError(f"No row could be put on the map. {remedy}", code="empty_map")
