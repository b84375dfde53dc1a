"""Where a tracking beam can point, and when its target is there."""

import time
from functools import lru_cache

import numpy as np

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.manifold.response import feed_width_deg
from dsp.sky.passes import OUTLINE, FieldOfView, Pass, passes
from hardware.source import Tuning
from hardware.times import format_utc
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_DAY_NS = 86_400 * 10**9


@lru_cache(16)
def _field(geometry: Geometry, lens: Lens, frequency_hz: float) -> FieldOfView:
    reach_deg = feed_width_deg(geometry, lens, frequency_hz) / 2
    feeds_deg, tilts_deg = geometry.feed_angles_deg, geometry.tilts_deg
    outline_deg = (OUTLINE @ [feeds_deg, tilts_deg]).max(axis=1) + reach_deg
    return FieldOfView(
        max(min(feeds_deg) - reach_deg, -90),
        min(max(feeds_deg) + reach_deg, 90),
        float(np.abs(tilts_deg).max()) + reach_deg,
        tuple(outline_deg.tolist()) if geometry.feed_tilts_deg else (),
    )


def field_of_view(setup: Setup, beam: Beam, tuning: Tuning) -> FieldOfView:
    """Out to the half-power points of the outermost feeds, in azimuth and in tilt."""
    return _field(setup.geometry, setup.lens, beam.frequency_at(tuning))


def parked(setup: Setup, beam: Beam) -> Beam:
    """Until a sample tells the time, a tracking beam is steered to the middle feed."""
    geometry = setup.geometry
    feed = geometry.middle_feed
    middle_deg = geometry.feed_angles_deg[feed], float(geometry.tilts_deg[feed])
    return beam.steered(*middle_deg) if beam.tracked else beam


def first_sample_ns(setup: Setup, start_ns: int | None = None) -> int:
    """The time at which a stream begins, now or at `start_ns`. A simulator may have its own."""
    start = setup.station.scene.start_utc if setup.station.scene else None
    return (start_ns or time.time_ns()) if start is None else round(start.timestamp()) * 10**9


def coming_passes(setup: Setup, beam: Beam, tuning: Tuning, from_ns: int) -> list[Pass]:
    """The passes of a beam's target in the next day. Raises InputError if there is none."""
    site, target, field = setup.station.site, beam.tracked, field_of_view(setup, beam, tuning)
    assert site is not None
    assert target is not None
    if found := passes(site, target, field, from_ns, from_ns + _DAY_NS):
        return found
    raise InputError(
        f"The target of the beam {beam.name}, {target}, does not enter the array's field within a "
        f"day. The feeds cover {field.low_deg:+.0f}° to {field.high_deg:+.0f}°, and "
        f"±{field.off_plane_deg:.1f}° off their plane. Turn or tilt the array, and write that as "
        "heading_deg and elevation_deg under [site].",
        code="target_never_in_field",
        key=beam.name,
    )


def describe_pass(one: Pass) -> str:
    start, stop = (format_utc(time_ns, 0) for time_ns in (one.start_ns, one.stop_ns))
    return (
        f"from {start} to {stop} ({(one.stop_ns - one.start_ns) / 6e10:.0f} min), at "
        f"{one.start_azimuth_deg:+.1f}° to {one.stop_azimuth_deg:+.1f}°"
    )
