"""The grammar of row filters. A filter is parsed into a tree, and never run as code."""

import re
from dataclasses import dataclass
from typing import NamedTuple

_DEEPEST = 30
_TOKEN = re.compile(
    r"""\s*(?:
        (?P<quoted>'(?:[^']|'')*'|"[^"]*"|`[^`]*`|\u2018[^\u2019]*\u2019|\u201c[^\u201d]*\u201d)
      | (?P<symbol><=|>=|==|!=|<>|&&|\|\||[<>=()\[\],&|])
      | (?P<word>[\w.+-]+)
    )""",
    re.VERBOSE,
)
_SPELLINGS = {"==": "=", "<>": "!=", "&": "and", "&&": "and", "|": "or", "||": "or"}
_SPELLINGS |= {"[": "(", "]": ")", "null": "missing"}
_EXAMPLE = "A filter looks like: year >= 2015 and status in ('live', 'cut')"


class Value(NamedTuple):
    """A value as written. Only one without quotes can be a number."""

    text: str
    quoted: bool


@dataclass(frozen=True)
class Comparison:
    """A column against values. The operator is `in`, `missing`, `<`, `<=`, `>` or `>=`."""

    column: str
    operator: str
    values: tuple[Value, ...] = ()


@dataclass(frozen=True)
class Combination:
    """`and`, `or` or `not` of other conditions."""

    operator: str
    parts: tuple["Condition", ...]


Condition = Comparison | Combination


def parse_condition(text: str) -> Condition:
    """Parse a filter, or raise a ValueError that says where it goes wrong."""
    parser = _Parser(text)
    condition = parser.joined("or", 0)
    if parser.tokens:
        raise parser.expected("`and` or `or`")
    return condition


def columns_of(condition: Condition) -> list[str]:
    if isinstance(condition, Comparison):
        return [condition.column]
    return [column for part in condition.parts for column in columns_of(part)]


class _Parser:
    def __init__(self, text: str) -> None:
        self.tokens: list[tuple[str, str]] = []
        text, position = text.strip(), 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None:
                rest = text[position:].strip()[:30]
                raise ValueError(f"the filter cannot be read from `{rest}` on. {_EXAMPLE}")
            assert match.lastgroup is not None
            self.tokens.append((match.lastgroup, match[match.lastgroup]))
            position = match.end()
        self.tokens.reverse()

    def expected(self, what: str) -> ValueError:
        found = f"`{self.tokens[-1][1]}`" if self.tokens else "its end"
        return ValueError(f"the filter needs {what} at {found}. {_EXAMPLE}")

    def take(self, *words: str) -> str | None:
        word = self.tokens[-1][1].lower() if self.tokens else ""
        word = _SPELLINGS.get(word, word)
        if word not in words:
            return None
        self.tokens.pop()
        return word

    def need(self, word: str) -> None:
        if not self.take(word):
            raise self.expected(f"`{word}`")

    def value(self, what: str = "a value") -> Value:
        if not self.tokens or self.tokens[-1][0] == "symbol":
            raise self.expected(what)
        kind, text = self.tokens.pop()
        return Value(text, False) if kind == "word" else Value(text[1:-1].replace("''", "'"), True)

    def joined(self, operator: str, depth: int) -> Condition:
        parts: list[Condition] = []
        while not parts or self.take(operator):
            parts.append(self.joined("and", depth) if operator == "or" else self.single(depth))
        return parts[0] if len(parts) == 1 else Combination(operator, tuple(parts))

    def single(self, depth: int) -> Condition:
        if depth > _DEEPEST:
            raise ValueError(f"the filter is nested more than {_DEEPEST} deep")
        if self.take("not"):
            return Combination("not", (self.single(depth + 1),))
        if self.take("("):
            inner = self.joined("or", depth + 1)
            self.need(")")
            return inner
        column = self.value("a column").text
        if operator := self.take("<", "<=", ">", ">="):
            return Comparison(column, operator, (self.value(),))
        if operator := self.take("=", "!="):
            negated, comparison = operator == "!=", Comparison(column, "in", (self.value(),))
        elif self.take("is"):
            negated, comparison = bool(self.take("not")), Comparison(column, "missing")
            self.need("missing")
        else:
            negated = bool(self.take("not"))
            if not self.take("in"):
                raise self.expected("a comparison (put a name with spaces in double quotes)")
            self.need("(")
            values = [self.value()]
            while self.take(","):
                values.append(self.value())
            self.need(")")
            comparison = Comparison(column, "in", tuple(values))
        return Combination("not", (comparison,)) if negated else comparison
