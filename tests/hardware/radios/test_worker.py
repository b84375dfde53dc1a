"""The reading loop and its ring, with a scripted radio and a program that reads when it likes."""

import mmap
import os
import socket
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from hardware.radios.radio import Description, Read, Start, StreamError
from hardware.radios.reports import Reports, RunEnd
from hardware.radios.ring import RingLayout, RingReader, RingWriter, anonymous_file
from hardware.radios.worker import ReadLoop, conjugate

BLOCK = 16


def open_ring(layout):
    """The program's end, and that of each radio."""
    file = anonymous_file()
    writers = [RingWriter(file, layout, radio) for radio in range(len(layout.radios))]
    reader = RingReader(file, layout)
    os.close(file)
    return reader, *writers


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
            raise StreamError("ended", "the end")
        count, gap, reads = step
        if reads:
            self.catch_up()
        index = self.index + gap + np.arange(min(count, limit))
        into[:, offset : offset + len(index)] = index[:, None] + np.array([0, 1])[:, None, None]
        self.served += index.tolist()
        self.index += gap + len(index)
        return Read(len(index), 1000 * (self.index - len(index)))


_STEP = st.tuples(
    st.integers(0, 5) | st.integers(0, 50),
    st.sampled_from([0, 0, 0, 0, 0, 0, 1, 37, 200]),
    st.sampled_from([False] * 9 + [True]),
)


@settings(max_examples=40)
@given(st.lists(_STEP, min_size=30, max_size=150), st.sampled_from([0, 5, 40]))
def test_no_sample_is_misplaced_and_none_goes_missing_unless_the_ring_was_full(steps, mtu):
    reader, ring = open_ring(RingLayout(BLOCK, 8, 2, ((2, "int16"),)))
    ends, received, notes, kept = [], [], [], []
    ours, theirs = socket.socketpair()
    reports = Reports(ours)

    def check(start, row):
        assert (start + np.arange(len(row)) + 1 == row.T).all()

    def catch_up():
        if not (arrived := reports.arrived()) and received:
            reader.release_now(received[-1] + 1)
        for chunk in arrived:
            if isinstance(chunk, RunEnd):
                ends.append(chunk)
                break
            edges = range((chunk.start // BLOCK + 1) * BLOCK, chunk.stop, BLOCK)
            for start, stop in pairwise([chunk.start, *edges, chunk.stop]):
                row = np.empty((stop - start, 2), np.int16)
                reader.copy(0, 1, start, row)
                check(start, row)
                if len(row) == BLOCK and (block := reader.lend(start)) is not None:
                    kept[1:] = [(start, block[1])]
                reader.release(stop)
            received.extend(range(chunk.start, chunk.stop))
            notes.extend(chunk.notices)
        for each in kept:
            check(*each)

    # It ends with the program reading, so that the last loss is reported and confirmed.
    radio = Scripted([*steps, *[(1, 0, True)] * 5], catch_up)
    radio.description = replace(radio.description, latency_s=mtu / 1e6)
    start = Start(1, 0, time.monotonic() - 1, 0, BLOCK, inverted=False)
    with ours, theirs:
        ReadLoop(radio, ring, start, theirs.sendall, timestamps=True).run()
        catch_up()

    assert [end.fault.code for end in ends] == ["ended"]
    assert received == sorted(set(received) & set(radio.served))
    dropped = sum(int(note.split()[4]) for note in notes if note.code == "fell_behind")
    assert len(radio.served) - len(received) == dropped


def test_a_lent_block_never_changes_and_its_slot_returns_with_its_last_view():
    size = 4096
    reader, *writers = open_ring(RingLayout(size, 4, 2, ((2, "int16"), (1, "int16"))))

    def write_and_lend(number):
        reader.release(number * size)
        for radio, writer in enumerate(writers):
            column = writer.column(number * size)
            writer.samples[:, column : column + size] = number + 100 * radio
        return reader.lend(number * size)

    first = write_and_lend(1)
    corner = write_and_lend(2).view(np.int32)[2, -5:]
    assert all(write_and_lend(number) is None for number in range(3, 20))
    assert (first.T == [1, 1, 101]).all()
    assert (corner.view(np.int16) == 102).all()
    del corner
    assert all(write_and_lend(number)[2, 0, 0] == number + 100 for number in range(20, 40))
    # Only the block that is still kept interrupts the run of slots.
    assert [writers[0].stretch(n * size, 9 * size)[1] // size for n in range(4)] == [1, 1, 2, 1]

    reader.close()
    assert (first.T == [1, 1, 101]).all()
    if hasattr(mmap, "MADV_REMOVE"):
        assert np.count_nonzero(writers[0].samples) < 0.4 * writers[0].samples.size


def test_the_most_negative_sample_keeps_its_size_when_the_spectrum_is_turned_over():
    samples = np.array([[[5, 7], [1, -32768]], [[-2, -3], [0, 32767]]], np.int16)
    conjugate(samples[:, 1:])
    assert samples.tolist() == [[[5, 7], [1, 32767]], [[-2, -3], [0, -32767]]]
