"""Captures: one way to open every format, a source that plays them, and the recorder."""

from hardware.captures.model.capture import Capture, Gap
from hardware.captures.opening.open import open_capture
from hardware.captures.playback import CaptureSource
from hardware.captures.recorder.disk import check_disk
from hardware.captures.recorder.recorder import Recorder

__all__ = ["Capture", "CaptureSource", "Gap", "Recorder", "check_disk", "open_capture"]
