"""NumPy and MATLAB files."""

import os
import struct
from itertools import permutations

import h5py
import numpy as np
import pytest
import scipy.io

from hardware.captures import Gap, open_capture
from tests.dsp.refusals import refused
from tests.hardware.captures import writers as formats
from tests.hardware.captures.writers import noise, read, samples_of, told

X = noise()


def test_nothing_is_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    np.save(tmp_path / "x.npy", np.array([Trap(), Trap()]), allow_pickle=True)
    with refused("not_numbers"):
        open_capture(tmp_path / "x.npy")
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("write", [formats.npy, formats.mat, formats.mat73])
def test_the_axis_of_time_is_the_longer_unless_told(tmp_path, write):
    path, _ = write(tmp_path, noise(9, 4))
    assert "shorter axis" in open_capture(path).origins["channels"]
    assert np.array_equal(read(path, channels=9)[1], noise(9, 4))
    with refused("axes_in_doubt"):
        open_capture(write(tmp_path, noise(4, 4))[0])


def test_a_header_that_claims_a_petabyte(tmp_path):
    with (tmp_path / "x.npy").open("wb") as file:
        header = {"descr": "<c8", "fortran_order": False, "shape": (2**47, 3)}
        np.lib.format.write_array_header_1_0(file, header)
        file.write(X.T.tobytes())
    capture, y = read(tmp_path / "x.npy")
    assert np.array_equal(y, X)
    assert "321" in told(capture, "cut_short")


def test_one_of_several_variables_must_be_named(tmp_path):
    scipy.io.savemat(tmp_path / "x.mat", {"rx": X, "tx": -X, "t": np.arange(321.0), "s": {"a": 1}})
    with refused("choice_needed", "rx, tx, t"):
        open_capture(tmp_path / "x.mat")
    assert np.array_equal(read(tmp_path / "x.mat:tx")[1], -X)
    assert read(tmp_path / "x.mat:t")[0].real


@pytest.mark.parametrize(("order", "mark"), [("<", b"\0\1IM"), (">", b"\1\0MI")])
def test_doubles_that_matlab_stored_as_small_integers(tmp_path, order, mark):
    def element(kind, data):
        return struct.pack(f"{order}II", kind, len(data)) + data + bytes(-len(data) % 8)

    body = element(6, struct.pack(f"{order}II", 0x806, 0))
    body += element(5, struct.pack(f"{order}ii", 1, 3)) + element(1, b"x")
    body += element(2, bytes([1, 2, 200])) + element(3, struct.pack(f"{order}3h", -300, 0, 5))
    (tmp_path / "x.mat").write_bytes(b"MATLAB 5.0".ljust(124) + mark + element(14, body))
    expected = scipy.io.loadmat(tmp_path / "x.mat")["x"].tolist()
    assert read(tmp_path / "x.mat")[1].tolist() == expected == [[1 - 300j, 2, 200 + 5j]]


@pytest.mark.parametrize("chunks", [None, (64, 3)])
def test_hdf5_samples_that_were_never_written_are_not_made_up(tmp_path, chunks):
    path, _ = formats.mat73(tmp_path, X)
    with h5py.File(path, "r+") as root:
        root.create_dataset("hollow", (10**9, 3), root["iq"].dtype, chunks=chunks)
    with refused("file_damaged", "hollow"):
        open_capture(f"{path}:hollow")


@pytest.mark.parametrize("write", [formats.npy, formats.mat, formats.mat73])
@pytest.mark.parametrize("axes", list(permutations(range(3))))
@pytest.mark.parametrize("channels", [1, 4])
def test_packets_are_read_in_any_order_of_axes_with_a_break_between(
    tmp_path, write, axes, channels
):
    x = noise(channels, 300)
    path, _ = write(tmp_path, x.reshape(channels, 3, 100).transpose(axes))
    capture = open_capture(path, channels=channels, **formats.TUNED)
    assert capture.gaps == [Gap(100, 0), Gap(200, 0)]
    assert np.array_equal(samples_of(capture), x)
    assert np.array_equal(samples_of(capture, 95, 230, 7), x[:, 95:230])


def test_packets_of_integer_pairs(tmp_path):
    pairs = np.arange(3 * 4 * 100 * 2, dtype=np.int16).reshape(3, 4, 100, 2)
    y = read(formats.npy(tmp_path, pairs)[0], channels=4)[1] * 2**15
    assert np.array_equal(y, np.hstack(pairs[..., 0] + 1j * pairs[..., 1]))


@pytest.mark.parametrize(
    ("shape", "channels", "code"),
    [
        ((100, 4, 3), None, "channels_needed"),
        ((100, 4, 3), 5, "channels_needed"),
        ((100, 4, 4), 4, "axes_in_doubt"),
        ((10, 4, 10), 4, "axes_in_doubt"),
        ((64, 2, 100), 2, "axes_in_doubt"),
    ],
)
def test_three_axes_that_are_in_doubt_are_refused(tmp_path, shape, channels, code):
    with refused(code):
        open_capture(formats.mat(tmp_path, np.ones(shape, complex))[0], channels=channels)
