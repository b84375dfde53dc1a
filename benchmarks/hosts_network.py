"""The network of hosts.py: a namespace for each worker, and one for the bridge and the command.

No device is added to the computer's own network, and no namespace has a route out.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

from tests.waiting import wait_until

WORKERS = "west", "middle", "east"
CENTRE = "centre"
ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate((CENTRE, *WORKERS), 1)}
PAYLOAD_SHARE = 1448 / 1514
"""Of a full Ethernet frame that carries TCP with timestamps. A throttle counts whole frames."""


def _run(command: str) -> str:
    done = subprocess.run(command.split(), capture_output=True, text=True)
    if done.returncode:
        raise OSError(f"`{command}` failed: {done.stderr.strip()}")
    return done.stdout


def _require(package: str, *tools: str) -> None:
    if absent := [tool for tool in tools if not shutil.which(tool)]:
        sys.exit(f"This benchmark needs {' and '.join(absent)}: apt-get install {package}")


class Network:
    """One process builds and removes it. Any process that knows its `name` may shape its links."""

    def __init__(self, name: str) -> None:
        self.name, self._centre = name, f"{name}-{CENTRE}"
        self._wires = {worker: ExitStack() for worker in WORKERS}
        self._ports = {worker: worker for worker in WORKERS}
        """The device through which each worker's frames enter the bridge."""

    def inside(self, host: str) -> list[str]:
        """What goes before a command that is to run on this host."""
        return ["ip", "netns", "exec", f"{self.name}-{host}"]

    def _ip(self, command: str, host: str = CENTRE) -> None:
        _run(f"ip -n {self.name}-{host} {command}")

    def _tc(self, command: str, host: str = CENTRE) -> bool:
        with suppress(OSError):
            _run(f"tc -n {self.name}-{host} qdisc {command}")
            return True
        return False

    def build(self, cleanup: ExitStack) -> None:
        _require("iproute2", "ip", "tc")
        try:
            for host in ADDRESSES:
                _run(f"ip netns add {self.name}-{host}")
                cleanup.callback(self._remove, host)
                self._ip("link set lo up", host)
            self._ip("link add name hub up type bridge")
            self._ip(f"address add {ADDRESSES[CENTRE]}/24 dev hub")
            for worker in WORKERS:
                peer = f"peer name eth0 netns {self.name}-{worker}"
                self._ip(f"link add name {worker} up master hub type veth {peer}")
                self._ip(f"address add {ADDRESSES[worker]}/24 dev eth0", worker)
                self._ip("link set eth0 up", worker)
            self.throttle(WORKERS[0], 1e6)
            self.throttle(WORKERS[0], None)
        except OSError as error:
            sys.exit(
                f"{error}\nThis benchmark needs root, and a Linux kernel with network namespaces, "
                "veth, bridges and tbf."
            )
        if not self._has_netem():
            _require("vde-switch vde-wirefilter", "vde_switch", "wirefilter")

    def _remove(self, host: str) -> None:
        """Whatever runs in the namespace was started by this benchmark."""
        for pid in _run(f"ip netns pids {self.name}-{host}").split():
            with suppress(ProcessLookupError):
                os.kill(int(pid), signal.SIGKILL)
        _run(f"ip netns delete {self.name}-{host}")

    def _has_netem(self) -> bool:
        return self._tc("add dev lo root netem") and self._tc("delete dev lo root")

    def throttle(self, worker: str, bits_per_s: float | None) -> None:
        """Limit what a worker sends, with a queue of 50 ms. A delay is added after this is set."""
        self._tc("delete dev eth0 root", worker)
        if bits_per_s is not None:
            burst = max(round(bits_per_s / 8 * 0.004), 4000)
            bucket = f"tbf rate {bits_per_s:.0f}bit burst {burst} latency 50ms"
            _run(f"tc -n {self.name}-{worker} qdisc add dev eth0 root {bucket}")

    def delay(self, worker: str, delay_ms: float) -> None:
        """Delay each direction by this much, until `restore`. The frames take a detour for it."""
        undo, near, far, side = self._wires[worker], f"{worker}-a", f"{worker}-b", f"{worker}-br"
        self._ip(f"link add name {side} up type bridge")
        undo.callback(self._ip, f"link delete {side}")
        if self._has_netem():
            self._ip(f"link add name {near} type veth peer name {far}")
            undo.callback(self._ip, f"link delete {near}")
            for end in (near, far):
                _run(f"tc -n {self._centre} qdisc add dev {end} root netem delay {delay_ms}ms")
        else:
            self._wirefilter(undo, near, far, delay_ms)
        self._ip(f"link set {near} up master {side}")
        self._ip(f"link set {far} up master hub")
        self._ip(f"link set {worker} master {side}")
        self._ports[worker] = far

    def _wirefilter(self, undo: ExitStack, near: str, far: str, delay_ms: float) -> None:
        def start(command: str) -> None:
            # Both end when their input does, so it is a pipe that stays open.
            streams = dict.fromkeys(("stdout", "stderr"), subprocess.DEVNULL)
            streams["stdin"] = subprocess.PIPE
            process = subprocess.Popen([*self.inside(CENTRE), *command.split()], **streams)
            undo.enter_context(process)
            undo.callback(process.kill)

        for end in (near, far):
            self._ip(f"tuntap add {end} mode tap")
            undo.callback(self._ip, f"link delete {end}")
        switch = Path(undo.enter_context(tempfile.TemporaryDirectory()), "switch")
        start(f"vde_switch --hub --tap {near} --sock {switch}")
        wait_until((switch / "ctl").exists)
        start(f"wirefilter -v {switch}:tap://{far} -d {delay_ms:g}")

    def cut(self, worker: str) -> None:
        """As a switch on the way fails: frames vanish, and neither end is told."""
        self._ip(f"link set {self._ports[worker]} nomaster")

    def mend(self, worker: str) -> None:
        self._ip(f"link set {self._ports[worker]} master hub")

    def restore(self) -> None:
        for worker in WORKERS:
            self.throttle(worker, None)
            self._wires[worker].close()
            self._ports[worker] = worker
            self.mend(worker)
