"""Echoes written straight from the conventions of docs/radar.md, without the simulator."""

import numpy as np
from scipy import signal

from dsp.manifold.response import manifold
from receiver.station.setup import load_setup
from tests.stations import write_station

C, RATE_HZ, CENTER_HZ = 299_792_458.0, 1e6, 5.8e9
CHIRP = {
    "bandwidth_hz": 500e3,
    "pulse_s": 64e-6,
    "period_s": 400e-6,
    "pulses": 32,
    "false_alarm": 1e-8,
}
TABLES = {
    "array": {"spacing_m": [0.32, 0.48], "feeds": 3, "span_deg": [-10, 10]},
    "lens": {"model": "aperture", "diameter_m": 0.3},
    "tuning": {"center_hz": CENTER_HZ, "sample_rate_hz": RATE_HZ},
    "beam": [{"name": "main", "method": "cosine", "hpbw_deg": 14}],
    "source": None,
}
BARKER = [1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1]
_OVERSAMPLING = 8


def radar_setup(folder, radar, **tables):
    return load_setup(write_station(folder / "radar.toml", **TABLES | {"radar": radar} | tables))


def envelope(radar, time_s):
    """One pulse, which begins at time 0."""
    if radar.get("waveform") == "code":
        chips = np.array(BARKER if radar["code"] == "barker13" else radar["code"])
        # The mean over each step, so that an edge moves smoothly as the clock drifts.
        edges_s, step_s = (
            np.arange(len(chips) + 1) / radar["chip_rate_hz"],
            1 / (_OVERSAMPLING * RATE_HZ),
        )
        ends_s = np.add.outer([-step_s / 2, step_s / 2], time_s)
        area = np.interp(ends_s % radar["period_s"], edges_s, np.cumsum([0, *chips]))
        area += ends_s // radar["period_s"] * chips.sum()
        return (area[1] - area[0]) / (step_s * radar["chip_rate_hz"])
    length_s = radar["pulse_s"]
    turns = radar["bandwidth_hz"] / (2 * length_s) * (time_s - length_s / 2) ** 2
    return (time_s < length_s) * np.exp(2j * np.pi * turns)


def heard(
    setup, radar, targets, intervals=1, *, start_s=0.0, clock_ppm=0.0, carrier_ppm=0.0, seed=1
):
    """Noise of power 1, and each target (range at time 0, speed, azimuth, SNR in dB).

    The SNR is the energy in all channels during one interval. Range 0 is the direct pulse.
    """
    period_s, rng = radar["period_s"], np.random.default_rng(seed)
    count = round(radar["pulses"] * period_s * RATE_HZ) * intervals
    steps = 1 if radar.get("dechirped") else _OVERSAMPLING
    time_s = np.arange(-32 * steps, (count + 32) * steps) / (steps * RATE_HZ)
    out = rng.standard_normal((setup.geometry.channels, count, 2)) @ [0.5**0.5, 0.5**0.5 * 1j]
    for range_m, speed_m_s, azimuth_deg, snr_db in targets:
        delay_s = 2 * (range_m + speed_m_s * time_s) / C
        sent_s = (time_s - delay_s - start_s) * (1 + 1e-6 * clock_ppm) + 1e-13
        wave = envelope(radar, sent_s % period_s)
        wave = wave * np.exp(2j * np.pi * CENTER_HZ * (1e-6 * carrier_ppm * time_s - delay_s))
        if radar.get("dechirped"):
            wave *= envelope(radar, (time_s - start_s + 1e-13) % period_s).conj()
        wave = signal.resample_poly(wave, 1, steps)[32:-32]
        place = np.array([azimuth_deg]), CENTER_HZ, range_m or np.inf
        vector = manifold(setup.geometry, setup.lens, *place)[0]
        energy = np.sum(abs(vector) ** 2) * np.sum(abs(wave) ** 2) / intervals
        out += np.outer(vector, wave) * np.sqrt(10 ** (snr_db / 10) / energy)
    if radar.get("gated"):
        held = round(radar["pulse_s"] * RATE_HZ)
        out = out.reshape(len(out), -1, round(period_s * RATE_HZ))[..., :held].reshape(len(out), -1)
    return (out.conj() if radar.get("conjugate") else out).astype(np.complex64)


def assert_found(detections, targets, time_s, slack_m=0.0):
    """One detection for each target and no other, each within 4 of its uncertainties."""
    rows = [each if isinstance(each, dict) else vars(each) for each in detections]
    assert len(rows) == len(targets), rows
    for range_m, speed_m_s, azimuth_deg, _ in targets:
        row = min(
            rows,
            key=lambda r: abs(r["range_m"] - range_m) / 100 + abs(r["velocity_m_s"] - speed_m_s),
        )
        missed_m = abs(row["range_m"] - range_m - speed_m_s * time_s)
        assert missed_m < 4 * row["range_uncertainty_m"] + slack_m, row
        assert abs(row["velocity_m_s"] - speed_m_s) < 4 * row["velocity_uncertainty_m_s"], row
        assert abs(row["azimuth_deg"] - azimuth_deg) < 4 * row["azimuth_uncertainty_deg"] < 2, row
