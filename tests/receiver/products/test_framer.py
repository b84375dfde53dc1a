from dataclasses import replace

import numpy as np
import pytest

from hardware.source import Block, Mark, Tuning
from receiver.products.framer import Framer

TUNING = Tuning(1e9, 1e3)
STREAM = Block(0, np.outer([1, 1j], np.arange(500)).astype(np.complex64), TUNING, 0.5, 10**18)


def framed(*pieces, step=500):
    """Each piece is a range of the stream, a setting and any changes to its blocks."""
    intervals = []
    framer = Framer(100, intervals.append)
    for start, stop, setting, changes in pieces:
        for first in range(start, stop, step):
            framer.add(replace(STREAM.cut(first, min(first + step, stop)), **changes), setting)
    framer.flush()
    return intervals


@pytest.mark.parametrize("step", [1, 19, 100, 500])
def test_intervals_follow_the_indices_and_end_early_at_a_change(step):
    retuned = {"tuning": Tuning(2e9, 1e3)}
    pieces = (30, 180, "a", {}), (220, 250, "a", {}), (250, 310, "b", {}), (310, 420, "b", retuned)
    found = framed(*pieces, (405, 410, "b", retuned), step=step)
    assert [(each.start, each.stop, each.setting) for each in found] == [
        *((30, 100, "a"), (100, 180, "a"), (220, 250, "a"), (250, 300, "b")),
        *((300, 310, "b"), (310, 400, "b"), (400, 420, "b"), (405, 410, "b")),
    ]
    assert [each.time_ns for each in found] == [10**18 + each.start * 10**6 for each in found]


def test_a_whole_interval_has_its_samples_in_place_and_says_which_are_good():
    clipped = {"marks": Mark.CLIPPED}
    (interval,) = framed((100, 120, 0, {}), (120, 130, 0, clipped), (160, 200, 0, {}), step=7)
    iq, good = interval.joined()
    expected = STREAM.iq()[:, 100:200]
    expected[:, 30:60] = 0
    assert np.array_equal(iq, expected)
    assert np.flatnonzero(~good).tolist() == list(range(20, 60))
    assert (interval.unflagged, interval.start_s, interval.length_s) == (60, 0.1, 0.1)
