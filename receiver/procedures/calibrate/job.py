"""One use of `luneburg calibrate`, from the user's request to the report and the file."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from calibration.beacon import Beacon
from calibration.file import Calibration, load_calibration, save_calibration
from calibration.join import changes
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import Acquisition, refuse_unknown
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError
from hardware.captures import open_capture
from hardware.source import StreamInfo
from receiver.options import refuse
from receiver.procedures.calibrate.acquisition import (
    CaptureAcquisition,
    LiveAcquisition,
    usable_ranges,
)
from receiver.procedures.calibrate.guided import GuidedRun
from receiver.procedures.calibrate.measuring import (
    CalibrationResult,
    extend,
    measure_once,
    moved_channels,
)
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.calibrate.rejection import beam_floors_db
from receiver.procedures.calibrate.report import CalibrationReport
from receiver.procedures.dialogue import Dialogue
from receiver.products.files import check_free, check_result_and_plot, is_among
from receiver.station.setup import Setup, load_setup
from receiver.station.sources import open_source


class CalibrateJob:
    """Whatever can be refused is refused on construction, before a radio is touched."""

    def __init__(
        self,
        station: str | None,
        options: CalibrateOptions,
        hints: dict[str, Any],
        dialogue: Dialogue,
    ) -> None:
        """`hints` say what the capture does not."""
        self._station, self._options, self._hints = station, options, hints
        self._dialogue = dialogue
        azimuth_deg = options.beacon_deg
        self._beacon = None if azimuth_deg is None else Beacon(azimuth_deg, options.distance_m)
        refuse(
            (station is None and not options.capture, "Give a STATION, or --capture FILE."),
            (
                (hints or options.start_s is not None) and not options.capture,
                "--start, --sample-rate, --center, --channels and the other options that describe "
                "a capture go with --capture. To measure some channels, give --only.",
            ),
            (self._beacon and station is None, "--beacon needs the array. Give a STATION."),
        )
        self._setup = None if station is None else load_setup(station, calibrated=False)
        settings = self._setup.station.calibration if self._setup else CalibrationSettings()
        if self._beacon or options.ways:
            # These are the channels that the built-in noise reaches, which is not in use.
            settings = settings.model_copy(update={"channels": None})
        self._settings = settings.model_copy(update=options.settings)
        earlier = options.extend or options.verify
        self._earlier = None if earlier is None else load_calibration(earlier)
        self.out = options.out or options.extend
        if self.out is None and options.verify is None and settings.file is not None:
            self.out = Path(settings.file)
        if options.ways and self.out is None:
            raise InputError("--ways saves each step beside the result, so give --out FILE.")
        check_result_and_plot(self.out, options.plot)
        self._check_outputs(())

    @property
    def _progress(self) -> Path:
        return Path(f"{self.out}.partial")

    def _check_outputs(self, capture_paths: Sequence[Path]) -> None:
        options, settings = self._options, self._settings
        captured = [*capture_paths, *filter(None, [options.capture])]
        inputs = [
            *captured,
            *(self._setup.inputs if self._setup else ()),
            *map(Path, (*settings.fixed_paths, *settings.noise_paths)),
        ]
        if self.out and is_among(self.out, captured):
            raise InputError(
                f"{self.out} is part of the capture, an input of this command. Give another --out."
            )
        if self.out:  # this alone may replace the file that is extended, as an update in place
            check_free(self.out, options.overwrite, inputs)
        inputs += [Path(name) for name in (options.extend, options.verify, settings.file) if name]
        if options.plot:
            check_free(options.plot, options.overwrite, inputs)
        if options.ways:
            check_free(self._progress, True, inputs)

    def measure(self) -> CalibrationReport:
        options, earlier = self._options, self._earlier
        with ExitStack() as cleanup:
            if options.capture:
                result = self._measure_capture(options.capture, cleanup)
            else:
                result = self._measure(self._live(cleanup))
        if options.extend and earlier:
            result = extend(earlier, result, may_be_untied=self._beacon is not None)
        self._dialogue.warn(*result.warnings)
        return self._report(result)

    def _measure(self, acquisition: Acquisition) -> CalibrationResult:
        options, setup = self._options, self._setup
        refuse_unknown([self._settings.reference], acquisition.info.channels)
        self._compare_conditions(acquisition.info)
        calibrator = Calibrator(acquisition, self._settings, self._dialogue.tell)
        if options.ways and setup:
            progress, dialogue = self._progress, self._dialogue
            return GuidedRun(calibrator, setup.geometry, options, progress, dialogue).run()
        return measure_once(calibrator, setup, self._beacon, self._earlier, not options.verify)

    def _report(self, result: CalibrationResult) -> CalibrationReport:
        setup, calibration = self._setup, result.calibration
        report = CalibrationReport(result, setup.geometry if setup else None)
        if calibration and setup:
            report = replace(
                report, floors_db=beam_floors_db(calibration, setup, result.shared_errors)
            )
        if calibration and self._options.verify and self._earlier:
            report = replace(report, changes=changes(self._earlier, calibration))
        return report

    def _compare_conditions(self, info: StreamInfo) -> None:
        name = self._options.extend or self._options.verify
        try:
            differences = self._earlier.differences(info) if self._earlier else []
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if differences and self._options.extend:
            raise InputError(f"{name} cannot be extended. {' '.join(differences)}")
        self._dialogue.warn(*differences)

    def _measure_capture(self, path: Path, cleanup: ExitStack) -> CalibrationResult:
        options, setup = self._options, self._setup
        capture = cleanup.enter_context(open_capture(path, **self._hints))
        self._check_outputs(capture.paths)
        self._dialogue.warn(*capture.warnings)
        if capture.channels < 2:
            raise InputError(
                f"{capture.name}: it has one channel, and a calibration compares two or more. "
                "If they are interleaved in a raw file, give --channels."
            )
        if setup and setup.geometry.channels != capture.channels:
            raise InputError(
                f"{capture.name} has {capture.channels} channels and {self._station} has "
                f"{setup.geometry.channels}. Give the right station, or none."
            )
        on_noise, results = self._beacon is None, []
        # A receiver that had to search for its radios has the noise on for longer the next time.
        for indices in usable_ranges(capture, on_noise, options.start_s, self._settings.samples):
            acquisition = CaptureAcquisition(capture, indices, setup.dead if setup else ())
            results.append(self._measure(acquisition))
            if not results[-1].failed:
                break
        return min(results, key=lambda result: len(result.failed))

    def _live(self, cleanup: ExitStack) -> LiveAcquisition:
        assert self._setup is not None
        on_noise = self._beacon is None
        source = open_source(self._with_noise(self._setup) if on_noise else self._setup)
        cleanup.callback(source.close)
        self._dialogue.warn(*source.info.warnings)
        source.start()
        return cleanup.enter_context(LiveAcquisition(source, on_noise))

    def _with_noise(self, setup: Setup) -> Setup:
        """At a real bench the user plugs the noise in. On the simulator this does."""
        if setup.station.scene is None or setup.station.scene.noise_source is not None:
            return setup
        self._dialogue.tell(
            "The scene has no [source.noise_source], so one is connected to all channels."
        )
        (scene,) = setup.station.to_dict()["source"]
        station = setup.with_tables(source=[scene | {"noise_source": {}}]).station
        return replace(setup, station=station)

    def conclude(self, report: CalibrationReport) -> tuple[RunError | None, list[Path]]:
        """Write the files that this result allows. Returns any fault of it, and those files."""
        fault, calibration, written = self._fault(report), report.result.calibration, []
        if calibration and self.out and fault is None:
            save_calibration(calibration, self.out)
            written.append(self.out)
            if self._options.ways:
                self._progress.unlink(missing_ok=True)
        if calibration and (plot := self._options.plot):
            from receiver.procedures.calibrate.plot import save_plot

            save_plot(report, plot)
            written.append(plot)
        return fault, written

    def _fault(self, report: CalibrationReport) -> RunError | None:
        """Why this result is a failure, if it is one."""
        result, options = report.result, self._options
        if options.verify and self._earlier and result.calibration:
            return self._unverified(self._earlier, result.calibration, result)
        if result.calibration is not None and (options.allow_dead or not result.failed):
            return None
        remedy = " --allow-dead would leave these out." if result.calibration else ""
        kept = f", and {self.out} is not written" if self.out else ""
        return RunError("\n  ".join([f"The calibration failed{kept}.{remedy}", *result.causes]))

    def _unverified(
        self, then: Calibration, now: Calibration, result: CalibrationResult
    ) -> RunError | None:
        lost = tuple(k for k in result.failed if then.channels[k].measured)
        faults = [*moved_channels(then, now), *replace(result, failed=lost).causes]
        if len(set(then.measured) & set(now.measured)) < 2:
            faults.append(
                "It has fewer than two measured channels in common with this measurement."
            )
        if not faults:
            return None
        more = [f"and {len(faults) - 20} more"] if len(faults) > 20 else []
        heading = f"{self._options.verify} does not hold. Calibrate again."
        return RunError("\n  ".join([heading, *faults[:20], *more]))
