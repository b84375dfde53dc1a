import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import AltAz, SkyCoord
from astropy.time import Time

from dsp.geometry import Geometry
from dsp.manifold.lens import ApertureLens
from hardware.simulator.galaxy import brightness, continuum_k
from hardware.simulator.scene import Galaxy, Scene
from hardware.simulator.source import Simulator
from hardware.site import Site
from hardware.source import Tuning
from tests.skies import LOCATION, SITE, lsrk_km_s, offline_astropy

FLAT = Galaxy(radius_kpc=(0,), rotation_km_s=(220,))
TIME, TUNING = Time("2020-03-20T04:00:00"), Tuning(1420.405751768e6, 2e6)


def cell(l_deg, b_deg):
    directions, _, kelvin, km_s = brightness(FLAT)
    towards = SkyCoord(l_deg, b_deg, unit="deg", frame="galactic").icrs.cartesian.xyz.value
    return km_s, kelvin[(directions @ towards).argmax()]


@pytest.mark.slow
def test_the_gas_ends_at_the_terminal_velocity_of_a_flat_curve():
    assert brightness(FLAT)[1].sum() == pytest.approx(4 * np.pi)
    for l_deg in (30, 50, -40):
        km_s, kelvin = cell(l_deg, 0.1)
        edge_km_s = (np.sign(l_deg) * km_s[kelvin > 60]).max()
        # The gas's own motions of 7 km/s carry an opaque edge outwards.
        assert 0 < edge_km_s - 220 * (1 - abs(np.sin(np.radians(l_deg)))) < 12


@pytest.mark.slow
def test_a_feed_gets_the_sky_that_astropy_puts_in_its_beam():
    place = SkyCoord(70, 30, unit="deg", frame="galactic").icrs  # where the gas is smooth
    place = SkyCoord(place.ra, place.dec)
    with offline_astropy():
        local = place.transform_to(AltAz(obstime=TIME, location=LOCATION))
    site = Site(**SITE | {"heading_deg": local.az.to_value(u.deg), "elevation_deg": local.alt.deg})
    keys = {"noise_dbfs": -40, "receiver_k": 1, "ground_k": 0, "start_utc": TIME.datetime}
    scene = Scene(kind="simulated", paced=False, galaxy=FLAT, **keys)
    source = Simulator(scene, Geometry((2.2, 3.3), (0.0,)), ApertureLens(2.0), TUNING, site)
    samples = np.hstack([source.read().iq() for _ in range(4)])
    spectra = np.fft.fft(samples[:, : samples.shape[1] // 512 * 512].reshape(3, -1, 512))
    kelvin = (np.abs(spectra) ** 2).mean(axis=(0, 1)) / 512 / 1e-4 - 1
    km_s = -299_792.458 * np.fft.fftfreq(512, 1 / 2e6) / TUNING.center_hz + lsrk_km_s(place, TIME)
    true_km_s, true_k = cell(70, 30)
    near = np.abs(km_s) < 30
    assert kelvin[near].sum() * abs(km_s[1] - km_s[0]) == pytest.approx(3 * true_k.sum(), rel=0.06)
    mean_km_s = np.average(km_s[near], weights=kelvin[near])
    assert mean_km_s == pytest.approx(np.average(true_km_s, weights=true_k), abs=0.3)


@pytest.mark.slow
def test_the_continuum_is_brightest_towards_the_centre_and_falls_with_frequency():
    galaxy = FLAT.model_copy(update={"continuum_k": 20})
    places = SkyCoord([0, 90, 180, 0], [0, 0, 0, 90], unit="deg", frame="galactic")
    kelvin = continuum_k(galaxy, places.icrs.cartesian.xyz.value.T)
    assert kelvin[0] == pytest.approx(20, rel=1e-4)
    # Outwards, the disc holds e^(−8.5/4) of its central emission for 4 kpc; inwards, twice 4 kpc.
    assert kelvin[2] == pytest.approx(20 / (2 * np.exp(8.5 / 4) - 1), rel=0.03)
    assert kelvin[0] > kelvin[1] > kelvin[2] > 10 * kelvin[3]

    def power(center_hz):
        keys = {"noise_dbfs": -40, "receiver_k": 1e-3, "ground_k": 0, "start_utc": TIME.datetime}
        scene = Scene(kind="simulated", paced=False, galaxy=galaxy, **keys)
        site = Site(**SITE | {"heading_deg": 180, "elevation_deg": 40})
        array = Geometry((2.2, 3.3), (0.0,)), ApertureLens(2.0), Tuning(center_hz, 1e6)
        return np.mean(np.abs(Simulator(scene, *array, site).read().iq()) ** 2)

    assert power(1000e6) / power(1300e6) == pytest.approx(1.3**2.7, rel=0.02)
