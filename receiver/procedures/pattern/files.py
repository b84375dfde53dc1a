"""The PNG and CSV files of `pattern`."""

from pathlib import Path

from receiver.procedures.pattern import curves
from receiver.procedures.pattern.comparison import Comparison
from receiver.procedures.pattern.study import Errors, Study
from receiver.products.csv_log import write_table
from receiver.station.beam import Beam

_DIGITS = 10


def paths(folder: Path, beam: Beam, compared: bool) -> dict[str, tuple[Path, Path]]:
    """For each subject, its picture and its table."""
    subjects = ["response", "weights"]
    subjects += ["delays"] * curves.is_cosine(beam.method) + ["methods", "tradeoff"] * compared
    return {s: (folder / f"{beam.name}.{s}.png", folder / f"{beam.name}.{s}.csv") for s in subjects}


def write(folder: Path, study: Study, comparison: Comparison | None, errors: Errors) -> list[Path]:
    from receiver.procedures.pattern import plots

    files = paths(folder, study.beam, comparison is not None)
    for subject, plot, columns in (
        ("response", plots.plot_response, curves.response),
        ("weights", plots.plot_weights, curves.weights),
        ("delays", plots.plot_delays, curves.delays),
    ):
        if subject in files:
            plot(study, files[subject][0])
            write_table(files[subject][1], columns(study), _DIGITS)
    if comparison is not None:
        plots.plot_methods(comparison, study, files["methods"][0])
        write_table(files["methods"][1], curves.methods(comparison), _DIGITS)
        plots.plot_trades(comparison, study, errors, files["tradeoff"][0])
        write_table(files["tradeoff"][1], curves.trades(comparison), _DIGITS)
    return [path for pair in files.values() for path in pair]
