"""The wave model's times, designs on it against a finer grid, and the draft against the design.

python -m benchmarks.wave [WAVELENGTHS]
"""

import sys
import time

import numpy as np

from dsp.geometry import SPEED_OF_LIGHT_M_S, Geometry
from dsp.manifold.figures import highest_sidelobe_db
from dsp.manifold.response import manifold, resolving_step_deg, response
from dsp.manifold.wave_lens import WaveLens
from dsp.methods.design import design
from dsp.methods.design_request import DesignRequest
from dsp.methods.draft import draft

HYDROGEN = Geometry((2.2, 3.3), tuple(np.linspace(-42, 42, 15)))
HYDROGEN_HZ = 1420.405752e6
LENS = WaveLens(2.0)


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def solutions(frequency_hz):
    azimuth_deg = np.linspace(-90, 90, 1801)
    far, first_s = timed(manifold, HYDROGEN, LENS, azimuth_deg, frequency_hz)
    _, again_s = timed(manifold, HYDROGEN, LENS, azimuth_deg, frequency_hz + 1e3)
    exact, near_s = timed(manifold, HYDROGEN, LENS, azimuth_deg[::50], frequency_hz, 1e12)
    print(
        f"{LENS.diameter_m * frequency_hz / SPEED_OF_LIGHT_M_S:.1f} wavelengths: solved in "
        f"{first_s:.2f} s; 1,801 azimuths at a nearby frequency in {1e3 * again_s:.0f} ms; a near "
        f"source in {near_s:.2f} s; interpolation within {np.abs(far[::50] - exact).max():.0e}"
    )


def designs():
    step_deg = resolving_step_deg(HYDROGEN, LENS, HYDROGEN_HZ) / 8
    for smooth in (True, False):
        for steer_deg in (0, 15):
            request = DesignRequest(
                HYDROGEN_HZ, 8e5, 10, steer_deg, None, smooth, errors=(0.01,) * 45
            )
            azimuth_deg = np.union1d(np.arange(-90, 90, step_deg), [steer_deg])
            line = f"{'smooth' if smooth else 'fringes'} at {steer_deg}°, every {step_deg:.3f}°:"
            for method in (design, draft):
                weights, seconds = timed(method, HYDROGEN, LENS, request)
                curve = response(HYDROGEN, LENS, weights, azimuth_deg, HYDROGEN_HZ)
                level_db = highest_sidelobe_db(azimuth_deg, curve, 10, steer_deg)
                line += f"  {method.__name__} {level_db:.1f} dB in {1e3 * seconds:.1f} ms"
            print(line)


if __name__ == "__main__":
    solutions(HYDROGEN_HZ)
    designs()
    solutions(float(sys.argv[1] if sys.argv[1:] else 80) * SPEED_OF_LIGHT_M_S / LENS.diameter_m)
