"""`--visibilities`, and what `reduce` makes of them. benchmarks/visibilities.py asks pyuvdata."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.coordinates import AltAz, EarthLocation, get_sun
from astropy.time import Time
from astropy.utils import data, iers

from dsp.spectral.channeliser import Channeliser
from dsp.spectral.correlator import Correlator, lens_pairs
from receiver.procedures.reduce.fringes import FringeReduction
from receiver.products.visibilities.uvh5 import Uvh5Writer, read_fringes
from receiver.station.setup import load_setup
from tests.sun import SUN, sun_station

DRIFT = {"start_utc": "2026-03-20T10:04:00Z", "jump_every_s": 0.01, "jump_s": 100, "errors": {}}
ASKED = "--out", "r", "--visibilities", "--integrate", 0.01, "--bins", 32


def test_the_correlator_equals_the_plain_products():
    samples = np.random.default_rng(0).standard_normal((6, 2002), np.float32).view(np.complex64)
    correlator, channeliser = Correlator(18, 2), Channeliser(18, 6)
    for part in np.split(samples, [1, 20, 341], axis=1):
        correlator.add(part)
    channeliser.add(samples)
    (spectra,), (first, second) = channeliser.take(), lens_pairs(2).T
    values, frames = correlator.take()
    assert frames == 52
    assert values == pytest.approx((spectra[first].conj() * spectra[second]).mean(axis=1), abs=1e-6)


def test_a_transit_has_the_phases_of_its_uvw_and_gives_the_lengths(luneburg):
    sun_station(3, **DRIFT, emitter=[SUN | {"diameter_deg": 0}])  # the closed form is a point's
    assert luneburg("run", "s.toml", *ASKED, "--duration", 0.24, "--record").code == 0
    with h5py.File("r/visibilities.uvh5") as file:
        header = file["Header"]
        chosen = (header["ant_1_array"][:] == 1) & (header["ant_2_array"][:] == 7)
        values = file["Data/visdata"][chosen, 8:25, 0].mean(axis=1)
        uvw_m, dates = header["uvw_array"][chosen], header["time_array"][chosen]
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        time, place = Time(dates, format="jd"), EarthLocation(25.9 * units.deg, 43.8 * units.deg)
        north, east, up = (
            get_sun(time).transform_to(AltAz(obstime=time, location=place)).cartesian.xyz
        )
    toward = np.array([east, north, up]).T
    turns = np.sum(uvw_m * toward / np.linalg.norm(toward[0]), axis=1) * 1420.3e6 / 299_792_458
    assert len(values) == 24
    assert np.abs(np.angle(values * np.exp(-2j * np.pi * turns), deg=True)).max() < 5

    # The tape measure was wrong.
    Path("t.toml").write_text(Path("s.toml").read_text().replace("[2.2, 3.3]", "[2.0, 3.6]"))
    again = luneburg(
        "replay", "r/feeds.sigmf-meta", "--station", "t.toml", *ASKED[2:], "--out", "t"
    )
    assert again.code == 0
    for target in ((), ("--target", "sun")):
        found = luneburg("reduce", "t", "--json", "--overwrite", *target).json["baselines"][3:6]
        assert [each["station_m"] for each in found] == [2.0, 5.6, 3.6]
        assert [each["length_m"] for each in found] == pytest.approx([2.2, 5.5, 3.3], abs=0.025)
    assert Path("t/reduced/fringes.png").stat().st_size > 10_000


def test_a_file_that_was_never_closed_opens_and_noise_gives_no_length(luneburg):
    sun_station(3)
    setup, random = load_setup("s.toml"), np.random.default_rng(1)
    pairs, site = lens_pairs(3), setup.station.site
    writer = Uvh5Writer(Path("v.uvh5"), setup.geometry, site, pairs, 1e9 + 1e3 * np.arange(4))
    for row in range(20):
        values = random.standard_normal((18, 8)).view(complex)
        values[pairs[:, 0] == pairs[:, 1]] = 1
        writer.write(10**18 + row * 10**11, 1, values, np.zeros((18, 4), bool), 1)
    shutil.copy("v.uvh5", "killed.uvh5")
    writer.close()
    assert read_fringes(Path("killed.uvh5")).values.shape == (20, 9)
    assert {b.length_m for b in FringeReduction(Path("killed.uvh5"), None).baselines} == {None}


def test_refusals(luneburg):
    assert luneburg("run", "bench", "--visibilities").notice("bad_option").key == "visibilities"
    assert "site_missing" in luneburg("run", "bench", *ASKED).codes
    sun_station(3)
    assert "interval_too_short" in luneburg("run", "s.toml", *ASKED[:-1], 2048).codes
