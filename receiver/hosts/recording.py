"""The feeds' recording, of which each computer writes its own channels on its own disk."""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from dsp.errors import InputError, RunError
from dsp.notices import Notice, warning
from hardware.captures.model.contents import RecordedState
from hardware.captures.sigmf.extension import share_name
from hardware.source import Block
from receiver.hosts.connection import Connection
from receiver.hosts.host import Host
from receiver.hosts.wire import Message, unpacked

_FINISH_S = 600.0


class RemoteRecorder:
    """It stands for the `Recorder` of the feeds. Its folder has the same path on every computer."""

    def __init__(
        self,
        hosts: Sequence[Host],
        channels: int,
        stem: Path,
        *,
        state: RecordedState,
        duration_s: float | None,
        **options: Any,
    ) -> None:
        options["reserve_bytes"] = 0  # it is for the beams, which are on the command's disk
        self._hosts, self._identity, self._state = hosts, str(uuid.uuid4()), state
        self._change: Message = {"index": 0, "label": "", "keys": list(state)}
        self._offered, self._closed = 0, False
        self._reports: dict[Host, dict[Connection, Message]] = {host: {} for host in hosts}
        """The latest of each agent that a host has had."""
        self._failures: list[Notice] = []
        self.opening_notices: list[Notice] = []
        self._definitions = {
            host: options
            | {
                "stem": str(stem.absolute().with_name(share_name(stem.name, host.worker))),
                "fields": {
                    "luneburg:share": {
                        "channels": channels,
                        "rows": host.rows,
                        "workers": [each.worker for each in hosts],
                    }
                },
            }
            for host in hosts
        }
        try:
            for host in hosts:
                self._begin(host, duration_s)
        except BaseException:
            self.close()
            raise

    def _begin(self, host: Host, duration_s: float | None) -> None:
        if not host.present:
            text = f"The feeds cannot be recorded while {host.name} is missing. Wait for it."
            raise RunError(text, code="worker_missing", key=host.worker)
        own = host.described
        rate = own["sample_bytes"] * len(host.rows) * own["sample_rate_hz"]
        asked = {"recording": self._identity, "bytes_per_s": rate, "duration_s": duration_s}
        self.opening_notices += _named(host, self._define(host).call("record", **asked))

    def _define(self, host: Host) -> Connection:
        connection = host.connection
        for key, value in self._state.items():
            connection.define(f"state/{key}", value)
        connection.define(f"change/{self._identity}", self._change)
        connection.define(f"recording/{self._identity}", self._definitions[host])
        return connection

    def _order(self, start: int | None) -> None:
        for host in self._hosts:
            if host.present and not self._closed:
                self._define(host).order("write", recording=self._identity, start=start)
            if report := host.connection.status["recordings"].get(self._identity):
                self._reports[host][host.connection] = report

    def write(self, block: Block) -> None:
        """Each worker has just been told to take this block."""
        self._offered += len(block)
        self._order(block.start)

    def change(self, index: int, label: str, state: RecordedState) -> None:
        self._state, self._change = state, {"index": index, "label": label, "keys": list(state)}
        if not self._closed:
            self._order(None)

    @property
    def lost_samples(self) -> int:
        """Those that the worst part lacks. They are known once it is closed."""
        stored = (sum(r.get("samples", 0) for r in own.values()) for own in self._reports.values())
        return self._offered - min(stored) if self._closed else 0

    @property
    def notices(self) -> list[Notice]:
        return self._failures + [
            notice
            for host, own in self._reports.items()
            for report in list(own.values())
            for notice in _named(host, report)
        ]

    @property
    def paths(self) -> list[Path]:
        """They are known once it is closed."""
        reports = (report for own in self._reports.values() for report in list(own.values()))
        return [Path(path) for report in reports for path in report.get("paths", ())]

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        asked = [(h, h.connection.ask("finish", recording=self._identity)) for h in self._hosts]
        for host, reply in asked:
            try:
                if report := host.connection.answer(reply, _FINISH_S):
                    self._reports[host].setdefault(host.connection, {}).update(report)
            except (InputError, RunError) as error:
                text = f"The feeds of {host.name} may be unfinished. {error}"
                self._failures.append(warning("recording_incomplete", text, host.worker, host.rows))


def _named(host: Host, report: Message) -> list[Notice]:
    found = unpacked(report.get("notices", ()))
    return [Notice(n.level, n.code, f"On {host.name}: {n}", n.key, n.channels) for n in found]
