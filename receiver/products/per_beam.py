"""The base of products that keep files for each beam."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from dsp.errors import InputError, RunError, explain
from receiver.products import Product
from receiver.products.files import numbered_names
from receiver.station.beam import Beam, Identity


class BeamWriter(Protocol):
    @property
    def paths(self) -> list[Path]: ...

    @property
    def trouble(self) -> str | None: ...

    def close(self) -> None: ...


W = TypeVar("W", bound=BeamWriter)


class PerBeam(Product, Generic[W]):
    """A beam's writer is opened when the beam begins, and closed when it ends.

    A later beam of the same name is another one, perhaps at another rate, with its own files.
    """

    def __init__(self) -> None:
        self.current: dict[Identity, W | None] = {}
        """None for a beam whose files could not be opened."""
        self.writers: dict[str, W] = {}
        """All that there have been, by the names of their files."""
        self._failure: str | None = None
        # Closing waits for the disk, which the engine must not do.
        self._closer = ThreadPoolExecutor(1, "closing")
        self._closing: deque[Future[None]] = deque()

    def is_taken(self, name: str) -> bool:
        """Whether files of this name exist."""
        raise NotImplementedError

    def begin(self, identity: Identity, name: str, writer: W) -> None:
        self.current[identity] = self.writers[name] = writer

    def writer(self, beam: Beam, open_writer: Callable[[str], W]) -> W | None:
        """The beam's writer. A beam that begins during the run gets one, if the disk allows."""
        if beam.identity not in self.current:
            self.current[beam.identity] = None
            try:
                name = self._free_name(beam)
                self.begin(beam.identity, name, open_writer(name))
            except (InputError, RunError, OSError) as error:  # the other beams must go on
                self._failure = f"The beam {beam.name} is not being written. {explain(error)}"
        return self.current[beam.identity]

    def _free_name(self, beam: Beam) -> str:
        for identity, unused in list(self.current.items()):
            if identity[0] == beam.name and unused is not None:
                # It has not ended, so it never began: the band was changed before its first block.
                del self.current[identity]
                unused.close()
                return beam.name
        names = numbered_names(beam.name)
        return next(n for n in names if n not in self.writers and not self.is_taken(n))

    @property
    def paths(self) -> list[Path]:
        return [path for writer in list(self.writers.values()) for path in writer.paths]

    @property
    def trouble(self) -> str | None:
        failed = (job.exception() for job in list(self._closing) if job.done())
        troubles = [self._failure, *(writer.trouble for writer in list(self.writers.values()))]
        return next(filter(None, [*troubles, *map(explain, filter(None, failed))]), None)

    def beam_ended(self, beam: Beam) -> None:
        while self._closing and self._closing[0].done() and not self._closing[0].exception():
            self._closing.popleft()
        if (writer := self.current.pop(beam.identity, None)) is not None:
            self._closing.append(self._closer.submit(writer.close))

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self._closer.shutdown)
            for writer in filter(None, self.current.values()):
                stack.callback(writer.close)
            self.current.clear()
