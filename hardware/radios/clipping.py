"""Finds the channels of a block that clip.

The program does this, and not each radio's process. One compiled pass over all channels costs much
less than numpy's two in each of many processes, and leaves the block in the cache for the kernel.
In a busy process the kernel's workers share it, or their cores would stand idle meanwhile.
"""

import math

import numpy as np

from dsp.arrays import Mask, Samples
from dsp.jit import compiled_bare
from dsp.kernel.jobs import Load, run_shared
from hardware.runtime.limits import available_threads

# Converters with fewer bits than their format stop a few counts short of its full scale.
_CLIP_SHARE = 0.99
# A worker takes channels of about this many bytes at a time, which is worth waking it for.
_PART_BYTES = 3 << 20
_load = Load()


@compiled_bare
def _reaching(rows: Samples, start: int, stop: int, low: float, high: float, found: Mask) -> None:
    # Memory serves four streams at once much faster than one. The quarters may overlap.
    quarter = (stop - start + 3) // 4
    last = stop - quarter
    for channel in range(len(rows)):
        row, beyond = rows[channel], False
        a, b, d = row[start:], row[min(start + quarter, last) :], row[last:]
        c = row[min(start + 2 * quarter, last) :]
        for n in range(quarter):
            beyond |= (a[n] >= high) | (b[n] >= high) | (c[n] >= high) | (d[n] >= high)
            beyond |= (a[n] <= low) | (b[n] <= low) | (c[n] <= low) | (d[n] <= low)
        found[channel] = beyond


def clipped_channels(samples: Samples, start: int, stop: int, full_scale: float) -> tuple[int, ...]:
    """Between two columns of a contiguous array of int16 or float32 (channel, sample, I/Q)."""
    level, number = _CLIP_SHARE * full_scale, samples.dtype.type
    level = math.ceil(level) if number is np.int16 else level
    rows, found = samples.reshape(len(samples), -1), np.empty(len(samples), np.bool_)
    size = len(rows) * 2 * (stop - start) * rows.itemsize
    count = max(size // _PART_BYTES, 1) if _load.is_high() else 1
    parts = iter(
        [slice(len(rows) * n // count, len(rows) * (n + 1) // count) for n in range(count)]
    )

    def work() -> None:
        for own in parts:
            _reaching(rows[own], 2 * start, 2 * stop, number(-level), number(level), found[own])

    run_shared(work, available_threads(), count, None)
    return tuple(found.nonzero()[0].tolist())


def warm_up(*, integers: bool) -> None:
    """Compile or load the code now, so that the first block need not wait for it."""
    clipped_channels(np.zeros((1, 1, 2), np.int16 if integers else np.float32), 0, 1, 1.0)
