"""The window with a site, against astropy."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import LSRK, AltAz, EarthLocation, SkyCoord, get_sun
from astropy.time import Time
from astropy.utils import iers
from PySide6.QtWidgets import QFileDialog

from tests.hands import pick, power_db, signs, trigger, type_into

pytestmark = pytest.mark.usefixtures("observe_only")

NOON = "2027-03-20T10:00:00Z"
TABLES = {
    "site": {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 46},
    "array": {"spacing_m": [0.5, 1.0], "feeds": 5, "span_deg": [-30, 30]},
    "lens": {"model": "aperture", "diameter_m": 0.5},
    "tuning": {"center_hz": 1420.405752e6, "sample_rate_hz": 200e3},
    "beam": [{"method": "adaptive", "hpbw_deg": 30}],
}


@pytest.fixture
def local():
    """Astropy's frame for the site, with no tables from the network."""
    with (
        iers.conf.set_temp("auto_download", False),
        iers.conf.set_temp("auto_max_age", None),
        iers.conf.set_temp("iers_degraded_accuracy", "ignore"),
    ):
        place = EarthLocation(lat=43.8 * units.deg, lon=25.9 * units.deg)
        yield AltAz(obstime=Time(NOON), location=place)


@pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
@pytest.mark.filterwarnings("ignore::erfa.ErfaWarning")
def test_coordinates_velocities_and_the_sun(show, until, qtbot, local, monkeypatch):
    window = show({}, tables=TABLES, start_utc=NOON)
    response, spectrum = window.dashboard.response, window.dashboard.spectrum
    until(spectrum.velocity_axis.isVisible)
    since_s = window.monitor.analysis.view.stream_s
    there = SkyCoord(az=180 * units.deg, alt=46 * units.deg, frame=local).icrs
    words = window.observe.beam.pointing.text().replace("−", "-").split()
    shown = [float(word.strip("°,")) for word in words[1::2]]
    expected = [there.ra.deg, there.dec.deg, there.galactic.l.deg, there.galactic.b.deg]
    assert shown == pytest.approx(expected, abs=0.02 + since_s / 100)

    sun = get_sun(local.obstime).transform_to(local)
    sun_deg = np.degrees(np.arcsin(-np.sin(sun.az.rad) * np.cos(sun.alt.rad)))
    assert response.markers.getData()[0] == pytest.approx([sun_deg], abs=0.02 + since_s / 100)
    assert response.marker_labels[0].toPlainText().strip() == "Sun"

    towards = SkyCoord(there.ra, there.dec)
    earth = towards.radial_velocity_correction(obstime=local.obstime, location=local.location)
    still = {"pm_ra_cosdec": 0 * units.mas / units.yr, "pm_dec": 0 * units.mas / units.yr}
    source = SkyCoord(there.ra, there.dec, 1e6 * units.pc, radial_velocity=earth, **still)
    lsrk_km_s = source.transform_to(LSRK()).radial_velocity.to_value("km/s")
    ticks = spectrum.velocity_axis._tickLevels[0]
    assert len(ticks) >= 3
    for mhz, label in ticks:
        expected_km_s = 299_792.458 * (1 - mhz / 1420.405751768) + lsrk_km_s
        assert float(label.replace("−", "-").removesuffix(" km/s")) == pytest.approx(
            expected_km_s, abs=0.1
        )

    spectrum.reference.click()
    until(lambda: spectrum.shown.relative)
    monkeypatch.setattr(QFileDialog, "getSaveFileName", lambda *_: ("ratio.csv", ""))
    trigger(window, "Spectrum", "CSV")
    assert (
        "level_over_reference_db,peak_over_reference_db,velocity" in Path("ratio.csv").read_text()
    )
    type_into(qtbot, window.bar.center, "1420.41")
    until(lambda: not spectrum.reference.isChecked())
    assert not until(lambda: spectrum.shown).relative


def test_a_beam_is_made_to_track_and_steering_ends_that(show, until, qtbot):
    tables = TABLES | {"beam": [{"method": "designed", "hpbw_deg": 30, "main_lobe": "fringes"}]}
    window = show({"target": "sun", "level_dbfs": -10}, tables=tables, start_utc=NOON)
    beam, panel = window.observe.beam, window.dashboard.response
    pick(beam.track, "the Sun")
    until(lambda: panel.shown.beam.target and abs(power_db(window) + 10) < 0.1)
    until(lambda: beam.steer.value() == pytest.approx(window.state.emitters[0][1], abs=0.05))
    until(lambda: panel.shown.steer_deg == pytest.approx(beam.steer.value(), abs=0.1))
    assert beam.steer.value() < -5

    pick(beam.track, "RA and Dec")
    until(beam.dec.isVisible)
    assert window.minimumSizeHint().width() <= window.width() <= 1366
    assert (
        window.observe.side.widget().minimumSizeHint().height() <= window.observe.side.height() + 30
    )
    type_into(qtbot, beam.ra, "12:00:00")
    until(lambda: "Off target: main" in signs(window) and "is not on RA" in panel.figures.text())
    until(lambda: not beam.pointing.text())
    until(lambda: (beam.steer.text(), beam.steer.placeholderText()) == ("", "out of reach"))

    type_into(qtbot, beam.steer, "4")
    until(lambda: panel.shown.steer_deg == 4 and "Off target" not in signs(window))
    until(lambda: not beam.dec.isVisible())
    until(lambda: (beam.track.currentText(), panel.shown.beam.tracked) == ("nothing", None))
