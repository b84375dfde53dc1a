"""Takes a survey's readings from the station's radios, step by step, and keeps them to resume."""

import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from dsp.arrays import Floats
from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.figures import decibels
from dsp.notices import info
from hardware.rotator import Rotator, parse_address
from receiver.observation.commands import MoveEmitter
from receiver.observation.observation import Observation
from receiver.observation.sources import open_source
from receiver.options import refuse
from receiver.procedures.procedure import Context, Question
from receiver.procedures.survey.journal import AFRESH, SurveyJournal
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import PointReader, Reading, for_survey
from receiver.procedures.survey.sampler import PointSampler
from receiver.procedures.survey.scale import MOST_POINTS, AngularScales
from receiver.procedures.survey.solution import cause_of, require_coverage
from receiver.station.setup import Setup

# The reference reading, when it is repeated, may differ by this much in level and in shape.
DRIFT_DB = 1.0
CHANGE_DB = -15.0
_TRIES = 3
_USUAL_VALUES = 1 << 18
_STEPS_DEG = (0.01, 0.02, 0.05, 0.1, 0.2, 0.25, 0.5, 1, 2, 2.5, 5)


def step_deg(options: SurveyOptions, scale: AngularScales) -> float:
    """By hand, a quarter of a feed's main lobe. A turntable follows the fringes too."""
    if options.step_deg is not None:
        if options.step_deg > scale.widest_gap_deg:
            raise InputError(
                f"‹step_deg› {options.step_deg:g} is too coarse for feeds {scale.width_deg:.2g}° "
                f"wide. Give at most {math.floor(10 * scale.widest_gap_deg) / 10:g}.",
                code="step_too_coarse",
            )
        return options.step_deg
    wanted_deg = max(scale.width_deg / 20, 90 / scale.order)
    wanted_deg = min(wanted_deg, scale.width_deg / 4) if options.rotator else scale.width_deg / 4
    return max((step for step in _STEPS_DEG if step <= wanted_deg), default=_STEPS_DEG[0])


def azimuths_deg(options: SurveyOptions, scale: AngularScales) -> Floats:
    """By default ±90°, with a margin for the interpolation and for a near source's parallax."""
    step = step_deg(options, scale)
    edge_deg = step * math.ceil((90 + scale.parallax_deg(options.distance_m)) / step + 1)
    low_deg = -edge_deg if options.from_deg is None else options.from_deg
    high_deg = edge_deg if options.to_deg is None else options.to_deg
    count = math.floor((high_deg - low_deg) / step + 1e-6) + 1
    if not 2 <= count <= MOST_POINTS:
        raise InputError(
            f"{low_deg:g}° to {high_deg:g}° in steps of {step:g}° are {max(count, 0):,} points, "
            f"and a survey takes 2 to {MOST_POINTS:,}. Change ‹from_deg›, ‹to_deg› or ‹step_deg›.",
            code="survey_points",
        )
    return np.asarray(np.round(low_deg + step * np.arange(count), 6) + 0.0, np.float64)


def progress_of(reading: Reading, azimuth_deg: float, geometry: Geometry) -> tuple[str, object]:
    """The remark and the finding of a `Progress`."""
    found = reading.signal and (azimuth_deg, reading.signal.voltages)
    if reading.signal is None or reading.fault:
        return f"{azimuth_deg:g}°: {reading.fault}", found
    levels_db = decibels(reading.signal.voltages)
    strongest = geometry.channel_name(int(levels_db.argmax()))
    return f"{azimuth_deg:g}°: {levels_db.max():.1f} dBFS on {strongest}", found


class LiveSurvey:
    """It begins and ends at a reference azimuth, which shows whether anything drifted meanwhile."""

    def __init__(
        self,
        setup: Setup,
        options: SurveyOptions,
        scale: AngularScales,
        journal: SurveyJournal,
        reader: PointReader,
        context: Context,
    ) -> None:
        self._setup, self._options, self._scale = setup, options, scale
        self._journal, self._reader, self._context = journal, reader, context
        self._wanted_deg = azimuths_deg(options, scale)
        require_coverage(self._wanted_deg, options, scale)
        self._samples = options.samples or max(_USUAL_VALUES // setup.geometry.channels, 8192)
        self._address = None if options.rotator is None else parse_address(options.rotator)
        self._rotator: Rotator | None = None
        scene = setup.station.scene
        if scene is not None and not scene.emitter:
            raise setup.origin.error(("source", 0), "no transmitter. Add a [[source.emitter]]")
        self._attended = options.wait and context.answer is not None
        nobody = scene is None and options.rotator is None and not self._attended
        refuse((nobody, "With ‹wait› nobody turns the array. Give ‹rotator›."))

    def _missing_deg(self) -> list[float]:
        positions_deg = np.array([point.position_deg for point in self._journal.points])
        done_deg = self._options.azimuth_deg(positions_deg)
        near_deg = 0.51 * step_deg(self._options, self._scale)
        apart_deg = np.abs((np.subtract.outer(self._wanted_deg, done_deg) + 180) % 360 - 180)
        return list(self._wanted_deg[apart_deg.min(axis=1, initial=360) > near_deg].tolist())

    def run(self) -> list[Reading]:
        """The journal's points, and the readings that had a fault."""
        journal, missing_deg = self._journal, self._missing_deg()
        total = len(self._wanted_deg)
        if journal.reference is not None:
            done = total - len(missing_deg)
            text = f"Resuming {journal.path}: {done} of {total} points are done."
            self._context.tell(info("resuming", text))
            self._context.saved = journal.saved
        if journal.closed and not missing_deg:
            return journal.points
        faulty = []
        with ExitStack() as cleanup:
            # Entered last, the turntable is stopped first.
            sampler = self._open_radios(cleanup)
            if self._address is not None:
                rotator = Rotator(self._address, self._context.report)
                self._rotator = cleanup.enter_context(rotator)
                self._check_limits(rotator)
            if journal.reference is None:
                self._begin(sampler)
            elif missing_deg:
                self._repeat_reference(sampler)
            for number, azimuth_deg in enumerate(missing_deg, total - len(missing_deg) + 1):
                position_deg = self._options.position_deg(azimuth_deg)
                reading = self._measure(sampler, position_deg, f"Step {number} of {total}")
                if reading.fault is None:
                    journal.add("point", reading)
                    self._context.saved = journal.saved
                else:
                    faulty.append(reading)
                shown = progress_of(reading, azimuth_deg, self._setup.geometry)
                self._context.progress(number, total, *shown)
            journal.add("closing", self._repeat_reference(sampler))
        return [*journal.points, *faulty]

    def _open_radios(self, cleanup: ExitStack) -> PointSampler:
        setup, context = self._setup, self._context
        if setup.station.scene is not None and self._address is None:  # nothing real to wait for
            (scene,) = setup.station.to_dict()["source"]
            setup = replace(
                setup, station=setup.with_tables(source=[scene | {"paced": False}]).station
            )
        observation = Observation(open_source(setup), for_survey(setup), context.report)
        confirm = self._confirm if self._attended else None
        sampler = cleanup.enter_context(
            PointSampler(observation, self._options.settle_s, confirm, context.checkpoint)
        )
        if setup.calibration is not None:
            setup.calibration.differences(observation.source.info)
        self._reader.listen_to(observation.source.info)
        if setup.station.scene is not None:
            text = "The simulator's first emitter is the transmitter, and follows each step."
            context.tell(info("simulated_transmitter", text))
        return sampler

    def _check_limits(self, rotator: Rotator) -> None:
        ends_deg = sorted(map(self._options.position_deg, self._wanted_deg[[0, -1]].tolist()))
        low_deg, high_deg = rotator.limits_deg
        if not rotator.reaches(*ends_deg):
            limits = f"turns from {low_deg:g}° to {high_deg:g}°"
            limits = limits if rotator.limits_certain else "refuses one end of the range"
            raise InputError(
                f"{rotator.name} {limits}, and the survey needs "
                f"{ends_deg[0]:g}° to {ends_deg[1]:g}°. Mount the array so that broadside is "
                "mid-range and give that reading as ‹zero_deg›, or narrow ‹from_deg› and ‹to_deg›.",
                code="beyond_rotator",
            )

    def _confirm(self, instruction: str) -> None:
        unattended = "Survey at a terminal, or give ‹rotator›. On the simulator, give ‹wait›."
        self._context.ask(Question("survey_step", f"{instruction}.", {"": "go on"}, unattended))

    def _measure(self, sampler: PointSampler, position_deg: float, label: str) -> Reading:
        if self._rotator is not None:
            position_deg = self._rotator.turn_to(position_deg)
        elif self._attended:
            self._confirm(f"{label}: turn to {position_deg:g}°")
        azimuth_deg = float(self._options.azimuth_deg(np.array(position_deg)))
        if self._setup.station.scene is not None:
            sampler.observation.controller.execute(MoveEmitter(0, azimuth_deg))
        for _ in range(_TRIES):
            reading = self._reader.read(position_deg, sampler.take(self._samples))
            if reading.fault is None:
                return reading
        if reading.fault == "clipped":
            raise InputError(
                f"At {azimuth_deg:g}° {self._cause(reading)} {AFRESH}", code="points_clipped"
            )
        return reading

    def _cause(self, reading: Reading) -> str:
        return cause_of([reading], self._reader.basis)

    def _read_reference(self, sampler: PointSampler, position_deg: float) -> Reading:
        reading = self._measure(sampler, position_deg, "Reference")
        if reading.fault is not None:
            raise InputError(
                f"At the reference, {position_deg:g}°, {self._cause(reading)}",
                code=f"points_{reading.fault}",
            )
        return reading

    def _begin(self, sampler: PointSampler) -> None:
        middle_deg = np.median(self._setup.geometry.feed_angles_deg)
        azimuth_deg = float(self._wanted_deg[np.abs(self._wanted_deg - middle_deg).argmin()])
        reading = self._read_reference(sampler, self._options.position_deg(azimuth_deg))
        assert self._reader.basis is not None
        self._journal.begin(self._reader.basis)
        self._journal.add("reference", reading)

    def _repeat_reference(self, sampler: PointSampler) -> Reading:
        first = self._journal.reference
        assert first is not None
        again = self._read_reference(sampler, first.position_deg)
        assert first.signal is not None
        assert again.signal is not None
        then, now = first.signal, again.signal
        likeness = abs(np.vdot(then.voltages, now.voltages)) / (then.level * now.level)
        noise = len(now.voltages) * sum((s.noise / s.level) ** 2 for s in (then, now))
        change_db = 10 * math.log10(max(1 - likeness**2 - 2 * noise, 1e-12))
        drift_db = 20 * math.log10(now.level / then.level)
        if change_db > CHANGE_DB:
            raise InputError(
                f"The response at the reference, {first.position_deg:g}°, has changed by "
                f"{change_db:.0f} dB since the survey began. The radios took new phases without a "
                f"calibration, or the array or a cable moved. Calibrate, or put it back. {AFRESH}",
                code="reference_changed",
            )
        if abs(drift_db) > DRIFT_DB:
            raise InputError(
                f"The level at the reference, {first.position_deg:g}°, is {drift_db:+.1f} dB from "
                "that at the survey's beginning. Set the transmitter and the gain as they were; "
                f"if it fades by itself, let it warm up or change its battery. {AFRESH}",
                code="transmitter_fades",
            )
        return again
