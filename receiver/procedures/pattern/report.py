"""What `pattern` prints, for a person and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from dsp.manifold.figures import SIDELOBE_WIDTHS, cut_text, outside_text, sidelobe_edges_deg
from dsp.manifold.lens import IdealLens
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Conditions, Figures, Study
from receiver.station.beam import Beam

# The kernel works in single precision, so what lies lower is its rounding.
_RESOLVED_DB = -120


def _level(level_db: float) -> str:
    if math.isnan(level_db):
        return "-"
    return f"< {_RESOLVED_DB} dB" if level_db < _RESOLVED_DB else f"{level_db:+z.1f} dB"


def sidelobe_text(figures: Figures) -> str:
    """The highest sidelobe, with the range of azimuth that it holds for."""
    if math.isnan(figures.highest_sidelobe_db):
        return "-"
    return f"{_level(figures.highest_sidelobe_db)} {outside_text(figures.sidelobe_edges_deg)}"


def lobe_text(figures: Figures) -> str:
    """The same for the highest lobe, and where it lies."""
    if math.isnan(figures.highest_lobe_db):
        return "-"
    place = f" at {figures.highest_lobe_deg:+.4g}°" * (figures.highest_lobe_db >= _RESOLVED_DB)
    return f"{_level(figures.highest_lobe_db)}{place}, {outside_text(figures.main_lobe_edges_deg)}"


def _angle(angle_deg: float) -> str:
    return "-" if math.isnan(angle_deg) else f"{angle_deg:.3g}°"


def _cost(figures: Figures) -> str:
    return "-" if math.isnan(figures.noise_cost_db) else f"{abs(figures.noise_cost_db):.1f} dB"


def _shares(figures: Figures) -> str:
    return " ".join("-" if math.isnan(s) else f"{s:4.0%}" for s in figures.lens_shares)


def sphere_text(figures: Figures, beam: Beam) -> str:
    """The highest sidelobe over the sphere, and where it lies."""
    if math.isnan(figures.sphere_sidelobe_db):
        return (
            "not computed: the lenses have too many lobes"
            if math.isnan(figures.feed_efficiency)
            else "-"
        )
    azimuth_deg, tilt_deg = figures.sphere_sidelobe_deg
    return (
        f"{_level(figures.sphere_sidelobe_db)} beyond {SIDELOBE_WIDTHS * beam.hpbw_deg:g}° from "
        f"the axis, at {azimuth_deg:+z.1f}°, tilt {tilt_deg:+z.1f}°"
    )


def _shown(layout: str, value: float) -> str:
    return "-" if math.isnan(value) else layout.format(value)


def _plane_rows(study: Study, assumed: Conditions) -> dict[str, str]:
    figures = study.figures
    # The highest lobe of all is news only where it lies nearer in than the sidelobes begin.
    nearer = figures.highest_lobe_db > np.nan_to_num(figures.highest_sidelobe_db, nan=-300) + 0.1
    stronger = ": stronger than the beam" * (figures.highest_lobe_db >= 0.05)
    errors = f"  with {assumed.phase_deg:g}°, {assumed.gain_db:g} dB of error"
    return {
        f"highest sidelobe {cut_text(study.beam.tilt_deg)}": sidelobe_text(figures),
        "  between the feeds": _level(figures.sidelobe_between_feeds_db),
        "  across the band": _level(figures.sidelobe_across_band_db),
        errors: _level(figures.sidelobe_with_errors_db),
        "  with the calibration's errors": _level(figures.sidelobe_with_calibration_db),
        "  a lobe or fringe nearer in": lobe_text(figures) + stronger if nearer else "-",
    }


def beam_lines(study: Study, assumed: Conditions) -> Iterator[str]:
    beam, figures = study.beam, study.figures
    kind = f", {beam.main_lobe}" * (beam.method == "designed")
    kind += ", in noise alone" * (beam.method == "adaptive")
    tilt = f", tilt {beam.tilt_deg:g}°" * bool(beam.tilt_deg)
    yield (
        f"beam {beam.name}: {beam.method}{kind}, {beam.hpbw_deg:g}° asked at {beam.steer_deg:g}°"
        f"{tilt}, {study.model.frequency_hz / 1e6:.10g} MHz"
    )
    fringed = figures.envelope_width_deg > 1.5 * figures.width_deg
    envelope = f", a fringe under an envelope of {_angle(figures.envelope_width_deg)}" * fringed
    plane = _plane_rows(study, assumed)
    sphere = {
        "highest sidelobe over the sphere": sphere_text(figures, beam)
        + "; ideal lenses know no tilt" * isinstance(study.model.lens, IdealLens),
        "  power in the sidelobes": _shown("{:.1%}", 1 - figures.beam_efficiency),
    }
    nulls = zip(beam.nulls_deg, figures.nulls_db, strict=False)
    temperatures = f"receivers of {assumed.receiver_k:g} K and a sky of {assumed.sky_k:g} K"
    rows = [
        *(sphere | plane if beam.over_sphere(study.model.geometry) else plane | sphere).items(),
        ("width in azimuth", _angle(figures.width_deg) + envelope),
        *((f"null at {null_deg:g}°", _level(level_db)) for null_deg, level_db in nulls),
        ("directivity", _shown("{:.1f} dBi", figures.directivity_dbi)),
        ("gain over one feed", _shown("{:z.1f} dB", figures.gain_over_feed_db)),
        ("noise cost", _cost(figures) + " below the matched sum" * (_cost(figures) != "-")),
        ("power on the ground", _shown("{:.1%}", figures.ground_share)),
        (
            "system temperature",
            _shown("{:.0f} K, with " + temperatures, figures.system_temperature_k),
        ),
        ("G/T", _shown("{:.1f} dB/K", figures.g_over_t_db)),
        ("share of A1, A2, A3", _shares(figures).strip()),
        ("kernel against theory", f"within {figures.departure_from_theory:.1e}"),
    ]
    yield from (f"  {label:<34}{text}" for label, text in rows if text != "-")


def comparison_lines(comparison: Comparison) -> Iterator[str]:
    beam = comparison.beam
    sidelobes = outside_text(sidelobe_edges_deg(beam.hpbw_deg, beam.steer_deg))
    yield f"each method for beam {beam.name}, with sidelobes {sidelobes} {cut_text(beam.tilt_deg)}:"
    layout = "  {:<19}{:>7}{:>9}{:>10}{:>12}{:>10}{:>11}  {}  {}"
    headings = "width", "envelope", "sidelobe", "with errors", "sphere", "noise cost"
    yield layout.format("", *headings, "  A1   A2   A3", "highest lobe")
    for label, found in comparison.methods.items():
        if not isinstance(found, Study):
            yield f"  {label}: {found}"
            continue
        figures = found.figures
        angles = map(_angle, (figures.width_deg, figures.envelope_width_deg))
        levels_db = (
            figures.highest_sidelobe_db,
            figures.sidelobe_with_errors_db,
            figures.sphere_sidelobe_db,
        )
        yield layout.format(
            label,
            *angles,
            *map(_level, levels_db),
            _cost(figures),
            _shares(figures),
            lobe_text(figures),
        )


def beam_json(study: Study) -> dict[str, Any]:
    beam = study.beam
    head = {"name": beam.name, "method": beam.method, "hpbw_deg": beam.hpbw_deg}
    place = {
        "steer_deg": beam.steer_deg,
        "tilt_deg": beam.tilt_deg,
        "frequency_hz": study.model.frequency_hz,
    }
    return head | place | asdict(study.figures)


def comparison_json(comparison: Comparison) -> dict[str, Any]:
    methods = [
        {"method": label} | (asdict(s.figures) if isinstance(s, Study) else {"refused": s})
        for label, s in comparison.methods.items()
    ]
    tradeoff = [asdict(trade) for trade in comparison.trades]
    return {"beam": comparison.beam.name, "methods": methods, "tradeoff": tradeoff}
