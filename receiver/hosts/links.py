"""What the links carry beside the sums: runs of all channels, as far as their rates allow."""

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dsp.arrays import as_iq
from dsp.errors import InputError, RunError
from dsp.notices import warning
from hardware.source import Block, Mark, StreamInfo
from receiver.hosts.host import Host, measure_links
from receiver.hosts.recording import RemoteRecorder

_SUM_BYTES = 8
# A link that is filled to the brim never catches up after a pause.
_USABLE_SHARE = 0.8
# Short runs take this share of what the sums leave, and this many bytes a second from all workers
# together, so that they cost the command no more as the channels grow.
_RUNS_SHARE, _RUNS_BYTES_PER_S = 0.5, 32e6
_FETCH_S = 60.0


class RemoteRun:
    """Channels of a block that have been asked of the workers. A call waits for them."""

    def __init__(
        self, block: Block, rows: Sequence[int], hosts: Sequence[Host], *, raw: bool, zero: int
    ) -> None:
        self._block, self._count, self.asked_s = block, len(rows), time.monotonic()
        place = {row: number for number, row in enumerate(rows)}
        span = {"start": block.start, "stop": block.stop, "raw": raw, "zero": zero}
        self._asked, self._whole = [], True
        for host in hosts:
            own = [number for number, row in enumerate(host.rows) if row in place]
            if own and host.present:
                reply = host.connection.ask("fetch", rows=own, **span)
                self._asked.append((host.connection, reply, [place[host.rows[n]] for n in own]))
            elif own:
                self._whole = False

    @property
    def ready(self) -> bool:
        return all(reply.done() for _, reply, _ in self._asked)

    def __call__(self, timeout_s: float = _FETCH_S) -> Block:
        """Channels that did not come are zero, and the block is then flagged as incomplete."""
        block, parts = self._block, []
        marks = block.marks if self._whole else block.marks | Mark.INCOMPLETE
        for connection, reply, places in self._asked:
            try:
                part = connection.answer(reply, timeout_s)
                parts.append((places, part["samples"], part["scale"]))
                marks |= Mark(part["marks"])
            except (InputError, RunError):
                marks |= Mark.INCOMPLETE
        if len({(samples.dtype, scale) for _, samples, scale in parts}) > 1:
            parts = [(places, as_iq(samples, scale), 1.0) for places, samples, scale in parts]
        _, like, scale = parts[0] if parts else ((), block.samples, 1.0)
        whole = np.zeros((self._count, *like.shape[1:]), like.dtype)
        for places, samples, _ in parts:
            whole[places] = samples
        whole.flags.writeable = False
        return replace(block, samples=whole, scale=scale, marks=marks, fetcher=None)


def _rate(bytes_per_s: float) -> str:
    bits = 8 * bytes_per_s
    return f"{bits / 1e9:.3g} Gbit/s" if bits >= 1e9 else f"{bits / 1e6:.3g} Mbit/s"


class HostLinks:
    """The links are measured once, as it is constructed."""

    def __init__(self, hosts: Sequence[Host], stream: StreamInfo, beams: int) -> None:
        self._hosts, self._rate_hz = hosts, stream.tuning.sample_rate_hz
        self._channels = stream.channels
        self._remote = [host for host in hosts if host.worker is not None]
        self._recorders: list[RemoteRecorder] = []
        enough = [self._needed(host, beams, 1 / _RUNS_SHARE) for host in self._remote]
        measure_links(self._remote, enough)
        self.warnings = [
            warning(
                "link_too_slow",
                f"{self._shortfall(host, beams, 0)} for its partial sums, so the beams will often "
                "be flagged as incomplete. Use fewer beams, a lower sample rate or a faster link.",
                host.worker,
            )
            for host in self._remote
            if self._needed(host, beams, 0) > host.link_bytes_per_s
        ]

    def _feeds_bytes_per_s(self, host: Host) -> float:
        # Samples travel as 16-bit integers, unless they are floats or have lost their DC offsets.
        floats = host.described["sample_bytes"] == 8 or host.described["dc_channels"]
        return (8 if floats else 4) * len(host.rows) * self._rate_hz

    def _needed(self, host: Host, beams: int, share: float) -> float:
        sums = _SUM_BYTES * beams * self._rate_hz
        return (sums + share * self._feeds_bytes_per_s(host)) / _USABLE_SHARE

    def _shortfall(self, host: Host, beams: int, share: float) -> str:
        return (
            f"The link from {host.name} carried {_rate(host.link_bytes_per_s)} in a trial, and "
            f"would need {_rate(self._needed(host, beams, share))}"
        )

    def share(self, beams: int) -> float:
        """The share of all samples that may come as short runs."""
        feeds = [self._feeds_bytes_per_s(host) for host in self._remote]
        spare = [host.link_bytes_per_s - self._needed(host, beams, 0) for host in self._remote]
        least = min(_RUNS_SHARE * room / rate for room, rate in zip(spare, feeds, strict=True))
        # Even a full link has to give the window a run now and then.
        return min(max(least, 1e6 / sum(feeds)), _RUNS_BYTES_PER_S / sum(feeds), 1.0)

    def require_every_sample(self, key: str, beams: int) -> None:
        for host in self._remote:
            if self._needed(host, beams, 1) > host.link_bytes_per_s:
                what = "The station's [radar]" if key == "radar" else f"‹{key}›"
                raise InputError(
                    f"{what} needs every sample of every channel. "
                    f"{self._shortfall(host, beams, 1)}. Use a faster link or a lower sample rate, "
                    "or ‹record› the feeds without it and replay them.",
                    code="link_too_slow",
                    key=key,
                )

    def recorder(self, stem: Path, **options: Any) -> RemoteRecorder:
        self._recorders.append(RemoteRecorder(self._hosts, self._channels, stem, **options))
        return self._recorders[-1]

    def finish_recordings(self) -> None:
        for recorder in self._recorders:
            recorder.close()

    def summary(self) -> list[dict[str, Any]]:
        return [
            {
                "name": host.worker,
                "channels": len(host.rows),
                "missing_samples": host.missing_samples,
                "load": host.connection.status["busy_s"] * self._rate_hz / host.formed_samples
                if host.formed_samples
                else None,
                "link_bit_s": 8 * rate if (rate := host.link_bytes_per_s) < math.inf else None,
                "round_trip_s": host.round_trip_s,
            }
            for host in self._hosts
        ]
