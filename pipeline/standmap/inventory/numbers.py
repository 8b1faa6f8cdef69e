"""Numbers as people type them: decimal commas, grouped thousands, typographic minus signs."""

import re
from collections.abc import Iterable

_GROUP_SPACES = re.compile(r"[+-]?\d{1,3}(?:[ '\u2019\u2009\u202f]\d{3})+(?:[.,]\d*)?")
_FORMS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{mark}]\d*)?"
        rf"|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}


def parse_number(text: str, mark: str) -> float | None:
    """The finite number that `text` spells with this decimal mark, if it spells one."""
    if len(text) > 100:
        return None
    text = text.removeprefix("'").replace("\u2212", "-").replace("\u2013", "-")
    if _GROUP_SPACES.fullmatch(text):
        text = re.sub(r"[^-+.,\d]", "", text)
    if not _FORMS[mark].fullmatch(text):
        return None
    number = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    return number if abs(number) != float("inf") else None


def marks_shown(texts: Iterable[str]) -> dict[str, str]:
    """An example of each decimal mark that some text can only be read with.

    Under `?` is an example such as `1,234`, which reads differently with each.
    """
    shown: dict[str, str] = {}
    for text in texts:
        if "." in text or "," in text:
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if point != comma:
                shown.setdefault("." if comma is None else "," if point is None else "?", text)
    return shown
