"""The `luneburg` command. Each command's module imports its heavy libraries only when it runs."""

import atexit
import gc
import os
from collections.abc import Callable
from functools import cache
from importlib import import_module

import typer

from dsp.errors import InputError, RunError, explain
from receiver.cli.groups import with_groups
from receiver.cli.terminal import tell, told

COMMANDS = (
    "init",
    "live",
    "run",
    "replay",
    "pattern",
    "calibrate",
    "survey",
    "reduce",
    "info",
    "export",
    "check",
    "control",
)

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)


@app.callback()
def _luneburg() -> None:
    """A receiver for arrays of three Luneburg lenses."""


for _name in COMMANDS:
    _module = import_module(f"receiver.cli.commands.{_name}")
    _register = app.command(_name, context_settings=getattr(_module, "CONTEXT", None))
    _register(with_groups(getattr(_module, _name)))


@cache
def _command() -> Callable[..., object]:
    return typer.main.get_command(app)


def main(arguments: list[str] | None = None) -> int:
    """Run one command and return its exit status."""
    # Read when numpy loads. The kernel has all the cores, and BLAS would only spin against it.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Files are finished by then, and collecting the libraries' objects would take half a second.
    atexit.register(gc.freeze)
    told.clear()
    try:
        _command()(arguments, prog_name="luneburg")
    except SystemExit as done:
        return int(done.code or 0)
    except (InputError, RunError, OSError) as error:
        tell(explain(error))
        return 2 if isinstance(error, InputError) else 1
    return 0
