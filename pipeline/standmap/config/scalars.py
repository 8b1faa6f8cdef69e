"""Values as their author meant them. YAML guesses types; here each key's own type decides."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel


class WrittenInteger(int):
    """A whole number that remembers its spelling, in case it is a name such as `010`."""

    text: str


class WrittenFloat(float):
    """A number that remembers its spelling, in case it is a name such as `1.10` or `1e3`."""

    text: str


def alternatives(annotation: Any) -> Iterator[Any]:
    """The members of a union, without their `Annotated` wrappers."""
    origin = get_origin(annotation)
    if origin is Annotated:
        yield from alternatives(get_args(annotation)[0])
    elif origin in (Union, UnionType):
        for member in get_args(annotation):
            yield from alternatives(member)
    else:
        yield annotation


def leaf_types(annotation: Any) -> set[Any]:
    """The types of the innermost values that an annotation admits; keys of mappings aside."""
    leaves: set[Any] = set()
    for member in alternatives(annotation):
        origin, arguments = get_origin(member), get_args(member)
        if origin is Literal:
            leaves.update(type(value) for value in arguments)
        elif origin is None:
            leaves.add(member)
        else:
            for argument in arguments[1:] if origin is dict else arguments:
                leaves |= leaf_types(argument)
    return leaves


def is_section(member: Any) -> bool:
    return isinstance(member, type) and issubclass(member, BaseModel)


def as_meant(value: Any, annotation: Any) -> Any:
    """Read a value as text where no number fits, and a lone name as a list where one is needed."""
    leaves = leaf_types(annotation)
    if isinstance(value, dict | list) and any(is_section(leaf) for leaf in leaves):
        return value
    value = _settle(value, leaves)
    if isinstance(value, str) and "," not in value and _needs_list(value, annotation):
        return [value]
    return value


def _settle(value: Any, leaves: set[Any]) -> Any:
    if isinstance(value, dict):
        return {key: _settle(item, leaves) for key, item in value.items()}
    if isinstance(value, list):
        return [_settle(item, leaves) for item in value]
    if type(value) is str and Path not in leaves:
        return unicodedata.normalize("NFC", value)
    if isinstance(value, bool):
        return value if leaves & {bool, Any} else str(value).lower()
    if isinstance(value, WrittenInteger | WrittenFloat):
        if not leaves & {int, float, bool, Any}:
            return value.text
        return int(value) if isinstance(value, int) else float(value)
    return value


def _needs_list(text: str, annotation: Any) -> bool:
    members = list(alternatives(annotation))
    if any(m in (str, Path) or (get_origin(m) is Literal and text in get_args(m)) for m in members):
        return False
    return any(get_origin(member) is list and leaf_types(member) == {str} for member in members)
