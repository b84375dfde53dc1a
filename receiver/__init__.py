"""The application. The names in `__all__` are its whole interface for scripts and notebooks."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dsp.errors import InputError, RunError

if TYPE_CHECKING:
    from hardware.source import Block, Mark
    from receiver.api import Receiver

__all__ = ["Block", "InputError", "Mark", "Receiver", "RunError"]

# Loaded on first use, since `luneburg --help` passes through here too.
_HOMES = {"Block": "hardware.source", "Mark": "hardware.source", "Receiver": "receiver.api"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'receiver' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
