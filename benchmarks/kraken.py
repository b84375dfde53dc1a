"""Five dongles on the real RTL-SDR driver, over an imitated libusb: `python -m benchmarks.kraken`.

The `kraken` preset is opened many times. Some of those times it also starts, with the dongles up to
0.5 s apart, and its own calibration is compared with the errors that were planted.
"""

import argparse
import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from benchmarks.scoring import Score
from dsp.errors import RunError
from receiver.observation.observation import open_station
from receiver.station.setup import load_setup
from tests.kraken import calibration_errors, plug_in
from tests.standins.dongles import Dongles, environment


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--openings", type=int, default=20)
    parser.add_argument("--calibrations", type=int, default=4)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    score, rng, setup = Score(), np.random.default_rng(options.seed), load_setup("kraken")
    opened, errors = 0, []
    with tempfile.TemporaryDirectory() as folder:
        os.environ.update(environment(Path(folder)))
        dongles = Dongles(Path(folder))
        for number in range(options.openings):
            plug_in(dongles, setup, starts_s=rng.permutation([0, 0.5, *rng.uniform(0, 0.5, 3)]))
            try:
                observation = open_station(setup, lambda text: None, duration_s=60)
            except RunError as error:
                print(error)
                continue
            opened += 1
            with closing(observation):
                if number < options.calibrations:
                    while observation.setup.calibration is None:
                        if not observation.step():
                            sys.exit(f"No calibration in a minute: {observation.status.notices}")
                    errors.append(calibration_errors(dongles, observation.setup))
    score.add("opened", f"{opened} of {options.openings}", "all", opened == options.openings)
    if errors:
        delay, phase, gain = np.abs(errors).max(axis=(0, 1))
        score.at_most("largest error of phase", phase, 0.5, "°")
        score.at_most("largest error of delay", delay, 0.01, "samples")
        score.at_most("largest error of gain", gain, 0.1, "dB")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
