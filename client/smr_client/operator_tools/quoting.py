"""Put an analyst's words into the site's sentences so that they cannot pass for the site's own.

They stand between curly quotation marks, which they cannot hold themselves. A page sets what is between those apart.
"""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from itertools import groupby

from smr_common.runtime.display import counted, listed, printable

QUOTATION = re.compile("“([^“”]*)”")
_MARKS = {ord(mark): mark.encode("unicode_escape").decode() for mark in "“”"}
_MOST_ACCENTS = 4  # A taller pile on one letter could cover the line above.


def harmless(text: str) -> str:
    """Spell out all that could start a line, turn the text round, or end a quotation."""
    text = printable(text)
    return text if text.isascii() else "".join(_without_piles(text)).translate(_MARKS)


def _without_piles(text: str) -> Iterator[str]:
    for is_accent, run in groupby(text, lambda character: unicodedata.category(character) in ("Mn", "Me")):
        part = "".join(run)
        yield part.encode("unicode_escape").decode() if is_accent and len(part) > _MOST_ACCENTS else part


def quoted(text: str, most: int = 300) -> str:
    return f"“{harmless(text[:most])}”" + f" [and {counted(len(text) - most, 'more character')}]" * (len(text) > most)


def prose(text: str, most: int) -> str:
    """Quote a title or a purpose as one paragraph."""
    return quoted(" ".join(text.split()), most)


def quoted_detail(detail: str) -> str:
    """Quote all of a message of the site's, since nothing in it tells for sure where the analyst's words end."""
    return detail and quoted(f"{detail.rstrip('. ')}.", 1_500)


def people(count: int) -> str:
    return counted(count, "person", "people")


def names(items: Iterable[str], most: int = 12) -> str:
    return listed(map(quoted, items), most)
