"""Direction finding on the array manifold: Bartlett, Capon and MUSIC.

`signals` separates the signals, and `lobes` finds the lobes in which each may lie. The
method gives the spectrum against azimuth, and the bearing is its peak within the lobe. Where
plane waves in the feeds' plane do not explain the signals, `arrivals` fits echoes, tilts and
distances, and its bearings are the same for every method.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.arrivals import MOST_SIGNALS, Arrival, JointFit
from dsp.directions.covariance import Covariance, Subspace, split, without_diffuse
from dsp.directions.lobes import TIED, MisfitLobe, Profile
from dsp.directions.scan import IN_VIEW, AzimuthScan, minimise
from dsp.directions.search import Place
from dsp.directions.signals import MOST_BEARINGS, PlaneWave, SignalSpace, unit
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
    tilt_deg: float | None = None
    """Only where the feeds have tilts."""
    tilt_uncertainty_deg: float | None = None
    off_plane_deg: float | None = None
    """How far a source is out of a row's plane, if that shows. A row cannot tell to which side."""
    distance_m: float | None = None
    """From A2, if the wavefront's curvature shows it. The azimuth then counts from A2 too."""
    distance_uncertainty_m: float | None = None
    echo_of_deg: float | None = None
    """The azimuth of the stronger arrival that this one is coherent with."""
    echo_db: float | None = None
    """Its level against that arrival."""

    def describe(self) -> str:
        """Such as "+7.000° ± 0.021°, a tie with -70.4°"."""
        decimals = min(max(1 - math.floor(math.log10(self.uncertainty_deg)), 1), 6)
        text = f"{self.azimuth_deg:+.{decimals}f}° ± {self.uncertainty_deg:.{decimals}f}°"
        if self.tilt_deg is not None:
            error_deg = self.tilt_uncertainty_deg or 0.0
            digits = min(max(1 - math.floor(math.log10(max(error_deg, 1e-6))), 1), 6)
            text += f", tilt {self.tilt_deg:+.{digits}f}° ± {error_deg:.{digits}f}°"
        if self.off_plane_deg is not None:
            text += f", {self.off_plane_deg:.1f}° out of the plane"
        if self.distance_m is not None:
            text += f", {self.distance_m:.4g} ± {self.distance_uncertainty_m:.2g} m away"
        if self.echo_db is not None:
            text += f", an echo of {self.echo_of_deg:+.1f}° at {self.echo_db:.1f} dB"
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
    make_spectra: Callable[[], dict[DirectionMethod, Floats]]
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

    @cached_property
    def spectra_db(self) -> dict[DirectionMethod, Floats]:
        """Bartlett and Capon count from the noise, and MUSIC from a direction that fits nothing."""
        return self.make_spectra()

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


def spectra_db(signals: SignalSpace, tilt_deg: float = 0.0) -> dict[DirectionMethod, Floats]:
    """The spectra over the field of view, at the strongest signal's frequency and at one tilt."""
    scan, space = signals.scan, signals.space
    if tilt_deg:
        cut = scan.at(scan.azimuth_deg[scan.view], signals.frequencies_hz[0], tilt_deg)
        return {m: 10 * np.log10(v) for m, v in _spectra(space, unit(space.whitened(cut))).items()}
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
    whole = replace(
        bearings[0],
        azimuth_deg=mean_deg,
        uncertainty_deg=uncertainty_deg,
        snr_db=10 * math.log10(powers.sum()),
        frequency_hz=frequency_hz,
        alternative_deg=next(iter(others_deg), None),
        spread_deg=spread_deg,
        tie=bearings[0].tie and bool(others_deg),
        alternatives_deg=tuple(others_deg),
    )
    if whole.tilt_deg is None:
        return whole
    tilts_deg = np.array([bearing.tilt_deg for bearing in bearings], float)
    tilt_deg = float(np.average(tilts_deg, weights=powers))
    extent_deg = math.sqrt(np.average((tilts_deg - tilt_deg) ** 2, weights=powers))
    error_deg = math.hypot(whole.tilt_uncertainty_deg or 0.0, extent_deg)
    return replace(whole, tilt_deg=tilt_deg, tilt_uncertainty_deg=error_deg)


def _unfitted(signals: SignalSpace, parts: list[_Part]) -> int:
    """The dimensions of the signal subspace that lie far from the lobes of all the parts."""
    if not parts:
        return signals.space.signals
    span = np.linalg.qr(np.vstack([part.edges for part in parts]).T)[0]
    cosines = np.linalg.svd(signals.coordinates(span.T), compute_uv=False)
    return signals.space.signals - max(int(np.count_nonzero(cosines**2 > 0.5)), len(parts))


def _plane_waves(
    signals: SignalSpace, method: DirectionMethod, errors: Floats, emitters: int | None
) -> tuple[list[Bearing], int]:
    """The sources that are far away in the plane of a row, and how many signals fit none."""
    found = sorted(signals.signals(), key=lambda signal: -signal.power)
    parts: list[_Part] = []
    for signal in found:
        others = [other.vector for other in found if other is not signal]
        stronger = parts if emitters is None else []
        if part := _locate(signals, signal, others, method, errors, stronger):
            parts.append(part)
    apart = emitters is not None and len(parts) <= emitters
    sources = [_centroid(each) for each in ([[p] for p in parts] if apart else _sources(parts))]
    # The track of a source that moves fills more dimensions than it has parts.
    moving = any(source.spread_deg for source in sources)
    return sources, 0 if moving else _unfitted(signals, parts)


def _bearing(arrival: Arrival, arrivals: list[Arrival], tilted: bool) -> Bearing:
    (azimuth_deg, tilt_deg, nearness, frequency_hz), deviation = arrival.place, arrival.deviation
    direct = None if arrival.echo_of is None else arrivals[arrival.echo_of]
    return Bearing(
        azimuth_deg,
        max(deviation[0], 1e-6),
        10 * math.log10(max(arrival.snr, 1e-12)),
        frequency_hz,
        next(iter(arrival.alternatives_deg), None),
        tie=arrival.tie,
        alternatives_deg=arrival.alternatives_deg,
        tilt_deg=tilt_deg if tilted else None,
        tilt_uncertainty_deg=deviation[1] if tilted else None,
        off_plane_deg=abs(tilt_deg) if tilt_deg and not tilted else None,
        distance_m=1 / nearness if nearness > 3 * deviation[2] else None,
        distance_uncertainty_m=deviation[2] / nearness**2 if nearness > 3 * deviation[2] else None,
        echo_of_deg=direct.place.azimuth_deg if direct else None,
        echo_db=10 * math.log10(arrival.snr / direct.snr) if direct else None,
    )


def _tracks_joined(bearings: list[Bearing], scan: AzimuthScan) -> list[Bearing]:
    """Arrivals within about half a fringe of each other are one source, which moved or is wide."""
    groups: list[list[_Part]] = []
    for bearing in sorted(bearings, key=lambda each: each.azimuth_deg):
        at_deg = np.array([bearing.azimuth_deg])
        vector = unit(scan.at(at_deg, bearing.frequency_hz, bearing.tilt_deg or 0.0))
        alike = groups and abs(np.vdot(groups[-1][-1].edges, vector)) ** 2 > 0.5
        if not alike or bearing.echo_db is not None:
            groups.append([])
        groups[-1].append(_Part(bearing, (bearing.azimuth_deg,) * 2, vector))
    return [_centroid(group) for group in groups]


def _sources_of(
    signals: SignalSpace,
    method: DirectionMethod,
    errors: Floats,
    emitters: int | None,
) -> tuple[list[Bearing], int, int]:
    """The sources in view, the number outside it, and the number of signals that fit none."""
    scan, tilted = signals.scan, bool(signals.scan.geometry.feed_tilts_deg)
    sources, unfitted = ([], 0) if tilted else _plane_waves(signals, method, errors, emitters)
    count = signals.space.signals
    joint = tilted or (count <= MOST_SIGNALS and not any(each.spread_deg for each in sources))
    outside = 0
    if joint and 0 < count <= MOST_BEARINGS:
        sources.sort(key=lambda source: -source.snr_db)
        known = [Place(each.azimuth_deg, 0, 0, each.frequency_hz) for each in sources[:count]]
        fitter = JointFit(signals, errors)
        fit, richer = fitter.solve(known, emitters)
        if fit and richer:
            arrivals, unfitted = fitter.arrivals(fit)
            lit = [each for each in arrivals if not tilted or each.gain > IN_VIEW * scan.best_gain]
            sources = [_bearing(each, arrivals, tilted) for each in lit]
            sources = sources if emitters else _tracks_joined(sources, scan)
            dark = [_bearing(each, arrivals, tilted) for each in arrivals if each not in lit]
            outside = len(_tracks_joined(dark, scan))
        elif fit and fitter.refuted(fit):
            sources, unfitted = [], 1
        elif fit:
            better = fitter.arrivals(fit)[0] if method == "music" and fitter.weighs_errors else []
            for at, source in enumerate(sources[:count]):
                rivals = fitter.rivals_deg(fit, at, source.uncertainty_deg)
                sources[at] = _with_rivals(_sharpened(source, better), rivals)
    elif tilted:
        unfitted = count
    seen = [source for source in sources if scan.in_view(np.array(source.azimuth_deg))]
    return seen, outside + len(sources) - len(seen), unfitted


def _sharpened(bearing: Bearing, arrivals: list[Arrival]) -> Bearing:
    """Where errors of gain outweigh the noise, a fit that weights the channels is closer."""
    for arrival in arrivals:
        azimuth_deg, deviation_deg = arrival.place.azimuth_deg, arrival.deviation[0]
        same = abs(azimuth_deg - bearing.azimuth_deg) < 3 * bearing.uncertainty_deg
        if same and 0.4 < deviation_deg / bearing.uncertainty_deg < 1:
            return replace(bearing, azimuth_deg=azimuth_deg, uncertainty_deg=deviation_deg)
    return bearing


def _with_rivals(bearing: Bearing, rivals: list[tuple[float, float]]) -> Bearing:
    """Also name the azimuths from which a raised or a near source would look like this one."""
    named, apart_deg = (bearing.azimuth_deg, *bearing.alternatives_deg), 4 * bearing.uncertainty_deg
    new = [(at, z) for at, z in rivals if all(abs(at - each) > apart_deg for each in named)]
    ties, rest = ([at for at, z in new if (z < TIED) == tied] for tied in (True, False))
    others_deg = *ties, *bearing.alternatives_deg, *rest
    return replace(
        bearing,
        alternative_deg=next(iter(others_deg), None),
        tie=bearing.tie or bool(ties),
        alternatives_deg=others_deg,
    )


def locate(
    scan: AzimuthScan,
    voltages: Complexes,
    noise: Floats,
    frequency_hz: float,
    dead: tuple[int, ...] = (),
    errors: tuple[float, ...] = (),
) -> Bearing | None:
    """The bearing of one far source in a few samples (channel, snapshot), with known `noise`.

    This is the quick way for what has been detected already. It seeks no second source, no echo
    and no distance, and gives None if the source is out of view or fits no direction.
    """
    covariance = Covariance.of(voltages, frequency_hz)
    if (space := split(covariance, dead, 1, noise)) is None:
        return None
    signals = SignalSpace(scan, replace(space, signals=1), covariance, (frequency_hz,) * 2)
    if not signals.space.signals:
        return None
    fitter = JointFit(signals, np.array(errors)[space.live] if errors else 0 * space.noise)
    arrivals = fitter.arrivals(fit)[0] if (fit := fitter.plane_wave()) else []
    if not arrivals or arrivals[0].gain < IN_VIEW * scan.best_gain:
        return None
    return _bearing(arrivals[0], arrivals, bool(scan.geometry.feed_tilts_deg))


def find_directions(
    scan: AzimuthScan,
    covariance: Covariance,
    band_hz: tuple[float, float],
    method: DirectionMethod,
    *,
    emitters: int | None = None,
    dead: tuple[int, ...] = (),
    errors: tuple[float, ...] = (),
    noise: Floats | None = None,
) -> DirectionEstimate | None:
    """All three spectra, and the bearings by `method`; None if there are too few samples.

    `covariance` is that of the calibrated channels in `band_hz`, and `errors` is each channel's
    RMS error of complex gain. `emitters` is the number of bearings to give, where that is known.
    With each channel's `noise` power, even one sample will do.
    """
    space = split(covariance, dead, 1 if emitters else 0, noise)
    if space is None:
        return None
    if space.samples >= 2 * len(space.live):
        space = without_diffuse(space, scan.geometry.feeds)
    signals = SignalSpace(scan, space, covariance, band_hz)
    gain_errors = np.array(errors)[space.live] if errors else np.zeros(len(space.live))
    seen, outside, unfitted = _sources_of(signals, method, gain_errors, emitters)
    if noise is not None and noise[space.live].any():
        # `split` raises the noise under a very strong signal, which must not lower its SNR.
        raised_db = 10 * math.log10(space.noise.mean() / noise[space.live].mean())
        seen = [replace(each, snr_db=each.snr_db + raised_db) for each in seen]
    bearings = tuple(sorted(seen, key=lambda bearing: -bearing.snr_db))[:emitters]
    return DirectionEstimate(
        method,
        scan.azimuth_deg[scan.view],
        partial(spectra_db, signals, (bearings[0].tilt_deg or 0.0) if bearings else 0.0),
        bearings,
        space.signals,
        space.samples,
        outside,
        unfitted,
    )
