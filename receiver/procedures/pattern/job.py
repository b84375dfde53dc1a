"""The whole of `luneburg pattern`: its checks, the sweeps, the comparisons and the files."""

import math
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from calibration.paths import path_warnings
from dsp.errors import InputError
from dsp.manifold.lens import IdealLens
from dsp.notices import Notice, info, warning
from hardware.source import StreamInfo
from receiver.beams.plan import make_plan
from receiver.beams.pointing import parked
from receiver.beams.warnings import beam_warnings, waiting_notices
from receiver.procedures.pattern import curves, report
from receiver.procedures.pattern.comparison import Comparison, compare, distinct_beams
from receiver.procedures.pattern.options import PatternOptions
from receiver.procedures.pattern.study import Conditions, Study, sphere_pattern, study
from receiver.procedures.pattern.sweep import simulation_notices
from receiver.procedures.procedure import Context, Result, check_outputs
from receiver.products.csv_log import write_table
from receiver.products.folder import locked
from receiver.station.beam import Beam
from receiver.station.setup import Setup, load_setup

_DIGITS = 10


@dataclass
class PatternResult(Result):
    assumed: Conditions
    studies: list[Study] = field(default_factory=list)
    comparisons: dict[str, Comparison] = field(default_factory=dict)
    """By the name of their beam."""
    files: list[Path] = field(default_factory=list)

    def lines(self) -> Iterator[str]:
        for own in self.studies:
            yield from report.beam_lines(own, self.assumed)
            if comparison := self.comparisons.get(own.beam.name):
                yield from report.comparison_lines(comparison)
        yield from (f"wrote {path}" for path in self.files)
        if not self.files:
            yield "Add ‹out› for the plots and tables."

    def to_dict(self) -> dict[str, Any]:
        return {
            "beams": [report.beam_json(own) for own in self.studies],
            "comparisons": [report.comparison_json(each) for each in self.comparisons.values()],
            "phase_error_deg": self.assumed.phase_deg,
            "gain_error_db": self.assumed.gain_db,
            "receiver_k": self.assumed.receiver_k,
            "sky_k": self.assumed.sky_k,
            "files": self.files,
        }


def _paths(folder: Path, setup: Setup, beam: Beam, compared: bool) -> dict[str, tuple[Path, Path]]:
    """For each subject, its picture and its table."""
    subjects = ["response", "sphere", "weights"] + ["delays"] * curves.is_cosine(beam.method)
    published = beam.method == "cosine" and isinstance(setup.lens, IdealLens)
    subjects += ["bare", "simulation"] * published + ["methods", "tradeoff"] * compared
    return {s: (folder / f"{beam.name}.{s}.png", folder / f"{beam.name}.{s}.csv") for s in subjects}


def _write(
    folder: Path, setup: Setup, own: Study, comparison: Comparison | None, assumed: Conditions
) -> list[Path]:
    from receiver.procedures.pattern import plots

    files = _paths(folder, setup, own.beam, comparison is not None)
    for subject, plot, columns in (
        ("response", plots.plot_response, curves.response),
        ("weights", plots.plot_weights, curves.weights),
        ("delays", plots.plot_delays, curves.delays),
        ("bare", plots.plot_bare_antennas, curves.bare_antennas),
    ):
        if subject in files:
            plot(own, files[subject][0])
            write_table(files[subject][1], columns(own), _DIGITS)
    if "simulation" in files:
        swept = curves.simulation(setup, own)
        plots.plot_simulation(own, swept, files["simulation"][0])
        write_table(files["simulation"][1], swept, _DIGITS)
    if math.isnan(own.figures.directivity_dbi):
        del files["sphere"]
    else:
        pattern = sphere_pattern(setup, own.beam)
        write_table(files["sphere"][1], curves.sphere(pattern), 5)
        with suppress(InputError):  # too large for a finer grid
            pattern = sphere_pattern(setup, own.beam, turn=0.8)
        plots.plot_sphere(own, pattern, setup.station.site, files["sphere"][0])
    if comparison is not None:
        plots.plot_methods(comparison, own, files["methods"][0])
        write_table(files["methods"][1], curves.methods(comparison), _DIGITS)
        plots.plot_trades(comparison, own, assumed, files["tradeoff"][0])
        write_table(files["tradeoff"][1], curves.trades(comparison), _DIGITS)
    return list(chain(*files.values()))


def _conditions(setup: Setup, options: PatternOptions) -> Conditions:
    def kelvin(key: str, usual: float) -> float:
        given = (getattr(each, key, None) for each in (options, setup.station.scene))
        return next((value for value in given if value is not None), usual)

    scene = setup.station.scene
    simulated = options.receiver_k is None and bool(scene and scene.receiver_k)
    errors = options.phase_error_deg, options.gain_error_db
    return Conditions(*errors, kelvin("receiver_k", 100.0), kelvin("sky_k", 10.0), simulated)


def _notices(setup: Setup) -> Iterator[Notice]:
    """What to know before reading the figures. It refuses beams that cannot be formed."""
    tuning, channels = setup.tuning, setup.geometry.channels
    yield from waiting_notices(setup, tuning)
    make_plan(setup, tuning)
    if given := setup.calibration:
        yield from given.check(StreamInfo(channels, tuning))
        yield from path_warnings(setup.calibration_settings, given, channels, tuning)
    yield from simulation_notices(setup)
    yield from beam_warnings(setup, tuning)
    for beam in setup.station.beam:
        if beam.tracked:
            shown = f"is shown steered to {parked(setup, beam).steer_deg:g}°"
            text = f"Beam {beam.name} tracks {beam.tracked}, and {shown}."
            yield warning("shown_parked", text, beam.name)


def pattern(options: PatternOptions, context: Context) -> PatternResult:
    setup, out = load_setup(options.station, options.calibration), options.out
    beams = [parked(setup, beam) for beam in setup.station.beam]
    compared = distinct_beams(beams, setup.tuning) if options.comparing else []
    if out is not None:
        pairs = chain(*(_paths(out, setup, beam, beam in compared).values() for beam in beams))
        check_outputs(chain(*pairs), options.overwrite, setup.inputs, out)
    for notice in _notices(setup):
        context.tell(notice)
    result = PatternResult(assumed := _conditions(setup, options))
    # The designs and the kernel have the cores. BLAS's threads would only spin against them.
    with nullcontext() if out is None else locked(out), threadpool_limits(1, "blas"):
        for done, beam in enumerate(beams):
            context.progress(done, len(beams), f"Sweeping beam {beam.name}.")
            result.studies.append(own := study(setup, beam, assumed))
            context.show(report.beam_lines(own, assumed))
            if beam in compared:
                context.tell(info("comparing", f"Comparing the methods for beam {beam.name}."))
                comparison = compare(setup, beam, assumed, context, trades=out is not None)
                result.comparisons[beam.name] = comparison
                context.show(report.comparison_lines(comparison))
            if out is not None:
                result.files += _write(out, setup, own, result.comparisons.get(beam.name), assumed)
    return result
