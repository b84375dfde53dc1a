"""`luneburg init`: write a preset as a station file."""

from dataclasses import MISSING, dataclass
from pathlib import Path

from dsp.errors import InputError
from receiver.cli.terminal import print_json, say
from receiver.options import OVERWRITE, Options, option


@dataclass(frozen=True)
class InitOptions(Options):
    preset: str = option(
        MISSING,
        "PRESET",
        "published, filter-bank, hydrogen-line, sky-map, bench or signals, which run on the "
        "simulator; or kraken, for a KrakenSDR.",
    )
    file: Path = option(Path("station.toml"), "FILE", "Where to write it.")
    overwrite: bool = option(False, *OVERWRITE)


def init(asked: InitOptions, as_json: bool) -> None:
    """Write a commented station file."""
    from hardware.tables.text import write_text
    from receiver.station.file import preset_text

    text, file = preset_text(asked.preset), asked.file
    if file.is_dir():
        raise InputError(f"{file} is a folder. Name the file, as in {file / 'station.toml'}.")
    if file.exists() and not asked.overwrite:
        raise InputError(f"{file} exists. Give another name, or ‹overwrite›.", code="file_exists")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, text)
    except OSError as error:
        raise InputError(f"{file}: {error.strerror}. Choose another place.") from None
    if as_json:
        print_json({"files": [str(file)]})
    else:
        say(f"wrote {file}")
