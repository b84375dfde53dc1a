"""Designs beams in a process of its own, so that the stream does not stop for them.

Clarabel releases the GIL while it iterates, but not while it sets a programme up. With the
building of the matrices, a design in a thread held the GIL for two fifths of its time.
"""

import atexit
import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress

from dsp.errors import InputError, RunError
from dsp.geometry import Geometry
from dsp.manifold.lens import Lens
from dsp.methods.design_request import DesignRequest
from dsp.weights import Weights


class Designer:
    """The process starts with the first design, and serves one at a time until `close`."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._child: subprocess.Popen[bytes] | None = None

    def design(self, geometry: Geometry, lens: Lens, request: DesignRequest) -> Weights:
        with self._lock:
            try:
                answer = self._ask((geometry, lens, request))
            except (OSError, EOFError, ValueError, pickle.UnpicklingError) as error:
                self.close()
                raise RunError(
                    f"The process that designs beams stopped ({error}). Check free memory."
                ) from None
            except BaseException:
                self.close()  # or its answer would be taken for that of the next design
                raise
        if isinstance(answer, Exception):
            raise answer
        return answer

    def _ask(self, question: tuple[Geometry, Lens, DesignRequest]) -> Weights | Exception:
        if self._child is None or self._child.poll() is not None:
            self.close()
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ
                | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
                start_new_session=True,  # Ctrl-C is for the parent to deal with
            )
        questions, answers = self._child.stdin, self._child.stdout
        assert questions is not None
        assert answers is not None
        pickle.dump(question, questions)
        questions.flush()
        answer: Weights | Exception = pickle.load(answers)
        return answer

    def close(self) -> None:
        child, self._child = self._child, None
        if child is not None:
            with suppress(OSError), child:
                child.kill()


designer = Designer()
atexit.register(designer.close)


def _serve() -> None:
    """Answer until the parent closes the pipe."""
    from dsp.methods.design import design

    while True:
        answer: Weights | Exception
        try:
            answer = design(*pickle.load(sys.stdin.buffer))
        except EOFError:
            return
        except InputError as refusal:
            answer = refusal
        except Exception as error:
            answer = RunError(f"The design failed: {error!r}. Try another width or method.")
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
