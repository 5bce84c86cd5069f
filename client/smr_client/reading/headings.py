"""A header of several rows: groups above the names, and labels, units or types under them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise, zip_longest

from smr_client.reading.dataset_file import FormatSettings
from smr_client.reading.headers import Row, clean_header, filled, has_values, is_absent, is_value

_MOST_UNDER, _MOST_ABOVE = 4, 2
_UNIT = re.compile(
    r"[(\[{].*[)\]}]|\S*[/%\u00b0$\u20ac\u00a3]\S*|(in )?(years?|yrs?|months?|weeks?|days?|hours?|min"
    r"|[kmun\u00b5]?g|[cmk]m|[md]l|lbs?|mmhg|bpm|usd|eur|gbp|chf)"
    r"|(open-ended )?response|numeric|number|integer|double|u?int\d+|float\d*|[ymd./-]{8,10}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Heading:
    names: list[str]
    start: int  # The index of its first row.
    stop: int  # That of the row after its last.
    unused: int  # Its rows that gave no name.

    def warnings(self, rows: Sequence[Row]) -> list[str]:
        titles = sum(bool(filled(row)) for row in rows[: self.start])
        counts = (("above the header", titles), ("of labels or units under the header", self.unused))
        return [f"passed over {count} row(s) {place}" for place, count in counts if count]


def read_heading(
    rows: Sequence[Row], at: int, settings: FormatSettings, missing: Collection[str], merged: range = range(0)
) -> Heading:
    """`at` is the row of names. `merged` has the rows that cells merged with its own span."""
    names = [clean_header(cell) for cell in rows[at]]
    stop = max(at + 1, settings.data_row - 1) if settings.data_row else _stop(rows, at, missing, merged)
    unused = 0
    for index in range(at + 1, min(stop, len(rows))):
        if _completes(names, rows[index]):
            names = _joined(names, rows[index])
        else:
            unused += bool(filled(rows[index]))
    start, wider = at, names
    for index in range(at - 1, max(at - 1 - _MOST_ABOVE, -1), -1):
        if len(filled(rows[index])) < 2 and index not in merged and not _repeated(wider):
            break
        wider = _joined(rows[index], wider)
        gained = len(filled(wider)) > len(filled(names)) and (index in merged or not has_values(rows[index]))
        if gained or _repeated(wider) < _repeated(names):
            start, names = index, wider
    return Heading(names, start, stop, unused)


def _stop(rows: Sequence[Row], at: int, missing: Collection[str], merged: range) -> int:
    stop = max(at + 1, merged.stop)
    wordy = stop
    while wordy < min(len(rows), stop + _MOST_UNDER) and not has_values(rows[wordy]):
        wordy += 1
    if wordy == stop:
        return stop
    columns = [
        [cell.strip() for cell in column if not is_absent(cell)] for column in zip_longest(*rows[wordy:], fillvalue="")
    ]
    for index in range(stop, wordy):
        row = ["" if is_absent(cell) or cell.strip() in missing else cell.strip() for cell in rows[index]]
        if filled(row):
            if not _is_heading(row, columns, _completes([clean_header(cell) for cell in rows[at]], row)):
                break
            stop = index + 1
    return stop


def _is_heading(row: Row, columns: list[list[str]], completes: bool) -> bool:
    """A heading has words where the data has numbers or dates, and nothing that the data has."""
    words = []
    for cell, column in zip(row, columns, strict=False):
        if not cell:
            continue
        if cell in column or re.fullmatch(r"[<>\u2264\u2265]=? ?[\d.,]+", cell):
            return False
        if len(column) > 1 and 4 * sum(map(is_value, column)) >= 3 * len(column):
            words.append(cell)
        elif re.search(r"\d", cell) and _pattern(cell) in map(_pattern, column):  # An identifier like the others.
            return False
    telling = any(_UNIT.fullmatch(word) or word.endswith("?") for word in words)
    return len(set(words)) > 1 or telling or (completes and bool(words))


def _pattern(text: str) -> str:
    return re.sub(r"\d+", "0", text)


def _repeated(names: Row) -> int:
    return len(filled(names)) - len(set(filled(names)))


def _completes(names: Row, row: Row) -> bool:
    """Whether the row names columns that `names` only groups, with a gap or the same name for all but the first."""
    under = [*row, *[""] * len(names)][1:]
    grouped = (
        name in ("", previous) and cell.strip() for (previous, name), cell in zip(pairwise(names), under, strict=False)
    )
    return any(grouped)


def _joined(upper: Row, lower: Row) -> list[str]:
    """Name each column by the lower row, or else the upper. A name that repeats gets its group in front."""
    pairs = [(clean_header(top), clean_header(bottom)) for top, bottom in zip_longest(upper, lower, fillvalue="")]
    uses = Counter(bottom for _, bottom in pairs)
    names, group = [], ""
    for place, (top, bottom) in enumerate(pairs):
        group = top or group
        next_top, next_bottom = pairs[place + 1] if place + 1 < len(pairs) else ("", "")
        alone = top and not (next_bottom and next_top in ("", top)) and not (place and pairs[place - 1][0] == top)
        if not bottom or (alone and (_UNIT.fullmatch(bottom) or uses[bottom] > 1)):
            names.append(top)
        else:
            names.append(f"{group} {bottom}".strip() if uses[bottom] > 1 else bottom)
    return names
