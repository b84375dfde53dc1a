"""Designs a layout's beam on the station that would be written, and finds its figures."""

import math
import tomllib
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from dsp.errors import InputError
from dsp.manifold.figures import width_deg
from dsp.manifold.whole_sphere import SpherePattern, gain_over_feed_db
from dsp.methods.design import design
from receiver.beams.weights import beam_model, request
from receiver.procedures.plan.layouts import Layout, lay_out, station_text
from receiver.procedures.plan.options import PlanOptions
from receiver.procedures.procedure import Context
from receiver.station.errors import Origin
from receiver.station.file import station_from
from receiver.station.lens import load_lens
from receiver.station.setup import Setup

# The widths to try, in units of λ/D. Fewer feeds can widen their beam less.
_WIDTHS = (1.65, 1.4, 1.15, 0.95)
_BYTES_A_SAMPLE = 4


@dataclass(frozen=True)
class Figures:
    """Of a designed beam, as `pattern` gives them. NaN where there is none."""

    width_deg: float = math.nan
    """In azimuth, of the envelope of any fringes."""
    directivity_dbi: float = math.nan
    gain_over_feed_db: float = math.nan
    highest_sidelobe_db: float = math.nan
    sphere_sidelobe_db: float = math.nan
    beam_efficiency: float = math.nan


@dataclass(frozen=True, eq=False)
class Candidate:
    layout: Layout
    hpbw_deg: float
    text: str
    """Its station file."""
    middle: Figures
    edge: Figures
    """Steered to the edge of the field asked, or of its own if that is narrower."""
    pattern: SpherePattern
    bytes_per_s: float

    def to_dict(self) -> dict[str, Any]:
        layout = self.layout
        return {
            "layout": layout.name,
            "channels": layout.channels,
            "pitch_deg": layout.pitch_deg,
            "d1_m": layout.spacing_m[0] if layout.lenses > 1 else math.nan,
            "d2_m": layout.spacing_m[1] if layout.lenses > 1 else math.nan,
            "field_deg": layout.field_deg[0],
            "tilt_field_deg": layout.field_deg[1],
            "hpbw_deg": self.hpbw_deg,
            **asdict(self.middle),
            "edge_gain_over_feed_db": self.edge.gain_over_feed_db,
            "edge_sphere_sidelobe_db": self.edge.sphere_sidelobe_db,
            "bytes_per_s": self.bytes_per_s,
        }


def _figures(setup: Setup, steer_deg: float) -> tuple[Figures, SpherePattern]:
    beam, diameter_m = setup.station.beam[0].steered(steer_deg), setup.station.lens.diameter_m
    model = beam_model(setup, beam, setup.tuning)
    weights = design(setup.geometry, setup.lens, request(setup, beam, setup.tuning), advise=False)
    pattern, azimuth_deg = SpherePattern(model, weights), model.fine_deg(most=3601)
    sphere = pattern.figures()
    figures = Figures(
        width_deg(azimuth_deg, np.abs(model.parts(weights, azimuth_deg)).sum(axis=1), steer_deg),
        sphere.directivity_dbi,
        gain_over_feed_db(model, weights.at(model.frequency_hz), diameter_m),
        model.sidelobe_db(weights, azimuth_deg),
        sphere.sidelobe_db,
        sphere.efficiency,
    )
    return figures, pattern


def _try(layout: Layout, widths: float, options: PlanOptions, context: Context) -> Candidate:
    hpbw_deg = float(f"{math.degrees(widths / options.wavelengths):.2g}")
    text = station_text(layout, hpbw_deg, options)
    station = station_from(tomllib.loads(text), origin := Origin(layout.name, text))
    setup = Setup(station, origin, load_lens(station.lens, station.geometry))
    middle, pattern = _figures(setup, 0.0)
    context.checkpoint()
    edge_deg = min(options.field_deg, layout.field_deg[0]) / 2
    edge = Figures() if edge_deg else middle
    with suppress(InputError):  # the table shows that it has no beam there
        edge = _figures(setup, edge_deg)[0] if edge_deg else middle
    rate = layout.channels * options.sample_rate_hz * _BYTES_A_SAMPLE
    return Candidate(layout, hpbw_deg, text, middle, edge, pattern, rate)


def candidate(name: str, options: PlanOptions, context: Context) -> Candidate:
    """With the widest beam that it forms for no more than the usual loss of SNR, if any does."""
    layout = lay_out(name, options)
    for widths in _WIDTHS[:-1]:
        try:
            found = _try(layout, widths, options, context)
        except InputError as refusal:
            if refusal.code != "design_impossible":
                raise
        else:
            if found.middle.gain_over_feed_db > 10 * math.log10(layout.lenses) - 2.5:
                return found
    return _try(layout, _WIDTHS[-1], options, context)
