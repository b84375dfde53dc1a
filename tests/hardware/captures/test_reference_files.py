"""Recordings and metadata that other tools really wrote."""

import shutil

import numpy as np
import pytest
import scipy.io

from dsp.errors import InputError
from hardware.captures import open_capture
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import read


def _lag(x, reference):
    """Delay, phase and coherence at the peak of the interpolated cross-correlation."""
    size = 2 * len(x)
    cross = np.fft.fft(x, size) * np.fft.fft(reference, size).conj()
    lags = np.arange(-100, 150) / 100
    peaks = np.exp(2j * np.pi * np.outer(lags, np.fft.fftfreq(size))) @ cross / size
    best = np.abs(peaks).argmax()
    coherence = abs(peaks[best]) / np.linalg.norm(x) / np.linalg.norm(reference)
    return lags[best], np.angle(peaks[best], deg=True), coherence


def test_eight_channels_from_matlab(shared):
    path = shared / "captures/renew/mimo_60_145_try_2.mat"
    _, x = read(path)
    assert np.array_equal(x, scipy.io.loadmat(path)["rx_vec_iris"].astype(np.complex64))
    delays, phases, _ = np.transpose([_lag(channel, x[0]) for channel in x[1:]])
    assert delays == pytest.approx([1.22, 1.31, 0.81, 1.09, 0.97, -0.08, 1.30], abs=0.03)
    assert phases == pytest.approx([-76, 117, -116, -26, 149, 160, -23], abs=1)


def test_the_other_axis_order(shared):
    _, x = read(shared / "captures/renew/simo_24_32_145.mat")
    assert x.shape == (2, 4006)
    assert _lag(x[1], x[0]) == pytest.approx((-0.72, -176, 0.966), rel=0.005, abs=0.02)


def test_a_kiwisdr_recording_is_read_to_its_end(shared):
    capture, x = read(next((shared / "captures/wav").glob("*_iq.wav")))
    assert (x.shape, capture.sample_rate_hz, capture.center_hz) == ((1, 705 * 512), 12001, 77500)
    assert (capture.gaps, capture.notices) == ([], [])
    # DCF77 dips once a second, which it would not if chunk headers were among the samples.
    envelope = np.abs(np.fft.rfft(np.abs(x[0]) - np.abs(x).mean()))
    assert envelope[:50].argmax() * 12001 / x.size == pytest.approx(1, abs=0.01)


def test_iqengine(shared):
    capture, x = read(shared / "captures/sigmf/iqengine_0x0.sigmf-meta")
    assert np.array_equal(
        x[0], np.fromfile(shared / "captures/sigmf/iqengine_0x0.sigmf-data", "<c8")
    )
    assert (capture.samples, capture.sample_rate_hz, capture.time_ns) == (1700, None, None)


def _with_data(shared, folder, name, data):
    path = shared / f"captures/sigmf/{name}.sigmf-meta"
    with refused("data_missing"):
        open_capture(path)
    data.tofile(folder / f"{name}.sigmf-data")
    return read(shutil.copy(path, folder))


def test_sdrangel(shared, tmp_path):
    data = np.array([2**22, -(2**21)], "<i4")
    capture, x = _with_data(shared, tmp_path, "763450KHz_7680KSPS_low_gain", data)
    assert x.tolist() == [[0.5 - 0.25j]]
    assert (capture.sample_rate_hz, capture.center_hz) == (7.68e6, 763.45e6)
    assert capture.time_ns == 1685097194534 * 10**6


def test_a_misspelt_key_is_pointed_out(shared, tmp_path):
    capture, _ = _with_data(shared, tmp_path, "libsigmf_example_record", np.ones(3000, "<c8"))
    assert capture.samples == 3000
    assert "core:freq_edge_lower" in capture.notices[0]


def test_ntia_is_refused_with_both_reasons(shared):
    with pytest.raises(InputError, match=r"'rf16' is not a SigMF datatype.*ntia-algorithm"):
        open_capture(shared / "captures/sigmf/ntia_meta.sigmf-meta")
