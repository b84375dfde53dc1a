"""Calibrating and surveying on the Sun: the phases that are left, and the sidelobes.

    python -m benchmarks.sun [--feeds 15 7] [--seeds 1 2 3 4 5] [--tilt 0] [--dwell 0.12] [--drawn]

The arrays have the building errors of survey.py and unequal cables, none of which the receiver is
told. The Sun is a disc of 0.5° at four times the system's noise, of which a tenth comes from the
sky and is shared by neighbouring feeds. Both commands run live with their default options. To save
time, the simulator gives only `--dwell` seconds of samples for each degree of the drift, where the
sky gives 240. A seed takes one to two minutes.

A whole drift would take hours to simulate. `--drawn` therefore draws each point's covariance, with
the noise of as many samples as the survey takes of it, and has the command fit those points. The
channels are then exactly calibrated on their feeds' axes.
"""

import argparse
import json
import sys
import tempfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.scoring import Score, run_luneburg
from benchmarks.survey import ERRORS, axis_gains, noise, truth
from calibration.survey.file import SurveyCalibration
from calibration.survey.point import shared_signal
from dsp.directions.covariance import Covariance
from dsp.geometry import angles_deg
from dsp.manifold.figures import among_sidelobes, decibels
from dsp.manifold.modes import highest_mode, model_modes, reach_m
from dsp.manifold.response import manifold
from dsp.manifold.surveyed_lens import SurveyedLens
from hardware.simulator import celestial, disc
from hardware.simulator.errors import planted_errors
from receiver.beams.weights import beam_weights
from receiver.procedures.survey.drift import ENOUGH_DB
from receiver.procedures.survey.journal import SurveyJournal
from receiver.procedures.survey.readings import Reading
from receiver.station.setup import load_setup

NOON = datetime(2026, 3, 20, 10, 23, 54, tzinfo=UTC)
STEP_S = 59
"""Between the points that a survey takes of these arrays."""
REACH_DEG = {7: 15, 15: 42}
"""Of the outer feeds, by the number of feeds. The array of 15 is that of `hydrogen-line`."""


def write_station(path, feeds, seed, tilt_deg, dwell_s, **lens):
    reach_deg = REACH_DEG[feeds]
    source = {
        "kind": "simulated",
        "paced": False,
        "seed": seed,
        "start_utc": NOON - timedelta(minutes=4 * (reach_deg + 20)),
        "jump_every_s": dwell_s,
        "jump_s": 240,
        "noise_dbfs": -40,
        "receiver_k": 90,
        "sky_k": 10,
        "adc_bits": 14,
        "errors": {"delay_samples": 2, "phase_deg": 180, "gain_db": 1},
        "array": ERRORS | {"diameter_m": 2.0, "cable_phase_deg": 180},
        "emitter": [{"kind": "noise", "target": "sun", "diameter_deg": 0.5, "temperature_k": 400}],
    }
    site = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180}
    station = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": feeds, "span_deg": [-reach_deg, reach_deg]},
        "lens": {"model": "wave", "diameter_m": 2.0} | lens,
        "site": site | {"elevation_deg": 46.2 - tilt_deg},
        "tuning": {"center_hz": 1420.3e6, "sample_rate_hz": 600e3},
        "beam": [{"method": "designed", "hpbw_deg": 10, "main_lobe": "fringes"}],
        "source": [source],
    }
    path.write_text(tomlkit.dumps(station))


def left_over(setup):
    """Each channel's planted factor, times the calibration's."""
    _, phase_deg, gain_db = planted_errors(setup.station.scene, setup.geometry.channels)
    planted = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
    return planted * setup.calibration.corrections(setup.tuning)[1]


def worst_errors(setup, left):
    """On the feeds' axes: the phase among a direction's three feeds and among all, and the gain."""
    on_axis = (left * axis_gains(setup, setup.lens)).reshape(3, -1)
    among, every = on_axis / on_axis.mean(axis=0), on_axis / on_axis.mean()
    each = np.angle(among, deg=True), np.angle(every, deg=True), decibels(every)
    return [float(np.abs(values).max()) for values in each]


def sidelobes_db(setup, left, surveyed, crossed_deg):
    """On the true array: of beams designed on the model, on the survey, and on the truth."""
    geometry, hz, beam = setup.geometry, setup.tuning.center_hz, setup.station.beam[0]
    azimuth_deg = np.linspace(*crossed_deg, 4001)
    true = manifold(geometry, truth(setup), azimuth_deg, hz) * left
    modes = model_modes(geometry, truth(setup), highest_mode(reach_m(geometry, 2.0), hz), hz)
    outside, levels_db = among_sidelobes(azimuth_deg, beam.hpbw_deg, beam.steer_deg), []
    for lens in (setup.lens, surveyed, SurveyedLens((hz,), (modes * left,), 2.0)):
        weights = beam_weights(replace(setup, lens=lens), beam, setup.tuning).at(hz)
        level_db = decibels(true @ weights)
        levels_db.append(float(level_db[outside].max() - level_db.max()))
    return levels_db


def draw_journal(path, setup, left):
    """The points of a whole drift, as a live survey would have left them just before its fit."""
    geometry, tuning, scene = setup.geometry, setup.tuning, setup.station.scene
    hz, random = tuning.center_hz, np.random.default_rng(scene.seed)
    journal, loudest = SurveyJournal(path, geometry, hz, True, "the Sun"), 0.0
    journal.begin(SurveyCalibration.of(None, geometry.channels, hz))
    first_s = scene.start_utc.timestamp()
    times_s = np.arange(first_s, 2 * NOON.timestamp() - first_s, STEP_S)
    centres = celestial.direction(setup.station.site, scene.emitter[0], times_s)
    directions, shares = disc.patches(centres[:3], np.radians(0.25), 1.0)
    for time_s, patches in zip(times_s, directions.transpose(1, 2, 0), strict=True):
        azimuth_deg, tilt_deg = angles_deg(patches)
        voltages = manifold(geometry, truth(setup), azimuth_deg, hz, tilt_deg=tilt_deg) * left
        sun = 4 * (voltages.T * shares[:, 0]) @ voltages.conj()
        power = np.trace(sun).real
        loudest = max(loudest, power)
        enough = (1 + 1.5 / power) / loudest * 10 ** (ENOUGH_DB / 10)
        samples = min(enough, 0.8 * STEP_S * tuning.sample_rate_hz)
        root, chance = np.linalg.cholesky(sun + np.eye(len(sun))), noise(random, *sun.shape)
        chance = np.eye(len(sun)) + (chance + chance.conj().T) / np.sqrt(2 * samples)
        products = samples * root @ chance @ root.conj().T
        if signal := shared_signal(Covariance(products, hz * products, samples)):
            journal.add("point", Reading(0.0, signal, time_ns=round(1e9 * time_s)))
    journal.add("closing", journal.points[-1])


def trial(folder, drawn, *array):
    station, calibration, survey = (Path(folder, name) for name in ("s.toml", "c.json", "v.json"))
    write_station(station, *array)
    options = "--target", "sun", "--out", survey, "--json"
    if drawn:
        setup, calibration = load_setup(station), None
        left, errors, text = 1 / axis_gains(setup, setup.lens), [np.nan] * 2, ""
        draw_journal(Path(f"{survey}.partial"), setup, left)
    else:
        asked = "--beacon", "sun", "--duration", 43200, "--out", calibration
        run_luneburg("calibrate", station, *asked)
        setup, options = load_setup(station, calibration), (*options, "--calibration", calibration)
        errors = worst_errors(setup, left := left_over(setup))
        text = "{:.2f}° among the lenses, {:.2f}° and {:.2f} dB over all; ".format(*errors)
    report = json.loads(run_luneburg("survey", station, *options)[2])
    write_station(station, *array, model="measured", file=survey.name)
    crossed_deg = report["azimuths_deg"]
    levels_db = sidelobes_db(setup, left, load_setup(station, calibration).lens, crossed_deg)
    print(
        "{} feeds, seed {}: {}from {:.0f}° to {:.0f}°: {:.1f} dB before, {:.1f} dB after, {:.1f} "
        "dB on the true response".format(*array[:2], text, *crossed_deg, *levels_db),
        *sorted({each["code"] for each in report["notices"] if each["level"] != "info"}),
        flush=True,
    )
    return *errors[:2], levels_db[0] - levels_db[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--feeds", type=int, nargs="+", choices=REACH_DEG, default=[15, 7])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3, 4, 5])
    parser.add_argument("--tilt", type=float, default=0.0, help="degrees out of the plane")
    parser.add_argument("--dwell", type=float, default=0.12, help="seconds of samples a degree")
    parser.add_argument("--drawn", action="store_true", help="draw a whole drift's covariances")
    asked, score = parser.parse_args(), Score()
    for feeds in asked.feeds:
        results = []
        for seed in asked.seeds:
            with tempfile.TemporaryDirectory() as folder:
                results.append(trial(folder, asked.drawn, feeds, seed, asked.tilt, asked.dwell))
        among_deg, all_deg, lowered_db = np.transpose(results)
        if not asked.drawn:
            score.at_most("worst phase among a direction's three feeds", among_deg.max(), 1, "°")
            score.at_most("worst phase among all feeds", all_deg.max(), 1, "°")
        score.at_least("the survey lowers the sidelobes by", lowered_db.min(), 6, "dB")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
