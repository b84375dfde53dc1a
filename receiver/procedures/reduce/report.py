"""What `reduce` prints: lines for a person, and JSON."""

from typing import Any

import numpy as np

from hardware.times import format_utc
from receiver.procedures.reduce.reduction import Reduction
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
        "pointing_error_deg": value.center if known else None,
        "pointing_sigma_deg": error.center if known else None,
        "off_plane_deg": transit.off_plane_deg if known else None,
    }


def beam_json(reduction: Reduction) -> dict[str, Any]:
    spectrum, loads, line = reduction.spectrum, reduction.loads, reduction.line
    return {
        "name": reduction.name,
        "rows": len(reduction.scan.rows),
        "exposure_s": np.median(spectrum.exposure_s),
        "flagged_share": reduction.flagged_share,
        "reference": reduction.reference,
        "frame": spectrum.frame,
        "rest_hz": spectrum.rest_hz,
        "unit": "K" if loads else "ratio",
        "noise": reduction.noise,
        "radiometer_noise": reduction.radiometer_noise,
        "y_factor": loads and loads.y_factor,
        "receiver_k": loads and loads.receiver_k,
        "system_k": loads and np.mean(loads.reference_k),
        "line": line
        and {
            "peak": line.value.height,
            "peak_sigma": line.error.height,
            "velocity_km_s": line.value.center,
            "velocity_sigma_km_s": line.error.center,
            "width_km_s": line.value.width,
            "width_sigma_km_s": line.error.width,
        },
        "transit": reduction.transit and _transit_json(reduction.transit),
        "warnings": reduction.notices,
    }


def line_text(reduction: Reduction) -> str:
    if reduction.line is None:
        return "none above the noise"
    value, error = reduction.line.value, reduction.line.error
    return (
        f"{value.height:.3g}{' K' if reduction.loads else ' of the reference'} at "
        f"{value.center:+.2f} ± {error.center:.2f} km/s, {value.width:.2f} km/s wide"
    )


def transit_text(transit: Transit) -> str:
    value, error = transit.lobe.value, transit.lobe.error
    width = f"{value.width:.2f}° ± {error.width:.2f}° wide"
    if transit.target is None:
        return f"{width}, at RA {transit.ra_deg:.2f}°, Dec {transit.dec_deg:+.2f}°"
    return f"{width}, pointing error {value.center:+.2f}° ± {error.center:.2f}°"


def beam_lines(reduction: Reduction) -> list[str]:
    spectrum, loads, unit = reduction.spectrum, reduction.loads, " K" if reduction.loads else ""
    facts = {
        "data": f"{len(reduction.scan.rows):,} rows, {np.median(spectrum.exposure_s):,.5g} s, "
        f"{reduction.flagged_share:.1%} flagged",
        "reference": reduction.reference,
        "velocity": f"{spectrum.frame}, from {spectrum.rest_hz / 1e6:.10g} MHz",
    }
    if loads:
        facts["loads"] = (
            f"Y = {loads.y_factor:.3f}, receiver {loads.receiver_k:.1f} K, "
            f"system {np.mean(loads.reference_k):.1f} K"
        )
    facts["noise"] = (
        f"{reduction.noise:.3g}{unit}; "
        f"the radiometer equation gives {reduction.radiometer_noise:.3g}{unit}"
    )
    facts["line"] = line_text(reduction)
    if transit := reduction.transit:
        facts["transit"] = f"{transit.target or 'a source'} at {format_utc(transit.time_ns, 0)}"
        facts["beam"] = transit_text(transit)
    return [reduction.name, *(f"  {label:10} {text}" for label, text in facts.items())]
