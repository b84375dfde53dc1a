"""Radio location as a user meets it: run, replay and check."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from hardware.source import Block, Mark, StreamInfo
from receiver.beams.plan import make_plan
from receiver.products.detections.product import Detections
from receiver.products.options import ProductOptions
from tests.echoes import CHIRP, RATE_HZ, TABLES, assert_found, envelope, heard, radar_setup
from tests.stations import scene, write_station
from tests.tutorials import follow

TARGETS = [(7000, 31, -6, None), (29_000, -27, 9, None)]
TIMES = {key: CHIRP[key] for key in ("period_s", "pulses", "false_alarm")}
OFF = {"level_dbfs": -30, "start_s": 123.4e-6, "clock_ppm": 10, "carrier_ppm": -6}


def simulated(radar, transmitter, targets=TARGETS, **keys):
    names = "range_m", "velocity_m_s", "azimuth_deg"
    tables = [dict(zip(names, each, strict=False)) | {"level_dbfs": -62} for each in targets]
    source = scene(noise_dbfs=-60, transmitter=transmitter, target=tables, **keys)
    return write_station("s.toml", **TABLES | {"radar": radar, "source": source})


def intervals(summary):
    starts_s = sorted({row["start_s"] for row in summary["detections"]})
    return {at: [r for r in summary["detections"] if r["start_s"] == at] for at in starts_s}


@pytest.mark.parametrize(
    ("radar", "transmitter", "targets"),
    [
        (TIMES | {"waveform": "code", "code": "Barker13", "chip_rate_hz": 300e3}, OFF, TARGETS),
        (CHIRP | {"timing": "start", "bandwidth_hz": -500e3}, {"direct": False}, TARGETS),
        (
            CHIRP | {"bandwidth_hz": 5e6, "dechirped": True, "conjugate": True, "gated": True},
            {},
            [(300, 31, -6, None), (1200, -27, 9, None)],
        ),
    ],
)
def test_the_simulators_targets_are_found(luneburg, radar, transmitter, targets):
    station = simulated(radar, transmitter, targets)
    found = intervals(luneburg("run", station, "--duration", 0.026, "--json").json)
    assert list(found)[:2] == pytest.approx([0, 0.0128])
    for start_s, rows in found.items():
        assert_found(rows, targets, start_s + 0.0064)


def test_a_recording_carries_its_waveform_and_calibration(luneburg):
    np.save("pulse.npy", envelope(CHIRP, np.arange(64) / RATE_HZ).astype(np.complex64))
    errors = {"delay_samples": 3, "phase_deg": 180, "gain_db": 2}
    radar = TIMES | {"waveform": "file", "file": "pulse.npy"}
    station = simulated(radar, OFF, errors=errors, noise_source={"level_dbfs": -20})
    assert luneburg("calibrate", station, "--out", "c.json").code == 0
    station.write_text(station.read_text() + '[calibration]\nautomatic = false\nfile = "c.json"\n')
    live = luneburg("run", station, "--duration", 0.055, "--out", "a", "--record", "--json").json
    for start_s, rows in intervals(live).items():
        assert_found(rows, TARGETS, start_s + 0.0064)
    assert sorted(row["track"] or 0 for row in live["detections"]) == [0, 0, 0, 0, 1, 1, 2, 2]
    assert live["radar"]["direct_pulse"]["clock_ppm"] == pytest.approx(10, abs=0.5)
    with Path("a/detections.csv").open() as file:
        written = [float(row["range_m"]) for row in csv.DictReader(file)]
    assert written == pytest.approx([row["range_m"] for row in live["detections"]])
    assert {"a/range-speed.png", "a/plan-view.png"} < set(live["files"])
    for name in ("pulse.npy", "c.json", "s.toml"):
        Path(name).unlink()
    replayed = luneburg("replay", "a/feeds.sigmf-meta", "--json").json["detections"]
    assert [row | {"utc": ""} for row in replayed] == [r | {"utc": ""} for r in live["detections"]]


def test_a_run_without_a_direct_pulse_fails_and_names_the_other_timing(luneburg):
    outcome = luneburg("run", simulated(CHIRP, {"direct": False}, []), "--duration", 0.03)
    assert outcome.code == 1
    assert 'timing = "start"' in outcome.err
    assert "2 intervals" in outcome.notice("intervals_withheld")


def test_an_echo_that_is_taken_for_the_direct_pulse_is_warned_of(luneburg):
    station = simulated(CHIRP | {"pulses": 128}, {"direct": False}, [(7000, 31, 0, None)])
    assert "direct_pulse_faint" in luneburg("run", station, "--duration", 0.052).codes


def test_check_gives_the_limits_and_refuses_what_does_not_fit(luneburg):
    outcome = luneburg("check", simulated(CHIRP, OFF), "--duration", 0.05, "--json")
    assert "299.8 m" in outcome.notice("radar_limits")
    assert '"range_ambiguity_m": 59958.49' in outcome.out
    refused = luneburg("run", simulated(CHIRP | {"bandwidth_hz": 2e6}, OFF), "--out", "a")
    assert (refused.code, refused.notice("waveform_does_not_fit").key) == (2, "radar.bandwidth_hz")
    assert not list(Path("a").iterdir())


@pytest.mark.slow
def test_intervals_with_flagged_or_lost_samples_are_withheld_and_counted(tmp_path):
    setup = radar_setup(tmp_path, radar := CHIRP | {"timing": "start"})
    whole = Block(0, heard(setup, radar, [(7000, 10, 0, 30)], 11), setup.tuning)
    product = Detections(ProductOptions(), setup, StreamInfo(9, setup.tuning))
    plan = make_plan(setup, setup.tuning)
    for start, stop, marks in (
        (0.5, 2.3, Mark.NONE),
        (2.3, 2.31, Mark.CLIPPED),
        (2.31, 4.5, Mark.NONE),
        (6.2, 8.1, Mark.NONE),
        (8.1, 8.2, Mark.LOST),
        (8.2, 10.5, Mark.NONE),
    ):
        block = whole.cut(round(start * 12_800), round(stop * 12_800))
        product.feeds(replace(block, marks=marks), plan)
    product.close()
    summary = product.summary()
    assert [round(start_s / 0.0128) for start_s in intervals(summary)] == [1, 3, 7]
    withheld = {"flagged": 5, "no_direct_pulse": 0, "timing_lost": 1, "skipped": 0}
    assert summary["radar"]["withheld"] == withheld
    assert [notice.code for notice in product.notices] == ["timing_lost"]
    assert [notice.code for notice in product.closing_notices()] == ["intervals_withheld"] * 2


def test_a_real_recording_shows_its_two_objects(luneburg, shared):
    ramps = np.load(shared / "captures/radar/simple_frame_1.npy").ravel()
    real, imaginary = (part.astype(np.uint16).view(np.int16) for part in (ramps.real, ramps.imag))
    np.save("frame.npy", ((real + 1j * imaginary) / 32768).astype(np.complex64))
    radar = {"bandwidth_hz": 3.072e9, "pulse_s": 51.2e-6, "period_s": 184e-6, "pulses": 128}
    radar |= dict.fromkeys(("dechirped", "conjugate", "gated"), True)
    array = {"spacing_m": [0.01, 0.01], "feeds": 1}
    station = write_station("s.toml", array=array, tuning=None, beam=None, source=None, radar=radar)
    hints = "--sample-rate", 2.5e6, "--center", 77.4201e9
    rows = luneburg("replay", "frame.npy", "--station", station, *hints, "--json").json[
        "detections"
    ]
    found = [(row["range_m"], row["velocity_m_s"]) for row in rows if row["snr_db"] > 25]
    for wanted in ((1.99, -0.66), (5.20, 0)):
        assert sum(each == pytest.approx(wanted, abs=0.025) for each in found) == 1
    assert {row["azimuth_deg"] for row in rows} == {None}


def test_the_tutorial_finds_the_presets_three_targets(luneburg):
    found = intervals(follow("tutorial-radar.md", luneburg)["luneburg replay echoes --json"].json)
    targets = (1500, 35, -12), (2200, -25, 14), (3800, -8, -3)
    assert found
    for rows in found.values():
        seen = [(row["range_m"], row["velocity_m_s"], row["azimuth_deg"]) for row in rows]
        assert (abs(np.subtract(seen, targets)) < (20, 0.15, 0.4)).all()
