"""45 channels at 2.4 MS/s from paced stand-in radios, with everything on for a long time.

The window is open, a designed beam tracks a source, the spectrometer writes SDFITS, the radios
calibrate themselves, and a subscriber takes the beam from ZeroMQ.

Run as `xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.endurance [MINUTES]`.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit
import zmq
from astropy.io import fits

from benchmarks.radios import FEEDS, RATE_HZ, write_radio_station
from benchmarks.scoring import LUNEBURG, Score, resident_mb, use_two_cores
from benchmarks.zeromq import free_port
from dsp.sky.coordinates import sky_position
from hardware.site import Site
from tests.standins import soapy

SITE = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 180, "elevation_deg": 46}
INTEGRATE_S = 2


def write_observing_station(folder, duration_s, rate_hz):
    """Its target crosses broadside in the middle of the run, and is in the field for 5 hours."""
    rng = np.random.default_rng(4)
    common = 0.2 * rng.standard_normal((1 << 15, 2)) @ [1, 1j]
    own = 0.01 * rng.standard_normal((FEEDS, 1 << 15, 2)) @ [1, 1j]
    noise = soapy.write_table(folder / "noise.iq", common + own)
    path = write_radio_station(folder, rate_hz=rate_hz, noise_table=noise)
    tables = tomlkit.loads(path.read_text()).unwrap()
    for source in tables["source"]:
        source["noise_switch"] = {"setting": "noise"}
    target = sky_position(Site(**SITE), 0, time.time_ns() + round(duration_s * 5e8))
    place = {"ra_deg": float(target.ra_deg), "dec_deg": float(target.dec_deg)}
    tables["array"]["spacing_m"] = [2.2, 3.3]
    tables |= {
        "site": SITE,
        "lens": {"model": "aperture", "diameter_m": 2.0},
        "beam": [{"name": "main", "method": "designed", "max_snr_loss_db": 6, **place}],
        # The stand-ins' noise repeats, so the search for delays must stay within one period.
        "calibration": {"interval_s": min(duration_s / 3, 60), "max_delay_samples": 1000},
    }
    path.write_text(tomlkit.dumps(tables))
    return path


def listen(process, port):
    """Count the beam's samples, and note the memory every two seconds from the first."""
    received, memory_mb, due_s = 0, [], 0.0
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"")
        subscriber.connect(f"tcp://127.0.0.1:{port}")
        while subscriber.poll(500) or process.poll() is None:
            if subscriber.poll(0):
                received += len(subscriber.recv(copy=False)) // 8
                if time.monotonic() >= due_s:
                    due_s = time.monotonic() + 2
                    memory_mb.append(resident_mb(process.pid))
    return received, memory_mb[:-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("minutes", nargs="?", type=float, default=15)
    parser.add_argument("--rate", type=float, default=RATE_HZ, help="samples a second")
    arguments = parser.parse_args()
    use_two_cores()
    duration_s, port, score = 60 * arguments.minutes, free_port(), Score()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        station = write_observing_station(folder, duration_s, arguments.rate)
        options = f"--duration {duration_s} --zmq {port} --no-iq --integrate {INTEGRATE_S} --json"
        command = [*LUNEBURG, "live", station, "--out", folder / "out", *options.split()]
        environment = os.environ | {"XDG_CONFIG_HOME": name}
        with (
            (folder / "log").open("w") as log,
            subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, env=environment) as live,
        ):
            received, memory_mb = listen(live, port)
            printed = live.stdout.read()
        told = (folder / "log").read_text()
        if live.returncode:
            sys.exit(told)
        rows = sum(len(fits.getdata(path, memmap=False)) for path in folder.glob("out/*.fits"))
    summary = json.loads(printed)
    missing = round(duration_s * arguments.rate) - summary["samples"] + summary["uncounted_losses"]
    fifths = [statistics.median(part) for part in np.array_split(memory_mb, 5)]
    print(*(line for line in told.splitlines() if "warning" in line), sep="\n")
    print(f"{summary['frames_per_s']:.1f} frames a second")
    print(f"the subscriber got {received:,} of {summary['samples']:,} samples")
    print("MB in each fifth of the run:", [round(each) for each in fifths])
    score.at_most(f"{arguments.minutes:g} minutes", missing, 0, "samples lost")
    score.at_least("Automatic calibrations", told.count("Calibrated 45 of 45"), 2, "")
    score.at_least("Rows of SDFITS", rows, int(0.9 * duration_s / INTEGRATE_S), "")
    score.at_most("Memory in the last fifth against the second", fifths[-1] / fifths[1], 1.02)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
