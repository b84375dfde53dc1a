"""Cut and damaged files give the right samples or an InputError, in bounded memory."""

import tracemalloc

import numpy as np
import pytest

from dsp.errors import InputError
from hardware.captures.summary import summarise
from tests.hardware.captures.writers import FORMATS, noise, read

TRIALS = 30
# These have nothing but samples, so a cut between two samples leaves a sound, shorter file.
HEADERLESS = ("cf32", "cs16", "cs8", "cu8", "sigmf", "sigmf-ci16")
CHECKSUMMED = ("sigmf-hashed", "sigmf-gz", "sigmf-xz", "sigmf-zip", "mat-compressed")


def _by_index(capture, samples):
    """Each sample's bits by its stream index, since a damaged float may not equal itself."""
    indices = np.concatenate([np.arange(s.start, s.stop) for s in capture.segments])
    return indices, np.ascontiguousarray(samples).view(np.uint64)


def _outcomes(folder, name, spoil):
    """For each spoilt file that still opens: the capture, and its wrong and missing samples."""
    path, options = FORMATS[name][0](folder, noise(3, 150))
    _, right = _by_index(*read(path, **options))
    files, rng = sorted(folder.iterdir()), np.random.default_rng(5)
    for trial in range(TRIALS):
        file = files[trial % len(files)]
        sound = file.read_bytes()
        file.write_bytes(spoilt := spoil(bytearray(sound), rng))
        try:
            capture, samples = read(path, **options)
        except InputError as error:
            assert str(folder) in str(error)  # noqa: PT017
        else:
            assert summarise(capture)["samples"] == samples.shape[1]
            indices, found = _by_index(capture, samples)
            wrong = np.count_nonzero(found != right[:, indices])
            yield capture, len(spoilt), wrong, right.shape[1] - len(indices)
        file.write_bytes(sound)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.slow
def test_a_cut_file(tmp_path, name):
    def cut(data, rng):
        return data[: rng.integers(len(data))]

    for capture, size, wrong, missing in _outcomes(tmp_path, name, cut):
        assert not wrong
        assert not missing or capture.notices or (name in HEADERLESS and size % 6 == 0)


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.slow
def test_a_changed_byte(tmp_path, name):
    def change(data, rng):
        # Half of the trials aim at the start, where the headers are.
        data[rng.integers(min(len(data), rng.choice([200, len(data)])))] ^= 1 << rng.integers(8)
        return data

    for capture, _, wrong, missing in _outcomes(tmp_path, name, change):
        # Without a checksum nobody can know of a changed sample, but no other may suffer.
        assert wrong <= (name not in CHECKSUMMED)
        assert not missing or capture.notices


@pytest.mark.parametrize("name", ["wav-16", "rf64-24", "kiwi", "mat", "heimdall"])
@pytest.mark.slow
def test_no_length_in_a_header_is_allocated(tmp_path, name):
    path, options = FORMATS[name][0](tmp_path, noise(3, 150))
    sound, refused = path.read_bytes(), 0
    tracemalloc.start()
    try:
        for at in range(0, 280, 4):
            path.write_bytes(sound[:at] + b"\xf0\xff\xff\x7f" + sound[at + 4 :])
            try:
                read(path, **options)
            except InputError:
                refused += 1
        assert tracemalloc.get_traced_memory()[1] < 2 << 20
    finally:
        tracemalloc.stop()
    assert refused
