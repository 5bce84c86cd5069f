"""A plan's YAML as values that know their lines, and the list of what is wrong with them.

The tree is built from the parser's events, so no tag is ever acted on, and a file that is too deep or whose aliases
would swell it is refused before that happens. Every scalar stays text until its key says what it is.
"""

import difflib
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import yaml

from smr_common.errors import SmrError
from smr_common.study.plan import PLAN_LIMITS

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TRUTHS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_QUOTE = "Put an expression in single quotes if it starts with ! or a quote, or has a comma inside { } or [ ]."


@dataclass(frozen=True, order=True)
class Finding:
    line: int
    message: str


class Unreadable(Exception):
    """Nothing more of the file can be checked."""


class Reported(Exception):
    """This part rests on another, whose mistake is in the list already."""


@dataclass
class Node:
    line: int
    value: "str | list[Node] | dict[str, Node]"
    is_plain: bool = False  # A scalar without quotes.
    key_line: int = 0
    size: int = 1
    depth: int = 0
    is_faulty: bool = False

    @property
    def is_null(self) -> bool:
        return self.is_plain and self.value in ("", "~", "null", "Null", "NULL")

    @property
    def truth(self) -> bool | None:
        return _TRUTHS.get(str(self.value).lower()) if self.is_plain else None

    @property
    def number(self) -> float | None:
        return float(self.value) if isinstance(self.value, str) and _NUMBER.fullmatch(self.value) else None

    def text(self, what: str) -> str:
        if self.is_faulty:
            raise Reported
        if not isinstance(self.value, str):
            raise mistake(f"{what} must be text, not a list or a mapping.")
        if self.is_null or not self.value.strip():
            raise mistake(f"{what} is empty. Give it a value, or remove it.")
        return self.value

    def items(self) -> "list[Node]":
        """One value stands for a list of one."""
        return self.value if isinstance(self.value, list) else [self]

    def content(self) -> Any:
        if isinstance(self.value, dict):
            return {key: node.content() for key, node in self.value.items()}
        return self.value if isinstance(self.value, str) else [node.content() for node in self.value]


def mistake(message: str) -> SmrError:
    return SmrError("plan", message)


def nearest(name: str, known: Collection[str], otherwise: str = "") -> str:
    """Return a sentence with the closest of `known`, or else with the first few of them."""
    folded = {each.casefold(): each for each in known}
    if close := difflib.get_close_matches(name[:200].casefold(), folded, 1):
        return f"Did you mean `{folded[close[0]]}`?"
    listed = ", ".join(list(known)[:25]) + ", ..." * (len(known) > 25)
    return otherwise or (f"Choose from: {listed}." if known else "There are none.")


@dataclass
class Mistakes:
    found: set[Finding] = field(default_factory=set)

    def add(self, line: int, message: str) -> None:
        self.found.add(Finding(line, message))
        if len(self.found) >= PLAN_LIMITS.mistakes:
            raise self.fatal(line, f"Checking stopped after {PLAN_LIMITS.mistakes} mistakes. Correct these first.")

    def fatal(self, line: int, message: str) -> Unreadable:
        self.found.add(Finding(line, message))
        return Unreadable()

    @contextmanager
    def at(self, node: Node, place: str = "") -> Iterator[None]:
        """Note an error of the block, and go on after it."""
        try:
            yield
        except SmrError as error:
            self.add(node.line, f"{place}: {error}" if place else str(error))
        except Reported:
            pass

    def mapping(self, node: Node | None, what: str, keys: Collection[str] | None = None) -> dict[str, Node]:
        """Return the entries, without those whose keys are not among `keys`."""
        if node is None or node.is_null:
            return {}
        if not isinstance(node.value, dict):
            self.add(node.line, f"{what} must be a mapping, with a `name: value` on each line.")
            return {}
        for key, value in node.value.items():
            if keys is not None and key not in keys:
                advice = _QUOTE if value.is_null and not key.isidentifier() else nearest(key, keys)
                self.add(value.key_line, f"{what} has the unknown key `{key}`. {advice}")
        return {key: value for key, value in node.value.items() if keys is None or key in keys}


def read_document(content: bytes, mistakes: Mistakes) -> Node:
    if len(content) > PLAN_LIMITS.file_bytes:
        raise mistakes.fatal(1, f"A plan may have at most {PLAN_LIMITS.file_bytes:,} bytes. Split the study.")
    try:
        events = yaml.parse(content.decode("utf-8-sig"), _LOADER)
        builder = _Builder(events, mistakes)
        roots = (builder.node(next(events), 0) for event in events if isinstance(event, yaml.DocumentStartEvent))
        root = next(roots, Node(1, {}))
        if second := next(roots, None):
            raise mistakes.fatal(second.line, "A plan is one YAML document. Remove the `---` before this line.")
        return root
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise mistakes.fatal(line, "This is not UTF-8. Save the file as UTF-8.") from None
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise mistakes.fatal(line, f"This is not valid YAML: {error.problem}. Check the indents. {_QUOTE}") from None
    except yaml.YAMLError:
        raise mistakes.fatal(1, "The file has a control character, which YAML forbids. Remove it.") from None


class _Builder:
    def __init__(self, events: Iterator[Any], mistakes: Mistakes) -> None:
        self._events, self._mistakes = events, mistakes
        self._anchors: dict[str, Node] = {}
        self._values = self._characters = 0
        self._lengths: dict[str, int] = {}  # Of the text under each anchor.

    def node(self, event: Any, depth: int) -> Node:
        line, values, characters = event.start_mark.line + 1, self._values, self._characters
        if isinstance(event, yaml.AliasEvent):
            if (target := self._anchors.get(str(event.anchor))) is None:
                raise self._mistakes.fatal(line, f"The alias *{event.anchor} has no finished anchor before it.")
            self._count(line, target.size, self._lengths[str(event.anchor)], depth + target.depth)
            return Node(line, target.value, target.is_plain, 0, target.size, target.depth, target.is_faulty)
        self._count(line, 1, len(event.value) if isinstance(event, yaml.ScalarEvent) else 0, depth)
        if isinstance(event, yaml.ScalarEvent):
            node = Node(line, event.value, not event.style)
        else:
            parts = []
            while not isinstance(inner := next(self._events), yaml.CollectionEndEvent):
                parts.append(self.node(inner, depth + 1))
            node = Node(line, self._paired(parts) if isinstance(event, yaml.MappingStartEvent) else parts)
            node.size, node.depth = self._values - values, 1 + max((part.depth for part in parts), default=0)
        if event.tag is not None:
            node.is_faulty, node.is_plain = True, False
            self._mistakes.add(line, "YAML takes a leading ! for a tag, and drops it. Put the value in single quotes.")
        if event.anchor:
            self._anchors[event.anchor], self._lengths[event.anchor] = node, self._characters - characters
        return node

    def _count(self, line: int, values: int, characters: int, depth: int) -> None:
        self._values += values
        self._characters += characters
        if depth > PLAN_LIMITS.nesting:
            raise self._mistakes.fatal(line, f"A plan may be nested at most {PLAN_LIMITS.nesting} deep. Flatten it.")
        if self._values > PLAN_LIMITS.values or self._characters > PLAN_LIMITS.file_bytes:
            most = f"{PLAN_LIMITS.values:,} values and {PLAN_LIMITS.file_bytes:,} characters"
            raise self._mistakes.fatal(line, f"With its aliases written out, a plan may have at most {most}. Split it.")

    def _paired(self, parts: list[Node]) -> dict[str, Node]:
        entries: dict[str, Node] = {}
        for key, value in zip(parts[::2], parts[1::2], strict=True):
            value.key_line = key.line
            if not isinstance(key.value, str):
                self._mistakes.add(key.line, "A key must be a name, not a list or a mapping.")
            elif first := entries.get(key.value):
                self._mistakes.add(key.line, f"`{key.value}` is on line {first.key_line} too. Rename or remove one.")
            else:
                entries[key.value] = value
        return entries
