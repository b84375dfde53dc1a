"""Numba compilation with a disk cache that can never stop a run."""

import contextlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

P = ParamSpec("P")
R = TypeVar("R")


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Numba's own cache raises when its files are damaged or its disk is full."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


def compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Compile `function` to run outside the GIL, and cache it on disk where that is possible.

    The cache follows the function's own file alone: after editing something that it calls from
    another file, touch this one too.
    """
    dispatcher = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    with contextlib.suppress(RuntimeError):  # no folder for the cache can be written
        dispatcher._cache = _ForgivingCache(function)
    return cast(Callable[P, R], dispatcher)
