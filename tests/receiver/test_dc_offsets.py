"""DC offsets stay out of bearings, beams and calibrations, and a wave at the centre passes."""

from pathlib import Path

import numpy as np
import pytest

from hardware.source import Block, StreamInfo
from receiver.procedures.survey.options import SurveyOptions
from receiver.procedures.survey.readings import PointReader
from receiver.replay.cluster import fingerprint, form_part
from receiver.replay.player import Replay
from receiver.server.messages import SPANS_S
from receiver.station.setup import load_setup
from receiver.window.monitor.directions import Scanner
from tests.standins import fixtures
from tests.standins.soapy import write_table
from tests.stations import read_beam, scene, write_station

soapy_args = fixtures.soapy_args

BARE = {
    "array": {"spacing_m": [0.24, 0.24], "feeds": 1},
    "tuning": {"center_hz": 433.92e6, "sample_rate_hz": 1e6},
}
HINTS = "--station", "s.toml", "--sample-rate", 1e6, "--center", 433.92e6
COUNT = 40_000
NOISE = 0.02 * np.random.default_rng(1).standard_normal((3, COUNT, 2)) @ [1, 1j]
# These come near to a wave from 18°, and an RTL-SDR's are exactly one from broadside.
UNLIKE = np.array([[2.5 + 1.9j], [2.9 + 0.3j], [2.1 - 1.5j]]) / 128
ALIKE = np.full((3, 1), -1.6 - 1.6j) / 128


def wave(azimuth_deg, amplitude, offset_hz=0.0):
    turns = np.array([[0], [0.24], [0.48]]) * np.sin(np.radians(azimuth_deg)) / 299_792_458
    turns = offset_hz / 1e6 * np.arange(COUNT) - turns * (433.92e6 + offset_hz)
    return amplitude * np.exp(2j * np.pi * turns)


def replay(luneburg, x, *options, source=None):
    write_station("s.toml", source=source, **BARE)
    np.save("x.npy", x.T.astype("c8"))
    return luneburg("replay", "x.npy", *HINTS, "--json", *options).json


def azimuths(summary):
    return [row["azimuth_deg"] for row in summary["bearings"]]


@pytest.mark.parametrize(
    ("x", "source", "expected_deg"),
    [
        (NOISE + UNLIKE, None, []),
        (NOISE + ALIKE, None, []),
        (128 * (NOISE + UNLIKE), None, []),
        (NOISE + UNLIKE, scene(), []),
        (NOISE + UNLIKE + wave(-25, 0.02, 150e3), None, [-25]),
        (NOISE + UNLIKE + wave(-25, 0.02, 300), None, [-25]),
    ],
    ids=["unlike", "alike", "counts", "simulated station", "beside a wave", "300 Hz off"],
)
def test_a_capture_s_offsets_give_no_bearing_and_bend_none(luneburg, x, source, expected_deg):
    summary = replay(luneburg, x, "--bearings", "music", source=source)
    assert azimuths(summary) == pytest.approx(expected_deg, abs=0.4)
    assert summary["azimuth_spectrum"]["signals"] == len(expected_deg)
    assert "DC offsets" in summary["azimuth_spectrum"]["withheld"]


@pytest.mark.parametrize(
    ("azimuth_deg", "amplitude", "options"),
    [(18, 0.02, ()), (0, 0.3, ()), (0, 0.012, ["--no-dc-correction"])],
)
def test_a_capture_s_wave_at_the_centre_has_its_bearing(luneburg, azimuth_deg, amplitude, options):
    summary = replay(
        luneburg, NOISE + wave(azimuth_deg, amplitude), "--bearings", "music", *options
    )
    assert azimuths(summary) == pytest.approx([azimuth_deg], abs=0.6)


def test_a_capture_is_corrected_when_asked_or_when_its_station_s_radios_are(luneburg):
    radio = {"kind": "soapy", "args": "driver=rtlsdr", "channels": [0, 1, 2]}

    def mean(*options, source=None):
        replay(luneburg, NOISE + UNLIKE, "--out", "o", "--overwrite", *options, source=source)
        return abs(read_beam("o/main")[0].mean())

    assert (kept := mean()) > 0.01
    assert mean(source=[radio | {"dc_correction": False}]) == kept
    assert mean("--dc-correction") == mean(source=[radio]) < 0.02 * kept
    both = luneburg("replay", "x.npy", *HINTS, "--dc-correction", "--no-dc-correction")
    assert (both.code, both.notice("bad_option").key) == (2, "dc_correction")


def test_a_replay_says_that_it_removes_what_may_be_a_wave_at_the_centre(luneburg):
    radio = {"kind": "soapy", "args": "driver=rtlsdr", "channels": [0, 1, 2]}
    replay(luneburg, NOISE + UNLIKE, source=[radio])
    assert luneburg("replay", "x.npy", *HINTS).notice("dc_removed").channels == (0, 1, 2)
    assert "dc_removed" not in luneburg("replay", "x.npy", *HINTS, "--no-dc-correction").codes


def test_a_cluster_s_part_is_corrected_as_the_whole_replay_is(luneburg):
    write_station("s.toml", source=None, **BARE)
    np.save("x.npy", (NOISE + UNLIKE).T.astype("c8"))
    hints = {"sample_rate_hz": 1e4, "center_hz": 433.92e6}
    capture = Replay(Path("x.npy"), "s.toml", hints=hints, dc_correction=True)
    with (schedule := capture.open()).capture:
        expected = fingerprint(schedule, 30_000)
    whole, part = (
        np.hstack(
            [
                block.samples
                for _, block in form_part(capture, range(COUNT), own, expected).beam_blocks
            ]
        )
        for own in (range(COUNT), range(30_000, COUNT))
    )
    assert part == pytest.approx(whole[:, 30_000:], abs=1e-7)
    assert abs(part.mean()) < 3e-4


@pytest.mark.parametrize("corrected", [False, True])
def test_the_simulator_s_offsets_give_no_bearing_live(luneburg, corrected):
    errors = {"dc_offset_dbfs": -30}
    emitter = {"azimuth_deg": 12, "frequency_hz": 434e6, "level_dbfs": -35}
    source = scene(emitter, noise_dbfs=-35, errors=errors, dc_correction=corrected)
    write_station("s.toml", source=source, **BARE)
    summary = luneburg(
        "run", "s.toml", "--duration", 0.1, "--bearings", "music", "--out", "o", "--json"
    ).json
    assert azimuths(summary) == pytest.approx([12], abs=0.5)
    assert (abs(read_beam("o/main")[0].mean()) < 3e-4) == corrected


def test_a_wave_at_the_centre_passes_beside_offsets_in_published(luneburg):
    emitter = {"azimuth_deg": 2, "level_dbfs": -10}
    write_station("plain.toml", source=scene(emitter))
    offsets = {"errors": {"dc_offset_dbfs": -60}, "dc_correction": True}
    write_station("offsets.toml", source=scene(emitter, **offsets))
    for name in ("plain", "offsets"):
        assert luneburg("run", f"{name}.toml", "--duration", 0.1, "--out", name).code == 0
    plain, beside = (read_beam(f"{name}/main")[0][100:-100] for name in ("plain", "offsets"))
    assert abs(beside - plain).max() < 0.02 * abs(plain).min()


@pytest.mark.parametrize("own_correction", [False, True])
def test_any_radio_s_offsets_are_taken_out(luneburg, soapy_args, tmp_path, own_correction):
    table = write_table(tmp_path / "noise", NOISE - NOISE.mean(axis=1, keepdims=True))
    args = soapy_args("a", channels=3, table=table, dc=900, no_dc_mode=int(not own_correction))
    write_station("s.toml", source=[{"kind": "soapy", "args": args, "channels": [0, 1, 2]}], **BARE)
    options = "--duration", 0.2, "--bearings", "music", "--out", "o", "--record", "--json"
    assert azimuths(luneburg("run", "s.toml", *options).json) == []
    recorded = np.fromfile("o/feeds.sigmf-data", "<i2").reshape(-1, 3, 2).mean(axis=0) @ [1, 1j]
    assert abs(recorded) == pytest.approx([900 * (not own_correction)] * 3, abs=5)
    assert abs(read_beam("o/main")[0].mean()) < 2e-4


def test_a_calibration_is_the_same_with_offsets_stronger_than_its_noise(luneburg):
    planted = {"phase_deg": [0, 70, -120], "delay_samples": [0, 0.4, -1.3], "dc_offset_dbfs": -20}
    source = scene(noise_dbfs=-55, errors=planted, noise_source={"level_dbfs": -35})
    write_station("s.toml", source=source, **BARE)
    assert luneburg("calibrate", "s.toml", "--out", "c.json").code == 0
    found = np.array(
        [each.values for each in load_setup("s.toml", Path("c.json")).calibration.channels]
    )
    assert found[:, 0] == pytest.approx(planted["delay_samples"], abs=0.005)
    assert found[:, 1] == pytest.approx(planted["phase_deg"], abs=0.3)


def test_the_window_and_a_survey_leave_offsets_out(tmp_path):
    setup = load_setup(write_station(tmp_path / "s.toml", source=None, **BARE))
    idle, lit = (
        Block(0, (NOISE + UNLIKE + extra).astype(np.complex64), setup.tuning)
        for extra in (0, wave(-25, 0.02, 150e3))
    )
    scanner, (beam,) = Scanner(setup.geometry, setup.lens, 433.92e6, "music"), setup.station.beam
    assert scanner.look(idle, setup, beam, SPANS_S[0]).bearings == ()
    (bearing,) = scanner.look(lit, setup, beam, SPANS_S[0]).bearings
    assert bearing.azimuth_deg == pytest.approx(-25, abs=1.5)

    reader = PointReader(SurveyOptions("s.toml", Path("survey.json")))
    reader.listen_to(StreamInfo(3, setup.tuning))
    reading = reader.read(0, [(lit, setup)])
    voltages = reading.signal.voltages
    assert reading.fault is None
    assert voltages / voltages[0] == pytest.approx(wave(-25, 1, 150e3)[:, 0], abs=0.03)
