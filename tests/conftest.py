import gc
import json
import os
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from receiver.cli import main, terminal

os.environ["QT_QPA_PLATFORM"] = "offscreen"
# Read when numpy loads. The tests run side by side, and idle BLAS threads would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the objects of the libraries, as they load and afterwards."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="module", autouse=True)
def _frozen_heap():
    """What outlives a module's tests is libraries and caches, which no collection need visit."""
    yield
    gc.collect()
    gc.freeze()


_DRIVER_FIXTURES = {"soapy_args", "dongles", "iiod"}
_SLOW_FIXTURES = {"luneburg", "qtbot", *_DRIVER_FIXTURES}


def _waits(item):
    return bool(
        _DRIVER_FIXTURES.intersection(item.fixturenames) or item.get_closest_marker("waits")
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The tests that wait for streams in real time come first, and so fall to the first worker.

    It then sleeps beside two others that compute. Left in their places, two or three such tests
    would often run at once while a core stood idle, and a long one would hold up the end.
    """
    for item in items:
        if _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)
    items.sort(key=lambda item: not _waits(item))


@dataclass
class Outcome:
    code: int
    out: str
    err: str
    notices: list

    @property
    def codes(self):
        """Those of all that the user was told, the error included."""
        return [notice.code for notice in self.notices]

    def notice(self, code):
        """The one notice with this code."""
        found = [notice for notice in self.notices if notice.code == code]
        assert len(found) == 1, self.err
        return found[0]

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def luneburg(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr(), list(terminal.told))

    return run


@pytest.fixture
def shared():
    """The folder of reference recordings, which lies beside some checkouts."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference recordings are not beside this checkout")
    return folder
