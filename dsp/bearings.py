"""Direction finding on the lens model: Bartlett, Capon and MUSIC."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from typing import Literal

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.covariance import Covariance, Subspace, split
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.lens import Lens
from dsp.response import manifold, resolving_step_deg

Method = Literal["bartlett", "capon", "music"]
METHODS: tuple[Method, ...] = ("bartlett", "capon", "music")

LARGEST_SCAN = 4_000_000
"""Azimuths × channels."""
MOST_BEARINGS = 12
# The feeds cover the azimuths from which they receive this share of the most that they do.
COVERED = 0.1
# A bearing's wave may have this share of its power outside the signals' span, for what the lens
# model and the calibration leave, beside what the noise explains.
MODEL_MISFIT = 0.1
# Next to waves that are found already, less than this part of another means nothing.
DISTINCT = 0.2

Score = Callable[[Complexes], Floats]
"""How badly each whitened wave (azimuth, channel) does. Bearings are its minima."""


@dataclass(frozen=True)
class Bearing:
    azimuth_deg: float
    uncertainty_deg: float
    """One standard deviation, from the noise, the calibration and the misfit of the model."""
    snr_db: float
    """Per lens: the signal's power at a feed that looks at it, over a channel's noise."""
    frequency_hz: float
    """The mean sky frequency of the signal."""
    alternative_deg: float | None
    """Another fringe that fits nearly as well, if there is one."""
    spread_deg: float = 0.0
    """The RMS extent of a source that moved or is not a point. The uncertainty includes it."""


@dataclass(frozen=True, eq=False)
class Sky:
    azimuth_deg: Floats
    spectra_db: dict[Method, Floats]
    """Bartlett and Capon count from the noise, and MUSIC from a wave that fits no signal."""
    bearings: dict[Method, tuple[Bearing, ...]]
    """The strongest first."""
    signals: int
    """How many stand out from the noise. Those that fit no direction have no bearing."""
    samples: float


def _unit(waves: Complexes) -> Complexes:
    return np.asarray(waves / np.maximum(np.linalg.norm(waves, axis=1, keepdims=True), 1e-150))


def _is_new(wave: Complexes, others: Complexes) -> bool:
    """The powers of waves that nearly make up each other cannot be told apart, and run away."""
    basis = np.linalg.qr(others.T)[0]
    rest = wave - basis @ (basis.conj().T @ wave)
    return bool(np.linalg.norm(rest) > DISTINCT * np.linalg.norm(wave))


def _minima(values: Floats) -> list[int]:
    """Positions of the local minima away from the ends, lowest first."""
    at = 1 + np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:]))
    return [int(position) for position in at[np.argsort(values[at], kind="stable")]]


def scan_grid_deg(geometry: Geometry, lens: Lens, frequency_hz: float) -> Floats:
    """The azimuths that the feeds cover, closely enough to show every fringe."""
    coarse_deg = np.linspace(-90, 90, 721)
    power = (np.abs(lens.voltages(geometry, coarse_deg, frequency_hz)) ** 2).sum(axis=1)
    low, high = coarse_deg[power >= COVERED * power.max()][[0, -1]]
    step_deg = resolving_step_deg(geometry, lens, frequency_hz)
    if (high - low) / step_deg * geometry.channels > LARGEST_SCAN:
        raise InputError(
            f"the lenses are too far apart for direction finding at {frequency_hz / 1e6:g} MHz: "
            f"their fringes need {(high - low) / step_deg:,.0f} azimuths, and the limit for "
            f"{geometry.channels} channels is {LARGEST_SCAN // geometry.channels:,}. Leave out "
            "--bearings, or check spacing_m."
        )
    # Round steps, so that the azimuths of a table read well.
    step_deg = min(0.1, 10.0 ** math.floor(math.log10(step_deg)) * 5)
    while step_deg > resolving_step_deg(geometry, lens, frequency_hz):
        step_deg /= 2
    first, last = math.ceil(low / step_deg - 1e-9), math.floor(high / step_deg + 1e-9)
    return np.round(np.arange(first, last + 1) * step_deg, 9)


@dataclass(frozen=True, eq=False)
class _Search:
    geometry: Geometry
    lens: Lens
    grid_deg: Floats
    space: Subspace
    covariance: Covariance
    band_center_hz: float
    errors: Floats

    @cached_property
    def matrix(self) -> Complexes:
        return np.asarray((self.space.vectors * self.space.values) @ self.space.vectors.conj().T)

    @cached_property
    def excess(self) -> tuple[Complexes, Complexes]:
        """The signals' whitened covariance, and its moment about the centre of the band."""
        space, covariance = self.space, self.covariance
        about = covariance.moments - self.band_center_hz * covariance.products
        about = about[np.ix_(space.live, space.live)] / covariance.samples
        whitened = about / np.sqrt(np.outer(space.noise, space.noise))
        return self.matrix - np.eye(len(space.live)), whitened

    def frequency_hz(self, toward: Complexes) -> float:
        """The mean frequency of what stands above the noise in the sum `toward`ᴴ·x."""
        power, moment = (float((toward.conj() @ m @ toward).real) for m in self.excess)
        clear = power > 0.5 * float(np.vdot(toward, toward).real)
        offset_hz = moment / power if clear else 0.0
        return max(self.band_center_hz + offset_hz, 1e-3 * self.band_center_hz)

    @cached_property
    def scan_hz(self) -> float:
        return self.frequency_hz(self.space.vectors[:, 0])

    def waves(self, azimuth_deg: Floats, frequency_hz: float) -> Complexes:
        return self.space.whitened(manifold(self.geometry, self.lens, azimuth_deg, frequency_hz))

    @cached_property
    def scan(self) -> Complexes:
        return _unit(self.waves(self.grid_deg, self.scan_hz))

    def power(self, waves: Complexes, exponent: int) -> Floats:
        """aᴴ·R^exponent·a for each wave, made of length 1."""
        parts = np.abs(_unit(waves) @ self.space.vectors.conj()) ** 2
        values = np.maximum(self.space.values, 1e-9) ** exponent
        return np.asarray(np.where(parts.any(axis=1), parts @ values, 1.0))

    def beside(self, others: Complexes) -> Score:
        """Bartlett's power, negated, once the waves `others` are projected out."""
        basis = np.linalg.qr(others.T)[0]

        def score(waves: Complexes) -> Floats:
            waves = _unit(waves)
            rest = waves - (waves @ basis.conj()) @ basis.T
            return np.where(np.linalg.norm(rest, axis=1) > DISTINCT, -self.power(rest, 1), 0.0)

        return score

    def refine(self, score: Score, azimuth_deg: float, frequency_hz: float) -> float:
        reach_deg = 2 * float(self.grid_deg[1] - self.grid_deg[0])
        for _ in range(4):
            near_deg = np.clip(azimuth_deg + np.linspace(-1, 1, 21) * reach_deg, -90, 90)
            azimuth_deg = float(near_deg[score(self.waves(near_deg, frequency_hz)).argmin()])
            reach_deg /= 10
        return azimuth_deg

    def best(self, score: Score, count: int) -> list[float]:
        """The `count` lowest minima. Fringes may tie on the grid, so a few more are refined."""
        starts_deg = self.grid_deg[_minima(score(self.scan))[: count + 2]]
        found_deg = np.unique([self.refine(score, start, self.scan_hz) for start in starts_deg])
        order = score(self.waves(found_deg, self.scan_hz)).argsort(kind="stable")
        return [float(azimuth) for azimuth in found_deg[order[:count]]]

    def one_by_one(self, count: int) -> list[float]:
        """Bartlett's bearings. A strong signal's fringes would outrank a weaker signal, so each
        is sought with the others projected out."""
        found_deg: list[float] = []
        for _ in range(count):
            found_deg += self.best(self.beside(self.waves(np.array(found_deg), self.scan_hz)), 1)
        for turn in range(2 * len(found_deg) if len(found_deg) > 1 else 0):
            which = turn % len(found_deg)
            others = self.waves(np.delete(found_deg, which), self.scan_hz)
            found_deg[which] = next(iter(self.best(self.beside(others), 1)), found_deg[which])
        return found_deg

    def fits(self, wave: Complexes) -> bool:
        allowed = MODEL_MISFIT + min(3 * self.space.expected_misfit(wave), 0.6)
        return bool(self.space.misfit(wave[None])[0] < allowed)

    def bearings(self, method: Method) -> tuple[Bearing, ...]:
        count = min(self.space.signals, MOST_BEARINGS)
        score: Score = self.space.misfit if method == "music" else lambda w: self.power(w, -1)
        found_deg = self.one_by_one(count) if method == "bartlett" else self.best(score, count)
        waves = self.waves(np.array(found_deg), self.scan_hz)
        kept: list[int] = []
        for index, wave in enumerate(waves):
            if self.fits(wave) and _is_new(wave, waves[kept]):
                kept.append(index)
        if not kept:
            return ()
        found_deg, waves = [found_deg[index] for index in kept], waves[kept]
        # A fringe gives f·sin θ, so each bearing is taken again at its own signal's frequency.
        frequencies_hz = [self.frequency_hz(row.conj()) for row in np.linalg.pinv(waves.T)]
        for index, frequency_hz in enumerate(frequencies_hz):
            if method == "bartlett":
                score = self.beside(np.delete(waves, index, axis=0))
            sine = math.sin(math.radians(found_deg[index])) * self.scan_hz / frequency_hz
            start_deg = math.degrees(math.asin(min(max(sine, -1), 1)))
            found_deg[index] = self.refine(score, start_deg, frequency_hz)
        return self.described(found_deg, frequencies_hz)

    def described(self, found_deg: list[float], frequencies_hz: list[float]) -> tuple[Bearing, ...]:
        space, nudge_deg = self.space, 1e-6
        pairs = zip(found_deg, frequencies_hz, strict=True)
        near = np.array([self.waves(at + np.array([0, nudge_deg]), hz) for at, hz in pairs])
        waves, slopes = near[:, 0].T, (near[:, 1] - near[:, 0]).T / nudge_deg
        apart = np.linalg.pinv(waves)
        slopes -= waves @ (apart @ slopes)
        powers = apart @ self.excess[0] @ apart.conj().T
        # The Cramér–Rao bound for Gaussian signals, at the values found.
        seen = (waves @ powers).conj().T @ np.linalg.pinv(self.matrix, hermitian=True)
        information = ((slopes.conj().T @ slopes) * (seen @ waves @ powers).T).real
        variances = np.linalg.pinv(2 * space.samples * information, hermitian=True).diagonal()
        scan_misfit, result = space.misfit(self.scan), []
        for index, azimuth_deg in enumerate(found_deg):
            wave, slope, power = waves[:, index], slopes[:, index], powers[index, index].real
            shares = np.abs(wave) ** 2 / np.vdot(wave, wave).real
            # What a much stronger signal's bandwidth or motion spills over is no signal.
            if power < max(1e-4 * powers.diagonal().real.max(), 1e-300) or variances[index] <= 0:
                continue
            misfit, expected = float(space.misfit(wave[None])[0]), space.expected_misfit(wave)
            unexplained = max(misfit - expected * (1 + 3 / math.sqrt(len(wave))), 0)
            # Errors of gain that would leave such a misfit move the bearing too.
            errors = np.maximum(self.errors[space.live] ** 2, 2.5 * unexplained)
            steepness = np.vdot(slope, slope).real
            drift = np.sum(errors * np.abs(slope * wave) ** 2) / (2 * steepness**2)
            tie = misfit + 10 * expected / len(wave) + 2 * float(errors @ shares) + 1e-4
            step_deg = self.grid_deg[1] - self.grid_deg[0]
            rivals = (
                float(self.grid_deg[at])
                for at in _minima(scan_misfit)[: len(found_deg) + 1]
                if scan_misfit[at] < tie + 0.015
                and np.abs(self.grid_deg[at] - np.array(found_deg)).min() > 4 * step_deg
            )
            rivals_deg = [self.refine(space.misfit, at, frequencies_hz[index]) for at in rivals]
            close = space.misfit(self.waves(np.array(rivals_deg), frequencies_hz[index])) < tie
            result.append(
                Bearing(
                    azimuth_deg,
                    math.sqrt(variances[index] + drift),
                    10 * math.log10(power / float(shares @ space.noise)),
                    frequencies_hz[index],
                    rivals_deg[int(close.argmax())] if close.any() else None,
                )
            )
        return tuple(result)

    def joined(self, bearings: tuple[Bearing, ...]) -> tuple[Bearing, ...]:
        """Bearings with nothing but fitting azimuths between them are one extended source."""
        breaks_deg = self.grid_deg[self.space.misfit(self.scan) > MODEL_MISFIT]
        in_order = sorted(bearings, key=lambda bearing: bearing.azimuth_deg)
        runs = groupby(in_order, lambda b: int(np.searchsorted(breaks_deg, b.azimuth_deg)))
        return tuple(_extended(list(run)) for _, run in runs)


def _extended(parts: list[Bearing]) -> Bearing:
    if len(parts) == 1:
        return parts[0]
    powers = 10 ** (np.array([part.snr_db for part in parts]) / 10)
    rows = np.array([(p.azimuth_deg, p.uncertainty_deg, p.frequency_hz) for p in parts])
    mean_deg, uncertainty_deg, frequency_hz = np.average(rows, axis=0, weights=powers).tolist()
    spread_deg = math.sqrt(np.average((rows[:, 0] - mean_deg) ** 2, weights=powers))
    snr_db = 10 * math.log10(powers.sum())
    return Bearing(
        mean_deg, math.hypot(uncertainty_deg, spread_deg), snr_db, frequency_hz, None, spread_deg
    )


def find_directions(
    geometry: Geometry,
    lens: Lens,
    grid_deg: Floats,
    covariance: Covariance,
    band_center_hz: float,
    *,
    methods: tuple[Method, ...] = METHODS,
    emitters: int | None = None,
    dead: tuple[int, ...] = (),
    errors: tuple[float, ...] = (),
) -> Sky | None:
    """All three spectra, and the bearings by `methods`; None if the covariance is too thin.

    `covariance` is that of the calibrated channels, `grid_deg` comes from `scan_grid_deg`, and
    `errors` is each channel's RMS error of complex gain. `emitters` is the number of bearings
    to look for, where that is known.
    """
    space = split(covariance, dead, emitters or 0)
    if space is None:
        return None
    gain_errors = np.array(errors) if errors else np.zeros(geometry.channels)
    search = _Search(geometry, lens, grid_deg, space, covariance, band_center_hz, gain_errors)
    spectra_db: dict[Method, Floats] = {
        "bartlett": 10 * np.log10(search.power(search.scan, 1)),
        "capon": -10 * np.log10(search.power(search.scan, -1)),
        "music": -10 * np.log10(space.misfit(search.scan)),
    }
    bearings = {}
    for method in methods:
        found = search.bearings(method) if space.signals else ()
        if emitters is None or len(found) > emitters:
            found = search.joined(found)
        bearings[method] = tuple(sorted(found, key=lambda bearing: -bearing.snr_db))[:emitters]
    return Sky(grid_deg, spectra_db, bearings, space.signals, space.samples)
