"""All that is asked of Dask: to find a worker by its name, and to start an agent there.

An agent is no Dask task, so the scheduler can neither run it twice nor move it to another worker.
"""

import hashlib
import importlib.metadata
import socket
import threading
from pathlib import Path
from types import ModuleType
from typing import Any

from dsp.errors import InputError, RunError
from receiver.hosts.agent import Agent
from receiver.hosts.wire import Ticket

_CONNECT_S = 15
_PACKAGES = ("dsp", "hardware", "calibration", "receiver")


def _version() -> str:
    """The release, with a digest of the source, since two checkouts of one release may differ."""
    root, digest = Path(__file__).parents[2], hashlib.sha256()
    for path in sorted(path for name in _PACKAGES for path in (root / name).rglob("*.py")):
        digest.update(path.read_bytes())
    return f"{importlib.metadata.version('luneburg-receiver')} ({digest.hexdigest()[:8]})"


# Taken as the code is loaded, so that a worker that outlives an upgrade is known for an old one.
_VERSION = _version()


def load_dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        text = 'A cluster needs dask.distributed. In the checkout, run: pip install ".[cluster]"'
        raise InputError(text, code="missing_library") from None
    module: ModuleType = distributed
    return module


def connect(scheduler: Any, **options: Any) -> Any:
    """A client of the scheduler at this address. Its TLS settings are those of Dask's files."""
    dask = load_dask()
    try:
        return dask.Client(scheduler, timeout=_CONNECT_S, set_as_default=False, **options)
    except (OSError, ValueError, TypeError) as error:
        kind = RunError if isinstance(error, OSError) else InputError
        raise kind(
            f"‹scheduler› {scheduler}: {str(error).rstrip('.')}. Give tcp://HOST:PORT of a running "
            "`dask scheduler`, or tls://HOST:PORT with Dask's certificates set up.",
            code="scheduler_unreachable",
            key="scheduler",
        ) from None


def version() -> str:
    """Runs on a worker."""
    return _VERSION


def launch(name: str, client_key: bytes, anew: bool, dask_worker: Any) -> Ticket | None:
    """Runs on a worker. None says that the agent of this name is there already."""
    from distributed.comm import get_address_host

    if (running := Agent.running.get(name)) is not None:
        if anew:
            running.end()
        return None
    contact = listening = "127.0.0.1"
    if not dask_worker.address.startswith("inproc://"):
        contact, listening = map(
            get_address_host, (dask_worker.address, dask_worker.listen_address)
        )
    # Where Dask listens everywhere, the address at which it is reached is enough.
    listening = dask_worker.ip if listening in ("", "0.0.0.0", "::") else listening
    contact, listening = (f"[{host}]" if ":" in host else host for host in (contact, listening))
    *addresses, key = Agent(name).listen(_numeric(listening), client_key)
    orders, reports, runs = (f"tcp://{contact}:{str(a).rpartition(':')[2]}" for a in addresses)
    assert isinstance(key, bytes)
    return Ticket(orders, reports, runs, key)


def _numeric(host: str) -> str:
    """ZeroMQ binds to no host names."""
    return host if host.startswith("[") else socket.gethostbyname(host)


class Cluster:
    def __init__(self, scheduler: str) -> None:
        self._scheduler, self._client = scheduler, connect(scheduler)
        self._connecting, self._closed = threading.Lock(), False

    def _addresses(self) -> dict[str, str]:
        with self._connecting:  # a client that has lost its scheduler gives up for good
            if self._client.status == "closed" and not self._closed:
                self._client = connect(self._scheduler)
                if self._closed:
                    self._client.close()
        try:
            workers = self._client.scheduler_info(n_workers=-1)["workers"]
        except Exception:  # Dask has many, and a client that has given up lists no workers
            text = f"The scheduler at {self._scheduler} does not answer. Check it, and its link."
            raise RunError(text, code="scheduler_unreachable", key="scheduler") from None
        return {str(worker["name"]): address for address, worker in workers.items()}

    def require(self, names: list[str]) -> None:
        known = self._addresses()
        if absent := [name for name in names if name not in known]:
            raise RunError(
                f"The scheduler has no worker called {' or '.join(absent)}. It has "
                f"{', '.join(sorted(known)) or 'none'}. On the computer with those radios, run: "
                f"dask worker {self._scheduler} --name {absent[0]}",
                code="worker_absent",
                key="worker",
            )

    def launch(self, worker: str, name: str, client_key: bytes, anew: bool) -> Ticket | None:
        """Start the agent `name`, unless it runs. With `anew`, one that runs is told to end."""
        self.require([worker])
        address, theirs = self._addresses().get(worker), None
        try:
            theirs = self._client.run(version, workers=[address])[address]
            if theirs == _VERSION:
                ticket = self._client.run(launch, name, client_key, anew, workers=[address])
                return ticket[address] and Ticket(*ticket[address])
        except (ImportError, AttributeError) as error:
            theirs = f"none that it can load ({error})"
        except Exception as error:  # Dask has many, and raises those of the worker too
            text = f"The worker {worker} could not start a receiver ({error!r}). Check its log."
            raise RunError(text, code="worker_failed", key="worker") from None
        raise RunError(
            f"This computer has luneburg-receiver {_VERSION}, and the worker {worker} has "
            f"{theirs}. Install the same one on both, and start `dask worker` again.",
            code="worker_version",
            key="worker",
        )

    def close(self) -> None:
        self._closed = True
        self._client.close()
