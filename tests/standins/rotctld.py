"""Turntables on the loopback interface: Hamlib's own dummy, and a quick one that can fail."""

import shutil
import socket
import socketserver
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest


@contextmanager
def hamlib_dummy(*options):
    """Yields the address of a real rotctld, whose turntable moves at 6°/s."""
    if shutil.which("rotctld") is None:
        pytest.skip("Hamlib's rotctld is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    command = ["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(address[1]), *options]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as server:
        try:
            while True:
                assert server.poll() is None
                try:
                    socket.create_connection(address).close()
                    break
                except ConnectionError:
                    time.sleep(0.02)
            yield address
        finally:
            server.kill()


class _Handler(socketserver.StreamRequestHandler):
    def handle(self):
        for line in self.rfile:
            answer = self.server.answer(line.decode().split())
            if answer is None:
                return
            self.wfile.write(answer.encode())


class Turntable(socketserver.ThreadingTCPServer):
    """It arrives at once. After `moves` moves it shows the `fault`, "stall" or "disconnect".

    A "blind" one never reports its position.
    """

    daemon_threads = True

    def __init__(self, fault=None, moves=0, limits_deg=(-180, 180), dead_band_deg=0):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.fault, self.moves, self.limits_deg = fault, moves, limits_deg
        self.azimuth_deg, self.commands = 0.0, []
        self.dead_band_deg, self.elevation_deg = dead_band_deg, 12.0
        self.option = f"127.0.0.1:{self.server_address[1]}"
        threading.Thread(target=self.serve_forever, args=(0.01,)).start()

    @property
    def targets_deg(self):
        return [float(words[1]) for words in self.commands if words[0] == "P"]

    def answer(self, words):
        self.commands.append(words)
        fault = self.fault if len(self.targets_deg) > self.moves else None
        if words[0] == "S":
            return "RPRT 0\n"
        if fault == "disconnect":
            return None
        if words[0] == "P":
            # Hamlib, rotator.c: rot_set_position checks both angles.
            target_deg, (low_deg, high_deg) = float(words[1]), self.limits_deg
            if not (low_deg <= target_deg <= high_deg and 0 <= float(words[2]) <= 90):
                return "RPRT -1\n"
            if fault != "stall" and abs(target_deg - self.azimuth_deg) > self.dead_band_deg:
                self.azimuth_deg = target_deg
            return "RPRT 0\n"
        if words[0] == "p":
            # This is what Hamlib's model 201 answers.
            return (
                "RPRT -11\n"
                if self.fault == "blind"
                else f"{self.azimuth_deg:.2f}\n{self.elevation_deg:.2f}\n"
            )
        return "1\n1\nmin_az={}\nmax_az={}\nmin_el=0\nmax_el=90\ndone\n".format(*self.limits_deg)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
