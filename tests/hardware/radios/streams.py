"""Reading a source in tests, and judging the Soapy stand-in's counting signal."""

from itertools import pairwise

import numpy as np
import pytest

from hardware.radios.settings import SoapySettings
from tests.standins.soapy import COUNT_PERIOD, decode
from tests.waiting import wait_until


def read_until(source, done, blocks=None):
    """Read until `done(block)`, and return the blocks, after any that are given."""
    blocks = [] if blocks is None else blocks

    def arrived():
        if (block := source.read()) is None:
            return False
        blocks.append(block)
        return done(block)

    def state():
        return f"{len(blocks)} blocks came. {source.trouble} {notes(blocks)}"

    source.start()
    wait_until(arrived, state, pause=lambda: None)
    return blocks


def read_samples(source, stop, blocks=None):
    return read_until(source, lambda block: block.stop >= stop, blocks)


def await_trouble(source, code, blocks):
    def read():
        blocks.extend(filter(None, [source.read()]))

    source.start()
    wait_until(
        lambda: source.trouble and source.trouble.code == code, lambda: source.trouble, pause=read
    )


def notes(blocks):
    return [note for block in blocks for note in block.notes]


def codes(notices):
    return [notice.code for notice in notices]


def told(blocks, code):
    """The one notice of these blocks with this code."""
    (notice,) = (note for note in notes(blocks) if note.code == code)
    return notice


def fails(kind, code, value=None):
    """Expect an error of this kind and code, whose text holds this value."""
    return pytest.raises(kind, match=value, check=lambda error: error.code == code)


def gaps(blocks):
    return [(a.stop, b.start - a.stop) for a, b in pairwise(blocks) if b.start != a.stop]


def devices(soapy_args, *options, channels=1, **keys):
    """Stand-ins with consecutive labels. Their clocks are right unless `options` say otherwise."""
    return [
        SoapySettings(
            args=soapy_args(
                f"s{n}", **{"channels": channels, "first": n * channels, "clock": "gps"} | own
            ),
            channels=range(channels),
            **keys,
        )
        for n, own in enumerate(options)
    ]


def assert_counts(blocks):
    """Each sample has the count of its index, in every channel, and each channel its label."""
    origin = int(blocks[0].samples[0, 0, 0]) - blocks[0].start
    for block in blocks:
        count, label, _, _ = decode(block.samples)
        expected = (origin + np.arange(block.start, block.stop)) % COUNT_PERIOD
        assert (count == expected).all(), f"wrong samples in the block at {block.start}"
        assert (label == np.arange(len(label))[:, None]).all()
