"""Surveys: sidelobes and bearings on arrays with building errors, and the time and memory taken.

Each array has shells off by 1%, feeds off by 0.3° and coupling of −26 dB, none of which the
receiver is told. A sweep over ±110° is written as a capture and given to `luneburg survey`. Without
a survey the receiver is given every channel's gain on its feed's axis; with one, the cables' phases
are unknown too. Needs about 1 GB in the temporary folder.
"""

import argparse
import json
import math
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.scoring import Score, run_luneburg
from dsp.directions.bearings import find_directions
from dsp.directions.covariance import Covariance
from dsp.directions.scan import AzimuthScan
from dsp.errors import InputError
from dsp.geometry import SPEED_OF_LIGHT_M_S
from dsp.manifold.figures import highest_sidelobe_db
from dsp.manifold.lens import ApertureLens
from dsp.manifold.response import manifold
from dsp.manifold.wave_lens import WaveLens
from dsp.weights import Weights
from hardware.simulator.errors import true_lens
from receiver.beams.weights import beam_weights
from receiver.procedures.pattern.sweep import sweep
from receiver.station.file import preset_text
from receiver.station.setup import load_setup

POINTS, DWELL, SNR_DB = 900, 1024, 32
"""Together they give each point 62 dB."""
FINE_DEG = np.linspace(-90, 90, 3601)
BEARING_SAMPLES, BEARING_SNR = 4096, 10.0
ERRORS = {"permittivity_error": 0.01, "feed_error_deg": 0.3, "coupling_db": -26}


def write_station(folder, preset, seed, cable_phase_deg, **lens):
    station = tomlkit.parse(preset_text(preset)).unwrap()
    diameter_m = station["lens"]["diameter_m"]
    array = ERRORS | {"diameter_m": diameter_m, "cable_phase_deg": cable_phase_deg}
    beam = station["beam"][0]
    station |= {
        "lens": {"model": "wave", "diameter_m": diameter_m} | lens,
        "beam": [{"method": "designed", "hpbw_deg": beam["hpbw_deg"], "main_lobe": "fringes"}],
        "source": [{"kind": "simulated", "seed": seed, "array": array}],
    }
    (folder / "station.toml").write_text(tomlkit.dumps(station))
    return load_setup(folder / "station.toml")


def truth(setup):
    return true_lens(setup.station.scene, setup.geometry, setup.lens)


def noise(random, *shape):
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] / 2**0.5


def survey(folder, setup, distance_m, dwell=DWELL):
    """Record a sweep of a free-running tone, and return the time, the memory and the report."""
    random, tuning = np.random.default_rng(0), setup.tuning
    azimuth_deg = np.linspace(-110, 110, POINTS)
    voltages = manifold(setup.geometry, truth(setup), azimuth_deg, tuning.center_hz, distance_m)
    with (folder / "sweep.cs16").open("wb") as file:
        for row in voltages * np.exp(2j * np.pi * random.random((POINTS, 1))):
            samples = row + 10 ** (-SNR_DB / 20) * noise(random, dwell, len(row))
            np.rint(samples.view(np.float64) * 8000).astype("<i2").tofile(file)
    rows = [
        f"{(number + edge) * dwell / tuning.sample_rate_hz:.9f},{angle_deg:.6f}"
        for number, angle_deg in enumerate(azimuth_deg)
        for edge in (0, 1)
    ]
    (folder / "angles.csv").write_text("\n".join(["time_s,azimuth_deg", *rows]))
    seconds, peak_mb, printed = run_luneburg(
        *("survey", folder / "station.toml", "--out", folder / "survey.json", "--overwrite"),
        *("--capture", folder / "sweep.cs16", "--angles", folder / "angles.csv", "--json"),
        *("--sample-rate", tuning.sample_rate_hz, "--center", tuning.center_hz),
        *("--channels", setup.geometry.channels),
        *["--distance", distance_m] * math.isfinite(distance_m),
    )
    return seconds, peak_mb, json.loads(printed)


def sidelobes_db(setup, lens, steer_deg, gains=1.0):
    """Of a smooth beam and one with fringes, designed on `lens`, through the kernel.

    NaN where the array cannot form that beam.
    """
    levels_db = []
    for lobe in ("smooth", "fringes"):
        beam = setup.station.beam[0].model_copy(update={"main_lobe": lobe, "steer_deg": steer_deg})
        try:
            weights = beam_weights(replace(setup, lens=lens), beam, setup.tuning)
        except InputError:
            levels_db.append(math.nan)
            continue
        weights = Weights(weights.delay_s, weights.weight / gains)
        response = sweep(setup, weights, FINE_DEG, setup.tuning.center_hz)
        levels_db.append(highest_sidelobe_db(FINE_DEG, response, beam.hpbw_deg, steer_deg))
    return np.array(levels_db)


def axis_gains(setup, model):
    """Each channel's true voltage over the model's, for a wave on its feed's axis."""
    geometry, hz = setup.geometry, setup.tuning.center_hz
    feeds_deg = np.resize(geometry.feed_angles_deg, geometry.channels)
    true, modelled = (x.voltages(geometry, feeds_deg, hz).diagonal() for x in (truth(setup), model))
    return true / modelled


def bearing_ratio(setup, lens, trials=60):
    """The RMS of the bearings' errors, each over its Cramér–Rao bound, across the feeds."""
    random, geometry, hz = np.random.default_rng(1), setup.geometry, setup.tuning.center_hz
    scan, ratios = AzimuthScan(geometry, lens, hz), []
    for azimuth_deg in random.uniform(*np.array(geometry.feed_angles_deg)[[0, -1]], trials):
        wave, beside = manifold(geometry, truth(setup), azimuth_deg + np.array([0, 1e-5]), hz)
        slope, gain = (beside - wave) / 1e-5, BEARING_SNR * np.vdot(wave, wave).real
        slope -= wave * np.vdot(wave, slope) / np.vdot(wave, wave)
        information = 2 * BEARING_SAMPLES * BEARING_SNR * np.vdot(slope, slope).real
        samples = np.outer(wave, BEARING_SNR**0.5 * noise(random, BEARING_SAMPLES))
        samples += noise(random, *samples.shape)
        products = samples @ samples.conj().T
        covariance = Covariance(products, hz * products, BEARING_SAMPLES)
        found = find_directions(scan, covariance, (hz - 1, hz + 1), "music", emitters=1).bearings
        error_deg = found[0].azimuth_deg - azimuth_deg if found else math.inf
        ratios.append(error_deg * math.sqrt(information * gain / (1 + gain)))
    return math.sqrt(np.mean(np.square(ratios)))


def pair(levels_db):
    return f"{levels_db[0]:.1f} dB smooth, {levels_db[1]:.1f} dB with fringes"


def as_built(score, folder, preset, seed, steer_deg):
    """Returns the time and the memory of the survey with a far source."""
    name = f"{preset} at {steer_deg:g}°, seed {seed}"
    setup = write_station(folder, preset, seed, 0)
    diameter_m = setup.station.lens.diameter_m
    for label, model in (("aperture", ApertureLens(diameter_m)), ("wave", WaveLens(diameter_m))):
        levels_db = sidelobes_db(setup, model, steer_deg, axis_gains(setup, model))
        print(f"{name}, designed on the {label} model: {pair(levels_db)}")
    print(f"{name}, bearings on the wave model: {bearing_ratio(setup, setup.lens):.3g} × the bound")
    setup = write_station(folder, preset, seed, 180)
    best_db = sidelobes_db(setup, truth(setup), steer_deg)
    print(f"{name}, designed on the true response: {pair(best_db)}")

    near_m = 2 * diameter_m**2 * setup.tuning.center_hz / SPEED_OF_LIGHT_M_S
    costs, possible = [], np.isfinite(best_db)
    for label, distance_m, loss_db in (("far", math.inf, 2), (f"{near_m:.3g} m", near_m, 6)):
        *cost, report = survey(folder, write_station(folder, preset, seed, 180), distance_m)
        costs.append(cost)
        lens = write_station(folder, preset, seed, 180, model="measured", file="survey.json").lens
        levels_db = sidelobes_db(setup, lens, steer_deg)
        met = bool(possible.any() and (levels_db <= best_db + loss_db)[possible].all())
        score.add(f"{name}, survey ({label})", pair(levels_db), f"within {loss_db} dB", met)
        if not steer_deg:
            print(f"  its report expected {report['beams'][0]['sidelobe_db']:.1f} dB with fringes")
        score.at_most("  bearings at 10 dB, against the bound", bearing_ratio(setup, lens), 2)
    return costs[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="hydrogen-line", choices=("hydrogen-line", "bench"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1])
    parser.add_argument("--steer", type=float, default=0.0, metavar="DEG")
    parser.add_argument("--no-speed", action="store_true", help="leave out time and memory")
    arguments, score = parser.parse_args(), Score()
    with tempfile.TemporaryDirectory() as name:
        folder, preset = Path(name), arguments.preset
        for seed in arguments.seeds:
            seconds, peak_mb = as_built(score, folder, preset, seed, arguments.steer)
        if not arguments.no_speed:
            setup = write_station(folder, preset, seed, 180)
            size = f"{setup.geometry.channels} channels and {POINTS} angles"
            score.at_most(f"{size}, the whole command", seconds, 30, "s")
            seconds, longer_mb, _ = survey(folder, setup, math.inf, 4 * DWELL)
            score.at_most("  with a capture 4 times as long", seconds, 30, "s")
            score.at_most(f"  its memory, against {peak_mb:.0f} MB", longer_mb / peak_mb, 1.1)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
