"""Headers are read, or refused by name. They are never taken for samples."""

import gzip
import io

import h5py
import numpy as np
import pytest

from dsp.errors import InputError
from hardware.captures import Gap, open_capture
from hardware.captures.formats.raw import refuse_header
from hardware.captures.model.files import File
from tests.dsp.refusals import refused
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import RATE_HZ, codes, noise, read, told

X = noise(2, 400)
DATA = X.T.tobytes()


def _hdf5():
    with h5py.File(stream := io.BytesIO(), "w", userblock_size=512) as root:
        root["iq"] = X
    return stream.getvalue()


HEADERS = [
    (
        b"HEADER DADA\nHDR_VERSION 1.0\nHDR_SIZE   4096\n".ljust(4096, b"\0"),
        "DADA.*‹skip_bytes› 4096",
    ),
    (b"RSASIQHT:1024,1\r\n".ljust(1024), "Tektronix.*‹skip_bytes› 1024"),
    (b"BACKEND = 'GUPPI'".ljust(80) + b"NBITS   = 8".ljust(80), "GUPPI"),
    (b"\x0c\0\0\0HEADER_START", "SIGPROC"),
    (b"\xed\xde\xad\xab" + bytes(12), "Mark 5B"),
    (b"BLUEEEEIEEEI", "Midas"),
    (_hdf5(), "HDF5"),
    (gzip.compress(DATA), "gzip.*Unpack"),
    (b'<?xml version="1.0"?><capture/>', "XML"),
    ('<?xml version="1.0"?><capture/>'.encode("utf-16"), "XML"),
    (b'\xef\xbb\xbf{"rate": 1e6, "bits": 32}', "JSON"),
    (b"# rate 1e6, centre 1e8\n", "text"),
    (b"rate=1000000 center=100000000", "text"),
    (b"0.125,-0.5\n0.25,0.75\n", "text"),
]


@pytest.mark.parametrize(("header", "name"), HEADERS, ids=[name for _, name in HEADERS])
def test_a_header_is_named_and_can_be_skipped(tmp_path, header, name):
    (path := tmp_path / "x.bin").write_bytes(header + DATA)
    for format in (None, "cf32"):
        with refused("unread_header", name):
            open_capture(path, format=format)
    assert np.array_equal(read(path, format="cf32", channels=2, skip_bytes=len(header))[1], X)
    assert open_capture(path, format="cs8", skip_bytes=0).samples == len(header + DATA) // 2


def test_noise_and_carriers_are_not_taken_for_text(tmp_path):
    rng, path, time = np.random.default_rng(3), tmp_path / "x", np.arange(256)
    printable = 0
    for _ in range(1000):
        phase = rng.uniform(0, np.pi / 2) + rng.choice([0, 1e-3, 0.03, 1]) * time
        x = rng.uniform(0, 0.99) * np.exp(1j * phase)
        x += rng.choice([0, 0.01, 0.05, 0.3]) * (rng.normal(size=256) + 1j * rng.normal(size=256))
        x = np.clip(x.view(float), -0.99, 0.99).view(complex)[None]
        data = formats.numbers(x, rng.choice(["ci8", "ci8", "cu8", "ci16_le", "cf32_le"])).tobytes()
        printable += all(32 <= byte < 127 for byte in data[:16])
        path.write_bytes(data)
        refuse_header(File.at(path))
    assert printable > 20


def test_a_format_that_contradicts_sdrangels_header_is_refused(tmp_path):
    formats.sdriq(tmp_path, X[:1], start=1_500_000_000)
    path = tmp_path / "ch0.sdriq"
    assert open_capture(path).time_ns == 1_500_000_000 * 10**9
    with refused("format_disagrees", "SDRangel sdriq.*ci32_le.*cs16"):
        open_capture(path, format="cs16")
    path.write_bytes(b"\1" + path.read_bytes()[1:])
    with refused("unread_header", "SDRangel"):
        open_capture(path, format="cs16")


@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize("second", [7, 1_700_000_000])
def test_gnu_radio_gaps_and_retunes(tmp_path, detached, second):
    headers = {
        0: {"time_s": (second, 0)},
        # A tag without a time repeats the time before it, and the sink counts on from that.
        100: {"time_s": (second, 0), "center": 2e6},
        150: {"time_s": (second, 50 / RATE_HZ), "center": 2e6},
        200: {"time_s": (second + 1, 200 / RATE_HZ), "center": 2e6},
        300: {"time_s": (second - 5, 0), "center": 2e6},
    }
    capture, y = read(formats.meta_sink(tmp_path, X, detached, headers)[0])
    assert np.array_equal(y, X)
    assert capture.gaps == [Gap(200, RATE_HZ), Gap(300 + RATE_HZ, 0)]
    assert (capture.tuning_at(99).center_hz, capture.tuning_at(100).center_hz) == (1e6, 2e6)
    assert capture.time_ns == (second * 10**9 if second > 7 else None)
    assert len(capture.paths) == 1 + detached


@pytest.mark.parametrize("detached", [False, True])
def test_gnu_radio_killed_before_it_counted_its_last_segment(tmp_path, detached):
    headers = {0: {"time_s": (0, 0)}, 100: {"time_s": (0, 100 / RATE_HZ), "counted": False}}
    capture, y = read(formats.meta_sink(tmp_path, X, detached, headers)[0])
    assert np.array_equal(y, X)
    assert "interrupted" in codes(capture)


@pytest.mark.parametrize("detached", [False, True])
def test_a_damaged_gnu_radio_file_opens_or_is_refused(tmp_path, detached):
    path, _ = formats.meta_sink(tmp_path, X[:1, :102], detached)
    damaged = tmp_path / "x.dat.hdr" if detached else path
    sound, refusals = damaged.read_bytes(), 0
    for at in range(200):
        for data in (sound[:at] + b"\x7f" + sound[at + 1 :], sound[: 2 * at]):
            damaged.write_bytes(data)
            try:
                assert read(path)[1].size
            except InputError:
                refusals += 1
    assert refusals > 200


def test_a_header_file_of_another_kind_is_pointed_out(tmp_path):
    (tmp_path / "x.cf32").write_bytes(DATA)
    (tmp_path / "x.cf32.hdr").write_text("rate 1e6")
    assert "x.cf32.hdr" in told(open_capture(tmp_path, channels=2), "header_unread")


@pytest.mark.parametrize("level", [0.02, 0.3])
@pytest.mark.parametrize(
    ("written", "read_as"),
    [
        ("ci8", "cu8"),
        ("cu8", "ci8"),
        ("cu16_le", "ci16_le"),
        ("ci16_be", "ci16_le"),
        ("cf32_le", "ci16_le"),
    ],
)
def test_numbers_of_another_type_are_pointed_out(tmp_path, written, read_as, level):
    rng = np.random.default_rng(2)
    x = level * (np.exp(0.1j * np.arange(3000)) + 0.3 * rng.normal(size=6000).view(complex))
    formats.numbers(x[None], written).tofile(path := tmp_path / "x.bin")
    assert f"‹format› {written}." in told(open_capture(path, format=read_as), "format_suspect")
    assert codes(open_capture(path, format=written, channels=1)) == []


@pytest.mark.parametrize("datatype", ["ci8", "cu8", "ci16_le"])
def test_a_strong_signal_is_not_taken_for_another_type(tmp_path, datatype):
    x = np.random.default_rng(2).normal(size=6000)
    for strong in (
        np.clip(0.45 * x, -0.99, 0.99).view(complex),
        0.7 * np.exp(0.1j * np.arange(3000)),
    ):
        formats.numbers(strong[None], datatype).tofile(path := tmp_path / "x.bin")
        assert codes(open_capture(path, format=datatype, channels=1)) == []
