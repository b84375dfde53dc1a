"""Captures of the served channels alone, and of one beam."""

from pathlib import Path

import numpy as np
import pytest
from scipy.special import jv

from calibration.file import load_calibration
from hardware.captures import open_capture
from receiver.replay.player import Replay
from receiver.window.files import save_station
from tests.dsp.refusals import refused
from tests.hardware.captures.writers import heimdall_frame, noise, samples_of
from tests.stations import write_station

HYDROGEN_HZ = 1_420_405_752
SERVED = [1, 3, 4, 5, 7]
ARRAY = {"spacing_m": [1.1, 1.65], "feed_angles_deg": [-12, 0, 12]}
LENS = {"model": "aperture", "diameter_m": 1.0}
TUNED = ("--sample-rate", 2.4e6, "--center", HYDROGEN_HZ)
RNG = np.random.default_rng(1)


def white(rows, length):
    return RNG.standard_normal((rows, 2 * length)).view(complex)


def wave(azimuth_deg, length=8192):
    """On A1's middle feed, A2's three and A3's middle one, by the aperture's closed form."""
    k, edge, azimuth = 2 * np.pi * HYDROGEN_HZ / 299_792_458, 10**-0.5, np.radians(azimuth_deg)
    offset = azimuth - np.radians([0, -12, 0, 12, 0])
    u = k * 0.5 * np.sin(offset)
    feed = np.cos(offset) * (2 * edge * jv(1, u) / u + 4 * (1 - edge) * jv(2, u) / u**2)
    voltage = feed * np.exp(-1j * k * np.array([0, 1.1, 1.1, 1.1, 2.75]) * np.sin(azimuth))
    return 0.1 * np.outer(voltage, np.exp(0.3j * np.arange(length))) + 0.005 * white(5, length)


def test_a_krakens_heimdall_recording_calibrates_and_replays(luneburg):
    phases_deg = np.array([0, 70, -120, 15, 160])
    errors = np.exp(1j * np.radians(phases_deg))[:, None]
    lit = 0.1 * white(1, 8192) + 0.005 * white(5, 8192)
    tuned = {"rate": 2_400_000, "center": HYDROGEN_HZ}
    frames = [heimdall_frame(errors * lit, 0, kind=3, noise=1, **tuned)]
    frames += [heimdall_frame(errors * wave(4), n, over=4 * (n == 2), **tuned) for n in (1, 2)]
    Path("x.iqf").write_bytes(b"".join(frames))
    made = luneburg("calibrate", "kraken", "--capture", "x.iqf", "--out", "c.json")
    assert (made.code, list(made.notice("served_channels").channels)) == (0, SERVED)
    calibration = load_calibration(Path("c.json"))
    assert list(calibration.connected) == SERVED
    assert [calibration.channels[k].phase_deg for k in SERVED] == pytest.approx(phases_deg, abs=0.2)
    options = "--station kraken --calibration c.json --bearings music --out out --record --json"
    (bearing,) = luneburg("replay", "x.iqf", *options.split()).json["bearings"]
    assert bearing["azimuth_deg"] == pytest.approx(4, abs=0.02)
    assert open_capture("out").segments[-1].clipped == (4,)


def test_served_channels_are_in_the_order_of_the_radios(luneburg):
    places = [("A3", [1]), ("A2", [2, 0]), ("A1", [1])]
    radios = [
        {"kind": "soapy", "args": f"driver=none,serial={lens}", "lens": lens, "feeds": feeds}
        | {"channels": list(range(len(feeds)))}
        for lens, feeds in places
    ]
    station = write_station("s.toml", array=ARRAY, source=radios)
    np.save("x.npy", x := noise(4))
    assert (
        luneburg("replay", "x.npy", "--station", station, *TUNED, "--out", "o", "--record").code
        == 0
    )
    expected = np.zeros((9, x.shape[1]), x.dtype)
    expected[[7, 5, 3, 1]] = x
    assert np.array_equal(samples_of(open_capture("o")), expected)
    np.save("x.npy", noise(5))
    assert "has 5" in luneburg("replay", "x.npy", "--station", station, *TUNED).notice(
        "other_channel_count"
    )


@pytest.mark.parametrize("method", ["cosine", "designed", "adaptive"])
def test_one_channel_passes_as_the_beam_that_it_is(luneburg, method):
    beams = [{"name": name, "method": method, "steer_deg": 7} for name in ("north", "south")]
    station = write_station("s.toml", array=ARRAY, lens=LENS, beam=beams)
    (x := noise(1, 5000)).tofile("south.cf32")
    arguments = ("replay", "south.cf32", "--station", station, *TUNED)
    outcome = luneburg(*arguments, "--out", "out", "--record")
    assert outcome.code == 0
    assert "‹channels› 9" in outcome.notice("formed_beam")
    assert luneburg("replay", "out", "--out", "again").code == 0
    for folder in ("out", "again"):
        assert np.abs(samples_of(open_capture(f"{folder}/south")) - x).max() < 1e-6
    assert not list(Path("out").glob("north*"))
    assert luneburg(*arguments, "--bearings", "music").codes[-1] == "one_channel"


def test_a_recorded_beam_replays_without_being_narrowed_again(luneburg):
    narrow = {"name": "line", "frequency_hz": HYDROGEN_HZ + 3e5, "bandwidth_hz": 2e5}
    station = write_station("s.toml", array=ARRAY, beam=[{"name": "wide"}, narrow])
    np.save("x.npy", noise(9, 20_000))
    assert luneburg("replay", "x.npy", "--station", station, *TUNED, "--out", "out").code == 0
    assert luneburg("replay", "out/line", "--out", "again").notice("formed_beam").level == "info"
    first, second = open_capture("out/line"), open_capture("again/line")
    assert second.tuning_at(second.start) == first.tuning_at(first.start)
    assert np.abs(samples_of(second) - samples_of(first)).max() < 1e-6
    assert "other_channel_count" in luneburg("replay", "out/line", "--station", station).codes


def test_the_stand_in_array_of_a_formed_beam_never_replaces_a_station(tmp_path):
    station = Path(write_station(tmp_path / "s.toml", array=ARRAY))
    np.save(tmp_path / "x.npy", noise(1))
    setup = Replay(tmp_path / "x.npy", station).open().setup_at(0)
    with refused("formed_beam"):
        save_station(setup, None, str(station), station)
