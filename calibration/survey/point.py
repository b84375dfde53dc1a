"""One point of a survey: the channels' response to one transmitter, from their covariance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.covariance import Covariance, noise_edge
from dsp.geometry import LENSES

# Added to the diagonal, against the strongest channel, so that noiseless samples can be whitened.
_LOADING = 1e-7
_MOST_ROUNDS = 12
# How far the channels' noise is expected to differ, as a natural logarithm.
_NOISE_SPREAD = 0.3
# In deviations: how far what two lenses share must stand above the most that noise gives.
_CLEAR = 2.0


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


def _channel_noise(matrix: Complexes, samples: float, edge: float) -> Floats:
    """Each channel's noise power, by factor analysis: Newton's steps on its logarithm.

    Where one feed has nearly all of the signal, the others cannot tell its signal from its noise.
    A weak pull towards the median channel then decides.
    """
    # What the other channels cannot predict of a channel is an upper limit of its noise.
    noise = samples / (samples - len(matrix) + 1) / np.linalg.inv(matrix).diagonal().real
    least = _LOADING / 2 * matrix.diagonal().real.max()
    pull = 1 / (samples * _NOISE_SPREAD**2)
    for _ in range(_MOST_ROUNDS):
        values, vectors = np.linalg.eigh(matrix / np.sqrt(np.outer(noise, noise)))
        signals = int(np.clip(np.count_nonzero(values > edge), 1, len(noise) // 2))
        values, vectors = values[:-signals], vectors[:, :-signals]
        curvature = np.abs(vectors @ vectors.conj().T) ** 2 + pull * np.eye(len(noise))
        towards_median = np.clip(np.log(np.median(noise) / noise), -1, 1)
        slope = np.abs(vectors) ** 2 @ (values - 1) + pull * towards_median
        step = np.clip(np.linalg.solve(curvature, slope), -1, 1)
        noise, before = np.maximum(noise * np.exp(step), least), noise
        if np.abs(noise / before - 1).max() < 0.02:
            break
    return np.asarray(noise)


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
    edge = noise_edge(len(live), covariance.samples)
    noise = np.full(len(live), np.median(matrix.diagonal().real))
    if covariance.samples > 4 * len(live):
        noise = _channel_noise(matrix, covariance.samples, edge)
    scale = np.sqrt(noise)
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    floor = float(values[:-2].mean() if len(live) > 2 else values[0])
    first, second = values[[-1, -2]] / floor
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


def _between_lenses(matrix: Complexes) -> Complexes:
    lens = np.arange(len(matrix)) * LENSES // len(matrix)
    return np.asarray(matrix * (lens[:, None] != lens))


def shared_voltages(matrix: Complexes, samples: float = math.inf) -> Complexes | None:
    """The v whose products v·vᴴ explain what different lenses have in common, if that is anything.

    The principal eigenvector of those products gives the phases, and the sizes within each lens.
    The lenses' own sizes follow from |v₁|² = |R₁₂|·|R₁₃| / |R₂₃|.
    """
    feeds = len(matrix) // LENSES
    shapes = np.linalg.eigh(_between_lenses(matrix))[1][:, -1].reshape(LENSES, feeds)
    shapes = shapes / (np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-150)
    blocks = matrix.reshape(LENSES, feeds, LENSES, feeds)
    products = np.abs(np.einsum("if,ifjg,jg->ij", shapes.conj(), blocks, shapes))
    one, other = [1, 0, 0], [2, 2, 1]
    shared, powers = products[one, other], products.diagonal()  # by the lens that is left out
    chance = np.sqrt(powers[one] * powers[other] / samples) * (2 * math.sqrt(feeds) + _CLEAR)
    clear = shared > np.maximum(chance, 1e-9 * shared.max())
    if not clear.any():
        return None
    sizes = np.sqrt(shared.prod()) / (shared + 1e-150)
    if not clear.all():  # One lens is dead or in a null. The other two are taken as equal.
        weak = int(shared.argmax())
        sizes[:] = math.sqrt(shared[weak])
        sizes[weak] = (shared.sum() - shared[weak]) / (2 * sizes[weak])
    return np.asarray(shapes * sizes[:, None]).ravel()


def shared_signal(covariance: Covariance) -> Signal | None:
    """The strongest signal that the lenses have in common. None if only noise is there.

    Neighbouring feeds share the noise of the sky and the ground, which no number of samples takes
    out of `strongest_signal`. Different lenses do not.
    """
    matrix = covariance.products / covariance.samples
    if (voltages := shared_voltages(matrix, covariance.samples)) is None:
        return None
    moments, own = covariance.moments / covariance.samples, np.outer(voltages, voltages.conj())

    def frequency_hz(vector: Complexes, moments: Complexes, products: Complexes) -> float:
        above, below = (np.vdot(vector, _between_lenses(x) @ vector) for x in (moments, products))
        return float(above.real / below.real)

    powers = matrix.diagonal().real
    noise = float(np.median(np.maximum(powers - np.abs(voltages) ** 2, 1e-7 * powers)[powers > 0]))
    # Each lens is compared with the other two.
    reference = float(np.vdot(voltages, voltages).real) * (LENSES - 1) / LENSES
    variance = noise / covariance.samples * (1 + noise / reference)
    values, vectors = np.linalg.eigh(_between_lenses(matrix - own))
    chance = (2 * math.sqrt(len(powers)) + _CLEAR) * powers.max() / math.sqrt(covariance.samples)
    signal = Signal(voltages, math.sqrt(variance), frequency_hz(voltages, moments, matrix))
    if values[-1] < chance:
        return signal
    second_hz = frequency_hz(vectors[:, -1], moments - signal.frequency_hz * own, matrix - own)
    return replace(signal, second_ratio=float(values[-1] / reference), second_hz=second_hz)
