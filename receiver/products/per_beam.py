"""The base of products that keep files for each beam."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Generic, Protocol, TypeVar

from dsp.errors import InputError, RunError, explain
from dsp.notices import Notice, warning
from hardware.runtime.held import HeldFolder
from hardware.runtime.worker import BoundedWorker
from receiver.products import Product
from receiver.products.files import numbered_names
from receiver.station.beam import Beam, Identity


class BeamWriter(Protocol):
    @property
    def paths(self) -> list[Path]: ...

    @property
    def notices(self) -> list[Notice]: ...

    def close(self) -> None: ...


W = TypeVar("W", bound=BeamWriter)


class PerBeam(Product, Generic[W]):
    """A beam's writer is opened when the beam begins, and closed when it ends.

    A later beam of the same name is another one, perhaps at another rate, with its own files.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = HeldFolder(folder)
        self.current: dict[Identity, W | None] = {}
        """None for a beam whose files could not be opened."""
        self.writers: dict[str, W] = {}
        """All that there have been, by the names of their files."""
        self._failures: list[Notice] = []
        # Closing waits for the disk, which the engine must not do.
        self._closer = BoundedWorker("closing", live=True, capacity=1)

    def is_taken(self, name: str) -> bool:
        """Whether files of this name exist."""
        raise NotImplementedError

    def begin(self, streams: Mapping[str, Identity], open_writer: Callable[[str], W]) -> None:
        """Open the writers that a run begins with, all or none."""
        with ExitStack() as stack:
            stack.callback(self.close)
            for name, identity in streams.items():
                self.current[identity] = self.writers[name] = open_writer(name)
            stack.pop_all()

    def writer(self, beam: Beam, open_writer: Callable[[str], W]) -> W | None:
        """The beam's writer. A beam that begins during the run gets one, if the disk allows."""
        if beam.identity not in self.current:
            self.current[beam.identity] = None
            try:
                name = self._free_name(beam)
                self.current[beam.identity] = self.writers[name] = open_writer(name)
            except (InputError, RunError, OSError) as error:  # the other beams must go on
                text = f"The beam {beam.name} is not being written. {explain(error)}"
                self._failures.append(warning("beam_not_written", text, beam.name))
        return self.current[beam.identity]

    def _free_name(self, beam: Beam) -> str:
        for identity, unused in list(self.current.items()):
            if identity[0] == beam.name and unused is not None:
                # The band was changed before the beam's first block, so these files are empty.
                del self.current[identity]
                unused.close()
                return beam.name
        names = numbered_names(beam.name)
        return next(n for n in names if n not in self.writers and not self.is_taken(n))

    @property
    def paths(self) -> list[Path]:
        return [path for writer in list(self.writers.values()) for path in writer.paths]

    @property
    def notices(self) -> list[Notice]:
        of_writers = [notice for writer in list(self.writers.values()) for notice in writer.notices]
        return list(dict.fromkeys(self._failures + of_writers))

    def beam_ended(self, beam: Beam) -> None:
        if (writer := self.current.pop(beam.identity, None)) is not None:
            self._closer.submit(partial(self._close_ended, writer), size=0)

    def _close_ended(self, writer: W) -> None:
        try:
            writer.close()
        except Exception as error:  # the other beams must go on
            self._failures.append(explain(error))

    def close(self) -> None:
        with ExitStack() as stack:
            stack.callback(self.folder.close)
            stack.callback(self._closer.close)
            for writer in filter(None, self.current.values()):
                stack.callback(writer.close)
            self.current.clear()
