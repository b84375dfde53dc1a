"""Group by group with a small splitter: the steps, the prompts, and resuming."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from calibration.channel import FixedPath
from calibration.estimator.measurement import RESIDUAL_BANDS
from calibration.file import Calibration, load_calibration, save_calibration
from calibration.join import join
from calibration.measuring.calibrator import Calibrator
from calibration.measuring.collect import wanted_channels
from calibration.paths import read_fixed_paths
from dsp.errors import InputError
from dsp.geometry import LENSES, Geometry
from dsp.notices import info
from receiver.procedures.calibrate.measuring import (
    CalibrationResult,
    failure,
    measure,
    moved_channels,
)
from receiver.procedures.calibrate.options import CalibrateOptions
from receiver.procedures.procedure import Context, Question

_AFRESH = "Give ‹restart› to begin again."


def plan_groups(feeds: int, channels: Sequence[int], ways: int, reference: int) -> list[list[int]]:
    """For each step, the channel on each port.

    The reference stays on the first port, so errors do not add up from step to step. The beam
    cancels between the same feed of the three lenses, so those go into one step where the ports
    allow, and the error of the join drops out. Ports left over keep more channels through all
    steps, which shows whether anything has moved.
    """
    if len(channels) <= ways:
        return [sorted(channels, key=lambda k: k != reference)]
    by_feed = [[k for k in channels if k % feeds == feed] for feed in range(feeds)]
    own = sorted(by_feed.pop(reference % feeds), key=lambda k: k != reference)
    staying = own[: (ways - 1) % LENSES + 1 if ways > LENSES else 1]
    units = [*by_feed, own[len(staying) :]]
    if ways <= LENSES:
        units = [[k] for unit in units for k in unit]
    groups = [list(staying)]
    for unit in units:
        if len(groups[-1]) + len(unit) > ways:
            groups.append(list(staying))
        groups[-1] += unit
    return groups


def on_channels(paths: Sequence[FixedPath], groups: list[list[int]], ways: int) -> list[FixedPath]:
    """The noise's paths are numbered by port from 0. Give each channel that of its port."""
    port_of = {k: port for group in groups for port, k in enumerate(group)}
    ports = [path for path in paths if path.carries == "noise"]
    if (last := max((path.channel for path in ports), default=0)) >= ways:
        raise InputError(
            f"The noise paths name number {last}. Group by group they stand for the splitter's "
            f"ports, so number them from 0 to {ways - 1}."
        )
    moved = [
        replace(p, channel=k) for k, port in port_of.items() for p in ports if p.channel == port
    ]
    return [path for path in paths if path.carries != "noise"] + moved


class GuidedRun:
    def __init__(
        self,
        calibrator: Calibrator,
        geometry: Geometry,
        options: CalibrateOptions,
        progress: Path,
        context: Context,
    ) -> None:
        """The file `progress` holds the steps that are done, as a calibration."""
        assert options.ways is not None
        self._calibrator, self._geometry, self._options = calibrator, geometry, options
        self._ways, self._progress, self._context = options.ways, progress, context
        self._attended = options.wait and context.answer is not None
        stream, settings = calibrator.acquisition.info, calibrator.settings
        wanted = wanted_channels(stream, settings)
        self._reference = settings.reference if settings.reference in wanted else wanted[0]
        self._groups = plan_groups(geometry.feeds, wanted, options.ways, self._reference)
        paths = read_fixed_paths(settings, stream.channels, stream.tuning, tell=context.tell)
        self._paths = on_channels(paths, self._groups, options.ways)
        self._method = f"groups of {options.ways}"
        self._residual_deg = np.full((stream.channels, RESIDUAL_BANDS), np.nan)
        self._done = None if options.restart or not progress.exists() else self._resumed()
        self._shared: list[tuple[list[int], float]] = []
        self._epoch: int | None = None
        """The one in which the steps that are done were last seen to hold."""

    def _resumed(self) -> Calibration:
        done = load_calibration(self._progress)
        try:
            differences: list[str] = [*done.differences(self._calibrator.acquisition.info)]
        except InputError as error:
            differences = [str(error)]
        if (done.method, done.reference) != (self._method, self._reference):
            differences.append(f"It was begun in {done.method}, on channel {done.reference}.")
        if differences:
            raise InputError(
                f"{self._progress} cannot be resumed. {differences[0]} {_AFRESH}",
                code="cannot_resume",
            )
        return done

    def _finished(self) -> list[bool]:
        missing = set(self._done.uncalibrated) if self._done else None
        return [missing is not None and missing.isdisjoint(group) for group in self._groups]

    def run(self) -> CalibrationResult:
        while not all(finished := self._finished()):
            if self._done is not None:
                self._context.saved = (
                    f"The steps that are done are in {self._progress}, and the next run resumes."
                )
            self._context.progress(sum(finished), len(finished))
            if any(finished) and self._epoch is None:
                text = (
                    "The radios have been restarted, so the last step is measured again to see "
                    "whether they kept their phases."
                )
                self._context.tell(info("step_repeated", text))
                self._recheck(max(n for n, done in enumerate(finished) if done))
            else:
                self._advance(finished.index(False))
        assert self._done is not None
        done = replace(self._done, fixed_paths=tuple(self._paths))
        return CalibrationResult(
            done.channels, done, self._residual_deg, shared_errors=self._shared
        )

    def _recheck(self, number: int) -> None:
        new, epoch = self._step(number, again=True)
        assert self._done is not None
        if moved := moved_channels(self._done, new):
            heading = f"The earlier steps no longer hold, or a cable is misplaced. {_AFRESH}"
            self._context.saved = ""
            raise failure("steps_moved", heading, moved)
        self._epoch = epoch

    def _advance(self, number: int) -> None:
        new, epoch = self._step(number, again=False)
        if self._done is not None and epoch != self._epoch:
            self._epoch = None
            return
        if self._done is not None:
            tied = [k for k in new.measured if k != new.reference]
            self._shared = [([k for k in old if k not in tied], e) for old, e in self._shared]
            self._shared.append((tied, new.channels[new.reference].relative_error))
        self._done, self._epoch = new if self._done is None else join(self._done, new), epoch
        save_calibration(self._done, self._progress)
        worst_deg = max(new.channels[k].phase_sigma_deg for k in new.measured)
        text = f"Measured to ±{max(worst_deg, 0.001):.2g}°, and saved."
        self._context.tell(info("step_measured", text, channels=new.measured))

    def _step(self, number: int, again: bool) -> tuple[Calibration, int]:
        """Measure one group, as often as it takes the user to get it right."""
        context, group = self._context, self._groups[number]
        before = [] if again or self._done is None else self._groups[number - 1]
        lines = [f"Step {number + 1} of {len(self._groups)}. Connect the splitter:"]
        for port, k in enumerate(group):
            stays = ", as it is" if before[port : port + 1] == [k] else ""
            lines.append(f"  port {port} to {self._geometry.channel_name(k)}{stays}")
        if len(group) < self._ways:
            lines.append("  and terminate the other ports")
        if self._attended:
            self._ask("connect_splitter", lines, {"": "measure"}, group)
        else:
            context.tell(info("connect_splitter", "\n".join(lines), channels=group))
        known_dead = set(self._done.dead if self._done else ())
        channels = [k for k in group if k not in known_dead]
        while True:
            result = measure(self._calibrator, channels, [self._reference], self._paths)
            context.tell(*result.notices)
            new, faults, remedy = result.calibration, result.causes, []
            usable = new is not None and new.reference == self._reference
            if new is None:
                remedy = ["To pass over these feeds, stop, and resume with ‹only›."]
            elif not usable:
                remedy = ["Every step needs the reference. Mend it, or give ‹reference›."]
            elif self._done and not again and result.epoch == self._epoch:
                moved = moved_channels(self._done, new)
                faults, usable = faults + moved, not moved
                remedy = (
                    [] if usable else ["A channel has moved since the last step. Check its cable."]
                )
            if (faults or remedy) and not (usable and self._options.allow_dead):
                heading = f"Step {number + 1} failed."
                if not self._attended:
                    raise failure("step_failed", " ".join([heading, *remedy]), faults)
                choices = {"": "measure again"} | (
                    {"d": "leave them out as dead"} if usable else {}
                )
                if self._ask("step_failed", [heading, *faults, *remedy], choices, group) != "d":
                    continue
            assert new is not None
            self._residual_deg[channels] = result.residual_deg[channels]
            return replace(new, method=self._method), result.epoch

    def _ask(self, code: str, lines: list[str], choices: dict[str, str], group: list[int]) -> str:
        unattended = "Give ‹wait› to go on alone."
        return self._context.ask(Question(code, "\n".join(lines), choices, unattended, group))
