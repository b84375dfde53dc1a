"""Calibrating and surveying on the Sun: the phases that are left, and the sidelobes.

The array has the building errors of survey.py and unequal cables, none of which the receiver is
told. The Sun is four independent sources with the RMS radius of a disc of 0.5°, together at four
times the system's noise. One recorded drift serves both commands. CPU times are reported.
"""

import argparse
import json
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.scoring import Score, run_luneburg
from benchmarks.survey import ERRORS, axis_gains, truth
from dsp.manifold.figures import among_sidelobes, decibels
from dsp.manifold.response import manifold
from hardware.simulator.errors import planted_errors
from receiver.beams.weights import beam_weights
from receiver.station.setup import load_setup

RA_DEG, RADIUS_DEG = 359.4, 0.25 / 2**0.5
POINTS, DWELL_S = 70, 0.06


def write_station(path, seed, tilt_deg, **lens):
    offsets_deg = RADIUS_DEG * np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
    source = {
        "kind": "simulated",
        "paced": False,
        "seed": seed,
        "start_utc": "2026-03-20T08:18:00Z",
        "jump_every_s": DWELL_S,
        "jump_s": 200,
        "noise_dbfs": -40,
        "receiver_k": 100,
        "ground_k": 0,
        "adc_bits": 14,
        "errors": {"delay_samples": 2, "phase_deg": 180, "gain_db": 1},
        "array": ERRORS | {"diameter_m": 2.0, "cable_phase_deg": 180},
        "emitter": [
            {"kind": "noise", "ra_deg": RA_DEG + ra, "dec_deg": dec, "temperature_k": 100}
            for ra, dec in offsets_deg.tolist()
        ],
    }
    site = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180}
    station = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 7, "span_deg": [-15, 15]},
        "lens": {"model": "wave", "diameter_m": 2.0} | lens,
        "site": site | {"elevation_deg": 46.2 - tilt_deg},
        "tuning": {"center_hz": 1420.3e6, "sample_rate_hz": 600e3},
        "beam": [{"method": "designed", "hpbw_deg": 10, "main_lobe": "fringes"}],
        "source": [source],
    }
    path.write_text(tomlkit.dumps(station))


def timed(*arguments):
    began_s = sum(os.times()[2:4])
    printed = run_luneburg(*arguments)[2]
    print(f"{arguments[0]}: {sum(os.times()[2:4]) - began_s:.1f} s of CPU", flush=True)
    return printed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--tilt", type=float, default=0.0, help="degrees out of the plane")
    asked, score = parser.parse_args(), Score()
    with tempfile.TemporaryDirectory() as name:
        station, run, calibration, survey = (Path(name, n) for n in ("s.toml", "r", "c", "v.json"))
        write_station(station, asked.seed, asked.tilt)
        timed("run", station, "--out", run, "--record", "--no-iq", "--duration", POINTS * DWELL_S)
        common, target = (station, "--capture", run / "feeds.sigmf-meta"), f"{RA_DEG},0"
        timed("calibrate", *common, "--beacon", target, "--out", calibration)
        setup = load_setup(station, calibration)
        geometry, tuning = setup.geometry, setup.tuning
        _, phase_deg, gain_db = planted_errors(setup.station.scene, geometry.channels)
        left = 10 ** (gain_db / 20) * np.exp(1j * np.radians(phase_deg))
        left *= setup.calibration.corrections(tuning)[1]
        on_axis = (left * axis_gains(setup, setup.lens)).reshape(3, -1)
        among_deg = np.angle(on_axis / on_axis.mean(axis=0), deg=True)
        all_deg = np.angle(on_axis / on_axis.mean(), deg=True)
        print(f"RMS phases: {among_deg.std():.2f}° among the lenses, {all_deg.std():.2f}° over all")
        score.at_most("worst phase among a direction's three feeds", abs(among_deg).max(), 1, "°")
        score.at_most("worst phase among all feeds", abs(all_deg).max(), 1, "°")

        options = "--target", target, "--calibration", calibration, "--out", survey, "--json"
        crossed_deg = json.loads(timed("survey", *common, *options))["azimuths_deg"]
        write_station(station, asked.seed, asked.tilt, model="measured", file=survey.name)
        azimuth_deg = np.linspace(*crossed_deg, 2001)
        true = manifold(geometry, truth(setup), azimuth_deg, tuning.center_hz) * left
        beam, levels_db = setup.station.beam[0], []
        for lens in (setup.lens, load_setup(station, calibration).lens):
            weights = beam_weights(replace(setup, lens=lens), beam, tuning).at(tuning.center_hz)
            level_db = decibels(true @ weights)
            outside = among_sidelobes(azimuth_deg, beam.hpbw_deg, beam.steer_deg)
            levels_db.append(level_db[outside].max() - level_db.max())
        print(f"sidelobes over {crossed_deg}°: {levels_db[0]:.1f} dB, then {levels_db[1]:.1f} dB")
        score.at_least("the survey lowers them by", levels_db[0] - levels_db[1], 6, "dB")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
