"""Surveys of captures, through the command line."""

import math
import re
from pathlib import Path

import numpy as np
import pytest

from calibration.survey.file import load_survey
from dsp.kernel.beamformer import form_beams, make_kernel
from dsp.manifold.figures import highest_sidelobe_db
from dsp.manifold.modes import model_modes, phasors
from dsp.manifold.response import manifold
from dsp.manifold.surveyed_lens import SurveyedLens
from dsp.methods.design import design
from hardware.simulator.errors import true_lens
from receiver.beams.weights import request
from receiver.station.setup import load_setup
from tests import surveys
from tests.surveys import (
    DWELL,
    FREQUENCY_HZ,
    GEOMETRY,
    NEAR_M,
    RATE_HZ,
    STEPS_DEG,
    modes_error_db,
    station,
    sweep,
    true_voltages,
    write_sweep,
)


def true_modes():
    return model_modes(GEOMETRY, surveys.TRUE_LENS, surveys.ORDER, FREQUENCY_HZ) * surveys.CABLES


def saved_modes():
    return load_survey(Path("survey.json")).patterns[0].modes(9)


def sidelobe_through_kernel_db(setup, lens):
    """Of the station's beam designed on `lens`, for tones from the true array, every 0.1°."""
    weights = design(GEOMETRY, lens, request(setup, setup.station.beam[0], setup.tuning))
    kernel = make_kernel([weights], FREQUENCY_HZ, RATE_HZ)
    azimuth_deg, length = np.linspace(-90, 90, 1801), kernel.behind + kernel.ahead + 1
    feeds = np.repeat(true_voltages(azimuth_deg).T, length, axis=1).astype(np.complex64, order="C")
    return highest_sidelobe_db(
        azimuth_deg, form_beams(kernel, feeds)[0, kernel.behind :: length], 20
    )


@pytest.mark.parametrize(("distance_m", "loss_db"), [(math.inf, 2), (NEAR_M, 6)])
def test_a_design_on_the_survey_is_nearly_one_on_the_truth(luneburg, no_plot, distance_m, loss_db):
    near = ["--distance", distance_m] * math.isfinite(distance_m)
    report = luneburg(*write_sweep(sweep(distance_m=distance_m)), *near, "--json").json
    setup = load_setup(station(lens=surveys.measured()))
    best_db = sidelobe_through_kernel_db(setup, SurveyedLens((FREQUENCY_HZ,), (true_modes(),), 0.2))
    got_db = sidelobe_through_kernel_db(setup, setup.lens)
    assert got_db < min(best_db + loss_db, -30)
    (beam,) = report["beams"]
    assert got_db - 1 < beam["sidelobe_db"] < got_db + 3
    assert beam["sidelobe_before_db"] > -15  # the model knows nothing of the cables
    assert report["frequency_hz"] == FREQUENCY_HZ + 30e3
    assert report["suspects"] == []
    off_deg = [feed["looks_deg"] - feed["model_looks_deg"] for feed in report["channels"]]
    np.testing.assert_allclose(off_deg, surveys.TRUE_LENS.errors.feed_deg, atol=0.9)
    assert Path("survey.json").stat().st_size < 20_000


def test_a_continuous_sweep_of_noise_on_a_turntable_that_counts_the_other_way(luneburg, no_design):
    random, count = np.random.default_rng(3), 13_000
    modes = true_modes()
    voltages = phasors(np.linspace(105, -105, count), len(modes)) @ modes
    samples = 0.1 * voltages * surveys.complex_noise(random, count, 1)
    command = write_sweep(samples + 1e-4 * surveys.complex_noise(random, count, 9))
    Path("angles.csv").write_text(
        f"Time (s);Angle (°)\n0;75\n{count / RATE_HZ};285".replace(".", ",")
    )
    assert luneburg(*command, "--reverse", "--zero", 180).code == 0
    assert modes_error_db(saved_modes()) < -33


def test_faulty_feeds_are_named_and_damaged_samples_left_out(luneburg, no_design):
    samples = sweep()
    samples[:, :, [0, 1]] = samples[:, :, [1, 0]]
    samples[:, :, 5] = 1e-3 * surveys.complex_noise(np.random.default_rng(0), len(samples), DWELL)
    samples[:, :, 7] *= 0.4
    samples[50, 3] = samples[2:10] = np.nan
    report = luneburg(*write_sweep(samples), "--json").json
    notes = [feed["suspect"] for feed in report["channels"]]
    assert report["suspects"] == [0, 1, 5, 7]
    assert "as channel 1 (A1, 0°) should" in notes[0]
    assert "received nothing" in notes[5]
    assert report["channels"][7]["gain_db"] == pytest.approx(-8, abs=1.5)
    assert report["error_db"] < -30
    assert report["azimuths_deg"] == [-84, 104]
    assert not saved_modes()[:, 5].any()


def with_interferer(samples):
    other = np.exp(-2j * np.pi * 0.25 * np.arange(DWELL))
    return samples + 0.03 * other[:, None] * true_voltages(np.array([10.0]))


def faded(level_db):
    return sweep() * 10 ** (level_db / 20)[:, None, None]


def clipped():
    return sweep().view(np.float64).clip(-0.2, 0.2).view(np.complex128)


def jittered():
    return sweep(STEPS_DEG + np.random.default_rng(0).normal(0, 1.2, len(STEPS_DEG)))


KEPT = np.abs(STEPS_DEG - 50) > 12


@pytest.mark.parametrize(
    ("make", "angles_deg", "code", "values"),
    [
        (
            lambda: faded(-7 * np.exp(-((STEPS_DEG / 9) ** 2))),
            STEPS_DEG,
            "transmitter_fades",
            "at -?[024]°",
        ),
        (lambda: faded(-0.06 * STEPS_DEG), STEPS_DEG, "transmitter_fades", ""),
        (
            lambda: faded(-100.0 * (STEPS_DEG > -20)) + sweep(noise=1e3) * 1e-6,
            STEPS_DEG,
            "points_unheard",
            "",
        ),
        (clipped, STEPS_DEG, "points_clipped", ""),
        (
            lambda: with_interferer(sweep()),
            STEPS_DEG,
            "points_disturbed",
            "5,799.9500 MHz.*--bandwidth",
        ),
        (
            lambda: sweep() + 0.2 * sweep(STEPS_DEG + 60),
            STEPS_DEG,
            "echo",
            r"14 dB.* \+(59|60|61)°",
        ),
        (sweep, -STEPS_DEG, "angles_reversed", "Give --reverse"),
        (sweep, STEPS_DEG + 6, "angles_offset", r"--zero (5\.[6-9]|6\.[0-4])"),
        (sweep, STEPS_DEG / 1.25, "angles_stretched", r"turned 1\.2[3-7]°"),
        (sweep, np.random.default_rng(0).permutation(STEPS_DEG), "angles_unlike", ""),
        (jittered, STEPS_DEG, "points_disagree", ""),
        (
            lambda: sweep(distance_m=2),
            STEPS_DEG,
            "distance_differs",
            r"about (1\.9|2\.0|2 ).*give --distance",
        ),
        (lambda: sweep()[KEPT], STEPS_DEG[KEPT], "survey_gap", "36.0° to 64.0°"),
        (lambda: sweep()[:40], STEPS_DEG, "angles_beyond_capture", "62%"),
        (lambda: sweep()[48:58], STEPS_DEG[48:58], "survey_coverage", ""),
    ],
)
def test_bad_input_gets_its_cause_and_no_file(luneburg, no_design, make, angles_deg, code, values):
    outcome = luneburg(*write_sweep(make(), angles_deg))
    assert (outcome.code, outcome.codes[-1]) == (2, code)
    assert re.search(f"error: .*{values}", outcome.err), outcome.err
    assert not Path("survey.json").exists()


def test_a_band_shuts_out_a_second_signal(luneburg, no_design):
    band = ("--frequency", FREQUENCY_HZ + 30e3, "--bandwidth", 40e3)
    assert luneburg(*write_sweep(with_interferer(sweep())), *band).code == 0
    assert modes_error_db(saved_modes()) < -38


def test_an_accepted_fault_and_partial_coverage_are_told_at_every_use(luneburg, no_design):
    command = write_sweep(sweep(), STEPS_DEG + 6)
    assert luneburg(*command, "--accept", "--from", -40, "--to", 30).code == 0
    beams = [{"name": "wide", "method": "adaptive", "steer_deg": 35}]
    used = luneburg("run", station(lens=surveys.measured(), beam=beams), "--duration", 0.01)
    for warning in (
        "accepted with this fault: The angles are off",
        "covers -40° to 30°",
        "Beam wide: it is steered outside",
        "made without a calibration",
    ):
        assert warning in used.err


@pytest.mark.parametrize("name", ["sweep.cf32", "angles.csv", "station.toml"])
def test_no_input_is_replaced(luneburg, no_design, name):
    outcome = luneburg(*write_sweep(sweep()[:4]), "--out", name, "--overwrite")
    assert (outcome.code, outcome.codes[-1]) == (2, "output_is_input")


def test_feeds_in_two_dimensions_are_surveyed_in_one_cut(luneburg, no_design):
    array = {"feed_angles_deg": [8, -8, 8, -8], "feed_tilts_deg": [-8, -8, 8, 8]}
    array["spacing_m"] = list(GEOMETRY.spacing_m)
    true = load_setup(station(array=array))
    lens = true_lens(true.station.scene, true.geometry, true.lens)
    waves = manifold(true.geometry, lens, STEPS_DEG, FREQUENCY_HZ)
    noise = 1e-3 * surveys.complex_noise(np.random.default_rng(0), len(waves), DWELL, 12)
    command = write_sweep(0.3 * waves[:, None] * np.exp(0.9j * np.arange(DWELL))[:, None] + noise)
    station(array=array)
    outcome = luneburg(*command, "--channels", 12, "--json")
    assert outcome.json["suspects"] == []
    assert "survey_one_cut" in outcome.codes
    assert load_survey(Path("survey.json")).version == 2

    used = load_setup(station(array=array, lens=surveys.measured()))
    azimuth_deg, tilt_deg = np.random.default_rng(1).uniform(-20, 20, (2, 100))
    found, expected = (
        manifold(true.geometry, each, azimuth_deg, FREQUENCY_HZ, tilt_deg=tilt_deg)
        for each in (used.lens, lens)
    )
    assert surveys.error_db(found, expected) < -20
    station(array=array | {"feed_tilts_deg": [-8, -8, 9, 9]}, lens=surveys.measured())
    assert luneburg("pattern", "station.toml").codes == ["survey_other_array"]
