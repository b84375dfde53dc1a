"""astropy as a second opinion on the sky, kept off the network."""

from contextlib import contextmanager

from astropy.utils import data, iers


@contextmanager
def offline_astropy():
    with (
        data.conf.set_temp("allow_internet", False),
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
    ):
        yield
