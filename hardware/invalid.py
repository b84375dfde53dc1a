"""Replacing and flagging floating-point samples that are not finite or are absurdly large."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dsp.arrays import Samples
from dsp.geometry import name_channels
from dsp.notices import Notice, warning
from hardware.source import Block, Mark

# Far above the raw counts of a 32-bit converter, and low enough for sums of squares in float32.
MAX_MAGNITUDE = 1e12
# Each piece costs a pass through the engine and a segment in every recording.
MAX_FLAGGED_PIECES = 8


def _surely_valid(samples: Samples, limit: float) -> bool:
    """One pass at the speed of memory: no value exceeds the root of the sum of all squares."""
    rows = samples.T.reshape(1, -1) if samples.T.flags.c_contiguous else samples
    if rows.strides[1] == rows.itemsize:
        rows = rows.view(np.float32)
    return bool((np.vecdot(rows, rows).real <= limit**2).all())


def _runs(indices: NDArray[np.intp]) -> list[tuple[int, int]]:
    """Ranges that cover the sorted indices. If there are too many, the closest ones merge."""
    steps = np.diff(indices)
    breaks = np.flatnonzero(steps > 1)
    breaks = np.sort(breaks[np.argsort(-steps[breaks], kind="stable")[: MAX_FLAGGED_PIECES - 1]])
    starts, stops = indices[np.r_[0, breaks + 1]], indices[np.r_[breaks, -1]] + 1
    return list(zip(starts.tolist(), stops.tolist(), strict=True))


def zero_invalid(block: Block, reported: set[int]) -> list[Block]:
    """The block in pieces, with invalid values zeroed and their samples flagged `INVALID`.

    A valid block is returned as it is, and no block's memory is altered. `reported` holds the
    channels that a note in this stream has named already, and gains those that are named now.
    """
    if block.samples.dtype == np.int16:
        return [block]
    limit = MAX_MAGNITUDE / max(block.scale, 1.0)
    with np.errstate(all="ignore"):
        if _surely_valid(block.samples, limit):
            return [block]
        invalid = ~(np.abs(block.samples) <= limit)
    if not invalid.any():
        return [block]
    channels = set(np.flatnonzero(invalid.any(axis=1)).tolist())
    notes = () if channels <= reported else (invalid_values(channels - reported),)
    reported |= channels
    pieces, done = [], block.start
    for start, stop in _runs(np.flatnonzero(invalid.any(axis=0))):
        piece = block.cut(block.start + start, block.start + stop)
        zeroed = np.where(invalid[:, start:stop], np.complex64(0), piece.samples)
        marks = piece.marks | Mark.INVALID
        pieces += [
            block.cut(done, piece.start),
            replace(piece, samples=zeroed, marks=marks, notes=piece.notes + notes),
        ]
        done, notes = piece.stop, ()
    return [piece for piece in (*pieces, block.cut(done, block.stop)) if len(piece)]


def invalid_values(channels: set[int]) -> Notice:
    text = (
        f"Values in {name_channels(channels)} are not finite, or exceed {MAX_MAGNITUDE:g}. They "
        "are replaced with zeros and flagged as invalid. If there are many, check their format."
    )
    return warning("invalid_samples", text, channels=sorted(channels))
