import numpy as np
import pytest

from hardware.invalid import MAX_FLAGGED_PIECES, zero_invalid
from hardware.source import Block, Mark, Tuning
from tests.hardware.captures.writers import noise

TUNING = Tuning(1e6, 1e3)
LAYOUTS = {
    "planar": lambda x: x,
    "interleaved": lambda x: x.T.copy().T,
    "part of planar": lambda x: np.tile(x, 2)[:, : x.shape[1]],
    "strided": lambda x: np.repeat(x, 2, 1)[:, ::2],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("value", [np.nan, complex(0, np.nan), -np.inf, 1e25j, 3e38 + 3e38j, 2e12])
def test_only_the_invalid_values_change_and_only_their_samples_are_flagged(layout, value):
    x, expected = noise(3, 100), noise(3, 100)
    where = [1, 1, 2, 1], [0, 40, 41, 99]
    x[where], expected[where] = value, 0
    samples = LAYOUTS[layout](x)
    samples.flags.writeable = False
    block = Block(500, samples, TUNING, time_ns=0, marks=Mark.CLIPPED, notes=("earlier",))
    pieces = zero_invalid(block, set())
    assert np.array_equal(np.hstack([piece.samples for piece in pieces]), expected)
    assert [(p.start, p.stop) for p in pieces if Mark.INVALID in p.marks] == [
        (500, 501),
        (540, 542),
        (599, 600),
    ]
    assert all(Mark.CLIPPED in p.marks and p.time_ns == (p.start - 500) * 10**6 for p in pieces)
    earlier, note = (note for piece in pieces for note in piece.notes)
    assert (earlier, note.code, note.channels) == ("earlier", "invalid_samples", (1, 2))


@pytest.mark.parametrize("scale", [0, 1e-30, 1, 2**31, 5e11])
def test_large_but_legitimate_scales_pass_untouched(scale):
    block = Block(0, noise(3, 1000) * np.float32(scale), TUNING)
    assert zero_invalid(block, set()) == [block]


def test_dense_invalid_values_make_few_pieces_and_one_note_for_each_channel():
    x = noise(2, 10_000)
    x[0, 1000:2000:3] = x[0, 9000] = np.nan
    reported = set()
    pieces = zero_invalid(Block(0, x, TUNING), reported)
    assert len(pieces) == 2 * MAX_FLAGGED_PIECES + 1
    flagged = np.concatenate([np.full(len(p), bool(p.marks)) for p in pieces])
    assert flagged[np.isnan(x[0])].all()
    assert flagged.sum() <= 1001
    assert np.array_equal(np.hstack([p.samples for p in pieces]), np.where(np.isnan(x), 0, x))
    assert not any(p.notes for p in zero_invalid(Block(0, x, TUNING), reported))
    x[1, 5] = np.inf
    (note,) = (n for p in zero_invalid(Block(0, x, TUNING), reported) for n in p.notes)
    assert note.channels == (1,)
