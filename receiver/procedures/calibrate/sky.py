"""Calibrating on the Sun or another source on the sky, in one look or over its drift."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from calibration.beacon import ILLUMINATED_DB, Beacon, without_arrival
from calibration.channel import DB_PER_NEPER, sky_minus_noise
from calibration.drift import Look, earliness_s, error_shapes, join_looks, only
from calibration.estimator.measurement import CommonSignal
from calibration.file import Calibration
from calibration.join import references_for
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Acquisition, wanted_channels
from calibration.paths import read_fixed_paths
from calibration.settings import DEFAULT_SAMPLES, MIN_SAMPLES
from dsp.arrays import Complexes
from dsp.errors import RunError
from dsp.geometry import LENSES, name_channels, wavenumber
from dsp.notices import Notice, info, warning
from dsp.sky.coordinates import SIDEREAL_DEG_S, Target
from hardware.captures import Capture
from hardware.selection import NOISE_OFF, NOISE_ON
from hardware.times import format_utc
from receiver.procedures.calibrate.measuring import (
    CalibrationResult,
    CaptureAcquisition,
    LiveAcquisition,
    contiguous_ranges,
    measure,
    require_tuning,
)
from receiver.procedures.procedure import Context
from receiver.procedures.transit import Transit
from receiver.station.setup import Setup

_LOOKS_PER_WIDTH = 12
_NOTABLE_SCATTER = np.array([np.inf, 5.0, 1.5])  # samples, degrees and dB


def _steady_ranges(capture: Capture, start: int, stop: int) -> Iterator[range]:
    """Runs of samples of the sky, cut where the clock leaps."""
    leaps = [
        after.start
        for before, after in pairwise(capture.segments)
        if abs((after.time_ns or 0) - (before.time_at(after.start) or 0)) > 10**8
    ]
    for run in contiguous_ranges(capture, start, NOISE_OFF):
        edges = [run.start, *(n for n in leaps if run.start < n < run.stop), run.stop]
        yield from (range(a, min(b, stop)) for a, b in pairwise(edges))


class SkyRun:
    """With `split`, a noise source tells the radios' part of each look from the rest."""

    def __init__(
        self,
        calibrator: Calibrator,
        setup: Setup,
        target: Target,
        earlier: Calibration | None,
        split: bool,
        context: Context,
    ) -> None:
        stream, settings = calibrator.acquisition.info, calibrator.settings
        require_tuning(stream.tuning)
        self._calibrator, self._setup, self._context, self._split = (
            calibrator,
            setup,
            context,
            split,
        )
        self._tuning, self._wanted = stream.tuning, wanted_channels(stream, settings)
        self._transit = Transit(setup, target, stream.tuning.center_hz, "beacon")
        self._step_ns = Transit.drift_ns(min(self._transit.width_deg / _LOOKS_PER_WIDTH, 1))
        stored = earlier.fixed_paths if earlier else ()
        self._paths = read_fixed_paths(
            settings, stream.channels, stream.tuning, stored, context.report
        )
        self._references = references_for(earlier) if earlier else [settings.reference]
        self._known = set(earlier.measured if earlier else ())
        self._looks: list[Look] = []
        self._results: list[CalibrationResult] = []
        self._noise: CalibrationResult | None = None
        self._notices = self._transit.disc_notices()

    def _lit(self, time_ns: int) -> list[int]:
        lit = [k for k in self._transit.lit(time_ns) if k in self._wanted]
        return lit if len(lit) > 1 else []

    def _beacon(self, time_ns: int) -> Beacon:
        azimuth_deg, tilt_deg = map(float, self._transit.place_deg(time_ns))
        return Beacon(azimuth_deg, None, tilt_deg)

    def _look(self, time_ns: int, lit: Sequence[int]) -> Look | None:
        """Measure now. The direction is that at the middle of the samples which were used."""
        array = self._setup.geometry, self._setup.lens, self._tuning
        expected_db = self._beacon(time_ns).expected(*array)[:, 2]
        searched = [k for result in self._results for k in result.failed]
        result = measure(self._calibrator, lit, lit, self._paths, expected_db, searched)
        self._results.append(result)
        if (seen := result.calibration) is None or result.common is None:
            return None
        middle_ns = seen.time_ns + round(seen.samples * 5e8 / self._tuning.sample_rate_hz)
        beacon, lit_db = self._beacon(middle_ns), self._transit.lit_db(middle_ns)[0]
        # A feed that fails far down its pattern may only be too dimly lit, and is not called dead.
        still_lit = [k for k in lit if lit_db[k] > (-6 if k in seen.dead else -ILLUMINATED_DB - 3)]
        if seen.reference not in still_lit:
            return None
        point = self._transit.voltages(*self._transit.place_deg([middle_ns]))[0] + 1e-30
        coherence = self._transit.covariance(middle_ns) / np.outer(point, point.conj())
        seen = only(seen, still_lit)
        calibration, level_db = self._without_source(seen, result.common, beacon, coherence)
        text = (
            f"At {format_utc(middle_ns, 0)}, {self._transit.target} is at azimuth "
            f"{beacon.azimuth_deg:z.1f}° and tilt {beacon.tilt_deg:z.1f}°, and lights "
            f"{name_channels(calibration.measured)}."
        )
        self._context.tell(info("source_seen", text, channels=calibration.measured))
        rising_db_s = np.diff(self._transit.lit_db(middle_ns + np.array([-1, 1]) * 10**9), axis=0)
        shapes = error_shapes(self._setup.geometry, point, self._transit.on_axes, lit_db)
        shapes = shapes[list(calibration.measured)]
        return Look(calibration, lit_db, rising_db_s[0] / 2, level_db, shapes, result.epoch)

    def _without_source(
        self, seen: Calibration, common: CommonSignal, beacon: Beacon, coherence: Complexes
    ) -> tuple[Calibration, float]:
        """The channels' own part of what was seen, and the level for a `Look`."""
        expected = beacon.expected(self._setup.geometry, self._setup.lens, self._tuning)
        voltages, errors = common.voltages(coherence, self._setup.geometry.feeds)
        channels = list(seen.channels)
        for k, voltage, error in zip(common.channels, voltages, errors.tolist(), strict=True):
            expected[k, 1:] -= np.angle(voltage, deg=True), 20 * np.log10(abs(voltage))
            # The fit's own uncertainties take the noise that neighbours share for signal.
            if (own := channels[k]).measured and error > own.relative_error:
                least = error / math.sqrt(2) * np.array([0, 180 / math.pi, DB_PER_NEPER])
                own = own.with_values(own.values, np.maximum(own.sigmas, least))
                channels[k] = replace(own, relative_error=round(error, 7))
        known = expected + sky_minus_noise(seen.fixed_paths, len(seen), self._tuning)
        seen = replace(seen, channels=tuple(channels))
        return without_arrival(seen, expected, self._tuning), -float(known[seen.reference, 2])

    def _keep(self, look: Look) -> None:
        noise = self._noise
        fits = noise and noise.epoch == look.epoch
        self._looks.append(replace(look, noise=noise.calibration) if noise and fits else look)

    def _measure_noise(self, acquisition: Acquisition) -> None:
        sky, self._calibrator.acquisition = self._calibrator.acquisition, acquisition
        dead = self._noise.failed if self._noise else ()
        self._noise = measure(self._calibrator, self._wanted, self._wanted, self._paths, None, dead)
        self._calibrator.acquisition = sky

    def _noise_is_due(self, look: Look) -> bool:
        noise = self._noise
        if noise is None or noise.calibration is None or noise.epoch != look.epoch:
            return True
        interval_ns = 1e9 * (self._calibrator.settings.interval_s or math.inf)
        return look.calibration.time_ns - noise.calibration.time_ns > interval_ns

    def live(self, acquisition: LiveAcquisition, duration_s: float | None) -> CalibrationResult:
        """One look, or as many as `duration_s` holds before the source has passed."""
        first_ns = now_ns = self._transit.known(acquisition.wait_until(0))
        last_ns = first_ns + round(1e9 * min(duration_s or 0, 86_400))
        if not any(map(self._lit, range(first_ns, last_ns + 1, self._step_ns))):
            raise self._transit.unseen(first_ns)
        switched = self._split and acquisition.source.has_noise_switch
        try:
            while now_ns <= last_ns and ((lit := self._lit(now_ns)) or not self._passed(now_ns)):
                if lit and (look := self._look(now_ns, lit)):
                    if switched and self._noise_is_due(look):
                        acquisition.noise = True
                        self._measure_noise(acquisition)
                        acquisition.noise = False
                    self._keep(look)
                if now_ns + self._step_ns > last_ns:
                    break
                self._context.progress((now_ns - first_ns) // 10**9, (last_ns - first_ns) // 10**9)
                now_ns = self._transit.known(acquisition.wait_until(now_ns + self._step_ns))
        except RunError as error:
            if not self._looks or error.code == "noise_still_on":
                raise
            text = f"The drift was cut short, and the looks until then are used. {error}"
            self._notices.append(warning("drift_cut_short", text))
        return self._joined(first_ns)

    def _passed(self, time_ns: int) -> bool:
        """Whether it has left the feeds, and is not merely between two of them."""
        hours_ns = np.arange(time_ns, time_ns + Transit.drift_ns(45), self._step_ns)
        return bool(self._results) and self._transit.lit_db(hours_ns).max() < -ILLUMINATED_DB

    def recorded(
        self, capture: Capture, start_s: float | None, duration_s: float | None
    ) -> CalibrationResult:
        """Looks throughout the capture, each with the nearest noise of its sync period."""
        start, stop = capture.span(start_s, duration_s)
        ranges = [r for r in _steady_ranges(capture, start, stop) if len(r) >= MIN_SAMPLES]
        enough = min(max(map(len, ranges), default=0) // 2, DEFAULT_SAMPLES)
        noises = list(contiguous_ranges(capture, capture.start, NOISE_ON)) if self._split else []
        noises = [each for each in noises if len(each) >= MIN_SAMPLES]
        step = max(round(self._step_ns / 1e9 * self._tuning.sample_rate_hz), 1)
        first_ns = due_ns = self._transit.known(capture.segment_at(start).time_at(start))
        used = None
        for run in (each[n:] for each in ranges for n in range(0, len(each), step)):
            time_ns = self._transit.known(capture.segment_at(run.start).time_at(run.start))
            acquisition = CaptureAcquisition(capture, run, self._setup.dead)
            if acquisition.info.tuning != self._tuning or len(run) < enough or time_ns < due_ns:
                continue
            self._context.progress(run.start - start, stop - start)
            due_ns, self._calibrator.acquisition = time_ns + self._step_ns * 9 // 10, acquisition
            if (lit := self._lit(time_ns)) and (look := self._look(time_ns, lit)):
                period = range(*capture.sync_period(run.start))
                distances = {n: abs(n.start - run.start) for n in noises if n.start in period}
                if distances and (nearest := min(distances, key=distances.__getitem__)) != used:
                    self._measure_noise(CaptureAcquisition(capture, nearest, self._setup.dead))
                    used = nearest
                self._keep(look)
        return self._joined(first_ns)

    def _joinable(self) -> list[Look]:
        """All looks if the noise shows the radios in each, or else those of the best epoch."""
        looks = self._looks
        noisy = [look for look in looks if look.noise]
        lit = {k for look in looks for k in look.calibration.measured}
        if lit <= {k for look in noisy for k in look.calibration.measured} and all(
            look.noise and lit <= set(look.noise.measured) for look in noisy
        ):
            return noisy
        if self._noise:
            text = (
                "The noise source could not be measured beside the sky, so the next automatic "
                f"calibration drops what the sky showed. {' '.join(self._noise.causes)}"
            )
            self._notices.append(warning("beacon_not_kept", text))
        kept = [replace(look, noise=None) for look in looks if look.epoch == looks[-1].epoch]
        if len(kept) < len(looks):
            text = (
                f"The radios' phases moved during the drift, so only the last {len(kept)} of "
                f"{len(looks)} looks are used. A switched noise source would join them all."
            )
            self._notices.append(warning("drift_broken", text))
        return kept

    def _clock_notices(self, looks: Sequence[Look]) -> list[Notice]:
        """Whether the feeds' levels peaked when they should. Each feed has an error of its own."""
        each_s = earliness_s(looks)
        length_m = sum(self._setup.geometry.spacing_m)
        turn_deg_s = SIDEREAL_DEG_S * wavenumber(self._tuning.center_hz) * length_m
        if len(each_s) < LENSES:
            text = (
                "Too little of the drift was seen to check the clock. Each second by which it is "
                f"wrong leaves up to {turn_deg_s:.2g}° between the outer lenses."
            )
            return [info("clock_unchecked", text)]
        early_s, error_s = float(each_s.mean()), each_s.std(ddof=1) / math.sqrt(len(each_s))
        off_deg = abs(early_s) * SIDEREAL_DEG_S
        if abs(early_s) < 3 * error_s or off_deg < self._transit.width_deg / 40:
            return []
        text = (
            f"The feeds saw {self._transit.target} pass {abs(early_s):.0f} ± {error_s:.0f} s "
            f"{'early' if early_s > 0 else 'late'}. If the clock or heading_deg under [site] is "
            f"wrong by that much, the beams will point up to {off_deg:.1f}° aside, with "
            f"{abs(early_s) * turn_deg_s:.0f}° of phase between the "
            "outer lenses. Correct it, and calibrate again."
        )
        return [warning("drift_mistimed", text)]

    def _unheard(self) -> Notice:
        text = (
            f"Many feeds that should face {self._transit.target} do not hear it. Check the clock, "
            "which must give UTC, and [site]. For a weak source, give millions of ‹samples›."
        )
        return warning("source_unheard", text)

    def _joined(self, first_ns: int) -> CalibrationResult:
        if not self._results:
            raise self._transit.unseen(first_ns)
        best = min(self._results, key=lambda r: (r.calibration is None, len(r.failed)))
        if not self._looks:
            return replace(best, calibration=None, notices=[*best.notices, self._unheard()])
        looks = self._joinable()
        calibration, scatter = join_looks(looks, self._references)
        notices, target = self._notices, self._transit.target
        if unlit := sorted(set(self._wanted) & set(calibration.uncalibrated) - self._known):
            text = (
                f"Not calibrated, as {target} never lit them brightly enough: "
                f"{name_channels(unlit)}. Follow more of its drift with ‹duration_s›, add them "
                "later with ‹extend›, or give more ‹samples› for a weak source."
            )
            notices.append(warning("feeds_unlit", text, channels=unlit))
        notices += self._clock_notices(looks)
        if (scatter > _NOTABLE_SCATTER).any():
            text = (
                f"The looks disagree by {scatter[1]:.1f}° and {scatter[2]:.1f} dB RMS, so the "
                "result is no better than that. Check the clock, [site], the spacing and the lens "
                "model, and that the radios keep their phases."
            )
            notices.append(warning("drift_disagrees", text))
        failed = tuple(k for k in calibration.dead if k in self._wanted)
        notices += [self._unheard()] * (2 * len(failed) >= len(calibration.measured))
        notices += dict.fromkeys(
            n for r in self._results for n in r.notices if n.code != "reference_replaced"
        )
        residual_deg = np.full_like(best.residual_deg, np.nan)
        for result in self._results:
            residual_deg = np.where(np.isnan(residual_deg), result.residual_deg, residual_deg)
        return CalibrationResult(calibration.channels, calibration, residual_deg, failed, notices)
