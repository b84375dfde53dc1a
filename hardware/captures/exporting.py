"""Copying a time range and some channels of a capture to SigMF, interleaved or as a collection."""

import hashlib
import json
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from dsp.notices import Notice, warning
from hardware.captures.model.capture import Capture
from hardware.captures.model.contents import RecordedState
from hardware.captures.recorder.recorder import Recorder, existing_parts
from hardware.captures.sigmf.extension import COLLECTION, DATA, META, SIGMF_VERSION, split_part_name
from hardware.invalid import invalid_values, zero_invalid
from hardware.source import Block, Mark
from hardware.tables.text import write_text

# Each recorder holds a file open, and the usual limit is 1,024.
_RECORDERS_AT_ONCE = 300


@dataclass(frozen=True)
class Exported:
    path: Path
    """The file to open."""
    files: list[Path]
    samples: int
    notices: list[Notice]


def _pick(block: Block, channels: Sequence[int]) -> Block:
    if list(channels) == list(range(len(block.samples))):
        return block
    clipped = tuple(n for n, channel in enumerate(channels) if channel in block.clipped)
    marks = block.marks & ~Mark.CLIPPED if block.clipped and not clipped else block.marks
    samples, gain_db = block.samples[list(channels)], block.gain_db
    gain_db = gain_db and tuple(gain_db[channel] for channel in channels)
    return replace(block, samples=samples, marks=marks, clipped=clipped, gain_db=gain_db)


def earlier_export(stem: Path) -> list[Path]:
    """The files of any export of this name, in either form, which a new one would replace."""
    if not stem.parent.is_dir():
        return []
    stems, collections = {stem}, []
    for path in stem.parent.iterdir():
        head, _, number = split_part_name(path.stem)[0].rpartition("-ch")
        if path.suffix.lower() in (META, DATA) and head == stem.name and number.isdecimal():
            stems.add(path.with_name(f"{head}-ch{number}"))
        elif (path.stem, path.suffix.lower()) == (stem.name, COLLECTION):
            collections.append(path)
    return [path for each in sorted(stems) for path in existing_parts(each)] + collections


def _without_folders(state: RecordedState) -> RecordedState:
    """Recordings of version 1.0.0 name the station's files by their absolute paths."""

    def shortened(value: Any) -> Any:
        if isinstance(value, list):
            return [shortened(item) for item in value]
        return Path(value).name if isinstance(value, str) and Path(value).is_absolute() else value

    if not isinstance(station := state.get("station"), dict):
        return state
    tables = {
        name: {key: shortened(value) for key, value in table.items()}
        for name in ("lens", "calibration")
        if isinstance(table := station.get(name), dict)
    }
    return state | {"station": station | tables}


def _copy(
    capture: Capture,
    span: tuple[int, int],
    outputs: dict[Path, Sequence[int]],
    with_state: bool,
    advance: Callable[[int], None],
    notices: list[Notice],
) -> list[Path]:
    """One pass over the capture. The first output carries the states, if any does."""
    changes = deque(capture.changes if with_state else [])
    state = None
    while changes and changes[0].index <= span[0]:
        state = _without_folders(changes.popleft().state)
    invalid: list[set[int]] = [set() for _ in outputs]
    with ExitStack() as stack:
        recorders: list[Recorder] = []
        for stem, channels in outputs.items():
            which = f", channels {', '.join(map(str, channels))}" * (
                len(channels) < capture.channels
            )
            recorder = Recorder(
                stem,
                state=None if recorders else state,
                description=f"From {Path(capture.name).name}{which}. {capture.description}".strip(),
                live=False,
                real=capture.real,
                site=capture.site,
            )
            stack.callback(recorder.close)
            recorders.append(recorder)
        for block in capture.blocks(*span, as_stored=True):
            while changes and changes[0].index < block.stop:
                change = changes.popleft()
                recorders[0].change(change.index, change.label, _without_folders(change.state))
            for recorder, channels, seen in zip(recorders, outputs.values(), invalid, strict=True):
                # After the selection, so that a damaged channel can be left out with its flags.
                for piece in zero_invalid(_pick(block, channels), seen):
                    recorder.write(piece)
                advance(len(block) * len(channels))
    if found := {each[n] for each, ns in zip(outputs.values(), invalid, strict=True) for n in ns}:
        notices.append(invalid_values(found))
    return [path for recorder in recorders for path in recorder.paths]


def _write_collection(path: Path, stems: list[Path], description: str) -> None:
    hashes = [hashlib.sha512(Path(f"{stem}{META}").read_bytes()).hexdigest() for stem in stems]
    collection = {
        "core:version": SIGMF_VERSION,
        "core:description": description,
        "core:streams": [{"name": s.name, "hash": h} for s, h in zip(stems, hashes, strict=True)],
    }
    write_text(path, json.dumps({"collection": collection}, indent=2) + "\n")


def export_capture(
    capture: Capture,
    stem: Path,
    span: tuple[int, int],
    channels: Sequence[int],
    *,
    collection: bool,
    advance: Callable[[int], None],
) -> Exported:
    """Copy `channels` between two stream indices, to a name that no files have yet.

    `advance` is told of every channel's samples.
    """
    outputs = [(stem, channels)]
    if collection:
        outputs = [(Path(f"{stem}-ch{channel:03d}"), [channel]) for channel in channels]
    # A station and a calibration describe all the channels, in their order.
    whole = list(channels) == list(range(capture.channels))
    notices: list[Notice] = []
    files: list[Path] = []
    for at in range(0, len(outputs), _RECORDERS_AT_ONCE):
        batch = dict(outputs[at : at + _RECORDERS_AT_ONCE])
        files += _copy(capture, span, batch, whole and not at, advance, notices)
    if collection:
        files.insert(0, Path(f"{stem}{COLLECTION}"))
        _write_collection(files[0], [each for each, _ in outputs], capture.description)
    if capture.states and not whole:
        text = "The recorded station does not fit these channels, and is left out."
        notices.append(warning("station_left_out", text))
    if any(span[0] < gap.start < span[1] for gap in capture.gaps):
        text = "The range has gaps. They are in the metadata, but many tools splice them."
        notices.append(warning("gaps", text))
    return Exported(files[0], files, capture.count(*span), notices)
