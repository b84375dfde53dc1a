import struct

import numpy as np
import pytest

from hardware.captures import Gap, open_capture
from hardware.captures.formats.vita49 import is_vita49
from hardware.captures.model.files import File
from hardware.source import Tuning
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import codes, noise, numbers, read, rounding, samples_of

SIZE, PACKETS, SECOND = 20, 60, 1_750_000_000
X = noise(1, SIZE * PACKETS)


def data(number, stream=1, extras=False):
    """With `extras`, a packet has a class and a trailer."""
    body = struct.pack(">I", stream) + bytes(8 * extras)
    body += struct.pack(">IQ", SECOND, number * SIZE * 10**6)
    body += numbers(X[:, number * SIZE : (number + 1) * SIZE], "ci16_be").tobytes()
    body += b"\xff" * 4 * extras
    flags = 0x1060 | 0x0C00 * extras | number % 16
    return struct.pack(">HH", flags, 1 + len(body) // 4) + body


def context(center_hz):
    """The standard context packet of DIFI, at 1 MS/s."""
    hz = [round(value * 2**20) for value in (8e5, 0, center_hz, 0)]
    body = struct.pack(">IQIQII4qIIq", 1, 0, SECOND, 0, 0xFBB98000, 100, *hz, 0, 0, 10**6 << 20)
    return struct.pack(">HH", 0x4960, 27) + body.ljust(104, b"\0")


def written(tmp_path, packets, name="x.bin"):
    (tmp_path / name).write_bytes(b"".join(packets))
    return tmp_path / name


@pytest.mark.parametrize("extras", [False, True])
def test_only_the_payloads_are_samples(tmp_path, extras):
    path = written(tmp_path, (data(n, extras=extras) for n in range(PACKETS)))
    with refused("format_needed", "VITA-49"):
        open_capture(path)
    capture, y = read(path, format="ci16_be")
    assert np.abs(y - X).max() <= rounding(16)
    assert (capture.time_ns, capture.gaps, capture.notices) == (SECOND * 10**9, [], [])


def test_context_gives_the_tuning_and_lost_packets_are_flagged(tmp_path):
    kept = [*range(12), *range(14, 30), *range(46, PACKETS)]
    packets = [data(n) for n in kept]
    packets = [
        context(915e6),
        *packets[:5],
        context(915e6),
        *packets[5:20],
        context(868e6),
        *packets[20:],
    ]
    capture = open_capture(written(tmp_path, packets), format="ci16_be")
    expected = X.reshape(PACKETS, SIZE)[kept].ravel()
    assert np.abs(samples_of(capture) - expected).max() <= rounding(16)
    assert capture.gaps == [Gap(12 * SIZE, 0), Gap(28 * SIZE, 0)]
    assert capture.tuning_at(20 * SIZE - 1) == Tuning(915e6, 1e6)
    assert capture.tuning_at(20 * SIZE) == Tuning(868e6, 1e6)


@pytest.mark.parametrize("name", ["x.vrt", "x.bin"])
def test_cut_damaged_and_mixed_streams(tmp_path, name):
    packets = [data(n) for n in range(PACKETS)]
    capture = open_capture(written(tmp_path, [*packets, data(0)[:30]], name), format="ci16_be")
    assert (capture.samples, codes(capture)) == (X.size, ["cut_short"])
    with refused("file_damaged", "byte 6,000"):
        open_capture(written(tmp_path, [*packets, bytes(8)], name), format="ci16_be")
    two = (data(n // 2, stream=n % 2) for n in range(PACKETS))
    with refused("unread_header", "VITA-49"):
        open_capture(written(tmp_path, two, name), format="ci16_be")


def test_weak_signals_are_not_taken_for_packets(tmp_path):
    rng, time = np.random.default_rng(4), np.arange(20_000)
    for _ in range(100):
        x = rng.uniform(0, 30) * np.exp(1j * rng.choice([1e-3, 0.02, 1]) * time) + 8 + 40j
        x += rng.choice([0, 0.3, 3]) * rng.normal(size=len(time))
        x.view(float).round().astype(">i2").tofile(tmp_path / "x")
        assert not is_vita49(File.at(tmp_path / "x"))
