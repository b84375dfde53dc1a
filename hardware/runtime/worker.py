"""The one thread for work that must never hold up a live stream, nor be lost in a replay."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor


class BoundedWorker:
    """Runs jobs in order on its own thread, and bounds the total size of the unfinished ones.

    When it is full, a `live` worker drops the job and counts it, and any other waits for room.
    With a `capacity` of 0 there is no thread: each job runs at once, and raises to the caller.
    One thread at a time may submit jobs.
    """

    def __init__(self, name: str, *, live: bool, capacity: int) -> None:
        self._live, self._capacity = live, capacity
        self.dropped = 0
        """The sum of `count` over the dropped jobs."""
        self.failure: Exception | None = None
        """What the first job to fail raised. Later jobs still run."""
        self._load = 0
        self._finished = threading.Condition()
        self._thread = ThreadPoolExecutor(1, name)

    def submit(
        self,
        job: Callable[[], object],
        size: int = 1,
        *,
        count: int | None = None,
        priority: bool = False,
    ) -> bool:
        """Queue a job, or return False if it was dropped. Unless live, raises an earlier failure.

        `size` is in the unit of the capacity. A job of size 0 is always taken, and so is any job
        while the worker is idle. `count` is what its loss adds to `dropped`, by default its size.
        A job with `priority` may fill the worker to twice its capacity.
        """
        if not self._capacity:
            job()
            return True
        if not self._live:
            self.raise_failure()
        limit = self._capacity * (2 if priority else 1)
        with self._finished:
            while size and self._load and self._load + size > limit:
                if self._live:
                    self.dropped += size if count is None else count
                    return False
                self._finished.wait()
            self._load += size
        self._thread.submit(self._run, job, size)
        return True

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure

    def close(self) -> None:
        """Finish the queued jobs, end the thread, and raise the first failure."""
        self._thread.shutdown()
        self.raise_failure()

    def _run(self, job: Callable[[], object], size: int) -> None:
        try:
            job()
        except Exception as error:  # Nobody else would hear of it in this thread.
            self.failure = self.failure or error
        with self._finished:
            self._load -= size
            self._finished.notify()
