"""Lets several commands share a group of options that is declared once, as a dataclass."""

import inspect
from collections.abc import Callable
from dataclasses import MISSING, Field, fields, is_dataclass
from functools import wraps
from typing import Annotated, Any

import typer

from receiver.cli import terminal


def _parameter(name: str, field: Field[Any], panel: str | None) -> inspect.Parameter:
    option = field.metadata["option"]
    described = typer.Option(
        option.flag, help=option.help, metavar=option.metavar, rich_help_panel=panel
    )
    default = inspect.Parameter.empty if field.default is MISSING else field.default
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=False if default is True else default,
        annotation=Annotated[field.type, described],
    )


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show each parameter whose type is a dataclass of `receiver.options.option`s as its options.

    The command gets an instance.
    """
    groups: dict[str, Any] = {}
    parameters = []
    for name, parameter in inspect.signature(command).parameters.items():
        if is_dataclass(group := parameter.annotation):
            groups[name], panel = group, None
            for field in fields(group):
                panel = field.metadata["option"].panel or panel
                parameters.append(_parameter(f"{name}_{field.name}", field, panel))
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))

    @wraps(command)
    def expanded(**given: Any) -> None:
        terminal.flags.clear()
        for name, group in groups.items():
            terminal.flags |= {f.name: f.metadata["option"].flag for f in fields(group)}
            values = {f.name: given.pop(f"{name}_{f.name}") for f in fields(group)}
            negated = {f.name: not values[f.name] for f in fields(group) if f.default is True}
            given[name] = group(**values | negated)
        command(**given)

    expanded.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    expanded.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return expanded
