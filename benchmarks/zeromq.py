"""A real GNU Radio flowgraph receives a beam unchanged. Run as `python -m benchmarks.zeromq`."""

import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.scoring import LUNEBURG, Score, gnuradio

COUNT = 2_000_000


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def main():
    port, score = free_port(), Score()
    with tempfile.TemporaryDirectory() as folder:
        heard = Path(folder, "heard.cf32")
        subscriber = gnuradio("subscribe", f"tcp://127.0.0.1:{port}", heard, COUNT)
        run = [*LUNEBURG, "run", "bench", "--duration", "5", "--zmq", str(port), "--out", folder]
        with subprocess.Popen(subscriber) as flowgraph:
            try:
                subprocess.run(run, check=True, capture_output=True)
                flowgraph.wait(10)
            finally:
                flowgraph.kill()
        received, sent = heard.read_bytes(), Path(folder, "main.sigmf-data").read_bytes()
    # A subscriber hears the stream from when it joins.
    same = len(received) == 8 * COUNT and sent.find(received) % 8 == 0
    figure = f"{len(received) // 8:,} samples, {'bit for bit' if same else 'not'} those of the file"
    score.add("GNU Radio's ZMQ SUB Source", figure, "unchanged", same)
    return score.status


if __name__ == "__main__":
    sys.exit(main())
