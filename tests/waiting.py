"""Waiting for a condition, with a failure that comes soon and says what was awaited."""

import inspect
import os
import reprlib
import time

PATIENCE_S = 15.0


def _pause():
    time.sleep(0.002)


def _slowness():
    """How many processes compete for each core. Time counts for less on a crowded computer."""
    return max(1.0, os.getloadavg()[0] / len(os.sched_getaffinity(0)))


def _describe(condition):
    try:
        values = inspect.getclosurevars(condition).nonlocals
        return f"{inspect.getsource(condition).strip()}\nwith {reprlib.repr(values)}"
    except (TypeError, OSError):
        return repr(condition)


def wait_until(condition, state=None, pause=_pause):
    """Poll until the condition gives something true, and return that.

    `state` gives more to tell on failure, and `pause` runs between the polls.
    """
    __tracebackhide__ = True
    began_s = time.monotonic()
    while not (result := condition()):
        if (waited_s := time.monotonic() - began_s) > PATIENCE_S * _slowness():
            more = f"\n{state()}" if state else ""
            raise AssertionError(f"Waited {waited_s:.0f} s for: {_describe(condition)}{more}")
        pause()
    return result
