"""Turns a delay and a weight per channel into the few filters that the kernel runs.

A long fractional-delay filter on every channel would be slow, and is not needed:

1. The whole samples of each delay are an offset into the input.
2. Channels with nearly the same fraction form a group. Within it, each fraction is interpolated
   between three fixed ones, so a channel costs three multiply-adds.
3. Those fixed fractions are all mixtures of at most six basis filters, found by an SVD. The groups
   are summed into one branch per basis filter, and only the branches are filtered.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Complexes, Floats, Ints

USABLE_BAND = 0.4
"""Delays are accurate within this share of the sample rate on either side of the centre."""

MAX_ERROR = 5e-5
"""The bound, −86 dB, on any channel's error at any frequency in the usable band."""

HALF_TAPS = 18
TAPS = 2 * HALF_TAPS + 1
MAX_BRANCHES = 8

# Three fractions cover a group of this width to 2e-5, which leaves most of MAX_ERROR to the rest.
_GROUP_WIDTH = 0.1
_GROUP_CHANNELS = 16

# A least-squares fit on Chebyshev nodes is nearly minimax; on an even grid its error peaks at
# the edge of the band. Real filters are symmetric, so the positive frequencies suffice.
_EDGE = 2 * np.pi * USABLE_BAND
_OMEGA = 2 * np.arcsin(np.sin(_EDGE / 2) * np.cos(np.linspace(0, np.pi / 2, 48)))
_NODE = np.sqrt(3) / 2


@dataclass(frozen=True, eq=False)
class Branches:
    """One beam, with the channels that have any weight in the order of their groups."""

    channel: NDArray[np.int64]
    shift: NDArray[np.int64]
    """(channel,): the whole samples of delay."""
    coefficients: NDArray[np.float32]
    """(channel, 4): the weight's real and imaginary parts, and the shares of the outer nodes."""
    group_stop: NDArray[np.int64]
    mixture: NDArray[np.float32]
    """(group, branch, 3): what each of a group's three sums adds to each branch."""
    taps: NDArray[np.float32]
    """(branch, tap), earliest input sample first."""

    def of_rows(self, row_of_channel: Ints) -> "Branches":
        """The same filters for only some channels, numbered by their rows. The others have −1."""
        row = row_of_channel[self.channel]
        kept = row >= 0
        coefficients = self.coefficients * kept[:, None]
        kept[0] |= not kept.any()  # as in a beam of no weight
        stops = np.cumsum(kept, dtype=np.int64)[self.group_stop - 1]
        groups = np.diff(stops, prepend=0) > 0
        return replace(
            self,
            channel=np.maximum(row[kept], 0),
            shift=self.shift[kept],
            coefficients=coefficients[kept],
            group_stop=stops[groups],
            mixture=self.mixture[groups],
        )


def _spectra(delay_samples: Floats) -> Floats:
    """exp(−jω·delay) on the grid, as (delay, real parts then imaginary parts)."""
    phase = np.outer(delay_samples, _OMEGA)
    return np.hstack([np.cos(phase), -np.sin(phase)])


@cache
def _tap_spectra() -> tuple[Floats, Floats]:
    """The spectrum of each tap, and the matrix that fits taps to a spectrum."""
    spectra = _spectra(np.arange(HALF_TAPS, -HALF_TAPS - 1, -1.0))
    return spectra, np.asarray(np.linalg.pinv(spectra), np.float64)


@cache
def _tap_polynomials() -> Floats:
    """(power, tap): each tap as a polynomial in the fraction, to better than 1e-7."""
    fraction = np.cos(np.linspace(0, np.pi, 32)) / 2
    return np.asarray(np.polyfit(fraction, _spectra(fraction) @ _tap_spectra()[1], 9), np.float64)


def delay_taps(fraction: Floats) -> Floats:
    """(fraction, tap): a filter for each delay within ±0.5 samples, earliest input first."""
    polynomials = _tap_polynomials()
    return np.asarray(np.vander(fraction, len(polynomials)) @ polynomials)


def _group_stops(fraction: Floats) -> list[int]:
    """Cut ascending fractions into groups that are narrow enough, and of even size."""
    stops = [0]
    while (first := stops[-1]) < len(fraction):
        count = int(np.searchsorted(fraction, fraction[first] + _GROUP_WIDTH, "right")) - first
        parts = -(-count // _GROUP_CHANNELS)
        stops += [first + count * (part + 1) // parts for part in range(parts)]
    return stops[1:]


def _outer_shares(offset: Floats, node: Floats) -> Floats:
    """Interpolation weights (channel, 2) of the nodes at ∓`node`; the middle one has the rest.

    Trigonometric interpolation is exact at three frequencies spread over the band, and has a
    quarter of a parabola's error.
    """
    omega = _NODE * _EDGE
    odd = np.sin(omega * offset) / np.sin(omega * node)
    even = (np.sin(omega * offset / 2) / np.sin(omega * node / 2)) ** 2
    return np.column_stack([(even - odd) / 2, (even + odd) / 2])


def plan_branches(delay_samples: Floats, weight: Complexes) -> Branches:
    """Plan y[n] = Σ weight · x(n − delay_samples), with as few branches as MAX_ERROR allows."""
    # A beam of no weight at all keeps one channel, so that it needs no path of its own.
    channel = np.flatnonzero(weight) if weight.any() else np.zeros(1, np.int64)
    fraction = delay_samples - np.rint(delay_samples)
    channel = channel[np.argsort(fraction[channel], kind="stable")]
    fraction = fraction[channel]

    stop = np.array(_group_stops(fraction))
    size = np.diff(stop, prepend=0)
    group = np.repeat(np.arange(len(stop)), size)
    low, high = fraction[stop - size], fraction[stop - 1]
    middle, node = (low + high) / 2, np.maximum(_NODE * (high - low) / 2, 1e-6)
    shares = _outer_shares(fraction - middle[group], node[group])
    centre = _spectra(middle)
    sums = np.stack([centre, _spectra(middle - node) - centre, _spectra(middle + node) - centre], 1)
    interpolated = sums[group, 0] + np.einsum("ck,ckf->cf", shares, sums[group, 1:])

    tap_spectra, fit = _tap_spectra()
    wanted = _spectra(fraction)
    basis = np.linalg.svd(sums.reshape(-1, sums.shape[2]), full_matrices=False)[2]
    for count in range(1, MAX_BRANCHES + 1):
        taps = basis[:count] @ fit
        error = interpolated @ basis[:count].T @ (taps @ tap_spectra) - wanted
        if np.hypot(*np.hsplit(error, 2)).max() <= MAX_ERROR:
            break
    else:
        raise ArithmeticError("no set of branches meets the error bound")

    return Branches(
        channel=channel,
        shift=np.rint(delay_samples[channel]).astype(np.int64),
        coefficients=np.column_stack([weight[channel].real, weight[channel].imag, shares]).astype(
            np.float32
        ),
        group_stop=stop,
        mixture=(sums @ basis[:count].T).transpose(0, 2, 1).astype(np.float32),
        taps=taps.astype(np.float32),
    )
