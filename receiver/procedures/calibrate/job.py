"""One use of `luneburg calibrate`, from the user's request to the report and the file."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from calibration.beacon import Beacon
from calibration.file import Calibration, load_calibration, save_calibration
from calibration.join import changes
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Acquisition, refuse_unknown
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError
from dsp.notices import error, info
from hardware.captures import Capture, open_capture
from hardware.source import StreamInfo
from receiver.observation.sources import open_source
from receiver.options import refuse
from receiver.procedures.calibrate.guided import GuidedRun
from receiver.procedures.calibrate.measuring import (
    CalibrationResult,
    CaptureAcquisition,
    LiveAcquisition,
    extend,
    failure,
    measure_once,
    moved_channels,
    usable_ranges,
)
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.calibrate.rejection import ErrorBudget
from receiver.procedures.calibrate.report import CalibrationReport
from receiver.procedures.calibrate.sky import SkyRun
from receiver.procedures.procedure import Context, check_outputs
from receiver.replay.few_channels import place_served
from receiver.station.setup import Setup, load_setup


def calibrate(
    options: CalibrateOptions, context: Context, setup: Setup | None = None
) -> CalibrationReport:
    """A `setup` takes the place of the station's file, and only ‹out› is then written."""
    job = _Job(options, context, setup)
    context.saved = "No calibration is written."
    return job.conclude(job.measure())


class _Job:
    """Whatever can be refused is refused on construction, before a radio is touched."""

    def __init__(self, options: CalibrateOptions, context: Context, setup: Setup | None) -> None:
        self._options, self._context = options, context
        station, azimuth_deg = options.station, options.beacon_deg
        self._beacon = None if azimuth_deg is None else Beacon(azimuth_deg, options.distance_m)
        self._target, self._on_noise = options.target, options.beacon is None
        self._setup = setup and replace(setup, calibration=None)
        if setup is None and station is not None:
            self._setup = load_setup(station, calibrated=False, scheduler=options.scheduler)
        settings = self._setup.calibration_settings if self._setup else CalibrationSettings()
        if not self._on_noise or options.ways:
            # These are the channels that the built-in noise reaches, which is not in use.
            settings = settings.model_copy(update={"channels": None})
        self._settings = settings.model_copy(update=options.settings)
        earlier = options.extend or options.verify
        self._earlier = None if earlier is None else load_calibration(earlier)
        self._out = options.out or options.extend
        if not (self._out or options.verify or setup) and settings.file is not None:
            self._out = Path(settings.file)
        self._progress = Path(f"{self._out}.partial")
        needs_out = options.ways and self._out is None
        refuse((needs_out, "‹ways› saves each step beside the result, so give ‹out›."))
        self._check_outputs(())

    def _check_outputs(self, capture_paths: Sequence[Path]) -> None:
        options, settings = self._options, self._settings
        inputs = [*capture_paths, *(self._setup.inputs if self._setup else ())]
        names = options.capture, *settings.path_files
        inputs += [Path(name) for name in names if name]
        # Only the calibration may replace the file that is extended, as an update in place.
        check_outputs([self._out, options.plot], options.overwrite, inputs)
        inputs += [Path(name) for name in (options.extend, options.verify, settings.file) if name]
        check_outputs([options.plot, self._progress if options.ways else None], True, inputs)

    def measure(self) -> CalibrationResult:
        options, earlier = self._options, self._earlier
        with ExitStack() as cleanup:
            if options.capture:
                result = self._measure_capture(options.capture, cleanup)
            else:
                result = self._measure(self._live(cleanup))
        if options.extend and earlier:
            result = extend(earlier, result, may_be_untied=not self._on_noise)
        self._context.tell(*result.notices)
        return result

    def _measure(
        self, acquisition: Acquisition, capture: Capture | None = None
    ) -> CalibrationResult:
        options, setup, context = self._options, self._setup, self._context
        refuse_unknown([self._settings.reference], acquisition.info.channels)
        self._compare_conditions(acquisition.info)
        calibrator = Calibrator(
            acquisition, self._settings, context.report, cancelled=context.cancelled
        )
        if options.ways and setup:
            return GuidedRun(calibrator, setup.geometry, options, self._progress, context).run()
        if self._target and setup:
            run = SkyRun(
                calibrator, setup, self._target, self._earlier, not options.verify, context
            )
            if capture:
                return run.recorded(capture, options.start_s, options.duration_s)
            assert isinstance(acquisition, LiveAcquisition)
            return run.live(acquisition, options.duration_s)
        return measure_once(calibrator, setup, self._beacon, self._earlier, not options.verify)

    def _compare_conditions(self, stream: StreamInfo) -> None:
        name = self._options.extend or self._options.verify
        try:
            differences = self._earlier.differences(stream) if self._earlier else []
        except InputError as refusal:
            raise InputError(f"{name}: {refusal}", code=refusal.code) from None
        if differences and self._options.extend:
            raise InputError(
                f"{name} cannot be extended. {' '.join(differences)}", code="cannot_extend"
            )
        self._context.tell(*differences)

    def _measure_capture(self, path: Path, cleanup: ExitStack) -> CalibrationResult:
        options, setup = self._options, self._setup
        capture = cleanup.enter_context(open_capture(path, **options.hints.given))
        self._check_outputs(capture.paths)
        self._context.tell(*capture.notices, *(place_served(capture, setup) if setup else ()))
        if capture.channels < 2:
            raise InputError(
                f"{capture.name}: it has one channel, and a calibration compares two or more. "
                "If they are interleaved in a raw file, give ‹channels›.",
                code="one_channel",
            )
        if setup and setup.geometry.channels != capture.channels:
            raise InputError(
                f"{capture.name} has {capture.channels} channels and {options.station} has "
                f"{setup.geometry.channels}. Give the right station, or none.",
                code="other_channel_count",
            )
        on_noise, results = self._on_noise, []
        # A receiver that had to search for its radios has the noise on for longer the next time.
        for indices in usable_ranges(capture, on_noise, options.start_s, self._settings.samples):
            acquisition = CaptureAcquisition(capture, indices, setup.dead if setup else ())
            results.append(self._measure(acquisition, capture))
            if self._target or not results[-1].failed:
                break
        return min(results, key=lambda result: len(result.failed))

    def _live(self, cleanup: ExitStack) -> LiveAcquisition:
        assert self._setup is not None
        on_noise = self._on_noise
        source = open_source(self._with_noise(self._setup) if on_noise else self._setup)
        cleanup.callback(source.close)
        self._context.tell(*source.info.warnings)
        source.start()
        return cleanup.enter_context(LiveAcquisition(source, on_noise, self._context.checkpoint))

    def _with_noise(self, setup: Setup) -> Setup:
        """At a real bench the user plugs the noise in. On the simulator this does."""
        if setup.station.scene is None or setup.station.scene.noise_source is not None:
            return setup
        text = "The scene has no [source.noise_source], so one is connected to all channels."
        self._context.tell(info("noise_connected", text))
        (scene,) = setup.station.to_dict()["source"]
        station = setup.with_tables(source=[scene | {"noise_source": {}}]).station
        return replace(setup, station=station)

    def conclude(self, result: CalibrationResult) -> CalibrationReport:
        """The report, after writing the files that this result allows."""
        options, setup, calibration = self._options, self._setup, result.calibration
        report = CalibrationReport(result, setup.geometry if setup else None, out=self._out)
        if calibration:
            report.budget = ErrorBudget(calibration, result.shared_errors, options.path_error_deg)
            report.floors = report.budget.beam_floors(setup) if setup else {}
        if calibration and options.verify and self._earlier:
            report.changes, report.verified = changes(self._earlier, calibration), options.verify
            report.fault = self._unverified(self._earlier, calibration, result)
        elif calibration is None or (result.failed and not options.allow_dead):
            remedy = " ‹allow_dead› would leave these out." if calibration else ""
            kept = f", and {self._out} is not written" if self._out else ""
            heading = f"The calibration failed{kept}.{remedy}"
            report.fault = failure("calibration_failed", heading, result.causes)
        self._context.checkpoint()
        self._context.saved = ""
        if calibration and self._out and report.fault is None:
            save_calibration(calibration, self._out)
            report.files = [self._out]
            if options.ways:
                self._progress.unlink(missing_ok=True)
        if calibration and options.plot:
            from receiver.procedures.calibrate.plot import save_plot

            save_plot(report, options.plot)
            report.files = [*report.files, options.plot]
        return report

    def _unverified(
        self, then: Calibration, now: Calibration, result: CalibrationResult
    ) -> RunError | None:
        lost = tuple(k for k in result.failed if then.channels[k].measured)
        faults = [*moved_channels(then, now), *replace(result, failed=lost).causes]
        if len(set(then.measured) & set(now.measured)) < 2:
            text = "It has fewer than two measured channels in common with this measurement."
            faults.append(error("no_shared_channel", text))
        heading = f"{self._options.verify} does not hold. Calibrate again."
        return failure("calibration_changed", heading, faults) if faults else None
