"""Captures: one way to open every format, a source that plays them, and the recorder."""

from hardware.captures.capture import Capture, Gap
from hardware.captures.disk import disk_warnings
from hardware.captures.opening import open_capture
from hardware.captures.playback import CaptureSource
from hardware.captures.recorder import Recorder

__all__ = ["Capture", "CaptureSource", "Gap", "Recorder", "disk_warnings", "open_capture"]
