"""astropy as a second opinion on the sky, kept off the network."""

from contextlib import contextmanager

import numpy as np
from astropy import units as u
from astropy.coordinates import LSRK, AltAz, EarthLocation, SkyCoord
from astropy.utils import data, iers


@contextmanager
def offline_astropy():
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        yield


SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 46.2}
LOCATION = EarthLocation(SITE["longitude_deg"] * u.deg, SITE["latitude_deg"] * u.deg, 0 * u.m)


def broadside(times):
    """Where broadside of SITE points, in the ICRS."""
    with offline_astropy():
        local = AltAz(obstime=times, location=LOCATION)
        angles = (np.full(times.shape, SITE[key]) for key in ("heading_deg", "elevation_deg"))
        position = SkyCoord(*angles, unit="deg", frame=local).icrs
    return SkyCoord(position.ra, position.dec)


def lsrk_km_s(position, times, location=LOCATION):
    """The LSRK velocity of a source that has no topocentric Doppler shift."""
    still = np.zeros(position.shape) * u.mas / u.yr
    with offline_astropy():
        barycentric = position.radial_velocity_correction(obstime=times, location=location)
    moving = SkyCoord(
        position.ra,
        position.dec,
        distance=1 * u.kpc,
        pm_ra_cosdec=still,
        pm_dec=still,
        radial_velocity=barycentric,
    )
    return moving.transform_to(LSRK()).radial_velocity.to_value(u.km / u.s)
