"""RTL-SDR stations on Debian's own SoapyRTLSDR and librtlsdr, over an imitation of libusb."""

from contextlib import closing

import numpy as np
import pytest

from dsp.errors import RunError
from hardware.source import Mark
from receiver.beams.warnings import beam_warnings
from receiver.observation.commands import Switch
from receiver.observation.observation import open_station
from receiver.observation.sources import open_source
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.kraken import (
    AMPLITUDE,
    GAINS,
    calibration_errors,
    plane_wave,
    plug_in,
    served,
    single_lens,
)
from tests.manual import exercise, ideal_level, station_files
from tests.standins import fixtures
from tests.standins.bench import TONE_CYCLES
from tests.standins.dongles import SERIALS
from tests.stations import Collector, read_beam, write_station

dongles = fixtures.dongles

FILES = {name: text for name, text in station_files().items() if "rtlsdr" in text}
FILES["single-lens"] = single_lens()
# The 8-bit samples carry noise of about this much. The beam has 0.3 to 0.5.
TOLERANCE = 0.008


def station(name, folder):
    path = folder / "station.toml"
    path.write_text(FILES[name])
    return path, load_setup(path)


def test_five_dongles_open_every_time_and_are_exclusive(dongles):
    setup = load_setup("kraken")
    plug_in(dongles, setup)
    with closing(open_source(setup)) as source:
        assert [device[:5] for device in source.info.devices] == ["R820T"] * 5
        assert source.info.tuning == setup.tuning
        with pytest.raises(RunError, match="no other program has it"):
            open_source(setup.with_tables(source=setup.state["station"]["source"][:1]))
    open_source(setup).close()


def test_dongles_that_start_far_apart_calibrate_and_outlast_an_unplugging(dongles):
    setup, told, beams = load_setup("kraken"), [], Collector()
    plug_in(dongles, setup, starts_s=(0.2, 0.5, 0.0, 0.013, 0.37))

    def receive_until_calibrated():
        blocks = beams.blocks["main"]
        blocks.clear()
        while not (any(Mark.CALIBRATING in b.marks for b in blocks) and not blocks[-1].marks):
            assert observation.step(), told
        errors = abs(calibration_errors(dongles, observation.setup)).max(axis=0)
        assert (errors < [0.01, 0.5, 0.1]).all(), errors
        # A designed beam has a gain of 1 where it is steered.
        error = abs(np.concatenate([b.samples[0] for b in blocks if not b.marks])) - AMPLITUDE
        assert np.sqrt(np.mean(error**2)) < TOLERANCE
        return blocks

    with closing(open_station(setup, told.append, duration_s=200)) as observation:
        observation.products.attach(beams)
        receive_until_calibrated()
        assert np.ptp([dongles.latest(serial, "start") for serial in SERIALS]) > 0.3 * 2.4e6

        dongles.unplug("1003")
        while "finds no radio" not in " ".join(observation.status.notices):
            assert observation.step(), told
        dongles.plug("1003", plane_wave(setup, 0.0)[served(setup)[3]], GAINS[3])
        assert any(Mark.LOST in block.marks for block in receive_until_calibrated())
        assert observation.status.lost_samples > 0
    assert not dongles.noise_on
    # Linux allows all USB transfers 16 MiB together.
    assert sum(dongles.latest(serial, "queued_bytes") for serial in SERIALS) < 16 << 20


@pytest.mark.parametrize("name", FILES)
def test_a_station_file_forms_the_right_beam_or_flags_it(name, dongles, tmp_path, caplog):
    path, setup = station(name, tmp_path)
    # The ideal lenses of the manual's file receive from their feed's own direction alone.
    azimuth_deg = 1.5 if setup.station.lens.diameter_m else 0.0
    plug_in(dongles, setup, azimuth_deg)
    tone = np.exp(2j * np.pi * TONE_CYCLES * np.arange(4000))
    level = ideal_level(path, np.outer(plane_wave(setup, azimuth_deg), tone))
    assert level > 0.2
    exercise(path, lambda: dongles.overflow("1001"), level, TOLERANCE)
    assert "overflow" in caplog.text
    assert "cannot set dithering = false" in caplog.text
    assert not dongles.noise_on


def test_the_dongles_offset_is_out_of_the_beam_and_stays_in_the_8_bit_recording(luneburg, dongles):
    dongles.plug("1000", sky=0)
    radio = {"kind": "soapy", "args": "driver=rtlsdr,serial=1000", "lens": "A2", "feeds": [0]}
    tables = {
        "array": {"spacing_m": [1, 1], "feeds": 1},
        "tuning": {"center_hz": 1e9, "sample_rate_hz": 1e6},
    }
    write_station("s.toml", source=[radio], **tables)
    assert luneburg("run", "s.toml", "--duration", 0.3, "--out", "live", "--record").code == 0
    assert luneburg("replay", "live", "--out", "again").code == 0
    assert luneburg("replay", "live", "--out", "kept", "--no-dc-correction").code == 0

    counts = np.fromfile("live/feeds.sigmf-data", np.int8).reshape(-1, 3, 2)[:, 1]
    assert counts.mean(axis=0) == pytest.approx([-0.6, -0.6], abs=0.02)
    live, again, kept = (read_beam(f"{name}/main")[0] for name in ("live", "again", "kept"))
    assert np.array_equal(live, again)
    assert abs(kept.mean()) > kept.std()
    assert abs(live.mean()) < 0.02 * live.std()


def test_the_preset_keeps_the_tuners_centre_off_the_hydrogen_line():
    tuning = load_setup("kraken").tuning
    assert 400e3 < abs(1420.405752e6 - tuning.center_hz) < tuning.sample_rate_hz / 4


def test_the_preset_and_the_manual_each_have_a_station():
    assert len(FILES) >= 3
    assert "kraken" in FILES


@pytest.mark.parametrize(("name", "angles"), [("kraken", "-12°, 12°."), ("single-lens", "-24°, ")])
def test_only_a_cosine_beam_is_warned_of(name, angles, tmp_path):
    setup = station(name, tmp_path)[1]
    assert beam_warnings(setup, setup.tuning) == []
    (warning,) = beam_warnings(setup.with_tables(beam=[{"method": "cosine"}]), setup.tuning)
    assert f"nor its nulls at {angles}" in warning


def test_a_single_lens_gives_a_bearing_between_its_feeds(dongles, tmp_path):
    setup = station("single-lens", tmp_path)[1]
    plug_in(dongles, setup, azimuth_deg=-16.5)
    with closing(open_station(setup, print, duration_s=200)) as observation:
        observation.deliver(
            ProductOptions(tmp_path / "out", iq=False, integrate_s=0.1, bearings="music")
        )
        while not (bearings := observation.summary()["bearings"]):
            assert observation.step()
    assert [row["azimuth_deg"] for row in bearings[:1]] == pytest.approx([-16.5], abs=0.1)


def test_a_run_that_switches_its_tuning_calibrates_at_each_one(dongles):
    setup, told, beams = load_setup("kraken"), [], Collector()
    plug_in(dongles, setup)
    with closing(open_station(setup, told.append, 200, None, Switch(600e3, 0.2))) as observation:
        observation.products.attach(beams)
        for offset_hz in (0, 600e3, 0):
            blocks, center_hz = beams.blocks["main"], setup.tuning.center_hz + offset_hz
            blocks.clear()
            while not (
                blocks and not blocks[-1].marks and blocks[-1].tuning.center_hz == center_hz
            ):
                assert observation.step(), told
            errors = abs(calibration_errors(dongles, observation.setup)).max(axis=0)
            assert (errors < [0.01, 0.5, 0.1]).all(), errors
        summary = observation.summary()
    assert summary["switches"] == 2
    assert 0.1 < summary["switching_lost_share"] < 1
