"""A stand-in for a `designed` beam, quick enough to follow a drag while the design is made.

Each lens by itself fits the main lobe's Gaussian by regularised least squares, at the beam's own
frequency. No lens cancels another's sidelobes, so the fringes need no grid.
"""

import math
from functools import lru_cache

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.geometry import LENSES, Geometry, angles_deg, around, unit_vectors
from dsp.manifold.figures import SIDELOBE_WIDTHS
from dsp.manifold.lens import IdealLens, Lens
from dsp.manifold.prediction import BeamModel
from dsp.manifold.response import lens_ripple, steering_delays_s
from dsp.manifold.whole_sphere import SphereGrid
from dsp.methods.design_request import (
    DesignRequest,
    bell,
    check_received,
    phase_centre,
    pruned,
    wanted_voltages,
)
from dsp.weights import Weights

# What a squared error costs against one in the main lobe: among the sidelobes, at the half-power
# points and in a null. The last is for the noise, in units of the matched sum's.
_SIDELOBE_COST = 100.0
_WIDTH_COST = 100.0
_NULL_COST = 1e5
_NOISE_COST = 0.01
_SPHERE_COST = 3000.0
_MOST_AZIMUTHS = 2001


@lru_cache(maxsize=8)
def _grid(
    geometry: Geometry, lens: Lens, frequency_hz: float, tilt_deg: float
) -> tuple[Floats, Complexes]:
    """Azimuths that resolve one lens's pattern, and the voltages there, for any steering."""
    if isinstance(lens, IdealLens):
        azimuth_deg = np.array(geometry.feed_angles_deg)
    else:
        count = math.ceil(2 * math.pi * lens_ripple(geometry, lens, frequency_hz))
        azimuth_deg = np.linspace(-90, 90, min(max(count, 91), _MOST_AZIMUTHS))
    return azimuth_deg, lens.voltages(geometry, azimuth_deg, frequency_hz, tilt_deg)


@lru_cache(maxsize=2)
def _sphere(geometry: Geometry, lens: Lens, frequency_hz: float) -> tuple[SphereGrid, Complexes]:
    """The same over the whole sphere."""
    model = BeamModel(geometry, lens, frequency_hz, 10, 0)
    grid = SphereGrid.resolving(model, fringes=False, turn=2.5)
    return grid, np.concatenate(list(grid.voltages(geometry, lens, frequency_hz)))


def _sphere_rows(
    geometry: Geometry, lens: Lens, request: DesignRequest
) -> tuple[Complexes, Floats]:
    """The voltages at which the response is to vanish out of the beam's cut, and their costs."""
    grid, voltages = _sphere(geometry, lens, request.frequency_hz)
    axis_deg, edge_deg = (request.steer_deg, request.tilt_deg), SIDELOBE_WIDTHS * request.hpbw_deg
    cone = math.sin(math.radians(min(edge_deg, 180)) / 2) ** 2
    cost = _SPHERE_COST * grid.shares * grid.beyond(unit_vectors(*axis_deg), edge_deg) / cone
    # The difference between the two sides of the axis, so that the beam peaks at its tilt.
    azimuth_deg, tilt_deg = angles_deg(around(*axis_deg, request.hpbw_deg / 8, np.array([90, 270])))
    sides = lens.voltages(geometry, azimuth_deg, request.frequency_hz, tilt_deg)
    return np.vstack([voltages, sides[0] - sides[1]]), np.r_[cost, _WIDTH_COST]


def _rows(
    geometry: Geometry, lens: Lens, request: DesignRequest
) -> tuple[Complexes, Floats, Floats]:
    """The voltages (azimuth, channel) to fit, the response wanted of each, and its cost."""
    azimuth_deg, voltages = _grid(geometry, lens, request.frequency_hz, request.tilt_deg)
    outside = np.abs(azimuth_deg - request.steer_deg) >= SIDELOBE_WIDTHS * request.hpbw_deg
    pins_deg = request.steer_deg + np.array([-0.5, 0.5]) * request.hpbw_deg
    ideal = isinstance(lens, IdealLens)
    pins_deg = pins_deg[(np.abs(pins_deg) < 90) & (not ideal)]
    tilts_deg = np.r_[[request.tilt_deg] * len(pins_deg), request.nulls[1]]
    extra = lens.voltages(
        geometry, np.r_[pins_deg, request.nulls_deg], request.frequency_hz, tilts_deg
    )
    nulls = len(request.nulls_deg)
    target = bell(geometry, lens, request, np.r_[azimuth_deg, pins_deg])
    target[: len(outside)][outside] = 0
    # The main lobe counts as one point in all, but an ideal feed has no other point than its own.
    grid_cost = np.where(outside, _SIDELOBE_COST, 1) / (1 if ideal else max((~outside).sum(), 1))
    cost = np.r_[grid_cost, [_WIDTH_COST] * len(pins_deg), [_NULL_COST] * nulls]
    rows = [voltages, extra]
    if request.sphere:
        more, more_cost = _sphere_rows(geometry, lens, request)
        rows, cost = [*rows, more], np.r_[cost, more_cost]
    return np.vstack(rows), np.pad(target, (0, len(cost) - len(target))), cost


def _fit(voltages: Complexes, target: Floats, cost: Floats, wanted: Complexes) -> Complexes:
    """The weights of least cost whose gain for `wanted` is exactly 1."""
    weighted = voltages.conj().T * cost
    normal = weighted @ voltages + _NOISE_COST * np.vdot(wanted, wanted) * np.eye(len(wanted))
    free, towards = np.linalg.solve(normal, np.column_stack([weighted @ target, wanted.conj()])).T
    return np.asarray(free + towards * (1 - wanted @ free) / (wanted @ towards))


def draft(geometry: Geometry, lens: Lens, request: DesignRequest) -> Weights:
    """The delays, gain and phase of `design` in the steering direction, and about its width.

    It keeps no limit on the SNR, and so refuses only a direction that no working feed receives.
    """
    wanted = wanted_voltages(geometry, lens, request)
    check_received(wanted, request)
    voltages, target, cost = _rows(geometry, lens, request)
    owner = np.arange(geometry.channels) // geometry.feeds
    owner[list(request.dead)] = -1
    weight = np.zeros(geometry.channels, np.complex128)
    for number in [phase_centre(wanted)] if request.smooth else range(LENSES):
        own = owner == number
        if wanted[own].any():
            fitted = _fit(voltages[:, own], target, cost, wanted[own])
            weight[own] = fitted / np.vdot(fitted, fitted)  # the noisier lens counts for less
    weight = pruned(weight)
    return Weights(steering_delays_s(geometry, request.steer_deg), weight / (wanted @ weight))
