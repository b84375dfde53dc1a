"""The paper's own experiment, from a capture to the beams' files."""

import json

import numpy as np
import pytest

from tests.stations import read_beam, write_station

FREQUENCIES_HZ = (300e3, 1e6, 3e6)
AZIMUTHS = np.radians(np.linspace(-90, 90, 91))
ARRAY = {"spacing_m": [150, 300], "feeds": 91, "span_deg": [-90, 90]}
G = np.cos(AZIMUTHS) * np.exp(-((2 * 1.176493 * np.pi * np.sin(AZIMUTHS)) ** 2))
EXPECTED = np.sin(np.pi * G / 2) ** 2


def write_sweep(folder, datatype, rate_hz, center_hz, dwell):
    """Three sinusoids from each of the 91 directions in turn, for `dwell` samples each."""
    time_s = np.arange(91 * dwell).reshape(91, dwell, 1) / rate_hz
    late_s = np.sin(AZIMUTHS)[:, None, None] * np.array([0, 150, 450]) / 299_792_458
    waves = sum(
        np.exp(2j * np.pi * (f * (time_s - late_s) - center_hz * time_s)) for f in FREQUENCIES_HZ
    )
    real = datatype == "rf32_le"
    with (folder / "sweep.sigmf-data").open("wb") as file:
        for feed, wave in enumerate(waves):
            samples = np.zeros((dwell, 3, 91), "<f4" if real else "<c8")
            samples[:, :, feed] = wave.real if real else wave
            samples.tofile(file)
    head = {"core:datatype": datatype, "core:sample_rate": rate_hz, "core:num_channels": 273}
    segment = {"core:sample_start": 0} | ({} if real else {"core:frequency": center_hz})
    metadata = {
        "global": head | {"core:version": "1.2.0"},
        "captures": [segment],
        "annotations": [],
    }
    (folder / "sweep.sigmf-meta").write_text(json.dumps(metadata))
    return folder / "sweep.sigmf-meta"


def amplitudes(y, offset_hz, rate_hz, window):
    """The amplitude at one frequency in a window of each dwell that holds whole periods of all."""
    turns = offset_hz * np.arange(len(y)) / rate_hz
    return np.abs((y * np.exp(-2j * np.pi * turns)).reshape(91, -1)[:, window].mean(axis=1))


def test_real_sinusoids_at_200_megasamples(luneburg, tmp_path):
    capture = write_sweep(tmp_path, "rf32_le", 200e6, 0, 3100)
    beams = [{"name": f"{f:.0f}", "frequency_hz": f} for f in FREQUENCIES_HZ]
    station = write_station("paper.toml", array=ARRAY, beam=beams, tuning=None, source=None)
    summary = luneburg("replay", capture, "--station", station, "--out", "out", "--json").json
    assert (summary["samples"], summary["lost_samples"]) == (91 * 3100, 0)
    for f in FREQUENCIES_HZ:
        y, _ = read_beam(f"out/{f:.0f}")
        assert np.abs(2 * amplitudes(y, f, 200e6, slice(1050, 3050)) - EXPECTED).max() < 1e-4
    capture.with_suffix(".sigmf-data").unlink()


@pytest.fixture(scope="module")
def baseband(tmp_path_factory):
    capture = write_sweep(tmp_path_factory.mktemp("sweep"), "cf32_le", 4e6, 1.6e6, 2048)
    yield capture
    capture.with_suffix(".sigmf-data").unlink()


def test_the_filter_bank_preset_in_baseband(luneburg, baseband):
    assert luneburg("replay", baseband, "--station", "filter-bank", "--out", "out").code == 0
    for name, f in zip(("300kHz", "1MHz", "3MHz"), FREQUENCIES_HZ, strict=True):
        y, metadata = read_beam(f"out/{name}")
        assert metadata["global"]["core:sample_rate"] == 250e3
        assert metadata["captures"][0]["core:frequency"] == f
        assert np.abs(np.abs(y.reshape(91, -1)[:, 50:80]) - EXPECTED[:, None]).max() < 1e-4


def test_one_wideband_beam_at_all_three_frequencies(luneburg, baseband):
    station = write_station("wide.toml", array=ARRAY, beam=[{"method": "cosine-wideband"}])
    assert luneburg("replay", baseband, "--station", station, "--out", "out").code == 0
    y, _ = read_beam("out/main")
    for f in FREQUENCIES_HZ:
        assert np.abs(amplitudes(y, f - 1.6e6, 4e6, slice(200, 1800)) - EXPECTED).max() < 1e-4
