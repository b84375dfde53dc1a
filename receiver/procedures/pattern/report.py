"""What `pattern` prints, for a person and as JSON."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from dsp.manifold.figures import outside_text, sidelobe_edges_deg
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Errors, Figures, Study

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


def beam_lines(study: Study, errors: Errors) -> Iterator[str]:
    beam, figures = study.beam, study.figures
    kind = f", {beam.main_lobe}" * (beam.method == "designed")
    kind += ", in noise alone" * (beam.method == "adaptive")
    yield (
        f"beam {beam.name}: {beam.method}{kind}, {beam.hpbw_deg:g}° asked at {beam.steer_deg:g}°, "
        f"{study.model.frequency_hz / 1e6:.10g} MHz"
    )
    fringed = figures.envelope_width_deg > 1.5 * figures.width_deg
    envelope = f", a fringe under an envelope of {_angle(figures.envelope_width_deg)}" * fringed
    rows = {
        "width": _angle(figures.width_deg) + envelope,
        "highest lobe": lobe_text(figures)
        + ": stronger than the beam" * (figures.highest_lobe_db >= 0.05),
        "highest sidelobe": sidelobe_text(figures),
        "  between the feeds": _level(figures.sidelobe_between_feeds_db),
        "  across the band": _level(figures.sidelobe_across_band_db),
        f"  with {errors.phase_deg:g}°, {errors.gain_db:g} dB of error": _level(
            figures.sidelobe_with_errors_db
        ),
        "  with the calibration's errors": _level(figures.sidelobe_with_calibration_db),
        **{
            f"null at {null_deg:g}°": _level(level_db)
            for null_deg, level_db in zip(beam.nulls_deg, figures.nulls_db, strict=False)
        },
        "noise cost": _cost(figures),
        "share of A1, A2, A3": _shares(figures).strip(),
        "kernel against theory": f"within {figures.departure_from_theory:.1e}",
    }
    yield from (f"  {label:<33}{text}" for label, text in rows.items() if text != "-")


def comparison_lines(comparison: Comparison) -> Iterator[str]:
    beam = comparison.beam
    sidelobes = outside_text(sidelobe_edges_deg(beam.hpbw_deg, beam.steer_deg))
    yield f"each method for beam {beam.name}, with sidelobes counted {sidelobes}:"
    layout = "  {:<19}{:>7}{:>9}{:>10}{:>12}{:>11}  {}  {}"
    headings = "width", "envelope", "sidelobe", "with errors", "noise cost", "  A1   A2   A3"
    yield layout.format("", *headings, "highest lobe")
    for label, found in comparison.methods.items():
        if not isinstance(found, Study):
            yield f"  {label}: {found}"
            continue
        figures = found.figures
        angles = map(_angle, (figures.width_deg, figures.envelope_width_deg))
        levels = map(_level, (figures.highest_sidelobe_db, figures.sidelobe_with_errors_db))
        yield layout.format(
            label, *angles, *levels, _cost(figures), _shares(figures), lobe_text(figures)
        )


def beam_json(study: Study) -> dict[str, Any]:
    beam = study.beam
    head = {"name": beam.name, "method": beam.method, "hpbw_deg": beam.hpbw_deg}
    place = {"steer_deg": beam.steer_deg, "frequency_hz": study.model.frequency_hz}
    return head | place | asdict(study.figures)


def comparison_json(comparison: Comparison) -> dict[str, Any]:
    methods = [
        {"method": label} | (asdict(s.figures) if isinstance(s, Study) else {"refused": s})
        for label, s in comparison.methods.items()
    ]
    tradeoff = [asdict(trade) for trade in comparison.trades]
    return {"beam": comparison.beam.name, "methods": methods, "tradeoff": tradeoff}
