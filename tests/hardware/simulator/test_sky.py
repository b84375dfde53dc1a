from datetime import UTC, datetime

import numpy as np
import pytest
from pydantic import ValidationError

from dsp.errors import InputError
from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from dsp.manifold.response import feed_width_deg, manifold
from dsp.sky.coordinates import FixedTarget, Sun, locate
from hardware.simulator import celestial
from hardware.simulator.scene import Emitter, Scene
from hardware.simulator.source import Simulator
from hardware.site import Site
from hardware.source import Tuning
from tests.dsp.scenes import HYDROGEN_HZ, C

GEOMETRY = Geometry((2.2, 3.3), (-6.0, 0.0, 6.0))
LENS = ApertureLens(2.0)
# The plane of the feeds is the celestial equator, and RA 90° crosses broadside at about START.
SITE = Site(latitude_deg=43.8, longitude_deg=25.9, heading_deg=180, elevation_deg=46.2)
START = "2026-01-15T20:30:00Z"
KELVIN = {"noise_dbfs": -30, "receiver_k": 100}


def simulator(*emitters, rate_hz=1e6, site=SITE, **keys):
    keys = {"kind": "simulated", "paced": False, "start_utc": START, "emitter": emitters} | keys
    source = Simulator(Scene(**keys), GEOMETRY, LENS, Tuning(HYDROGEN_HZ, rate_hz), site)
    source.start()
    return source


def samples(source, blocks):
    return np.hstack([source.read().samples for _ in range(blocks)])


def kelvin(iq):
    """Baseband frequencies at 1 MS/s, and the rows' mean spectrum on the scale of KELVIN."""
    from scipy.signal import welch

    cycles, density = welch(iq, nperseg=256, detrend=False, return_onesided=False)
    return 1e6 * cycles, np.atleast_2d(density).mean(axis=0) * 1e5


def utc_s(*parts):
    return datetime(*parts, tzinfo=UTC).timestamp()


def test_the_sun_stands_where_nrel_says():
    site = Site(latitude_deg=39.742476, longitude_deg=-105.1786, heading_deg=180, elevation_deg=0)
    times = np.array([utc_s(2003, 10, 17, 19, 30, 30)])
    south, west, _, up = celestial.direction(site, Emitter(target="sun"), times)[:, 0]
    assert 180 + np.degrees(np.arctan2(west, south)) == pytest.approx(194.34024, abs=0.003)
    assert np.degrees(np.arcsin(up)) == pytest.approx(39.872046, abs=0.003)


@pytest.mark.parametrize(
    ("place", "time", "longitude_deg", "latitude_deg", "km_s"),
    [
        ((66.210772, 14.714324), (2006, 1, 30, 20), 73.8798, -1.0310, -39.97),
        ((269.606390, 17.140950), (2012, 3, 25, 17), -160.82, -0.6044, 42.04),
    ],
)
def test_the_velocity_is_starlinks(place, time, longitude_deg, latitude_deg, km_s):
    site = SITE.model_copy(update={"longitude_deg": longitude_deg, "latitude_deg": latitude_deg})
    emitter = Emitter(ra_deg=place[0], dec_deg=place[1])
    assert celestial.approach_m_s(site, emitter, utc_s(*time)) / 1e3 == pytest.approx(
        km_s, abs=0.02
    )


def test_the_receivers_coordinates_agree_anywhere():
    rng = np.random.default_rng(0)
    for trial in range(12):
        keys = ("latitude_deg", "longitude_deg", "heading_deg", "elevation_deg")
        site = Site(
            **dict(zip(keys, rng.uniform([-80, -180, 0, 0], [80, 180, 360, 90]), strict=True))
        )
        place, time_s = rng.uniform([0, -90], [360, 90]), rng.uniform(1.5e9, 2.1e9)
        emitter = Emitter(ra_deg=place[0], dec_deg=place[1]) if trial % 2 else Emitter(target="sun")
        seen = locate(site, FixedTarget(*place) if trial % 2 else Sun(), int(1e9 * time_s))
        angles = [seen.ahead_deg, seen.azimuth_deg, seen.off_plane_deg, seen.elevation_deg]
        cosines = celestial.direction(site, emitter, np.array([time_s]))[:, 0]
        np.testing.assert_allclose(cosines, np.sin(np.radians(angles)), atol=1e-6)


def test_a_drifting_source_has_the_phase_of_its_path_at_every_sample():
    source = simulator({"ra_deg": 90, "dec_deg": 0, "level_dbfs": 0}, rate_hz=10)
    x = samples(source, 3)
    assert (
        3 < source.emitter_positions[0][1] < 6
    )  # westward, which is to the right when facing south
    index = np.arange(0, x.shape[1], 97)
    seen = locate(SITE, FixedTarget(90, 0), int(utc_s(2026, 1, 15, 20, 30)) * 10**9 + index * 10**8)
    expected = manifold(GEOMETRY, LENS, seen.azimuth_deg, HYDROGEN_HZ).T[1::3]
    assert np.abs(np.angle(x[1::3, index] / expected, deg=True)).max() < 0.02
    assert np.abs(x[1::3, index] - expected).max() < 0.01


@pytest.mark.parametrize(
    ("keys", "rate_hz", "far_m", "width_deg"),
    [
        ({}, 1e6, 3.3, 0.5353),  # the almanac's 32′ 07″
        ({}, 1e3, 12, 0.5353),
        ({"diameter_deg": 0.6}, 1e6, 32, 0.6),  # past the first null
        ({"diameter_deg": 0}, 1e6, 32, 1e-9),
    ],
)
@pytest.mark.parametrize("delays", [0, [0, 0, 0, 1, 2, 3, 4, 5, 6]])
def test_the_suns_visibility_is_that_of_a_disc(keys, rate_hz, far_m, width_deg, delays):
    from scipy.special import j1

    sun = {"kind": "noise", "target": "sun", "level_dbfs": 0} | keys
    errors = {"delay_samples": delays}
    scene = Scene(
        kind="simulated",
        paced=False,
        start_utc="2026-03-20T10:23:52Z",
        emitter=[sun],
        errors=errors,
    )
    geometry = Geometry((2.2, far_m), GEOMETRY.feed_angles_deg)
    x = samples(Simulator(scene, geometry, LENS, Tuning(HYDROGEN_HZ, rate_hz), SITE), 1)
    middle = np.array([np.roll(x[k], -delays[k] if delays else 0)[:-8] for k in (1, 4, 7)])
    products = middle @ middle.conj().T / middle.shape[1]
    noise = 4 * middle.shape[1] ** -0.5
    np.testing.assert_allclose(products.diagonal(), 1, atol=noise + 0.01)
    sizes = np.sqrt(products.diagonal().real)
    for (i, j), apart_m in {(0, 1): 2.2, (1, 2): far_m, (0, 2): 2.2 + far_m}.items():
        turn = np.pi * np.radians(width_deg) * apart_m * HYDROGEN_HZ / C
        expected = 2 * j1(turn) / turn
        found = products[i, j].real / (sizes[i] * sizes[j])
        assert found == pytest.approx(expected, abs=0.01 + noise * (1 - expected**2))


def test_a_source_fades_off_the_plane_and_is_gone_below_the_horizon():
    def level(site=SITE, **keys):
        source = simulator({"ra_deg": 88.3, "level_dbfs": 0} | keys, rate_hz=1e3, site=site)
        return np.abs(source.read().samples[4]).max()

    half_deg = feed_width_deg(GEOMETRY, LENS, HYDROGEN_HZ) / 2
    assert level(dec_deg=-half_deg) / level(dec_deg=0) == pytest.approx(0.5**0.5, abs=0.01)
    level_site = SITE.model_copy(update={"elevation_deg": 0})
    assert level(level_site, dec_deg=-45.7) > 0.9
    assert level(level_site, dec_deg=-46.7) == 0


@pytest.mark.parametrize(
    "start", [START, "2026-01-15 22:30:00+02:00", datetime(2026, 1, 15, 20, 30)]
)
def test_blocks_are_timed_from_the_start_given(start):
    source = simulator(start_utc=start)
    first, second = source.read(), source.read()
    assert first.time_ns == 1_768_509_000 * 10**9
    assert second.time_ns - first.time_ns == 1000 * len(first)


def test_a_load_hides_the_sky_and_adds_to_the_receivers_temperature():
    keys = KELVIN | {"sky_k": 20, "errors": {"dead": [8]}}
    source = {"kind": "noise", "temperature_k": 49}
    for load_k, expected in ((None, [168, 120, 100]), (290, [390, 390, 100])):
        x = samples(simulator(source, load_k=load_k, **keys), 2)
        lit = np.mean(np.abs(x[[4, 8]]) ** 2, axis=1) * 1e5
        assert lit == pytest.approx(expected[::2], rel=0.015)
    x = samples(simulator(**keys), 1)
    assert np.mean(np.abs(x[:8]) ** 2) * 1e5 == pytest.approx(120, rel=0.01)


@pytest.mark.parametrize("extended", [True, False])
def test_a_line_has_its_temperature_width_and_doppler_shift(extended):
    line = {"kind": "line", "temperature_k": 300, "width_km_s": 15, "lsrk_km_s": -10}
    line |= {"ra_deg": 88.3, "dec_deg": 0, "extended": extended}
    x = samples(simulator(line, **KELVIN), 2 if extended else 8)
    offset_hz, spectrum = kelvin(x if extended else x[4])
    # Astropy gives −29.90 km/s for this place and time.
    centre_hz, width_hz = HYDROGEN_HZ * np.array([10e3 - 29.90e3, 15e3]) / C
    excess = (spectrum - 100) * (np.abs(offset_hz - centre_hz) < 2 * width_hz)
    mean_hz = np.average(offset_hz, weights=excess)
    assert mean_hz == pytest.approx(centre_hz, abs=1200)  # three standard deviations
    spread_hz = np.average((offset_hz - mean_hz) ** 2, weights=excess) ** 0.5
    assert 2.355 * spread_hz == pytest.approx(width_hz, rel=0.04)
    assert excess.sum() * 1e6 / 256 == pytest.approx(300 * 1.0645 * width_hz, rel=0.025)
    coherence = abs(np.corrcoef(x[1], x[4])[0, 1])
    assert coherence < 0.02 if extended else coherence > 0.15


def test_a_slope_tilts_the_receivers_noise_too():
    offset_hz, spectrum = kelvin(samples(simulator(passband={"slope_db": 6}, **KELVIN), 1))
    inner = np.abs(offset_hz) < 4.5e5
    fit = np.polyfit(offset_hz[inner] / 1e6, 10 * np.log10(spectrum[inner]), 1)
    assert fit == pytest.approx([6, 20], abs=0.1)


def test_moving_a_source_takes_it_off_the_sky():
    source = simulator({"target": "sun"})
    source.move(0, 5.0)
    assert source.emitter_positions[0][1] == 5


LINE = {"kind": "line", "width_km_s": 10}


@pytest.mark.parametrize(
    ("emitter", "keys", "cause"),
    [
        ({"target": "sun"}, {"site": None}, r"Add a \[site\]"),
        ({"ra_deg": 0}, {}, "go together"),
        ({"ra_deg": 0, "dec_deg": 0, "azimuth_deg": 3}, {}, "does not go with ra_deg"),
        ({"kind": "line"}, {}, "needs width_km_s"),
        ({"temperature_k": 5}, KELVIN, 'belongs to kind = "noise" or "line"'),
        (LINE | {"temperature_k": 5}, {}, "other temperatures"),
        (LINE | {"temperature_k": 5, "level_dbfs": -3}, KELVIN, "does not go with temperature_k"),
        (LINE | {"extended": True}, {}, "needs temperature_k"),
        (LINE | {"lsrk_km_s": 300}, {}, "outside the band"),
        (LINE | {"width_km_s": 0.001}, {}, "below the limit of 100 Hz"),
        ({}, {"receiver_k": 50}, "level of receiver_k"),
        ({}, {"start_utc": 2026}, "from 1972"),
    ],
)
def test_refusals(emitter, keys, cause):
    with pytest.raises((InputError, ValidationError), match=cause):
        simulator(emitter, **keys)


@pytest.mark.parametrize("step_hz", [14e3, -5e6])
def test_the_sun_is_there_at_every_tuning(step_hz):
    sun = {"kind": "noise", "target": "sun", "temperature_k": 1000}
    source = simulator(sun, start_utc="2026-03-20T10:24:00Z", **KELVIN)
    source.tune(HYDROGEN_HZ + step_hz)
    hz, level_k = kelvin(samples(source, 2)[4])
    for side in (-1, 1):
        assert level_k[abs(hz - side * 3e5) < 1.5e5].mean() == pytest.approx(1100, rel=0.04)


@pytest.mark.parametrize("step_hz", [3e5, -7e5, 9e5])
def test_a_retune_keeps_as_much_of_a_band_of_noise_as_lies_in_the_new_band(step_hz):
    source = simulator({"kind": "noise", "temperature_k": 1000, "bandwidth_hz": 6e5}, **KELVIN)
    source.tune(HYDROGEN_HZ + step_hz)
    hz, level_k = kelvin(samples(source, 2)[4])
    expected_k = np.where(abs(hz + step_hz) < 3e5, 1100, 100)
    clear = (abs(abs(hz + step_hz) - 3e5) > 2e4) & (abs(hz) < 4.8e5)
    assert level_k[clear] == pytest.approx(expected_k[clear], rel=0.25)


def test_a_line_that_is_drawn_in_advance_has_the_same_samples():
    line = {"kind": "line", "extended": True, "temperature_k": 60, "width_km_s": 9}
    seen = []
    for paced in (True, False):
        source = simulator(line, rate_hz=3e5, paced=paced, **KELVIN)
        first = samples(source, 3)
        source.set_gain(6)
        seen.append(np.hstack([first, samples(source, 2)]))
    assert np.array_equal(*seen)
