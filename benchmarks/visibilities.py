"""Visibilities: their CPU time for 21 channels at 2.4 MS/s, and what pyuvdata makes of the file.

pyuvdata pins another numba, so give the Python of an environment of its own:

    python -m venv /tmp/uv && /tmp/uv/bin/pip install pyuvdata
    python -m benchmarks.visibilities --pyuvdata /tmp/uv/bin/python

The file is that of a run which was killed while a source drifted through the feeds.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import tomlkit

from benchmarks.scoring import Score, run_luneburg

RA_DEG, DEC_DEG, RATE_HZ, SECONDS = 359.4, 2.0, 2.4e6, 2.0
PHASE_IT = f"""
import json, sys
import numpy as np
from astropy.utils import data, iers
data.conf.allow_internet, iers.conf.auto_download, iers.conf.auto_max_age = False, False, None
from pyuvdata import UVData
uv = UVData.from_file(sys.argv[1], strict_uvw_antpos_check=True)
uv.phase(ra=np.radians({RA_DEG}), dec=np.radians({DEC_DEG}), cat_name="source")
means = np.ma.array(uv.data_array, mask=uv.flag_array).mean(axis=(1, 2))
means = means[uv.ant_1_array != uv.ant_2_array]
lit = np.angle(means[abs(means) > abs(means).max() / 2], deg=True)
print(json.dumps([uv.Ntimes, float(abs(lit).max())]))
"""


def write_station(path):
    source = {"kind": "simulated", "paced": False, "start_utc": "2026-03-20T10:00:00Z"}
    source |= {"jump_every_s": 0.01, "jump_s": 120, "noise_dbfs": -40}
    source["emitter"] = [{"kind": "noise", "ra_deg": RA_DEG, "dec_deg": DEC_DEG}]
    site = {"latitude_deg": 43.8, "longitude_deg": 25.9, "heading_deg": 183, "elevation_deg": 47}
    station = {
        "array": {"spacing_m": [2.2, 3.3], "feeds": 7, "span_deg": [-15, 15]},
        "lens": {"model": "aperture", "diameter_m": 2.0},
        "site": site,
        "tuning": {"center_hz": 1420.3e6, "sample_rate_hz": RATE_HZ},
        "beam": [{"method": "cosine-wideband"}],
        "source": [source],
    }
    path.write_text(tomlkit.dumps(station))


def killed_run(station, out):
    asked = "run", station, "--out", out, "--no-iq", "--visibilities", "--integrate", "0.01"
    command = [Path(sys.executable).with_name("luneburg"), *asked, "--bins", "64"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        file = out / "visibilities.uvh5"
        while run.poll() is None and not (file.exists() and file.stat().st_size > 1.6e6):
            time.sleep(0.1)
        run.kill()
    return file


def cpu_s(*arguments):
    began_s = sum(os.times()[2:4])
    run_luneburg(*arguments)
    return sum(os.times()[2:4]) - began_s


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pyuvdata", metavar="PYTHON")
    asked, score = parser.parse_args(), Score()
    with tempfile.TemporaryDirectory() as name:
        station, capture, out = (Path(name, n) for n in ("s.toml", "noise.cs8", "out"))
        write_station(station)
        if asked.pyuvdata:
            command = asked.pyuvdata, "-c", PHASE_IT, killed_run(station, out)
            rows, worst_deg = json.loads(subprocess.check_output(command))
            score.at_most(f"phase in {rows} rows, once pyuvdata has phased them", worst_deg, 1, "°")
        random = np.random.default_rng(0)
        random.integers(-40, 40, round(42 * RATE_HZ * SECONDS), np.int8).tofile(capture)
        replay = (
            *("replay", capture, "--station", station, "--out", out, "--overwrite", "--no-iq"),
            *("--sample-rate", RATE_HZ, "--center", 1420.3e6, "--channels", 21, "--visibilities"),
            *("--start-utc", "2026-03-20T10:00:00Z", "--integrate", 0.25),
        )
        # The first run compiles, and the second shows what starting costs.
        _, start_s = (cpu_s(*replay, "--duration", 0.25) for _ in range(2))
        cores = (cpu_s(*replay) - start_s) / (SECONDS - 0.25)
        score.at_most("a beam, its spectra and the visibilities take", cores, 2, "cores")
    return score.status


if __name__ == "__main__":
    sys.exit(main())
