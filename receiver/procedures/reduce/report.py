"""What `reduce` prints: lines for a person, and JSON."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dsp.spectral.profiles import Gaussian
from hardware.times import format_utc
from receiver.procedures.reduce.reduction import Place, Reduction
from receiver.procedures.reduce.spectrum import ReducedSpectrum
from receiver.procedures.reduce.transit import Transit
from receiver.products.csv_log import utc_text


def _transit_json(transit: Transit) -> dict[str, Any]:
    value, error, known = transit.lobe.value, transit.lobe.error, transit.target is not None
    return {
        "target": str(transit.target) if known else None,
        "utc": utc_text(transit.time_ns),
        "ra_deg": transit.ra_deg,
        "dec_deg": transit.dec_deg,
        "peak": value.height,
        "hpbw_deg": value.width,
        "hpbw_sigma_deg": error.width,
        "envelope_deg": transit.envelope_deg,
        "pointing_error_deg": value.center if known else None,
        "pointing_sigma_deg": error.center if known else None,
        "off_plane_deg": transit.off_plane_deg if known else None,
    }


def _shape_json(shape: Gaussian) -> dict[str, float]:
    return {"peak": shape.height, "velocity_km_s": shape.center, "width_km_s": shape.width}


def _line_json(spectrum: ReducedSpectrum) -> dict[str, Any]:
    line, limit = spectrum.line, spectrum.limit
    found: dict[str, Any] = {"line": None, "upper_limit": None}
    if line:
        found["line"] = _shape_json(line.value) | {
            "peak_sigma": line.error.height,
            "velocity_sigma_km_s": line.error.center,
            "width_sigma_km_s": line.error.width,
            "area": line.area,
            "area_sigma": line.area_sigma,
            "components": [_shape_json(each) for each in line.components],
        }
    if limit:
        found["upper_limit"] = {
            "peak": limit.peak,
            "width_km_s": limit.width,
            "area": limit.area,
            "hidden_width_km_s": limit.hidden_width,
        }
    return found


def place_facts(place: Place) -> dict[str, float]:
    """Where it lies, and the part of the run that ‹start_s› and ‹duration_s› would choose."""
    rows = place.scan.rows
    middle, start_s = rows[len(rows) // 2], rows["START"][0]
    names = {"ra_deg": "CRVAL2", "dec_deg": "CRVAL3", "l_deg": "GLON", "b_deg": "GLAT"}
    span = {"start_s": start_s, "duration_s": rows["START"][-1] + rows["DURATION"][-1] - start_s}
    return {key: middle[column] for key, column in names.items()} | span


def beam_json(reduction: Reduction) -> dict[str, Any]:
    spectrum, loads = reduction.spectrum, reduction.loads
    return {
        "name": reduction.name,
        "rows": len(reduction.scan.rows),
        "exposure_s": np.median(spectrum.exposure_s),
        "flagged_share": reduction.flagged_share,
        "reference": reduction.reference,
        "frame": reduction.frame,
        "rest_hz": reduction.rest_hz,
        "unit": "K" if loads else "ratio",
        "noise": spectrum.noise,
        "radiometer_noise": spectrum.radiometer_noise,
        "y_factor": loads and loads.y_factor,
        "receiver_k": loads and loads.receiver_k,
        "system_k": loads and np.mean(loads.reference_k),
        **_line_json(spectrum),
        "places": [
            place_facts(each) | _line_json(each.spectrum) | {"warnings": each.spectrum.notices}
            for each in reduction.places
        ],
        "steps": reduction.strip and len(reduction.strip.steps),
        "transit": reduction.transit and _transit_json(reduction.transit),
        "warnings": reduction.notices,
    }


def line_text(spectrum: ReducedSpectrum, kelvin: bool) -> str:
    unit = " K" if kelvin else " of the reference"
    if line := spectrum.line:
        value = line.value
        return (
            f"{value.height:.3g}{unit} at {value.center:+.2f} ± {line.error.center:.2f} km/s, "
            f"{value.width:.2f} km/s wide"
        )
    return "none above the noise"


def _line_facts(spectrum: ReducedSpectrum, kelvin: bool) -> Iterator[tuple[str, str]]:
    unit, line, limit = " K" if kelvin else "", spectrum.line, spectrum.limit
    yield "line", line_text(spectrum, kelvin)
    if line:
        area, sigma = (
            f"{each:,.0f}" if abs(line.area) >= 1000 else f"{each:.{digits}g}"
            for each, digits in ((line.area, 3), (line.area_sigma, 2))
        )
        yield "area", f"{area} ± {sigma}{unit} km/s"
        for number, each in enumerate(line.components if len(line.components) > 1 else ()):
            text = f"{each.height:.3g}{unit} at {each.center:+.2f} km/s, {each.width:.2f} km/s wide"
            yield "" if number else "components", text
    if limit:
        text = f"under {limit.peak:.2g}{unit} (3σ) for a line {limit.width:.3g} km/s wide"
        if limit.hidden_width:
            text += f"; the baseline hides lines wider than {limit.hidden_width:.3g} km/s"
        yield "limit", text


def _place_lines(reduction: Reduction) -> Iterator[tuple[str, str]]:
    with_line = [place for place in reduction.places if place.spectrum.line]
    if reduction.places:
        yield "places", f"{len(reduction.places)}, of which {len(with_line)} with a line"
    for place in with_line:
        facts, text = place_facts(place), line_text(place.spectrum, bool(reduction.loads))
        doubts = ", ".join(notice.code.replace("_", " ") for notice in place.spectrum.notices)
        where = f"RA {facts['ra_deg']:.1f}°, Dec {facts['dec_deg']:+.1f}°"
        yield "", f"{where}: {text}" + (f" ({doubts})" if doubts else "")


def transit_text(transit: Transit) -> str:
    value, error = transit.lobe.value, transit.lobe.error
    form = "z.3f" if error.center < 0.005 else "z.2f"
    width = f"{value.width:{form}}° ± {error.width:{form}}° wide"
    if transit.envelope_deg:
        width = f"a fringe {width} under an envelope of {transit.envelope_deg:.1f}°"
    if transit.target is None:
        return f"{width}, at RA {transit.ra_deg:.2f}°, Dec {transit.dec_deg:+.2f}°"
    return f"{width}, pointing error {value.center:+{form}}° ± {error.center:{form}}°"


def beam_lines(reduction: Reduction) -> list[str]:
    spectrum, loads, unit = reduction.spectrum, reduction.loads, " K" if reduction.loads else ""
    count = len(reduction.scan.rows)
    facts = {
        "data": f"{count:,} row{'s' * (count > 1)}, {np.median(spectrum.exposure_s):,.5g} s, "
        f"{reduction.flagged_share:.1%} flagged",
        "reference": reduction.reference,
        "velocity": f"{reduction.frame}, from {reduction.rest_hz / 1e6:.10g} MHz",
    }
    if loads:
        facts["loads"] = (
            f"Y = {loads.y_factor:.3f}, receiver {loads.receiver_k:.1f} K, "
            f"system {np.mean(loads.reference_k):.1f} K"
        )
    facts["noise"] = (
        f"{spectrum.noise:.3g}{unit}; "
        f"the radiometer equation gives {spectrum.radiometer_noise:.3g}{unit}"
    )
    rows = [*facts.items(), *_line_facts(spectrum, bool(loads)), *_place_lines(reduction)]
    if strip := reduction.strip:
        rows.append(("steps", f"{len(strip.steps):,} spectra, one for every {strip.every_s:g} s"))
    if transit := reduction.transit:
        when = f"{transit.target or 'a source'} at {format_utc(transit.time_ns, 0)}"
        rows += [("transit", when), ("beam", transit_text(transit))]
    return [reduction.name, *(f"  {label:10} {text}" for label, text in rows)]
