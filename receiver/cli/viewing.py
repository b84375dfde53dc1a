"""What `live` and `replay --view` share: finding a display, the window, and the summary."""

import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from dsp.errors import InputError, RunError
from receiver.cli.progress import Reporter
from receiver.cli.receiving import conclude, stopping_on_signals
from receiver.cli.terminal import tell, warn
from receiver.observation.replay import Replay
from receiver.outputs.files import check_free, make_folder, numbered_names
from receiver.outputs.options import OutputOptions
from receiver.window.runner import Opening, capture_opening

_PROBE = "from PySide6.QtGui import QGuiApplication; QGuiApplication([])"
_LIBRARIES = "Run `make setup` in the checkout, which installs or names Qt's system libraries."


def _display_works() -> bool:
    if not (os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")):
        return False
    # Qt ends the whole process if it cannot use the display, so another process finds out.
    if subprocess.run([sys.executable, "-c", _PROBE], capture_output=True).returncode:
        warn(f"Qt cannot use the display. Check DISPLAY. {_LIBRARIES}")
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
    opening: Opening,
    outputs: OutputOptions,
    screenshot: Path | None,
    as_json: bool,
    *,
    seen: bool,
    close_at_end: bool,
) -> None:
    if screenshot is not None:
        if screenshot.suffix.lower() != ".png":
            raise InputError(f"--screenshot {screenshot}: the picture is a PNG. End it in .png.")
        check_free(screenshot, outputs.overwrite)
        make_folder(screenshot.parent)
    try:
        from receiver.window.app import view
    except ImportError as error:
        raise RunError(f"The window cannot be loaded: {error}. {_LIBRARIES}") from None

    with stopping_on_signals(lambda: None) as signals:
        viewed = view(
            replace(opening, outputs=outputs),
            Reporter(),
            lambda: bool(signals),
            screenshot=screenshot,
            close_at_end=close_at_end,
            remembered=seen,
        )
    runner = viewed.runner
    if runner.error is not None:
        raise runner.error
    assert runner.observation is not None
    if screenshot is not None:
        tell(f"A picture of the window is in {screenshot.absolute()}")
    more = {
        "frames_per_s": viewed.frames_per_s,
        "screenshot": screenshot,
        "interrupted": bool(signals),
    }
    conclude(runner.observation, as_json, **more)
    if viewed.faults:
        raise RunError("\n".join(viewed.faults))


def view_replay(
    replay: Replay,
    outputs: OutputOptions,
    loop: bool,
    speed: float,
    screenshot: Path | None,
    as_json: bool,
) -> None:
    seen = find_display()
    # A person may want to go back from the end. A script waits for the command to finish.
    hold = seen and screenshot is None and not as_json
    opening = capture_opening(replay, loop=loop, speed=speed, hold=hold)
    show(opening, outputs, screenshot, as_json, seen=seen, close_at_end=not hold)
