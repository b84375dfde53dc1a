"""A beam's predicted response over the whole sphere, as a map."""

from dataclasses import dataclass

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError, explain
from dsp.geometry import around
from dsp.manifold.figures import SIDELOBE_WIDTHS
from dsp.manifold.prediction import BeamModel
from dsp.manifold.whole_sphere import SphereFigures, SpherePattern
from dsp.notices import Notice, info
from dsp.weights import Weights
from receiver.server.messages import View

_ROWS = 540


@dataclass(frozen=True, eq=False)
class SphereMap:
    """Its axes are the turn to the right of broadside, within ±180°, and the tilt."""

    name: str
    level_db: Floats
    """(tilt, turn), against the response on the axis."""
    figures: SphereFigures
    edge_deg: float
    """From the axis to where the sidelobes begin."""
    edge: Floats
    """(2, point): that circle on the map."""
    horizon: Floats | None


def _on_map(vectors: Floats) -> Floats:
    """A curve of unit vectors, broken where it leaves at one side."""
    ahead, right, up = vectors.T
    points = np.degrees([np.arctan2(right, ahead), np.arcsin(up)])
    return np.insert(points, np.flatnonzero(np.abs(np.diff(points[0])) > 180) + 1, np.nan, axis=1)


def look_at_sphere(view: View) -> SphereMap | Notice:
    """The map, or why there is none."""
    setup, beam, site = view.setup, view.beam, view.setup.station.site
    if not view.on_target:
        return info("off_target", f"This beam is not on {beam.tracked} now.")
    axis_deg = view.steer_deg[beam.name], view.tilt_deg
    model = BeamModel(
        setup.geometry,
        setup.lens,
        beam.frequency_at(view.tuning),
        beam.hpbw_deg,
        *axis_deg,
    )
    working = ~np.isin(np.arange(setup.geometry.channels), setup.dead)
    try:
        pattern = SpherePattern(
            model, Weights(view.weights.delay_s, view.weights.weight * working), 1.0
        )
    except InputError as error:
        return explain(error)
    turn, tilt = np.meshgrid(
        *(np.pi * ((np.arange(n) + 0.5) - n / 2) / _ROWS for n in (2 * _ROWS, _ROWS)), sparse=True
    )
    parts = np.cos(tilt) * np.cos(turn), np.cos(tilt) * np.sin(turn), np.sin(tilt)
    edge_deg, circle_deg = SIDELOBE_WIDTHS * beam.hpbw_deg, np.linspace(0, 360, 361)
    return SphereMap(
        beam.name,
        pattern.image_db(np.stack(np.broadcast_arrays(*parts), axis=-1)),
        pattern.figures(site.elevation_deg if site else None),
        edge_deg,
        _on_map(around(*axis_deg, edge_deg, circle_deg)),
        _on_map(around(0.0, 90 - site.elevation_deg, 90.0, circle_deg)) if site else None,
    )
