"""Pydantic's errors as messages that name the file, the line, the key and the cure."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from standmap.config.base import Place, nearest
from standmap.config.document import Document
from standmap.errors import StandmapError

_MOST_FAULTS = 12
_EXPECTED = {
    "string": "text",
    "int": "a whole number",
    "float": "a number",
    "finite": "a number",
    "bool": "true or false",
    "list": "a list such as [a, b]",
    "tuple": "a list such as [1, 2]",
    "dict": "a section of keys",
    "model": "a section of keys",
    "path": "a path",
    "is": "a path",
}


def explain(error: ValidationError, document: Document) -> StandmapError:
    """One line for each faulty key, in the order of the file."""
    by_place: dict[Place, list[ErrorDetails]] = {}
    for detail in error.errors(include_url=False)[:500]:
        by_place.setdefault(_place(detail, document.content), []).append(detail)
    # A key that may take several forms fails in each; the form that got furthest was meant.
    above = {place[:length] for place in by_place for length in range(len(place))}
    places = [
        place
        for place, details in by_place.items()
        if place not in above or not all(map(_is_wrong_form, details))
    ]
    lines = []
    for place in sorted(places, key=lambda place: document.line(place) or 0):
        line = document.line(place)
        where = f"{document.source}, line {line}" if line else document.source
        key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p[:60]}" for p in place)[1:]
        lines.append(f"{where}: {f'`{key}`: ' if key else ''}{_message(by_place[place])}")
    if len(lines) > _MOST_FAULTS:
        lines[_MOST_FAULTS:] = [f"... and {len(lines) - _MOST_FAULTS} more."]
    return StandmapError("\n".join(lines))


def _place(detail: ErrorDetails, content: Any) -> Place:
    """The keys that lead to a fault, without pydantic's names for the members of unions."""
    place: list[str | int] = []
    steps: tuple[Any, ...] = detail["loc"]
    for index, step in enumerate(steps, 1):
        if (isinstance(content, Mapping) and step in content) or (
            isinstance(content, list | tuple) and isinstance(step, int) and step < len(content)
        ):
            content = content[step]
            place.append(step)
        elif (
            index == len(steps) and isinstance(step, str) and detail["type"] in ("missing", "fault")
        ):
            place.append(step)
    return tuple(place)


def _is_wrong_form(detail: ErrorDetails) -> bool:
    kind = detail["type"]
    return kind.endswith(("_type", "_parsing")) or kind in (
        "literal_error",
        "int_from_float",
        "finite_number",
        "is_instance_of",
    )


def _message(details: list[ErrorDetails]) -> str:
    specific = next((detail for detail in details if not _is_wrong_form(detail)), None)
    if specific is not None:
        return _specific(specific)
    value = details[0]["input"]
    choices = [
        choice.strip("'")
        for detail in details
        if detail["type"] == "literal_error"
        for choice in re.split(", | or ", detail["ctx"]["expected"])
    ]
    forms = [_EXPECTED.get(detail["type"].split("_")[0]) for detail in details]
    wanted = list(dict.fromkeys([*(f"`{choice}`" for choice in choices), *filter(None, forms)]))
    if not wanted:
        return _specific(details[0])
    expected = " or ".join(filter(None, [", ".join(wanted[:-1]), wanted[-1]]))
    if value is None:
        return f"has no value. Give {expected}, or remove the key."
    return f"should be {expected}, not {_shown(value)}.{_hint(value, choices, expected)}"


def _specific(detail: ErrorDetails) -> str:
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "missing":
        short = isinstance(detail["loc"][-1], int)
        return "has too few items." if short else "is missing. Add it."
    if kind == "too_long" and context["field_type"] == "Tuple":
        return (
            f"should have {context['max_length']} items, not {context['actual_length']}. "
            "Write numbers with a decimal point and no commas."
        )
    text = detail["msg"].removeprefix("Value error, ").removeprefix("Input ")
    text = text.replace(" after validation", "")
    if kind.startswith(("greater_than", "less_than")):
        text += f", not {_shown(detail['input'])}"
    return text if text.endswith((".", "?")) else f"{text}."


def _shown(value: Any) -> str:
    if isinstance(value, Mapping):
        return "a section of keys"
    return "a list" if isinstance(value, list | tuple) else f"`{str(value)[:60]}`"


def _hint(value: Any, choices: list[str], expected: str) -> str:
    if not isinstance(value, str):
        return ""
    if match := nearest(value, choices):
        return f" Did you mean `{match}`?"
    if "number" in expected and re.fullmatch(r"[-+]?\d[\d ,.']*", value):
        return " Write numbers with a decimal point and no separators."
    if "number" in expected and re.match(r"[-+]?\.?\d", value):
        return " Write the number alone: lengths are metres, and shares run from 0 to 1."
    if "section" in expected and re.match(r"\w+\s*[:=]", value):
        return " Write a colon and a space between a key and its value."
    return ""
