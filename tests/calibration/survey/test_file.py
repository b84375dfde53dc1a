"""The survey's file, and its correction for the calibration."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from calibration.channel import Channel, FixedPath
from calibration.file import Calibration
from calibration.survey.file import (
    Pattern,
    Survey,
    SurveyCalibration,
    apply_calibration,
    load_survey,
    save_survey,
)
from dsp.errors import InputError
from dsp.geometry import Geometry
from hardware.source import Tuning
from receiver.station.setup import load_setup, setup_from_state
from tests.stations import write_station

VERSION_1 = Path(__file__).with_name("survey-version-1.json")
GEOMETRY, TUNING = Geometry((1.0, 2.0), (0.0,)), Tuning(1e9, 1e6)
SURVEYED_HZ = 1.0002e9
BROADSIDE = np.array([0.0])


def calibration(seed, paths=(), **keys):
    """Of one start of the radios."""
    values = np.random.default_rng(seed).uniform(-1, 1, (3, 3)) * [2, 180, 2]
    channels = tuple(Channel("measured", *row) for row in values.tolist())
    return Calibration(channels, 0, seed * 10**9, 1e9, 1e6, fixed_paths=paths, **keys)


def corrected(voltages, calibration):
    """What the kernel makes of voltages ahead of the noise's injection, through those radios."""
    delay, phase_deg, gain_db = np.array([c.values for c in calibration.channels]).T
    radios = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg) - 0.4j * np.pi * delay)
    more_delay, factor = calibration.corrections(TUNING)
    return voltages * radios * factor * np.exp(-0.4j * np.pi * more_delay)


def survey(voltages, calibration):
    pattern = Pattern.of(
        np.array([voltages]),
        frequency_hz=SURVEYED_HZ,
        azimuths_deg=(-90, 90),
        calibration=SurveyCalibration.of(calibration, 3, SURVEYED_HZ),
    )
    return Survey(spacing_m=GEOMETRY.spacing_m, feed_angles_deg=(0,), patterns=(pattern,))


CABLE = (FixedPath(1, "sky", 3e-7, 70.0, -2.0, 1e9),)
OTHER = (FixedPath(2, "sky", 0.0, -40.0, 1.0, 1e9),)


@pytest.mark.parametrize(("then", "now"), [((), ()), (CABLE, ()), ((), CABLE), (CABLE, OTHER)])
def test_it_holds_under_new_phases_and_other_fixed_paths(then, now):
    array, first, later = np.array([1, 0.5j, -0.8]), calibration(1, then), calibration(2, now)
    lens = apply_calibration(survey(corrected(array, first), first), later, 0.3)
    voltages = lens.voltages(GEOMETRY, BROADSIDE, SURVEYED_HZ)[0]
    np.testing.assert_allclose(voltages, corrected(array, later), atol=1e-5)
    assert lens.survey.patterns[0].calibration.notices(later) == []
    # So no beam is designed again.
    assert apply_calibration(lens.survey, calibration(3, now), 0.3) == lens


def test_a_survey_that_may_not_hold_is_told():
    noise, beacon = calibration(1), calibration(2, method="beacon")
    for then, now, cause in (
        (None, None, "survey_uncalibrated"),
        (None, noise, "survey_channels_uncalibrated"),
        (noise, None, "survey_needs_calibration"),
        (beacon, noise, "survey_other_calibration"),
    ):
        (warning,) = SurveyCalibration.of(then, 3, SURVEYED_HZ).notices(now)
        assert warning.code == cause
        assert warning.channels == ((0, 1, 2) if "channels" in cause else ())


def station(tmp_path, file, spacing_m=(1.0, 2.0)):
    return write_station(
        tmp_path / "station.toml",
        array={"spacing_m": list(spacing_m), "feed_angles_deg": [0]},
        lens={"model": "measured", "diameter_m": 0.5, "file": str(file)},
    )


def test_version_1_opens_and_a_recording_carries_it(tmp_path):
    setup = replace(load_setup(station(tmp_path, VERSION_1)), calibration=calibration(4, OTHER))
    expected = [1, 0.5j, -0.8 * 10 ** (-1 / 20) * np.exp(1j * np.radians(40))]
    restored = setup_from_state(json.loads(json.dumps(setup.state)), "feeds")
    for each in (setup, replace(restored, calibration=setup.calibration)):
        voltages = each.lens.voltages(GEOMETRY, BROADSIDE, SURVEYED_HZ)[0]
        np.testing.assert_allclose(voltages, expected, atol=1e-5)
    save_survey(load_survey(VERSION_1), tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == VERSION_1.read_text()


def test_another_arrays_survey_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"other spacing_m \(1, 2\)"):
        load_setup(station(tmp_path, VERSION_1, (1.0, 2.1)))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 3', "version 3.*Update"),
        ('"luneburg-survey"', '"luneburg-calibration"', "not a survey"),
        ('"coefficients": "A', '"coefficients": "B', "coefficients are damaged"),
        ('"silent": []', '"silent": [3]', "does not describe 3 channels"),
        ('"frequency_hz"', '"frequency"', "patterns.0: unknown key"),
        ("\n}", "", "damaged"),
        ('"silent": []', '"silent": [1], "silent": []', "silent is there twice"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, old, new, cause):
    (tmp_path / "survey.json").write_text(VERSION_1.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_setup(station(tmp_path, "survey.json"))
