"""45 channels at 2.4 MS/s from paced stand-in radios, with the window open and ZeroMQ in use.

Run as `xvfb-run -s "-screen 0 1366x768x24" python -m benchmarks.endurance [MINUTES]`.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zmq

from benchmarks.radios import RATE_HZ, write_radio_station
from benchmarks.scoring import LUNEBURG, Score, resident_mb, use_two_cores
from benchmarks.zeromq import free_port


def listen(process, port):
    """Count the beam's samples, and note the memory every five seconds from the first."""
    received, memory_mb, due_s = 0, [], 0.0
    with zmq.Context() as context, context.socket(zmq.SUB) as subscriber:
        subscriber.subscribe(b"")
        subscriber.connect(f"tcp://127.0.0.1:{port}")
        while subscriber.poll(500) or process.poll() is None:
            if subscriber.poll(0):
                received += len(subscriber.recv(copy=False)) // 8
                if time.monotonic() >= due_s:
                    due_s = time.monotonic() + 5
                    memory_mb.append(resident_mb(process.pid))
    return received, memory_mb[:-1]


def main():
    minutes = float(sys.argv[1]) if len(sys.argv) > 1 else 15
    use_two_cores()
    port, score = free_port(), Score()
    with tempfile.TemporaryDirectory() as folder:
        station = write_radio_station(Path(folder))
        command = [
            *LUNEBURG,
            "live",
            station,
            "--duration",
            str(60 * minutes),
            "--zmq",
            str(port),
            "--json",
        ]
        environment = os.environ | {"XDG_CONFIG_HOME": folder}
        with subprocess.Popen(command, stdout=subprocess.PIPE, env=environment) as process:
            received, memory_mb = listen(process, port)
            summary = json.loads(process.stdout.read())
    missing = round(60 * minutes * RATE_HZ) - summary["samples"] + summary["uncounted_losses"]
    print(f"{summary['frames_per_s']:.1f} frames a second")
    print(f"the subscriber got {received:,} of {summary['samples']:,} samples")
    print(
        "MB in each minute:",
        [round(statistics.median(memory_mb[n : n + 12])) for n in range(0, len(memory_mb), 12)],
    )
    score.at_most(f"{minutes:g} minutes", missing, 0, "samples lost")
    growth = statistics.median(memory_mb[-12:]) / statistics.median(memory_mb[12:24])
    score.at_most("Memory in the last minute against the second", growth, 1.02)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
