"""Several files: a stream if they follow one another, and channels if they are simultaneous."""

import json

import numpy as np
import pytest
import scipy.io.wavfile

from hardware.captures import Gap, open_capture
from hardware.captures.opening.names import time_in_name
from hardware.times import format_utc
from tests.dsp.refusals import refused
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import codes, noise, numbers, read, sigmf, told

X = noise(3, 600)
NOON_NS = 1_704_110_400 * 10**9
AT_ONCE = {"start_utc": "2024-01-01T12:00Z", "override": True}


def _stamped(folder, x, name, milliseconds):
    time = f"2024-01-01T12:00:{milliseconds / 1000:06.3f}Z"
    sigmf(folder, x, name=name, captures=[{"frequency": 1e6, "datetime": time}])


def _kraken(folder, milliseconds):
    """A frame of 1 ms for each time, as KrakenSDR's SigMF recorder writes them."""
    for frame, ms in enumerate(milliseconds):
        names = [f"2024-01-01-12-00-00-{ms:03d}-CH{n:02d}-KRAKEN" for n in range(3)]
        for n, name in enumerate(names):
            _stamped(folder, X[[n], 200 * frame : 200 * frame + 200], name, ms)
        collection = {"core:version": "1.2.5", "core:streams": [{"name": n} for n in names]}
        path = folder / f"2024-01-01-12-00-00-{ms:03d}-Z-KRAKEN.sigmf-collection"
        path.write_text(json.dumps(collection))


@pytest.mark.parametrize("named", [".", "*.sigmf-collection", "*.sigmf-data"])
@pytest.mark.parametrize(
    ("milliseconds", "gaps"), [([0], []), ([0, 1, 2], []), ([0, 1, 3], [Gap(400, 0)])]
)
@pytest.mark.parametrize("channels", [None, 3])
def test_frames_of_channels(tmp_path, named, milliseconds, gaps, channels):
    _kraken(tmp_path, milliseconds)
    capture, y = read(tmp_path / named, channels=channels)
    assert np.array_equal(y, X[:, : 200 * len(milliseconds)])
    assert (capture.gaps, capture.time_ns) == (gaps, NOON_NS)
    assert capture.segments[-1].time_at(capture.stop) == NOON_NS + (milliseconds[-1] + 1) * 10**6


def test_a_frame_that_lacks_a_channel_is_refused(tmp_path):
    _kraken(tmp_path, [0, 1, 2])
    next(tmp_path.glob("*001-CH01*meta")).unlink()
    with refused("files_differ"):
        open_capture(tmp_path)


@pytest.mark.parametrize(
    "names",
    [
        [f"SDRuno_20240101_{time}Z_7100kHz" for time in ("115959", "120000", "120002")],
        [f"baseband_7100000Hz_{t}-01-2024" for t in ("23-59-59_01", "00-00-00_02", "00-00-02_02")],
    ],
)
def test_a_recording_split_into_wav_files_is_one_stream(tmp_path, names):
    for name, part in zip(names, np.split(X[:1], 3, 1), strict=True):
        scipy.io.wavfile.write(tmp_path / f"{name}.wav", 140, numbers(part, "cf32_le")[:, 0])
    capture, y = read(tmp_path)
    assert np.array_equal(y, X[:1])
    assert not capture.gaps
    assert "less than 0.714286 s" in told(capture, "files_as_stream")


@pytest.mark.parametrize(
    ("options", "gaps"), [({"sample_rate_hz": 20}, [400]), ({}, [200, 400])], ids=["rate", "none"]
)
def test_raw_files_of_several_channels_in_turn(tmp_path, options, gaps):
    for second, part in zip((0, 10, 50), np.split(X, 3, 1), strict=True):
        part.T.tofile(tmp_path / f"sky_2024-01-01T12-00-{second:02d}.cf32")
    capture = open_capture(tmp_path, channels=3, **options)
    assert np.array_equal(np.hstack([b.iq() for b in capture.blocks(untuned=True)]), X)
    assert capture.gaps == [Gap(start, 0) for start in gaps]


def test_numbered_files_are_ordered_by_their_times_unless_they_are_called_channels(tmp_path):
    for number, part in enumerate(np.split(X[:1], 3, 1)):
        _stamped(tmp_path, part, f"rx_{9 - number:03d}", number)
    assert np.array_equal(read(tmp_path)[1], X[:1])
    with refused("unaligned"):
        open_capture(tmp_path, channels=3)
    assert np.array_equal(read(tmp_path, channels=3, **AT_ONCE)[1], X[0].reshape(3, 200)[::-1])


@pytest.mark.parametrize("named", ["*.sigmf-meta", "all.sigmf-collection"])
@pytest.mark.parametrize("late", [(0, 200, 37), (1, 0, 0), (250, 0, 3)])
def test_channels_that_began_at_different_times_are_aligned_by_them(tmp_path, named, late):
    for channel, samples in enumerate(late):
        time = format_utc(NOON_NS + samples * 5000 + 300 * channel)
        segment = {"frequency": 1e6, "datetime": time}
        sigmf(tmp_path, X[[channel], samples:], name=f"ch{channel}", captures=[segment])
    streams = {"core:streams": [{"name": f"ch{channel}"} for channel in range(3)]}
    (tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": streams}))
    capture, y = read(tmp_path / named)
    assert np.array_equal(y, X[:, max(late) :])
    assert capture.time_ns == NOON_NS + max(late) * 5000
    assert f"({max(late)} samples)" in told(capture, "aligned_by_time")
    assert "unaligned" not in codes(capture)
    assert np.array_equal(read(tmp_path / named, **AT_ONCE)[1][:, 0], X[range(3), late])


def test_channels_are_aligned_by_their_radios_clock(tmp_path):
    for channel, late in enumerate((80, 0)):
        (folder := tmp_path / f"radio{channel}").mkdir()
        headers = {0: {"time_s": (7, late / formats.RATE_HZ)}}
        path, _ = formats.meta_sink(folder, X[[channel], late:], headers=headers)
        path.rename(tmp_path / f"ch{channel}.dat")
    assert np.array_equal(read(tmp_path / "*.dat")[1], X[:2, 80:])


def test_frames_that_alignment_has_cut_are_not_spliced(tmp_path):
    for frame, channel in np.ndindex(2, 2):
        first, name = 200 * frame + 20 * channel, f"{frame}-ch{channel}"
        time = {"frequency": 1e6, "datetime": format_utc(NOON_NS + first * 5000)}
        sigmf(tmp_path, X[[channel], first : first + 200], name=name, captures=[time])
    capture, y = read(tmp_path)
    assert np.array_equal(y, X[:2, np.r_[20:200, 220:400]])
    assert capture.gaps == [Gap(180, 0)]


def test_channels_whose_times_cannot_align_them_are_refused(tmp_path):
    for channel, name in enumerate(("north", "south")):
        X[channel].tofile(tmp_path / f"20240101_12000{2 - channel}_ch{channel}.cf32")
        _stamped(tmp_path, X[[channel]], name, 9000 * channel)
    for pattern, seconds in (("*.cf32", "1 s"), ("*.sigmf-meta", "9 s")):
        with refused("unaligned", seconds):
            read(tmp_path / pattern)
        assert np.array_equal(read(tmp_path / pattern, **AT_ONCE)[1], X[:2])


@pytest.mark.parametrize(
    ("name", "after_noon_ns"),
    [
        ("gqrx_20240101_120001_433920000_2400000_fc.raw", 10**9),
        ("2024-01-01_12-00-00_160000SPS.s8", 0),
        ("2024-01-01-12-00-00-250-CH00-KRAKEN", 250 * 10**6),
        ("01-Jan-2024 120000.838 500.512MHz 000.wav", 838 * 10**6),
        ("20240101T120000Z_77500_iq.wav", 0),
        ("20241301_120000.wav", None),
        ("x_1420405752_2400000.cf32", None),
    ],
)
def test_times_in_names(name, after_noon_ns):
    assert time_in_name(name)[0] == (None if after_noon_ns is None else NOON_NS + after_noon_ns)
