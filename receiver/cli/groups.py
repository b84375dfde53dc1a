"""Turns a command's dataclasses of options into the parameters that Typer parses."""

import inspect
from collections.abc import Callable, Iterator
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from receiver.cli import terminal

_JSON = typer.Option("--json", metavar="", help="Print the result as one JSON object.")


def _fields(group: Any) -> Iterator[tuple[Field[Any], str | None]]:
    """Each option of a dataclass and of those within it, with its heading in `--help`."""
    panel = None
    for field in fields(group):
        if is_dataclass(field.type):
            yield from _fields(field.type)
        else:
            yield field, (panel := field.metadata["option"].panel or panel)


def _parameter(name: str, default: Any, annotation: Any) -> inspect.Parameter:
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(name, kind, default=default, annotation=annotation)


def _option(field: Field[Any], panel: str | None) -> inspect.Parameter:
    option = field.metadata["option"]
    if option.flag.startswith("-"):
        # Without a metavar, Typer would write "<bool>" after a switch.
        described = typer.Option(
            option.flag, help=option.help, metavar=option.metavar or "", rich_help_panel=panel
        )
    else:
        described = typer.Argument(metavar=option.flag, help=option.help)
    default = inspect.Parameter.empty if field.default is MISSING else field.default
    annotation = Annotated[field.type, described]  # type: ignore[name-defined]
    return _parameter(field.name, False if default is True else default, annotation)


def _instance(group: Any, given: dict[str, Any]) -> Any:
    values = {}
    for field in fields(group):
        value = _instance(field.type, given) if is_dataclass(field.type) else given[field.name]
        values[field.name] = not value if field.default is True else value
    return group(**values)


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show each of the command's dataclasses as its options, and `as_json` as `--json`."""
    groups = {name: kind for name, kind in command.__annotations__.items() if is_dataclass(kind)}
    described = [each for group in groups.values() for each in _fields(group)]
    parameters = [_option(field, panel) for field, panel in described]
    parameters.append(_parameter("as_json", False, Annotated[bool, _JSON]))

    @wraps(command)
    def expanded(**given: Any) -> None:
        terminal.flags = {field.name: field.metadata["option"].flag for field, _ in described}
        instances = {name: _instance(group, given) for name, group in groups.items()}
        command(**instances, as_json=given["as_json"])

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
