"""A line that astropy plants in noise goes through the spectrometer, SDFITS and `reduce`."""

import numpy as np
import pytest
from astropy import units as u
from astropy.time import Time
from scipy.fft import fftfreq, ifft

from hardware.source import Block, StreamInfo, Tuning
from receiver.products.options import ProductOptions
from receiver.products.spectra.product import Spectra
from receiver.station.setup import load_setup
from tests.skies import SITE, broadside, lsrk_km_s

REST_HZ, LIGHT_KM_S = 1420.405751768e6, 299_792.458
TUNING, BINS, ROW = Tuning(1420.4e6, 1.024e6), 512, 1 << 17
BIN_KM_S = LIGHT_KM_S * 2e3 / REST_HZ
LINE_K, LINE_KM_S, WIDTH_KM_S, RECEIVER_K, SKY_K = 200, -12.3, 3.5, 90, 10
DATES = "2020-03-20T16:00:00", "2020-09-20T04:00:00"  # the correction differs by 55 km/s
LOADS = "--hot-k", 295, "--cold-k", 80


def observe(folder, seed, utc, rows, sky_k, line_k=0):
    """Rows two minutes apart, so that the line moves by many bins while the beam drifts."""
    rng, setup = np.random.default_rng(seed), load_setup("published").with_tables(site=SITE)
    options = ProductOptions(folder, integrate_s=ROW / TUNING.sample_rate_hz, bins=BINS)
    folder.mkdir()
    integration = Spectra(options, setup, StreamInfo(273, TUNING))
    starts = np.arange(rows) * 1000 * ROW
    times = Time(Time(utc).unix + starts / TUNING.sample_rate_hz, format="unix")
    cycles, n = fftfreq(ROW), np.arange(ROW)
    topocentric_km_s = LIGHT_KM_S * (1 - (TUNING.center_hz + cycles * 1.024e6) / REST_HZ)
    gain = 1e-6 * 10 ** (0.3 * cycles - 0.4 * cycles**2)
    for number, shift_km_s in enumerate(lsrk_km_s(broadside(times), times)):
        widths = (topocentric_km_s + shift_km_s - LINE_KM_S) / WIDTH_KM_S
        kelvin = RECEIVER_K + sky_k + line_k * 0.5 ** np.minimum(4 * widths**2, 50)
        noise = rng.standard_normal(2 * ROW, np.float32).view(np.complex64)
        samples = ifft(noise * np.sqrt(gain * kelvin / 2).astype(np.float32), norm="ortho")
        if line_k:
            samples += 2e-3 * np.exp(2j * np.pi * 0.3 * n)
            if number % 8 == 3:  # a burst on the line itself
                on_line = cycles[np.abs(widths - 0.3).argmin()]
                samples[:9000] += 0.03 * np.exp(2j * np.pi * on_line * n[:9000])
            if number == 5:  # and one across the band
                samples[:3000] *= 4
        time_ns = round(times[number].unix * 1e9)
        block = Block(int(starts[number]), samples[None], TUNING, time_ns=time_ns)
        integration.beam(setup.station.beam[0], block, setup)
    integration.close()
    return folder


@pytest.fixture(scope="module")
def loads(tmp_path_factory):
    folder = tmp_path_factory.mktemp("loads")
    hot, cold = (
        observe(folder / "h", 1, DATES[0], 4, 295),
        observe(folder / "c", 2, DATES[0], 8, 80),
    )
    return "--hot", hot, "--cold", cold, *LOADS


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("utc", DATES)
def test_a_line_has_its_velocity_and_temperature_on_any_date(luneburg, tmp_path, loads, utc):
    from specutils.io.default_loaders.wcs_fits import wcs1d_fits_loader

    on = observe(tmp_path / "on", 3 + DATES.index(utc), utc, 32, SKY_K, LINE_K)
    outcome = luneburg("reduce", on, *loads, "--json")
    (beam,) = outcome.json["beams"]
    assert beam["line"]["velocity_km_s"] == pytest.approx(LINE_KM_S, abs=BIN_KM_S / 10)
    assert beam["line"]["peak"] == pytest.approx(LINE_K, rel=0.03)
    assert beam["line"]["width_km_s"] == pytest.approx(WIDTH_KM_S, rel=0.03)
    assert beam["receiver_k"] == pytest.approx(RECEIVER_K, rel=0.02)
    assert outcome.codes == ["beam_moved"]
    assert [place["line"]["peak"] for place in beam["places"]] == pytest.approx(
        [LINE_K] * len(beam["places"]), rel=0.1
    )

    spectrum = wcs1d_fits_loader(on / "reduced/main.spectrum.fits")
    velocity = LIGHT_KM_S * (1 - spectrum.spectral_axis.to_value(u.Hz) / REST_HZ)
    kelvin, line = spectrum.flux.to_value(u.K), abs(velocity - LINE_KM_S) < 1.5 * WIDTH_KM_S
    centroid = np.average(velocity[line], weights=kelvin[line])
    assert centroid == pytest.approx(LINE_KM_S, abs=BIN_KM_S / 10)
    radiometer_k = (RECEIVER_K + SKY_K) / np.sqrt(32 * ROW / BINS)
    noise_k = np.nanstd(kelvin[~line][20:-20])
    assert noise_k == pytest.approx(radiometer_k, rel=0.1)
