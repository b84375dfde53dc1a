import struct

import numpy as np
import pytest

from hardware.captures import open_capture
from hardware.source import Tuning
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import codes, noise, numbers, rounding, samples_of

X = noise(1)
METADATA = struct.pack("<II", 1, 4) + b"Gain" + bytes([1, 8, 0, 0, 0, 1, 0, 0, 0, 1, 0]) + bytes(8)


def write(path, datatype="ci16_le", kind=4, metadata=bytes(4), channels=1):
    data = numbers(X, datatype).tobytes()
    header = b"BasebandVer1.0.0".ljust(20) + struct.pack("<dIId", 2e6, 1, 1, 915e6) + metadata
    shape = struct.pack("<BIII", kind, len(data) // X.size, X.size // channels, channels)
    path.write_bytes(header + shape + data)
    return path


@pytest.mark.parametrize("metadata", [bytes(4), METADATA], ids=["plain", "metadata"])
@pytest.mark.parametrize(("datatype", "kind"), [("ci16_le", 4), ("cf64_le", 1)])
def test_samples_rate_and_centre(tmp_path, datatype, kind, metadata):
    capture = open_capture(write(tmp_path / "x.dat", datatype, kind, metadata))
    assert (capture.datatype, capture.notices) == (datatype, [])
    assert capture.tuning_at(0) == Tuning(915e6, 2e6)
    assert np.abs(samples_of(capture) - X).max() <= rounding(16)


def test_what_is_cut_or_unknown_is_told(tmp_path):
    path = write(tmp_path / "x.bb")
    path.write_bytes(path.read_bytes()[:-400])
    assert (open_capture(path).samples, codes(open_capture(path))) == (221, ["wrong_length"])
    for size in (30, 50, -400):
        path.write_bytes(write(path, metadata=METADATA).read_bytes()[:size])
        with refused("file_damaged"):
            open_capture(path)
    for options in ({"kind": 9}, {"channels": 3}):
        with refused("unread_header", "‹skip_bytes› 61"):
            open_capture(write(path, **options))
