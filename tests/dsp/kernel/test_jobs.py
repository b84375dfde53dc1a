import threading

import pytest

from dsp.kernel.jobs import run_shared


def test_an_error_in_a_worker_reaches_the_caller():
    caller, begun = threading.current_thread(), threading.Event()

    def work():
        if threading.current_thread() is not caller:
            begun.set()
            raise MemoryError("no scratch")

    with pytest.raises(MemoryError, match="no scratch"):
        run_shared(work, 2, 2, begun.wait)
