"""Reads YAML or JSON into lists, mappings and text that remember their lines.

Scalars stay text, and the schema says which are numbers: YAML 1.1 would read 010 as 8,
1:30 as 90, no as false and 1e-3 as a string.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import yaml

from fktorch.errors import InputError
from fktorch.io.problem.yaml_text import mend, restore

MAX_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_ALIASES = 1_000
MAX_DEPTH = 32

Place = tuple[str | int, ...]

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TAGS = {f"tag:yaml.org,2002:{kind}" for kind in ("str", "int", "float", "seq", "map")}
_DECIMAL_COMMA = "this looks like a decimal comma; write 1.5 for 1,5 and a space after each comma"
_REMEDIES = {
    "nesting depth": f"the limit is {MAX_DEPTH} levels",
    "escape": "write paths with / or in single quotes",
    "hexdecimal": "write paths with / or in single quotes",
    "hexadecimal": "write paths with / or in single quotes",
    "mapping values": "check the indentation, and the colon after each key",
    "expected ':'": "write each entry as key: value",
    "quoted scalar": "close the quotes",
    "flow": "check the commas and closing brackets, and put a formula with brackets in quotes",
}


class Quoted(str):
    """Text that the file put in quotes."""


class _Mapping(dict[str, Any]):
    lines: dict[str | int, int]
    #: Each key as it was written.
    spelled: dict[str, str]


class _List(list[Any]):
    lines: dict[str | int, int]


class _Item(NamedTuple):
    value: Any
    first: Any  # the event that starts it
    end: int  # the index of the character after it


class _Anchor(NamedTuple):
    value: Any
    values: int
    characters: int
    depth: int


def read_data(text: str, name: str) -> Any:
    """The one document in `text`, with keys in lower case. `name` is for messages.

    A null is None, and a missing value is "".
    """
    text = mend(text)
    if "\t" not in text:
        return _Reader(text, name).document()
    # YAML forbids indenting with tabs. They are read if their width makes no difference.
    readings, errors = [], []
    for width in (2, 4, 8):
        reader = _Reader(text.expandtabs(width), name, squeeze=True)
        try:
            readings.append(reader.document())
        except InputError as error:
            if reader.values > MAX_VALUES:
                raise
            errors.append(error)
    if not readings:
        raise errors[0]
    if any(reading != readings[0] for reading in readings):
        line = text.count("\n", 0, text.index("\t")) + 1
        raise InputError(
            f"{name}, line {line}: the meaning depends on the width of a tab; indent with spaces"
        )
    return readings[0]


def line_of(data: Any, place: Sequence[str | int]) -> int | None:
    """The line of the deepest part of `place` that is in `data`."""
    line = None
    for step in place:
        if step not in getattr(data, "lines", ()):
            break
        line, data = data.lines[step], data[step]
    return line


class _Reader:
    """Builds data from the parser's events, so that limits apply before anything large exists."""

    def __init__(self, text: str, name: str, squeeze: bool = False) -> None:
        self.text, self.name, self.squeeze = text, name, squeeze
        self.events = yaml.parse(text, Loader=_LOADER)
        self.anchors: dict[str, _Anchor] = {}
        self.values = self.characters = self.aliases = self.deepest = 0

    def refuse(self, event: Any, cause: str) -> InputError:
        return InputError(f"{self.name}, line {event.start_mark.line + 1}: {cause}")

    def document(self) -> Any:
        found = ""
        try:
            for event in self.events:
                if isinstance(event, yaml.DocumentStartEvent):
                    value = self.item(next(self.events), 0).value
                    if value != "" and found != "":
                        raise self.refuse(event, "a second document starts; keep one in a file")
                    found = value or found
        except yaml.MarkedYAMLError as error:
            raise self.syntax_error(error) from None
        except yaml.reader.ReaderError as error:
            line = self.text.count("\n", 0, self.text.find(chr(error.character))) + 1
            remedy = f"remove the control character U+{error.character:04X}"
            raise InputError(f"{self.name}, line {line}: {remedy}") from None
        return found

    def syntax_error(self, error: Any) -> InputError:
        cause = f"{error.problem} {error.context or ''}".strip()
        remedy = next(
            (remedy for sign, remedy in _REMEDIES.items() if sign in cause),
            "check the indentation, and put a formula that starts with a bracket in quotes",
        )
        line = error.problem_mark.line + 1
        if error.context_mark and error.context_mark.line + 1 != line:
            cause += f" that starts on line {error.context_mark.line + 1}"
        return InputError(f"{self.name}, line {line}: not valid YAML or JSON ({cause}); {remedy}")

    def count(self, event: Any, values: int, characters: int, depth: int) -> None:
        self.values += values
        self.characters += characters
        self.deepest = max(self.deepest, depth)
        if depth > MAX_DEPTH:
            raise self.refuse(event, f"nested too deeply; the limit is {MAX_DEPTH} levels")
        if self.values > MAX_VALUES or self.characters > MAX_BYTES:
            raise self.refuse(
                event,
                f"over the limit of {MAX_VALUES:,} values or {MAX_BYTES:,} characters, with "
                "aliases written out; put a large outline in a geometry file",
            )

    def item(self, event: Any, depth: int) -> _Item:
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event, depth)
        if event.tag is not None and event.tag not in _TAGS:
            raise self.refuse(event, f"tags such as {event.tag[:60]!r} are not read; remove it")
        values, characters, deepest = self.values, self.characters, self.deepest
        self.deepest = 0
        self.count(event, 1, len(getattr(event, "value", "")), depth)
        last = event
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = self.scalar(event)
        else:
            items = []
            while not isinstance(last := next(self.events), yaml.CollectionEndEvent):
                items.append(self.item(last, depth + 1))
            is_list = isinstance(event, yaml.SequenceStartEvent)
            value = self.sequence(items, event.flow_style) if is_list else self.mapping(items)
        if event.anchor is not None:
            self.anchors[event.anchor] = _Anchor(
                value, self.values - values, self.characters - characters, self.deepest - depth
            )
        self.deepest = max(self.deepest, deepest)
        return _Item(value, event, last.end_mark.index)

    def alias(self, event: Any, depth: int) -> _Item:
        self.aliases += 1
        if self.aliases > MAX_ALIASES:
            raise self.refuse(event, f"more aliases than the limit of {MAX_ALIASES:,}")
        if event.anchor not in self.anchors:
            raise self.refuse(event, f"*{event.anchor[:40]} names no anchor that ends before it")
        anchor = self.anchors[event.anchor]
        self.count(event, anchor.values, anchor.characters, depth + anchor.depth)
        return _Item(anchor.value, event, event.end_mark.index)

    def scalar(self, event: Any) -> str | None:
        text = restore(event.value)
        if self.squeeze:
            text = re.sub(" +", " ", text)
        if event.style:
            return Quoted(text)
        return None if text in ("~", "null", "Null", "NULL") else text

    def sequence(self, items: list[_Item], flow: bool) -> _List:
        if flow:
            self.check_commas(items)
        for item in items:
            # YAML joins an entry that is indented too far to the one above: 0 and 1 become 0 - 1.
            source = self.text[item.first.start_mark.index : item.end]
            if type(item.value) is str and re.search(r"\n *- ", source):
                raise self.refuse(
                    item.first,
                    "this entry runs on into a line that starts with '- '; line up the entries "
                    "of the list, or put a formula of several lines in quotes",
                )
        result = _List(item.value for item in items)
        result.lines = {index: item.first.start_mark.line + 1 for index, item in enumerate(items)}
        return result

    def check_commas(self, items: list[_Item]) -> None:
        """Refuse [0,5, 1,5], whose spacing says two numbers where YAML sees four."""
        spaced, tight = False, None
        for before, after in itertools.pairwise(items):
            gap = self.text[before.end : after.first.start_mark.index]
            spaced |= gap != "," and "\n" not in gap
            if self.splits_number(before, after):
                tight = after
        if tight and spaced:
            raise self.refuse(tight.first, _DECIMAL_COMMA)

    def splits_number(self, before: _Item, after: _Item) -> bool:
        return (
            type(before.value) is type(after.value) is str
            and after.first.start_mark.index == before.end + 1
            and re.search(r"(?<![\w.])[0-9]+$", before.value) is not None
            and re.match(r"[0-9]++(?!\.)", after.value) is not None
        )

    def mapping(self, items: list[_Item]) -> _Mapping:
        result = _Mapping()
        merged: list[_Mapping] = []
        result.lines, result.spelled = {}, {}
        for index in range(0, len(items), 2):
            key, value = items[index], items[index + 1].value
            if not isinstance(key.value, str):
                raise self.refuse(key.first, "a key must be a name; check the braces and colons")
            if index and self.splits_number(items[index - 1], key):
                raise self.refuse(key.first, _DECIMAL_COMMA)
            name = re.sub(r"[ -]", "_", key.value.strip().lower())
            # K and k may be two of the user's names. As keys of the format, they are refused later.
            while result.spelled.get(name, key.value.strip()) != key.value.strip():
                name += " "
            if name == "<<":
                others = value if isinstance(value, list) else [value]
                if merged or not all(isinstance(other, _Mapping) for other in others):
                    raise self.refuse(key.first, "give << once, with the mappings to merge")
                merged = others
            elif name in result:
                cause = f"the key {name.strip()[:40]!r} is repeated from line {result.lines[name]}"
                raise self.refuse(key.first, f"{cause}; keep one")
            else:
                result[name], result.lines[name] = value, key.first.start_mark.line + 1
                result.spelled[name] = key.value.strip()
        for other in merged:
            for name in other:
                result.setdefault(name, other[name])
                result.lines.setdefault(name, other.lines[name])
                result.spelled.setdefault(name, other.spelled[name])
        return result
