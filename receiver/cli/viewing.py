"""What `live` and `replay --view` share: finding a display, the window, and the summary."""

import os
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

from dsp.errors import InputError, RunError
from dsp.notices import CONTINUED, info, warning
from hardware.runtime.child import Child
from receiver.cli.receiving import Reporter, conclude
from receiver.cli.signals import stopping_on_signals
from receiver.cli.terminal import tell
from receiver.products.files import check_free, make_folder, numbered_names
from receiver.products.options import ProductOptions
from receiver.replay.player import Replay
from receiver.server.messages import OpenRequest
from receiver.server.server import Server
from receiver.server.session import Session

_PROBE = "from PySide6.QtGui import QGuiApplication; QGuiApplication([])"
_LIBRARIES = "Run `make setup` in the checkout, which installs or names Qt's system libraries."
# How long the stream waits for the window to load, and the command for it to end.
_LOADING_S, _CLOSING_S, _PICTURE_S = 30.0, 5.0, 60.0


def _display_works() -> bool:
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return False
    # Qt ends the whole process if it cannot use the display, so another process finds out.
    if subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode:
        tell(warning("display_unusable", f"Qt cannot use the display. Check DISPLAY. {_LIBRARIES}"))
        return False
    return True


def find_display() -> bool:
    """Whether somebody can see and close the window. If not, Qt is set to draw off the screen."""
    if not os.environ.get("QT_QPA_PLATFORM") and sys.platform == "linux" and not _display_works():
        os.environ["QT_QPA_PLATFORM"] = "offscreen"
    return not os.environ.get("QT_QPA_PLATFORM", "").startswith(("offscreen", "minimal"))


def spare_picture_name() -> Path:
    paths = (Path(f"{name}.png") for name in numbered_names("luneburg-live"))
    return next(path for path in paths if not path.exists())


def show(
    opening: OpenRequest,
    products: ProductOptions,
    screenshot: Path | None,
    as_json: bool,
    *,
    seen: bool,
    close_at_end: bool,
) -> None:
    if screenshot is not None and screenshot.suffix.lower() != ".png":
        raise InputError(f"‹screenshot› {screenshot}: the picture is a PNG. End it in .png.")
    session = Session(opening, products, Reporter())

    def prepare() -> None:
        if screenshot is not None:
            check_free(screenshot, products.overwrite, session.inputs)
            make_folder(screenshot.parent)
        due_s = time.monotonic() + _LOADING_S
        while server.heard_s is None and not session.stopping and time.monotonic() < due_s:
            if server.disconnected.wait(0.01):
                raise RunError(f"The window cannot be loaded. {_LIBRARIES}")

    with stopping_on_signals(session.stop) as signals:
        window = Child("receiver.window.app", screenshot, seen, session.scheduler, interactive=True)
        with closing(Server(session, window.link)) as server:
            try:
                session.run(end_with_first=close_at_end, prepare=prepare)
            finally:
                patience_s = _PICTURE_S if screenshot else _CLOSING_S
                opened = session.first.observation is not None
                ended_well = window.end(patience_s if opened else 0)
    if session.first.error is not None:
        raise session.first.error
    assert session.first.observation is not None
    if screenshot is not None and ended_well:
        tell(info("picture_saved", f"A picture of the window is in {screenshot.absolute()}"))
    elif screenshot is not None:
        session.faults.append(f"{screenshot}: the window failed to save it. Check the folder.")
    more = {
        "frames_per_s": server.frames_per_s,
        "screenshot": screenshot if ended_well else None,
        "interrupted": bool(signals),
    }
    conclude(session.first.observation, as_json, session.later, **more)
    if session.faults:
        raise RunError(CONTINUED.join(session.faults))


def view_replay(
    replay: Replay,
    products: ProductOptions,
    loop: bool,
    speed: float,
    screenshot: Path | None,
    as_json: bool,
) -> None:
    seen = find_display()
    # A person may want to go back from the end. A script waits for the command to finish.
    hold = seen and screenshot is None and not as_json
    opening = OpenRequest(replay.path.name, replay, loop=loop, speed=speed, hold=hold)
    show(opening, products, screenshot, as_json, seen=seen, close_at_end=not hold)
