"""The two ways to fail. Each message names the file, key or channel, the cause and the remedy."""


class InputError(ValueError):
    """What the user gave cannot be used. The command line exits with 2."""


class RunError(RuntimeError):
    """Good input met a fault while running. The command line exits with 1."""


def explain(error: BaseException) -> str:
    """Any exception as a message for the user."""
    if isinstance(error, OSError):
        where = f"{error.filename}: " if error.filename else ""
        return f"{where}{error.strerror or error}. Check the path, its rights and free space."
    return str(error) if isinstance(error, InputError | RunError) else f"Unexpected: {error!r}"
