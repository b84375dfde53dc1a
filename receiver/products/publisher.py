"""Publishes each beam on a ZeroMQ socket of its own, as GNU Radio's ZMQ SUB Source reads it."""

import re

import numpy as np
import zmq

from dsp.errors import InputError
from dsp.notices import Notice, info, warning
from hardware.source import Block, StreamInfo
from receiver.products import Product
from receiver.products.options import ProductOptions
from receiver.station.beam import Beam
from receiver.station.setup import Setup

_ADDRESS = re.compile(r"(?:(?:tcp://)?(?P<host>[\w.*-]+):)?(?P<port>\d{1,5})")
_MESSAGE_SAMPLES = 16_384
# Each subscriber may fall this many messages behind: 64 MiB at most. Then it alone misses some.
_WAITING_MESSAGES = 512
_LONGEST_FILL = _MESSAGE_SAMPLES * _WAITING_MESSAGES // 2


class Publisher(Product):
    """Messages are bare complex64 samples. The beams take consecutive ports."""

    def __init__(self, options: ProductOptions, setup: Setup, stream: StreamInfo) -> None:
        address = str(options.zmq)
        match = _ADDRESS.fullmatch(address.strip())
        if match is None or not 0 < int(match["port"]) < 65536:
            raise InputError(
                f"‹zmq› {address}: not an address. Give a port, such as 5555, or tcp://HOST:PORT.",
                key="zmq",
            )
        self._host, self._port = match["host"] or "127.0.0.1", int(match["port"])
        self._context = zmq.Context()
        self._sockets: dict[str, zmq.Socket[bytes] | None] = {}
        self._next: dict[str, int] = {}
        self._unbound: list[Notice] = []
        self.addresses: dict[str, str] = {}
        for beam in setup.station.beam:
            self._bind(beam.name)
        if self._unbound:
            self.close()
            raise InputError(self._unbound[0], code="cannot_publish", key="zmq")
        self.opening_notices = [
            info("published", f"The beam {name} is published at {at}.", name)
            for name, at in self.addresses.items()
        ]

    @property
    def notices(self) -> list[Notice]:
        return self._unbound

    def _bind(self, name: str) -> None:
        port = self._port + len(self._sockets)
        address = f"tcp://{self._host}:{port}"
        socket = self._context.socket(zmq.PUB)
        socket.sndhwm = _WAITING_MESSAGES
        try:
            if port > 65535:  # ZeroMQ would wrap it round
                raise zmq.ZMQError(zmq.EINVAL)
            socket.bind(address)
        except zmq.ZMQError as error:
            socket.close()
            self._sockets[name] = None
            text = f"The beam {name} cannot go to {address}: {error}. Give another ‹zmq›."
            self._unbound.append(warning("cannot_publish", text, name))
        else:
            self._sockets[name], self.addresses[name] = socket, address

    def beam(self, beam: Beam, block: Block, setup: Setup) -> None:
        if beam.name not in self._sockets:
            self._bind(beam.name)
        socket = self._sockets[beam.name]
        if socket is None:
            return
        # The stream has no flags, so zeros stand for what was lost and keep the time.
        lost = block.start - self._next.get(beam.name, block.start)
        self._next[beam.name] = block.stop
        for samples in (np.zeros(min(max(lost, 0), _LONGEST_FILL), np.complex64), block.samples[0]):
            for start in range(0, len(samples), _MESSAGE_SAMPLES):
                socket.send(samples[start : start + _MESSAGE_SAMPLES].data)

    def beam_ended(self, beam: Beam) -> None:
        self._next.pop(beam.name, None)

    def close(self) -> None:
        self._context.destroy(linger=500)
