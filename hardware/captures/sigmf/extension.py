"""What the reader and the writer of our SigMF extension agree on."""

import re

from hardware.source import Mark

META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"

SIGMF_VERSION = "1.2.5"
MAJOR_VERSION = 1
DECLARATION = {"name": "luneburg", "version": f"{MAJOR_VERSION}.1.0", "optional": True}

# These names are part of the file format, and stay the same if the flags are renamed.
MARKS = {
    "lost": Mark.LOST,
    "clipped": Mark.CLIPPED,
    "out_of_sync": Mark.OUT_OF_SYNC,
    "calibrating": Mark.CALIBRATING,
    "settling": Mark.SETTLING,
    "invalid": Mark.INVALID,
    "off_target": Mark.OFF_TARGET,
}


def mark_names(marks: Mark) -> list[str]:
    return [name for name, mark in MARKS.items() if mark in marks]


def part_name(stem: str, number: int) -> str:
    """The first part of a recording has the recording's own name."""
    return stem if number == 1 else f"{stem}.part{number:04d}"


def split_part_name(name: str) -> tuple[str, int]:
    match = re.fullmatch(r"(.+)\.part([0-9]{4,9})", name, re.DOTALL | re.IGNORECASE)
    return (match[1], int(match[2])) if match else (name, 1)
