"""Fixtures that skip where a library is missing, except in CI, where they fail."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from dsp.errors import RunError
from hardware.radios.iio.adapter import load_driver
from hardware.radios.soapy import library as soapy_library
from tests.standins import soapy
from tests.standins.bench import Bench
from tests.standins.dongles import Dongles, environment
from tests.standins.iiod import Iiod


def _missing(error):
    if os.environ.get("CI", "").lower() not in ("", "0", "false"):
        pytest.fail(str(error))
    pytest.skip(str(error))


@pytest.fixture
def soapy_args(tmp_path):
    """Makes the `args` of a stand-in device that is patient with a busy computer."""
    try:
        soapy.install()
    except soapy.NotInstalledError as error:
        _missing(error)

    def args(serial, **options):
        return soapy.args(serial, **{"folder": tmp_path, "buffer_ms": 20_000} | options)

    return args


@pytest.fixture
def bench(soapy_args, tmp_path, monkeypatch):
    """Plugs in imitations of real SoapySDR drivers, which answer to the real drivers' names."""
    # A real module of such a name could search the network, so none may be in reach.
    assert [Path(path).name for path in soapy_library.modules()] == ["libstandin.so"]
    folder = tmp_path / "bench"
    folder.mkdir()
    monkeypatch.setenv("STANDIN_RADIOS", str(folder))
    return Bench(folder)


@pytest.fixture
def dongles(tmp_path, monkeypatch):
    """Plugs in RTL-SDRs. Only the radios' own processes load their real driver."""
    folder = tmp_path / "usb"
    folder.mkdir()
    try:
        for name, value in environment(folder).items():
            monkeypatch.setenv(name, value)
    except soapy.NotInstalledError as error:
        _missing(error)
    return Dongles(folder)


@pytest.fixture
def iiod():
    """Starts stand-in boards, and stops them after the test."""
    try:
        load_driver()
    except RunError as error:
        _missing(error)
    with ExitStack() as servers:
        yield lambda board, **options: servers.enter_context(Iiod(board, **options))
