"""The `luneburg` command. Each command's module imports its heavy libraries only when it runs."""

import atexit
import gc
import os
from collections.abc import Callable
from functools import cache
from typing import Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from dsp.errors import InputError, RunError, explain
from receiver.cli.commands.control import control
from receiver.cli.commands.export import export
from receiver.cli.commands.info import info
from receiver.cli.commands.init import init
from receiver.cli.commands.receive import live, replay, run
from receiver.cli.groups import with_groups
from receiver.cli.procedures import calibrate, check, map, pattern, plan, reduce, survey
from receiver.cli.terminal import say, tell, told


class _PlainHelp:
    def get_help_option(self, ctx: Any) -> Any:
        """Without a metavar, Typer would write "<bool>" after it."""
        option = super().get_help_option(ctx)  # type: ignore[misc]
        option.metavar = ""
        return option


class _Command(_PlainHelp, TyperCommand): ...


class _Group(_PlainHelp, TyperGroup): ...


app = typer.Typer(
    cls=_Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        say(f"luneburg {version('luneburg-receiver')}")
        raise typer.Exit


_VERSION = typer.Option(
    "--version", metavar="", callback=_show_version, is_eager=True, help="Show the version."
)


@app.callback()
def _luneburg(_: Annotated[bool, _VERSION] = False) -> None:
    """A receiver for arrays of three Luneburg lenses."""


_COMMANDS: tuple[Callable[..., None], ...] = (
    plan, init, live, run, replay, pattern, calibrate, survey, reduce, map, info, export, check,
    control,
)  # fmt: skip
for _each in _COMMANDS:
    # For `control`, a negative azimuth is a value and not an unknown option.
    _settings = {"ignore_unknown_options": _each is control}
    app.command(_each.__name__, cls=_Command, context_settings=_settings)(with_groups(_each))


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
