"""Reduces every beam of a run, and writes the results."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsp.errors import InputError
from dsp.notices import warning
from dsp.sky.targets import parse_target
from receiver.procedures.procedure import Context, Result, check_outputs
from receiver.procedures.reduce import files, report
from receiver.procedures.reduce.companions import assumed_loads, companion_files
from receiver.procedures.reduce.options import ReduceOptions
from receiver.procedures.reduce.reduction import Reduction, reduce_beam
from receiver.procedures.reduce.scan import NoDataError, beam_file, beam_files
from receiver.products.folder import locked
from receiver.products.visibilities import FILE as VISIBILITIES

if TYPE_CHECKING:
    from receiver.procedures.reduce.fringes import FringeReduction


@dataclass
class ReduceResult(Result):
    beams: list[Reduction]
    files: Sequence[Path]
    fringes: "FringeReduction | None" = None

    def lines(self) -> Iterator[str]:
        for reduction in self.beams:
            yield from report.beam_lines(reduction)
        yield from self.fringes.lines() if self.fringes else ()
        yield f"wrote {len(self.files)} files to {self.files[0].parent}"

    def to_dict(self) -> dict[str, Any]:
        found = {"beams": [report.beam_json(each) for each in self.beams], "files": self.files}
        return {**found, "baselines": self.fringes.to_list()} if self.fringes else found


def _chosen_beams(folder: Path, options: ReduceOptions) -> list[Path]:
    if options.beams:
        return list(dict.fromkeys(beam_file(folder, name) for name in options.beams))
    beams = list(beam_files(folder).values())
    if options.off is None and options.off_beam is not None:
        off = beam_file(beams[0].parent, options.off_beam)
        if not (beams := [path for path in beams if path != off]):
            raise InputError(
                f"{folder} has no beam but the ‹off_beam›. Give an ‹off› run.", code="no_other_beam"
            )
    return beams


def reduce(options: ReduceOptions, context: Context) -> ReduceResult:
    """Nothing is written until every beam has been reduced."""
    target = None if options.target is None else parse_target(options.target, "target")
    beams = _chosen_beams(options.folder, options)
    out = options.out or beams[0].parent / "reduced"
    inputs = list(beam_files(options.folder).values())
    inputs += [path for beam in beams for path in companion_files(beam, options).values()]
    planned = [path for beam in beams for path in files.paths(out, beam.stem).values()]
    fringes = None
    if (options.folder / VISIBILITIES).exists():
        from receiver.procedures.reduce.fringes import FILES, FringeReduction

        try:
            fringes = FringeReduction(options.folder / VISIBILITIES, target)
            planned += [out / name for name in FILES]
        except InputError as error:  # the beams may still be good
            context.tell(warning(error.code, str(error)))
    check_outputs(planned, options.overwrite, inputs, out)
    context.tell(*assumed_loads(options))

    reductions, empty, written = [], [], []
    for done, beam in enumerate(beams):
        context.progress(done, 2 * len(beams), f"Reducing {beam.stem}.")
        try:
            reductions.append(reduce_beam(beam, options, target, context.checkpoint))
        except NoDataError as error:
            empty.append(error)
    if not reductions:
        raise empty[0]
    context.tell(*(warning("beam_left_out", f"A beam is left out. {why}") for why in empty))
    with locked(out) as folder:
        for done, each in enumerate(reductions, len(beams) + len(empty)):
            context.progress(done, 2 * len(beams), f"Writing {each.name}.")
            for found in each.notices:
                context.tell(warning(found.code, f"{each.name}: {found}", found.key))
            written += files.write(folder.present(), each, options.title or each.name)
            context.saved = f"{len(written)} files were written to {out}."
        written += fringes.write(folder.present()) if fringes else []
    return ReduceResult(reductions, written, fringes)
