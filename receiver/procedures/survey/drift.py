"""Takes a survey's readings as a source on the sky drifts through the feeds."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from calibration.beacon import ILLUMINATED_DB
from calibration.survey.fit import align
from dsp.errors import InputError, RunError
from dsp.geometry import wavenumber
from dsp.manifold.response import manifold
from dsp.notices import info, warning
from dsp.sky.targets import parse_target
from hardware.selection import Selection
from hardware.source import Mark
from receiver.observation.observation import Observation
from receiver.procedures.procedure import Context
from receiver.procedures.survey.capture import capture_pieces
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import Piece, PointReader, Reading, for_survey
from receiver.procedures.survey.sampler import PointSampler
from receiver.procedures.survey.scale import MOST_POINTS, MOST_VALUES, AngularScales
from receiver.procedures.transit import SUN_RAD, Transit
from receiver.replay.player import ReplaySource
from receiver.station.setup import Setup
from receiver.station.sources import open_source

_USUAL_SAMPLES = 1 << 16
_USABLE = Selection(tolerates=Mark.CLIPPED)
# In widths of a feed: how far beyond the outer feeds, and how far out of their plane, points count.
_BEYOND, _OFF_PLANE = 3.0, 0.5


class DriftSurvey:
    def __init__(
        self,
        setup: Setup,
        options: SurveyOptions,
        scale: AngularScales,
        reader: PointReader,
        context: Context,
    ) -> None:
        self._setup, self._options, self._scale = setup, options, scale
        self._reader, self._context = reader, context
        target = parse_target(options.target or "", "target")
        self._transit = Transit(setup, target, scale.frequency_hz, "target")
        feeds_deg, reach_deg = scale.geometry.feed_angles_deg, _BEYOND * scale.width_deg
        self._low_deg = min(feeds_deg) - reach_deg if options.from_deg is None else options.from_deg
        self._high_deg = max(feeds_deg) + reach_deg if options.to_deg is None else options.to_deg
        span_deg = max(self._high_deg - self._low_deg, 0)
        self._step_ns = Transit.drift_ns(max(scale.smear_deg, span_deg / MOST_POINTS))
        self._count = options.samples or min(_USUAL_SAMPLES, MOST_VALUES // setup.geometry.channels)
        self._readings: list[Reading] = []
        self._times_ns: list[int] = []
        self._first_ns: int | None = None

    def recorded(self, source: ReplaySource) -> list[Reading]:
        self._reader.listen_to(source.info)
        calibration = source.setup.calibration
        checks = calibration.differences(source.info) if calibration else []
        self._context.tell(info("replaying", source.describe()), *source.info.warnings, *checks)
        tuning, pieces = source.info.tuning, capture_pieces(source, self._context)
        self._follow((piece for piece in pieces if piece[0].tuning == tuning), False)
        return self._in_plane()

    def live(self) -> list[Reading]:
        setup, context = self._setup, self._context
        observation = Observation(open_source(setup), for_survey(setup), context.report)
        with PointSampler(observation, 0, None, context.checkpoint) as sampler:
            if setup.calibration is not None:
                context.tell(*setup.calibration.differences(observation.source.info))
            self._reader.listen_to(observation.source.info)
            try:
                self._follow(
                    (p for _ in itertools.count() for p in sampler.take(self._count)), True
                )
            except RunError as error:
                if not self._readings:
                    raise
                text = f"The drift was cut short, and the points until then are used. {error}"
                context.tell(warning("drift_cut_short", text))
        return self._in_plane()

    def _points(self, pieces: Iterable[Piece]) -> Iterator[list[Piece]]:
        """The samples of one point after another. The source hardly moves within each."""
        point, began_ns, count = list[Piece](), -self._step_ns, 0
        for block, setup in pieces:
            if not (len(block) and _USABLE.accepts(block.marks)):
                continue
            time_ns = self._transit.known(block.time_ns)
            if point and (count >= self._count or time_ns > began_ns + self._step_ns / 4):
                yield point
                point = []
            if not point and time_ns >= began_ns + 0.9 * self._step_ns:
                began_ns, count = time_ns, 0
            elif not point:
                continue
            point.append((block, setup))
            count += len(block)
        if point:
            yield point

    def _follow(self, pieces: Iterable[Piece], endless: bool) -> None:
        """An `endless` stream is followed until the source has passed."""
        scale, duration_ns = self._scale, 1e9 * (self._options.duration_s or math.inf)
        # The Sun's disc looks like a second signal, and so does the noise that neighbours share.
        across = wavenumber(scale.frequency_hz) * sum(scale.geometry.spacing_m) * SUN_RAD
        blur = 0.05 + (across / 8) ** 2
        for point in self._points(pieces):
            middles_ns = [self._transit.known(b.time_at(b.start + len(b) // 2)) for b, _ in point]
            time_ns = round(np.average(middles_ns, weights=[len(block) for block, _ in point]))
            if self._first_ns is None:
                self._first_ns = time_ns
                ahead_ns = np.arange(0, min(duration_ns, 86_400e9), 60e9).astype(int)
                if endless and not any(self._counts(time_ns + each) for each in ahead_ns):
                    raise self._nothing_seen()
            if time_ns > self._first_ns + duration_ns or len(self._readings) == MOST_POINTS:
                return
            if self._counts(time_ns):
                azimuth_deg = float(self._transit.place_deg(time_ns)[0])
                self._readings.append(self._reader.read(azimuth_deg, point, blur))
                self._times_ns.append(time_ns)
                total = math.ceil(Transit.drift_ns(self._high_deg - self._low_deg) / self._step_ns)
                self._context.progress(min(len(self._readings), total), total)
            elif endless and self._readings:
                return

    def _counts(self, time_ns: int) -> bool:
        azimuth_deg, tilt_deg = self._transit.place_deg(time_ns)
        within = self._low_deg <= azimuth_deg <= self._high_deg and self._transit.visible(time_ns)
        return bool(within and abs(tilt_deg) <= _OFF_PLANE * self._scale.width_deg)

    def _nothing_seen(self) -> InputError:
        text = "The samples are all flagged. Calibrate first, and see `luneburg info`."
        if self._first_ns is not None:
            azimuth_deg, tilt_deg = self._transit.place_deg(self._first_ns)
            text = (
                f"A survey needs {self._transit.target} between the azimuths {self._low_deg:.0f}° "
                f"and {self._high_deg:.0f}°, within {_OFF_PLANE * self._scale.width_deg:.1f}° of "
                f"the feeds' plane, and it does not come there in this time. It begins at "
                f"{azimuth_deg:z.1f}°, with a tilt of {tilt_deg:z.1f}°. `luneburg check` gives its "
                "passes. Check the time, and elevation_deg under [site]."
            )
        return InputError(text, code="target_unseen", key="target")

    def _in_plane(self) -> list[Reading]:
        """The readings, with what the lens model says of the way back to the feeds' plane."""
        if not self._readings:
            raise self._nothing_seen()
        lit = self._transit.lit_db(self._times_ns).max(axis=1) >= -ILLUMINATED_DB
        good = np.array([reading.fault is None for reading in self._readings])
        azimuth_deg, tilt_deg = self._transit.place_deg(self._times_ns)
        # Beyond the feeds, the survey ends where the source has faded into the noise.
        order = np.flatnonzero(good | lit)[np.argsort(azimuth_deg[good | lit])]
        gaps = np.flatnonzero(np.diff(azimuth_deg[order]) > self._scale.widest_gap_deg)
        kept = [n for run in np.split(order, gaps + 1) if lit[run].any() for n in run.tolist()]
        readings = {n: self._readings[n] for n in kept}
        if not (signals := {n: r.signal for n, r in readings.items() if r.signal and good[n]}):
            return self._readings
        rows, setup = list(signals), self._setup
        where = setup.geometry, setup.lens, azimuth_deg[rows], self._scale.frequency_hz
        tilted = manifold(*where, tilt_deg=tilt_deg[rows])
        aligned, gains = align(np.array([s.voltages for s in signals.values()]), tilted)
        for n, voltages in zip(rows, aligned + gains * (manifold(*where) - tilted), strict=True):
            readings[n] = replace(readings[n], signal=replace(signals[n], voltages=voltages))
        if (most_deg := np.abs(tilt_deg[rows]).max()) > self._scale.width_deg / 6:
            text = (
                f"{str(self._transit.target).replace('the', 'The')} was up to {most_deg:.1f}° out "
                "of the feeds' plane, and the step back rests on the lens model. Sidelobes will be "
                "higher than reported. Turn the array so that it drifts along the plane."
            )
            self._context.tell(warning("drift_off_plane", text, "target"))
        return list(readings.values())
