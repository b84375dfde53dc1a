from pathlib import Path
from typing import Annotated

import typer

from receiver.cli import options
from receiver.cli.terminal import print_json, say, warn
from receiver.procedures.reduce.options import ReduceOptions


def reduce(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A run made with --integrate and a site.")
    ],
    asked: ReduceOptions,
    as_json: options.Json = False,
) -> None:
    """Turn a run's integrations into a calibrated spectrum, a drift curve and plots."""
    from receiver.procedures.reduce import report
    from receiver.procedures.reduce.job import reduce_run

    reductions, written = reduce_run(folder, asked, warn)
    if as_json:
        print_json({"beams": [report.beam_json(each) for each in reductions], "files": written})
        return
    for reduction in reductions:
        say("\n".join(report.beam_lines(reduction)))
    say(f"wrote {len(written)} files to {written[0].parent}")
