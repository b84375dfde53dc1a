"""Where each layout puts its feeds and its lenses, and the station file that says so."""

import math
from dataclasses import dataclass
from textwrap import fill

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.geometry import LENSES, separation_deg, unit_vectors
from receiver.procedures.plan.options import PlanOptions

MOST_WAVE_WAVELENGTHS = 16
"""Larger lenses take too long on the `wave` model for a comparison."""
# In units of λ/D. The first puts feeds half a wavelength apart, which is as close as they fit.
# Rows are given up to stay within the second. Beyond the third, beams between feeds lose much gain.
_LEAST_PITCH, _GOOD_PITCH, _MOST_PITCH = 1.0, 1.12, 1.3
_MOST_IN_A_ROW, _MOST_IN_TWO_DIMENSIONS = 91, 37
# A wave model has three lenses. At this many diameters apart they do not disturb each other.
_FAR_APART = 300


@dataclass(frozen=True)
class Layout:
    name: str
    lenses: int
    """Those that have feeds."""
    pitch_deg: float
    azimuths_deg: tuple[float, ...]
    tilts_deg: tuple[float, ...]
    spacing_m: tuple[float, float]

    @property
    def channels(self) -> int:
        return self.lenses * len(self.azimuths_deg)

    @property
    def field_deg(self) -> tuple[float, float]:
        """The spans of azimuth and tilt over which it steers: from one outer feed to the other."""
        return float(np.ptp(self.azimuths_deg)), float(np.ptp(self.tilts_deg))


def _row_lengths(shape: str, feeds: int, across: int) -> list[int]:
    """The most rows that `feeds` can fill while the longest has `across`; or else the fewest."""
    if shape == "row":
        return [min(feeds, _MOST_IN_A_ROW)]
    feeds, choices = min(feeds, _MOST_IN_TWO_DIMENSIONS), []
    if shape == "grid":
        choices = [[feeds // rows] * rows for rows in range(2, 7) if feeds // rows >= rows]
    else:
        for rings in range(1, 4):
            if (middle := (feeds + rings * (rings + 1)) // (2 * rings + 1)) > 2 * rings:
                choices.append([middle - abs(row) for row in range(-rings, rings + 1)])
    wide = [lengths for lengths in choices if max(lengths) >= across]
    return wide[-1] if wide else choices[0] if choices else []


def _places(lengths: list[int], pitch_deg: float, *, staggered: bool) -> Floats:
    """The azimuths and the tilts of centred rows, without feeds that would look sideways."""
    rise = math.sqrt(0.75) if staggered else 1
    places = pitch_deg * np.array(
        [
            (column - (length - 1) / 2, (row - (len(lengths) - 1) / 2) * rise)
            for row, length in enumerate(lengths)
            for column in range(length)
        ]
    )
    return np.asarray(places[np.abs(places).sum(axis=1) < 88].T.round(3))


def lay_out(name: str, options: PlanOptions) -> Layout:
    """Raises InputError if the channels are too few."""
    lenses, unit_deg = 1 if name == "one-lens" else LENSES, math.degrees(1 / options.wavelengths)
    feeds = options.channels // lenses
    shape = name if lenses > 1 else "hexagon" if feeds >= 7 else "row"
    across = math.ceil(options.field_deg / (_GOOD_PITCH * unit_deg)) + 1
    lengths = _row_lengths(shape, feeds, across)
    if not any(lengths):
        needed = LENSES * {"row": 1, "grid": 4, "hexagon": 7}[shape]
        raise InputError(
            f"A {shape} on each lens needs at least {needed} channels.", code="too_few_channels"
        )
    if shape == "row":  # one spare feed beyond either end of the field lowers the sidelobes there
        lengths = [
            min(lengths[0], math.ceil(options.field_deg / unit_deg) + 5, 1 + int(170 / unit_deg))
        ]
    wanted = options.field_deg / max(max(lengths) - 1, 1) / unit_deg
    pitch_deg = math.ceil(100 * unit_deg * min(max(wanted, _LEAST_PITCH), _MOST_PITCH)) / 100
    # Azimuth and tilt are not at right angles away from the middle, which brings rows closer.
    while True:
        azimuths_deg, tilts_deg = _places(lengths, pitch_deg, staggered=shape == "hexagon")
        vectors = unit_vectors(azimuths_deg, tilts_deg)
        apart_deg = separation_deg(vectors, vectors) + 180 * np.eye(len(vectors))
        if apart_deg.min() > 0.998 * _LEAST_PITCH * unit_deg:
            break
        pitch_deg = math.ceil(101 * pitch_deg) / 100
    # Far enough that no lens hides the next within the field. With a ratio of 2 to 3, the three
    # are next in step well outside the main lobe.
    clear = 1.02 / math.cos(math.radians(min(options.field_deg / 2, 60)))
    d1 = options.diameter_m * (max(clear, 1.1) if lenses > 1 else _FAR_APART)
    spacing_m = float(f"{d1:.3g}"), float(f"{1.5 * d1:.3g}")
    return Layout(
        name, lenses, pitch_deg, (*azimuths_deg.tolist(),), (*tilts_deg.tolist(),), spacing_m
    )


def _listed(key: str, values: tuple[float, ...]) -> str:
    return fill(
        f"{key} = [{', '.join(f'{value:zg}' for value in values)}]", 100, subsequent_indent="    "
    )


def station_text(layout: Layout, hpbw_deg: float, options: PlanOptions) -> str:
    """A whole station on the simulator."""
    alone, tilts = layout.lenses == 1, any(layout.tilts_deg)
    model = "wave" if options.wavelengths <= MOST_WAVE_WAVELENGTHS else "aperture"
    lines = [
        f"# From `luneburg plan`: the layout {layout.name}, with {layout.channels} channels.",
        *[
            "# Only A2 is built. Its beams are smooth, and leave the other two lenses out.",
            '# Give each radio\'s [[source]] lens = "A2".',
        ]
        * alone,
        "version = 1",
        "",
        "[array]",
        _listed("spacing_m", layout.spacing_m),
        _listed("feed_angles_deg", layout.azimuths_deg),
        *[_listed("feed_tilts_deg", layout.tilts_deg)] * tilts,
        "",
        "[lens]",
        f'model = "{model}"',
        f"diameter_m = {options.diameter_m!r}",
        "",
        "[tuning]",
        f"center_hz = {options.frequency_hz!r}",
        f"sample_rate_hz = {options.sample_rate_hz!r}",
        "",
        "[[beam]]",
        'method = "designed"',
        f"hpbw_deg = {hpbw_deg:g}",
        f'main_lobe = "{"smooth" if alone else "fringes"}"',
        f'sidelobes = "{"sphere" if tilts or alone else "plane"}"',
        "",
        "[[source]]  # the simulator, until there are radios",
        'kind = "simulated"',
        "noise_dbfs = -80",
        "",
        "[[source.emitter]]",
        "level_dbfs = -10",
        f"azimuth_deg = {-min(4 * hpbw_deg, 90):g}",
        f"sweep_to_deg = {min(4 * hpbw_deg, 90):g}",
    ]
    return "\n".join(lines) + "\n"
