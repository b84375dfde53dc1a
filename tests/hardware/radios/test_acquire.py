"""The reading loop and its ring, with a scripted radio and a program that reads when it likes."""

import os
import time

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hardware.radios.acquire import Acquisition, conjugate
from hardware.radios.radio import Chunk, Description, Read, Start, StreamError
from hardware.radios.ring import Ring, anonymous_file

BLOCK, CAPACITY = 16, 128


class Scripted:
    """Each step is (samples offered, gap before them, whether the program reads first)."""

    description = Description("scripted", None, (1e6,), "int16", 32768, timestamps=True)

    def __init__(self, steps, catch_up):
        self.steps, self.catch_up = iter(steps), catch_up
        self.index, self.served = 0, []

    def start_at(self, clock_ns):
        return True

    def read(self, into, offset, limit):
        step = next(self.steps, None)
        if step is None:
            raise StreamError("the end")
        count, gap, reads = step
        if reads:
            self.catch_up()
        index = self.index + gap + np.arange(min(count, limit))
        into[:, offset : offset + len(index)] = index[:, None] + np.array([0, 1])[:, None, None]
        self.served += index.tolist()
        self.index += gap + len(index)
        return Read(len(index), 1000 * (self.index - len(index)))


_STEP = st.tuples(
    st.integers(0, 20), st.sampled_from([0, 0, 0, 0, 1, 37]), st.sampled_from([False] * 9 + [True])
)


@settings(max_examples=40)
@given(st.lists(_STEP, min_size=30, max_size=150))
def test_no_sample_is_misplaced_and_none_goes_missing_unless_the_ring_was_full(steps):
    file = anonymous_file()
    ring = Ring(file, 2, CAPACITY, "int16")
    os.close(file)
    events, received, notes = [], [], []

    def catch_up():
        while events and isinstance(chunk := events.pop(0), Chunk):
            row = np.empty((chunk.stop - chunk.start, 2), np.int16)
            ring.copy(1, chunk.position, row)
            assert (np.arange(chunk.start, chunk.stop) + 1 == row.T).all()
            received.extend(range(chunk.start, chunk.stop))
            notes.extend(chunk.notes)
            ring.released = chunk.position + len(row)

    # It ends with the program reading, so that the last loss is reported and confirmed.
    radio = Scripted([*steps, *[(1, 0, True)] * 4], catch_up)
    start = Start(1, 0, time.monotonic() - 1, 0, BLOCK, inverted=False)
    Acquisition(radio, ring, start, events.append, timestamps=True).run()
    assert events[-1].fault == "the end"
    catch_up()

    assert received == sorted(set(received) & set(radio.served))
    dropped = sum(int(note.split()[4]) for note in notes if "fell behind" in note)
    assert len(radio.served) - len(received) == dropped


def test_the_most_negative_sample_keeps_its_size_when_the_spectrum_is_turned_over():
    samples = np.array([[[5, 7], [1, -32768]], [[-2, -3], [0, 32767]]], np.int16)
    conjugate(samples[:, 1:], clipped=(0, 1))
    assert samples.tolist() == [[[5, 7], [1, 32767]], [[-2, -3], [0, -32767]]]
