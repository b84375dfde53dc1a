"""The two ways to fail. Each message names the file, key or channel, the cause and the remedy."""


class InputError(ValueError):
    """What the user gave cannot be used. The command line exits with 2."""


class RunError(RuntimeError):
    """Good input met a fault while running. The command line exits with 1."""
