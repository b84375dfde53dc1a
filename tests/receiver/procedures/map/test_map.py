"""Maps of skies that astropy has placed, through beams of different gains and passbands."""

from functools import cache
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, SkyCoord
from astropy.io import fits
from astropy.time import Time
from astropy.wcs import WCS

from hardware.source import Tuning
from receiver.station.beam import Beam
from tests.receiver.procedures.reduce.runs import CYCLES, TUNING, UTC, column, write
from tests.skies import LOCATION, SITE, lsrk_km_s, offline_astropy

ROWS, ROW_S, TILTS_DEG = 30, 600, (-8, -4, 0, 4, 8)
CLOUD = SkyCoord(3 * u.deg, 2 * u.deg)  # the drift runs from RA 338° across 0°
CLOUD_KM_S, CLOUD_DEG = 43.0, 10.0


def bell(apart, width):
    return np.exp2(-4 * (apart / width) ** 2)


@cache
def track(tilt_deg):
    """For each row, the cloud's strength, and each bin's velocity in the LSRK."""
    times = Time(UTC) + (np.arange(ROWS) + 0.5) * ROW_S * u.s
    with offline_astropy():
        angles = np.full(ROWS, 180), np.full(ROWS, SITE["elevation_deg"] + tilt_deg)
        place = SkyCoord(*angles, unit="deg", frame=AltAz(obstime=times, location=LOCATION)).icrs
    place = SkyCoord(place.ra, place.dec)
    km_s = -299_792.458 * CYCLES * TUNING.sample_rate_hz / TUNING.center_hz
    strength = bell(place.separation(CLOUD).deg, CLOUD_DEG)[:, None]
    return strength, km_s + lsrk_km_s(place, times)[:, None]


def observe(folder="night", load_k=None, tuning=TUNING, receivers_k=(60,) * 5):
    """A cloud of 30 K with 10 K of continuum, in hydrogen of 12 K."""
    for number, tilt_deg in enumerate(TILTS_DEG):
        strength, km_s = track(tilt_deg)
        sky_k = strength * (10 + 30 * bell(km_s - CLOUD_KM_S, 12)) + 12 * bell(km_s + 20, 10)
        sky_k = sky_k if load_k is None else np.full((3, len(CYCLES)), load_k)
        gain = (0.3, 4, 1, 0.1, 2)[number] * np.exp((number - 2) * 0.2 * CYCLES - CYCLES**2)
        power, rows = gain * (sky_k + receivers_k[number]), len(sky_k)
        each = {"beams": [Beam(hpbw_deg=8, tilt_deg=tilt_deg)] * rows, "tunings": [tuning] * rows}
        write(folder, power, f"fan{number}", rows=rows, row_s=ROW_S, **each)


@pytest.fixture(autouse=True)
def no_pictures(monkeypatch):
    for name in ("plot_image", "plot_position_velocity"):
        monkeypatch.setattr(f"receiver.procedures.map.plots.{name}", lambda *_: None)


def centre(weights, sky):
    """The mean direction of the brightest pixels."""
    weights = np.maximum(np.nan_to_num(weights) - np.nanmax(weights) / 2, 0)
    x, y, z = (sky.icrs.cartesian.xyz.value * weights).sum(axis=(1, 2))
    return SkyCoord(np.arctan2(y, x), np.arctan2(z, np.hypot(x, y)), unit="rad")


@pytest.mark.parametrize(
    ("frame", "receivers_k", "within_deg"),
    # Where neighbours differ in noise, their weights move a source by up to a tenth of a beam.
    [([], (60, 90, 60, 80, 60), 0.8), (["--galactic"], (60,) * 5, 0.3)],
)
def test_astropy_finds_the_cloud_where_it_was_planted_and_no_stripe(
    luneburg, frame, receivers_k, within_deg
):
    for folder, load_k in (("night", None), ("hot", 290), ("cold", 77)):
        observe(folder, load_k, receivers_k=receivers_k)
    loads = ["--hot", "hot", "--cold", "cold", "--hot-k", "290", "--cold-k", "77"]
    outcome = luneburg("map", "night", "./night", *loads, *frame, "--json")
    assert (outcome.code, outcome.json["rows"], list(outcome.codes)) == (0, 150, [])
    cube, header = fits.getdata("night/map/cube.fits", header=True)
    wcs, (y, x) = WCS(header), np.indices(cube.shape[1:])
    sky = wcs.celestial.pixel_to_world(x, y)
    km_s = wcs.spectral.pixel_to_world_values(np.arange(len(cube))) / 1e3
    assert (header["SPECSYS"], header["BUNIT"], sky.frame.name[0]) == (
        "LSRK",
        "K",
        "ig"[len(frame)],
    )

    near = np.abs(km_s - CLOUD_KM_S) < 20
    assert centre(cube[near].sum(axis=0), sky).separation(CLOUD).deg < within_deg
    profile = cube[near][:, sky.separation(CLOUD).deg < 4].mean(axis=1)
    assert profile @ km_s[near] / profile.sum() == pytest.approx(CLOUD_KM_S, abs=0.15)
    everywhere = cube[np.abs(km_s + 20) < 15].sum(axis=0) * (km_s[1] - km_s[0])
    seen = np.isfinite(everywhere)
    assert everywhere[seen] == pytest.approx(12 * 10 * 1.0645, rel=0.1)
    assert everywhere[seen].mean() == pytest.approx(12 * 10 * 1.0645, rel=0.02)
    beyond_deg = np.abs(sky.icrs.dec.deg) - 8
    assert not seen[beyond_deg > 4.3].any()
    assert seen[(beyond_deg < 3) & (sky.separation(CLOUD).deg < 20)].all()

    empty = km_s[:, None, None] * seen > 65
    scatter = (cube / fits.getdata("night/map/cube.fits", "NOISE"))[empty]
    assert 0.7 < np.nanstd(scatter) < 1.2
    total = fits.getdata("night/map/continuum.fits")
    assert centre(total, sky).separation(CLOUD).deg < within_deg
    assert np.nanmax(total) == pytest.approx(10 / (1 + (0.6 * 8 / CLOUD_DEG) ** 2), rel=0.12)
    assert np.nanmax(np.abs(total[sky.separation(CLOUD).deg > 18])) < 0.3


def test_without_loads_a_noisy_beam_leaves_no_stripe_or_is_warned_of(luneburg):
    observe(receivers_k=(60, 60, 90, 60, 60))

    def mapped(*options):
        outcome = luneburg("map", "night", "--overwrite", "--json", *options)
        cube, header = fits.getdata("night/map/cube.fits", header=True)
        km_s = WCS(header).spectral.pixel_to_world_values(np.arange(len(cube))) / 1e3
        even = cube[np.abs(km_s + 20) < 15].sum(axis=0)
        return outcome, (np.nanmax(even) - np.nanmin(even)) / np.nanmean(even)

    outcome, unevenness = mapped()
    factors = np.array([each["factor"] for each in outcome.json["stripe_factors"]])
    assert factors / factors[0] == pytest.approx([1, 1, 1.5, 1, 1], rel=0.03)
    assert (list(outcome.codes), unevenness < mapped("--keep-stripes")[1] / 2) == ([], True)
    outcome, _ = mapped("--beam", "fan1", "--beam", "fan2")
    assert (list(outcome.codes), outcome.json["stripe_factors"]) == (["stripes_unchecked"], [])


def test_another_band_gives_the_continuum_alone_and_is_kept_out_of_a_cube(luneburg):
    observe("other", tuning=Tuning(611e6, 1e6))
    outcome = luneburg("map", "other", "--json")
    assert [Path(each).name for each in outcome.json["files"]] == ["continuum.fits"]
    peak = outcome.json["peak"]
    found = SkyCoord(peak["longitude_deg"], peak["latitude_deg"], unit="deg")
    assert found.separation(CLOUD).deg < 3
    assert luneburg("map", "other").codes[-1] == "file_exists"
    observe()
    outcome = luneburg("map", "night", "other", "--beam", "fan2", "--json")
    assert (outcome.json["rows"], list(outcome.codes)) == (ROWS, ["other_band"])


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ("--beam nobody", "no_such_beam"),
        ("--pixel 0.01 --channel 0.001", "too_large"),
        ("--velocities 900 950", "empty_map"),
        ("--rest 1420.4", "rest_far_from_band"),
        ("--continuum", "empty_map"),
        ("missing", "no_folder"),
    ],
)
def test_what_cannot_be_mapped_is_refused(luneburg, options, code):
    write("still", np.ones(len(CYCLES)))
    outcome = luneburg("map", "still", *options.split())
    assert (outcome.code, outcome.codes[-1]) == (2, code)
    assert not Path("still/map").exists()


def test_reduce_gives_a_spectrum_for_every_step_of_the_drift(luneburg):
    observe()
    outcome = luneburg("reduce", "night", "--beam", "fan2", "--every", str(2 * ROW_S), "--json")
    assert outcome.json["beams"][0]["steps"] == ROWS // 2
    values, header = fits.getdata("night/reduced/fan2.rows.fits", header=True)
    km_s = WCS(header).spectral.pixel_to_world_values(np.arange(values.shape[1])) / 1e3
    strength = track(0)[0].reshape(-1, 2).mean(axis=1)
    area = np.nansum(values[:, np.abs(km_s - CLOUD_KM_S) < 18], axis=1) * (km_s[1] - km_s[0])
    assert area == pytest.approx(strength * 30 / 60 * 12 * 1.0645, abs=0.2)
    table = "night/reduced/fan2.rows.csv"
    assert column(table, "continuum") == pytest.approx(strength * 10 / 60, abs=0.005)
    assert (column(table, "ra_deg")[strength.argmax()] - 3 + 180) % 360 == pytest.approx(180, abs=3)


def test_a_run_of_the_first_release_is_mapped_where_its_rows_say(luneburg):
    old = Path(__file__).parents[2] / "products/spectra/sdfits-version-1.fits"
    assert luneburg("map", old, "--out", "out", "--json").json["rows"] == 2
    image, header = fits.getdata("out/intensity.fits", header=True)
    sky = WCS(header).pixel_to_world(*np.indices(image.shape)[::-1])
    row = fits.getdata(old)[0]
    beam = SkyCoord(row["CRVAL2"], row["CRVAL3"], unit="deg")
    assert (np.isfinite(image) == (sky.separation(beam).deg < row["HPBW"] / 2)).all()


def test_a_carrier_in_the_line_leaves_no_hole_in_its_intensity(luneburg):
    flags = (np.abs(CYCLES - 0.1) < 0.008) * 1
    write("night", 1 + bell(CYCLES - 0.08, 0.15), flags=flags)
    area = luneburg("map", "night", "--json").json["peak"]["value"]
    assert area == pytest.approx(0.15 * 211.06 * 1.0645, rel=0.02)


def test_a_noisy_run_counts_by_its_weight(luneburg):
    write("quiet", np.ones(len(CYCLES)), frames=10_000)
    write("noisy", 50 * np.ones(len(CYCLES)), frames=400)
    assert luneburg("map", "quiet", "noisy", "--channel", 3, "--out", "both").code == 0
    bins = 3 / 0.8245  # in a channel. With equal weights the scatter would be 2.6 times as large
    expected = (4 * 10_400 * bins) ** -0.5
    assert np.nanstd(fits.getdata("both/cube.fits")) == pytest.approx(expected, rel=0.3)
