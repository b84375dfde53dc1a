from datetime import datetime

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, EarthLocation, SkyCoord, get_sun
from astropy.time import Time

from dsp.sky.coordinates import (
    FixedTarget,
    Sun,
    locate,
    lsrk_correction_km_s,
    radio_velocity_km_s,
    sky_position,
)
from dsp.sky.passes import FieldOfView, passes
from hardware.site import Site
from tests.skies import lsrk_km_s, offline_astropy

DAY_NS = 86_400 * 10**9


def utc_ns(text):
    return round(datetime.fromisoformat(f"{text}Z").timestamp()) * 10**9


def site_at(latitude, longitude, heading=180, elevation=45, height=0):
    return Site(
        latitude_deg=latitude,
        longitude_deg=longitude,
        height_m=height,
        heading_deg=heading,
        elevation_deg=elevation,
    )


@pytest.mark.parametrize(
    ("ra", "dec", "utc", "latitude", "longitude", "km_s"),
    [
        (66.210772, 14.714324, "2006-01-30T20:00", -1.0310, 73.8798, -39.97),
        (269.606390, 17.140950, "2012-03-25T17:00", -0.6044, -160.8200, 42.04),
    ],
)
def test_lsrk_correction_is_that_of_starlink_rv(ra, dec, utc, latitude, longitude, km_s):
    seen = locate(site_at(latitude, longitude), FixedTarget(ra, dec), utc_ns(utc))
    facing = site_at(latitude, longitude, seen.bearing_deg, seen.elevation_deg)
    position = sky_position(facing, 0, utc_ns(utc))
    assert (position.ra_deg, position.dec_deg) == pytest.approx((ra, dec), abs=1e-6)
    assert position.lsrk_km_s == pytest.approx(km_s, abs=0.02)
    assert lsrk_correction_km_s(facing, FixedTarget(ra, dec), utc_ns(utc)) == pytest.approx(
        km_s, abs=0.02
    )


def test_the_sun_is_where_nrel_puts_it():
    site = site_at(39.742476, -105.1786, height=1830)
    seen = locate(site, Sun(), utc_ns("2003-10-17T19:30:30"))
    assert (seen.bearing_deg, seen.elevation_deg) == pytest.approx((194.34024, 39.872046), abs=3e-3)


@pytest.mark.slow
def test_astropy_agrees_at_200_sites_and_times():
    rng = np.random.default_rng(15)
    limits = (-90, -180, 0, 0, 0, -90), (90, 180, 360, 90, 5000, 90)
    *places, azimuths_deg = rng.uniform(*limits, (200, 6)).T
    times_ns = rng.integers(utc_ns("2000-01-01T00:00"), utc_ns("2024-01-01T00:00"), 200)
    sites = [site_at(*place) for place in np.transpose(places)]
    ours = [sky_position(*case) for case in zip(sites, azimuths_deg, times_ns, strict=True)]

    def each(results, name):
        return np.array([getattr(result, name) for result in results])

    with offline_astropy():
        location = EarthLocation(places[1] * u.deg, places[0] * u.deg, places[4] * u.m)
        times = Time(times_ns / 1e9, format="unix")
        local = AltAz(obstime=times, location=location)
        # θ runs along the great circle that leaves broadside level, towards greater bearings.
        broadside = SkyCoord(places[2] * u.deg, places[3] * u.deg, frame=local)
        beam = broadside.directional_offset_by(90 * u.deg, azimuths_deg * u.deg).icrs
        beam = SkyCoord(beam.ra, beam.dec)
        sun = get_sun(times).transform_to(local)
        suns = [locate(site, Sun(), time) for site, time in zip(sites, times_ns, strict=True)]
        our_sun = SkyCoord(
            each(suns, "bearing_deg"), each(suns, "elevation_deg"), unit="deg", frame=local
        )
        assert sun.separation(our_sun).deg.max() < 0.01

    equatorial = SkyCoord(each(ours, "ra_deg"), each(ours, "dec_deg"), unit="deg")
    galactic = SkyCoord(each(ours, "l_deg"), each(ours, "b_deg"), unit="deg", frame="galactic")
    assert beam.separation(equatorial).deg.max() < 0.01
    assert beam.galactic.separation(galactic).deg.max() < 0.01
    assert each(ours, "lsrk_km_s") == pytest.approx(lsrk_km_s(beam, times, location), abs=0.02)
    targets = map(FixedTarget, beam.ra.deg, beam.dec.deg)
    back = [locate(*case) for case in zip(sites, targets, times_ns, strict=True)]
    assert each(back, "azimuth_deg") == pytest.approx(azimuths_deg, abs=0.01)
    assert each(back, "off_plane_deg") == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(
    ("heading", "elevation", "off_plane", "visible"),
    [(0, 30, 10, True), (0, 55, -15, True), (180, 20, 60, False)],
)
def test_the_pole_stands_above_the_north_at_the_latitude(heading, elevation, off_plane, visible):
    seen = locate(site_at(40, 10, heading, elevation), FixedTarget(0, 90), utc_ns("2000-01-01T12"))
    assert (seen.azimuth_deg, seen.off_plane_deg) == pytest.approx((0, off_plane), abs=0.02)
    assert seen.visible == visible


def test_a_source_below_the_horizon_is_not_visible_though_in_front():
    seen = locate(site_at(10, 0, 180, 0), FixedTarget(0, -90), utc_ns("2000-01-01T12"))
    assert seen.ahead_deg > 70
    assert not seen.visible


@pytest.mark.parametrize("utc", ["1955-01-01T00:00", "2150-06-01T00:00"])
def test_a_dubious_year_neither_warns_nor_fails(utc):
    times_ns = utc_ns(utc) + np.arange(3) * 10**9
    position = sky_position(site_at(40, 10), 5, times_ns)
    assert np.diff(position.ra_deg) == pytest.approx(360 / 86164, rel=0.02)


def test_a_lower_frequency_is_a_receding_source():
    assert radio_velocity_km_s(1420.405751768e6 - 4737.96) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("half_deg", [30, 0.05])
def test_a_source_on_the_equator_crosses_the_field_once_a_sidereal_day(half_deg):
    site, start_ns = site_at(40, 0, 180, 50), utc_ns("2000-01-01T12:00")
    field = FieldOfView(-half_deg, half_deg, 1)
    first, second = passes(site, FixedTarget(10, 0), field, start_ns, start_ns + 2 * DAY_NS)
    transit_s = (10 - 280.46062) % 360 / 360 * 86164.09  # from the sidereal time at J2000
    assert ((first.start_ns + first.stop_ns) / 2 - start_ns) / 1e9 == pytest.approx(
        transit_s, abs=3
    )
    assert (first.stop_ns - first.start_ns) / 1e9 == pytest.approx(half_deg / 180 * 86164, abs=2)
    assert (second.start_ns - first.start_ns) / 1e9 == pytest.approx(86164, abs=2)
    assert (first.start_azimuth_deg, first.stop_azimuth_deg) == pytest.approx(
        (-half_deg, half_deg), abs=0.005
    )


def test_targets_that_never_enter_and_never_leave():
    site, field = site_at(40, 0, 0, 40), FieldOfView(-20, 20, 5)
    assert passes(site, FixedTarget(0, 20), field, 0, DAY_NS) == []
    (always,) = passes(site, FixedTarget(0, 88), field, 0, DAY_NS)
    assert (always.start_ns, always.stop_ns) == (0, DAY_NS)
