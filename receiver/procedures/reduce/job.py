"""Reduces every beam of a run, and writes the results."""

import math
from collections.abc import Callable
from pathlib import Path

from dsp.errors import InputError
from dsp.sky.coordinates import FixedTarget, Sun, Target
from receiver.procedures.reduce import files
from receiver.procedures.reduce.options import COLD_K, HOT_K, ReduceOptions
from receiver.procedures.reduce.reduction import Reduction, companion_files, reduce_beam
from receiver.procedures.reduce.scan import NoDataError, beam_file, beam_files
from receiver.products.files import check_free
from receiver.products.folder import locked


def _parse_target(text: str) -> Target:
    if text.strip().lower() == "sun":
        return Sun()
    try:
        ra_deg, dec_deg = map(float, text.replace("−", "-").replace(",", " ").split())
    except ValueError:
        ra_deg = dec_deg = math.nan
    if not (0 <= ra_deg <= 360 and -90 <= dec_deg <= 90):
        raise InputError(
            f"--target {text[:60]!r} is no position. Give sun, or RA,DEC in degrees (ICRS) such as "
            "350.85,58.82."
        )
    return FixedTarget(ra_deg, dec_deg)


def _chosen_beams(folder: Path, options: ReduceOptions) -> list[Path]:
    if options.beams:
        return list(dict.fromkeys(beam_file(folder, name) for name in options.beams))
    beams = list(beam_files(folder).values())
    if options.off is None and options.off_beam is not None:
        off = beam_file(beams[0].parent, options.off_beam)
        if not (beams := [path for path in beams if path != off]):
            raise InputError(f"{folder} has no beam but the --off-beam. Give an --off run.")
    return beams


def reduce_run(
    folder: Path, options: ReduceOptions, warn: Callable[[str], None]
) -> tuple[list[Reduction], list[Path]]:
    """Returns the results and the files. Nothing is written until every beam has been reduced."""
    target = None if options.target is None else _parse_target(options.target)
    beams = _chosen_beams(folder, options)
    out = options.out or beams[0].parent / "reduced"
    inputs = list(beam_files(folder).values())
    inputs += [path for beam in beams for path in companion_files(beam, options).values()]
    for beam in beams:
        for path in files.paths(out, beam.stem).values():
            check_free(path, options.overwrite, inputs)
    for flag, given, default in (("hot", options.hot_k, HOT_K), ("cold", options.cold_k, COLD_K)):
        if options.hot is not None and given is None:
            warn(f"The {flag} load is taken to be at {default:g} K. If not, give --{flag}-k.")

    reductions, empty = [], []
    for beam in beams:
        try:
            reductions.append(reduce_beam(beam, options, target))
        except NoDataError as error:
            empty.append(error)
    if not reductions:
        raise empty[0]
    for skipped in empty:
        warn(f"A beam is left out. {skipped}")
    written = []
    with locked(out):
        for reduction in reductions:
            for remark in reduction.remarks:
                warn(f"{reduction.name}: {remark}")
            written += files.write(out, reduction, options.title or reduction.name)
    return reductions, written
