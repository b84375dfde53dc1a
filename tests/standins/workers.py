"""A real Dask scheduler and real workers, each a process of its own, as a user starts them."""

import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import psutil

from tests.waiting import wait_until


class DaskCluster:
    """Everything listens on `host`, or on the address that a worker is given."""

    def __init__(self, folder, host="127.0.0.1", protocol="tcp"):
        self._folder, self.processes = Path(folder), {}
        self._host, self._protocol, self._port = host, protocol, 0
        self.start_scheduler()

    def start_scheduler(self):
        """After the first time, at the same address."""
        file, host = self._folder / "scheduler.json", self._host
        file.unlink(missing_ok=True)
        self._run(
            "scheduler",
            "distributed.cli.dask_scheduler",
            *("--host", host, "--port", self._port, "--protocol", self._protocol),
            *("--scheduler-file", file),
            *("--no-dashboard", "--dashboard-address", f"{host}:0"),
        )
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self._port = self.address.rpartition(":")[2]

    def _run(self, name, module, *arguments, prefix=(), env=None):
        with self.log_file(name).open("w") as log:
            self.processes[name] = subprocess.Popen(
                [*prefix, sys.executable, "-Pm", module, *map(str, arguments)],
                stdout=log,
                stderr=log,
                cwd=self._folder,
                env=os.environ | {"DASK_TEMPORARY_DIRECTORY": str(self._folder)} | (env or {}),
            )

    def log_file(self, name):
        return self._folder / f"{name}.log"

    def start(self, name, host="127.0.0.1", nanny=False, **how):
        """`prefix` goes before the command, and `env` adds to its environment.

        With a `nanny`, as by Dask's default, the worker is a child of the process that is started.
        """
        self._run(
            name,
            "distributed.cli.dask_worker",
            *(self.address, "--name", name, "--host", host, "--nthreads", 1),
            "--nanny" if nanny else "--no-nanny",
            *("--no-dashboard", "--dashboard-address", f"{host}:0"),
            **how,
        )

    def await_workers(self, *names):
        for log in map(self.log_file, names):
            wait_until(lambda log=log: "Registered to" in log.read_text(), log.read_text)

    def signal(self, name, number):
        self.processes[name].send_signal(number)
        if number == signal.SIGKILL:
            self.processes[name].wait()

    def family(self, name):
        """Its process and all below it."""
        try:
            first = psutil.Process(self.processes[name].pid)
            return [first, *first.children(True)] if self.processes[name].poll() is None else []
        except psutil.NoSuchProcess:
            return []

    def kill(self, name):
        """As a power cut would, with its nanny and its radios."""
        for process in self.family(name):
            with suppress(psutil.NoSuchProcess):
                process.kill()
        self.processes[name].wait()

    def close(self):
        for name in self.processes:
            self.kill(name)
