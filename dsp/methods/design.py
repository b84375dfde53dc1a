"""The `designed` beam: true delays for the steering, and the weights of the lowest sidelobes."""

import math
from dataclasses import replace

import numpy as np

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.manifold.response import feed_width_deg, steering_delays_s
from dsp.methods.design_programme import Problem
from dsp.methods.design_request import DesignRequest, check_received, wanted_voltages
from dsp.methods.sphere_programme import SphereProblem
from dsp.weights import Weights

SMOOTH_LOSS_DB = 6.0
FRINGES_LOSS_DB = 1.0
# At the least loss there is no freedom left to lower the sidelobes with.
MARGIN_DB = 0.5
LARGEST_LOSS_DB = 20.0
WIDEST_DEG = 90.0


def problem(geometry: Geometry, lens: Lens, request: DesignRequest) -> Problem:
    return (SphereProblem if request.sphere else Problem)(geometry, lens, request)


def _remedies(geometry: Geometry, lens: Lens, request: DesignRequest, least_db: float) -> list[str]:
    """Changes of one setting each, every one of which has been tried."""
    allowed_db = LARGEST_LOSS_DB if request.max_snr_loss_db is None else request.max_snr_loss_db

    def works(changed: DesignRequest) -> bool:
        return all(
            problem(geometry, lens, changed).least_loss_db(quick=quick) + 0.05 <= allowed_db
            for quick in (True, False)
        )

    remedies = []
    if allowed_db < least_db + MARGIN_DB <= LARGEST_LOSS_DB:
        remedies.append(f"‹max_snr_loss_db› = {math.ceil(10 * (least_db + MARGIN_DB)) / 10:g}")
    if request.smooth and works(replace(request, smooth=False)):
        remedies.append('‹main_lobe› = "fringes"')
    if request.nulls_deg and works(replace(request, nulls_deg=())):
        nearest = min(request.nulls_deg, key=lambda null: abs(null - request.steer_deg))
        others_deg, tilts_deg = np.array(request.nulls)[:, request.nulls[0] != nearest].tolist()
        one = works(replace(request, nulls_deg=(*others_deg,), null_tilts_deg=(*tilts_deg,)))
        remedies.append(f"no null at {nearest:g}°" if one else "no ‹nulls_deg›")
    outermost = float(np.clip(request.steer_deg, *np.sort(geometry.feed_angles_deg)[[0, -1]]))
    widths = [request.hpbw_deg * factor**way for factor in (1.2, 1.5, 2, 3, 5) for way in (1, -1)]
    widths += [n * feed_width_deg(geometry, lens, request.frequency_hz) for n in (1.3, 1)]
    inward = math.copysign(request.hpbw_deg / 2, -request.steer_deg)
    steerings = [outermost + step * inward for step in (0, 1, 2, 4)]
    trials = {
        "hpbw_deg": [width for width in widths if width <= WIDEST_DEG],
        "steer_deg": [steer for steer in steerings if steer * request.steer_deg > 0],
        "tilt_deg": [request.tilt_deg * share for share in (0.7, 0.4, 0) if request.tilt_deg],
        "bandwidth_hz": [request.bandwidth_hz / 4**step for step in (1, 3)],
    }
    for key, values in trials.items():
        for value in (float(f"{value:.2g}") for value in values):
            if works(replace(request, **{key: value})):  # type: ignore[arg-type]
                remedies.append(f"‹{key}› = {value:g}")
                break
    return remedies


def _refusal(request: DesignRequest, least_db: float, remedies: list[str]) -> InputError:
    kind = "smooth beam" if request.smooth else "beam with fringes"
    asked = f"a {kind} {request.hpbw_deg:g}° wide at {request.steer_deg:g}°"
    asked += f", tilt {request.tilt_deg:g}°" if request.tilt_deg else ""
    asked += " with these nulls" if request.nulls_deg else ""
    asked += f" without the {len(request.dead)} dead or uncalibrated feeds" if request.dead else ""
    if math.isfinite(least_db):
        cause = f"{asked} gives up at least {least_db:.2f} dB of SNR on this array"
    else:
        cause = f"this array cannot form {asked}"
    remedy = 'Check the feeds and the lens, or use ‹method› = "adaptive"'
    if remedies:
        remedy = f"Any one of these can be met: {'; '.join(remedies)}"
    return InputError(f"{cause}. {remedy}.", code="design_impossible")


def design(
    geometry: Geometry, lens: Lens, request: DesignRequest, *, advise: bool = True
) -> Weights:
    """Weights with a gain of 1 in the steering direction. Equal requests give equal weights.

    If `advise`, a refusal names changes that work, which takes many more trials.
    """
    check_received(wanted_voltages(geometry, lens, request), request)
    posed, loss_db, least_db = problem(geometry, lens, request), request.max_snr_loss_db, 0.0
    if loss_db is None:
        loss_db = SMOOTH_LOSS_DB if request.smooth else FRINGES_LOSS_DB
        if (least_db := posed.least_loss_db(quick=True)) < loss_db:
            loss_db = max(loss_db, least_db + MARGIN_DB)
    weight = posed.lowest_sidelobes(loss_db) if least_db < loss_db else None
    if weight is None:
        least_db = posed.least_loss_db()
        if request.max_snr_loss_db is None and least_db + MARGIN_DB <= LARGEST_LOSS_DB:
            weight = posed.lowest_sidelobes(least_db + MARGIN_DB)
        if weight is None:
            remedies = _remedies(geometry, lens, request, least_db) if advise else []
            raise _refusal(request, least_db, remedies)
    return Weights(steering_delays_s(geometry, request.steer_deg), weight)
