"""The published array with planted errors, and its pattern as the kernel forms it."""

import numpy as np
import tomlkit

from dsp.kernel.beamformer import form_beams
from hardware.simulator.scene import Emitter
from hardware.simulator.source import Simulator
from receiver.beams.plan import make_plan
from receiver.station.file import preset_text
from receiver.station.setup import load_setup


def write_published(path):
    """Its noise source is 20 dB above each channel's own noise."""
    document = tomlkit.parse(preset_text("published")).unwrap()
    document["source"][0] |= {
        "paced": False,
        "noise_dbfs": -40,
        "noise_source": {"level_dbfs": -20},
        "errors": {"delay_samples": 20, "phase_deg": 180, "gain_db": 3},
    }
    path.write_text(tomlkit.dumps(document))


def highest_sidelobe_db(station, calibration):
    """Tones from the simulator through the kernel, at every feed angle from 20° outward."""
    setup = load_setup(station, calibration)
    kernel = make_plan(setup, setup.tuning).kernel
    quiet = {"emitter": (Emitter(),), "noise_dbfs": None}
    scene = setup.station.scene.model_copy(update=quiet)
    simulator = Simulator(scene, setup.geometry, setup.lens, setup.tuning)

    def level_db(azimuth_deg):
        simulator.move(0, azimuth_deg)
        beam = form_beams(kernel, simulator.read().samples[:, :512], threads=1)[0]
        return 10 * np.log10(np.mean(np.abs(beam[128:-128]) ** 2))

    return max(level_db(a) for a in setup.geometry.feed_angles_deg if abs(a) >= 20) - level_db(0)
