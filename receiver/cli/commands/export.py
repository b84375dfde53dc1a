"""`luneburg export`: a time range or some channels of a capture, as SigMF."""

import re
import unicodedata
from dataclasses import MISSING, dataclass
from pathlib import Path

from dsp.errors import InputError
from receiver.cli.terminal import print_json, say, tell
from receiver.options import (
    CAPTURE,
    DURATION,
    OVERWRITE,
    START,
    CaptureOptions,
    Options,
    option,
    parse_channels,
    refuse,
)

# File systems allow 255, and suffixes take the rest.
_MAX_NAME_BYTES = 200


def _selected(text: str | None, count: int) -> list[int]:
    if text is None:
        return list(range(count))
    channels = parse_channels("select", text)
    refuse(
        (max(channels) >= count, f"‹select› {text}: the capture's channels are 0 to {count - 1}."),
        (
            len(set(channels)) < len(channels),
            f"‹select› {text}: a channel comes twice. Give each once.",
        ),
    )
    return channels


def _plain(name: str, punctuation: str) -> str:
    """The letters, accents and digits of a name in any script, and the given punctuation."""
    composed = unicodedata.normalize("NFC", name)
    return "".join(c for c in composed if c in punctuation or unicodedata.category(c)[0] in "LMN")


def _name(given: str | None, capture: str) -> str:
    if given is None:
        stem = _plain(Path(capture).stem, "_.+-").strip(".")
        return stem.encode()[:_MAX_NAME_BYTES].decode(errors="ignore") or "capture"
    name = _plain(given, " _.+-")
    whole = name == unicodedata.normalize("NFC", given)
    if not (whole and re.match(r"\w", name) and len(name.encode()) <= _MAX_NAME_BYTES):
        raise InputError(
            f"‹name› {given}: give a short, plain file name of letters, digits and dashes."
        )
    return name


@dataclass(frozen=True)
class ExportOptions(Options):
    capture: Path = option(MISSING, *CAPTURE)
    out: Path = option(MISSING, "--out", "The folder for the copy.", "DIR")
    name: str | None = option(None, "--name", "The name of the copy, if not the capture's.", "NAME")
    start_s: float | None = option(None, *START)
    duration_s: float | None = option(None, *DURATION)
    select: str | None = option(None, "--select", "The channels to keep, as in 0,2,5-8.", "LIST")
    collection: bool = option(
        False, "--collection", "Write a file for each channel, as inspectrum needs."
    )
    overwrite: bool = option(False, *OVERWRITE)


def export(asked: ExportOptions, hints: CaptureOptions, as_json: bool) -> None:
    """Copy a time range or some channels of a recording to SigMF."""
    from rich.console import Console
    from rich.progress import Progress

    from hardware.captures import open_capture
    from hardware.captures.exporting import earlier_export, export_capture
    from receiver.products.files import check_free
    from receiver.products.folder import locked

    with open_capture(asked.capture, **hints.given) as opened:
        for notice in opened.notices:
            tell(notice)
        picked = _selected(asked.select, opened.channels)
        opened.tuning_at(opened.start)
        span = opened.span(asked.start_s, asked.duration_s)
        opened.require_tuning(*span)
        stem = asked.out / _name(asked.name, opened.name)
        console = Console(stderr=True)
        with (
            locked(asked.out),
            Progress(console=console, transient=True, disable=not console.is_terminal) as bar,
        ):
            earlier = earlier_export(stem)
            for path in earlier:
                check_free(path, asked.overwrite, opened.paths)
            for path in earlier:
                path.unlink()
            task = bar.add_task("Exporting", total=opened.count(*span) * len(picked))
            done = export_capture(
                opened,
                stem,
                span,
                picked,
                collection=asked.collection,
                advance=lambda samples: bar.advance(task, samples),
            )
        tuning = opened.tuning_at(span[0])
    for notice in done.notices:
        tell(notice)
    if as_json:
        result = {"path": done.path, "files": done.files, "channels": len(picked)}
        print_json(result | {"samples": done.samples, "origins": opened.origins})
        return
    say(f"Wrote {done.path}: {len(picked)} × {done.samples:,} samples")
    say(f"Sample rate {tuning.sample_rate_hz:,.12g} Hz, from {opened.origins['sample_rate_hz']}")
    say(f"Centre {tuning.center_hz:,.12g} Hz, from {opened.origins['center_hz']}")
