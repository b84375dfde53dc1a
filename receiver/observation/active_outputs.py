"""The outputs that the engine feeds, which may come and go while it runs."""

import threading
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from hardware.source import StreamInfo
from receiver.engine.engine import Engine
from receiver.products import Output
from receiver.products.group import OutputGroup
from receiver.products.options import OutputOptions
from receiver.products.recording import Recording
from receiver.products.totals import Totals
from receiver.station.setup import Setup


class ActiveOutputs:
    """Any thread may add or remove outputs. That takes effect between two blocks."""

    def __init__(
        self, engine: Engine, inputs: Sequence[Path], report: Callable[[str], None]
    ) -> None:
        self.between_blocks = threading.Lock()
        """The engine's thread holds it while it calls the outputs."""
        self.recording: Recording | None = None
        self._engine, self._inputs, self._report = engine, inputs, report
        self._all: list[Output] = []
        """Those that were removed too, since the summary lists their files."""
        self._groups: dict[Output, OutputGroup] = {}
        self._cleanup = ExitStack()
        self.attach(Totals())

    def attach(self, output: Output) -> None:
        """Feed an output from the next block on, and close it at the end."""
        self._cleanup.callback(output.close)
        self._connect([output])

    def _connect(self, outputs: list[Output]) -> None:
        with self.between_blocks:
            self._engine.outputs += tuple(outputs)
            self._all += outputs

    def open(self, options: OutputOptions, setup: Setup, info: StreamInfo) -> None:
        """Open all the outputs that `options` ask for, or none. A recording succeeds the last."""
        group = OutputGroup(options, setup, info, (*self._inputs, *setup.inputs))
        self._cleanup.callback(group.close)
        self._connect(group.outputs)
        for notice in group.notices:
            self._report(notice)
        for output in group.outputs:
            if isinstance(output, Recording):
                self._groups[output] = group
                self.end_recording(successor=output)

    def end_recording(self, successor: Recording | None = None) -> None:
        """The other outputs of its options go on, and keep the folder."""
        recording, self.recording = self.recording, successor
        if recording is None:
            return
        with self.between_blocks:
            self._engine.outputs = tuple(o for o in self._engine.outputs if o is not recording)
        group = self._groups.pop(recording)
        (group if group.outputs == [recording] else recording).close()
        self._report(recording.trouble or f"The recording in {recording.options.out} is finished.")

    @property
    def troubles(self) -> list[str]:
        """Of the outputs that are being fed."""
        return [trouble for output in self._engine.outputs if (trouble := output.trouble)]

    @property
    def faults(self) -> list[str]:
        """Of all the outputs that there have been."""
        return [trouble for output in list(self._all) if (trouble := output.trouble)]

    def summary(self) -> dict[str, Any]:
        parts = [output.summary() for output in list(self._all)]
        return {key: value for part in parts for key, value in part.items()} | {
            "unrecorded_samples": max(part.get("unrecorded_samples", 0) for part in parts),
            "files": [str(path) for output in list(self._all) for path in output.paths],
        }

    def lines(self) -> list[str]:
        return [line for output in self._all for line in output.lines()]

    def close(self) -> None:
        """Each output is closed even if another fails."""
        self.recording = None
        self._cleanup.close()
