import socket
import threading
from contextlib import ExitStack, closing

import pytest
from PySide6.QtCore import QSettings

from hardware.runtime.link import Link
from receiver.products.options import ProductOptions
from receiver.server.messages import OpenRequest
from receiver.server.server import Server
from receiver.server.session import Session
from receiver.station.setup import load_setup
from receiver.window import main
from receiver.window.app import open_window
from receiver.window.observe.page import ObservePage
from tests.stations import scene, write_station
from tests.waiting import wait_until


@pytest.fixture
def until(qtbot):
    return lambda condition: wait_until(condition, pause=lambda: qtbot.wait(10))


@pytest.fixture
def observe_only(monkeypatch):
    """Windows are built without their other pages, which halves the time that it takes."""
    monkeypatch.setattr(main, "PAGES", (ObservePage,))


@pytest.fixture
def show(until, tmp_path, monkeypatch):
    """Opens a window on a simulated station, or on an opening, and waits for its first frames.

    Both ends of the link run in this process. `window.session` is the receiver's.
    """
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:

        def show(*emitters, opening=None, tables=(), wait=True, products=None, **keys):
            if opening is None:
                source = scene(*emitters, **{"paced": True, "noise_dbfs": -90} | keys)
                setup = load_setup(write_station("s.toml", source=source, **dict(tables)))
                opening = OpenRequest("s.toml", setup)
            ours, theirs = map(Link, socket.socketpair())
            session = Session(opening, products or ProductOptions(), lambda text: None)
            stack.enter_context(closing(Server(session, theirs)))
            engine = threading.Thread(target=session.run, kwargs={"end_with_first": False})
            engine.start()
            stack.callback(engine.join)
            stack.callback(session.stop)
            settings = QSettings(str(tmp_path / "window.ini"), QSettings.Format.IniFormat)
            window = stack.enter_context(open_window(ours, settings))
            window.session = session
            stack.callback(lambda: window.monitor.fault and pytest.fail(window.monitor.fault))
            if wait:
                dashboard = window.dashboard
                until(
                    lambda: (
                        dashboard.frames and dashboard.power.shown and window.observe.beam.selected
                    )
                )
            return window

        yield show
