"""Takes a survey's readings as a source on the sky drifts through the feeds."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from calibration.beacon import ILLUMINATED_DB
from calibration.survey.fit import align
from calibration.survey.point import shared_voltages
from dsp.arrays import Complexes, Floats, Mask
from dsp.directions.covariance import Covariance
from dsp.errors import InputError, RunError
from dsp.geometry import LENSES, wavenumber
from dsp.notices import info, warning
from dsp.sky.coordinates import Target
from hardware.selection import Selection
from hardware.source import Mark
from hardware.times import format_utc
from receiver.observation.observation import Observation
from receiver.observation.sources import open_source
from receiver.procedures.procedure import Context
from receiver.procedures.survey.capture import capture_pieces
from receiver.procedures.survey.journal import AFRESH, SurveyJournal
from receiver.procedures.survey.live import progress_of
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import Piece, PointReader, Reading, for_survey, read_sky
from receiver.procedures.survey.sampler import PointSampler
from receiver.procedures.survey.scale import MOST_POINTS, AngularScales
from receiver.procedures.survey.solution import require_coverage, usable_points
from receiver.procedures.transit import Transit
from receiver.replay.player import ReplaySource
from receiver.station.setup import Setup

# A point takes samples until its noise is this far below the strongest point so far, where more
# no longer lower a beam's sidelobes, or else until the source has moved on.
ENOUGH_DB = 75.0
_BATCH_VALUES = 1 << 21
_USABLE = Selection(tolerates=Mark.CLIPPED)
# In widths of a feed: how far beyond the outer feeds, and how far out of their plane, points count.
_BEYOND, _OFF_PLANE = 3.0, 0.5
_DAY_NS = 86_400 * 10**9


class _Point:
    """Sums the samples of one point a batch at a time, as a minute of them would fill memory."""

    def __init__(self, reader: PointReader, began_ns: int, blur: float) -> None:
        self._reader, self._began_ns, self._blur = reader, began_ns, blur
        self._batch: list[Piece] = []
        self._covariance: Covariance | None = None
        self._sums = np.zeros(3)
        """Over the samples: of 1, of the seconds since the beginning, and of their squares."""
        self.samples = self._clipped = 0
        self.reading = Reading(0.0, None, "flagged")

    def add(self, piece: Piece) -> None:
        block = piece[0]
        self.samples += len(block)
        if Mark.CLIPPED in block.marks:
            self._clipped += len(block)
            return
        length_s = len(block) / block.tuning.sample_rate_hz
        middle_s = ((block.time_ns or 0) - self._began_ns) / 1e9 + length_s / 2
        self._sums += len(block) * np.array([1, middle_s, middle_s**2 + length_s**2 / 12])
        self._batch.append(piece)
        if sum(len(b) for b, _ in self._batch) * len(block.samples) >= _BATCH_VALUES:
            self._sum_batch()

    def _sum_batch(self) -> None:
        batch, self._batch = self._batch, []
        self._covariance = self._reader.covariance(batch, self._covariance)
        if batch and self._covariance is not None:
            self.reading = read_sky(0.0, self._covariance, batch, self._blur)

    def finish(self) -> Reading:
        """With its time, and without its position. A few clipped samples are only left out."""
        if 2 * self._clipped > self.samples:
            return Reading(0.0, None, "clipped", time_ns=self._began_ns)
        self._sum_batch()
        mean_s, square_s2 = self._sums[1:] / self._sums[0]
        time_ns, spread_s = (
            self._began_ns + round(1e9 * mean_s),
            max(square_s2 - mean_s**2, 0) ** 0.5,
        )
        return replace(self.reading, time_ns=time_ns, spread_s=float(spread_s))


class DriftSurvey:
    def __init__(
        self,
        setup: Setup,
        target: Target,
        options: SurveyOptions,
        scale: AngularScales,
        reader: PointReader,
        context: Context,
    ) -> None:
        self._setup, self._options, self._scale = setup, options, scale
        self._reader, self._context = reader, context
        self._transit = Transit(setup, target, scale.frequency_hz, "target")
        self._name = str(target).replace("the", "The")
        context.tell(*self._transit.disc_notices())
        feeds_deg, reach_deg = scale.geometry.feed_angles_deg, _BEYOND * scale.width_deg
        self._low_deg = min(feeds_deg) - reach_deg if options.from_deg is None else options.from_deg
        self._high_deg = max(feeds_deg) + reach_deg if options.to_deg is None else options.to_deg
        self._step_deg = max(scale.smear_deg, (self._high_deg - self._low_deg) / MOST_POINTS)
        self._step_ns = Transit.drift_ns(self._step_deg)
        self._duration_ns = round(1e9 * min(options.duration_s or math.inf, 1e9))
        self._readings: list[Reading] = []
        self._loudest = 0.0

    def recorded(self, source: ReplaySource) -> list[Reading]:
        self._reader.listen_to(source.info)
        calibration, tuning = source.setup.calibration, source.info.tuning
        checks = calibration.differences(source.info) if calibration else []
        self._context.tell(info("replaying", source.describe()), *source.info.warnings, *checks)
        pieces = self._timed(
            p for p in capture_pieces(source, self._context) if p[0].tuning == tuning
        )
        if (first := next(pieces, None)) is None:
            text = "The samples are all flagged. Calibrate first, and see `luneburg info`."
            raise InputError(text, code="target_unseen", key="target")
        self._follow(itertools.chain([first], pieces), first[0] + self._duration_ns)
        if not self._readings:
            raise self._nothing_seen(first[0])
        return self._in_plane()

    def live(self, journal: SurveyJournal) -> list[Reading]:
        """The journal's points, and those of one more pass unless it is complete."""
        setup, context = self._setup, self._context
        if journal.points:
            # The angles are worked out again, in case [site] has been corrected.
            self._readings = [self._placed(point) for point in journal.points]
            text = f"Resuming {journal.path}: {len(journal.points)} points are done. {AFRESH}"
            context.tell(info("resuming", text))
            context.saved = journal.saved
        if journal.basis is not None and journal.basis.time_utc is not None:
            context.tell(*journal.basis.notices(setup.calibration))
        if journal.closed:
            with suppress(InputError):
                usable_points(self._readings, self._options, self._scale, journal.basis)
                return self._in_plane()

        def keep(reading: Reading) -> None:
            if journal.basis is None and self._reader.basis is not None:
                journal.begin(self._reader.basis)
            journal.add("point", reading)
            context.saved = journal.saved

        observation = Observation(open_source(setup), for_survey(setup), context.report)
        try:
            with PointSampler(observation, 0, None, context.checkpoint) as sampler:
                if setup.calibration is not None:
                    context.tell(*setup.calibration.differences(observation.source.info))
                self._reader.listen_to(observation.source.info)
                count = self._batch_samples()
                pieces = self._timed(p for _ in itertools.count() for p in sampler.take(count))
                first = next(pieces)
                self._follow(itertools.chain([first], pieces), self._plan(first[0]), keep)
        except RunError as error:
            try:
                usable_points(self._readings, self._options, self._scale, self._reader.basis)
            except InputError:
                raise error from None
            text = f"The drift was cut short, and the points until then are used. {error}"
            context.tell(warning("drift_cut_short", f"{text} {journal.saved}"))
        else:
            if journal.points:
                journal.add("closing", journal.points[-1])
        return self._in_plane()

    def _batch_samples(self) -> int:
        """So many are taken at a time. No batch is much longer than one step of the drift."""
        setup, scene = self._setup, self._setup.station.scene
        longest_s = min(self._step_ns / 4e9, (scene and scene.jump_every_s) or math.inf)
        most = max(round(longest_s * setup.tuning.sample_rate_hz), 1)
        return min(_BATCH_VALUES // setup.geometry.channels, most)

    def _counts(self, time_ns: ArrayLike) -> Mask:
        azimuth_deg, tilt_deg = self._transit.place_deg(time_ns)
        within = (self._low_deg <= azimuth_deg) & (azimuth_deg <= self._high_deg)
        within &= np.abs(tilt_deg) <= _OFF_PLANE * self._scale.width_deg
        return np.asarray(within & self._transit.visible(time_ns))

    def _from_done_deg(self, azimuth_deg: Floats) -> Floats:
        """How far each azimuth lies from the nearest good point."""
        done_deg = [reading.position_deg for reading in self._readings if reading.fault is None]
        return np.asarray(np.abs(np.subtract.outer(azimuth_deg, done_deg)).min(-1, initial=360))

    def _plan(self, now_ns: int) -> int:
        """The time to stop at. A pass that could not make a survey is refused before the wait."""
        times_ns = now_ns + np.arange(0, min(self._duration_ns, 2 * _DAY_NS), self._step_ns)
        counts, azimuth_deg = self._counts(times_ns), self._transit.place_deg(times_ns)[0]
        new = counts & (self._from_done_deg(azimuth_deg) > self._scale.widest_gap_deg / 4)
        done_deg = [reading.position_deg for reading in self._readings]
        passes = np.split(np.arange(len(counts)), np.flatnonzero(np.diff(counts)) + 1)
        refusal = None
        for rows in (each[new[each]] for each in passes if new[each].any()):
            try:
                require_coverage(
                    np.sort([*azimuth_deg[rows], *done_deg]), self._options, self._scale
                )
            except InputError:  # It may only be too late for this pass.
                refusal = self._too_short(azimuth_deg[rows])
                continue
            first, last = (format_utc(int(times_ns[n]), 0) for n in rows[[0, -1]])
            text = (
                f"{self._name} is followed from {azimuth_deg[rows[0]]:z.0f}° at {first} to "
                f"{azimuth_deg[rows[-1]]:z.0f}° at {last}."
            )
            text += " With a ‹duration_s› of 1, the points that are done are fitted now." * bool(
                done_deg
            )
            self._context.tell(info("drift_planned", text))
            return min(int(times_ns[rows[-1]]) + self._step_ns, now_ns + self._duration_ns)
        if done_deg:
            return now_ns
        raise refusal or self._nothing_seen(now_ns)

    def _timed(self, pieces: Iterable[Piece]) -> Iterator[tuple[int, Piece]]:
        """The usable samples with their times, in pieces during which the source hardly moves."""
        for block, setup in pieces:
            if _USABLE.accepts(block.marks):
                most = math.ceil(self._step_ns / 4e9 * block.tuning.sample_rate_hz)
                for start in range(block.start, block.stop, most):
                    part = block.cut(start, start + most)
                    yield self._transit.known(part.time_ns), (part, setup)

    def _follow(
        self,
        pieces: Iterable[tuple[int, Piece]],
        last_ns: int,
        keep: Callable[[Reading], None] = lambda reading: None,
    ) -> None:
        """Begin a point at each step of the drift. Those without a fault go to `keep`."""
        scale, point, began_ns = self._scale, None, -_DAY_NS
        # The lenses see a disc's halves unequally, and so a part of it looks like a second signal.
        turn = wavenumber(scale.frequency_hz) * math.radians(
            self._transit.radius_deg + self._step_deg / 2
        )
        blur = 0.02 + turn**2 * sum(scale.geometry.spacing_m) * scale.diameter_m / 8
        try:
            for time_ns, piece in pieces:
                if time_ns >= last_ns or len(self._readings) >= MOST_POINTS - 1:
                    break
                if abs(time_ns - began_ns) >= self._step_ns:
                    ended, point, began_ns = point, None, time_ns
                    self._finish(ended, keep)
                    apart_deg = self._from_done_deg(self._transit.place_deg(time_ns)[0])
                    if apart_deg > self._step_deg / 8 and self._counts(time_ns):
                        point = _Point(self._reader, time_ns, blur)
                if point:
                    point.add(piece)
                    if self._has_enough(point):
                        ended, point = point, None
                        self._finish(ended, keep)
        finally:  # An interruption keeps the point that was under way.
            self._finish(point, keep)

    def _has_enough(self, point: _Point) -> bool:
        if self._options.samples:
            return point.samples >= self._options.samples
        if (signal := point.reading.signal) is None:
            return False
        return bool(signal.noise < max(signal.level, self._loudest) * 10 ** (-ENOUGH_DB / 20))

    def _placed(self, reading: Reading) -> Reading:
        return replace(reading, position_deg=float(self._transit.place_deg(reading.time_ns)[0]))

    def _finish(self, point: _Point | None, keep: Callable[[Reading], None]) -> None:
        if point is None or not point.samples:
            return
        self._readings.append(reading := self._placed(point.finish()))
        if reading.signal and reading.fault is None:
            self._loudest = max(self._loudest, reading.signal.level)
            keep(reading)
        azimuth_deg = round(reading.position_deg, 2)
        total = math.ceil((self._high_deg - self._low_deg) / self._step_deg)
        crossed_deg = np.ptp([each.position_deg for each in self._readings])
        done = min(round(crossed_deg / self._step_deg) + 1, total)
        self._context.progress(
            done, total, *progress_of(reading, azimuth_deg, self._scale.geometry)
        )

    def _too_short(self, azimuth_deg: Floats) -> InputError:
        return InputError(
            f"{self._name} stays near the feeds' plane only from {azimuth_deg[0]:z.1f}° to "
            f"{azimuth_deg[-1]:z.1f}°, and a survey needs {self._scale.width_deg:.0f}° to either "
            "side of a feed. Turn the array so that it drifts along the plane, with the lenses "
            "from east to west. Check ‹duration_s›, ‹from_deg› and ‹to_deg› too.",
            code="survey_coverage",
        )

    def _nothing_seen(self, time_ns: int) -> InputError:
        azimuth_deg, tilt_deg = self._transit.place_deg(time_ns)
        times_ns = time_ns + np.arange(0, _DAY_NS, self._step_ns)
        remedy = "Nor does it within a day. Check heading_deg and elevation_deg under [site]."
        if (counts := self._counts(times_ns)).any():
            remedy = f"It comes at {format_utc(int(times_ns[counts.argmax()]), 0)}. Check the time."
        return InputError(
            f"A survey needs {self._transit.target} between the azimuths {self._low_deg:.0f}° "
            f"and {self._high_deg:.0f}°, within {_OFF_PLANE * self._scale.width_deg:.1f}° of "
            f"the feeds' plane, and it does not come there in this time. At "
            f"{format_utc(time_ns, 0)} it is at {azimuth_deg:z.1f}°, with a tilt of "
            f"{tilt_deg:z.1f}°. {remedy}",
            code="target_unseen",
            key="target",
        )

    def _in_plane(self) -> list[Reading]:
        """The readings that matter, as those of a point source in the feeds' plane."""
        if not (readings := sorted(self._readings, key=lambda reading: reading.position_deg)):
            return []
        times_ns = [reading.time_ns for reading in readings]
        lit = self._transit.lit_db(times_ns).max(axis=1) >= -ILLUMINATED_DB
        good = np.array([reading.fault is None for reading in readings])
        azimuth_deg, tilt_deg = self._transit.place_deg(times_ns)
        # Beyond the feeds, the survey ends where the source has faded into the noise.
        order = np.flatnonzero(good | lit)
        gaps = np.flatnonzero(np.diff(azimuth_deg[order]) > self._scale.widest_gap_deg)
        kept = [n for run in np.split(order, gaps + 1) if lit[run].any() for n in run.tolist()]
        if not (signals := {n: signal for n in kept if good[n] and (signal := readings[n].signal)}):
            return readings
        rows = list(signals)
        voltages = np.array([signal.voltages for signal in signals.values()])
        for n, own in zip(
            rows, self._corrected(voltages, [readings[n] for n in rows]), strict=True
        ):
            readings[n] = replace(readings[n], signal=replace(signals[n], voltages=own))
        if (most_deg := np.abs(tilt_deg[rows]).max()) > self._scale.width_deg / 6:
            text = (
                f"{self._name} was up to {most_deg:.1f}° out of the feeds' plane, and the step "
                "back rests on the lens model. Sidelobes will be higher than reported. Turn the "
                "array so that it drifts along the plane."
            )
            self._context.tell(warning("drift_off_plane", text, "target"))
        return [readings[n] for n in kept]

    def _corrected(self, voltages: Complexes, readings: list[Reading]) -> Complexes:
        """Take out what the lens model says of the disc, of its motion and of its tilt."""
        transit = self._transit
        azimuth_deg, tilt_deg = transit.place_deg([reading.time_ns for reading in readings])
        tilted = transit.voltages(azimuth_deg, tilt_deg)
        each = (shared_voltages(transit.covariance(r.time_ns, r.spread_s)) for r in readings)
        seen = np.array([a if b is None else b for a, b in zip(tilted, each, strict=True)])
        seen *= np.exp(1j * np.angle(np.sum(seen.conj() * tilted, axis=1, keepdims=True)))
        # Most of a disc's effect is one factor for each lens, which holds whatever its errors are.
        wanted, found = (
            np.linalg.norm(x.reshape(len(x), LENSES, -1), axis=2) + 1e-150 for x in (tilted, seen)
        )
        factors = np.repeat(wanted / found, self._scale.geometry.feeds, axis=1)
        aligned, gains = align(voltages * factors, seen * factors)
        in_plane = transit.voltages(azimuth_deg, 0 * tilt_deg)
        return np.asarray(aligned + gains * (in_plane - seen * factors))
