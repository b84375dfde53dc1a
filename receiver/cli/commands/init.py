from pathlib import Path
from typing import Annotated

import typer

from dsp.errors import InputError
from receiver.cli import options
from receiver.cli.terminal import print_json, say


def init(
    preset: Annotated[
        str,
        typer.Argument(
            metavar="PRESET",
            help="published, filter-bank, hydrogen-line or bench, which run on the simulator; "
            "or kraken, for a KrakenSDR.",
        ),
    ],
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="Where to write it.")] = Path(
        "station.toml"
    ),
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Write a commented station file."""
    from hardware.tables.text import write_text
    from receiver.station.file import preset_text

    text = preset_text(preset)
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name the file, as in {file / 'station.toml'}.")
    if file.exists() and not overwrite:
        raise InputError(f"{file} exists. Give another name, or --overwrite.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, text)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Choose another place.") from None
    if as_json:
        print_json({"files": [str(file)]})
    else:
        say(f"wrote {file}")
