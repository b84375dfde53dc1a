import os
import struct

import numpy as np
import pytest

from dsp.errors import InputError
from hardware.captures import Gap, open_capture
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import (
    chunk,
    codes,
    fmt,
    noise,
    numbers,
    read,
    riff,
    rounding,
    told,
)

X = noise(2)
DATA = numbers(X, "ci16_le").tobytes()
TAGS = chunk(b"LIST", b"INFOISFT\x04\0\0\0sdr\0")


@pytest.mark.parametrize("trailer", [b"", TAGS])
@pytest.mark.parametrize("size", [0, 800, len(DATA) + 4, len(DATA) + 8, 2**31 - 1, 2**32 - 1])
def test_a_wrong_length_gives_every_sample_and_a_warning(tmp_path, size, trailer):
    capture, y = read(riff(tmp_path, fmt(4), chunk(b"data", DATA, size), trailer)[0])
    assert np.abs(y - X).max() <= rounding(16)
    assert f" {size:,} bytes" in told(capture, "wrong_length")


def test_a_length_that_wrapped_past_4_gb(tmp_path):
    path, _ = riff(tmp_path, fmt(4), chunk(b"data", b"", len(DATA)))
    with path.open("r+b") as file:
        file.seek(2**32, os.SEEK_END)
        file.write(DATA + TAGS)
    capture = open_capture(path)
    assert capture.samples == 2**29 + 321
    assert np.abs(formats.samples_of(capture, 2**29) - X).max() <= rounding(16)


@pytest.mark.parametrize(
    "auxi",
    [
        bytes(32) + struct.pack("<I", 7_100_000) + bytes(128),
        '<?xml version="1.0"?><Definition RadioCenterFreq="7100000"/>'.encode("utf-16-le"),
        '<SDR-XML-Root><Definition RadioCenterFreq="7100000"/></SDR-XML-Root>'.encode("utf-16"),
    ],
)
def test_chunks_around_the_data(tmp_path, auxi):
    before = chunk(b"JUNK", b"odd") + fmt(4) + chunk(b"auxi", auxi)
    capture, y = read(riff(tmp_path, before, chunk(b"data", DATA), chunk(b"mine", b"abc"))[0])
    assert np.abs(y - X).max() <= rounding(16)
    assert (capture.center_hz, capture.origins["center_hz"]) == (7.1e6, "the file")
    assert codes(capture) == ["name_disagrees"]


def test_big_endian(tmp_path):
    data = chunk(b"data", numbers(X, "ci16_be").tobytes(), order=">")
    _, y = read(riff(tmp_path, fmt(4, order=">"), data, magic=b"RIFX")[0])
    assert np.abs(y - X).max() <= rounding(16)


def test_8_bit_silence_has_no_offset(tmp_path):
    assert not read(riff(tmp_path, fmt(2, 8), chunk(b"data", b"\x80" * 20))[0])[1].any()


@pytest.mark.parametrize(("tracks", "channels"), [(1, None), (3, None), (4, 4)])
def test_channels_that_are_not_pairs_are_real(tmp_path, tracks, channels):
    x = noise(tracks)
    path, _ = riff(tmp_path, fmt(tracks), chunk(b"data", numbers(x, "ri16_le").tobytes()))
    capture, y = read(path, channels=channels)
    assert capture.real
    assert np.abs(y - x.real).max() <= rounding(16)


def test_chunks_that_a_kiwisdr_dropped_are_a_gap(tmp_path):
    capture, y = read(formats.kiwi(tmp_path, X, 20, dropped=(5, 6, 9))[0])
    assert capture.gaps == [Gap(100, 40), Gap(180, 20)]
    assert np.abs(y - np.delete(X, np.r_[100:140, 180:200], 1)).max() <= rounding(16)


def test_compressed_audio_is_refused(tmp_path):
    path, _ = riff(tmp_path, fmt(2)[:8] + b"\x55\0" + fmt(2)[10:], chunk(b"data", DATA))
    with pytest.raises(InputError, match="type 85"):
        open_capture(path)


@pytest.mark.parametrize("trailer", [b"", TAGS])
@pytest.mark.parametrize("padding", [3, 8, len(DATA), 3 << 20])
def test_zeros_after_the_stated_length_are_padding(tmp_path, padding, trailer):
    _, y = read(riff(tmp_path, fmt(4), chunk(b"data", DATA), bytes(padding), trailer)[0])
    assert y.shape == X.shape
    assert np.abs(y - X).max() <= rounding(16)


def test_silence_between_samples_is_no_padding(tmp_path):
    path, _ = riff(tmp_path, fmt(4), chunk(b"data", DATA + bytes(80_000) + DATA, len(DATA)))
    assert open_capture(path).samples == 2 * 321 + 10_000
