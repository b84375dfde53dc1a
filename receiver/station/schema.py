"""Describes the keys of a station file, as its models declare them, to whatever makes a form."""

import ast
import inspect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from hardware.settings import Settings
from receiver.station.beam import Beam


@dataclass
class KeySchema:
    name: str
    required: bool = False
    default: Any = None
    help: str = ""
    types: set[Any] = field(default_factory=set)
    """Of its value, or of the items of its list."""
    choices: list[Any] = field(default_factory=list)
    models: list[type[Settings]] = field(default_factory=list)
    """For a table, its models. Where there are several, its `kind` says which one holds."""
    single: bool = False
    """It takes one value or table."""
    listed: bool = False
    """It takes a list of them."""
    low: float = -math.inf
    high: float = math.inf

    def model(self, table: Any) -> type[Settings] | None:
        if len(self.models) == 1:
            return self.models[0]
        kind = str(table.get("kind") if isinstance(table, dict) else None).strip().lower()
        return next((each for each in self.models if kind in _kinds(each)), None)


def _kinds(model: type[Settings]) -> tuple[str, ...]:
    return get_args(model.model_fields["kind"].annotation)


def _describe(key: KeySchema, annotation: Any, in_list: bool = False) -> None:
    origin, inner = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        for rule in (r for each in inner[1:] for r in getattr(each, "metadata", [each])):
            key.low = getattr(rule, "ge", getattr(rule, "gt", key.low))
            key.high = getattr(rule, "le", getattr(rule, "lt", key.high))
        _describe(key, inner[0], in_list)
    elif origin in (Union, UnionType) or (origin in (tuple, list) and not in_list):
        for member in inner:
            if member not in (NoneType, Ellipsis):
                _describe(key, member, in_list or origin in (tuple, list))
    else:
        key.listed |= in_list
        key.single |= not in_list
        if origin is Literal:
            key.choices += [choice for choice in inner if choice not in key.choices]
        elif inspect.isclass(annotation) and not origin and issubclass(annotation, Settings):
            key.models.append(annotation)
        else:
            key.types.add(origin or annotation)


def describe(name: str, annotation: Any, required: bool, default: Any, help: str) -> KeySchema:
    """Any annotated field will do, such as an option of a procedure."""
    _describe(key := KeySchema(name, required, None if required else default, help), annotation)
    return key


def _docstrings(model: type[Settings]) -> Iterator[tuple[str, str]]:
    """The text below each field. pydantic could read these too, but at every start."""
    for base in reversed([each for each in model.__mro__ if issubclass(each, Settings)]):
        try:
            (definition,) = ast.parse(inspect.cleandoc("\n" + inspect.getsource(base))).body
        except (OSError, TypeError):  # it has no source
            continue
        for declared, below in pairwise(getattr(definition, "body", ())):
            match declared, below:
                case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(ast.Constant(str(text))):
                    yield name, " ".join(text.replace("`", "").split())


@cache
def keys_of(model: type[Settings]) -> dict[str, KeySchema]:
    keys, helps = {}, dict(_docstrings(model))
    for name, declared in model.model_fields.items():
        annotation, required = declared.rebuild_annotation(), declared.is_required()
        keys[name] = describe(name, annotation, required, declared.default, helps.get(name, ""))
    if model is Beam:  # a fan, which the station takes apart before the beam's model sees it
        keys["steer_deg"].listed = True
    return keys
