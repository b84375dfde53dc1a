"""Fits arrivals jointly to the signal subspace: each with an azimuth, a tilt and a distance.

This is weighted subspace fitting. Each eigenvector is a sum of steering vectors, so an echo that
shares its signal's eigenvector is found too. An echo, a distance or a row's tilt is believed only
if errors of the channels' gains, of any size, would seldom let it fit so much better by chance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dsp.arrays import Complexes, Floats
from dsp.directions.lobes import LEAST_VARIANCE, POSSIBLE, TIED
from dsp.directions.search import Place, Region
from dsp.directions.signals import MODEL_MISFIT, SignalSpace, unit
from dsp.manifold.lens import IdealLens

MOST_SIGNALS = 4
"""A row's joint fit is not tried on more."""
WEAKEST_ECHO = 10**-2.2
"""Of the power received. Below this, the errors of any lens model look like echoes."""
# −ln of the chance that gain errors alone give such an improvement, allowing for the search.
_EVIDENCE = {"echo": 13.0, "near": 8.0, "raised": 8.0}
_EVIDENCE_IF_COUNTED = 4.0
# The misfits at which more is looked for: in the same fringe, and anywhere.
_WORTH_A_STEP, _WORTH_A_SEARCH = 1e-4, 2e-3
# On fewer channels, a raised source can look just like one in the plane at another azimuth.
_ENOUGH_CHANNELS = 12
# A lens model's errors also reach the feeds that the source does not, at this share of the mean.
_SPREAD_ERROR = 0.3
_LEAST_STEP, _LEAST_FREEDOM = 1.4, 1.5
# What the coarse search can lose of a share of the power.
_SEARCH_SLACK = 0.1
_STEP_DEG = 1e-4
_BAD_MISFIT = 0.02
# Signals that nothing explains must not hold up the next interval for long.
_MOST_FITS_TRIED = 80


@dataclass(frozen=True)
class Arrival:
    place: Place
    deviation: tuple[float, float, float]
    """Of the azimuth, the tilt and the nearness."""
    snr: float
    alternatives_deg: tuple[float, ...]
    tie: bool
    echo_of: int | None
    """The position in the list of the strongest arrival that this one is coherent with."""
    gain: float
    """The power that all feeds receive of a wave of 1 from there."""


@dataclass(frozen=True, eq=False)
class Fit:
    places: tuple[Place, ...]
    vectors: Complexes
    """Whitened, as (arrival, channel)."""
    amplitudes: Complexes
    """(signal, arrival)."""
    residuals: Complexes
    """(signal, channel), not weighted."""
    cost: float
    """Σ |residual|² / variance."""

    @property
    def misfits(self) -> Floats:
        return np.asarray((np.abs(self.residuals) ** 2).sum(axis=1))


def _preferred(fits: list[Fit], at: int) -> Fit:
    """The best, or of those that tie the one whose arrival `at` is the nearest to broadside."""
    lowest = min(each.cost for each in fits)
    tied = [each for each in fits if each.cost < lowest + TIED**2 / 2]
    return min(tied, key=lambda each: (round(abs(each.places[at].azimuth_deg), 1), each.cost))


class JointFit:
    """`errors` is each working channel's RMS error of complex gain."""

    def __init__(self, signals: SignalSpace, errors: Floats) -> None:
        self._signals, self._space, self._search = signals, signals.space, signals.scan.search
        self._tilted = bool(signals.scan.geometry.feed_tilts_deg)
        self._data = self._space.basis.T
        self._power = np.abs(self._data) ** 2
        values = self._space.eigenvalues[: self._space.signals]
        noise = values / np.maximum(values - 1, 1e-6) ** 2 / self._space.samples
        self._noise = noise + 2 * signals.spill + LEAST_VARIANCE
        self._known = self._noise[:, None] + errors**2 * self._power
        self._variance, self._informative = self._known, float(self._data.size)
        self._tried: list[Fit] = []
        self.weighs_errors = len(self._data) == 1 and self._known.max() > 3 * self._noise[0]
        """Whether there is one signal, and the known errors of gain matter more than its noise."""

    def _vectors(self, place: Place, steps: Floats) -> Complexes:
        """At the place, moved by each of the steps (step, azimuth | tilt)."""
        directions = place[:2] + steps
        return self._space.whitened(self._search.vectors(place, *directions.T))

    def _solve(self, places: Sequence[Place], vectors: Complexes | None = None) -> Fit:
        if vectors is None:
            vectors = np.vstack([self._vectors(place, np.zeros((1, 2))) for place in places])
        amplitudes = self._projected(vectors, self._data[:, None])[:, 0]
        residuals = self._data - amplitudes @ vectors
        cost = float(np.sum(np.abs(residuals) ** 2 / self._variance))
        return Fit(tuple(places), vectors, amplitudes, residuals, cost)

    def _projected(self, vectors: Complexes, rows: Complexes) -> Complexes:
        """The amplitudes (signal, row, arrival) that fit rows (signal, row, channel) best."""
        weighted = vectors.conj() / self._variance[:, None]
        normal = weighted @ vectors.T
        normal += (normal.real * 1e-10 + 1e-200) * np.eye(len(vectors))
        return np.asarray(np.linalg.solve(normal, weighted @ rows.swapaxes(1, 2)).swapaxes(1, 2))

    def _free(self, places: Sequence[Place]) -> list[tuple[int, int]]:
        """The arrival and the coordinate of each parameter that is fitted."""
        return [
            (number, axis)
            for number, place in enumerate(places)
            for axis, free in enumerate((True, self._tilted or place.tilt_deg, place.nearness))
            if free
        ]

    def _normal_equations(self, fit: Fit) -> tuple[Floats, Floats]:
        slopes = []
        for number, axis in self._free(fit.places):
            place, step = fit.places[number], _STEP_DEG
            if axis < 2:
                step = -math.copysign(step, place[axis])
                moved = self._vectors(place, step * np.eye(2)[[axis]])
            else:
                step = 1e-5 * self._search.nearest
                nearer = place._replace(nearness=place.nearness + step)
                moved = self._vectors(nearer, np.zeros((1, 2)))
            slopes.append(fit.amplitudes[:, [number]] * (moved - fit.vectors[number]) / step)
        rows = np.stack(slopes, axis=1)
        rows -= self._projected(fit.vectors, rows) @ fit.vectors
        weighted = rows.conj() / self._variance[:, None]
        normal = (weighted @ rows.swapaxes(1, 2)).real.sum(axis=0)
        # A coordinate that changes nothing is known only to about the range that is searched.
        ranges = 60.0, self._search.width_deg, self._search.nearest
        normal += np.diag([0.5 / ranges[axis] ** 2 for _, axis in self._free(fit.places)])
        return normal, (weighted @ fit.residuals[..., None]).real.sum(axis=0)[:, 0]

    def _moved(self, fit: Fit, step: Floats) -> Fit:
        rows, nearest = np.array(fit.places), self._search.nearest
        for (number, axis), change in zip(self._free(fit.places), step, strict=True):
            low, high = (1e-6 * nearest, 1.5 * nearest) if axis == 2 else (-90, 90)
            rows[number, axis] = min(max(rows[number, axis] + change, low), high)
        return self._solve([Place(*row) for row in rows.tolist()])

    def _refine(self, places: Sequence[Place], worth: float = math.inf) -> Fit:
        """Gauss–Newton. It gives up as soon as the cost is not heading below `worth`."""
        fit = self._solve(places)
        for _ in range(12):
            normal, slope = self._normal_equations(fit)
            step = np.linalg.lstsq(normal, slope, rcond=1e-14)[0]
            gain = float(step @ slope)
            if gain < 1e-3 * min(fit.cost, 1) + 1e-5 * fit.cost or fit.cost - 2 * gain > worth:
                break
            trials = (self._moved(fit, step * share) for share in (1, 0.3, 0.05))
            if (better := next((each for each in trials if each.cost < fit.cost), None)) is None:
                break
            fit = better
        return fit

    def _starts(
        self, others: Sequence[Place], region: Region, like: Place, count: int
    ) -> list[tuple[float, Place]]:
        """The best places for one more arrival beside the others, each with its share."""
        scale = np.zeros(self._search.geometry.channels)
        scale[self._space.live] = self._space.noise**-0.5
        rows = self._data / np.sqrt(self._variance.mean(axis=1, keepdims=True))
        basis = np.zeros((0, len(self._space.live)), np.complex128)
        if others:
            basis = np.linalg.qr(self._solve(others).vectors.T)[0].T
        whole = np.zeros((len(rows) + len(basis), len(scale)), np.complex128)
        whole[:, self._space.live] = np.vstack([rows - rows @ basis.conj().T @ basis, basis])
        return self._search.best(region, like, scale, whole[: len(rows)], whole[len(rows) :], count)

    def _placed(
        self, others: Sequence[Place], at: int, region: Region, like: Place, count: int
    ) -> Iterator[list[Place]]:
        """The others, with each promising place for one more put in at a position."""
        starts = self._starts(others, region, like, count)
        slack = _SEARCH_SLACK + min(POSSIBLE**2 * self._variance.max(), 0.3)
        for share, place in starts:
            if share > starts[0][0] - slack:
                yield [*others[:at], place, *others[at:]]

    def _region(self, place: Place) -> Region:
        return (
            "near" if place.nearness else "raised" if place.tilt_deg and not self._tilted else "far"
        )

    def _elsewhere(self, fit: Fit, at: int, region: Region, count: int, worth: float) -> list[Fit]:
        """Fits with one arrival sought anew, if that leads to another fringe or region."""
        old, others = fit.places[at], fit.places[:at] + fit.places[at + 1 :]
        fits = []
        for places in self._placed(others, at, region, old, count):
            new = unit(self._vectors(places[at], np.zeros((1, 2))))[0]
            same = abs(np.vdot(new, unit(fit.vectors[at]))) ** 2 > 0.9
            close = abs(places[at].azimuth_deg - old.azimuth_deg) < 4 * self._signals.scan.step_deg
            if not (same and close and region == self._region(old)):
                fits.append(self._refine(places, worth))
        self._tried += fits
        return fits

    def _settled(self, fit: Fit) -> Fit:
        """An arrival that was placed before the others were known may be in the wrong fringe."""
        for at in range(len(fit.places) * (len(fit.places) > 1)):
            fits = self._elsewhere(fit, at, self._region(fit.places[at]), 2, fit.cost)
            fit = min([fit, *fits], key=lambda each: each.cost)
        return fit

    def _with_another(self, places: Sequence[Place]) -> Fit | None:
        likes = [Place(0, 0, 0, hz) for hz in self._signals.frequencies_hz]
        starts = (s for like in likes for s in self._placed(places, len(places), "far", like, 3))
        best = min(map(self._refine, starts), key=lambda fit: fit.cost, default=None)
        return best and self._settled(best)

    def _weigh(self, fit: Fit, caution: float) -> Fit:
        """Put the misfit that is left down to errors of gain, and weight the channels by that."""
        room = max(len(self._space.live) - len(fit.places), 1)
        share = room / len(self._space.live)
        expected = self._known.sum(axis=1) * share * (1 + 2 / math.sqrt(room))
        errors = caution * np.maximum(fit.misfits - expected, 0)[:, None]
        spread = _SPREAD_ERROR / len(self._space.live)
        self._variance = self._known + errors * (self._power + spread)
        self._informative = float(np.sum((self._known + errors * self._power) / self._variance))
        return self._solve(fit.places, fit.vectors)

    def _freedom(self, fit: Fit) -> float:
        """The complex degrees of freedom that are left to check a fit by."""
        return self._informative - fit.amplitudes.size - len(self._free(fit.places)) / 2

    def _evidence(self, simpler: Fit, richer: Fit) -> float:
        """−ln of the chance of such an improvement, as in an F-test."""
        freedom = self._freedom(richer)
        used = (richer.amplitudes.size + len(self._free(richer.places)) / 2) / self._data.size
        expected = float(np.sum(self._known / self._variance)) * max(1 - used, 0.1)
        gain = max(simpler.cost - richer.cost, 0) / max(richer.cost, expected)
        return freedom * math.log1p(gain) if freedom >= _LEAST_FREEDOM else 0.0

    def _distinct(self, fit: Fit) -> bool:
        """Whether no arrival is nearly a sum of the others, or too weak to be believed."""
        duals = np.linalg.pinv(unit(fit.vectors))
        shares = np.abs(fit.amplitudes) ** 2 * (np.abs(fit.vectors) ** 2).sum(axis=1)
        return bool(
            np.linalg.norm(duals, axis=0).max() < 2.5 and shares.max(0).min() > WEAKEST_ECHO
        )

    def _richer(self, fit: Fit, more: bool | None) -> Iterator[tuple[float, Fit]]:
        """Fits with one more thing in the model, each with the evidence that it needs.

        `more` says whether there are more arrivals, where their number is given.
        """
        known = self._known.sum(axis=1) * (1 + 2 / math.sqrt(len(self._space.live)))
        misfit = float(np.max(np.where(fit.misfits > known, fit.misfits, 0)))
        regions: list[Region] = []
        few = len(self._space.live) < _ENOUGH_CHANNELS
        if not isinstance(self._search.lens, IdealLens) and len(self._space.live) > 3:
            regions += ["near"] if misfit > _WORTH_A_STEP else []
            if not self._tilted and (few or misfit > _WORTH_A_STEP):
                regions.append("raised")
        worth = fit.cost + POSSIBLE**2 / 2
        for at, place in enumerate(fit.places):
            for region in regions:
                if place.nearness if region == "near" else place.tilt_deg:
                    continue
                # From where it is, which keeps what is known of the other coordinate.
                first = {"nearness": 1e-3 * self._search.nearest}
                start = place._replace(**first if region == "near" else {"tilt_deg": 2.0})
                places = [*fit.places[:at], start, *fit.places[at + 1 :]]
                fits = [self._refine(places, fit.cost / _LEAST_STEP)] if misfit else []
                if (few and region == "raised") or misfit > _WORTH_A_SEARCH:
                    fits += self._elsewhere(fit, at, region, 12 if few else 4, worth)
                yield from ((_EVIDENCE[region], each) for each in fits)
        wanted = misfit > _WORTH_A_SEARCH if more is None else more and misfit > 0
        if wanted and (echoed := self._with_another(fit.places)) and self._distinct(echoed):
            yield _EVIDENCE_IF_COUNTED if more else _EVIDENCE["echo"], echoed

    def _select(self, plain: Fit, count: int | None) -> Fit:
        """Add to the model while that pays, and return the last step that the evidence bears."""
        best, fit, needed = plain, plain, 0.0
        for _ in range(len(plain.places) + 3 + (count or 0)):
            options = [
                (price, each)
                for price, each in self._richer(fit, len(fit.places) < count if count else None)
                if each.cost * _LEAST_STEP < fit.cost and self._freedom(each) >= _LEAST_FREEDOM
            ]
            if not options or len(self._tried) > _MOST_FITS_TRIED:
                break
            price, richer = max(options, key=lambda each: self._evidence(best, each[1]) - each[0])
            fit, needed = self._settled(richer), needed + price
            if self._evidence(best, fit) > needed and self._fits(fit).all():
                best, needed = fit, 0.0
        return best if best is plain else self._pruned(best)

    def _pruned(self, fit: Fit) -> Fit:
        """Without what an early step added, and a later one made needless."""
        for at in reversed(range(len(fit.places))):
            for change in ({}, {"nearness": 0.0}, {} if self._tilted else {"tilt_deg": 0.0}):
                places = list(fit.places)
                if at < len(places) and change:
                    places[at] = places[at]._replace(**change)
                elif at < len(places) > len(self._data):
                    del places[at]
                if places != list(fit.places):
                    simpler = self._refine(places, 10 * fit.cost + 10)
                    fit = simpler if self._evidence(simpler, fit) < _EVIDENCE_IF_COUNTED else fit
        return fit

    def _fits(self, fit: Fit) -> Floats:
        """For each eigenvector, whether the arrivals explain it."""
        by_noise = np.minimum(3 * self._noise * len(self._space.live), 0.6)
        return np.asarray(fit.misfits < MODEL_MISFIT + by_noise)

    def rivals_deg(self, fit: Fit, at: int, deviation_deg: float) -> list[tuple[float, float]]:
        """The other azimuths that were tried for an arrival and are possible, with their z."""
        found: list[tuple[float, float]] = []
        apart_deg = max(4 * deviation_deg, 2 * self._signals.scan.step_deg)
        tried = [each for each in self._tried if len(each.places) == len(fit.places)]
        for other in sorted(
            (self._solve(t.places, t.vectors) for t in tried), key=lambda f: f.cost
        ):
            # Each further parameter would fit a little better by itself.
            extra = len(self._free(other.places)) - len(self._free(fit.places))
            z = math.sqrt(2 * max(other.cost - fit.cost + 3 * max(extra, 0), 0))
            azimuth_deg = other.places[at].azimuth_deg
            taken = [place.azimuth_deg for place in fit.places] + [each for each, _ in found]
            if z < POSSIBLE and all(abs(azimuth_deg - each) > apart_deg for each in taken):
                found.append((round(azimuth_deg, 6), z))
        return found

    def refuted(self, fit: Fit) -> bool:
        """Whether one plane wave fits badly, and a raised or near source elsewhere far better.

        Too few channels may receive it to prove that source, but the plane wave is no answer.
        """
        if len(fit.places) > 1 or fit.misfits[0] < max(_BAD_MISFIT, 10 * self._known.sum()):
            return False
        apart_deg = 10 * self._signals.scan.step_deg
        return any(
            len(other.places) == 1
            and abs(other.places[0].azimuth_deg - fit.places[0].azimuth_deg) > apart_deg
            and 10 * other.misfits[0] < fit.misfits[0]
            for other in self._tried
        )

    def solve(self, known: Sequence[Place], count: int | None) -> tuple[Fit | None, bool]:
        """The best fit from the plane waves `known`, and whether it is more than those can say."""
        fit = self._refine(known) if known else None
        while len(fit.places if fit else ()) < len(self._data):
            if (fit := self._with_another(fit.places if fit else ())) is None:
                return None, False
        assert fit is not None
        if len(self._signals.frequencies_hz) > 1 or len(self._data) > 1:
            fit = self._refine(self._tuned(fit))
        plain = self._refine(self._weigh(fit, 1.0).places)
        # The parts of a moving source would only be fitted ever more closely, and slowly.
        moving = len(plain.places) > 1 and not self._distinct(plain)
        best = plain if moving else self._select(plain, count)
        if best is plain and not self._tilted:
            return plain, False
        best = self._refine(self._weigh(self._refine(self._tuned(best)), 2.5).places)
        best = self._refine(self._weigh(best, 2.5).places)
        for at in range(0 if moving and not count else len(best.places)):
            worth = best.cost + POSSIBLE**2 / 2
            fits = self._elsewhere(best, at, self._region(best.places[at]), 24, worth)
            self._tried.append(best)
            best = _preferred([best, *fits], at)
        return best, True

    def plane_wave(self) -> Fit | None:
        """The one far source that fits best, or of those that tie the nearest to broadside."""
        like = Place(0, 0, 0, self._signals.frequencies_hz[0])
        for places in self._placed([], 0, "far", like, 24):
            lowest = min((each.cost for each in self._tried), default=math.inf)
            self._tried.append(self._refine(places, lowest + POSSIBLE**2 / 2))
        if not self._tried:
            return None
        self._weigh(min(self._tried, key=lambda each: each.cost), 2.5)
        return _preferred([self._solve(each.places, each.vectors) for each in self._tried], 0)

    def _tuned(self, fit: Fit) -> list[Place]:
        """Each arrival at its own mean frequency."""
        return [
            place._replace(frequency_hz=self._signals.frequency_hz(amplitudes)[0])
            for place, amplitudes in zip(fit.places, fit.amplitudes.T, strict=True)
        ]

    def arrivals(self, fit: Fit) -> tuple[list[Arrival], int]:
        """Those that fit, the strongest first, and how many signals are left without one."""
        space, fitting = self._space, self._fits(fit)
        deviations = np.zeros((len(fit.places), 3))
        variances = np.linalg.pinv(2 * self._normal_equations(fit)[0], 1e-15).diagonal()
        deviations[tuple(np.array(self._free(fit.places)).T)] = np.sqrt(np.abs(variances))
        waves = fit.amplitudes.T * np.sqrt(np.maximum(space.eigenvalues[: space.signals] - 1, 0))
        powers = (np.abs(waves) ** 2).sum(axis=1)
        coherence = np.abs(unit(waves) @ unit(waves).conj().T) ** 2
        order = [
            at
            for at in np.argsort(-powers).tolist()
            if fitting.all()
            or self._signals.fits(v := unit(fit.vectors[at]), space.misfit(v[None])[0])
        ]
        found = []
        for position, at in enumerate(order):
            place, vector = fit.places[at], fit.vectors[at]
            detuning = self._signals.frequency_hz(fit.amplitudes[:, at])[1] / place.frequency_hz
            slope = abs(math.tan(math.radians(min(abs(place.azimuth_deg), 89))))
            deviations[at, 0] = math.hypot(deviations[at, 0], math.degrees(slope * detuning))
            rivals = self.rivals_deg(fit, at, deviations[at, 0])
            arrival = Arrival(
                place,
                tuple(deviations[at].tolist()),
                float(powers[at] / (np.abs(unit(vector)) ** 2 @ space.noise)),
                tuple(azimuth_deg for azimuth_deg, _ in rivals),
                any(z < TIED for _, z in rivals),
                next((n for n in range(position) if coherence[order[n], at] > 0.5), None),
                float(np.abs(vector) ** 2 @ space.noise),
            )
            found.append(arrival)
        direct = sum(arrival.echo_of is None for arrival in found)
        return found, 0 if fitting.all() else max(space.signals - direct, 0)
