"""The kinds of column, and how a name in a formula finds its column."""

import re
import unicodedata
from collections.abc import Iterable
from enum import StrEnum


class ColumnKind(StrEnum):
    NUMBER = "number"
    TEXT = "text"
    BOOLEAN = "boolean"
    DATE = "date"
    EMPTY = "empty"  # No row has a value.
    UNUSABLE = "unusable"  # The site's operator has an ambiguity to settle first.
    UNDECLARED = "undeclared"  # At a site with a privacy budget, which tells only what dataset.yaml declares.


def column_key(name: str) -> str:
    """Return what is left of a header once case, spacing and Unicode form are set aside.

    A space counts as an underscore, but their number matters: REDCap's race___1 and race____1 are two boxes.
    """
    plain = unicodedata.normalize("NFKC", name).strip().casefold()
    return re.sub(r"[\s_]+", lambda gap: "_" * max(1, gap[0].count("_")), plain)


def loose_key(name: str) -> str:
    """As `column_key`, with any run of underscores as one."""
    return re.sub("_+", "_", column_key(name))


def matching_columns(name: str, headers: Iterable[str]) -> list[str]:
    """Return the headers that `name` may mean: the exact one if there is one, else all with its key."""
    key = column_key(name)
    matches = [header for header in headers if column_key(header) == key]
    return [name] if name in matches else matches
