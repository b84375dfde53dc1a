import threading
from functools import partial

import pytest

from hardware.runtime.worker import BoundedWorker
from tests.waiting import wait_until


def _stalled(live, capacity):
    """A worker whose first job, of size 1, lasts until the event is set."""
    worker, release = BoundedWorker("test", live=live, capacity=capacity), threading.Event()
    worker.submit(release.wait)
    return worker, release


def test_a_full_live_worker_drops_and_counts():
    (worker, release), done = _stalled(True, 5), []
    taken = [worker.submit(partial(done.append, n), 2, count=100) for n in range(4)]
    assert not worker.submit(partial(done.append, "plain"), 3)
    assert worker.submit(partial(done.append, "free"), 0)
    assert worker.submit(partial(done.append, "priority"), 5, priority=True)
    assert not worker.submit(partial(done.append, "beyond"), priority=True)
    release.set()
    worker.close()
    assert taken == [True, True, False, False]
    assert (done, worker.dropped) == ([0, 1, "free", "priority"], 204)


def test_a_full_worker_waits_in_a_replay():
    (worker, release), done, sent = _stalled(False, 3), [], []

    def send():
        for n in range(50):
            sent.append(worker.submit(partial(done.append, n)))

    sender = threading.Thread(target=send)
    sender.start()
    wait_until(lambda: len(sent) >= 2)
    sender.join(0.02)
    assert len(sent) == 2
    release.set()
    sender.join()
    worker.close()
    assert (done, worker.dropped) == (list(range(50)), 0)


@pytest.mark.parametrize("live", [True, False])
def test_an_idle_worker_takes_a_job_larger_than_its_capacity(live):
    worker, done = BoundedWorker("test", live=live, capacity=1), []
    assert worker.submit(partial(done.append, 1), 1000)
    worker.close()
    assert done == [1]


@pytest.mark.parametrize("live", [True, False])
def test_a_failure_ends_a_replay_at_once_and_a_live_run_at_its_close(live):
    worker, done = BoundedWorker("test", live=live, capacity=9), []
    worker.submit(lambda: 1 / 0)
    wait_until(lambda: worker.failure)
    if live:
        worker.submit(partial(done.append, 1))
    else:
        with pytest.raises(ZeroDivisionError):
            worker.submit(partial(done.append, 1))
    with pytest.raises(ZeroDivisionError):
        worker.close()
    assert done == [1] * live


def test_without_capacity_a_job_runs_in_the_callers_thread():
    worker, threads = BoundedWorker("test", live=False, capacity=0), []
    worker.submit(lambda: threads.append(threading.current_thread()))
    assert threads == [threading.current_thread()]
    worker.close()
