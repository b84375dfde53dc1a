"""One use of `luneburg calibrate`, from the user's request to the report and the file."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from calibration.beacon import Beacon
from calibration.calibrator import Calibrator
from calibration.collect import Acquisition, refuse_unknown
from calibration.file import Calibration, load_calibration, save_calibration
from calibration.join import changes
from calibration.settings import CalibrationSettings
from dsp.errors import InputError, RunError
from hardware.captures import open_capture
from hardware.source import StreamInfo
from receiver.outputs.files import check_free, is_among
from receiver.procedures.calibrate.acquisition import (
    CaptureAcquisition,
    LiveAcquisition,
    usable_ranges,
)
from receiver.procedures.calibrate.guided import GuidedOptions, GuidedRun
from receiver.procedures.calibrate.measuring import (
    CalibrationResult,
    extend,
    measure_once,
    moved_channels,
)
from receiver.procedures.calibrate.rejection import beam_floors_db
from receiver.procedures.calibrate.report import CalibrationReport
from receiver.station.setup import Setup, load_setup
from receiver.station.sources import open_source


@dataclass(frozen=True)
class Request:
    station: str | None
    capture: Path | None
    capture_hints: dict[str, Any]
    start_s: float | None
    settings: dict[str, Any]
    """What the options change in the station's `[calibration]` table."""
    beacon: Beacon | None
    ways: int | None
    restart: bool
    extend: Path | None
    verify: Path | None
    allow_dead: bool
    out: Path | None
    plot: Path | None
    overwrite: bool


class CalibrateCommand:
    """Whatever can be refused is refused on construction, before a radio is touched."""

    def __init__(
        self, request: Request, tell: Callable[[str], None], ask: Callable[[str], str] | None
    ) -> None:
        self._request, self._tell, self._ask = request, tell, ask
        self._setup = (
            None if request.station is None else load_setup(request.station, calibrated=False)
        )
        settings = self._setup.station.calibration if self._setup else CalibrationSettings()
        if request.beacon or request.ways:
            # These are the channels that the built-in noise reaches, which is not in use.
            settings = settings.model_copy(update={"channels": None})
        self._settings = settings.model_copy(update=request.settings)
        earlier = request.extend or request.verify
        self._earlier = None if earlier is None else load_calibration(earlier)
        self.out = request.out or request.extend
        if self.out is None and request.verify is None and settings.file is not None:
            self.out = Path(settings.file)
        if request.ways and self.out is None:
            raise InputError("--ways saves each step beside the result, so give --out FILE.")
        self._check_outputs(())

    @property
    def _progress(self) -> Path:
        return Path(f"{self.out}.partial")

    def _check_outputs(self, capture_paths: Sequence[Path]) -> None:
        request, settings = self._request, self._settings
        captured = [*capture_paths, *filter(None, [request.capture])]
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
            check_free(self.out, request.overwrite, inputs)
        inputs += [Path(name) for name in (request.extend, request.verify, settings.file) if name]
        if request.plot:
            if self.out and self.out.resolve() == request.plot.resolve():
                raise InputError(f"{self.out} is to be both the file and the plot. Give two names.")
            check_free(request.plot, request.overwrite, inputs)
        if request.ways:
            check_free(self._progress, True, inputs)
        for path in filter(None, (self.out, request.plot)):
            if not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
                raise InputError(f"{path.parent}: no such folder to write in. Make it first.")

    def measure(self) -> CalibrationReport:
        request, earlier = self._request, self._earlier
        with ExitStack() as cleanup:
            if request.capture:
                result = self._measure_capture(request.capture, cleanup)
            else:
                result = self._measure(self._live(cleanup))
        if request.extend and earlier:
            result = extend(earlier, result, may_be_untied=request.beacon is not None)
        for warning in result.warnings:
            self._tell(f"warning: {warning}")
        return self._report(result)

    def _measure(self, acquisition: Acquisition) -> CalibrationResult:
        request, setup = self._request, self._setup
        refuse_unknown([self._settings.reference], acquisition.info.channels)
        self._compare_conditions(acquisition.info)
        calibrator = Calibrator(acquisition, self._settings, self._tell)
        if request.ways and setup:
            options = GuidedOptions(
                request.ways,
                self._progress,
                request.restart,
                request.allow_dead,
                self._tell,
                self._ask,
            )
            return GuidedRun(calibrator, setup.geometry, options).run()
        return measure_once(calibrator, setup, request.beacon, self._earlier, not request.verify)

    def _report(self, result: CalibrationResult) -> CalibrationReport:
        setup, calibration = self._setup, result.calibration
        report = CalibrationReport(result, setup.geometry if setup else None)
        if calibration and setup:
            report = replace(
                report, floors_db=beam_floors_db(calibration, setup, result.shared_errors)
            )
        if calibration and self._request.verify and self._earlier:
            report = replace(report, changes=changes(self._earlier, calibration))
        return report

    def _compare_conditions(self, info: StreamInfo) -> None:
        name = self._request.extend or self._request.verify
        try:
            differences = self._earlier.differences(info) if self._earlier else []
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if differences and self._request.extend:
            raise InputError(f"{name} cannot be extended. {' '.join(differences)}")
        for difference in differences:
            self._tell(f"warning: {difference}")

    def _measure_capture(self, path: Path, cleanup: ExitStack) -> CalibrationResult:
        request, setup = self._request, self._setup
        capture = cleanup.enter_context(open_capture(path, **request.capture_hints))
        self._check_outputs(capture.paths)
        for warning in capture.warnings:
            self._tell(f"warning: {warning}")
        if capture.channels < 2:
            raise InputError(
                f"{capture.name}: it has one channel, and a calibration compares two or more. "
                "If they are interleaved in a raw file, give --channels."
            )
        if setup and setup.geometry.channels != capture.channels:
            raise InputError(
                f"{capture.name} has {capture.channels} channels and {request.station} has "
                f"{setup.geometry.channels}. Give the right station, or none."
            )
        on_noise, results = request.beacon is None, []
        # A receiver that had to search for its radios has the noise on for longer the next time.
        for indices in usable_ranges(capture, on_noise, request.start_s, self._settings.samples):
            acquisition = CaptureAcquisition(capture, indices, setup.dead if setup else ())
            results.append(self._measure(acquisition))
            if not results[-1].failed:
                break
        return min(results, key=lambda result: len(result.failed))

    def _live(self, cleanup: ExitStack) -> LiveAcquisition:
        assert self._setup is not None
        on_noise = self._request.beacon is None
        source = open_source(self._with_noise(self._setup) if on_noise else self._setup)
        cleanup.callback(source.close)
        for warning in source.info.warnings:
            self._tell(f"warning: {warning}")
        source.start()
        return cleanup.enter_context(LiveAcquisition(source, on_noise))

    def _with_noise(self, setup: Setup) -> Setup:
        """At a real bench the user plugs the noise in. On the simulator this does."""
        if setup.station.scene is None or setup.station.scene.noise_source is not None:
            return setup
        self._tell("The scene has no [source.noise_source], so one is connected to all channels.")
        (scene,) = setup.station.to_dict()["source"]
        station = setup.with_tables(source=[scene | {"noise_source": {}}]).station
        return replace(setup, station=station)

    def fault(self, report: CalibrationReport) -> RunError | None:
        """Why this result is a failure, if it is one."""
        result, request = report.result, self._request
        if request.verify and self._earlier and result.calibration:
            return self._unverified(self._earlier, result.calibration, result)
        if result.calibration is not None and (request.allow_dead or not result.failed):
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
        heading = f"{self._request.verify} does not hold. Calibrate again."
        return RunError("\n  ".join([heading, *faults[:20], *more]))

    def save(self, report: CalibrationReport) -> None:
        if self.out is not None and report.result.calibration is not None:
            save_calibration(report.result.calibration, self.out)
            if self._request.ways:
                self._progress.unlink(missing_ok=True)
