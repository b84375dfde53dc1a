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
def hamlib_dummy():
    """Yields the address of a real rotctld, whose turntable moves at 6°/s."""
    if shutil.which("rotctld") is None:
        pytest.skip("Hamlib's rotctld is not installed")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    command = ["rotctld", "-m", "1", "-T", "127.0.0.1", "-t", str(address[1])]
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
    """It arrives at once. After `moves` moves it shows the `fault`, "stall" or "disconnect"."""

    daemon_threads = True

    def __init__(self, fault=None, moves=0, limits_deg=(-180, 180)):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.fault, self.moves, self.limits_deg = fault, moves, limits_deg
        self.azimuth_deg, self.commands = 0.0, []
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
            self.azimuth_deg = self.azimuth_deg if fault == "stall" else float(words[1])
            return "RPRT 0\n"
        if words[0] == "p":
            return f"{self.azimuth_deg:.2f}\n12.00\n"
        return "1\n1\nmin_az={}\nmax_az={}\ndone\n".format(*self.limits_deg)

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
