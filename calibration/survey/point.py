"""One point of a survey: the channels' response to one transmitter, from their covariance."""

import math
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes
from dsp.directions.covariance import Covariance, noise_edge

# Added to the diagonal, against the strongest channel, so that noiseless samples can be whitened.
_LOADING = 1e-7
_ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Signal:
    """The strongest signal in a covariance, and how far the second strongest lies below it."""

    voltages: Complexes
    """(channel,), with an unknown phase that is common to all."""
    noise: float
    """The RMS error that receiver noise leaves in one of the voltages."""
    frequency_hz: float
    second_ratio: float = 0.0
    """The power of a second signal over this one's, or 0 if none stands out from the noise."""
    second_hz: float = 0.0

    @property
    def level(self) -> float:
        return float(np.linalg.norm(self.voltages))


def strongest_signal(covariance: Covariance, center_hz: float) -> Signal | None:
    """The principal eigenvector, scaled by the signal's level. None if only noise is there.

    `center_hz` is the middle of the covariance's band. Each channel is first divided by the RMS of
    its own noise. Otherwise a weak signal's eigenvector would lean towards the noisiest channels.
    """
    whole = covariance.products / covariance.samples
    live = np.flatnonzero(whole.diagonal().real > 0)
    if len(live) < 2:
        return None
    loading = _LOADING * whole.diagonal().real.max()
    matrix = whole[np.ix_(live, live)] + loading * np.eye(len(live))
    power = matrix.diagonal().real
    if covariance.samples > 4 * len(live):
        # What the other channels cannot predict of a channel is little more than its noise.
        noise = 1 / np.linalg.inv(matrix).diagonal().real
    else:
        noise = np.full(len(live), np.median(power))
    for _ in range(_ROUNDS):
        scale = np.sqrt(noise)
        values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
        floor = float(values[:-2].mean() if len(live) > 2 else values[0])
        if covariance.samples > 4 * len(live):
            explained = np.abs(vectors[:, -2:]) ** 2 @ (values[-2:] - floor) * noise
            noise = np.clip(power - explained, noise * floor / 2, noise * floor * 2)
    first, second = values[[-1, -2]] / floor
    edge = noise_edge(len(live), covariance.samples)
    if first < 2 * edge - 1:
        return None

    # About the middle of the band the noise has no moment, so it does not bias the frequencies.
    about = covariance.moments - center_hz * covariance.products
    about = about[np.ix_(live, live)] / covariance.samples / np.outer(scale, scale)
    moments = np.sum(vectors[:, -2:].conj() * (about @ vectors[:, -2:]), axis=0).real
    second_hz, first_hz = center_hz + moments / np.maximum(values[-2:] - floor, 1e-9 * floor)

    voltages = np.zeros(len(whole), np.complex128)
    voltages[live] = vectors[:, -1] * scale * math.sqrt(floor * (first - 1))
    variance = floor * np.median(scale**2) / covariance.samples * first / (first - 1)
    ratio = (second - 1) / (first - 1) if second > 2 * edge - 1 else 0.0
    return Signal(voltages, math.sqrt(variance), float(first_hz), float(ratio), float(second_hz))
