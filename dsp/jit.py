"""Numba compilation with a disk cache that can never stop a run."""

import contextlib
import fcntl
import os
import time
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core.caching import FunctionCache

P = ParamSpec("P")
R = TypeVar("R")

# Numba notices a change in a function's own file only, and these go into code in other files.
_INLINED = tuple(
    zlib.crc32(path.read_bytes())
    for path in (Path(__file__), *sorted(Path(__file__).with_name("kernel").glob("*.py")))
)
# A process that is stopped while it compiles holds up the others no longer than this.
_TURN_S = 10.0


class _ForgivingCache(FunctionCache):  # type: ignore[misc]
    """Numba's own cache raises when its files are damaged or its disk is full."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._turn = contextlib.ExitStack()

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return *super()._index_key(signature, codegen), _INLINED

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Of several processes that lack the code, one compiles it and the others wait for that."""
        if (found := self._load(signature, context)) is None:
            self._await_turn()
            if (found := self._load(signature, context)) is not None:
                self._turn.close()
        return found

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def _await_turn(self) -> None:
        self._turn.close()
        deadline_s = time.monotonic() + _TURN_S
        with contextlib.suppress(OSError):
            file = os.open(f"{self._cache_file._index_path}.lock", os.O_RDWR | os.O_CREAT, 0o666)
            self._turn.callback(os.close, file)
            while time.monotonic() < deadline_s:
                with contextlib.suppress(BlockingIOError):
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    break
                time.sleep(0.02)

    def holds_code(self, codegen: Any) -> bool:
        try:
            keys = self._cache_file._load_index()
            return any(key == self._index_key(key[0], codegen) for key in keys)
        except Exception:
            return False

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with self._turn, contextlib.suppress(Exception):
            super().save_overload(signature, compiled)


_jit = partial(
    numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, no_cfunc_wrapper=True
)


def compiled(function: Callable[P, R], **options: bool) -> Callable[P, R]:
    """Compile `function` to run outside the GIL, and cache it on disk where that is possible."""
    dispatcher = _jit(**options)(function)
    with contextlib.suppress(RuntimeError):  # no folder for the cache can be written
        dispatcher._cache = _ForgivingCache(function)
    return cast(Callable[P, R], dispatcher)


def compiled_bare(function: Callable[P, R]) -> Callable[P, R]:
    """The same, for a function that allocates nothing.

    It counts no references to its arrays, since threads would contend for the counts.
    """
    return compiled(function, _nrt=False)


def compiled_inner(function: Callable[P, R]) -> Callable[P, R]:
    """The same, for one that only compiled code may call. That shortens the first compilation."""
    return cast(Callable[P, R], _jit(_nrt=False, no_cpython_wrapper=True)(function))


def is_cached(function: Any) -> bool:
    """Whether a compiled function is loaded, or lies on disk for this source and this processor."""
    cache = function._cache
    return bool(function.signatures) or (
        isinstance(cache, _ForgivingCache) and cache.holds_code(function.targetctx.codegen())
    )
