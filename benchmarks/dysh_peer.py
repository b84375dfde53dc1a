"""Checks that dysh opens, smooths and averages our SDFITS, and finds a planted line in it.

    python -m venv ../dysh && ../dysh/bin/pip install dysh
    python -m benchmarks.dysh_peer ../dysh/bin/python

dysh is large, so it lives in an environment of its own, and is kept off the network.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

LSRK_KM_S = 40.0
STATION = f"""
array = {{ spacing_m = [2.2, 3.3], feeds = 1 }}
site = {{ latitude_deg = 43.8, longitude_deg = 25.9, heading_deg = 180, elevation_deg = 45 }}
tuning = {{ center_hz = 1420.3e6, sample_rate_hz = 1e6 }}
[[source]]
kind = "simulated"
paced = false
start_utc = "2024-07-15T22:00:00Z"
noise_dbfs = -40
receiver_k = 100
[[source.emitter]]
kind = "line"
extended = true
temperature_k = 3000
width_km_s = 3
lsrk_km_s = {LSRK_KM_S}
"""
READER = """
import json, sys
import numpy as np
from astropy.utils import data, iers
data.conf.allow_internet = iers.conf.auto_download = False
iers.conf.auto_max_age = None
import dysh
from dysh.fits.sdfitsload import SDFITSLoad

table = SDFITSLoad(sys.argv[1])
spectrum = table.getspec(0, observer_location="from_meta")
velocity = spectrum.axis_velocity("km/s").value
lsrk = spectrum.with_frame("lsrk").axis_velocity("km/s").value
power = np.asarray(table.rawspectrum(0), float)
line = (power - np.median(power)) * (abs(lsrk - lsrk[power.argmax()]) < 6)
other = table.getspec(1, observer_location="from_meta")
mean = np.asarray(spectrum.average([other]).flux.value, float)
smooth = np.asarray(spectrum.smooth("boxcar", 5, decimate=-1).flux.value, float)
rows = np.array([power, np.asarray(table.rawspectrum(1), float)])
weights = [each.meta["EXPOSURE"] for each in (spectrum, other)]
plain = np.convolve(power, np.ones(5) / 5, "same")
print(json.dumps({
    "average_error": float(np.max(abs(mean / np.average(rows, 0, weights) - 1))),
    "smooth_error": float(np.max(abs(smooth / plain - 1)[3:-3])),
    "version": dysh.__version__,
    "rows": int(table.nrows(0)),
    "topocentric_km_s": float(np.average(velocity, weights=line)),
    "lsrk_km_s": float(np.average(lsrk, weights=line)),
}))
"""


def last_json(folder: str, *command: str) -> dict:
    output = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output.splitlines()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", type=Path, help="an interpreter that has dysh")
    python = str(parser.parse_args().python.absolute())
    luneburg = sys.executable, "-m", "receiver"
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "station.toml").write_text(STATION)
        run = "run station.toml --duration 4 --integrate 2 --no-iq --out on --json"
        last_json(folder, *luneburg, *run.split())
        ours = last_json(folder, *luneburg, "reduce", "on", "--keep-flagged", "--json")
        theirs = last_json(folder, python, "-c", READER, "on/main.fits")
    print(f"dysh {theirs['version']} read {theirs['rows']} rows")
    print(f"planted  {LSRK_KM_S:8.3f} km/s LSRK, in bins of 0.206 km/s")
    print(f"reduce   {ours['beams'][0]['line']['velocity_km_s']:8.3f}")
    print(f"dysh     {theirs['lsrk_km_s']:8.3f} ({theirs['topocentric_km_s']:.3f} topocentric)")
    errors = theirs["average_error"], theirs["smooth_error"]
    print("dysh's average and smooth differ from numpy's by {:.1g} and {:.1g}".format(*errors))
    if not max(errors) < 1e-5:
        sys.exit("dysh averages or smooths to other values")
    if abs(theirs["lsrk_km_s"] - LSRK_KM_S) > 0.05:
        sys.exit("dysh finds another velocity")


if __name__ == "__main__":
    main()
