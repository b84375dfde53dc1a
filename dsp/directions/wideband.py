"""Signals so wide that the fringes move across their band, and each signal's own spectrum.

A wide signal is cut into slices. Each gets its bearings, and those that agree are combined.
Grating lobes move with frequency and the true direction does not, so this also breaks ties.
"""

import math
from dataclasses import replace

import numpy as np

from dsp.arrays import Floats, Ints
from dsp.directions.bearings import Bearing
from dsp.directions.detection import Bins
from dsp.directions.scan import AzimuthScan
from dsp.directions.search import Place
from dsp.manifold.response import fringe_ripple

# An outer lens's phase may turn by this much across a slice, at the edge of the field of view.
_SLICE_RAD = 0.08
_MOST_SLICES, _FEWEST_BINS = 24, 4


def occupied_hz(frequency_hz: Floats, width_hz: float, spectrum: Floats) -> float:
    """The width of the flat spectrum whose middle 90% is as wide as that of this one."""
    edges_hz = np.r_[frequency_hz[0] - width_hz / 2, frequency_hz + width_hz / 2]
    total = np.maximum.accumulate(np.r_[0, np.cumsum(spectrum)])
    low_hz, high_hz = np.interp([0.05 * total[-1], 0.95 * total[-1]], total, edges_hz)
    return max(float(high_hz - low_hz) / 0.9, width_hz)


def slices(scan: AzimuthScan, bins: Bins, at: Ints) -> list[Ints]:
    """These bins, in as many parts as the array's fringes ask for."""
    power = bins.powers[at].sum(axis=1)
    width_hz = occupied_hz(bins.frequency_hz[at], bins.width_hz, power)
    sine = math.sin(math.radians(max(map(abs, scan.view_deg))))
    if fringe_ripple(scan.geometry, width_hz) * sine < 1.5 * _SLICE_RAD or len(at) < 12:
        return [at]
    turn = fringe_ripple(scan.geometry, len(at) * bins.width_hz) * sine
    count = min(math.ceil(turn / _SLICE_RAD), _MOST_SLICES, len(at) // _FEWEST_BINS)
    return np.array_split(at, count)


def spectra(scan: AzimuthScan, bins: Bins, parts: list[Ints], bearings: list[Bearing]) -> Floats:
    """Each arrival's power (arrival, bin) in the parts' bins, with the others projected out."""
    found, live = [], bins.powers.any(axis=0)
    for at in parts:
        rows = []
        for each in bearings:
            hz = float(bins.frequency_hz[at].mean()) if len(parts) > 1 else each.frequency_hz
            place = Place(0, 0, 1 / (each.distance_m or math.inf), hz)
            direction = np.array([[each.azimuth_deg], [each.tilt_deg or each.off_plane_deg or 0.0]])
            rows.append(scan.search.vectors(place, *direction)[0] * live)
        vectors, products = np.array(rows).T, bins.products[at] / bins.frames[at, None, None]
        duals = np.linalg.pinv(vectors, 1e-3)
        inside = np.einsum("bmn,nm->b", products, vectors @ duals).real
        noise = (bins.powers[at].sum(axis=1) - inside) / max(live.sum() - len(rows), 1)
        powers = np.vecdot(duals, duals @ products).real
        found.append(powers - np.outer(noise, (np.abs(duals) ** 2).sum(axis=1)))
    return np.vstack(found).T


def _lobes(bearing: Bearing) -> tuple[Floats, float]:
    """The sines of its lobes, which are equally wide in the sine, and their deviation."""
    azimuth, step = math.radians(bearing.azimuth_deg), math.radians(bearing.uncertainty_deg)
    sines = np.sin(np.radians([bearing.azimuth_deg, *bearing.alternatives_deg]))
    return sines, step * math.cos(azimuth) + step**2


def agree(one: Bearing, other: Bearing, slack_deg: float = 0.0) -> bool:
    """Whether two bearings may be of one direction."""
    (sines, deviation), (others, its) = _lobes(one), _lobes(other)
    reach = 5 * math.hypot(deviation, its) + math.radians(slack_deg)
    apart_deg = abs((one.tilt_deg or 0) - (other.tilt_deg or 0))
    tilt_deg = 5 * math.hypot(one.tilt_uncertainty_deg or 0, other.tilt_uncertainty_deg or 0)
    near = np.abs(sines[:, None] - others).min() < reach
    return bool(near and apart_deg <= tilt_deg + slack_deg)


def _votes(sine: float, voter: Bearing, pool: list[list[Bearing]]) -> list[tuple[Bearing, float]]:
    """From each slice, the bearing with a lobe at this sine, and that lobe's own sine."""
    found, alone = (
        [],
        replace(voter, azimuth_deg=math.degrees(math.asin(sine)), alternatives_deg=()),
    )
    for bearings in pool:
        if (match := next((each for each in bearings if agree(alone, each)), None)) is not None:
            sines = _lobes(match)[0]
            found.append((match, float(sines[np.abs(sines - sine).argmin()])))
    return found


def _mean(votes: list[tuple[Bearing, float]]) -> tuple[float, float]:
    """The azimuth and its deviation.

    Only the noise averages away, and the slices' scatter shows how much of their error that is.
    """
    sines = np.array([sine for _, sine in votes])
    weights = np.array([_lobes(bearing)[1] for bearing, _ in votes]) ** -2.0
    sine, count = float(np.average(sines, weights=weights)), len(votes)
    noise = min(float(weights @ (sines - sine) ** 2) / max(count - 1, 1) * 1.3, 1)
    deviation = math.sqrt((noise + (1 - noise) * count) / weights.sum())
    return math.degrees(math.asin(sine)), math.degrees(
        deviation / math.sqrt(1 - sine**2 + deviation)
    )


def combined(pool: list[list[Bearing]]) -> list[Bearing]:
    """One bearing for each direction that equal slices have. Its SNR is that over all of them."""
    found = []
    while any(pool):
        leader = max((each for bearings in pool for each in bearings), key=lambda b: b.snr_db)
        ballots = [_votes(sine, leader, pool) for sine in _lobes(leader)[0].tolist()]
        votes, *tied = (each for each in ballots if len(each) == max(map(len, ballots)))
        members = [bearing for bearing, _ in votes]
        pool = [[b for b in bearings if b not in (leader, *members)] for bearings in pool]
        powers = 10 ** (np.array([each.snr_db for each in members]) / 10)
        azimuth_deg, deviation_deg = _mean(votes)
        others_deg = tuple(round(_mean(each)[0], 6) for each in tied)
        whole = replace(
            leader,
            azimuth_deg=azimuth_deg,
            uncertainty_deg=deviation_deg,
            snr_db=10 * math.log10(powers.sum() / len(pool)),
            frequency_hz=float(np.average([each.frequency_hz for each in members], weights=powers)),
            alternative_deg=next(iter(others_deg), None),
            alternatives_deg=others_deg,
            tie=leader.tie and bool(others_deg),
        )
        found.append(whole)
    return found
