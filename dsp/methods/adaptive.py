"""The `adaptive` beam: MVDR that keeps the wanted signal when its model is a little wrong.

Plain MVDR takes a wanted signal that does not match its model for an interferer, and cancels it.
Two things guard it here. The steering follows a signal that is found within the pointing error.
What mismatch remains is left to the robust Capon beamformer of Li, Stoica and Wang, which takes
the wanted steering vector to be that of the most power within a sphere about the model's.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.covariance import Covariance, Subspace, split
from dsp.geometry import SPEED_OF_LIGHT_M_S, Angles, Geometry
from dsp.manifold.lens import Lens
from dsp.manifold.response import lens_ripple, manifold, resolving_step_deg, steering_delays_s
from dsp.weights import Weights

# Shares of the steering vector's power. The first is what 4° and 0.6 dB RMS of error come to.
LEAST_MISMATCH = 0.01
LARGEST_MISMATCH = 0.3
FOUND_WITHIN = 0.06


@dataclass(frozen=True)
class AdaptiveRequest:
    frequency_hz: float
    steer_deg: float
    error_deg: float
    """A signal this near to the steering direction is the wanted one."""
    dead: tuple[int, ...] = ()
    errors: tuple[float, ...] = ()
    """Each channel's RMS error of complex gain, relative to 1; empty where there is none."""
    tilt_deg: float = 0.0


def _steered(
    geometry: Geometry, lens: Lens, request: AdaptiveRequest, azimuth_deg: Floats, tilt_deg: Angles
) -> Complexes:
    """Steering vectors (azimuth, channel) after the steering delays.

    Their phase is referred to the middle of the array, where it changes least as the steering
    follows a signal.
    """
    frequency_hz = request.frequency_hz
    delay_s = steering_delays_s(geometry, request.steer_deg)
    middle_s = geometry.lens_x_m.mean() * np.sin(np.radians(azimuth_deg)) / SPEED_OF_LIGHT_M_S
    turns = frequency_hz * np.add.outer(middle_s, delay_s.mean() - delay_s)
    vectors = manifold(geometry, lens, azimuth_deg, frequency_hz, tilt_deg=tilt_deg)
    return np.asarray(vectors * np.exp(2j * np.pi * turns))


def _wanted(
    geometry: Geometry, lens: Lens, request: AdaptiveRequest, space: Subspace
) -> tuple[Complexes, float]:
    """The wanted signal's whitened steering vector, and its misfit if the signal was found."""
    step_deg = resolving_step_deg(geometry, lens, request.frequency_hz) / 4
    count = min(int(request.error_deg / step_deg) + 1, 1000)
    offsets_deg = np.linspace(-1, 1, 2 * count + 1) * request.error_deg
    # Feeds in a row cannot tell the tilt. There are no fringes in tilt, so a few will do.
    ripple = lens_ripple(geometry, lens, request.frequency_hz) * bool(geometry.feed_tilts_deg)
    rows = min(math.ceil(math.radians(request.error_deg) * ripple / 0.1), 12)
    tilts_deg = request.tilt_deg + np.arange(-rows, rows + 1) * request.error_deg / max(rows, 1)
    azimuth_deg, tilt_deg = np.meshgrid(
        np.clip(request.steer_deg + offsets_deg, -90, 90), tilts_deg
    )
    vectors = space.whitened(
        _steered(geometry, lens, request, azimuth_deg.ravel(), tilt_deg.ravel())
    )
    misfit = space.misfit(vectors)
    best = int(misfit.argmin())
    if misfit[best] < FOUND_WITHIN + min(2 * space.expected_misfit(vectors[best]), 0.3):
        return vectors[best], float(misfit[best])
    return vectors[len(vectors) // 2], 0.0


def _loading(values: Floats, parts: Floats, mismatch: float) -> float:
    """The λ at which Σ parts · (λ / (λ + value))² is `mismatch`, by bisection of its logarithm."""
    low, high = 1e-3, 10 * float(values.max())
    for _ in range(40):
        middle = (low * high) ** 0.5
        if np.sum(parts * (middle / (middle + values)) ** 2) < mismatch:
            low = middle
        else:
            high = middle
    return low


def matched_weights(geometry: Geometry, lens: Lens, request: AdaptiveRequest) -> Weights:
    """The beam of the best SNR in noise alone. It is used until a covariance has been measured."""
    vector = _steered(geometry, lens, request, np.array([request.steer_deg]), request.tilt_deg)[0]
    vector[list(request.dead)] = 0
    power = float(np.vdot(vector, vector).real) or 1.0
    return Weights(steering_delays_s(geometry, request.steer_deg), vector.conj() / power)


def adaptive_weights(
    geometry: Geometry, lens: Lens, request: AdaptiveRequest, covariance: Covariance
) -> Weights | None:
    """Weights of gain 1 for the wanted signal, or None if the covariance has too few samples.

    `covariance` is that of the calibrated channels after the steering delays.
    """
    space = split(covariance, request.dead)
    if space is None:
        return None
    vector, misfit = _wanted(geometry, lens, request, space)
    length = float(np.linalg.norm(vector))
    if length == 0:
        return None
    errors = np.array(request.errors)[space.live] if request.errors else 0.0
    expected = float(np.sum(np.abs(errors * vector / length) ** 2))
    mismatch = min(max(LEAST_MISMATCH, 3 * expected) + 2 * misfit, LARGEST_MISMATCH)
    # The scatter of the noise's eigenvalues is an accident of the samples, and would cost SNR.
    values = np.where(np.arange(len(vector)) < space.signals, space.eigenvalues, 1.0)
    parts = space.eigenvectors.conj().T @ vector / length
    loading = _loading(values, np.abs(parts) ** 2, mismatch)
    found = parts * values / (values + loading)
    found *= length / np.linalg.norm(found)
    weight = np.zeros(geometry.channels, np.complex128)
    best = space.eigenvectors @ (found / values) / np.sum(np.abs(found) ** 2 / values)
    weight[space.live] = best.conj() / np.sqrt(space.noise)
    return Weights(steering_delays_s(geometry, request.steer_deg), weight)


def _live_vectors(
    geometry: Geometry, lens: Lens, request: AdaptiveRequest, azimuth_deg: Floats
) -> Complexes:
    vectors = _steered(geometry, lens, request, np.clip(azimuth_deg, -90, 90), request.tilt_deg)
    return np.delete(vectors, list(request.dead), axis=1)


def share_taken_for_wanted(
    geometry: Geometry, lens: Lens, request: AdaptiveRequest, azimuth_deg: Floats
) -> float:
    """Of signals from these azimuths, the share that fit a direction within the pointing error."""
    near_deg = request.steer_deg + np.linspace(-1, 1, 401) * request.error_deg
    near, far = (_live_vectors(geometry, lens, request, each) for each in (near_deg, azimuth_deg))
    powers = np.outer(*(np.sum(np.abs(each) ** 2, axis=1) for each in (far, near)))
    alike = np.abs(far @ near.conj().T) ** 2 > (1 - FOUND_WITHIN) * powers
    return float(alike.any(axis=1).mean())


def wide_band_cost_db(
    geometry: Geometry,
    lens: Lens,
    request: AdaptiveRequest,
    azimuth_deg: float,
    band_hz: tuple[float, float],
) -> float:
    """The best SINR beside a tone, over that beside noise across the band, each 40 dB strong."""
    azimuths_deg = np.array([request.steer_deg, azimuth_deg])
    wanted, tone = _live_vectors(geometry, lens, request, azimuths_deg)
    delay_s, own_s = (steering_delays_s(geometry, each) for each in azimuths_deg)
    # Unevenly spaced, so that no baseline sees them all in one phase.
    offsets_hz = np.interp(np.arange(16) * 0.618034 % 1, (0, 1), band_hz) - request.frequency_hz
    late_s = np.delete(delay_s - own_s, list(request.dead))

    def best_sinr(waves: Complexes) -> float:
        rest = np.eye(len(wanted)) + 1e4 * waves.T @ waves.conj() / len(waves)
        return float(np.vdot(wanted, np.linalg.solve(rest, wanted)).real) + 1e-30

    noise = tone * np.exp(-2j * np.pi * np.outer(offsets_hz, late_s))
    return 10 * math.log10(best_sinr(tone[None]) / best_sinr(noise))
