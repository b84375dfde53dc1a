"""Direction finding on the array manifold: Bartlett, Capon and MUSIC.

`signals` separates the signals, and `lobes` finds the lobes in which each may lie. The
method gives the spectrum against azimuth, and the bearing is its peak within the lobe.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.covariance import Covariance, Subspace, split
from dsp.directions.lobes import TIED, MisfitLobe, Profile
from dsp.directions.scan import AzimuthScan, minimise
from dsp.directions.signals import PlaneWave, SignalSpace, unit
from dsp.notices import Notice, info

DirectionMethod = Literal["bartlett", "capon", "music"]
METHODS: tuple[DirectionMethod, ...] = ("bartlett", "capon", "music")

_NAMED_ALTERNATIVES = 3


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
    """The first of `alternatives_deg`, if there are any."""
    spread_deg: float = 0.0
    """The RMS extent of a source that moved or is not a point. The uncertainty includes it."""
    tie: bool = False
    """Another lobe fits equally well, and this one was chosen as the nearest to broadside."""
    alternatives_deg: tuple[float, ...] = ()
    """All other lobes that the samples do not rule out, those that tie first."""

    def describe(self) -> str:
        """Such as "+7.000° ± 0.021°, a tie with -70.4°"."""
        decimals = min(max(1 - math.floor(math.log10(self.uncertainty_deg)), 1), 6)
        text = f"{self.azimuth_deg:+.{decimals}f}° ± {self.uncertainty_deg:.{decimals}f}°"
        if not self.alternatives_deg:
            return text
        named = self.alternatives_deg[:_NAMED_ALTERNATIVES]
        others = " or ".join(f"{azimuth_deg:+.{min(decimals, 2)}f}°" for azimuth_deg in named)
        if more := len(self.alternatives_deg) - len(named):
            others += f" or {more} more"
        return f"{text}, a tie with {others}" if self.tie else f"{text}, or possibly {others}"


@dataclass(frozen=True, eq=False)
class DirectionEstimate:
    """What one covariance tells of the directions of its signals."""

    method: DirectionMethod
    azimuth_deg: Floats
    """A grid over the field of view."""
    spectra_db: dict[DirectionMethod, Floats]
    """Bartlett and Capon count from the noise, and MUSIC from an azimuth that fits no signal."""
    bearings: tuple[Bearing, ...]
    """By `method`, the strongest first."""
    signals: int
    """How many eigenvalues stand out from the noise."""
    samples: float
    outside: int = 0
    """How many sources have no bearing because they are outside the field of view."""
    unfitted: int = 0
    """How many signals have none because they fit no direction."""
    dc_offsets: bool = False
    """The channels' means stood out from the noise, and were left out as DC offsets."""

    @property
    def withheld(self) -> Notice | None:
        """Why some signals have no bearing."""
        causes = []
        if self.outside:
            low, high = self.azimuth_deg[[0, -1]]
            subject = "1 signal is" if self.outside == 1 else f"{self.outside} signals are"
            causes.append(f"{subject} outside the field of view ({low:+.0f}° to {high:+.0f}°)")
        if self.unfitted:
            subject = "1 signal fits" if self.unfitted == 1 else f"{self.unfitted} signals fit"
            causes.append(f"{subject} no direction")
        if self.dc_offsets:
            causes.append("a constant at the centre frequency is taken for DC offsets")
        return info("bearing_withheld", "; ".join(causes)) if causes else None


@dataclass(frozen=True, eq=False)
class _Part:
    """The bearing of one plane wave. A source that moves or is extended has several."""

    bearing: Bearing
    extent_deg: tuple[float, float]
    """The azimuths around it that all fit the signal subspace."""
    edges: Complexes
    """The steering vectors at the two edges of its lobe."""

    def reaches(self, azimuth_deg: float) -> bool:
        return self.extent_deg[0] <= azimuth_deg <= self.extent_deg[1]

    def adjoins(self, other: "_Part") -> bool:
        return self.reaches(other.bearing.azimuth_deg) and other.reaches(self.bearing.azimuth_deg)


def _spectra(space: Subspace, vectors: Complexes) -> dict[DirectionMethod, Floats]:
    """Each method's spectrum, for whitened steering vectors of length 1."""
    parts = np.abs(vectors @ space.eigenvectors.conj()) ** 2
    # An azimuth from which no working channel receives reads as noise.
    parts[~parts.any(axis=1), -1] = 1
    values = np.maximum(space.eigenvalues, 1e-9)
    return {
        "bartlett": parts @ values,
        "capon": 1 / (parts @ (1 / values)),
        "music": 1 / np.maximum(parts[:, space.signals :].sum(axis=1), 1e-12),
    }


def _spectra_db(signals: SignalSpace) -> dict[DirectionMethod, Floats]:
    """The spectra over the field of view, at the strongest signal's frequency."""
    scan, space = signals.scan, signals.space
    chunks = [
        _spectra(space, unit(space.whitened(chunk)))
        for chunk in scan.chunks(signals.frequencies_hz[0])
    ]
    return {m: 10 * np.log10(np.concatenate([c[m] for c in chunks])[scan.view]) for m in METHODS}


def _peak_deg(
    space: Subspace,
    profile: Profile,
    lobe: MisfitLobe,
    method: DirectionMethod,
    others: list[Complexes],
) -> float:
    """Where the method's spectrum peaks within a lobe."""
    # A strong signal's fringes would pull Bartlett's peak of a weaker one, so it is projected out.
    basis = np.linalg.qr(np.reshape(others, (-1, len(space.live))).T)[0]
    low_deg, high_deg = lobe.azimuth_deg.min(), lobe.azimuth_deg.max()

    def cost(azimuth_deg: Floats) -> Floats:
        vectors = profile.vectors(np.clip(azimuth_deg, low_deg, high_deg))
        if method == "bartlett":
            vectors = unit(vectors - vectors @ basis.conj() @ basis.T)
        return -_spectra(space, vectors)[method]

    middle_deg, reach_deg = np.array([[high_deg + low_deg], [high_deg - low_deg]]) / 2
    return float(np.clip(minimise(cost, middle_deg, reach_deg)[0], low_deg, high_deg))


def _locate(
    signals: SignalSpace,
    signal: PlaneWave,
    others: list[Complexes],
    method: DirectionMethod,
    errors: Floats,
    stronger: list[_Part],
) -> _Part | None:
    """One signal's bearing, in the lobe that is the most plausible."""
    space, profile = signals.space, Profile(signals, signal, errors)
    found_deg, deviations = profile.candidates()
    if not len(found_deg):
        return None
    # The ties come first, from broadside outward, and then the rest by their fit.
    tied = deviations < TIED
    order = np.lexsort((np.abs(found_deg), np.where(tied, 0, deviations)))
    # A lobe that extends a stronger source is preferred to all, and one in view to one outside.
    extends = np.array([any(part.reaches(at) for part in stronger) for at in found_deg])
    first = order[(2 * extends + signals.scan.in_view(found_deg))[order].argmax()]
    lobe = profile.lobe(found_deg[first])
    rivals = [at for at in order if not lobe.edges_deg[0] <= found_deg[at] <= lobe.edges_deg[1]]
    alternatives_deg = tuple(found_deg[rivals].round(6).tolist())

    edges = profile.vectors(np.array([lobe.azimuth_deg.min(), lobe.azimuth_deg.max()]))
    azimuth_deg = _peak_deg(space, profile, lobe, method, others)
    noise = float(np.abs(signal.vector) ** 2 @ space.noise)
    gain = np.linalg.norm(space.whitened(signals.scan.at(found_deg[[first]], signal.frequency_hz)))
    bearing = Bearing(
        azimuth_deg,
        lobe.uncertainty_deg(azimuth_deg),
        10 * math.log10(signal.power / (gain**2 * noise)),
        signal.frequency_hz,
        next(iter(alternatives_deg), None),
        tie=bool(tied[rivals].any()),
        alternatives_deg=alternatives_deg,
    )
    return _Part(bearing, profile.extent_deg(azimuth_deg), edges)


def _sources(parts: list[_Part]) -> list[list[_Part]]:
    """Parts with nothing but fitting azimuths between them are one extended source."""
    sources: list[list[_Part]] = []
    for part in sorted(parts, key=lambda part: part.bearing.azimuth_deg):
        if not sources or not part.adjoins(sources[-1][-1]):
            sources.append([])
        sources[-1].append(part)
    return sources


def _centroid(parts: list[_Part]) -> Bearing:
    bearings = sorted((part.bearing for part in parts), key=lambda bearing: -bearing.snr_db)
    if len(bearings) == 1:
        return bearings[0]
    powers = 10 ** (np.array([bearing.snr_db for bearing in bearings]) / 10)
    rows = np.array([(b.azimuth_deg, b.uncertainty_deg**2, b.frequency_hz) for b in bearings])
    mean_deg, variance, frequency_hz = np.average(rows, axis=0, weights=powers).tolist()
    spread_deg = math.sqrt(np.average((rows[:, 0] - mean_deg) ** 2, weights=powers))
    uncertainty_deg, others_deg = math.sqrt(variance + spread_deg**2), list[float]()
    # Each part has its own grating lobes, most of which repeat those of the others.
    for bearing in bearings:
        others_deg += [
            at
            for at in bearing.alternatives_deg
            if not any(part.reaches(at) for part in parts)
            and all(abs(at - other) > 2 * uncertainty_deg for other in others_deg)
        ]
    return Bearing(
        mean_deg,
        uncertainty_deg,
        10 * math.log10(powers.sum()),
        frequency_hz,
        next(iter(others_deg), None),
        spread_deg,
        bearings[0].tie and bool(others_deg),
        tuple(others_deg),
    )


def _unfitted(signals: SignalSpace, parts: list[_Part]) -> int:
    """The dimensions of the signal subspace that lie far from the lobes of all the parts."""
    if not parts:
        return signals.space.signals
    span = np.linalg.qr(np.vstack([part.edges for part in parts]).T)[0]
    cosines = np.linalg.svd(signals.coordinates(span.T), compute_uv=False)
    return signals.space.signals - max(int(np.count_nonzero(cosines**2 > 0.5)), len(parts))


def find_directions(
    scan: AzimuthScan,
    covariance: Covariance,
    band_hz: tuple[float, float],
    method: DirectionMethod,
    *,
    emitters: int | None = None,
    dead: tuple[int, ...] = (),
    errors: tuple[float, ...] = (),
) -> DirectionEstimate | None:
    """All three spectra, and the bearings by `method`; None if there are too few samples.

    `covariance` is that of the calibrated channels in `band_hz`, and `errors` is each channel's
    RMS error of complex gain. `emitters` is the number of bearings to give, where that is known.
    """
    space = split(covariance, dead, emitters or 0)
    if space is None:
        return None
    signals = SignalSpace(scan, space, covariance, band_hz)
    gain_errors = np.array(errors)[space.live] if errors else np.zeros(len(space.live))
    found = sorted(signals.signals(), key=lambda signal: -signal.power)
    parts: list[_Part] = []
    for signal in found:
        others = [other.vector for other in found if other is not signal]
        stronger = parts if emitters is None else []
        if part := _locate(signals, signal, others, method, gain_errors, stronger):
            parts.append(part)
    apart = emitters is not None and len(parts) <= emitters
    sources = [_centroid(each) for each in ([[p] for p in parts] if apart else _sources(parts))]
    seen = [source for source in sources if scan.in_view(np.array(source.azimuth_deg))]
    # The track of a source that moves fills more dimensions than it has parts.
    moving = any(source.spread_deg for source in sources)
    return DirectionEstimate(
        method,
        scan.azimuth_deg[scan.view],
        _spectra_db(signals),
        tuple(sorted(seen, key=lambda bearing: -bearing.snr_db))[:emitters],
        space.signals,
        space.samples,
        outside=len(sources) - len(seen),
        unfitted=0 if moving else _unfitted(signals, parts),
    )
