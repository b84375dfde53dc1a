"""`luneburg calibrate --capture`, as a user runs it."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

from calibration.file import load_calibration
from hardware.captures.recorder.recorder import Recorder
from hardware.source import Block, Mark, Tuning
from tests.calibration.signals import noise
from tests.receiver.procedures.calibrate.bench import TOLERANCE, assert_right


def test_a_capture_needs_no_station_rate_or_frequency(luneburg, four):
    result = luneburg("calibrate", "--capture", "x.npy", "--out", "c.json", "--json").json
    rows = [[c["delay_samples"], c["phase_deg"], c["gain_db"]] for c in result["channels"]]
    assert (np.abs(rows - four[0]) < TOLERANCE).all()
    assert result["channels"][1]["coherence"] == pytest.approx(100 / 101, abs=0.002)
    assert (result["reference"], result["center_hz"], result["files"]) == (0, None, ["c.json"])
    assert_right("c.json", four[0])


def test_the_report_and_its_plot(luneburg, four):
    np.save("x.npy", four[1] * np.array([[1], [1], [0.1], [1]], np.float32))
    done = luneburg("calibrate", "--capture", "x.npy", "--plot", "p.png", "--reference", 1)
    assert "4 of 4 channels against channel 1" in done.out
    assert done.notice("channel_suspect").channels == (2,)
    assert "Suspect channel 2: gain" in done.out
    assert "(probably -6" in done.out
    assert imread("p.png")[..., :3].std() > 0.05


@pytest.mark.parametrize(
    ("name", "delay_samples", "phase_deg"),
    [
        ("simo_24_32_145", [-0.72], [-176]),
        (
            "mimo_60_145_try_2",
            [1.22, 1.31, 0.81, 1.09, 0.97, -0.08, 1.30],
            [-76, 117, -116, -26, 149, 160, -23],
        ),
    ],
)
def test_real_captures_agree_with_plain_correlation(
    luneburg, shared, name, delay_samples, phase_deg
):
    path = shared / f"captures/renew/{name}.mat"
    channels = luneburg("calibrate", "--capture", path, "--json").json["channels"][1:]
    assert [c["delay_samples"] for c in channels] == pytest.approx(delay_samples, abs=0.03)
    assert [c["phase_deg"] for c in channels] == pytest.approx(phase_deg, abs=2)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x: x * np.array([[1], [1], [0], [1]]), ("channel_silent", (2,))),
        (
            lambda x: np.vstack([x[:3], np.clip(x[3].real, -1, 1) + 1j * x[3].imag]),
            ("channel_clipped", (3,)),
        ),
        (lambda x: noise(np.random.default_rng(1), 4, 8192), ("nothing_found", (0, 1, 2, 3))),
        (lambda x: x[:, :1] * np.exp(0.3j * np.arange(8192)), ("only_a_tone", (0, 1, 2, 3))),
    ],
)
def test_a_failure_names_the_channel_and_leaves_the_old_file(luneburg, four, spoil, cause):
    np.save("x.npy", spoil(four[1]).astype(np.complex64))
    Path("c.json").write_text("old")
    done = luneburg("calibrate", "--capture", "x.npy", "--out", "c.json", "--overwrite", "--json")
    assert (done.code, Path("c.json").read_text()) == (1, "old")
    assert done.notice(cause[0]).channels == done.notice("calibration_failed").channels == cause[1]
    result = json.loads(done.out)
    assert not result["ok"]
    assert [each["code"] for each in result["notices"]][-2:] == [cause[0], "calibration_failed"]
    assert result["channels"][result["failed"][0]]["phase_deg"] is None


def test_a_capture_s_radios_may_have_started_a_second_apart(luneburg):
    rng = np.random.default_rng(3)
    source = noise(rng, 5_000_000)
    stream = np.array([source[2_400_000:], 1j * source[:2_600_000]])
    stream[:, :2_300_000] *= 0.5  # only the samples that overlap may be used
    stream[0, :200_000] *= 2
    np.save("x.npy", stream)
    result = luneburg("calibrate", "--capture", "x.npy", "--samples", 8192, "--json").json
    row = result["channels"][1]
    values = [row["delay_samples"], row["phase_deg"], row["gain_db"]]
    assert values == pytest.approx([2_400_000, 90, 0], abs=0.01)


def write_doubtful_captures():
    rng = np.random.default_rng(3)

    def white(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    def word(longest):
        return "".join(rng.choice([*"abcdefghijklmnopqrs"], rng.integers(3, longest)))

    def cs8(x):
        return np.ascontiguousarray(x.T).view(float).round().astype(np.int8).tobytes()

    Path("weak.cs8").write_bytes(cs8(8.5 * (white(2, 24_000) + 0.28 * white(24_000))))
    common = white(5150)
    far = np.array([common[150 - lag :][:5000] for lag in (0, 150, 80)]) + 0.15 * white(3, 5000)
    np.save("far.npy", (0.07 * far).astype(np.complex64))
    # Both channels would find the same text in a header that is taken for samples.
    lines = (f"{word(10).upper():<14}{rng.integers(9999):<22}# {word(30)}\n" for _ in range(30))
    header = "".join(["FREQ 1420 # MHz\n", *lines]).encode().ljust(4096, b"\0")
    Path("two.dada").write_bytes(header + cs8(3 * white(2, 16_000)))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("weak.cs8 --channels 2", "signal_weak"),
        ("far.npy --max-delay 100", "delay_beyond_limit"),
        ("two.dada --format cs8 --channels 2 --skip-bytes 0", "signal_brief"),
        ("two.dada --format cs8 --channels 2 --skip-bytes 4096", "nothing_found"),
    ],
)
def test_a_capture_that_cannot_give_a_calibration_fails(luneburg, arguments, cause):
    write_doubtful_captures()
    done = luneburg("calibrate", "--capture", *arguments.split(), "--out", "c.json")
    assert (done.code, cause in done.codes, Path("c.json").exists()) == (1, True, False)


def test_invalid_values_are_left_out_and_counted(luneburg, four):
    truth, stream = four
    stream[1, 3000:3600], stream[3, 77] = np.nan, 1e25
    np.save("x.npy", stream)
    done = luneburg("calibrate", "--capture", "x.npy", "--out", "c.json", "--json")
    assert (done.notice("invalid_values").channels, "601" in done.err) == ((1, 3), True)
    assert done.json["suspects"] == []
    assert_right("c.json", truth)


def test_a_recording_s_calibration_has_the_time_of_its_first_sample_on_noise(luneburg, four):
    start_ns, tuning = 1_700_000_000 * 10**9, Tuning(1e9, 1e6)
    sky = noise(np.random.default_rng(0), 4, 5000)
    with closing(Recorder(Path("r"), state=None, description="", live=False)) as recorder:
        recorder.write(Block(0, sky, tuning, time_ns=start_ns))
        recorder.write(Block(5000, four[1], tuning, 1, start_ns + 5_000_000, Mark.CALIBRATING))
    assert luneburg("calibrate", "--capture", "r.sigmf-meta", "--out", "c.json").code == 0
    assert load_calibration(Path("c.json")).time_ns == start_ns + 5_000_000
    assert_right("c.json", four[0])
