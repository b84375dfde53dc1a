"""An agent's part of the feeds' recordings, on its own disk."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice
from hardware.captures import Recorder, check_disk
from hardware.source import Block
from receiver.hosts.wire import Message, packed


class AgentRecordings:
    """A recording is defined like a kernel, so an agent that starts anew takes it up by itself."""

    def __init__(self, defined: Mapping[str, Any]) -> None:
        self._defined = defined
        self._open: dict[str, Recorder] = {}
        self._changes: dict[str, object] = {}
        self._faults: dict[str, Notice] = {}

    def _recorder(self, identity: str, resume: bool) -> Recorder:
        """With the latest change of settings noted."""
        change = self._defined[f"change/{identity}"]
        state = {key: self._defined[f"state/{key}"] for key in change["keys"]}
        if identity not in self._open:
            options = dict(self._defined[f"recording/{identity}"])
            stem = Path(options.pop("stem"))
            self._open[identity] = Recorder(
                stem, state=state, live=True, identity=identity, resume=resume, **options
            )
        elif change != self._changes[identity]:
            self._open[identity].change(change["index"], change["label"], state)
        self._changes[identity] = change
        return self._open[identity]

    def begin(self, order: Message) -> Message:
        folder = Path(self._defined[f"recording/{order['recording']}"]["stem"]).parent
        self._recorder(order["recording"], resume=False)
        return {"notices": packed(check_disk(folder, order["bytes_per_s"], order["duration_s"]))}

    def write(self, identity: str, block: Block | None) -> None:
        if identity not in self._faults:
            try:
                recorder = self._recorder(identity, resume=True)
                if block is not None:
                    recorder.write(block)
            except (InputError, RunError) as error:  # the beams must go on
                self._faults[identity] = explain(error)

    def status(self) -> Message:
        recordings = {key: self._status(key, each) for key, each in self._open.items()}
        return {key: {"notices": packed([f])} for key, f in self._faults.items()} | recordings

    def _status(self, identity: str, recorder: Recorder) -> Message:
        notices = [*recorder.notices, *filter(None, [self._faults.get(identity)])]
        return {"notices": packed(notices), "samples": recorder.samples}

    def finisher(self, identity: str) -> Callable[[Message], Message]:
        """End a recording. What is returned waits for the disk, in any thread."""
        recorder = self._open.pop(identity, None)

        def finish(order: Message) -> Message:
            if recorder is None:
                return {}
            recorder.close()
            return self._status(identity, recorder) | {"paths": list(map(str, recorder.paths))}

        return finish

    def close(self) -> None:
        for recorder in self._open.values():
            with suppress(RunError):  # there is nobody left to tell
                recorder.close()
