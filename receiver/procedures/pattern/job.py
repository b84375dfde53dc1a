"""The whole of `luneburg pattern`: its checks, the sweeps, the comparisons and the files."""

from collections.abc import Callable
from contextlib import nullcontext
from itertools import chain
from typing import Any

from threadpoolctl import threadpool_limits

from calibration.paths import path_warnings
from hardware.source import StreamInfo
from receiver.beams.plan import make_plan
from receiver.beams.pointing import parked
from receiver.beams.waiting import waiting_notices
from receiver.beams.warnings import beam_warnings
from receiver.procedures.dialogue import Dialogue
from receiver.procedures.pattern import files, report
from receiver.procedures.pattern.comparison import compare, distinct_beams
from receiver.procedures.pattern.options import PatternOptions
from receiver.procedures.pattern.study import Errors, study
from receiver.procedures.pattern.sweep import simulation_remarks
from receiver.products.files import check_free
from receiver.products.folder import locked
from receiver.station.setup import Setup


class PatternJob:
    """Making one refuses bad input, before any file is written."""

    def __init__(self, setup: Setup, options: PatternOptions, dialogue: Dialogue) -> None:
        self._setup, self._options, self._dialogue, out = setup, options, dialogue, options.out
        self._beams = [parked(setup, beam) for beam in setup.station.beam]
        self._compared = distinct_beams(self._beams, setup.tuning) if options.comparing else []
        if out is not None:
            for beam in self._beams:
                for path in chain(*files.paths(out, beam, beam in self._compared).values()):
                    check_free(path, options.overwrite, setup.inputs)
        tuning, channels = setup.tuning, setup.geometry.channels
        warnings: list[str] = []
        if given := setup.calibration:
            warnings += given.check(StreamInfo(channels, tuning))
            warnings += path_warnings(setup.station.calibration, given, channels, tuning)
        warnings += simulation_remarks(setup)
        for notice in waiting_notices(setup, tuning):
            dialogue.tell(notice)
        make_plan(setup, tuning)
        warnings += beam_warnings(setup, tuning)
        warnings += [
            f"Beam {beam.name} tracks {beam.tracked}, and is shown steered to {held.steer_deg:g}°."
            for beam, held in zip(setup.station.beam, self._beams, strict=True)
            if beam.tracked
        ]
        dialogue.warn(*warnings)

    def run(self, report_to: Callable[[str], None]) -> dict[str, Any]:
        """Report each beam's figures as they come, and return them all in the form of `--json`."""
        setup, out = self._setup, self._options.out
        errors = Errors(self._options.phase_error_deg, self._options.gain_error_db)
        beams, comparisons, written = [], [], []
        # The designs and the kernel have the cores. BLAS's threads would only spin against them.
        with nullcontext() if out is None else locked(out), threadpool_limits(1, "blas"):
            for beam in self._beams:
                own, comparison = study(setup, beam, errors), None
                report_to("\n".join(report.beam_lines(own, errors)))
                beams.append(report.beam_json(own))
                if beam in self._compared:
                    self._dialogue.tell(f"Comparing the methods for beam {beam.name}.")
                    comparison = compare(setup, beam, errors, trades=out is not None)
                    report_to("\n".join(report.comparison_lines(comparison)))
                    comparisons.append(report.comparison_json(comparison))
                if out is not None:
                    written += files.write(out, own, comparison, errors)
        return {
            "beams": beams,
            "comparisons": comparisons,
            "phase_error_deg": errors.phase_deg,
            "gain_error_db": errors.gain_db,
            "files": written,
        }
