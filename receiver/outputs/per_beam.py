"""The base of outputs that keep files for each beam."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from dsp.errors import explain
from receiver.outputs import Output
from receiver.outputs.files import numbered_names
from receiver.station.beam import Beam


class Writer(Protocol):
    @property
    def paths(self) -> list[Path]: ...

    @property
    def trouble(self) -> str | None: ...

    def close(self) -> None: ...


W = TypeVar("W", bound=Writer)


class PerBeam(Output, Generic[W]):
    """A beam's writer is opened when the beam begins, and closed when it ends.

    A later beam of the same name is another one, perhaps at another rate, with its own files.
    """

    def __init__(self) -> None:
        self.current: dict[str, W] = {}
        self.writers: dict[str, W] = {}
        """All that there have been, by the names of their files."""
        # Closing waits for the disk, which the engine must not do.
        self._closer = ThreadPoolExecutor(1, "closing")
        self._closing: deque[Future[None]] = deque()

    def is_taken(self, name: str) -> bool:
        """Whether files of this name exist."""
        raise NotImplementedError

    def free_name(self, beam: Beam) -> str:
        """The name for the files of a beam that begins during the run."""
        names = numbered_names(beam.name)
        return next(n for n in names if n not in self.writers and not self.is_taken(n))

    def begin(self, beam_name: str, file_name: str, writer: W) -> None:
        self.current[beam_name] = self.writers[file_name] = writer

    @property
    def paths(self) -> list[Path]:
        return [path for writer in list(self.writers.values()) for path in writer.paths]

    @property
    def trouble(self) -> str | None:
        failed = (job.exception() for job in list(self._closing) if job.done())
        troubles = [writer.trouble for writer in list(self.writers.values())]
        return next(filter(None, [*troubles, *map(explain, filter(None, failed))]), None)

    def beam_ended(self, beam: Beam) -> None:
        while self._closing and self._closing[0].done() and not self._closing[0].exception():
            self._closing.popleft()
        if (writer := self.current.pop(beam.name, None)) is not None:
            self._closing.append(self._closer.submit(writer.close))

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._closer.shutdown)
            while self.current:
                stack.callback(self.current.popitem()[1].close)
