import csv
import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from dsp.geometry import Geometry
from hardware.source import Block, Mark, StreamInfo, Tuning
from receiver.products.bearings.product import Bearings
from receiver.products.bearings.search import SignalSearch
from receiver.products.options import ProductOptions
from receiver.station.setup import load_setup
from tests.dsp.refusals import refused
from tests.dsp.scenes import C
from tests.receiver.products.bearings.bands import (
    TUNING,
    band,
    bench,
    examine,
    hiss,
    sent,
    voltages,
)

pytestmark = pytest.mark.slow
COUNT = 1 << 16


def rows_of(iq, *arguments, **options):
    rows = examine(iq, *arguments, **options).summary()["bearings"]
    return sorted(rows, key=lambda row: (row["start_s"], row["frequency_hz"]))


def column(rows, key, less=0):
    return [row[key] - less for row in rows]


def test_each_signal_has_its_own_bearing_frequency_width_and_level():
    signals = (-15, -300e3, 0, 50e3), (7, 100.3e3, 20), (8, 140e3, 20), (12, 350e3, -15)
    rows = rows_of(band(np.random.default_rng(1), COUNT, *signals))
    assert column(rows, "azimuth_deg") == pytest.approx([-15, 7, 8, 12], abs=0.1)
    assert column(rows, "snr_db") == pytest.approx([0, 20, 20, -15], abs=0.5)
    assert column(rows, "frequency_hz", 5.8e9)[1:3] == pytest.approx([100.3e3, 140e3], abs=10)
    assert rows[0]["bandwidth_hz"] == pytest.approx(50e3, rel=0.06)
    assert rows[0]["band_snr_db"] == pytest.approx(13, abs=0.6)
    assert max(column(rows, "bandwidth_hz")[1:]) < 2500
    assert column(rows, "signal_length_s") == column(rows, "length_s")


@pytest.mark.parametrize("weak_deg", [-12, 7.5, 7])
def test_a_signal_60_db_below_another_20_bins_away_has_its_bearing(weak_deg):
    signals = (7, 100.4e3, 55), (weak_deg, 100.4e3 + 20e6 / 1024, -5)
    rows = rows_of(band(np.random.default_rng(2), COUNT, *signals))
    assert column(rows, "azimuth_deg") == pytest.approx([7, weak_deg], abs=0.03)
    assert column(rows, "snr_db") == pytest.approx([55, -5], abs=0.5)


def test_signals_that_share_frequencies_are_each_listed_once():
    signals = (-10, 0, 5, 1e6), (4, 200e3, 10), (15, -200e3, 10, 80e3), (-2, -190e3, 5)
    rows = rows_of(band(np.random.default_rng(3), COUNT, *signals))
    rows.sort(key=lambda row: row["azimuth_deg"])
    assert column(rows, "azimuth_deg") == pytest.approx([-10, -2, 4, 15], abs=0.05)
    assert column(rows, "bandwidth_hz") == pytest.approx([1e6, 2e3, 2e3, 80e3], rel=0.1, abs=1.5e3)


def test_a_passband_and_unequal_noise_are_no_signal_and_hide_no_weak_wide_one():
    rng = np.random.default_rng(4)
    cutoffs = rng.uniform(0.38, 0.42, (15, 1))
    shape = rng.uniform(0.8, 1.2, (15, 1)) / np.sqrt(1 + (np.fft.fftfreq(COUNT) / cutoffs) ** 16)
    idle = np.fft.ifft(hiss(rng, 15, COUNT) * shape, norm="ortho").astype(np.complex64)
    summary = examine(idle).summary()
    assert summary["bearings"] == summary["withheld_bearings"] == []
    (row,) = rows_of(idle + np.outer(voltages(5), sent(rng, COUNT, 0, -15, 600e3)))
    assert row["azimuth_deg"] == pytest.approx(5, abs=4 * row["uncertainty_deg"])


def test_bursts_on_one_frequency_have_their_own_bearings_and_times():
    signals = (
        (7, 50e3, 10, 0, (20_000, 24_000)),
        (7.8, 50e3, 10, 0, (40_000, 46_000)),
        (-9, -250e3, 30),
        (15, 300e3, 10, 40e3, (100_000, 196_608)),
    )
    rows = rows_of(band(np.random.default_rng(5), 3 * COUNT, *signals))
    rows.sort(key=lambda row: row["signal_start_s"])
    assert column(rows, "azimuth_deg") == pytest.approx([-9, 7, 7.8, 15], abs=0.03)
    assert column(rows, "signal_start_s") == pytest.approx([0, 0.02, 0.04, 0.1], abs=1.1e-3)
    assert column(rows, "signal_length_s") == pytest.approx([0.1966, 4e-3, 6e-3, 0.0966], rel=0.25)
    assert column(rows, "bursts")[:3] == [0, 1, 1]
    assert rows[1]["snr_db"] == pytest.approx(10 + 10 * np.log10(4000 / 3 / COUNT), abs=0.5)


def test_a_signal_keeps_its_number_and_a_withheld_one_has_a_row_with_the_reason(tmp_path):
    rng = np.random.default_rng(6)
    a, b, c = (7, 100e3, 10), (-5, -200e3, 15), (16, 100e3, 10)
    parts = [band(rng, 16384, *signals) for signals in ([a], [a, b], [b], [c, b], [a], [a])]
    parts[4] *= np.exp(2j * np.pi * rng.uniform(size=(15, 1)))
    summary = examine(np.hstack(parts), integrate_s=0.016384, out=tmp_path).summary()
    numbers = {(round(row["azimuth_deg"]), row["signal"]) for row in summary["bearings"]}
    assert numbers == {(7, 1), (-5, 2), (16, 3)}
    with (tmp_path / "bearings.csv").open() as file:
        withheld = [row for row in csv.DictReader(file) if row["withheld"]]
    assert len(withheld) == len(summary["withheld_bearings"])
    row = next(row for row in withheld if float(row["start_s"]) == pytest.approx(4 * 0.016384))
    assert (row["azimuth_deg"], row["withheld"]) == ("", "1 signal fits no direction")
    assert float(row["frequency_hz"]) == pytest.approx(5800.1e6, abs=2e3)


def test_the_search_is_confined_to_a_band_or_to_a_beam_s():
    iq = band(np.random.default_rng(7), COUNT, (7, 100e3, 0), (-12, 112e3, 45), (16, 300e3, 45))
    beam = {"name": "one", "method": "adaptive", "frequency_hz": 5800.1e6, "bandwidth_hz": 1e4}
    for asked in ("one", "5800.095e6:5800.105e6"):
        (row,) = rows_of(iq, bench().with_tables(beam=[beam]), bearings_band=asked)
        assert (row["azimuth_deg"], row["snr_db"]) == pytest.approx((7, 0), abs=0.2)
    for asked, code in (
        ("two", "bad_band"),
        ("1e6:2e6", "outside_band"),
        ("nan:1", "outside_band"),
    ):
        with refused(code):
            examine(iq, bearings_band=asked)


def test_a_signal_wider_than_the_fringes_allow_is_combined_across_its_bins():
    rng, tuning, x_m = np.random.default_rng(8), Tuning(3e6, 2e6), np.array([[0], [150], [300]])
    setup = load_setup("published").with_tables(array={"spacing_m": [150, 150], "feeds": 1})
    sky_hz = 3e6 + np.fft.fftfreq(COUNT, 0.5e-6)
    spectrum = 3 * hiss(rng, COUNT) * (np.abs(sky_hz - 3e6) < 0.6e6)
    waves = spectrum * np.exp(-2j * np.pi * sky_hz * x_m * np.sin(np.radians(50)) / C)
    iq = (np.fft.ifft(waves, norm="ortho") + hiss(rng, 3, COUNT)).astype(np.complex64)
    (row,) = rows_of(iq, setup, tuning)
    # At any one frequency, two or three grating lobes tie.
    assert (row["alternatives_deg"], row["spread_deg"]) == ((), 0)
    assert row["azimuth_deg"] == pytest.approx(50, abs=4 * row["uncertainty_deg"])
    assert row["uncertainty_deg"] < 0.05
    assert row["bandwidth_hz"] == pytest.approx(1.2e6, rel=0.05)
    assert row["snr_db"] == pytest.approx(10 * np.log10(9 * 0.6), abs=0.5)


def test_a_signal_in_one_channel_alone_is_named():
    rng = np.random.default_rng(9)
    iq = hiss(rng, 15, COUNT)
    iq[8] += sent(rng, COUNT, 50e3, 10)
    summary = examine(iq).summary()
    (row,) = summary["withheld_bearings"]
    assert (summary["bearings"], row["withheld"].code) == ([], "one_channel_alone")
    assert row["withheld"].channels == (8,)


def test_switched_feeds_are_refused():
    iq = band(np.random.default_rng(10), 20_000, (7, 50e3, 20))
    product = examine(iq * (np.arange(20_000) // 1000 % 5 == np.arange(15)[:, None] % 5))
    assert [notice.code for notice in product.notices] == ["feeds_switched"]
    assert product.summary()["bearings"] == []


def test_a_site_gives_the_compass_bearing_and_the_elevation_that_are_known():
    rng, site = (
        np.random.default_rng(11),
        {"latitude_deg": 0, "longitude_deg": 0, "heading_deg": 355},
    )
    iq = band(rng, 4096, (12, 50e3, 20))
    for elevation_deg, compass_deg in ((0, pytest.approx(7, abs=0.01)), (45, None)):
        (row,) = rows_of(iq, bench().with_tables(site=site | {"elevation_deg": elevation_deg}))
        assert (row["compass_deg"], row["elevation_deg"]) == (compass_deg, None)
    square = Geometry((0.32, 0.48), (-5, 5, -5, 5), (-5, -5, 5, 5))
    array = {"feed_angles_deg": square.feed_angles_deg, "feed_tilts_deg": square.feed_tilts_deg}
    array = {key: list(value) for key, value in array.items()} | {"spacing_m": [0.32, 0.48]}
    setup = bench().with_tables(array=array, site=site | {"elevation_deg": 30})
    wave = np.outer(voltages(0, 50e3, square, tilt_deg=4), sent(rng, 4096, 50e3, 20))
    (row,) = rows_of(wave + hiss(rng, 12, 4096), setup)
    assert (row["compass_deg"], row["elevation_deg"]) == pytest.approx((355, 34), abs=0.05)


def test_a_live_stream_that_is_too_fast_tells_the_share_that_was_examined(monkeypatch):
    free, add = threading.Event(), SignalSearch.add
    monkeypatch.setattr(SignalSearch, "add", lambda *arguments: (free.wait(60), add(*arguments)))
    tuning = replace(TUNING, sample_rate_hz=1e4)
    info = StreamInfo(15, tuning, live=True)
    product = Bearings(ProductOptions(bearings="music", integrate_s=2), bench(), info)
    iq = band(np.random.default_rng(12), 10_000, (7, 0.1e6, 10))
    for number in range(6):
        marks = Mark.CLIPPED if number > 3 else Mark.NONE
        block = Block(number * 10_000, iq, tuning, marks=marks)
        product.feeds(block, SimpleNamespace(setup=bench()))
    free.set()
    product.close()
    summary = product.summary()
    assert summary["bearings_examined"] == 0.5
    (told,) = product.closing_notices()
    assert (told.code, "50.0%" in told) == ("samples_skipped", True)
    reasons = [row["withheld"].code for row in summary["withheld_bearings"]]
    assert reasons == ["samples_skipped", "too_few_samples"]
