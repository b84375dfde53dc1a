"""The two ways to fail. Each message names the file, key or channel, the cause and the remedy."""

from collections.abc import Iterable

from dsp import notices


class _Failure(Exception):
    code: str

    def __init__(
        self,
        *text: object,
        code: str | None = None,
        key: str | None = None,
        channels: Iterable[int] = (),
    ) -> None:
        """The keywords are those of a `Notice`."""
        super().__init__(*text)
        self.code, self.key, self.channels = code or self.code, key, tuple(channels)


class InputError(_Failure, ValueError):
    """What the user gave cannot be used. The command line exits with 2."""

    code = "bad_input"


class RunError(_Failure, RuntimeError):
    """Good input met a fault while running. The command line exits with 1."""

    code = "fault"


def explain(error: BaseException) -> notices.Notice:
    """Any exception as a notice for the user."""
    if isinstance(error, _Failure):
        return notices.error(error.code, str(error), error.key, error.channels)
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        text = f"{where}{error.strerror or error}. Check the path, its rights and free space."
        return notices.error("system_error", text)
    return notices.error("unexpected", f"Unexpected: {error!r}")
