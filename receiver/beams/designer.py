"""Designs beams in a process of its own, so that the stream does not stop for them.

Clarabel releases the GIL while it iterates, but not while it sets a programme up. With the
building of the matrices, a design in a thread held the GIL for two fifths of its time.
"""

import atexit
import threading

from dsp.errors import InputError, RunError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.methods.design_request import DesignRequest
from dsp.weights import Weights
from hardware.runtime.child import Child, answer_questions
from hardware.runtime.link import Link


class Designer:
    """The process starts with the first design, and makes one at a time until `close`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: Child | None = None

    def design(self, geometry: Geometry, lens: Lens, request: DesignRequest) -> Weights:
        with self._lock:
            if self._child is None or self._child.process.poll() is not None:
                self.close()
                self._child = Child(__name__)
            child = self._child
            try:
                child.ask(geometry, lens, request)
                answer: Weights | Exception = child.answer()
            except EOFError:
                self.close()
                raise RunError(
                    f"The process that designs beams stopped (status {child.process.returncode}). "
                    "Check free memory.",
                    code="designer_stopped",
                ) from None
            except BaseException:
                self.close()  # or the next design would wait for this one
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            child.end(0)


designer = Designer()
atexit.register(designer.close)


def _design(geometry: Geometry, lens: Lens, request: DesignRequest) -> Weights | Exception:
    from dsp.methods.design import design

    try:
        return design(geometry, lens, request)
    except InputError as refusal:
        return refusal
    except Exception as error:
        return RunError(f"The design failed: {error!r}. Try another width or method.")


def main(link: Link) -> None:
    answer_questions(link, _design)
