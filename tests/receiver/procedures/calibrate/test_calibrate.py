"""`luneburg calibrate` on captures and on the simulator, as a user runs it."""

import json
import os
import signal
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from matplotlib.image import imread

from calibration.file import load_calibration, save_calibration
from hardware.captures.recorder import Recorder
from hardware.simulator.errors import planted_errors
from hardware.simulator.scene import Scene
from hardware.simulator.source import Simulator
from hardware.source import Block, Mark, Tuning
from tests.calibration.signals import calibration_of, errors, noise, planted, received
from tests.stations import read_beam, scene, write_station

ERRORS = {"delay_samples": 20, "phase_deg": 180, "gain_db": 3}
NINE = {"spacing_m": [150.0, 300.0], "feeds": 3, "span_deg": [-30, 30]}
TOLERANCE = np.array([0.004, 0.35, 0.06])


def station(*emitters, name="s.toml", tables=None, **keys):
    """Writes nine channels with planted errors, at 20 dB SNR, and returns the errors."""
    keys = {"seed": 5, "noise_dbfs": -40, "errors": ERRORS, "noise_source": {}} | keys
    (source,) = scene(*emitters, **{key: v for key, v in keys.items() if v is not None})
    tables = {"array": NINE, "calibration": {"samples": 8192}} | (tables or {})
    write_station(name, source=[source], **tables)
    return np.transpose(planted_errors(Scene(**source), 3 * tables["array"]["feeds"]))


def assert_right(path, truth, channels=None, tolerance=TOLERANCE):
    calibration = load_calibration(Path(path))
    assert calibration.measured == tuple(range(len(truth)) if channels is None else channels)
    error, _ = errors(calibration.channels, truth, calibration.reference)
    assert (np.abs(error[list(calibration.measured)]) < tolerance).all()


@pytest.fixture
def four(luneburg):
    rng = np.random.default_rng(2)
    truth = planted(rng, 4, 300)
    stream = received(rng, truth, 8192, 20)
    np.save("x.npy", stream)
    return truth, stream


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
    assert "Suspect channel 2: gain" in done.out
    assert "cancel to -6" in done.out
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
        (lambda x: x * np.array([[1], [1], [0], [1]]), "channel 2: no signal"),
        (
            lambda x: np.vstack([x[:3], np.clip(x[3].real, -1, 1) + 1j * x[3].imag]),
            "channel 3: clip",
        ),
        (lambda x: noise(np.random.default_rng(1), 4, 8192), "channels 0-3: no signal in common"),
        (lambda x: x[:, :1] * np.exp(0.3j * np.arange(8192)), "channels 0-3: only a tone"),
    ],
)
def test_a_failure_names_the_channel_and_leaves_the_old_file(luneburg, four, spoil, cause):
    np.save("x.npy", spoil(four[1]).astype(np.complex64))
    Path("c.json").write_text("old")
    done = luneburg("calibrate", "--capture", "x.npy", "--out", "c.json", "--overwrite", "--json")
    assert (done.code, Path("c.json").read_text()) == (1, "old")
    assert cause in done.err
    result = json.loads(done.out)
    assert not result["ok"]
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


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("weak-coherence/weak.cs8 --channels 2", "too weak"),
        ("max-delay-exceeded/far.npy --max-delay 100", "channel 1: its delay of 150"),
        ("header-as-samples/two.dada --format cs8 --channels 2 --skip-bytes 0", "channels 0-1"),
        ("header-as-samples/two.dada --format cs8 --channels 2 --skip-bytes 4096", "in common"),
    ],
)
def test_captures_that_once_passed_fail(luneburg, shared, arguments, cause):
    name, *more = arguments.split()
    done = luneburg("calibrate", "--capture", shared / "cases" / name, *more, "--out", "c.json")
    assert (done.code, cause in done.err, Path("c.json").exists()) == (1, True, False)


def test_invalid_values_are_left_out_and_counted(luneburg, four):
    truth, stream = four
    stream[1, 3000:3600], stream[3, 77] = np.nan, 1e25
    np.save("x.npy", stream)
    done = luneburg("calibrate", "--capture", "x.npy", "--out", "c.json", "--json")
    assert "601 invalid values (not finite, or absurdly large) in channels 1, 3" in done.err
    assert done.json["suspects"] == []
    assert_right("c.json", truth)


@pytest.mark.parametrize(
    "arguments",
    [
        "s.toml --out s.toml",
        "s.toml --out ./link.json",
        "s.toml --fixed-path t.csv --out t.csv",
        "s.toml --noise-path t.csv --out t.csv",
        "s.toml --verify c.svg --plot c.svg",
        "s.toml --extend c.svg --out d.json --plot c.svg",
        "--capture x.npy --plot link.png",
        "s.partial --ways 4 --restart --no-wait --out s",
        "own.toml",
    ],
)
def test_no_output_replaces_an_input(luneburg, four, arguments):
    station()
    station(name="s.partial")
    station(name="own.toml", tables={"calibration": {"file": "own.toml"}})
    Path("t.csv").write_text("channel,gain_db\n1,-2\n")
    Path("link.json").symlink_to("s.toml")
    Path("link.png").hardlink_to("x.npy")
    save_calibration(calibration_of([(0, 0, 0)] * 9), Path("c.svg"))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    done = luneburg("calibrate", *arguments.split(), "--overwrite")
    assert (done.code, "an input of this command" in done.err) == (2, True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_dead_reference_may_be_left_out(luneburg):
    truth = station(errors=ERRORS | {"dead": [0]})
    assert "channel 0" in luneburg("calibrate", "s.toml", "--out", "c.json").err
    assert not Path("c.json").exists()
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--allow-dead", "--json")
    assert (done.json["reference"], done.json["failed"]) == (1, [0])
    assert "channel 1 takes its place" in done.err
    assert_right("c.json", truth, range(1, 9))


def test_live_it_writes_the_station_s_own_file_with_its_conditions(luneburg):
    truth = station(tables={"calibration": {"file": "c.json", "samples": 8192}})
    assert luneburg("calibrate", "s.toml").code == 0
    assert_right("c.json", truth)
    saved = json.loads(Path("c.json").read_text())
    assert (saved["center_hz"], saved["sample_rate_hz"]) == (1e6, 200e3)
    assert (saved["devices"], saved["radio_gain_db"]) == (["simulator, seed 5"], [0] * 9)
    again = luneburg("calibrate", "s.toml")
    assert (again.code, "--overwrite" in again.err) == (2, True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interruption_switches_the_noise_off_and_leaves_the_file(luneburg, monkeypatch, number):
    switched = []
    station()
    Path("c.json").write_text("old")
    monkeypatch.setattr(Simulator, "read", lambda _: os.kill(os.getpid(), number))
    monkeypatch.setattr(Simulator, "switch_noise", lambda _, on: switched.append(on))
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--overwrite")
    assert (done.code, switched, Path("c.json").read_text()) == (1, [True, False], "old")


@pytest.mark.parametrize("channel", [0, 4])
def test_verify_names_the_channel_that_moved(luneburg, channel):
    truth = station()
    luneburg("calibrate", "s.toml", "--out", "c.json")
    lists = dict(zip(ERRORS, truth.T.tolist(), strict=True))
    station(seed=6, errors=lists)
    same = luneburg("calibrate", "s.toml", "--verify", "c.json")
    assert (same.code, "c.json holds" in same.out, "seed 6" in same.err) == (0, True, True)
    lists["phase_deg"][channel] += 2
    station(errors=lists)
    moved = luneburg("calibrate", "s.toml", "--verify", "c.json", "--json")
    rows = json.loads(moved.out)["channels"]
    assert (moved.code, [row["channel"] for row in rows if row["changed"]]) == (1, [channel])
    assert rows[channel]["change"]["phase_deg"] == pytest.approx(2, abs=0.1)
    station(errors=ERRORS | {"dead": [3]})
    assert "channel 3: no signal" in luneburg("calibrate", "s.toml", "--verify", "c.json").err


def test_groups_of_one_s_own_are_joined_through_a_shared_channel(luneburg):
    truth = station(noise_source={"channels": [0, 1, 2, 3, 4]})
    assert luneburg("calibrate", "s.toml", "--only", "0-4", "--out", "c.json").code == 0
    station(noise_source={"channels": [4, 5, 6, 7, 8]})
    extend = ("calibrate", "s.toml", "--extend", "c.json", "--overwrite", "--only")
    untied = luneburg(*extend, "5-8")
    assert (untied.code, "such as channel 0" in untied.err) == (2, True)
    assert luneburg(*extend, "4,5-8").code == 0
    assert_right("c.json", truth)


def test_a_beacon_calibrates_the_feeds_that_it_lights(luneburg):
    Path("t.csv").write_text("channel,delay_ns,gain_db\n5,100,-2\n")
    truth = station({"kind": "noise", "azimuth_deg": 30}, noise_source=None)
    done = luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "c.json")
    assert "Not measured: channels 0-1, 3-4, 6-7" in done.out
    assert_right("c.json", truth, [2, 5, 8])
    # The beacon has come through the fixed paths, so they must not count a second time.
    luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "d.json", "--fixed-path", "t.csv")
    tuning = Tuning(1e6, 200e3)
    plain, with_path = (load_calibration(Path(n)).corrections(tuning) for n in ("c.json", "d.json"))
    assert np.array(with_path) == pytest.approx(np.array(plain), abs=1e-5)
    assert luneburg("calibrate", "s.toml", "--beacon", -30).code == 1


def test_what_a_beacon_shows_beyond_the_noise_outlasts_the_radios(luneburg, monkeypatch):
    render = Simulator.read

    def with_a_longer_cable(simulator):
        block = render(simulator)
        if Mark.CALIBRATING not in block.marks:
            block.samples[5] *= 0.5j
        return block

    monkeypatch.setattr(Simulator, "read", with_a_longer_cable)
    truth = station({"kind": "noise", "azimuth_deg": 30})
    assert luneburg("calibrate", "s.toml", "--beacon", 30, "--out", "c.json").code == 0
    assert_right("c.json", truth, [2, 5, 8])
    assert luneburg("calibrate", "s.toml", "--beacon", 30, "--verify", "c.json").code == 0
    truth = station(errors=ERRORS | {"phase_deg": 70})
    assert luneburg("calibrate", "s.toml", "--extend", "c.json", "--overwrite").code == 0
    _, factor = load_calibration(Path("c.json")).corrections(Tuning(1e6, 200e3))
    left = factor * 10 ** (truth[:, 2] / 20) * np.exp(1j * np.radians(truth[:, 1]))
    assert left[[5, 8]] / left[2] == pytest.approx([1 / 0.5j, 1], rel=0.01)


def test_a_beacon_is_walked_across_real_lenses(luneburg):
    tables = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 3, "span_deg": [-6, 6]},
        "lens": {"model": "aperture", "diameter_m": 2},
        "tuning": {"center_hz": 1420e6, "sample_rate_hz": 1e6},
    }
    for azimuth_deg, where in ((-3, ["--out"]), (3, ["--overwrite", "--extend"])):
        truth = station(
            {"kind": "noise", "azimuth_deg": azimuth_deg, "level_dbfs": -10},
            tables=tables,
            noise_source=None,
        )
        done = luneburg("calibrate", "s.toml", "--beacon", azimuth_deg, *where, "c.json")
        assert (done.code, done.err) == (0, "")
    assert_right("c.json", truth)


def test_fixed_paths_complete_what_the_noise_shows(luneburg):
    """The splitter is off on one channel and a feed's cable on another. The beam sees neither."""
    cable = {"delay_samples": [0] * 7 + [0.02, 0], "phase_deg": [0] * 7 + [-36, 0]}
    Path("sky.csv").write_text("channel;delay_ns\n7;100,0\n")
    Path("noise.csv").write_text("channel,phase_deg,loss_db\n4,25,2\n")
    port = {"phase_deg": [0] * 4 + [25] + [0] * 4, "gain_db": [0] * 4 + [-2] + [0] * 4}
    station(errors=port, noise_dbfs=-80)
    paths = ("--fixed-path", "sky.csv", "--noise-path", "noise.csv")
    assert (
        "Fixed paths of channels 4, 7"
        in luneburg("calibrate", "s.toml", *paths, "--out", "c.json").out
    )
    off_axis = {"level_dbfs": 0, "azimuth_deg": 0}
    beam = {"beam": [{"name": "main", "steer_deg": 30}], "calibration": {"automatic": False}}
    station(off_axis, errors=cable, noise_dbfs=-100, tables=beam)
    run = ("run", "s.toml", "--duration", 0.02, "--json")
    assert luneburg(*run).json["beams"][0]["power_dbfs"] > -20
    assert luneburg(*run, "--calibration", "c.json").json["beams"][0]["power_dbfs"] < -70


def test_a_running_receiver_calibrates_itself_and_records_it(luneburg):
    tones = [{"azimuth_deg": 30, "level_dbfs": 0}]
    truth = station(*tones, paced=True, noise_dbfs=-60, noise_source={"level_dbfs": -10})
    # A loaded computer needs longer for the estimate, which the stream does not wait for.
    for duration_s in (0.8, 4, 20):
        done = luneburg(
            "run",
            "s.toml",
            "--duration",
            duration_s,
            "--out",
            "o",
            "--record",
            "--overwrite",
            "--json",
        )
        if (power_dbfs := done.json["beams"][0]["power_dbfs"]) is not None:
            break
    assert "Calibrated 9 of 9" in done.err
    assert done.json["marked_samples"]["calibrating"] >= 8192
    samples, _ = read_beam("o/main")
    assert np.mean(np.abs(samples[1000:]) ** 2) > 1e-4  # the marked samples are in the file
    assert power_dbfs < -50  # and not in the result, where the tone is cancelled
    assert luneburg("calibrate", "--capture", "o/feeds.sigmf-meta", "--out", "c.json").code == 0
    assert_right("c.json", truth)
    replayed = luneburg("replay", "o/feeds.sigmf-meta", "--json").json
    assert replayed["beams"][0]["power_dbfs"] == pytest.approx(power_dbfs, abs=0.01)


PASSBAND = {"cutoff_error": 0.025, "echo_db": -28, "echo_samples": 4}
THREE = {"spacing_m": [150.0, 300.0], "feeds": 1}


def beam_of_a_wideband_wave_db(luneburg, *more):
    """What a beam that looks elsewhere leaves of noise from broadside, on s.toml's channels."""
    document = tomlkit.parse(Path("s.toml").read_text()).unwrap()
    wave = {"kind": "noise", "level_dbfs": 0, "bandwidth_hz": 160e3}
    document["source"][0] |= {"emitter": [wave], "noise_dbfs": -120}
    document["beam"] = [{"name": "main", "method": "cosine-wideband", "steer_deg": 60}]
    document["calibration"] = {"automatic": False}
    Path("sky.toml").write_text(tomlkit.dumps(document))
    result = luneburg("run", "sky.toml", "--duration", 0.05, "--json", *more).json
    return result["beams"][0]["power_dbfs"]


def test_unequal_passbands_are_corrected_by_default(luneburg):
    station(passband=PASSBAND, errors=None, tables={"array": THREE, "calibration": {}})
    done = luneburg("calibrate", "s.toml", "--out", "c.json", "--plot", "p.png")
    assert "262,14" in done.out
    assert "correct the passband of channels 0-2" in done.out
    assert json.loads(Path("c.json").read_text())["version"] == 2
    assert imread("p.png")[..., :3].std() > 0.05
    assert beam_of_a_wideband_wave_db(luneburg) > -40
    assert beam_of_a_wideband_wave_db(luneburg, "--calibration", "c.json") < -60
    assert luneburg("calibrate", "s.toml", "--verify", "c.json", "--samples", 8192).code == 0


def test_unequal_passbands_are_corrected_group_by_group(luneburg):
    station(passband=PASSBAND, errors=None, noise_dbfs=-60, tables={"array": THREE})
    assert luneburg("calibrate", "s.toml", "--ways", 2, "--no-wait", "--out", "c.json").code == 0
    assert beam_of_a_wideband_wave_db(luneburg, "--calibration", "c.json") < -60


def test_a_recording_s_calibration_has_the_time_of_its_first_sample_on_noise(luneburg, four):
    start_ns, tuning = 1_700_000_000 * 10**9, Tuning(1e9, 1e6)
    sky = noise(np.random.default_rng(0), 4, 5000)
    with closing(Recorder(Path("r"), state=None, description="", live=False)) as recorder:
        recorder.write(Block(0, sky, tuning, time_ns=start_ns))
        recorder.write(Block(5000, four[1], tuning, 1, start_ns + 5_000_000, Mark.CALIBRATING))
    assert luneburg("calibrate", "--capture", "r.sigmf-meta", "--out", "c.json").code == 0
    assert load_calibration(Path("c.json")).time_ns == start_ns + 5_000_000
    assert_right("c.json", four[0])


def test_a_calibration_from_other_settings_is_refused_or_warned_of(luneburg):
    station()
    luneburg("calibrate", "s.toml", "--out", "c.json")
    run = ("run", "s.toml", "--duration", 0.01, "--calibration", "c.json")
    station(noise_source=None, tables={"tuning": {"center_hz": 1.01e6, "sample_rate_hz": 200e3}})
    assert (luneburg(*run).code, "1,010,000 Hz" in luneburg(*run).err) == (0, True)
    assert luneburg("calibrate", "s.toml", "--extend", "c.json", "--overwrite").code == 2
    station(tables={"tuning": {"center_hz": 1e6, "sample_rate_hz": 100e3}})
    assert (luneburg(*run).code, "100,000" in luneburg(*run).err) == (2, True)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("", "STATION"),
        ("--capture x.npy --beacon 3", "needs the array"),
        ("--capture x.npy --only 0,9", "channel 9"),
        ("--capture x.npy --only 3-1", "--only"),
        ("--capture x.npy --only 2", "two or more"),
        ("--capture x.npy --reference 4", "channel 4"),
        ("--capture x.npy --samples 10", "--samples"),
        ("--capture x.npy --out x.npy --overwrite", "part of the capture"),
        ("--capture x.npy --out nowhere/c.json", "no such folder"),
        ("--capture x.npy --plot p.doc", ".png"),
        ("--capture x.npy --verify x.npy", "x.npy"),
        ("--capture x.npy --fixed-path none.csv", "none.csv"),
        ("published --capture x.npy", "4 channels and published has 273"),
        ("published --samples 16000000", "past the limit"),
        ("published --ways 4", "--out"),
        ("published --channels 4", "--only"),
    ],
)
def test_bad_input_is_refused(luneburg, four, arguments, words):
    done = luneburg("calibrate", *arguments.split())
    assert (done.code, done.out) == (2, "")
    assert words in done.err
