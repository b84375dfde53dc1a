"""Finds the signals in every sample, for as long as the window's Signals page asks for them."""

import threading
from collections import deque
from dataclasses import dataclass, replace
from functools import partial

from dsp.errors import explain
from dsp.notices import Notice
from hardware.source import Block, StreamInfo
from receiver.beams.plan import Plan
from receiver.products import Product
from receiver.products.bearings.product import Bearings, Concluded
from receiver.products.bearings.rows import Row
from receiver.products.options import ProductOptions
from receiver.station.setup import Setup

_FEWEST_SAMPLES = 8192


@dataclass(frozen=True)
class SignalsRequest:
    interval_s: float = 0.5
    beam: str | None = None
    """The beam to whose band the search is confined."""


@dataclass(frozen=True)
class Heard:
    """One interval's signals, as the rows of `bearings.csv`."""

    request: SignalsRequest
    interval: Row
    rows: tuple[Row, ...]
    view_deg: tuple[float, float]
    band_hz: tuple[float, float]


class SignalWatch(Product):
    """The server's thread asks, and the engine's feeds. A fault here never ends the stream."""

    def __init__(self) -> None:
        self._request: SignalsRequest | None = None
        self._bearings: Bearings | None = None
        self._heard: deque[Heard] = deque(maxlen=64)
        self._fault: Notice | None = None
        self._lock, self._closed = threading.Lock(), False

    def ask(
        self, request: SignalsRequest | None, setup: Setup, info: StreamInfo
    ) -> tuple[Heard, ...] | Notice:
        """The intervals since the last call, or why there are none. None ends the search."""
        if request != self._request:
            self._request, self._fault = request, None
            self._use(None if request is None else self._open(request, setup, info))
        if cause := self._fault or next(
            iter(self._bearings.notices if self._bearings else ()), None
        ):
            return cause
        return tuple(self._heard.popleft() for _ in range(len(self._heard)))

    def _open(self, request: SignalsRequest, setup: Setup, info: StreamInfo) -> Bearings | None:
        rate_hz = info.tuning.sample_rate_hz
        samples = max(min(request.interval_s * rate_hz, info.samples or 1e18), _FEWEST_SAMPLES)
        options = ProductOptions(
            integrate_s=samples / rate_hz, bearings="music", bearings_band=request.beam
        )
        try:  # As if live, so that a replay does not wait for it either.
            bearings = Bearings(options, setup, replace(info, live=True))
        except Exception as error:
            self._fault = explain(error)
            return None
        bearings.listener = partial(self._take, request)
        return bearings

    def _take(self, request: SignalsRequest, concluded: Concluded) -> None:
        azimuth_deg, rows = concluded.findings.overall.azimuth_deg, concluded.signals
        view_deg = float(azimuth_deg[0]), float(azimuth_deg[-1])
        heard = Heard(
            request, concluded.interval, tuple(r for _, r in rows), view_deg, concluded.band_hz
        )
        self._heard.append(heard)

    def _use(self, bearings: Bearings | None) -> None:
        with self._lock:
            old, self._bearings = (bearings, None) if self._closed else (self._bearings, bearings)
        if old is not None:
            old.abandon()

    def feeds(self, block: Block, plan: Plan) -> None:
        with self._lock:
            try:
                if self._bearings is not None and self._fault is None:
                    self._bearings.feeds(block, plan)
            except Exception as error:
                self._fault = explain(error)

    passed_over = feeds

    def close(self) -> None:
        self._use(None)
        self._closed = True
