from contextlib import ExitStack, closing

import pytest

from dsp.geometry import Geometry
from hardware.radios.stream import RadioSource
from hardware.source import Tuning
from tests.standins.fixtures import bench, dongles, iiod, soapy_args  # noqa: F401


@pytest.fixture
def radios():
    """Opens sources as a station of `feeds` feeds a lens, and closes them after the test."""
    with ExitStack() as opened:

        def open_radios(*sources, feeds=1, center_hz=1e9, rate_hz=1e6, **converter):
            geometry = Geometry((1.0, 2.0), tuple(map(float, range(feeds))))
            source = RadioSource(sources, geometry, Tuning(center_hz, rate_hz), **converter)
            return opened.enter_context(closing(source))

        yield open_radios
