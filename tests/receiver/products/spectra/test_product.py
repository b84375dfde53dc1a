import csv
import threading
from dataclasses import replace
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time

from dsp.spectral.spectrometer import Spectrometer
from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver import Receiver
from receiver.products.options import ProductOptions
from receiver.products.spectra.product import Spectra
from receiver.station.setup import load_setup
from tests.skies import SITE, broadside, lsrk_km_s
from tests.stations import scene, write_station

SETUP = load_setup("published")
BEAM = SETUP.station.beam[0]
TUNING = Tuning(1420.405752e6, 1000.0)
INFO = StreamInfo(273, TUNING)
ONE_FEED = {"spacing_m": [2.2, 3.3], "feeds": 1}
SLOW = {"center_hz": 1420.4e6, "sample_rate_hz": 100}


def rows(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_scatter_of_integrated_power_follows_the_radiometer_equation(luneburg):
    source = scene({"kind": "noise", "bandwidth_hz": 100e3, "level_dbfs": -20})
    write_station("s.toml", source=source, array={"spacing_m": [150, 300], "feeds": 1})
    options = "--integrate", 0.005, "--bins", 16, "--no-iq"
    assert luneburg("run", "s.toml", "--duration", 10, "--out", "out", *options).code == 0
    kinds = sorted(path.name.removeprefix("main.") for path in Path("out").iterdir())
    assert kinds == ["flags.csv", "power.csv", "spectra.csv"]
    assert list(rows("out/main.power.csv")[0])[-2:] == ["power_dbfs", "gain_db"]
    power = np.array([float(row["power"]) for row in rows("out/main.power.csv")])
    assert len(power) == 2000
    assert power.mean() == pytest.approx(0.01, rel=0.01)
    # 2,000 values give their own scatter to 1.6 %.
    assert power.std() / power.mean() == pytest.approx((100e3 * 0.005) ** -0.5, rel=0.05)


def test_a_line_is_at_its_sky_frequency_in_a_run_and_in_its_replay(luneburg):
    write_station(
        "s.toml",
        source=scene({"frequency_hz": 1.025e6, "level_dbfs": -10}),
        beam=[{"method": "cosine-wideband"}],
    )
    options = "--integrate", 0.05, "--bins", 64
    luneburg("run", "s.toml", "--duration", 0.1, "--out", "run", "--record", *options)
    luneburg("replay", "run", "--out", "replay", *options)
    for live, again in zip(
        rows("run/main.spectra.csv"), rows("replay/main.spectra.csv"), strict=True
    ):
        spectrum = {
            float(k) + float(live["center_hz"]): float(v) for k, v in list(live.items())[6:]
        }
        assert max(spectrum, key=spectrum.get) == 1.025e6
        assert sum(spectrum.values()) == pytest.approx(0.1, rel=1e-3)
        assert float(again["25000"]) == pytest.approx(float(live["25000"]), rel=1e-5)
        late = datetime.fromisoformat(again["utc"]) - datetime.fromisoformat(live["utc"])
        assert abs(late.total_seconds()) < 2e-6


def test_flagged_and_lost_samples_stay_out_of_the_rows(tmp_path):
    integration = Spectra(ProductOptions(tmp_path, integrate_s=1.0, bins=8), SETUP, INFO)

    def give(start, stop, level, marks=Mark.NONE, beam=BEAM):
        samples = np.full((1, stop - start), level, np.complex64)
        integration.beam(
            beam, Block(start, samples, TUNING, 1, 10**18 + start * 10**6, marks), SETUP
        )

    give(0, 400, 2)
    give(400, 600, 99, Mark.CLIPPED)
    give(700, 1000, 2)
    give(1000, 2000, 99, Mark.OUT_OF_SYNC)
    give(2000, 2500, 3)
    give(2500, 3000, 1, beam=BEAM.model_copy(update={"steer_deg": -5.0}))
    integration.close()
    found = [
        (r["utc"], r["steer_deg"], r["samples"], r["power"])
        for r in rows(tmp_path / "main.power.csv")
    ]
    assert found == [
        ("2001-09-09T01:46:40.000000Z", "0", "700", "4"),
        ("2001-09-09T01:46:41.000000Z", "0", "0", ""),
        ("2001-09-09T01:46:42.000000Z", "0", "500", "9"),
        ("2001-09-09T01:46:42.500000Z", "-5", "500", "1"),
    ]
    spectra = rows(tmp_path / "main.spectra.csv")
    assert (spectra[0]["center_hz"], spectra[0]["frames"], spectra[1]["0"]) == (
        "1420405752.0",
        "81",
        "",
    )
    assert sum(map(float, list(spectra[0].values())[6:])) == pytest.approx(4)
    assert sum(map(float, list(spectra[3].values())[6:])) == pytest.approx(1)


def test_rows_that_end_before_the_first_frame_are_counted_and_explained(luneburg):
    write_station("s.toml", array=ONE_FEED, tuning=SLOW)
    command = "run", "s.toml", "--duration", 1, "--bins", 16, "--no-iq", "--integrate"
    counted = luneburg(*command, 0.16, "--out", "a", "--json").json["rows_without_spectrum"]
    both = zip(rows("a/main.power.csv"), rows("a/main.spectra.csv"), strict=True)
    assert counted == [(p["samples"], s["frames"]) for p, s in both].count(("16", "0")) == 3
    assert "takes 64 unbroken samples" in luneburg(*command, 0.16, "--out", "b").out
    assert "no spectrum" not in luneburg(*command, 1, "--out", "c").out


def test_rows_carry_the_sky_position_of_their_middle_and_flags_lie_beside_the_data(luneburg):
    tone = {"frequency_hz": 1420.4e6 + 25, "level_dbfs": -20}
    source = scene(tone, noise_dbfs=-30, start_utc="2020-01-15T22:00:00Z")
    write_station("s.toml", array=ONE_FEED, site=SITE, tuning=SLOW, source=source)
    options = "--integrate", 60, "--bins", 16, "--no-iq", "--out", "out"
    assert luneburg("run", "s.toml", "--duration", 120, *options).code == 0
    power, spectra, flags = (rows(f"out/main.{k}.csv") for k in ("power", "spectra", "flags"))
    table = fits.getdata("out/main.fits", "SINGLE DISH", memmap=False)
    times = Time(["2020-01-15T22:00:30", "2020-01-15T22:01:30"])
    beam = broadside(times)
    assert list(power[0])[7:-1] == [
        "power_dbfs",
        "ra_deg",
        "dec_deg",
        "l_deg",
        "b_deg",
        "lsrk_km_s",
    ]
    for key, column, expected in (
        ("ra_deg", "CRVAL2", beam.ra.deg),
        ("dec_deg", "CRVAL3", beam.dec.deg),
        ("l_deg", "GLON", beam.galactic.l.deg),
        ("b_deg", "GLAT", beam.galactic.b.deg),
        ("lsrk_km_s", "LSRKCORR", lsrk_km_s(beam, times)),
    ):
        assert [float(row[key]) for row in power] == pytest.approx(expected, abs=0.01)
        assert table[column] == pytest.approx(expected, abs=0.01)
    row = table[1]
    peak_hz = row["CRVAL1"] + (row["DATA"].argmax() + 1 - row["CRPIX1"]) * row["CDELT1"]
    assert (peak_hz, row["DATE-OBS"]) == (1420.4e6 + 25, "2020-01-15T22:01:00.000000")
    assert row["DATA"] == pytest.approx([float(v) for v in list(spectra[1].values())[6:]], rel=1e-6)
    assert (row["FLAGS"][12], row["DATA"].sum()) == (1, pytest.approx(0.01, rel=0.1))
    assert flags[1]["steady_bins"] == "11-13"


def test_a_tracking_beam_has_whole_rows_that_say_where_it_points(luneburg):
    target = broadside(Time("2020-01-15T22:01:00"))
    beam = {"ra_deg": float(target.ra.deg), "dec_deg": float(target.dec.deg)}
    array = ONE_FEED | {"feeds": 11, "span_deg": [-20, 20]}
    source = scene(noise_dbfs=-30, start_utc="2020-01-15T22:00:00Z")
    tuning = SLOW | {"sample_rate_hz": 20}
    write_station("s.toml", array=array, site=SITE, tuning=tuning, source=source, beam=[beam])
    options = "--integrate", 40, "--bins", 16, "--no-iq", "--out", "out"
    assert luneburg("run", "s.toml", "--duration", 120, *options).code == 0
    power = rows("out/main.power.csv")
    steer_deg = [float(row["steer_deg"]) for row in power]
    assert steer_deg == pytest.approx([-0.167, 0, 0.167], abs=0.01)
    assert [float(row["ra_deg"]) for row in power] == pytest.approx([beam["ra_deg"]] * 3, abs=0.01)
    assert fits.getdata("out/main.fits", memmap=False)["TRGTLONG"][0] == beam["ra_deg"]


def test_each_row_has_the_gain_and_the_tuner_that_it_was_taken_with(luneburg):
    beam = {"frequency_hz": 1420.41e6, "bandwidth_hz": 4e3}
    tuning = {"center_hz": 1420.4e6, "sample_rate_hz": 1e5}
    source = scene(noise_dbfs=-30)
    station = write_station(
        "s.toml", array=ONE_FEED, site=SITE, tuning=tuning, source=source, beam=[beam]
    )
    with Receiver(station, duration_s=1) as rx:
        rx.deliver("out", integrate_s=0.2, bins=16, iq=False)
        rx.set_gain(3)
        changes = [lambda: rx.set_gain(13), lambda: rx.tune(1420.42e6)]
        for _, block in rx.blocks():
            if changes and block.stop / block.tuning.sample_rate_hz > 0.9 - 0.3 * len(changes):
                changes.pop(0)()
    table, header = fits.getdata("out/main.fits", header=True, memmap=False)
    power = rows("out/main.power.csv")
    assert [float(row["gain_db"]) for row in power] == table["GAIN"].tolist()
    table = table[table["FRAMES"] > 10]
    settings = list(dict.fromkeys(zip(table["GAIN"], table["TUNEFREQ"], strict=True)))
    assert settings == [(3, 1420.4e6), (13, 1420.4e6), (13, 1420.42e6)]
    assert header["RXGAIN"] == 3
    assert np.ptp(10 * np.log10(table["DATA"].sum(axis=1)) - table["GAIN"]) < 2


def test_a_capture_with_no_time_is_refused_until_it_is_given_one(luneburg):
    write_station("s.toml", array=ONE_FEED, site=SITE)
    np.ones((1000, 3), np.complex64).tofile("raw.cf32")
    command = "replay raw.cf32 --station s.toml --channels 3 --sample-rate 1e3 --center 1420e6"
    command += " --integrate 0.5 --bins 16 --out out"
    refused = luneburg(*command.split())
    assert (refused.code, refused.notice("time_unknown").key) == (2, "start_utc")
    assert "--start-utc" in refused.err
    assert not list(Path("out").glob("*"))
    assert luneburg(*command.split(), "--start-utc", "2020-01-15T22:00:00Z").code == 0
    assert len(fits.getdata("out/main.fits", memmap=False)) == 2


def test_a_slow_spectrometer_skips_and_counts_rather_than_hold_up_a_live_run(tmp_path, monkeypatch):
    resume = threading.Event()
    monkeypatch.setattr(Spectrometer, "add", lambda *_: resume.wait())
    options = ProductOptions(tmp_path, integrate_s=1e6, bins=8)
    integration = Spectra(options, SETUP, replace(INFO, live=True))
    samples = np.ones((1, 1 << 20), np.complex64)
    for number in range(6):
        integration.beam(BEAM, Block(number << 20, samples, TUNING), SETUP)
    resume.set()
    integration.close()
    assert [notice.code for notice in integration.notices] == ["spectrometer_too_slow"]
    assert integration.summary()["unintegrated_samples"] == 2 << 20
    assert rows(tmp_path / "main.power.csv")[0]["samples"] == str(4 << 20)


def test_a_fault_in_the_worker_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(Spectrometer, "add", lambda *_: 1 / 0)
    integration = Spectra(ProductOptions(tmp_path, integrate_s=1, bins=8), SETUP, INFO)
    integration.beam(BEAM, Block(0, np.ones((1, 99), np.complex64), TUNING), SETUP)
    with pytest.raises(ZeroDivisionError):
        integration.close()
