import json
import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.file import Calibration, load_calibration, save_calibration
from calibration.settings import CalibrationSettings
from dsp.errors import InputError
from hardware.source import StreamInfo, Tuning
from tests.calibration.signals import calibration_of

VERSION_1 = Path(__file__).with_name("version1.json")
VERSION_2 = Path(__file__).with_name("version2.json")
TUNING = Tuning(1e9, 1e6)


def test_version_1_reads_and_corrects():
    calibration = load_calibration(VERSION_1)
    assert (len(calibration), calibration.dead, calibration.uncalibrated) == (4, (2,), (3,))
    delay_samples, factor = calibration.corrections(TUNING)
    # Channel 1: 130° measured, −90° in a quarter wave of cable, and 10° that only the noise met.
    assert delay_samples == pytest.approx([0, -12.25025, 0, 0])
    assert factor == pytest.approx([1, 0.1 * np.exp(-1j * np.radians(30)), 0, 1])
    assert calibration.relative_error == pytest.approx([0.001, 0.002, 0, 1])
    assert calibration.rows()[2]["phase_deg"] is None


def test_a_fixed_path_follows_the_tuning():
    _, factor = load_calibration(VERSION_1).corrections(Tuning(2e9, 1e6))
    assert np.angle(factor[1], deg=True) == pytest.approx(60)


def test_version_2_adds_the_equalisers():
    assert load_calibration(VERSION_1).equalisers(TUNING) is None
    calibration = load_calibration(VERSION_2)
    expected = [[0, 1, 0], [0, 1, 0.1j], [0, 1, 0], [0.2, 1, 0]]
    assert (calibration.equalisers(TUNING) == expected).all()
    # The last tap is a delay of one sample, which turns a quarter of the sample rate by −90°.
    response = calibration.equaliser_response(TUNING, np.array([0, 0.25]))
    assert response == pytest.approx(np.array([[1, 1], [1 + 0.1j, 1.1], [1, 1], [1.2, 1 + 0.2j]]))
    assert calibration.equalisers(Tuning(2e9, 1e6))[3].tolist() == [0, 1, 0]


@pytest.mark.parametrize("file", [VERSION_1, VERSION_2])
def test_round_trips_are_exact(tmp_path, file):
    calibration = load_calibration(file)
    assert json.loads(json.dumps(calibration.to_dict())) == calibration.to_dict()
    assert Calibration.from_dict(calibration.to_dict(), "x") == calibration
    save_calibration(calibration, tmp_path / "c.json")
    assert (tmp_path / "c.json").read_text() == file.read_text()


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    (tmp_path / "c.json").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save_calibration(load_calibration(VERSION_1), tmp_path / "c.json")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "c.json").write_text(VERSION_1.read_text(), encoding, newline="\r\n")
    assert load_calibration(tmp_path / "c.json") == load_calibration(VERSION_1)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 4', "version 4"),
        ("luneburg-calibration", "other", "not a calibration"),
        ("]\n}", "", "damaged"),
        ("0.002}", '0.002, "equaliser": [[1, 0], [0, 0]]}', "equaliser: .*odd number"),
        ("0.002}", '0.002, "equaliser": [[0, 0]]}', "equaliser: .*too small"),
        ("130.0", "NaN", "channels.1.phase_deg"),
        ("130.0", "true", "channels.1.phase_deg"),
        ("12.25", "1e30", "channels.1.delay_samples"),
        ('"phase_deg": 130.0, ', "", "phase_deg is missing"),
        ('"phase_deg": 130.0, ', '"phase_deg": 1, "phase_deg": 2, ', "twice"),
        ('"note"', '"nota"', "nota: unknown key"),
        ('{"channel": 2, "state": "dead", "note": "clipped."},', "", "channel 2 is missing"),
        ('"reference": 0', '"reference": 2', "not a measured channel"),
        ('"channel": 3, "carries"', '"channel": 4, "carries"', "no channel 4"),
    ],
)
def test_a_damaged_file_is_refused_by_cause(tmp_path, old, new, cause):
    (tmp_path / "c.json").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"c\.json: .*{cause}"):
        load_calibration(tmp_path / "c.json")


CONDITIONS = {"devices": ("A", "B"), "device_settings": ("A: antenna=RX2",)}
MADE = calibration_of([(0, 0, 0), (1, 2, 3)], radio_gain_db=(30.0, 30.0), **CONDITIONS)
SAME = StreamInfo(2, TUNING, gain_db=(30.0, 30.0), **CONDITIONS)


def test_the_same_or_unknown_conditions_are_no_difference():
    assert MADE.check(SAME) == []
    assert MADE.check(StreamInfo(2, Tuning(1e9 + 0.1, 1e6 + 0.01), gain_db=(None, None))) == []


@pytest.mark.parametrize(
    ("change", "what", "values"),
    [
        ({"tuning": Tuning(1.0001e9, 1e6)}, "center", "1,000,000,000 Hz.*1,000,100,000"),
        ({"gain_db": (30.0, 20.0)}, "gain", "30 dB.*20 dB.*channel 1"),
        ({"devices": ("A", "C")}, "devices", "then: B; now: C"),
        ({"devices": ("B", "A")}, "devices", "order"),
        ({"device_settings": ("A: antenna=TX",)}, "device_settings", "now: A: antenna=TX"),
    ],
)
def test_a_warning_says_what_differs(change, what, values):
    (warning,) = MADE.check(replace(SAME, **change))
    assert warning.code == f"calibration_other_{what}"
    assert re.search(values, warning)


@pytest.mark.parametrize(
    ("change", "what", "values"),
    [
        ({"channels": 3}, "channels", "2 .* 3"),
        ({"tuning": Tuning(1e9, 2e6)}, "rate", "2,000,000"),
        ({"tuning": Tuning(1.1e9, 1e6)}, "band", "1,100,000,000 Hz"),
    ],
)
def test_a_refusal_says_what_differs(change, what, values):
    with pytest.raises(InputError, match=values) as refusal:
        MADE.check(replace(SAME, **change))
    assert refusal.value.code == f"calibration_other_{what}"


def test_an_unconnected_channel_is_stored_as_released_files_have_it(tmp_path):
    released = VERSION_1.read_text().replace("clipped.", "not connected.")
    (tmp_path / "c.json").write_text(released)
    loaded = load_calibration(tmp_path / "c.json")
    assert (load_calibration(VERSION_1).connected, loaded.connected) == ((0, 1, 2, 3), (0, 1, 3))
    reworded = tuple(replace(c, note="unplugged") if c.cause else c for c in loaded.channels)
    save_calibration(replace(loaded, channels=reworded), tmp_path / "c.json")
    assert (tmp_path / "c.json").read_text() == released


def test_paths_are_relative_to_the_station_file():
    settings = CalibrationSettings(file="c.json", fixed_paths="a.csv", noise_paths=["/b.csv"])
    resolved = settings.resolved(Path("/site"))
    assert (resolved.file, resolved.fixed_paths) == ("/site/c.json", ("/site/a.csv",))
    assert resolved.noise_paths == ("/b.csv",)


def test_a_plain_run_does_not_load_the_heavy_libraries():
    code = "import sys, calibration.measuring.automatic; print({'scipy', 'skrf'} & {*sys.modules})"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "set()"
