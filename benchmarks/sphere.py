"""Designs over the whole sphere: their times, and their sidelobes on arrays with building errors.

python -m benchmarks.sphere [ARRAYS]
"""

import math
import sys
import time
from dataclasses import replace

import numpy as np

from calibration.survey.fit import Points, Prior, fit_manifold
from dsp.geometry import Geometry
from dsp.manifold.figures import noise_cost_db, width_deg
from dsp.manifold.lens import ApertureLens
from dsp.manifold.modes import highest_mode, model_modes, reach_m
from dsp.manifold.prediction import BeamModel
from dsp.manifold.response import manifold
from dsp.manifold.surveyed_lens import SurveyedLens
from dsp.manifold.wave_lens import WaveLens
from dsp.manifold.whole_sphere import SpherePattern
from dsp.methods.design import design
from dsp.methods.design_request import DesignRequest
from dsp.methods.draft import draft
from hardware.simulator.errors import true_lens
from hardware.simulator.scene import Scene

HZ = 1420.405752e6
WAVE = WaveLens(2.0)
ERRORS = {"permittivity_error": 0.01, "feed_error_deg": 0.3, "coupling_db": -26}


def hexagon(rings, spacing_m=(2.2, 3.3), pitch_deg=6.0):
    steps = range(-rings, rings + 1)
    places = [(i + j / 2, j * 3**0.5 / 2) for j in steps for i in steps if abs(i + j) <= rings]
    return Geometry(spacing_m, *map(tuple, (pitch_deg * np.array(places).T).tolist()))


def request(geometry, **keys):
    """That of the `hexagon` preset."""
    errors = (0.01,) * geometry.channels
    return replace(DesignRequest(HZ, 8e5, 10, 0, 0.8, False, errors=errors, sphere=True), **keys)


def built(geometry, seed, errors=ERRORS):
    scene = Scene(kind="simulated", seed=seed, array={"diameter_m": 2.0} | errors)
    return true_lens(scene, geometry, WAVE)


def surveyed(geometry, truth):
    """One far cut of ±110°, with 62 dB of SNR and an unknown phase in each point."""
    random, azimuth_deg = np.random.default_rng(0), np.linspace(-110, 110, 881)
    voltages = manifold(geometry, truth, azimuth_deg, HZ)
    voltages *= np.exp(2j * np.pi * random.random((len(voltages), 1)))
    voltages += 8e-4 * random.standard_normal((*voltages.shape, 2)).view(complex)[..., 0] / 2**0.5
    modes = model_modes(geometry, WAVE, highest_mode(reach_m(geometry, 2.0), HZ), HZ)
    prior = Prior(geometry, 2.0, HZ, math.inf, modes, modes)
    fit = fit_manifold(prior, Points(azimuth_deg, voltages, np.full(len(voltages), 8e-4)))
    return SurveyedLens((HZ,), (fit.far,), diameter_m=2.0)


def row(label, geometry, arrays, known, **keys):
    """`known` gives the lens that the design is told of, from the one that receives."""
    found = []
    for truth in arrays:
        asked = request(geometry, **keys)
        weights = design(geometry, known(truth), asked)
        model = BeamModel(geometry, truth, HZ, asked.hpbw_deg, asked.steer_deg, asked.tilt_deg)
        figures, azimuth_deg = SpherePattern(model, weights).figures(), model.fine_deg()
        envelope = np.abs(model.parts(weights, azimuth_deg)).sum(axis=1)
        loss_db = noise_cost_db(weights.at(HZ), model.steering_vector())
        width = width_deg(azimuth_deg, envelope, asked.steer_deg)
        found.append((figures.sidelobe_db, 100 - 100 * figures.efficiency, width, loss_db))
    (level_db, share, width, loss_db), worst = np.median(found, axis=0), np.max(found, axis=0)
    print(
        f"{label:<52}{level_db:6.1f} dB (worst {worst[0]:5.1f}){share:5.1f}% (worst "
        f"{worst[1]:4.1f}), {width:4.1f}° wide, for {loss_db:.1f} dB",
        flush=True,
    )
    return level_db, share


def timed(function, geometry, **keys):
    began = time.process_time()
    function(geometry, WAVE, request(geometry, **keys))
    return time.process_time() - began


def main(count):
    seven, nineteen = hexagon(1), hexagon(2)
    first_s, _ = timed(design, seven), timed(draft, seven)
    next_s, draft_s = (timed(each, seven, steer_deg=0.5, tilt_deg=0.5) for each in (design, draft))
    print(f"21 channels: {first_s:.2f} s, the next in {next_s:.2f} s, a draft in {draft_s:.3f} s")

    arrays = [built(seven, seed) for seed in range(count)]
    level_db, share = row("7 feeds with errors, designed on wave", seven, arrays, lambda _: WAVE)
    row("  steered to 2°, tilt 2°", seven, arrays, lambda _: WAVE, steer_deg=2, tilt_deg=2)
    row("  designed on aperture", seven, arrays, lambda _: ApertureLens(2.0))
    row("  after a survey of one cut", seven, arrays, lambda truth: surveyed(seven, truth))
    row("  on the true response", seven, arrays, lambda truth: truth)
    for key, value in ERRORS.items():
        only = [built(seven, seed, {key: value}) for seed in range(count)]
        row(f"  on wave, with {key} alone", seven, only, lambda _: WAVE)
    arrays = [built(nineteen, seed) for seed in range(count)]
    for label, known in (
        ("19 feeds with errors and 3 dB, designed on wave", lambda _: WAVE),
        ("  after a survey of one cut", lambda truth: surveyed(nineteen, truth)),
        ("  on the true response", lambda truth: truth),
    ):
        row(label, nineteen, arrays, known, max_snr_loss_db=3)

    print("With no errors at all, and 3 dB of SNR to spend:")
    for label, geometry, lens in (
        ("7 feeds", seven, WAVE),
        ("19 feeds", nineteen, WAVE),
        ("19 feeds, 40 shells", nineteen, WaveLens(2.0, 40)),
        ("19 feeds, lenses 8 m and 12 m apart", hexagon(2, (8.0, 12.0)), WAVE),
        ("37 feeds, 40 shells", hexagon(3), WaveLens(2.0, 40)),
        ("19 feeds on the aperture model", nineteen, ApertureLens(2.0)),
    ):
        row(f"  {label}", geometry, [lens], lambda truth: truth, max_snr_loss_db=3)
    return level_db <= -32 and share <= 5 and first_s < 3 and min(next_s, draft_s) < 0.3


if __name__ == "__main__":
    sys.exit(not main(int(sys.argv[1]) if sys.argv[1:] else 10))
